//! FUSE requests at a scratch tree, of which only one folder may change.

use arbitrary::Unstructured;

use super::{Outcome, number};
use crate::share::testbed::opcode::*;
use crate::share::testbed::{Guest, pack};

const NAMES: [&str; 12] =
    ["rw", "ro", "file", "up", "out", "fifo", "new", "..", ".", "", "../ro", "up/file"];

/// How many words a sound request has before its names.
fn words_before_names(opcode: u32) -> usize {
    match opcode {
        LOOKUP | SYMLINK | UNLINK | RMDIR => 0,
        MKDIR | LINK | RENAME => 1,
        MKNOD | CREATE | RENAME2 | TMPFILE => 2,
        _ => 11,
    }
}

pub fn requests(input: &mut Unstructured) -> Outcome {
    let mut guest = Guest::new();
    for path in ["ro/file", "rw/file", "rw/up", "rw/out", "rw/fifo"] {
        guest.node(path).unwrap();
    }
    let before = guest.protected();
    let outcome = send_all(&mut guest, input);
    assert_eq!(guest.protected(), before, "something outside the writable folder has changed");
    outcome
}

fn send_all(guest: &mut Guest, input: &mut Unstructured) -> Outcome {
    while !input.is_empty() {
        let (opcode, node) = (input.int_in_range(0..=TMPFILE + 1)?, input.int_in_range(0..=12)?);
        let count =
            if input.ratio(1, 8)? { input.choose_index(12)? } else { words_before_names(opcode) };
        // The small numbers are the nodes and handles that exist.
        let word = |_| if input.ratio(2, 3)? { input.int_in_range(0..=12) } else { number(input) };
        let mut words = (0..count).map(word).collect::<Result<Vec<_>, _>>()?;
        // The guest may fill the disk under its folder, which would only slow the fuzzer down.
        if let (FALLOCATE, Some(length)) = (opcode, words.get_mut(2)) {
            *length %= 1 << 16;
        }
        let names = [*input.choose(&NAMES)?, *input.choose(&NAMES)?];
        guest.room = *input.choose(&[4096, 0, 17, 100])?;
        // A second INIT would only forget every node.
        if opcode != INIT || input.ratio(1, 16)? {
            _ = guest.ask(opcode, node, &pack(&words, &[]), &names);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_requests_change_nothing_outside_the_writable_folder() {
        for seed in 0..256 {
            let mut input = vec![0; 6000];
            fastrand::Rng::with_seed(seed).fill(&mut input);
            _ = requests(&mut Unstructured::new(&input));
        }
    }
}
