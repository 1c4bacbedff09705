//! Follows docs/guides/programming.md in an empty folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::{env, iter};

use crate::support::{ASFVM, CACHE, Linux, ROOT, Run, TIMEOUT_SECONDS, scratch};

/// Puts in `folder` an `asfvm` that uses the tests' kernel.
fn install(folder: &Path) {
    let script = format!(
        "#!/bin/sh\n\
         [ \"$1\" = run ] || exec {ASFVM:?} \"$@\"\n\
         shift\n\
         exec {ASFVM:?} run --engine interp --timeout {TIMEOUT_SECONDS} --kernel {:?} \"$@\"\n",
        Linux::get("default").image
    );
    fs::write(folder.join("asfvm"), script).unwrap();
    fs::set_permissions(folder.join("asfvm"), Permissions::from_mode(0o755)).unwrap();
}

/// Drops what changes from run to run: every number but a line's.
fn without_figures(text: &str) -> String {
    let is_figure = |letter: char| letter.is_ascii_digit() || letter == ',';
    let words = text.split_inclusive([' ', '\n']);
    words
        .map(|word| {
            if word.contains(".c:") || word.contains(".rs:") {
                word.into()
            } else {
                word.replace(is_figure, "")
            }
        })
        .collect()
}

#[test]
fn the_commands_print_what_the_page_says() {
    let (tools, folder) = (scratch(), scratch());
    install(tools.path());
    let inherited = env::var_os("PATH").unwrap();
    let path = env::join_paths(iter::once(tools.path().into()).chain(env::split_paths(&inherited)));
    let shell = |line: &str| -> Run {
        let mut command = Command::new("sh");
        command.args(["-c", line]).current_dir(&folder).env("PATH", path.as_ref().unwrap());
        command.env("XDG_CACHE_HOME", CACHE).env("CARGO_NET_OFFLINE", "true");
        command.env_remove("CARGO_TARGET_DIR").output().unwrap().into()
    };

    let page = fs::read_to_string(Path::new(ROOT).join("docs/guides/programming.md")).unwrap();
    let pieces: Vec<&str> = page.split("```").collect();
    let mut guests = 0;
    for pair in pieces.chunks_exact(2) {
        let (language, text) = pair[1].split_once('\n').unwrap();
        if let Some((_, name)) = pair[0].rsplit_once("ave this as `") {
            fs::write(folder.path().join(name.trim_end().trim_end_matches("`:")), text).unwrap();
        }
        for step in text.split("$ ").skip(1).filter(|_| language == "console") {
            let (line, expected) = step.split_once('\n').unwrap();
            let run = shell(line).exits(0);
            if expected.contains('…') {
                let text = without_figures(&run.text());
                let mut rest = text.as_str();
                for excerpt in without_figures(expected).split("…\n") {
                    rest = rest.split_once(excerpt).unwrap_or_else(|| panic!("{excerpt}\n{run}")).1;
                }
            } else {
                assert_eq!(run.text(), expected, "{line}\n{run}");
            }
            guests += usize::from(line.starts_with("asfvm run"));
        }
    }
    assert!(guests >= 6);
}
