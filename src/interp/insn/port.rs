//! Port I/O.

use iced_x86::Mnemonic as M;

use crate::interp::code::Insn;
use crate::interp::cpu::slot::RAX;
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::x86::exception::Exception;
use crate::x86::segment::system_type;

/// Where a TSS keeps the offset of its I/O permission bitmap.
const BITMAP_POINTER: u64 = 0x66;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::In => by_width!(insn.size(0), W in [u8, u16] u32 => general(input::<W>)),
        M::Out => by_width!(insn.size(1), W in [u8, u16] u32 => general(output::<W>)),
        _ => return None,
    })
}

fn input<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let port = Any::<1>::read::<u16>(cpu, op)? as u16;
    cpu.require_port_access::<W>(port)?;
    let value = cpu.read_port::<W>(port);
    cpu.set::<W>(RAX, value);
    Ok(())
}

fn output<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let port = Any::<0>::read::<u16>(cpu, op)? as u16;
    cpu.require_port_access::<W>(port).map(|()| cpu.write_port::<W>(port, cpu.regs[RAX]))
}

impl Cpu {
    pub(super) fn require_port_access<W: Width>(&mut self, port: u16) -> Step {
        if self.sys.cpl <= self.iopl() {
            return Ok(());
        }
        require(self.sys.tr.has(system_type::WIDE), Exception::GP0)?;
        let bitmap = self.read_tss(BITMAP_POINTER, 2, Exception::GP0)?;
        let denied = self.read_tss(bitmap + u64::from(port / 8), 2, Exception::GP0)? >> (port % 8);
        require(denied & ((1 << W::BYTES) - 1) == 0, Exception::GP0)
    }

    pub(super) fn read_port<W: Width>(&mut self, port: u16) -> u64 {
        let mut value = W::zeroed();
        self.shared.platform.port_read(port, bytemuck::bytes_of_mut(&mut value));
        self.after_port_access(port, size_of::<W>());
        value.into()
    }

    pub(super) fn write_port<W: Width>(&mut self, port: u16, value: u64) {
        self.shared.platform.port_write(
            port,
            bytemuck::bytes_of(&W::truncate(value)),
            &self.requester(),
        );
        self.after_port_access(port, size_of::<W>());
    }

    fn after_port_access(&mut self, port: u16, len: usize) {
        self.match_port_breakpoints(port, len);
        self.attention = true;
    }
}
