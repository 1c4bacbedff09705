//! A machine at a standstill, and its form in a file.
//!
//! The file holds the image of RAM, then a JSON description, then a trailer of three 64-bit
//! numbers: the description's length, its hash, and the format's tag. So a file that was cut short
//! anywhere has no trailer.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::devices::PlatformState;
use crate::memory::{Extent, Ram};
use crate::x86::state::CpuState;

/// The format's name and version.
const TAG: u64 = u64::from_le_bytes(*b"asfvm\0\0\x01");
const TRAILER_LEN: u64 = 24;
const MAX_DESCRIPTION: u64 = 16 << 20;

/// All of a machine but its RAM.
#[derive(Serialize, Deserialize)]
pub(super) struct State {
    /// The guest may rely on the features of the host that it booted on.
    pub cpuid: Vec<[u32; 4]>,
    pub cpus: Vec<CpuState>,
    pub platform: PlatformState,
}

/// Its RAM is the machine's own, so it must be written before the machine runs on.
pub struct Snapshot {
    pub(super) state: State,
    pub(super) ram: Ram,
}

#[derive(Serialize, Deserialize)]
struct Description<S, T> {
    memory: u64,
    extents: Vec<Extent>,
    state: S,
    attachment: T,
}

fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

impl Snapshot {
    /// Writes the snapshot, with something of the caller's, to an empty file.
    pub fn write(&self, file: &mut File, attachment: &impl Serialize) -> io::Result<()> {
        let extents = self.ram.write_image(file)?;
        let description = serde_json::to_vec(&Description {
            memory: self.ram.size(),
            extents,
            state: &self.state,
            attachment,
        })?;
        Self::close(file, &description)
    }

    /// Writes what follows the image of RAM.
    pub fn close(file: &mut File, description: &[u8]) -> io::Result<()> {
        file.write_all(description)?;
        let trailer = [description.len() as u64, hash(description), TAG];
        file.write_all(trailer.map(u64::to_le_bytes).as_flattened())
    }

    pub fn read<T: DeserializeOwned>(file: &File) -> io::Result<(Self, T)> {
        let damaged = || io::Error::from(io::ErrorKind::InvalidData);
        let end = file.metadata()?.len().checked_sub(TRAILER_LEN).ok_or_else(damaged)?;
        let mut trailer = [[0; 8]; 3];
        file.read_exact_at(trailer.as_flattened_mut(), end)?;
        let [len, expected_hash, tag] = trailer.map(u64::from_le_bytes);
        if tag != TAG || len > end.min(MAX_DESCRIPTION) {
            return Err(damaged());
        }
        let mut description = vec![0; len as usize];
        file.read_exact_at(&mut description, end - len)?;
        if hash(&description) != expected_hash {
            return Err(damaged());
        }
        let Description { memory, extents, state, attachment } =
            serde_json::from_slice(&description)?;
        Ok((Self { state, ram: Ram::from_image(memory, file, &extents)? }, attachment))
    }
}
