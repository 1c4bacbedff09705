//! The requests that change the host's files. Each needs a [`Writable`] or an [`Entry`] from the
//! tree, or a handle that was opened for writing.

use rustix::fs::{self, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags};
use rustix::fs::{Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};
use rustix::io::{Errno, Result, pwrite, retry_on_intr};
use rustix::process::{getegid, geteuid};

use super::session::Session;
use super::tree::{Entry, Name, Object, Tree, Writable};
use super::wire::{Request, opcode, pack};

/// The bits of `fuse_setattr_in.valid`.
mod set {
    pub const MODE: u32 = 1 << 0;
    pub const UID: u32 = 1 << 1;
    pub const GID: u32 = 1 << 2;
    pub const SIZE: u32 = 1 << 3;
    pub const ATIME: u32 = 1 << 4;
    pub const MTIME: u32 = 1 << 5;
    pub const HANDLE: u32 = 1 << 6;
    pub const ATIME_NOW: u32 = 1 << 7;
    pub const MTIME_NOW: u32 = 1 << 8;
}

const PERMISSIONS: u32 = 0o777;
/// A guest must not leave a program that runs with the rights of asfvm's user.
const PRIVILEGES: u32 = libc::S_ISUID | libc::S_ISGID;

/// The session at work on one request.
struct Change<'a> {
    session: &'a mut Session,
    tree: &'a Tree,
}

/// Gives the body of the answer. Extended attributes are among what gets `ENOSYS`.
pub fn answer(session: &mut Session, tree: &Tree, request: &mut Request) -> Result<Vec<u8>> {
    let (mut change, node) = (Change { session, tree }, request.node);
    match request.opcode {
        opcode::SETATTR => change.set_attributes(request),
        opcode::CREATE => change.create(request),
        opcode::MKDIR => {
            let [mode, _] = request.u32s()?;
            let entry = change.entry(node, request.name()?)?;
            fs::mkdirat(&entry.directory.fd, entry.name, Mode::from(mode & !PRIVILEGES))?;
            change.announce(entry, mode)
        }
        opcode::MKNOD => {
            let [mode, _, _, _] = request.u32s()?;
            let (entry, kind) =
                (change.entry(node, request.name()?)?, FileType::from_raw_mode(mode));
            if !matches!(kind, FileType::RegularFile | FileType::Fifo | FileType::Socket) {
                return Err(Errno::PERM);
            }
            fs::mknodat(&entry.directory.fd, entry.name, kind, Mode::from(mode & PERMISSIONS), 0)?;
            change.announce(entry, mode)
        }
        opcode::SYMLINK => {
            let entry = change.entry(node, request.name()?)?;
            fs::symlinkat(request.string()?, &entry.directory.fd, entry.name)?;
            change.announce(entry, PERMISSIONS)
        }
        opcode::LINK => {
            let source = change.session.object(tree, request.u64s::<1>()?[0])?.into_writable()?;
            let entry = change.entry(node, request.name()?)?;
            let through_alias = AtFlags::SYMLINK_FOLLOW;
            fs::linkat(CWD, source.alias(), &entry.directory.fd, entry.name, through_alias)?;
            change.changed(&entry);
            Ok(change.session.introduce(tree, &tree.occupant(&entry)?, entry.path).1)
        }
        opcode::UNLINK => change.remove(request, AtFlags::empty()),
        opcode::RMDIR => change.remove(request, AtFlags::REMOVEDIR),
        opcode::RENAME | opcode::RENAME2 => change.rename(request),
        opcode::WRITE => {
            let ([handle, offset], [size, _, _, _, _, _]) = (request.u64s()?, request.u32s()?);
            let (file, data) = (change.session.file(handle)?, request.bytes(size as usize)?);
            let written = retry_on_intr(|| pwrite(&file.fd, data, offset))?;
            change.written(handle)?;
            Ok(pack(&[], &[written as u32, 0]))
        }
        opcode::FALLOCATE => {
            let ([handle, offset, length], [mode]) = (request.u64s()?, request.u32s()?);
            let mode = FallocateFlags::from_bits(mode).ok_or(Errno::OPNOTSUPP)?;
            fs::fallocate(&change.session.file(handle)?.fd, mode, offset, length)?;
            change.written(handle).map(|()| Vec::new())
        }
        _ => Err(Errno::NOSYS),
    }
}

