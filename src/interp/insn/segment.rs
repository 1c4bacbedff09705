//! Instructions on segment registers and descriptor tables.

use iced_x86::{Code, Mnemonic as M};

use crate::interp::code::Insn;
use crate::interp::cpu::slot::{RSP, SEGMENT_BASES};
use crate::interp::op::{Action, Op, ending, general};
use crate::interp::operand::{Any, Memory, Place, Reg, Source};
use crate::interp::width::Width;
use crate::interp::{Cpu, Step, require};
use crate::x86::Linear;
use crate::x86::bits::cr4;
use crate::x86::exception::Exception;
use crate::x86::segment::{DescriptorTable, Segment, Sreg, system_type};

const ES: usize = Sreg::Es as usize;
const SS: usize = Sreg::Ss as usize;
const DS: usize = Sreg::Ds as usize;
const FS: usize = Sreg::Fs as usize;
const GS: usize = Sreg::Gs as usize;

pub fn lower(insn: &mut Insn) -> Option<Action> {
    let size = insn.size(0);
    let names_segment = insn.op0_register().is_segment_register();
    // A 16-bit operand loads 24 bits of a table's base.
    let base_mask = match insn.code() {
        Code::Lgdt_m1632_16 | Code::Lidt_m1632_16 => 0xFF_FFFF,
        _ => u64::MAX,
    };
    Some(match insn.mnemonic() {
        M::Mov if names_segment => ending(mov_to_segment),
        M::Mov if insn.op1_register().is_segment_register() => {
            by_word!(size, W => general(mov_from_segment::<W>))
        }
        M::Push if names_segment => by_word!(insn.stack_bytes(), W => general(push_segment::<W>)),
        M::Pop if names_segment => by_word!(insn.stack_bytes(), W => ending(pop_segment::<W>)),
        M::Les => by_word!(size, W => ending(load_pointer::<ES, W>)),
        M::Lss => by_word!(size, W => ending(load_pointer::<SS, W>)),
        M::Lds => by_word!(size, W => ending(load_pointer::<DS, W>)),
        M::Lfs => by_word!(size, W => ending(load_pointer::<FS, W>)),
        M::Lgs => by_word!(size, W => ending(load_pointer::<GS, W>)),
        M::Rdfsbase => by_word!(size, W => general(read_base::<FS, W>)),
        M::Rdgsbase => by_word!(size, W => general(read_base::<GS, W>)),
        M::Wrfsbase => by_word!(size, W => general(write_base::<FS, W>)),
        M::Wrgsbase => by_word!(size, W => general(write_base::<GS, W>)),
        M::Swapgs => general(swapgs),
        M::Lgdt | M::Lidt => {
            insn.op.set_imm(base_mask);
            by_word!(size - 2, W => if insn.mnemonic() == M::Lgdt { general(load_table::<true, W>) } else { general(load_table::<false, W>) })
        }
        M::Sgdt => general(|cpu: &mut Cpu, op: &Op| store_table(cpu, op, cpu.sys.gdtr)),
        M::Sidt => general(|cpu: &mut Cpu, op: &Op| store_table(cpu, op, cpu.sys.idtr)),
        M::Lldt => general(|cpu: &mut Cpu, op: &Op| {
            system_selector(cpu, op).and_then(|selector| cpu.load_ldt(selector))
        }),
        M::Ltr => general(|cpu: &mut Cpu, op: &Op| {
            system_selector(cpu, op).and_then(|selector| cpu.load_task_register(selector))
        }),
        M::Sldt => {
            by_word!(size, W => general(|cpu: &mut Cpu, op: &Op| store_selector::<W>(cpu, op, cpu.sys.ldtr)))
        }
        M::Str => {
            by_word!(size, W => general(|cpu: &mut Cpu, op: &Op| store_selector::<W>(cpu, op, cpu.sys.tr)))
        }
        M::Lar => by_word!(size, W => general(examine::<false, W>)),
        M::Lsl => by_word!(size, W => general(examine::<true, W>)),
        M::Verr => general(|cpu: &mut Cpu, op: &Op| verify(cpu, op, Segment::is_readable)),
        M::Verw => general(|cpu: &mut Cpu, op: &Op| verify(cpu, op, Segment::is_writable)),
        M::Arpl => general(arpl),
        _ => return None,
    })
}

fn require_protected_mode(cpu: &Cpu) -> Step {
    require(cpu.sys.protected_mode(), Exception::UD)
}

/// MOV and POP. A load of SS holds events back, so that rSP can be loaded with it.
fn load(cpu: &mut Cpu, op: &Op, selector: u64) -> Step {
    let sreg = Sreg::ALL[usize::from(op.operands[0])];
    cpu.sys[sreg] = cpu.segment_for(sreg, selector as u16)?;
    if sreg == Sreg::Ss {
        (cpu.shadow, cpu.shadow_began) = (Some(cpu.rip), None);
        cpu.hold_debug_traps();
    }
    Ok(())
}

fn mov_to_segment(cpu: &mut Cpu, op: &Op) -> Step {
    let selector = Any::<1>::read::<u16>(cpu, op)?;
    load(cpu, op, selector)
}

fn pop_segment<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (selector, mask) = (cpu.read_stack::<W>(false, RSP, 0)?, cpu.stack_mask());
    load(cpu, op, selector)
        .map(|()| cpu.set_masked(RSP, mask, cpu.regs[RSP].wrapping_add(W::BYTES)))
}

