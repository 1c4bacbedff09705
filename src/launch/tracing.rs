//! What a trace learns from a launch, and what its failure does to one.

use std::path::Path;

use super::{Ending, Error, Finished, Options};

/// Runs a guest and closes its trace. One that could not be written has stopped the guest.
pub fn traced(
    options: &Options,
    guest: impl FnOnce(&Options) -> Result<Finished, Error>,
) -> Result<Finished, Error> {
    let finished = guest(options);
    match (finished, options.trace.as_ref().map_or(Ok(()), |trace| trace.close())) {
        (Ok(finished), Err(error)) => Ok(Finished {
            ending: Ending::Failed(error.into()),
            unseen_log: Vec::new(),
            ..finished
        }),
        (finished, _) => finished,
    }
}

impl Options {
    /// Tells the trace, if there is one, which kernel's symbols it is about.
    pub(super) fn note_kernel(&self, path: &Path) {
        self.trace.iter().for_each(|trace| trace.note_kernel(path));
    }
}
