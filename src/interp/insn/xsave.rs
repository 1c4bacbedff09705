//! FXSAVE, XSAVE, XSAVEOPT, XSAVEC and their restores (APM 2, 11.4.4 and 11.5).

use std::ops::Range;

use iced_x86::{CpuidFeature, Mnemonic as M};

use crate::asf::{Intent, Reference};
use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RAX, RDX};
use crate::interp::op::{Action, Op, general};
use crate::interp::operand::{Any, Memory};
use crate::interp::{Cpu, Step, require};
use crate::x86::Linear;
use crate::x86::bits::xcr0::{AVX, SSE, X87};
use crate::x86::bits::{cr0, cr4};
use crate::x86::exception::{Exception, vector};
use crate::x86::paging::Access;
use crate::x86::state::FpuState;
use crate::x86::xsave::{SIZE, layout};

const LEGACY_SIZE: usize = 512;
/// In XCOMP_BV. With our three components, the compacted format moves nothing.
const COMPACTED: u64 = 1 << 63;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    Some(match insn.mnemonic() {
        M::Fxsave => general(fxsave::<false>),
        M::Fxsave64 => general(fxsave::<true>),
        M::Fxrstor => general(fxrstor::<false>),
        M::Fxrstor64 => general(fxrstor::<true>),
        // XSAVEOPT may skip components, but need not.
        M::Xsave | M::Xsaveopt => general(xsave::<false>),
        M::Xsave64 | M::Xsaveopt64 => general(xsave::<true>),
        M::Xsavec => general(xsavec::<false>),
        M::Xsavec64 => general(xsavec::<true>),
        M::Xrstor => general(xrstor::<false>),
        M::Xrstor64 => general(xrstor::<true>),
        _ => return None,
    })
}

/// An area in the guest's memory, and the components that an instruction moves.
struct Transfer {
    at: Linear,
    len: usize,
    components: u64,
    /// Outside 64-bit mode there are only eight vector registers.
    vector_bytes: usize,
    /// MXCSR then belongs to SSE alone, and has an initial state.
    compacted: bool,
}

impl Transfer {
    fn new(cpu: &Cpu, op: &Op, len: usize, components: u64, intent: Intent) -> Step<Self> {
        Any::<0>::require_aligned(cpu, op, if len == LEGACY_SIZE { 16 } else { 64 })?;
        let at = cpu.linear(op.sreg(), cpu.effective_address(op), len, intent)?;
        Ok(Self {
            at,
            len,
            components,
            vector_bytes: if cpu.code_bits == 64 { 256 } else { 128 },
            compacted: false,
        })
    }

    fn legacy(cpu: &Cpu, op: &Op, intent: Intent) -> Step<Self> {
        cpu.require_x87()?;
        let components = if cpu.sys.cr4 & cr4::OSFXSR == 0 { X87 } else { X87 | SSE };
        Self::new(cpu, op, LEGACY_SIZE, components, intent)
    }

    fn extended(cpu: &Cpu, op: &Op, intent: Intent) -> Step<Self> {
        require(cpu.sys.cr4 & cr4::OSXSAVE != 0, Exception::UD)?;
        require(cpu.sys.cr0 & cr0::TS == 0, Exception::new(vector::NM))?;
        let components = (cpu.regs[RDX] << 32 | cpu.get::<u32>(RAX)) & cpu.sys.xcr0;
        let len = if components & AVX == 0 { layout::YMM_HIGH.start } else { SIZE };
        Self::new(cpu, op, len, components, intent)
    }

    /// The parts to move, each with the components that it belongs to.
    fn parts(&self) -> impl Iterator<Item = (u64, Range<usize>)> {
        let vectors = |part: Range<usize>| part.start..part.start + self.vector_bytes;
        [
            (X87, layout::ENVIRONMENT),
            (if self.compacted { SSE } else { SSE | AVX }, layout::MXCSR),
            (X87, layout::STACK),
            (SSE, vectors(layout::XMM)),
            (AVX, vectors(layout::YMM_HIGH)),
        ]
        .into_iter()
        .filter(|(owners, _)| owners & self.components != 0)
    }

    fn read(&self, cpu: &mut Cpu, offset: usize, data: &mut [u8]) -> Step {
        cpu.read_bytes(self.address(cpu, offset), data, Reference::Load)
    }

    fn write(&self, cpu: &mut Cpu, offset: usize, data: &[u8]) -> Step {
        cpu.write_bytes(self.address(cpu, offset), data, Reference::Store)
    }

