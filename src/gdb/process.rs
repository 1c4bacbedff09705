//! Finds the program of `run` among the guest's processes, by what Linux's ABI leaves on its stack.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::x86::segment::Sreg;
use crate::x86::state::{CpuState, SystemState, gpr};

/// More than the stack of a new process has room for.
const MOST_POINTERS: u64 = 1 << 20;
const MOST_AUXILIARIES: usize = 256;

/// A process's memory, as words of its size.
pub struct Words<'a> {
    pub size: usize,
    pub read: &'a dyn Fn(u64, &mut [u8]) -> bool,
}

impl Words<'_> {
    /// An element of the array at `base`.
    pub fn word(&self, base: u64, index: u64) -> Option<u64> {
        let (at, mut word) = (base.wrapping_add(index.wrapping_mul(self.size as u64)), [0; 8]);
        (self.read)(at, &mut word[..self.size]).then(|| u64::from_le_bytes(word))
    }

    pub fn string(&self, at: u64) -> Option<Vec<u8>> {
        let bytes = (0..libc::PATH_MAX as u64).map(|offset| {
            let mut byte = [0];
            (self.read)(at.wrapping_add(offset), &mut byte).then_some(byte[0])
        });
        bytes.take_while(|&byte| byte != Some(0)).collect()
    }
}

pub struct Process {
    pub path: PathBuf,
    /// Its paging, as it began.
    pub space: SystemState,
    /// The bytes in a word.
    pub word_size: usize,
    auxiliaries: Vec<[u64; 2]>,
    /// A word of AT_RANDOM, which tells it from a later owner of its page tables.
    random: u64,
}

impl Process {
    /// The process whose first instruction `cpu` stands at, if `execve` was given `path` for it.
    pub fn starting(
        cpu: &CpuState,
        read: &dyn Fn(u64, &mut [u8]) -> bool,
        path: &Path,
    ) -> Option<Self> {
        // Linux starts a program with no other register set.
        if cpu.sys.cpl != 3 || cpu.gpr.iter().filter(|&&value| value != 0).count() != 1 {
            return None;
        }
        let memory = Words { size: cpu.sys.code_bits() as usize / 8, read };
        let stack = |index| memory.word(cpu.gpr[gpr::RSP], index);
        let environment = stack(0)?.checked_add(2)?;
        let end = (environment..MOST_POINTERS).find(|&index| stack(index).unwrap_or(0) == 0)?;
        let pairs =
            (end + 1..).step_by(2).map_while(|index| Some([stack(index)?, stack(index + 1)?]));
        let mut process = Self {
            path: path.into(),
            space: cpu.sys.clone(),
            word_size: memory.size,
            auxiliaries: pairs.take_while(|&[key, _]| key != 0).take(MOST_AUXILIARIES).collect(),
            random: 0,
        };
        process.random = memory.word(process.auxiliary(libc::AT_RANDOM)?, 0)?;
        let name = memory.string(process.auxiliary(libc::AT_EXECFN)?)?;
        (name == path.as_os_str().as_bytes()).then_some(process)
    }

    /// Whether `memory`, read through its page tables, is still its own.
    pub fn lives_in(&self, memory: &Words) -> bool {
        self.auxiliary(libc::AT_RANDOM).and_then(|at| memory.word(at, 0)) == Some(self.random)
    }

    pub fn auxiliary(&self, key: u64) -> Option<u64> {
        self.auxiliaries.iter().find(|pair| pair[0] == key).map(|pair| pair[1])
    }

    /// As in `/proc/self/auxv`. It tells gdb where the program and its loader lie.
    pub fn auxiliary_vector(&self) -> Vec<u8> {
        let words = self.auxiliaries.as_flattened().iter().chain(&[0, 0]);
        words.flat_map(|word| word.to_le_bytes().into_iter().take(self.word_size)).collect()
    }

    /// What tells its threads apart: the address of their thread-local storage.
    pub fn thread_on(&self, sys: &SystemState) -> u64 {
        sys[if self.word_size == 8 { Sreg::Fs } else { Sreg::Gs }].base
    }
}

/// Whether Linux gives this address to processes.
pub fn is_user_address(address: u64) -> bool {
    address >> 63 == 0
}
