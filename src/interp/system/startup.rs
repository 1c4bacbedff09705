//! INIT and the start-up IPI (APM 2, 14.1 and 16.5).

use crate::interp::Cpu;
use crate::interp::cpu::slot::RDX;
use crate::x86::bits::cr0;
use crate::x86::segment::{Segment, Sreg};
use crate::x86::state::{Activity, CpuState};

impl Cpu {
    /// Resets all but the FPU, the MSRs and the cache control bits.
    pub(in crate::interp) fn initialise(&mut self) {
        self.abort_for_interrupt();
        let mut state = CpuState { fpu: self.fpu.clone(), ..CpuState::default() };
        state.sys.cr0 = self.sys.cr0 & (cr0::CD | cr0::NW) | cr0::ET;
        state.sys.xcr0 = self.sys.xcr0;
        state.sys.msrs.clone_from(&self.sys.msrs);
        state.sys.activity = Activity::AwaitingStartup;
        self.set_state(&state);
        self.debug.forget();
        self.regs[RDX] = self.shared.model.cpuid(self.id, &self.sys, 1, 0)[0].into();
    }

    /// Starts in real mode, at the beginning of a page.
    pub(in crate::interp) fn start_up(&mut self, page: u8) {
        let code = Segment {
            selector: u16::from(page) << 8,
            base: u64::from(page) << 12,
            ..self.sys[Sreg::Cs]
        };
        self.enter_code(code, 0, 0);
        self.sys.activity = Activity::Running;
        self.refresh_mode();
    }
}
