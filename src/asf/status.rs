//! Why a region aborts, and how software is told (specification 6.1).

/// The reason for an abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Contention,
    /// ABORT, with the code that was in AX.
    Abort(u16),
    /// An exception or an interrupt.
    Far,
    Disallowed,
    Capacity,
    /// For no reason, as 6.1.1 allows. Only injection causes it.
    Spurious,
}

impl Cause {
    /// The value of rAX after an abort at nesting `level`, where the outermost is 1.
    pub fn status(self, level: u16) -> u32 {
        // The low byte is the status code and the HardError bit.
        let (low, software) = match self {
            Self::Contention => (0x10, 0),
            Self::Abort(code) => (0x12, code),
            Self::Far => (0x13, 0),
            Self::Disallowed => (0xFE, 0),
            Self::Capacity => (0xFF, 0),
            Self::Spurious => (0x01, 0),
        };
        let [software_low, software_high] = software.to_le_bytes();
        u32::from_le_bytes([low, (level - 1) as u8, software_low, software_high])
    }
}

/// All that an abort restores: the pointers as the outermost SPECULATE left them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checkpoint {
    pub rip: u64,
    pub rsp: u64,
}

/// What a CPU must load before it executes anything after an abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rollback {
    pub checkpoint: Checkpoint,
    pub status: u32,
}

/// How a region ended, and the lines that it had then.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ending {
    /// `None` if it committed.
    pub abort: Option<Cause>,
    pub protected: u16,
    pub modified: u16,
}

/// How many regions began, and how they ended. Nested regions count as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub started: u64,
    pub committed: u64,
    pub contention: u64,
    pub abort: u64,
    pub far: u64,
    pub disallowed: u64,
    pub capacity: u64,
    pub spurious: u64,
}

impl Counts {
    pub(super) fn count_abort(&mut self, cause: Cause) {
        *match cause {
            Cause::Contention => &mut self.contention,
            Cause::Abort(_) => &mut self.abort,
            Cause::Far => &mut self.far,
            Cause::Disallowed => &mut self.disallowed,
            Cause::Capacity => &mut self.capacity,
            Cause::Spurious => &mut self.spurious,
        } += 1;
    }
}
