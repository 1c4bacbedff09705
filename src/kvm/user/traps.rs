//! The little that there is of ring 0 under a software KVM.
//!
//! A fault finds no gate, so it stops the vCPU on the spot, and the interpreter executes the
//! instruction again. A trap has left its instruction behind. So the three traps of user code get
//! gates, whose handlers halt, and their frames tell where they came from.

use vm_memory::{Bytes, GuestMemoryMmap};

use super::mirror::ANNEX;
use crate::devices::MAX_CPUS;
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::exception::vector;
use crate::x86::paging::{ACCESSED, DIRTY, PRESENT, WRITABLE};
use crate::x86::segment::{DescriptorTable, Gate, Segment};
use crate::x86::state::SystemState;

/// Three levels of tables, then a page for each runner.
const LEVELS: u64 = 3;
pub const PAGES: u64 = LEVELS + MAX_CPUS as u64 + 1;
const KERNEL_ONLY: u64 = PRESENT | WRITABLE | ACCESSED;
/// The last entry of every root, and the address that it starts at.
pub const ROOT_ENTRY: u64 = ANNEX | KERNEL_ONLY;
const LINEAR: u64 = 0xFFFF_FF80_0000_0000;

/// Offsets in a runner's page. The IDT is at its start, and the stack at its end.
const GDT: u64 = 0x100;
const TSS: u64 = 0x200;
const HANDLERS: u64 = 0x300;
const FRAME: u64 = PAGE_SIZE - 5 * 8;

const TRAPS: [u8; 3] = [vector::DB, vector::BP, vector::OF];
const CODE_SELECTOR: u16 = 8;
const HLT: u64 = 0xF4;
/// Short of the pointer to an I/O bitmap, so that no port is open.
const TSS_LIMIT: u32 = 0x65;

/// A trap, and what it pushed.
pub struct Trap {
    pub vector: u8,
    pub rip: u64,
    pub rflags: u64,
    pub rsp: u64,
}

/// One runner's tables, handlers and stack.
pub struct TrapPage {
    annex: GuestMemoryMmap,
    physical: u64,
    linear: u64,
}

impl TrapPage {
    pub fn new(annex: &GuestMemoryMmap, runner: usize) -> Self {
        let offset = runner as u64 * PAGE_SIZE;
        let (physical, linear) = (ANNEX + LEVELS * PAGE_SIZE + offset, LINEAR + offset);
        let put = |at, word: u64| annex.write_obj(word, GuestAddress(at)).expect("it is ours");
        for table in [ANNEX, ANNEX + PAGE_SIZE] {
            put(table, (table + PAGE_SIZE) | KERNEL_ONLY);
        }
        put(ANNEX + 2 * PAGE_SIZE + 8 * runner as u64, physical | KERNEL_ONLY | DIRTY);
        for number in TRAPS.map(u64::from) {
            let handler = linear + HANDLERS + 8 * number;
            let [low, high] = Gate::kernel_interrupt(CODE_SELECTOR, handler);
            put(physical + 16 * number, low);
            put(physical + 16 * number + 8, high);
            put(physical + HANDLERS + 8 * number, HLT);
        }
        put(physical + GDT + u64::from(CODE_SELECTOR), Segment::KERNEL_CODE_64_DESCRIPTOR);
        put(physical + TSS + 4, linear + PAGE_SIZE);
        Self { annex: annex.clone(), physical, linear }
    }

    /// Puts its tables in the place of the guest's.
    pub fn install(&self, sys: &mut SystemState) {
        sys.idtr = DescriptorTable { base: self.linear, limit: 16 * u16::from(vector::OF + 1) - 1 };
        sys.gdtr = DescriptorTable { base: self.linear + GDT, limit: CODE_SELECTOR + 7 };
        sys.tr = Segment { base: self.linear + TSS, limit: TSS_LIMIT, ..sys.tr };
        sys.ldtr.attributes = 0;
    }

    /// The trap whose handler has halted at `rip`.
    pub fn trap(&self, rip: u64) -> Option<Trap> {
        let after = |&number: &u8| rip == self.linear + HANDLERS + 8 * u64::from(number) + 1;
        let [rip, _, rflags, rsp]: [u64; 4] =
            self.annex.read_obj(GuestAddress(self.physical + FRAME)).expect("it is ours");
        Some(Trap { vector: TRAPS.into_iter().find(after)?, rip, rflags, rsp })
    }
}