fn mov_from_segment<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    Any::<0>::write::<W>(cpu, op, cpu.sys.segments[usize::from(op.operands[1])].selector.into())
}

fn push_segment<W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.push::<W>(false, cpu.sys.segments[usize::from(op.operands[0])].selector.into())
}

fn load_pointer<const SREG: usize, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    let (offset, selector) = cpu.load_far_pointer::<W>(op)?;
    cpu.sys.segments[SREG] = cpu.segment_for(Sreg::ALL[SREG], selector)?;
    Reg::<0>::write::<W>(cpu, op, offset)
}

fn read_base<const SREG: usize, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    require(cpu.sys.cr4 & cr4::FSGSBASE != 0, Exception::UD)?;
    Reg::<0>::write::<W>(cpu, op, cpu.sys.segments[SREG].base)
}

fn write_base<const SREG: usize, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    require(cpu.sys.cr4 & cr4::FSGSBASE != 0, Exception::UD)?;
    let base = cpu.get::<W>(op.operands[0]);
    require(Linear(base).is_canonical(), Exception::GP0).map(|()| set_base::<SREG>(cpu, base))
}

fn swapgs(cpu: &mut Cpu, _: &Op) -> Step {
    cpu.require_ring_0()?;
    let base = std::mem::replace(&mut cpu.sys.msrs.kernel_gs_base, cpu.sys.segments[GS].base);
    set_base::<GS>(cpu, base);
    Ok(())
}

fn set_base<const SREG: usize>(cpu: &mut Cpu, base: u64) {
    (cpu.sys.segments[SREG].base, cpu.regs[SEGMENT_BASES + SREG as u8]) = (base, base);
}

fn load_table<const GLOBAL: bool, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    cpu.require_ring_0()?;
    let limit = Any::<0>::load(cpu, op)?;
    let base = cpu
        .load::<W>(op.sreg(), cpu.effective_address(op).wrapping_add(2) & op.address_mask())?
        .into()
        & op.imm();
    require(Linear(base).is_canonical(), Exception::GP0)?;
    *(if GLOBAL { &mut cpu.sys.gdtr } else { &mut cpu.sys.idtr }) = DescriptorTable { base, limit };
    Ok(())
}

fn store_table(cpu: &mut Cpu, op: &Op, table: DescriptorTable) -> Step {
    let (sreg, at) = (op.sreg(), cpu.effective_address(op));
    let base_at = at.wrapping_add(2) & op.address_mask();
    // Each part has its own alignment, and the limit must not be stored if the base cannot be.
    cpu.check_store(sreg, at, 2)?;
    if cpu.code_bits == 64 {
        cpu.store(sreg, base_at, table.base)?;
    } else {
        cpu.store(sreg, base_at, table.base as u32)?;
    }
    cpu.store(sreg, at, table.limit)
}

fn system_selector(cpu: &mut Cpu, op: &Op) -> Step<u16> {
    require_protected_mode(cpu)?;
    cpu.require_ring_0()?;
    Ok(Any::<0>::read::<u16>(cpu, op)? as u16)
}

fn store_selector<W: Width>(cpu: &mut Cpu, op: &Op, segment: Segment) -> Step {
    require_protected_mode(cpu)?;
    Any::<0>::write::<W>(cpu, op, segment.selector.into())
}

/// LSL if `LIMIT`, else LAR.
fn examine<const LIMIT: bool, W: Width>(cpu: &mut Cpu, op: &Op) -> Step {
    use system_type::{BUSY, CALL_GATE, CALL_GATE_16, LDT, TASK_GATE, TSS, TSS_16};
    require_protected_mode(cpu)?;
    let (selector, legacy) = (Any::<1>::read::<u16>(cpu, op)? as u16, !cpu.sys.long_mode());
    let found = cpu.visible_descriptor(selector)?.filter(|segment| match segment.system_type() {
        None | Some(LDT) => true,
        Some(CALL_GATE) => !LIMIT,
        Some(CALL_GATE_16 | TASK_GATE) => !LIMIT && legacy,
        Some(kind) => kind & !BUSY == TSS || (kind & !BUSY == TSS_16 && legacy),
    });
    cpu.flags = cpu.flags.with_zero(found.is_some());
    found.map_or(Ok(()), |segment| {
        Reg::<0>::write::<W>(
            cpu,
            op,
            if LIMIT { segment.limit.into() } else { segment.descriptor() >> 32 & 0xFF_FF00 },
        )
    })
}

fn verify(cpu: &mut Cpu, op: &Op, allows: fn(&Segment) -> bool) -> Step {
    require_protected_mode(cpu)?;
    let selector = Any::<0>::read::<u16>(cpu, op)? as u16;
    cpu.flags = cpu.flags.with_zero(cpu.visible_descriptor(selector)?.as_ref().is_some_and(allows));
    Ok(())
}

fn arpl(cpu: &mut Cpu, op: &Op) -> Step {
    require_protected_mode(cpu)?;
    let (selector, level) = (Any::<0>::read::<u16>(cpu, op)?, cpu.regs[op.operands[1]] & 3);
    if selector & 3 < level {
        Any::<0>::write::<u16>(cpu, op, selector & !3 | level)?;
    }
    cpu.flags = cpu.flags.with_zero(selector & 3 < level);
    Ok(())
}
