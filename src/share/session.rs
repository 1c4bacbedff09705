//! One mount of the share: its nodes and open files, and the requests that change nothing.

use std::collections::HashMap;
use std::path::PathBuf;

use rustix::fs::{OFlags, fstatfs, fsync, readlinkat};
use rustix::io::{Errno, Result, pread, retry_on_intr};

use super::change;
use super::nodes::Nodes;
use super::tree::{Object, Tree};
use super::view::View;
use super::wire::{BRIEFLY, FOR_GOOD, Request, opcode, pack};

/// `FOPEN_KEEP_CACHE`. The guest still drops a file's pages when it sees a new time or size.
const KEEP_CACHE: u32 = 2;
/// The handle of a directory that cannot be listed. The overlay opens one to make a file in it.
const UNREADABLE: u64 = 0;

struct Handle {
    node: u64,
    file: Object,
}

pub struct Session {
    pub nodes: Nodes,
    pub view: View,
    /// The node of the last such file.
    pub opened_to_read: Option<u64>,
    handles: HashMap<u64, Handle>,
    last_handle: u64,
    most_handles: usize,
}

impl Session {
    pub fn new(most_handles: usize, view: View) -> Self {
        Self {
            nodes: Nodes::new(),
            view,
            opened_to_read: None,
            handles: HashMap::new(),
            last_handle: UNREADABLE,
            most_handles,
        }
    }

    /// Gives the body of the answer, for which the guest has `room` bytes.
    pub fn answer(&mut self, tree: &Tree, request: &mut Request, room: usize) -> Result<Vec<u8>> {
        let node = request.node;
        match request.opcode {
            opcode::LOOKUP => {
                let (directory, path) = self.nodes.find(tree, node)?;
                let (object, path) = tree.child(&directory, path, request.name()?)?;
                return Ok(self.introduce(tree, &object, path).1);
            }
            opcode::GETATTR => return Ok(self.describe(tree, &self.object(tree, node)?)),
            opcode::READLINK => {
                return Ok(readlinkat(self.object(tree, node)?.fd, "", Vec::new())?.into_bytes());
            }
            opcode::STATFS => {
                return Ok(self.view.file_system(fstatfs(self.object(tree, node)?.fd)?));
            }
            opcode::OPEN => {
                let [flags] = request.u32s()?;
                let file = self.object(tree, node)?.open(OFlags::from_bits_retain(flags))?;
                if OFlags::from_bits_retain(flags).intersects(OFlags::ACCMODE) {
                    change::drop_privileges(&file.again()?.into_writable()?)?;
                } else {
                    self.opened_to_read = Some(node);
                }
                return self.keep_open(node, file);
            }
            opcode::OPENDIR => {
                return match self.object(tree, node)?.open(OFlags::RDONLY) {
                    Err(Errno::ACCESS) => Ok(pack(&[UNREADABLE, 0], &[])),
                    directory => self.keep_open(node, directory?),
                };
            }
            opcode::READ | opcode::READDIR => {
                let ([handle, offset], [size]) = (request.u64s()?, request.u32s()?);
                let (file, size) = (self.file(handle)?, room.min(size as usize));
                return match request.opcode {
                    opcode::READ => read(file, offset, size),
                    _ => self.view.list(tree, (handle, &self.handles[&handle].file), offset, size),
                };
            }
            opcode::RELEASE | opcode::RELEASEDIR => {
                let [handle] = request.u64s()?;
                self.handles.remove(&handle);
                self.view.closed(handle);
            }
            opcode::FSYNC | opcode::FSYNCDIR => fsync(&self.file(request.u64s::<1>()?[0])?.fd)?,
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

    /// A node's file, which lives on without a name for as long as it is open.
    pub fn object(&self, tree: &Tree, node: u64) -> Result<Object> {
        self.nodes.find(tree, node).map(|(object, _)| object).or_else(|error| {
            self.handles.values().find(|handle| handle.node == node).ok_or(error)?.file.again()
        })
    }

    pub fn file(&self, handle: u64) -> Result<&Object> {
        let missing = if handle == UNREADABLE { Errno::ACCESS } else { Errno::BADF };
        self.handles.get(&handle).map(|handle| &handle.file).ok_or(missing)
    }

    /// Gives the guest a node: returns its number and `fuse_entry_out`.
    pub fn introduce(&mut self, tree: &Tree, object: &Object, path: PathBuf) -> (u64, Vec<u8>) {
        let node = self.nodes.remember(object, path);
        let name_lasts = if object.is_writable() { BRIEFLY } else { FOR_GOOD };
        let attributes = self.view.attributes(tree, object);
        (node, [pack(&[node, 0, name_lasts, BRIEFLY, 0], &[]), attributes].concat())
    }

    /// `fuse_attr_out`.
    pub fn describe(&mut self, tree: &Tree, object: &Object) -> Vec<u8> {
        [pack(&[BRIEFLY, 0], &[]), self.view.attributes(tree, object)].concat()
    }

    pub fn require_free_handle(&self) -> Result<()> {
        if self.handles.len() < self.most_handles { Ok(()) } else { Err(Errno::NFILE) }
    }

    /// Gives the guest a handle: returns `fuse_open_out`.
    pub fn keep_open(&mut self, node: u64, file: Object) -> Result<Vec<u8>> {
        self.require_free_handle()?;
        let flags = if file.is_writable() { 0 } else { KEEP_CACHE };
        self.last_handle += 1;
        self.handles.insert(self.last_handle, Handle { node, file });
        Ok(pack(&[self.last_handle], &[flags, 0]))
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
