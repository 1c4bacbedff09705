//! Rust's and C++'s names as their programmers wrote them.

use std::fmt::{self, Write};

use cpp_demangle::DemangleOptions;

/// A short mangled name can stand for an exponentially long one.
const LONGEST: usize = 4096;

struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > LONGEST { Err(fmt::Error) } else { self.0.write_str(text) }
    }
}

/// Without Rust's hash, and with C++'s parameters. Any other name comes back as it is.
pub fn full(name: &str) -> String {
    demangle(name, DemangleOptions::new().no_return_type())
}

/// Without C++'s parameters too.
pub fn short(name: &str) -> String {
    demangle(name, DemangleOptions::new().no_return_type().no_params())
}

fn demangle(name: &str, options: DemangleOptions) -> String {
    let mut text = Bounded(String::new());
    // Rust comes first: its older names are valid C++ ones too.
    let written = match rustc_demangle::try_demangle(name) {
        _ if !name.starts_with('_') || name.len() > LONGEST => false,
        Ok(rust) => write!(text, "{rust:#}").is_ok(),
        Err(_) => {
            name.starts_with("_Z")
                && cpp_demangle::Symbol::new(name)
                    .is_ok_and(|symbol| symbol.structured_demangle(&mut text, &options).is_ok())
        }
    };
    if written { text.0 } else { name.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_each_language_are_readable() {
        for (mangled, long, brief) in [
            ("main", "main", "main"),
            ("_start", "_start", "_start"),
            ("_ZN4bank4moveEPli", "bank::move(long*, int)", "bank::move"),
            ("_ZN4bank4move17h0123456789abcdefE", "bank::move", "bank::move"),
            ("_RNvCs1234_4bank4move", "bank::move", "bank::move"),
            ("_Z", "_Z", "_Z"),
        ] {
            assert_eq!((full(mangled).as_str(), short(mangled).as_str()), (long, brief));
        }
    }
}
