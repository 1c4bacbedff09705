//! The forms in which a report is written. `--json` is the model itself.

pub mod html;
pub mod perfetto;
pub mod text;