    fn address(&self, cpu: &Cpu, offset: usize) -> Linear {
        let mask = if cpu.code_bits == 64 { u64::MAX } else { 0xFFFF_FFFF };
        Linear(self.at.plus(offset as u64).0 & mask)
    }

    fn save(&self, cpu: &mut Cpu, op: &Op, wide: bool) -> Step {
        cpu.check_store(op.sreg(), cpu.effective_address(op), self.len)?;
        let mut area = current_area(cpu);
        if !wide {
            narrow_pointers(&mut area);
        }
        self.parts().try_for_each(|(_, part)| self.write(cpu, part.start, &area[part]))
    }

    /// Components that are not `stored` get their initial state.
    fn restore(&self, cpu: &mut Cpu, stored: u64, wide: bool) -> Step {
        // Both ends of the area must be readable, even if nothing is taken from them.
        for end in [0, self.len - 1] {
            cpu.translate(self.address(cpu, end), Access::Read, cpu.sys.cpl == 3)?;
        }
        let mut area = current_area(cpu);
        for (owners, part) in self.parts() {
            if owners & stored != 0 || (part == layout::MXCSR && !self.compacted) {
                self.read(cpu, part.start, &mut area[part])?;
            } else if part == layout::MXCSR {
                area[part][..4].copy_from_slice(&FpuState::default().mxcsr.to_le_bytes());
            } else {
                area[part].fill(0);
            }
        }
        if self.components & X87 != 0 && !wide {
            narrow_pointers(&mut area);
        }
        area[layout::XSTATE_BV.start] &= !(self.components & !stored & X87) as u8;
        let fpu = FpuState::from_xsave(&area);
        cpu.set_mxcsr(fpu.mxcsr)?;
        cpu.fpu = fpu;
        Ok(())
    }
}

fn current_area(cpu: &Cpu) -> [u8; SIZE] {
    FpuState { mxcsr: cpu.mxcsr(), ..cpu.fpu.clone() }.to_xsave()
}

/// The selectors of the last instruction and operand are not kept, and read as zero.
fn narrow_pointers(area: &mut [u8; SIZE]) {
    for top in layout::POINTER_TOPS {
        area[top].fill(0);
    }
}

fn fxsave<const WIDE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    Transfer::legacy(cpu, op, Intent::Write)?.save(cpu, op, WIDE)
}

fn fxrstor<const WIDE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let transfer = Transfer::legacy(cpu, op, Intent::Read)?;
    transfer.restore(cpu, transfer.components, WIDE)
}

fn xsave<const WIDE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let transfer = Transfer::extended(cpu, op, Intent::Write)?;
    transfer.save(cpu, op, WIDE)?;
    // A CPU need not notice that a component is in its initial state.
    let mut stored = [0];
    transfer.read(cpu, layout::XSTATE_BV.start, &mut stored)?;
    transfer.write(cpu, layout::XSTATE_BV.start, &[stored[0] | transfer.components as u8])
}

fn xsavec<const WIDE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let transfer = Transfer { compacted: true, ..Transfer::extended(cpu, op, Intent::Write)? };
    transfer.save(cpu, op, WIDE)?;
    let header = [transfer.components, transfer.components | COMPACTED];
    transfer.write(cpu, layout::XSTATE_BV.start, bytemuck::bytes_of(&header))
}

fn xrstor<const WIDE: bool>(cpu: &mut Cpu, op: &Op) -> Step {
    let mut transfer = Transfer::extended(cpu, op, Intent::Read)?;
    let mut header = [0u64; 8];
    transfer.read(cpu, layout::XSTATE_BV.start, bytemuck::bytes_of_mut(&mut header))?;
    let [stored, format, reserved @ ..] = header;
    transfer.compacted = format & COMPACTED != 0 && cpu.shared.model.offers(CpuidFeature::XSAVEC);
    // XCOMP_BV may name components that this CPU lacks, since XSAVEC under PVM names the host's.
    let valid = if transfer.compacted {
        stored & !format == 0 && format & (SSE | AVX) & !cpu.sys.xcr0 == 0 && reserved == [0; 6]
    } else {
        format == 0 && reserved[0] == 0
    };
    let known = stored & !cpu.sys.xcr0 == 0 || cpu.shared.model.has_host_xsave(&cpu.sys);
    require(valid && known, Exception::GP0)?;
    transfer.restore(cpu, stored, WIDE)
}
