//! One mount of the share, and the requests that change nothing.

use std::path::PathBuf;

use rustix::fs::{FileType, OFlags, SeekFrom, Stat, fstatfs, fsync, readlinkat, seek};
use rustix::io::{Errno, Result, pread, retry_on_intr};

use super::change;
use super::held::{Handle, Held, UNREADABLE};
use super::nodes::Nodes;
use super::rights::Rights;
use super::tree::{Name, Object, Tree};
use super::view::View;
use super::wire::{self, BRIEFLY, FOR_GOOD, Request, opcode, open_flag, pack};

pub struct Session {
    pub nodes: Nodes,
    pub view: View,
    pub rights: Rights,
    /// The node of the last such file.
    pub opened_to_read: Option<u64>,
}

impl Session {
    /// It keeps no more than `descriptors` open.
    pub fn new(descriptors: usize, view: View) -> Self {
        let nodes = Nodes::new(Held::new(descriptors));
        Self { nodes, view, rights: Rights::new(), opened_to_read: None }
    }

    /// Gives the body of the answer, for which the guest has `room` bytes.
    pub fn answer(&mut self, tree: &Tree, request: &Request, room: usize) -> Result<Vec<u8>> {
        let mut answer = self.attempt(tree, &mut request.clone(), room);
        if answer == Err(Errno::ACCESS) {
            self.widen_modes(tree, request.clone());
            if self.rights.has_widened() {
                answer = self.attempt(tree, &mut request.clone(), room);
                self.rights.narrow();
            }
        }
        match (request.opcode, &answer) {
            (opcode::OPENDIR, Err(Errno::ACCESS)) => return Ok(pack(&[UNREADABLE, 0], &[])),
            (opcode::LOOKUP, Err(_)) => self.nodes.held.looked_up(request.process, None),
            _ => {}
        }
        answer
    }

    /// Clears the way for a request that a mode may have stopped.
    fn widen_modes(&mut self, tree: &Tree, mut request: Request) {
        let mut nodes = vec![request.node];
        let mut paths = Vec::new();
        if request.opcode == opcode::LINK {
            nodes.extend(request.u64s::<1>().into_iter().flatten());
        } else if let Ok((directory, _, [from, to])) = request.renaming() {
            nodes.push(directory);
            // A folder that moves has its `..` changed.
            for (node, name) in [(request.node, from), (directory, to)] {
                paths.extend(self.nodes.paths(node).iter().flat_map(|path| name.under(path)));
            }
        }
        for path in nodes.iter().flat_map(|&node| self.nodes.paths(node)).chain(&paths) {
            self.rights.widen_path(tree, path);
        }
        if let Ok(nameless) = self.nodes.object(tree, request.node) {
            self.rights.widen(nameless);
        }
    }

    fn attempt(&mut self, tree: &Tree, request: &mut Request, room: usize) -> Result<Vec<u8>> {
        let node = request.node;
        match request.opcode {
            opcode::LOOKUP => return self.look_up(tree, request),
            opcode::GETATTR => {
                let attributes = self.attributes(tree, node, &self.nodes.inspect(tree, node)?)?;
                return Ok([pack(&[BRIEFLY, 0], &[]), attributes].concat());
            }
            opcode::READLINK => {
                return Ok(readlinkat(self.nodes.inspect(tree, node)?.fd, "", [])?.into_bytes());
            }
            opcode::STATFS => {
                return Ok(self.view.file_system(fstatfs(self.nodes.inspect(tree, node)?.fd)?));
            }
            opcode::OPEN | opcode::OPENDIR => return self.open(tree, request),
            opcode::READ => {
                let ([handle, offset], [size]) = (request.u64s()?, request.u32s()?);
                return read(self.file(handle)?, offset, room.min(size as usize));
            }
            opcode::READDIR | opcode::READDIRPLUS => return self.list(tree, request, room),
            opcode::LSEEK => return self.seek(request),
            opcode::RELEASE | opcode::RELEASEDIR => {
                let [handle] = request.u64s()?;
                self.nodes.held.close(handle);
                self.view.closed(handle);
                if !self.nodes.held.has_reader(node) {
                    self.nodes.cached(node).into_iter().for_each(|cached| cached.bypasses = 0);
                }
            }
            opcode::FSYNC | opcode::FSYNCDIR => fsync(&self.file(request.u64s::<1>()?[0])?.fd)?,
            // Once this has been refused, the guest's `sync` no longer waits for its own writes.
            opcode::SYNCFS => {}
            opcode::FORGET => self.nodes.forget(node, request.u64s::<1>()?[0]),
            opcode::BATCH_FORGET => {
                let [count, _] = request.u32s()?;
                for _ in 0..count {
                    let [node, lookups] = request.u64s()?;
                    self.nodes.forget(node, lookups);
                }
            }
            // The overlay asks for a file's flags, and takes only this for having none.
            opcode::IOCTL => return Err(Errno::NOTTY),
            _ => return change::answer(self, tree, request),
        }
        Ok(Vec::new())
    }

