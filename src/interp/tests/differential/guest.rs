//! Running a case in the interpreter, and compiled.

use super::layout::{ARENAS, CODE, Case, DATA, Outcome, READ_ONLY, State, local, segment};
use crate::interp::op::MAX_BLOCK;
use crate::interp::tests::harness::{IDT, Machine, Mode, page};
use crate::interp::{Jit, Pause};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::exception::vector;
use crate::x86::segment::{Segment, Sreg, attr, system_type};
use crate::x86::state::Activity;

/// Physical addresses.
const LDT: u64 = 0x1_0000;
const IMAGE: u64 = 0x2_0000;

/// More instructions than any case has.
const TURN: u64 = 100_000;

/// The ways in which the interpreter can come to run the same code, in the order that they are
/// tried. Each leaves the TLB and the code cache as the next one needs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Execution {
    GeneralBodies,
    /// Quick bodies miss an empty TLB, and locked updates must be atomic.
    ColdAndCrowded,
    /// Quick bodies succeed, and branches are linked to their targets.
    Warm,
    /// Branches follow their links.
    Linked,
    /// Each block is compiled, and left at its first access.
    CompiledCold,
    CompiledWarm,
    /// Compiled code jumps through the table, and checks that it could not share have been split.
    CompiledLinked,
}

impl Execution {
    pub const ALL: [Self; 7] = [
        Self::GeneralBodies,
        Self::ColdAndCrowded,
        Self::Warm,
        Self::Linked,
        Self::CompiledCold,
        Self::CompiledWarm,
        Self::CompiledLinked,
    ];

    pub fn is_compiled(self) -> bool {
        matches!(self, Self::CompiledCold | Self::CompiledWarm | Self::CompiledLinked)
    }
}

/// A machine without the compiler, and one with it.
pub struct Guest([Machine; 2]);

impl Guest {
    pub fn new() -> Self {
        Self([Jit::Off, Jit::Eager].map(Self::machine))
    }

    fn machine(jit: Jit) -> Machine {
        let mut machine = Machine::with_jit(Mode::Long, 3, 1, jit);
        // Linux maps nothing at the lowest addresses, so the ring-0 structures there are closed.
        for address in (0..IMAGE + 0x1E_0000).step_by(PAGE_SIZE as usize) {
            machine.map(address, address | page::PRESENT | page::WRITABLE);
        }
        let parts =
            [(CODE, 0), (DATA, page::WRITABLE | page::NO_EXECUTE), (READ_ONLY, page::NO_EXECUTE)];
        for (part, rights) in parts {
            for offset in part.step_by(PAGE_SIZE as usize).map(|offset| offset as u64) {
                for arena in ARENAS {
                    let entry = (IMAGE + offset) | page::PRESENT | page::USER | rights;
                    machine.map(arena + offset, entry);
                }
            }
        }
        for selector in local::ALL {
            machine.write_u64(LDT + u64::from(selector & !7), segment(selector).descriptor());
        }
        // As in Linux, ring 3 may use the gates of #BP and #OF only.
        for vector in (0..=255).filter(|vector| ![vector::BP, vector::OF].contains(vector)) {
            let access = attr::PRESENT | system_type::INTERRUPT_GATE;
            machine.write(IDT + 16 * u64::from(vector) + 5, &[access as u8]);
        }
        machine.edit(|state| {
            let (limit, attributes) =
                (8 * local::ALL.len() as u32 - 1, attr::PRESENT | system_type::LDT);
            state.sys.ldtr = Segment { base: LDT, limit, selector: 0x50, attributes };
        });
        machine
    }

    pub fn run(&mut self, case: &Case, execution: Execution) -> Result<Outcome, String> {
        let machine = &mut self.0[usize::from(execution.is_compiled())];
        let data = GuestAddress(IMAGE + DATA.start as u64);
        if matches!(execution, Execution::GeneralBodies | Execution::CompiledCold) {
            machine.write(IMAGE, &case.image);
        } else {
            machine.ram.write(data, &case.image[DATA]);
        }
        let (cpu, start) = (&mut machine.cpus[0], &case.start);
        // `set_state` would empty the TLB.
        (0..).zip(start.gpr).for_each(|(slot, value)| cpu.regs[slot] = value);
        cpu.rip = start.rip;
        cpu.set_rflags(start.rflags);
        cpu.fpu.clone_from(&start.fpu);
        cpu.sys.segments = Sreg::ALL.map(|sreg| start.segment(sreg));
        (cpu.sys.cpl, cpu.sys.activity) = (3, Activity::Running);
        cpu.refresh_mode();
        if execution == Execution::CompiledCold {
            cpu.tlb.clear();
        }
        if execution == Execution::ColdAndCrowded {
            cpu.tlb.clear();
            machine.interpreter.set_crowded(true);
        }
        // Only the end of an exact turn runs nothing but general bodies.
        let (exact, end) = (execution == Execution::GeneralBodies, cpu.retired() + TURN);
        let pause = loop {
            match cpu.run(if exact { MAX_BLOCK as u64 } else { TURN }, exact) {
                Pause::Spinning | Pause::Elapsed if cpu.retired() < end => {}
                Pause::Crowded => machine.interpreter.set_crowded(false),
                pause => break pause,
            }
        };
        machine.interpreter.set_crowded(false);

        let end = machine.state();
        let Some(delivery) = machine.delivery(0).filter(|_| pause == Pause::Idle) else {
            return Err(format!("the run ended with {pause:?} at {:#x}", end.rip));
        };
        let mut state = State {
            gpr: end.gpr,
            rip: delivery.rip,
            rflags: delivery.rflags,
            selectors: end.sys.segments.map(|segment| segment.selector),
            bases: [Sreg::Fs, Sreg::Gs].map(|sreg| end.sys[sreg].base),
            fpu: end.fpu,
        };
        state.selectors[Sreg::Cs as usize] = delivery.cs;
        (state.selectors[Sreg::Ss as usize], state.gpr[4]) = delivery.stack.unwrap();
        let mut bytes = vec![0; DATA.len()];
        machine.ram.read(data, &mut bytes);
        Ok(Outcome { state, exception: delivery.exception, cr2: end.sys.cr2, data: bytes })
    }
}