impl Change<'_> {
    fn entry<'n>(&self, directory: u64, name: Name<'n>) -> Result<Entry<'n>> {
        let (directory, path) = self.session.nodes.find(self.tree, directory)?;
        Tree::entry(directory, path, name)
    }

    /// Notes that `entry` has been made, removed or replaced.
    fn changed(&mut self, entry: &Entry) {
        self.session.view.modified(&entry.directory.stat, None);
    }

    fn written(&mut self, handle: u64) -> Result<()> {
        let stat = self.session.file(handle)?.stat;
        self.session.view.modified(&stat, None);
        Ok(())
    }

    /// Gives the guest a node for what has just been made at `entry`.
    fn announce(&mut self, entry: Entry, mode: u32) -> Result<Vec<u8>> {
        Ok(self.adopt(&self.tree.occupant(&entry)?, entry, mode)?.1)
    }

    fn adopt(&mut self, object: &Object, entry: Entry, mode: u32) -> Result<(u64, Vec<u8>)> {
        // The guest has applied its own umask, so asfvm's is undone, where the file system can.
        let wanted = object.stat.st_mode & !PERMISSIONS | mode & PERMISSIONS;
        if wanted != object.stat.st_mode {
            let _ = set_mode(&object.again()?.into_writable()?, wanted);
        }
        self.session.nodes.created(object, &entry.path);
        self.session.view.created(&object.stat);
        self.changed(&entry);
        Ok(self.session.introduce(self.tree, &object.again()?, entry.path))
    }

    fn create(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let [flags, mode, _, _] = request.u32s()?;
        let flags = OFlags::from_bits_retain(flags);
        let entry = self.entry(request.node, request.name()?)?;
        self.session.require_free_handle()?;
        let file = match entry.create(flags, Mode::from(mode & PERMISSIONS)) {
            // The host has made it since the guest looked, so the guest must look again.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => return Err(Errno::STALE),
            file => file?,
        };
        let (node, answer) = self.adopt(&file, entry, mode)?;
        Ok([answer, self.session.keep_open(node, file)?].concat())
    }

    fn remove(&mut self, request: &mut Request, flags: AtFlags) -> Result<Vec<u8>> {
        let entry = self.entry(request.node, request.name()?)?;
        let object = self.tree.occupant(&entry)?;
        fs::unlinkat(&entry.directory.fd, entry.name, flags)?;
        self.session.nodes.unlinked(&object, &entry.path);
        self.changed(&entry);
        Ok(Vec::new())
    }

    fn rename(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let [directory] = request.u64s()?;
        let [flags, _] = if request.opcode == opcode::RENAME2 { request.u32s()? } else { [0; 2] };
        let flags = RenameFlags::from_bits_retain(flags);
        // A whiteout is a device node.
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let from = self.entry(request.node, request.name()?)?;
        let to = self.entry(directory, request.name()?)?;
        let (object, displaced) = (self.tree.occupant(&from)?, self.tree.occupant(&to).ok());
        fs::renameat_with(&from.directory.fd, from.name, &to.directory.fd, to.name, flags)?;
        self.changed(&from);
        self.changed(&to);

        let mut moves = vec![(&object, &*from.path, &*to.path)];
        match &displaced {
            Some(other) if flags == RenameFlags::EXCHANGE => {
                moves.push((other, &to.path, &from.path))
            }
            Some(other) => self.session.nodes.unlinked(other, &to.path),
            None => {}
        }
        self.session.nodes.moved(&moves);
        Ok(Vec::new())
    }

    fn set_attributes(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let [valid, _] = request.u32s()?;
        let [handle, size, _, atime, mtime, _] = request.u64s()?;
        let [atime_nanos, mtime_nanos, _, mode, _, uid, gid] = request.u32s()?;
        let given = |field| valid & field != 0;
        let file = self.session.object(self.tree, request.node)?.into_writable()?;

        if given(set::UID | set::GID) {
            // Root in the guest is asfvm's user. All ones, too, leave an owner as it is.
            let on_host = |field, id, own| match id {
                0 if given(field) => Some(own),
                _ => Some(id).filter(|&id| given(field) && id != u32::MAX),
            };
            let uid = on_host(set::UID, uid, geteuid().as_raw()).map(Uid::from_raw);
            let gid = on_host(set::GID, gid, getegid().as_raw()).map(Gid::from_raw);
            fs::chownat(&file.fd, "", uid, gid, AtFlags::EMPTY_PATH)?;
        }
        if given(set::MODE) {
            set_mode(&file, mode)?;
        }
        if given(set::SIZE) && given(set::HANDLE) {
            fs::ftruncate(&self.session.file(handle)?.fd, size)?;
        } else if given(set::SIZE) {
            fs::ftruncate(file.again()?.open(OFlags::WRONLY)?.fd, size)?;
        }
        if given(set::ATIME | set::MTIME) {
            let time = |field, now, seconds: u64, nanos: u32| match (given(field), given(now)) {
                (false, _) => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
                (true, true) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
                (true, false) => Timespec { tv_sec: seconds as i64, tv_nsec: nanos.into() },
            };
            let times = Timestamps {
                last_access: time(set::ATIME, set::ATIME_NOW, atime, atime_nanos),
                last_modification: time(set::MTIME, set::MTIME_NOW, mtime, mtime_nanos),
            };
            fs::utimensat(CWD, file.alias(), &times, AtFlags::empty())?;
        }
        if given(set::SIZE | set::MTIME) {
            let chosen = given(set::MTIME) && !given(set::MTIME_NOW);
            self.session.view.modified(&file.stat, chosen.then_some((mtime as i64, mtime_nanos)));
        }
        Ok(self.session.describe(self.tree, &file.again()?))
    }
}

fn set_mode(file: &Writable, mode: u32) -> Result<()> {
    match file.kind() {
        FileType::Directory => fs::chmod(file.alias(), Mode::from(mode)),
        FileType::Symlink => Err(Errno::OPNOTSUPP),
        _ => fs::chmod(file.alias(), Mode::from(mode & !PRIVILEGES)),
    }
}

/// For a file that is about to be written. Linux does the same, unless the writer is root.
pub fn drop_privileges(file: &Writable) -> Result<()> {
    let mode = file.stat.st_mode;
    if mode & PRIVILEGES != 0 && geteuid().is_root() { set_mode(file, mode) } else { Ok(()) }
}