    pub fn file(&self, handle: u64) -> Result<&Object> {
        self.nodes.held.handle(handle).map(|handle| &handle.file)
    }

    fn look_up(&mut self, tree: &Tree, request: &mut Request) -> Result<Vec<u8>> {
        let (node, name) = (request.node, request.string()?);
        // The overlay asks so for the original of a file that it has copied. Linux then knows that
        // file by no name but "/", under which it checks it again.
        if matches!(name, b"." | b"/")
            && let Ok(object) = self.nodes.object(tree, node)
            && object.kind() != FileType::Directory
        {
            self.nodes.count_lookup(node, &object);
            return self.entry(tree, node, &object);
        }
        let name = Name::new(name)?;
        let (object, path) = match self.nodes.paths(node) {
            // A place is whichever folder has its path, so that needs no look of its own.
            [path] if self.nodes.is_place(node) => {
                let path = name.under(path)?;
                (tree.find(&path)?, path)
            }
            _ => {
                let (directory, path) = self.nodes.directory(tree, node)?;
                tree.child(&directory, &path, name)?
            }
        };
        let (node, object) = self.remember(tree, object, path);
        self.nodes.held.looked_up(request.process, Some((node, &object)));
        self.entry(tree, node, &object)
    }

    /// Gives the guest a node for what is at `path`. Returns it, and the file that it stands for.
    pub fn remember(&mut self, tree: &Tree, object: Object, path: PathBuf) -> (u64, Object) {
        let node = self.nodes.remember(tree, &object, path);
        (node, self.nodes.pinned(node).and_then(|file| file.again().ok()).unwrap_or(object))
    }

    /// `fuse_entry_out`.
    pub fn entry(&mut self, tree: &Tree, node: u64, object: &Object) -> Result<Vec<u8>> {
        let name_lasts = if self.nodes.is_place(node) { FOR_GOOD } else { BRIEFLY };
        let attributes = self.attributes(tree, node, object)?;
        Ok([pack(&[node, 0, name_lasts, BRIEFLY, 0], &[]), attributes].concat())
    }

    /// `fuse_attr`.
    fn attributes(&mut self, tree: &Tree, node: u64, object: &Object) -> Result<Vec<u8>> {
        let mut stat = self.tell(tree, node, object)?;
        // Only a new time makes Linux before 6.6 drop the pages that a direct write has outdated,
        // and the host's times move in steps of milliseconds.
        let bypasses = self.nodes.cached(node)?.bypasses;
        stat.st_mtime_nsec = (stat.st_mtime_nsec + bypasses) % 1_000_000_000;
        Ok(wire::attributes(&stat))
    }

    /// The attributes that the guest is about to get for a node.
    pub fn tell(&mut self, tree: &Tree, node: u64, object: &Object) -> Result<Stat> {
        self.nodes.settle(node, object);
        self.nodes.cached(node)?.size = Some(object.stat.st_size);
        Ok(self.view.attributes(tree, self.rights.apparent(object)))
    }

    fn open(&mut self, tree: &Tree, request: &mut Request) -> Result<Vec<u8>> {
        let (node, process, [flags]) = (request.node, request.process, request.u32s()?);
        let flags = match request.opcode {
            opcode::OPEN => OFlags::from_bits_retain(flags),
            _ => OFlags::RDONLY,
        };
        let object = if self.nodes.held.is_retrying(process) {
            self.nodes.inspect(tree, node).and_then(|object| tree.readmit(&object))
        } else {
            self.as_last_told(tree, node)
        };
        self.nodes.held.end_retry(process);
        if matches!(object, Err(Errno::STALE)) {
            self.nodes.follow_moves(tree, node);
            self.nodes.held.expect_retry(process);
        }
        let file = object?.open(flags)?;
        if flags.intersects(OFlags::ACCMODE) {
            change::drop_privileges(&file.clone().into_writable()?)?;
        } else if request.opcode == opcode::OPEN {
            self.opened_to_read = Some(node);
        }
        self.keep_open(tree, node, file, flags)
    }

