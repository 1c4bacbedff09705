//! The numbers by which the guest knows files, and where each file was last seen.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

use super::tree::{Object, Tree};

const ROOT: u64 = 1;

/// What makes a file the same one as before. The first field is the kind of file.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Identity {
    /// A read-only node is whatever is at its path. The guest's overlay cannot recover from a
    /// file that has become another, as when the host links a program anew.
    Place(u32, PathBuf),
    /// A writable node keeps its device and inode through renames and links.
    Inode(u32, u64, u64),
}

impl Identity {
    fn of(object: &Object, path: &Path) -> Self {
        let kind = object.kind().as_raw_mode();
        if object.is_writable() {
            Self::Inode(kind, object.stat.st_dev, object.stat.st_ino)
        } else {
            Self::Place(kind, path.into())
        }
    }
}

struct Node {
    identity: Identity,
    /// One for each hard link that the guest has seen.
    paths: Vec<PathBuf>,
    /// How often the guest was given the node, less what it has forgotten.
    lookups: u64,
}

pub struct Nodes {
    nodes: HashMap<u64, Node>,
    numbers: HashMap<Identity, u64>,
    last: u64,
}

impl Nodes {
    pub fn new() -> Self {
        let identity = Identity::Place(FileType::Directory.as_raw_mode(), "/".into());
        let root = Node { identity, paths: vec!["/".into()], lookups: 1 };
        Self { nodes: [(ROOT, root)].into(), numbers: HashMap::new(), last: ROOT }
    }

    /// The file and its path. `ESTALE` makes the guest look its name up again.
    pub fn find(&self, tree: &Tree, number: u64) -> Result<(Object, &Path)> {
        let node = self.nodes.get(&number).ok_or(Errno::STALE)?;
        let mut failure = Errno::STALE;
        for path in &node.paths {
            match tree.find(path) {
                Ok(object) if Identity::of(&object, path) == node.identity => {
                    return Ok((object, path));
                }
                Err(Errno::NOENT) if matches!(node.identity, Identity::Inode(..)) => {}
                Ok(_) | Err(Errno::NOTDIR) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Counts a lookup of `object` at `path`, and returns its number.
    pub fn remember(&mut self, object: &Object, path: PathBuf) -> u64 {
        let identity = Identity::of(object, &path);
        let number = *self.numbers.entry(identity.clone()).or_insert_with(|| {
            self.last += 1;
            self.last
        });
        let node =
            self.nodes.entry(number).or_insert(Node { identity, paths: Vec::new(), lookups: 0 });
        node.lookups += 1;
        if !node.paths.contains(&path) {
            node.paths.push(path);
        }
        number
    }

    /// `object` is new, so any node with its inode number is of a file that is gone.
    pub fn created(&mut self, object: &Object, path: &Path) {
        self.numbers.remove(&Identity::of(object, path));
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Some(node) = self.nodes.get_mut(&number).filter(|_| number != ROOT) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            if self.numbers.get(&node.identity) == Some(&number) {
                self.numbers.remove(&node.identity);
            }
            self.nodes.remove(&number);
        }
    }

    /// `object` is no longer at `path`.
    pub fn unlinked(&mut self, object: &Object, path: &Path) {
        let identity = Identity::of(object, path);
        let Some(node) = self.numbers.get(&identity).and_then(|n| self.nodes.get_mut(n)) else {
            return;
        };
        node.paths.retain(|known| known != path);
        if node.paths.is_empty() {
            self.numbers.remove(&identity);
        }
    }

    /// Each file has moved from the first path to the second, all at once.
    pub fn moved(&mut self, moves: &[(&Object, &Path, &Path)]) {
        let follow = |node: &mut Node| {
            for path in &mut node.paths {
                let moved = moves.iter().find_map(|(_, from, to)| {
                    Some(to.iter().chain(path.strip_prefix(from).ok()?).collect())
                });
                if let Some(moved) = moved {
                    *path = moved;
                }
            }
        };
        if moves.iter().any(|(object, ..)| object.kind() == FileType::Directory) {
            return self.nodes.values_mut().for_each(follow);
        }
        for (object, from, _) in moves {
            let number = self.numbers.get(&Identity::of(object, from));
            number.and_then(|number| self.nodes.get_mut(number)).into_iter().for_each(follow);
        }
    }
}
