//! The numbers by which the guest knows files, and the paths at which the host has them.
//!
//! A node is one file. When the host puts another at its path, `ESTALE` makes the guest look the
//! name up again, and that gives a new node.
//!
//! The guest's overlay never recovers from a name that has become another node. So there, and for
//! the folders that are mounted on it, a node is a *place*: it passes to the next file at its
//! path, though not while the guest has the last one open.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::held::Held;
use super::tree::{FileId, Object, Tree};

const ROOT: u64 = 1;

/// What the guest's kernel keeps of a regular file.
#[derive(Default)]
pub struct Cached {
    /// The size that it was last told, unless it knows that to be out of date.
    pub size: Option<i64>,
    /// The file and its time of change when it was last opened, which its pages date from.
    pub version: Option<(FileId, i64, u64)>,
    /// Writes that went past pages which a reader may have cached.
    pub bypasses: u64,
}

struct Node {
    kind: FileType,
    file: FileId,
    is_place: bool,
    /// The overlay knows the hard links of a file by its node's number, even once it has forgotten
    /// the node. So that number must not change.
    is_permanent: bool,
    /// One for each hard link that the guest has seen.
    paths: Vec<PathBuf>,
    /// How often the guest was given the node, less what it has forgotten.
    lookups: u64,
    cached: Cached,
}

impl Node {
    fn new(kind: FileType, file: FileId, is_place: bool) -> Self {
        let (paths, cached) = Default::default();
        Self { kind, file, is_place, is_permanent: false, paths, lookups: 0, cached }
    }

    fn is(&self, object: &Object) -> bool {
        (self.kind, self.file) == (object.kind(), object.id())
    }
}

pub struct Nodes {
    nodes: HashMap<u64, Node>,
    /// The inverse of `Node::paths`. What is inside a folder follows it in this order.
    by_path: BTreeMap<PathBuf, u64>,
    /// A file that is linked inside and outside a writable folder is a place only outside.
    by_file: HashMap<(FileId, bool), u64>,
    last: u64,
    pub held: Held,
}

impl Nodes {
    pub fn new(held: Held) -> Self {
        let root = Node::new(FileType::Directory, FileId::default(), true);
        let root = Node { is_permanent: true, paths: vec!["/".into()], ..root };
        let by_path = [("/".into(), ROOT)].into();
        Self { nodes: [(ROOT, root)].into(), by_path, by_file: HashMap::new(), last: ROOT, held }
    }

    fn node(&self, number: u64) -> Result<&Node> {
        self.nodes.get(&number).ok_or(Errno::STALE)
    }

    pub fn is_place(&self, number: u64) -> bool {
        self.node(number).is_ok_and(|node| node.is_place)
    }

    pub fn paths(&self, number: u64) -> &[PathBuf] {
        self.node(number).map_or(&[], |node| &node.paths)
    }

    pub fn cached(&mut self, number: u64) -> Result<&mut Cached> {
        self.nodes.get_mut(&number).map(|node| &mut node.cached).ok_or(Errno::STALE)
    }

    /// The node's file by one of its names, and that name.
    pub fn find(&self, tree: &Tree, number: u64) -> Result<(Object, &Path)> {
        let node = self.node(number)?;
        let (mut failure, mut successors) = (Errno::STALE, Vec::new());
        for path in &node.paths {
            match tree.find(path) {
                Ok(object) if node.is(&object) => return Ok((object, path)),
                Ok(object) if node.is_place && object.kind() == node.kind => {
                    // Names that were links to one file may have gone to several.
                    let differs = |(first, _): &(Object, _)| first.id() != object.id();
                    if successors.len() < 2 && successors.iter().all(differs) {
                        successors.push((object, &**path));
                    }
                }
                Err(Errno::NOENT) if !node.is_place => {}
                Ok(_) | Err(Errno::NOTDIR) => {}
                Err(error) => failure = error,
            }
        }
        successors.pop().filter(|_| successors.is_empty()).ok_or(failure)
    }

    /// The file that a place keeps because the guest has it open.
    pub fn pinned(&self, number: u64) -> Option<&Object> {
        self.held
            .file_of(number)
            .filter(|file| file.kind() == FileType::RegularFile)
            .filter(|_| self.is_place(number))
    }

    /// The node's file, which lives on without a name for as long as it is held.
    pub fn object(&self, tree: &Tree, number: u64) -> Result<Object> {
        if let Some(file) = self.pinned(number) {
            return file.again();
        }
        (self.find(tree, number).map(|(object, _)| object))
            .or_else(|error| tree.readmit(self.held.file_of(number).ok_or(error)?))
    }

    /// The same, for a look at its attributes, which needs no path.
    pub fn inspect(&self, tree: &Tree, number: u64) -> Result<Object> {
        let held = self.held.file_of(number).filter(|_| !self.is_place(number));
        held.map_or_else(|| self.object(tree, number), Object::again)
    }

    /// The directory that a request names an entry of, and its path.
    pub fn directory(&mut self, tree: &Tree, number: u64) -> Result<(Object, PathBuf)> {
        let found = self.find(tree, number).map(|(object, path)| (object, path.to_owned()));
        match &found {
            Ok((object, _)) => self.hold_if_folder(number, object),
            // This request still fails. The guest repeats it, and then comes by the old name to what
            // is there now, or from its working directory to where that has gone.
            Err(_) => self.follow_moves(tree, number),
        }
        found
    }

    fn hold_if_folder(&mut self, number: u64, object: &Object) {
        if object.kind() == FileType::Directory && !self.is_place(number) {
            self.held.folders.keep(number, object);
        }
    }

