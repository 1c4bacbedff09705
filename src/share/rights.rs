//! Makes the guest's root a real one for the files that it makes, though asfvm's user is none.
//!
//! Programs such as `tar` see that they are root, and so give files away and fill folders that they
//! have made read-only. An owner that the host refuses is kept here for the run. A mode that the
//! guest has set is widened for the moment of a request that it would stop. What the user has
//! protected on the host stays so.

use std::collections::HashMap;
use std::path::Path;

use rustix::fs::{FileType, Mode, Stat, chmod};
use rustix::process::{getegid, geteuid};

use super::tree::{FileId, Object, Tree, Writable};

#[derive(Default)]
struct Claim {
    /// As the guest knows them.
    owner: Option<u32>,
    group: Option<u32>,
    set_mode: bool,
    /// The mode to go back to, while it is widened.
    narrow_mode: Option<u32>,
}

pub struct Rights {
    /// asfvm's, which are root's in the guest.
    pub user: u32,
    pub group: u32,
    claims: HashMap<FileId, Claim>,
    widened: Vec<Writable>,
}

/// The permissions that root does not need.
fn needed(file: &Object) -> u32 {
    if file.kind() == FileType::Directory { 0o700 } else { 0o600 }
}

impl Rights {
    pub fn new() -> Self {
        let (user, group) = (geteuid().as_raw(), getegid().as_raw());
        Self { user, group, claims: HashMap::new(), widened: Vec::new() }
    }

    /// A file's attributes with the owners and the mode that the guest knows.
    pub fn apparent(&self, object: &Object) -> Stat {
        let mut stat = object.stat;
        stat.st_uid = if stat.st_uid == self.user { 0 } else { stat.st_uid };
        stat.st_gid = if stat.st_gid == self.group { 0 } else { stat.st_gid };
        if let Some(claim) = self.claims.get(&object.id()) {
            stat.st_uid = claim.owner.unwrap_or(stat.st_uid);
            stat.st_gid = claim.group.unwrap_or(stat.st_gid);
            stat.st_mode = claim.narrow_mode.unwrap_or(stat.st_mode);
        }
        stat
    }

    /// The file is new or gone, and its inode is or will be another's.
    pub fn forget(&mut self, file: &Object) {
        self.claims.remove(&file.id());
    }

    /// The guest has given a file these owners. The host has too if they are `real`.
    pub fn set_owners(&mut self, file: &Object, [owner, group]: [Option<u32>; 2], real: bool) {
        if !real || self.claims.contains_key(&file.id()) {
            let claim = self.claims.entry(file.id()).or_default();
            (claim.owner, claim.group) = (owner.or(claim.owner), group.or(claim.group));
        }
    }

    /// The guest has given a file this mode.
    pub fn set_mode(&mut self, file: &Object, mode: u32) {
        if mode & needed(file) != needed(file) || self.claims.contains_key(&file.id()) {
            let claim = self.claims.entry(file.id()).or_default();
            claim.set_mode = true;
            claim.narrow_mode = claim.narrow_mode.and(Some(file.kind().as_raw_mode() | mode));
        }
    }

    /// Widens the modes that the guest has set on the way to `path`, and there.
    pub fn widen_path(&mut self, tree: &Tree, path: &Path) {
        if !self.claims.is_empty() {
            let paths: Vec<_> = path.ancestors().take_while(|path| tree.may_change(path)).collect();
            for file in paths.into_iter().rev().map_while(|path| tree.find(path).ok()) {
                self.widen(file);
            }
        }
    }

    pub fn widen(&mut self, file: Object) {
        let (mode, wide) = (file.stat.st_mode, file.stat.st_mode | needed(&file));
        if let Some(claim) = self.claims.get_mut(&file.id())
            && (claim.set_mode && mode != wide && file.kind() != FileType::Symlink)
            && let Ok(file) = file.into_writable()
            && chmod(file.alias(), Mode::from(wide)).is_ok()
        {
            claim.narrow_mode.get_or_insert(mode);
            self.widened.push(file);
        }
    }

    pub fn has_widened(&self) -> bool {
        !self.widened.is_empty()
    }

    /// Puts back every mode that is widened.
    pub fn narrow(&mut self) {
        for file in self.widened.drain(..) {
            let claim = self.claims.get_mut(&file.id());
            let mode = claim.and_then(|claim| claim.narrow_mode.take());
            // It could be changed a moment ago.
            _ = chmod(file.alias(), Mode::from(mode.unwrap_or(file.stat.st_mode)));
        }
    }
}
