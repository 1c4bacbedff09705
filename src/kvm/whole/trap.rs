//! Catching ASF instructions, which raise #UD on every real CPU.
//!
//! KVM has no exit for #UD. So a hardware breakpoint stands on the guest's handler for it, and
//! the interpreter later takes the exception back.

use kvm_bindings::{KVM_GUESTDBG_ENABLE, KVM_GUESTDBG_USE_HW_BP, kvm_guest_debug};
use kvm_ioctls::VcpuFd;

use crate::kvm::error::{Context, Error};
use crate::kvm::observer::Observer;
use crate::x86::Linear;
use crate::x86::bits::dr7;
use crate::x86::exception::vector;
use crate::x86::segment::{Gate, Segment, system_type};

impl Observer<'_> {
    /// A word that straddles pages only keeps the vCPU interpreted.
    fn word(&self, at: Linear) -> Option<u64> {
        self.bytes(at, 8)
    }

    fn gate(&self, number: u8) -> Option<Gate> {
        let long = self.sys.long_mode();
        let at = self.sys.idt_entry(number)?;
        let gate = Gate::new(self.word(at)?, if long { self.word(at.plus(8))? } else { 0 });
        Some(gate).filter(|gate| gate.present && gate.is_for_events(long))
    }

    /// Where #UD leads, if through a gate whose frame holds all of rIP and rSP.
    pub fn handler(&self) -> Option<Linear> {
        let gate = self
            .gate(vector::UD)
            .filter(|gate| self.sys.protected_mode() && gate.kind & system_type::WIDE != 0)?;
        if self.sys.long_mode() {
            return Some(Linear(gate.offset));
        }
        let code = Segment::from_descriptor(
            gate.selector,
            self.word(self.sys.descriptor_address(gate.selector, 8)?)?,
        );
        Some(Linear(code.base.wrapping_add(gate.offset) & 0xFFFF_FFFF))
    }

    /// Like [`Self::handler`], unless another vector shares it: an interrupt that arrived just
    /// before an ASF instruction could then not be told from that instruction's #UD.
    pub fn sole_handler(&self) -> Option<Linear> {
        let target = |number| self.gate(number).map(|gate| gate.offset);
        let ours = target(vector::UD);
        self.handler()
            .filter(|_| (0..=u8::MAX).all(|number| number == vector::UD || target(number) != ours))
    }
}

/// The bit of DR6 for the breakpoint on the #UD handler.
pub const HANDLER_HIT: u64 = 1;

/// Moves or removes our breakpoints. The second is that of [`super::syscall`].
pub fn set_breakpoints(
    vcpu: &VcpuFd,
    handler: Option<Linear>,
    short_target: Option<Linear>,
) -> Result<(), Error> {
    let mut debug = kvm_guest_debug {
        control: KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_USE_HW_BP,
        ..Default::default()
    };
    let registers = &mut debug.arch.debugreg;
    registers[7] = dr7::FIXED;
    for (number, address) in [handler, short_target].into_iter().enumerate() {
        if let Some(at) = address {
            registers[number] = at.0;
            registers[7] |= 2 << (2 * number);
        }
    }
    vcpu.set_guest_debug(&debug).to("set a breakpoint")
}
