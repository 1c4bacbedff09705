//! FUSE requests at a scratch tree, of which only one folder may change.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use arbitrary::Unstructured;

use super::{Outcome, number};
use crate::devices::VirtioDevice;
use crate::share::Share;

const NAMES: [&str; 11] =
    ["rw", "ro", "file", "up", "out", "new", "..", ".", "", "../ro", "up/file"];
const LOOKUP: u64 = 1;
const INIT: u64 = 26;
/// The guest may fill the disk under its folder, which would only slow the fuzzer down.
const FALLOCATE: u64 = 43;

pub fn requests(input: &mut Unstructured) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path().canonicalize().unwrap();
    let guarded = ["", "root", "root/ro", "root/ro/file", "file"].map(|name| top.join(name));
    ["root/ro", "root/rw"].iter().for_each(|name| fs::create_dir_all(top.join(name)).unwrap());
    for name in ["root/ro/file", "root/rw/file", "file"] {
        fs::write(top.join(name), name).unwrap();
    }
    symlink("../ro", top.join("root/rw/up")).unwrap();
    symlink("../../file", top.join("root/rw/out")).unwrap();
    let state = || {
        guarded.each_ref().map(|path| {
            let about = path.symlink_metadata().unwrap();
            let entries = fs::read_dir(path).into_iter().flatten().count();
            let changed = (about.mtime(), about.ctime(), about.ctime_nsec());
            (about.mode(), about.nlink(), changed, entries, fs::read(path).ok())
        })
    };
    let before = state();

    let mut share = Share::of(&top.join("root"), &[top.join("root/rw")]).unwrap();
    let mut ask = |opcode: u64, node, words: &[u64], names: &[&str], room| {
        let mut request =
            bytemuck::cast_slice(&[&[opcode << 32, 0, node, 0, 0], words].concat()).to_vec();
        names.iter().for_each(|name| request.extend(name.bytes().chain([0])));
        share.serve(&request, room);
    };
    ask(INIT, 0, &[38 << 32 | 7, 0], &[], 4096);
    for (node, name) in [(1, "rw"), (1, "ro"), (2, "file"), (2, "up"), (2, "out"), (3, "file")] {
        ask(LOOKUP, node, &[], &[name], 4096);
    }
    while !input.is_empty() {
        let (opcode, node) = (input.int_in_range(0..=50)?, input.int_in_range(0..=15)?);
        let words = (0..input.choose_index(12)?).map(|_| number(input));
        let mut words = words.collect::<Result<Vec<_>, _>>()?;
        if let (FALLOCATE, Some(length)) = (opcode, words.get_mut(2)) {
            *length %= 1 << 16;
        }
        let names = [*input.choose(&NAMES)?, *input.choose(&NAMES)?];
        ask(opcode, node, &words, &names, *input.choose(&[4096, 0, 17, 100])?);
    }
    assert!(state() == before, "something outside the writable folder has changed");
    Ok(())
}
