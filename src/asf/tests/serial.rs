//! Whether a run is serialisable: it is replayed on one memory, each region whole at its COMMIT,
//! and every load must give the value that it gave in the run.
//!
//! ASF promises less for two kinds of access, which are replayed earlier: one to an unprotected
//! line at once, and the loads from a released line at the RELEASE. Nothing here knows of
//! contention, so a conflict that both implementations overlook still shows.

use super::oracle::LINE;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ByteAccess {
    pub address: u64,
    pub value: u8,
    pub store: bool,
}

/// The first load that no serial order of this kind explains.
pub type Verdict = Result<(), ByteAccess>;

pub struct Serial {
    pub memory: Vec<u8>,
    /// The protected accesses of each CPU's latest region.
    regions: Vec<Vec<ByteAccess>>,
}

impl Serial {
    pub fn new(cpus: usize, size: usize) -> Self {
        Self { memory: vec![0; size], regions: vec![Vec::new(); cpus] }
    }

    /// Whatever the last region left uncommitted has never happened.
    pub fn begin(&mut self, cpu: usize) {
        self.regions[cpu].clear();
    }

    pub fn protected(&mut self, cpu: usize, access: ByteAccess) {
        self.regions[cpu].push(access);
    }

    pub fn release(&mut self, cpu: usize, line: u64) -> Verdict {
        let region = self.regions[cpu].iter();
        let (released, kept): (Vec<ByteAccess>, _) =
            region.partition(|it| it.address / LINE == line);
        if released.iter().any(|access| access.store) {
            return Ok(());
        }
        self.regions[cpu] = kept;
        self.replay(released)
    }

    pub fn commit(&mut self, cpu: usize) -> Verdict {
        let region = std::mem::take(&mut self.regions[cpu]);
        self.replay(region)
    }

    pub fn replay(&mut self, accesses: impl IntoIterator<Item = ByteAccess>) -> Verdict {
        for access in accesses {
            let byte = &mut self.memory[access.address as usize];
            if access.store {
                *byte = access.value;
            } else if *byte != access.value {
                return Err(access);
            }
        }
        Ok(())
    }
}

const LOAD_0: ByteAccess = ByteAccess { address: 0, value: 0, store: false };
const STORE_1: ByteAccess = ByteAccess { address: 0, value: 1, store: true };

#[test]
fn a_lost_update_is_not_serialisable() {
    let mut serial = Serial::new(2, 1);
    for cpu in [0, 1] {
        serial.protected(cpu, LOAD_0);
        serial.protected(cpu, STORE_1);
    }
    assert_eq!((serial.commit(0), serial.commit(1)), (Ok(()), Err(LOAD_0)));
}

#[test]
fn a_dirty_read_is_not_serialisable() {
    let (mut serial, dirty) = (Serial::new(1, 1), ByteAccess { value: 1, ..LOAD_0 });
    serial.protected(0, STORE_1);
    assert_eq!(serial.replay([dirty]), Err(dirty));
}

#[test]
fn a_released_line_may_change_only_after_its_release() {
    let mut serial = Serial::new(2, 1);
    serial.protected(0, LOAD_0);
    serial.protected(1, LOAD_0);
    assert_eq!(serial.release(0, 0), Ok(()));
    assert_eq!(serial.replay([STORE_1]), Ok(()));
    assert_eq!((serial.commit(0), serial.release(1, 0)), (Ok(()), Err(LOAD_0)));
}