    /// A node's file, unless the guest must look it up again first. It may have come by a name that
    /// is now another file's, or would read this one up to a size that it no longer has.
    fn as_last_told(&mut self, tree: &Tree, node: u64) -> Result<Object> {
        if self.nodes.pinned(node).is_some() || self.nodes.paths(node).is_empty() {
            return self.nodes.object(tree, node);
        }
        let (object, _) = self.nodes.find(tree, node)?;
        let resized = self.nodes.cached(node)?.size.is_some_and(|size| size != object.stat.st_size);
        let is_closed_file =
            object.kind() == FileType::RegularFile && self.nodes.held.file_of(node).is_none();
        if resized && is_closed_file { Err(Errno::STALE) } else { Ok(object) }
    }

    /// Gives the guest a handle: returns `fuse_open_out`.
    pub fn keep_open(
        &mut self,
        tree: &Tree,
        node: u64,
        file: Object,
        flags: OFlags,
    ) -> Result<Vec<u8>> {
        self.nodes.settle(node, &file);
        let access = flags & OFlags::ACCMODE;
        // The guest's page cache would cut a write in two where a page ends, and another writer
        // could append between the halves. But only with that cache can a file be mapped.
        let direct = access == OFlags::WRONLY
            && flags.contains(OFlags::APPEND)
            && !self.nodes.held.has_reader(node);
        let mut answer = if direct { open_flag::DIRECT_IO } else { 0 };
        if !file.is_writable() {
            let stat = self.view.attributes(tree, file.stat);
            let version = (file.id(), stat.st_ctime, stat.st_ctime_nsec);
            let last = self.nodes.cached(node)?.version.replace(version);
            answer |= open_flag::NO_FLUSH;
            answer |=
                if last.is_none_or(|last| last == version) { open_flag::KEEP_CACHE } else { 0 };
        }
        let handle = self.nodes.held.open(Handle { node, file, access, direct })?;
        Ok(pack(&[handle], &[answer, 0]))
    }

    fn list(&mut self, tree: &Tree, request: &mut Request, room: usize) -> Result<Vec<u8>> {
        let ([handle, offset], [size]) = (request.u64s()?, request.u32s()?);
        let (plus, size) = (request.opcode == opcode::READDIRPLUS, room.min(size as usize));
        let directory = self.file(handle)?.clone();
        let extra = if plus { wire::ENTRY_SIZE } else { 0 };
        let entries = self.view.list(tree, (handle, &directory), offset, (size, extra))?;
        let parent = plus.then(|| self.nodes.directory(tree, request.node).ok()).flatten();
        let mut listing = Vec::new();
        for entry in entries {
            let known = parent.as_ref().and_then(|(directory, path)| {
                let name = Name::new(entry.name.to_bytes()).ok()?;
                let (object, path) = tree.child(directory, path, name).ok()?;
                // Each name that the guest knows ties a place to its file.
                if object.is_hard_linked() {
                    return None;
                }
                let (node, object) = self.remember(tree, object, path);
                self.entry(tree, node, &object).ok()
            });
            listing.extend(known.unwrap_or_else(|| vec![0; extra]));
            listing.extend(entry.encode());
        }
        Ok(listing)
    }

    /// Finds the next data or the next hole.
    fn seek(&self, request: &mut Request) -> Result<Vec<u8>> {
        let ([handle, offset], [whence]) = (request.u64s()?, request.u32s()?);
        let asker = self.nodes.held.handle(handle)?;
        // Another handle may have a mapping with stores that the host has yet to see.
        let mut others =
            self.nodes.held.handles_of(asker.node).filter(|&other| !std::ptr::eq(other, asker));
        let dense = self.view.is_steady() || others.any(|other| other.access == OFlags::RDWR);
        let size = asker.file.again()?.stat.st_size as u64;
        let found = match whence as i32 {
            libc::SEEK_DATA | libc::SEEK_HOLE if offset >= size => return Err(Errno::NXIO),
            libc::SEEK_DATA if dense => offset,
            libc::SEEK_HOLE if dense => size,
            libc::SEEK_DATA => seek(&asker.file.fd, SeekFrom::Data(offset))?,
            libc::SEEK_HOLE => seek(&asker.file.fd, SeekFrom::Hole(offset))?,
            _ => return Err(Errno::INVAL),
        };
        Ok(pack(&[found], &[]))
    }
}

/// The guest takes a short answer for the end of the file.
fn read(file: &Object, offset: u64, size: usize) -> Result<Vec<u8>> {
    let (mut data, mut filled) = (vec![0; size], 0);
    while filled < size {
        let at = offset.saturating_add(filled as u64);
        match retry_on_intr(|| pread(&file.fd, &mut data[filled..], at))? {
            0 => break,
            length => filled += length,
        }
    }
    data.truncate(filled);
    Ok(data)
}
