//! Requests that no honest kernel would send, and some that it would, at a scratch tree.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use super::testbed::{Guest, ROOT, words};
use super::wire::opcode::*;
use super::wire::pack;
use super::*;

const READ_WRITE: u32 = 2;
const SETXATTR: u32 = 21;

impl Guest {
    fn open(&mut self, node: u64, flags: u32) -> Result<u64, Errno> {
        Ok(words(&self.ask(OPEN, node, &pack(&[], &[flags, 0]), &[])?)[0])
    }

    /// Returns the node and the handle.
    fn create(&mut self, directory: u64, name: &str, mode: u32) -> Result<(u64, u64), Errno> {
        let answer =
            words(&self.ask(CREATE, directory, &pack(&[], &[READ_WRITE, mode, 0, 0]), &[name])?);
        Ok((answer[0], answer[16]))
    }

    fn write(&mut self, handle: u64, byte: u8) -> Result<Vec<u8>, Errno> {
        self.ask(WRITE, 0, &[pack(&[handle, 0], &[1, 0, 0, 0, 0, 0]), vec![byte]].concat(), &[])
    }

    fn content(&mut self, node: u64) -> Result<Vec<u8>, Errno> {
        let handle = self.open(node, 0)?;
        self.ask(READ, node, &pack(&[handle, 0], &[u32::MAX]), &[])
    }

    /// Sets the fields in `valid`: the mode to 0o6777, and the others to zero.
    fn set(&mut self, node: u64, valid: u64, handle: u64) -> Result<Vec<u8>, Errno> {
        let fields = pack(&[valid, handle, 0, 0, 0, 0, 0], &[0, 0, 0, 0o6777, 0, 0, 0, 0]);
        self.ask(SETATTR, node, &fields, &[])
    }
}

#[test]
fn nothing_is_served_before_init_or_after_a_reset() {
    assert_eq!(Guest::unmounted().node("ro"), Err(Errno::PROTO));
    let mut guest = Guest::new();
    assert!(guest.node("ro").is_ok());
    guest.share.reset();
    assert_eq!(guest.node("ro"), Err(Errno::PROTO));
    assert_eq!(guest.share.serve(&[0; 39], 4096), b"");
}

#[test]
fn no_name_or_link_leads_elsewhere() {
    let mut guest = Guest::new();
    let [rw, out, fifo] = ["rw", "rw/out", "rw/fifo"].map(|path| guest.node(path).unwrap());
    let before = guest.protected();
    for name in ["..", ".", "", "../ro/file", "up/file"] {
        assert_eq!(guest.ask(LOOKUP, rw, &[], &[name]), Err(Errno::INVAL), "{name}");
        assert_eq!(guest.create(rw, name, 0o600), Err(Errno::INVAL), "{name}");
    }
    assert_eq!(guest.node("proc"), Err(Errno::NOENT));
    assert_eq!(guest.node("rw/up/file"), Err(Errno::NOTDIR));
    assert_eq!(guest.create(rw, "out", 0o600), Err(Errno::STALE));
    assert_eq!([out, fifo].map(|node| guest.open(node, READ_WRITE)), [Err(Errno::ACCESS); 2]);
    assert_eq!([1, 8].map(|field| guest.set(out, field, 0).is_err()), [true; 2]);
    // Owners, times and new links apply to the symbolic link itself.
    guest.set(out, 0x36, 0).unwrap();
    guest.ask(LINK, rw, &pack(&[out], &[]), &["again"]).unwrap();
    assert_eq!(guest.host("rw/again").symlink_metadata().unwrap().mtime(), 0);

    // A directory that the guest knows is swapped for a link behind its back.
    fs::create_dir(guest.host("rw/known")).unwrap();
    fs::write(guest.host("rw/known/file"), "").unwrap();
    let [known, file] = ["rw/known", "rw/known/file"].map(|path| guest.node(path).unwrap());
    fs::remove_dir_all(guest.host("rw/known")).unwrap();
    symlink("../ro", guest.host("rw/known")).unwrap();
    assert_eq!(guest.create(known, "new", 0o600), Err(Errno::STALE));
    assert_eq!(guest.open(file, READ_WRITE), Err(Errno::STALE));
    assert_eq!(guest.protected(), before);
}