    /// Catches up with the host, which may have moved the node or a folder above it.
    pub fn follow_moves(&mut self, tree: &Tree, number: u64) {
        let above = self.paths(number).iter().flat_map(|path| path.ancestors());
        let folders: Vec<_> = above.filter_map(|path| self.by_path.get(path)).copied().collect();
        for folder in folders.into_iter().rev().chain([number]) {
            let held = self.held.folders.get(folder);
            let Some(to) = held.and_then(|held| tree.writable_path_of(held)) else { continue };
            match self.paths(folder).first().cloned() {
                Some(from) if from == to => {}
                Some(from) => self.moved(&[(&from, &to)]),
                None => self.name(folder, to),
            }
        }
    }

    /// The node that the guest has for `object`, which is at `path`.
    fn recognise(&mut self, tree: &Tree, object: &Object, path: &Path) -> Option<u64> {
        let leads_to_it = |nodes: &Self, number| {
            nodes.find(tree, number).is_ok_and(|(found, _)| found.id() == object.id())
        };
        if let Some(&number) = self.by_path.get(path) {
            let node = self.node(number).ok()?;
            let succeeds = || node.paths.len() == 1 || leads_to_it(self, number);
            if node.is(object) || (node.is_place && node.kind == object.kind() && succeeds()) {
                return Some(number);
            }
            self.follow_moves(tree, number);
        }
        let is_place = tree.is_place(path);
        let number = *self.by_file.get(&(object.id(), is_place))?;
        self.node(number).ok().filter(|node| node.is(object))?;
        if is_place {
            let linked = object.is_hard_linked() && leads_to_it(self, number);
            return linked.then_some(number);
        }
        if self.held.folders.get(number).is_some() {
            self.follow_moves(tree, number);
        }
        // Unless the file is held or still has a known name, its inode may be a new file's by now.
        (self.held.file_of(number).is_some() || leads_to_it(self, number)).then_some(number)
    }

    /// Counts a lookup of `object` at `path`, and returns its number.
    pub fn remember(&mut self, tree: &Tree, object: &Object, path: PathBuf) -> u64 {
        let known = self.recognise(tree, object, &path);
        let number = known.unwrap_or_else(|| self.add(object, tree.is_place(&path)));
        self.name(number, path);
        self.count_lookup(number, object);
        number
    }

    /// The same for a file that has just been made, perhaps without a name.
    pub fn remember_new(&mut self, object: &Object, path: Option<PathBuf>) -> u64 {
        let number = self.add(object, false);
        path.into_iter().for_each(|path| self.name(number, path));
        self.count_lookup(number, object);
        number
    }

    pub fn count_lookup(&mut self, number: u64, object: &Object) {
        self.hold_if_folder(number, object);
        self.nodes.entry(number).and_modify(|node| node.lookups += 1);
    }

    fn add(&mut self, object: &Object, is_place: bool) -> u64 {
        self.last += 1;
        self.nodes.insert(self.last, Node::new(object.kind(), object.id(), is_place));
        self.by_file.insert((object.id(), is_place), self.last);
        self.last
    }

    /// Notes that the guest is given `object` as the node's file.
    pub fn settle(&mut self, number: u64, object: &Object) {
        let Some(node) = self.nodes.get_mut(&number).filter(|node| node.is_place) else { return };
        node.is_permanent |= object.is_hard_linked();
        let last = std::mem::replace(&mut node.file, object.id());
        if last != object.id() {
            self.unlist(number, (last, true));
            self.by_file.insert((object.id(), true), number);
        }
    }

    fn unlist(&mut self, number: u64, key: (FileId, bool)) {
        if self.by_file.get(&key) == Some(&number) {
            self.by_file.remove(&key);
        }
    }

    fn name(&mut self, number: u64, path: PathBuf) {
        if self.by_path.get(&path) != Some(&number) {
            self.unname(&path);
            self.nodes.entry(number).and_modify(|node| node.paths.push(path.clone()));
            self.by_path.insert(path, number);
        }
    }

    fn unname(&mut self, path: &Path) -> Option<u64> {
        let number = self.by_path.remove(path)?;
        self.nodes.get_mut(&number)?.paths.retain(|known| known != path);
        Some(number)
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&number) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0
            && !node.is_permanent
            && let Some(node) = self.nodes.remove(&number)
        {
            node.paths.iter().for_each(|path| _ = self.by_path.remove(path));
            self.unlist(number, (node.file, node.is_place));
            self.held.forget(number);
        }
    }

    /// The guest has removed `object` from `path`.
    pub fn unlinked(&mut self, object: &Object, path: &Path) {
        if let Some(number) = self.unname(path)
            && self.node(number).is_ok_and(|node| node.paths.is_empty() && node.is(object))
        {
            self.held.nameless.keep(number, object);
        }
    }

    /// What was at or inside each first path is now at the second, all at once.
    pub fn moved(&mut self, moves: &[(&Path, &Path)]) {
        let mut renamed = Vec::new();
        for &(from, to) in moves {
            let later = self.by_path.range::<Path, _>((Included(from), Unbounded));
            renamed.extend(later.map_while(|(path, &number)| {
                let new: PathBuf = to.iter().chain(path.strip_prefix(from).ok()?).collect();
                Some((number, path.clone(), new))
            }));
        }
        renamed.iter().for_each(|(_, old, _)| _ = self.unname(old));
        renamed.into_iter().for_each(|(number, _, new)| self.name(number, new));
    }
}
