//! The source tree. Paths are from its top.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::support::ROOT;

/// The names of what is not source, at any depth.
pub const LEFT_OUT: [&str; 3] = [".git", "target", "build"];

pub fn files() -> &'static [PathBuf] {
    static FILES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
        let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(Path::new(ROOT).join(&folder)).unwrap().map(Result::unwrap) {
                let (name, kind) = (entry.file_name(), entry.file_type().unwrap());
                if !kind.is_symlink() && !LEFT_OUT.iter().any(|left_out| name == *left_out) {
                    if kind.is_dir() { &mut folders } else { &mut files }.push(folder.join(name));
                }
            }
        }
        files.sort();
        files
    });
    &FILES
}

/// Whether this is a file, or a folder with files.
pub fn has(path: impl AsRef<Path>) -> bool {
    files().iter().any(|file| file.starts_with(&path))
}

pub fn read(file: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(Path::new(ROOT).join(file)).unwrap()).into()
}

/// Whether some line of a file at or under `path` is `wanted`.
pub fn has_line(path: &str, wanted: impl Fn(&str) -> bool) -> bool {
    files().iter().filter(|file| file.starts_with(path)).any(|file| read(file).lines().any(&wanted))
}

/// The runs of characters that could be a name or a path.
pub fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"_-./".contains(c));
    words.map(|word| word.trim_end_matches('.')).filter(|word| !word.is_empty())
}