#[test]
fn nothing_changes_outside_the_writable_folder() {
    let mut guest = Guest::new();
    let (rw, before) = (guest.node("rw").unwrap(), guest.protected());
    for folder in ["ro", "rw2"] {
        let (directory, file) =
            (guest.node(folder).unwrap(), guest.node(&format!("{folder}/file")).unwrap());
        assert_eq!(guest.content(file).unwrap(), folder.as_bytes());
        for (opcode, node, fixed, names) in [
            (OPEN, file, pack(&[1], &[]), &[][..]),
            (CREATE, directory, pack(&[2, 0], &[]), &["new"]),
            (MKDIR, directory, pack(&[0o777], &[]), &["new"]),
            (MKNOD, directory, pack(&[0o100600, 0], &[]), &["new"]),
            (SYMLINK, directory, vec![], &["new", "file"]),
            (UNLINK, directory, vec![], &["file"]),
            (RMDIR, ROOT, vec![], &["rw"]),
            (LINK, rw, pack(&[file], &[]), &["new"]),
            (RENAME, directory, pack(&[rw], &[]), &["file", "new"]),
            (RENAME2, rw, pack(&[directory, 2], &[]), &["file", "file"]),
            (RENAME, ROOT, pack(&[rw], &[]), &["rw", "new"]),
        ] {
            assert_eq!(guest.ask(opcode, node, &fixed, names), Err(Errno::ROFS), "{opcode}");
        }
        assert_eq!(guest.set(file, 0x3F, 0), Err(Errno::ROFS));
        assert_eq!(guest.ask(SETXATTR, file, &[0; 8], &["user.a"]), Err(Errno::NOSYS));

        let handle = guest.open(file, libc::O_TRUNC as u32).unwrap();
        assert_eq!(guest.write(handle, 0), Err(Errno::BADF));
        assert_eq!(
            guest.ask(FALLOCATE, file, &pack(&[handle, 0, 9, 3], &[]), &[]),
            Err(Errno::BADF)
        );
        assert_eq!(guest.set(rw, 0x48, handle), Err(Errno::INVAL));
    }
    assert_eq!(guest.protected(), before);
}

#[test]
fn no_device_or_privileged_program_is_left_behind() {
    let mut guest = Guest::new();
    let rw = guest.node("rw").unwrap();
    assert_eq!(guest.ask(MKNOD, rw, &pack(&[0o20600, 0], &[]), &["new"]), Err(Errno::PERM));
    assert_eq!(guest.ask(RENAME2, rw, &pack(&[rw, 4], &[]), &["file", "new"]), Err(Errno::INVAL));
    let (node, _) = guest.create(rw, "new", 0o6777).unwrap();
    assert_eq!(guest.host("rw/new").metadata().unwrap().mode(), 0o100777);
    guest.set(node, 1, 0).unwrap();
    assert_eq!(guest.host("rw/new").metadata().unwrap().mode(), 0o100777);
}

#[test]
fn a_node_follows_its_file() {
    let mut guest = Guest::new();
    let rw = guest.node("rw").unwrap();
    let directory = words(&guest.ask(MKDIR, rw, &pack(&[0o700], &[]), &["a"]).unwrap())[0];
    let (file, handle) = guest.create(directory, "first", 0o400).unwrap();
    guest.write(handle, b'x').unwrap();
    guest.ask(RELEASE, file, &pack(&[handle], &[]), &[]).unwrap();
    guest.ask(LINK, directory, &pack(&[file], &[]), &["second"]).unwrap();
    guest.ask(UNLINK, directory, &[], &["first"]).unwrap();
    guest.ask(RENAME, directory, &pack(&[directory], &[]), &["second", "third"]).unwrap();
    let other = guest.node("rw/file").unwrap();
    guest.ask(RENAME2, rw, &pack(&[rw, 2], &[]), &["a", "file"]).unwrap();
    assert_eq!([file, other].map(|node| guest.content(node).unwrap()), [&b"x"[..], b"rw"]);
    assert_eq!(guest.node("rw/file/third"), Ok(file));

    // It is still open, and so outlives its last name.
    guest.ask(UNLINK, directory, &[], &["third"]).unwrap();
    assert_eq!(guest.content(file).unwrap(), b"x");
    guest.ask(FORGET, directory, &pack(&[u64::MAX], &[]), &[]).unwrap();
    assert_eq!(guest.ask(GETATTR, directory, &[], &[]), Err(Errno::STALE));

    // A read-only node stays with its path.
    let program = guest.node("ro/file").unwrap();
    fs::rename(guest.host("rw2/file"), guest.host("ro/file")).unwrap();
    // The guest knows another size, so it must look again, as Linux does by itself.
    assert_eq!(guest.open(program, 0), Err(Errno::STALE));
    assert_eq!(guest.node("ro/file"), Ok(program));
    assert_eq!(guest.content(program).unwrap(), b"rw2");
}

#[test]
fn only_open_files_cost_descriptors() {
    let mut guest = Guest::new();
    guest.share.session = Some(Session::new(1, View::default()));
    (0..500).for_each(|name| fs::write(guest.host(&format!("ro/{name}")), "").unwrap());
    let nodes: Vec<_> = (0..500).map(|name| guest.node(&format!("ro/{name}")).unwrap()).collect();
    let ours =
        |entry: &PathBuf| entry.read_link().is_ok_and(|to| to.starts_with(guest.folder.path()));
    let open = fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(open.filter(ours).count(), 1);

    let directory = guest.node("ro").unwrap();
    let handle = words(&guest.ask(OPENDIR, directory, &[0; 8], &[]).unwrap())[0];
    assert_eq!(guest.open(nodes[0], 0), Err(Errno::NFILE));
    // Each of these entries takes four words.
    let (mut offset, mut count) = (0, 0);
    while let listing =
        words(&guest.ask(READDIR, 0, &pack(&[handle, offset], &[1000]), &[]).unwrap())
        && let [.., next, _, _] = listing[..]
    {
        (offset, count) = (next, count + listing.len() / 4);
    }
    assert_eq!(count, 503);
    guest.ask(RELEASEDIR, directory, &pack(&[handle], &[]), &[]).unwrap();
    assert!(guest.open(nodes[0], 0).is_ok());
}
