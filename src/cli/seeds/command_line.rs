//! The command line of one seed, made from that of the range.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::CommandFactory;

use super::Error;
use crate::cli::arguments::Arguments;
use crate::launch::Disk;

/// Options that belong to the range as a whole.
const DROPPED: [&str; 2] = ["seeds", "stats"];
/// Options that make sense for one run only, with the reasons.
const REFUSED: [(&str, &str); 3] = [
    ("rw", "each seed would change the files that the others read"),
    ("trace", "all seeds would write one file"),
    ("gdb", "all seeds would wait at one port"),
];

#[derive(Clone)]
pub struct CommandLine {
    /// asfvm, as the user called it.
    program: OsString,
    subcommand: OsString,
    rest: Vec<OsString>,
}

impl CommandLine {
    /// `words` are a command line that has been parsed already.
    pub fn new(words: impl Iterator<Item = OsString>) -> Result<Self, Error> {
        Self::keeping(words, |name, value| {
            if let Some(&(option, reason)) = REFUSED.iter().find(|(it, _)| *it == name) {
                return Err(Error::ForOneSeed { option, reason });
            } else if name == "disk" && Disk::from(value.to_owned()).writable {
                return Err(Error::WritableDisk);
            }
            Ok(!DROPPED.contains(&name))
        })
    }

    /// With those options only that `keep`, given the name and the value, agrees to.
    pub fn keeping<E>(
        mut words: impl Iterator<Item = OsString>,
        keep: impl Fn(&str, &OsStr) -> Result<bool, E>,
    ) -> Result<Self, E> {
        let [program, subcommand] = [(); 2].map(|()| words.next().unwrap_or_default());
        let grammar = Arguments::command();
        let options =
            || grammar.find_subcommand(&subcommand).into_iter().flat_map(|it| it.get_arguments());
        let mut rest = Vec::new();
        while let Some(word) = words.next() {
            let text = word.to_string_lossy().into_owned();
            let name = text.strip_prefix("--").and_then(|text| text.split('=').next());
            let Some(option) = options().find(|option| name.is_some() && option.get_long() == name)
            else {
                rest.push(word);
                break;
            };
            let value_follows = option.get_action().takes_values() && !text.contains('=');
            let value = value_follows.then(|| words.next()).flatten();
            let joined = text.split_once('=').unwrap_or_default().1;
            if keep(name.unwrap_or_default(), value.as_deref().unwrap_or(joined.as_ref()))? {
                rest.extend([word].into_iter().chain(value));
            }
        }
        rest.extend(words);
        Ok(Self { program, subcommand, rest })
    }

    /// With one more option, ahead of the others.
    pub fn with(&self, option: &str, value: String) -> Self {
        Self { rest: [&[option.into(), value.into()], &self.rest[..]].concat(), ..self.clone() }
    }

    /// From the subcommand on.
    pub fn words(&self, seed: Option<u64>) -> Vec<OsString> {
        let line = seed.map_or_else(|| self.clone(), |seed| self.with("--seed", seed.to_string()));
        [vec![line.subcommand], line.rest].concat()
    }

    /// For a POSIX shell, with standard input from `input`.
    pub fn quoted(&self, seed: Option<u64>, input: Option<&Path>) -> Vec<u8> {
        // The only byte that cannot be quoted is NUL, which no argument has.
        let quote = |word: &[u8]| shlex::bytes::try_quote(word).unwrap_or_default().into_owned();
        let words = [self.program.clone()].into_iter().chain(self.words(seed));
        let mut words: Vec<_> = words.map(|word| quote(word.as_bytes())).collect();
        words.extend(input.map(|path| [b"<", &quote(path.as_os_str().as_bytes())[..]].concat()));
        words.join(&b' ')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repeat(line: &str) -> String {
        let line = CommandLine::new(line.split('|').map(OsString::from)).unwrap();
        String::from_utf8(line.quoted(Some(7), Some(Path::new("/my input")))).unwrap()
    }

    #[test]
    fn only_the_ranges_own_options_go() {
        assert_eq!(
            repeat("asfvm|run|--no-cache|--seeds|1..9|--stats=s|--cpus|3|ls|--seeds|--rw|"),
            "asfvm run --seed 7 --no-cache --cpus 3 ls --seeds --rw '' <'/my input'"
        );
        assert_eq!(
            repeat("my vm|boot|--append|--seeds|--seeds=1..9"),
            "'my vm' boot --seed 7 --append --seeds <'/my input'"
        );
        assert_eq!(
            repeat("asfvm|run|--seeds=1..9|--|--stats|$x"),
            "asfvm run --seed 7 -- --stats '$x' <'/my input'"
        );
    }
}
