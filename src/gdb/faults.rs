//! Exceptions that take the program of `run` into the kernel.
//!
//! gdb has no symbols there, and the user no interest. So it is shown the program instead, from the
//! exception frame.

use gdbstub::common::Signal;

use super::inferior::Inferior;
use super::process::is_user_address;
use crate::x86::Linear;
use crate::x86::exception::vector;
use crate::x86::state::gpr;

/// Linux's usual `vm.mmap_min_addr`.
const LOWEST_MAPPING: u64 = 0x1_0000;
/// Linux emulates the calls of old programs to this page.
const VSYSCALL_PAGE: u64 = 0xFFFF_FFFF_FF60_0000;

/// The exceptions that Linux turns into signals.
const SIGNALS: [(u8, Signal); 9] = [
    (vector::PF, Signal::SIGSEGV),
    (vector::GP, Signal::SIGSEGV),
    (vector::UD, Signal::SIGILL),
    (vector::BP, Signal::SIGTRAP),
    (vector::SS, Signal::SIGBUS),
    (vector::AC, Signal::SIGBUS),
    (vector::DE, Signal::SIGFPE),
    (vector::MF, Signal::SIGFPE),
    (vector::XF, Signal::SIGFPE),
];

pub struct Frame {
    pub rip: u64,
    pub cs: u16,
    pub rflags: u64,
    pub rsp: u64,
    pub ss: u16,
}

impl Inferior<'_, '_> {
    /// For a vCPU that has run nothing of a handler yet. `None` unless it came from the program.
    pub(super) fn frame(&mut self, id: usize) -> Option<Frame> {
        let cpu = self.machine.cpu(id);
        let (cpl, cr3) = (cpu.system().cpl, cpu.system().cr3);
        // It ends on a multiple of 16, and may begin with an error code.
        let [rip, cs, rflags, rsp, ss] = cpu.peek_words(Linear(cpu.state().gpr[gpr::RSP] | 8))?;
        let frame = Frame { rip, cs: cs as u16, rflags, rsp, ss: ss as u16 };
        (cpl == 0 && cs & 3 == 3 && self.is_program(cr3)).then_some(frame)
    }

    /// The signal that the program will get for an exception which it has just raised. Of a page
    /// fault, that is known only where it can have no mapping.
    pub(super) fn crash(&mut self, id: usize) -> Option<Signal> {
        let (process, cpu) = (self.state.process.as_ref()?, self.machine.cpu(id));
        let sys = cpu.system();
        if sys.cpl != 0 || sys.cr3 != process.space.cr3 || cpu.rip() == sys.msrs.lstar {
            return None;
        }
        let (vector, signal) =
            *SIGNALS.iter().find(|entry| cpu.peek_handler(entry.0) == Some(cpu.rip()))?;
        let may_be_served = sys.cr2 >= LOWEST_MAPPING
            && (is_user_address(sys.cr2) || sys.cr2 >> 12 == VSYSCALL_PAGE >> 12);
        if vector == vector::PF && may_be_served {
            return None;
        }
        self.frame(id).map(|_| signal)
    }
}
