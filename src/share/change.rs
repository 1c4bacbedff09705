//! The requests that change the host's files. Each needs a [`Writable`] or an [`Entry`] from the
//! tree, or a handle that was opened for writing.

use std::io::IoSlice;

use rustix::fs::{self, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags};
use rustix::fs::{Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};
use rustix::io::{Errno, ReadWriteFlags, Result, pwrite, pwritev2, retry_on_intr};
use rustix::process::geteuid;

use super::held::Handle;
use super::session::Session;
use super::tree::{Entry, Name, Object, Tree, Writable};
use super::wire::{self, BRIEFLY, Request, opcode, pack};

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

/// In `fuse_write_in.write_flags`: the bytes are pages of a mapping.
const WRITE_CACHE: u32 = 1;

const PERMISSIONS: u32 = 0o777;
/// A guest must not leave a program that runs with the rights of asfvm's user.
const PRIVILEGES: u32 = libc::S_ISUID | libc::S_ISGID;

/// The session at work on one request.
struct Change<'a> {
    session: &'a mut Session,
    tree: &'a Tree,
    /// The user and the group that ask.
    owners: [u32; 2],
}

/// Gives the body of the answer. Extended attributes are among what gets `ENOSYS`.
pub fn answer(session: &mut Session, tree: &Tree, request: &mut Request) -> Result<Vec<u8>> {
    let (mut change, node) = (Change { session, tree, owners: request.owners }, request.node);
    match request.opcode {
        opcode::SETATTR => change.set_attributes(request),
        opcode::CREATE => change.create(request),
        opcode::TMPFILE => change.create_nameless(request),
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
            let [source] = request.u64s()?;
            let source = change.session.nodes.object(tree, source)?.into_writable()?;
            let entry = change.entry(node, request.name()?)?;
            let through_alias = AtFlags::SYMLINK_FOLLOW;
            fs::linkat(CWD, source.alias(), &entry.directory.fd, entry.name, through_alias)?;
            change.changed(&entry);
            let (node, object) = session.remember(tree, tree.occupant(&entry)?, entry.path);
            session.entry(tree, node, &object)
        }
        opcode::UNLINK => change.remove(request, AtFlags::empty()),
        opcode::RMDIR => change.remove(request, AtFlags::REMOVEDIR),
        opcode::RENAME | opcode::RENAME2 => change.rename(request),
        opcode::WRITE => change.write(request),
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
    fn entry<'n>(&mut self, directory: u64, name: Name<'n>) -> Result<Entry<'n>> {
        let (directory, path) = self.session.nodes.directory(self.tree, directory)?;
        Tree::entry(directory, &path, name)
    }

    /// Notes that `entry` has been made, removed or replaced.
    fn changed(&mut self, entry: &Entry) {
        self.session.view.modified(&entry.directory.stat, None);
    }

    fn write(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let ([handle, offset], [size, origin, _, _, flags, _]) = (request.u64s()?, request.u32s()?);
        let (file, data) = (self.session.file(handle)?, request.bytes(size as usize)?);
        // The guest's offset is where it last saw the end. `fcntl` can change the flag at any time.
        let appends =
            OFlags::from_bits_retain(flags).contains(OFlags::APPEND) && origin & WRITE_CACHE == 0;
        let written = retry_on_intr(|| {
            if appends {
                pwritev2(&file.fd, &[IoSlice::new(data)], 0, ReadWriteFlags::APPEND)
            } else {
                pwrite(&file.fd, data, offset)
            }
        })?;
        self.written(handle)?;
        Ok(pack(&[], &[written as u32, 0]))
    }

    fn written(&mut self, handle: u64) -> Result<()> {
        let Session { nodes, view, .. } = &mut *self.session;
        let &Handle { node, direct, ref file, .. } = nodes.held.handle(handle)?;
        view.modified(&file.stat, None);
        let bypassed = direct && nodes.held.has_reader(node);
        if let Ok(cached) = nodes.cached(node) {
            (cached.size, cached.bypasses) = (None, cached.bypasses + u64::from(bypassed));
        }
        Ok(())
    }

    /// Gives the guest a node for what has just been made at `entry`.
    fn announce(&mut self, entry: Entry, mode: u32) -> Result<Vec<u8>> {
        Ok(self.adopt(&self.tree.occupant(&entry)?, Some(entry), mode)?.1)
    }

    /// Returns the new file's node and `fuse_entry_out`.
    fn adopt(&mut self, file: &Object, at: Option<Entry>, mode: u32) -> Result<(u64, Vec<u8>)> {
        // The guest has applied its own umask, so asfvm's is undone, where the file system can.
        let wanted = file.stat.st_mode & !PERMISSIONS | mode & PERMISSIONS;
        if wanted != file.stat.st_mode {
            let _ = set_mode(&file.clone().into_writable()?, wanted);
        }
        let Session { rights, view, .. } = &mut *self.session;
        rights.forget(file);
        rights.set_mode(file, wanted);
        let owners = self.owners.map(|id| Some(id).filter(|&id| id != 0));
        rights.set_owners(file, owners, owners == [None; 2]);
        view.created(&file.stat);
        at.iter().for_each(|entry| self.changed(entry));
        let node = self.session.nodes.remember_new(file, at.map(|entry| entry.path));
        Ok((node, self.session.entry(self.tree, node, &file.again()?)?))
    }

    fn create_nameless(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let [flags, mode, _, _] = request.u32s()?;
        let flags = OFlags::from_bits_retain(flags);
        let directory = self.session.nodes.directory(self.tree, request.node)?.0.into_writable()?;
        self.session.nodes.held.require_free_handle()?;
        let file = directory.create_nameless(flags, Mode::from(mode & PERMISSIONS))?;
        let (node, answer) = self.adopt(&file, None, mode)?;
        Ok([answer, self.session.keep_open(self.tree, node, file, flags)?].concat())
    }

    fn create(&mut self, request: &mut Request) -> Result<Vec<u8>> {
        let [flags, mode, _, _] = request.u32s()?;
        let flags = OFlags::from_bits_retain(flags);
        let entry = self.entry(request.node, request.name()?)?;
        self.session.nodes.held.require_free_handle()?;
        let file = match entry.create(flags, Mode::from(mode & PERMISSIONS)) {
            // The host has made it since the guest looked, so the guest must look again.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {
                self.session.nodes.held.expect_retry(request.process);
                return Err(Errno::STALE);
            }
            file => file?,
        };
        let (node, answer) = self.adopt(&file, Some(entry), mode)?;
        Ok([answer, self.session.keep_open(self.tree, node, file, flags)?].concat())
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
        let (directory, flags, [from, to]) = request.renaming()?;
        let flags = RenameFlags::from_bits_retain(flags);
        // A whiteout is a device node.
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let (from, to) = (self.entry(request.node, from)?, self.entry(directory, to)?);
        let (object, displaced) = (self.tree.occupant(&from)?, self.tree.occupant(&to).ok());
        fs::renameat_with(&from.directory.fd, from.name, &to.directory.fd, to.name, flags)?;
        self.changed(&from);
        self.changed(&to);

        let mut moves = vec![(&*from.path, &*to.path)];
        match &displaced {
            Some(_) if flags == RenameFlags::EXCHANGE => moves.push((&to.path, &from.path)),
            // Both names of one file stay.
            Some(other) if other.id() == object.id() => moves.clear(),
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
        let file = self.session.nodes.object(self.tree, request.node)?.into_writable()?;

        if given(set::UID | set::GID) {
            // All ones, too, leave an owner as it is.
            let owners = [(set::UID, uid), (set::GID, gid)];
            self.set_owners(
                &file,
                owners.map(|(field, id)| Some(id).filter(|&id| given(field) && id != u32::MAX)),
            )?;
        }
        if given(set::MODE) {
            let mode = set_mode(&file, mode)?;
            self.session.rights.set_mode(&file, mode);
        }
        if given(set::SIZE) && given(set::HANDLE) {
            fs::ftruncate(&self.session.file(handle)?.fd, size)?;
        } else if given(set::SIZE) {
            fs::ftruncate(Object::clone(&file).open(OFlags::WRONLY)?.fd, size)?;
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
        let stat = self.session.tell(self.tree, request.node, &file.again()?)?;
        // This answer drops no pages, so the guest must ask again if it may have outdated ones.
        let lasts =
            if self.session.nodes.cached(request.node)?.bypasses == 0 { BRIEFLY } else { 0 };
        Ok([pack(&[lasts, 0], &[]), wire::attributes(&stat)].concat())
    }

    fn set_owners(
        &mut self,
        file: &Writable,
        owners @ [user, group]: [Option<u32>; 2],
    ) -> Result<()> {
        let rights = &mut self.session.rights;
        // Root in the guest is asfvm's user.
        let user = user.map(|id| Uid::from_raw(if id == 0 { rights.user } else { id }));
        let group = group.map(|id| Gid::from_raw(if id == 0 { rights.group } else { id }));
        let real = match fs::chownat(&file.fd, "", user, group, AtFlags::EMPTY_PATH) {
            // The second is for an owner that a container has no number for.
            Err(Errno::PERM | Errno::INVAL) if file.stat.st_uid == rights.user => false,
            result => result.map(|()| true)?,
        };
        rights.set_owners(file, owners, real);
        Ok(())
    }
}

/// Returns the permissions that the file has got.
fn set_mode(file: &Writable, mode: u32) -> Result<u32> {
    let mode = match file.kind() {
        FileType::Directory => mode & 0o7777,
        FileType::Symlink => return Err(Errno::OPNOTSUPP),
        _ => mode & 0o7777 & !PRIVILEGES,
    };
    fs::chmod(file.alias(), Mode::from(mode)).map(|()| mode)
}

/// For a file that is about to be written. Linux does the same, unless the writer is root.
pub fn drop_privileges(file: &Writable) -> Result<()> {
    let mode = file.stat.st_mode;
    if mode & PRIVILEGES != 0 && geteuid().is_root() {
        set_mode(file, mode)?;
    }
    Ok(())
}
