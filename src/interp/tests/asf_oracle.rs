//! The interpreter against the ASF oracle: the same scripts, as instructions on several vCPUs.
//!
//! All code is assembled beforehand, so that TLBs and cached blocks live as long as in a guest.

use std::collections::{HashMap, VecDeque};
use std::ops::Deref;

use fastrand::Rng;

use super::harness::{Machine, Mode, STACK, page};
use crate::asf::tests::compare::{Subject, compare, variant};
use crate::asf::tests::oracle::{Op, Outcome, Reference, Rollback, Verb};
use crate::asf::tests::script::{DATA, Script, Turn, UNCACHED};
use crate::asf::{Asf, Line, LineData, LineMemory};
use crate::interp::Pause;
use crate::interp::code::BlockKind;
use crate::interp::cpu::slot::{RAX, RSP};
use crate::x86::bits::rflags;
use crate::x86::exception::{Exception, vector};

/// An IRET for the handlers, then the turns.
const TEXT: u64 = 0xA_0000;
/// All data are mapped a second time, this much higher.
const ALIAS: u64 = 0x4000_0000;
const CACHE_DISABLE: u64 = 1 << 4;
/// What rAX holds as a turn begins. Unlike a status, it has a zero low byte.
const NO_STATUS: u64 = 0x5A5A_5A00;

/// An op in memory. The op at `index` of its turn moves data through register `index + 1`.
struct Placed {
    /// Where its last instruction starts: only ABORT has two.
    site: u64,
    end: u64,
    instructions: u64,
    in_xmm: bool,
}

struct Assembler {
    text: Vec<u8>,
    long: bool,
    rng: Rng,
}

impl Assembler {
    fn here(&self) -> u64 {
        TEXT + self.text.len() as u64
    }

    fn op(&mut self, op: Op, register: u8) -> Placed {
        if let Op::Abort(code) = op {
            self.text.extend([0x66, 0xB8].into_iter().chain(code.to_le_bytes())); // MOV AX
        }
        let (site, mut in_xmm) = (self.here(), false);
        match op {
            Op::Speculate { inverted: true, .. } => self.xop(&[0x0F, 0xC4]),
            Op::Speculate { .. } => self.xop(&[0x0F, 0xC5]),
            Op::Abort(_) => self.xop(&[0x0F, 0xC6]),
            Op::Commit => self.xop(&[0x0F, 0xC7]),
            Op::Release(address) => {
                self.xop(&[0x12]);
                self.operand(0, address);
            }
            Op::Memory(reference) => in_xmm = self.reference(reference, register),
            Op::Disallowed => {
                // PAUSE, SMSW ESI, STR ESI and SLDT ESI.
                let forms: [&[u8]; 4] =
                    [&[0xF3, 0x90], &[0x0F, 1, 0xE6], &[0x0F, 0, 0xCE], &[0x0F, 0, 0xC6]];
                self.text.extend(self.rng.choice(forms).unwrap());
            }
            Op::Invalid => self.text.extend([0x0F, 0x04]),
            Op::Interrupt => {}
        }
        let instructions = u64::from(op != Op::Interrupt) + u64::from(matches!(op, Op::Abort(_)));
        Placed { site, end: self.here(), instructions, in_xmm }
    }

    fn xop(&mut self, opcode: &[u8]) {
        self.text.extend([0x8F, 0xE9, 0x78].iter().chain(opcode));
    }

    /// An absolute address, in the form that is the same in 32-bit and 64-bit code.
    fn operand(&mut self, register: u8, address: u64) {
        let linear = (address + ALIAS * self.rng.u64(..2)) as u32;
        self.text.extend([register << 3 | 4, 0x25].into_iter().chain(linear.to_le_bytes()));
    }

    /// Returns whether the register is an XMM register.
    fn reference(&mut self, reference: Reference, register: u8) -> bool {
        let Reference { verb, lock, address, size } = reference;
        let other_form = self.rng.bool();
        let is_move = matches!(verb, Verb::Load | Verb::Store(_));
        let in_xmm = is_move && (size >= 4 && other_form || size == 8 && !self.long);
        let wide = u8::from(size > 1);
        let mut immediate: &[u8] = &[];
        let value = reference.stored().unwrap_or(0).to_le_bytes();
        let (opcode, register): (&[u8], _) = match verb {
            Verb::Load if in_xmm && size == 8 => (&[0xF3, 0x0F, 0x7E], register),
            Verb::Load if in_xmm => (&[0x66, 0x0F, 0x6E], register),
            Verb::Load => (&[0x8A + wide], register),
            Verb::Store(_) if in_xmm && size == 8 => (&[0x66, 0x0F, 0xD6], register),
            Verb::Store(_) if in_xmm => (&[0x66, 0x0F, 0x7E], register),
            Verb::Store(_) if other_form => {
                immediate = &value[..size as usize];
                (&[0xC6 + wide], 0)
            }
            Verb::Store(_) => (&[0x88 + wide], register),
            Verb::Swap(_) => (&[0x86 + wide], register),
            // PREFETCHT0 and CLFLUSH contend as the other two do.
            Verb::Prefetch if other_form && !lock => (&[0x0F, 0x18], 1),
            Verb::PrefetchW if other_form && !lock => (&[0x0F, 0xAE], 7),
            Verb::Prefetch => (&[0x0F, 0x0D], 0),
            Verb::PrefetchW => (&[0x0F, 0x0D], 1),
        };
        let prefixes = [(lock, 0xF0), (size == 2, 0x66), (size == 8 && !in_xmm, 0x48)];
        self.text.extend(prefixes.into_iter().filter_map(|(needed, byte)| needed.then_some(byte)));
        self.text.extend(opcode);
        self.operand(register, address);
        self.text.extend(immediate);
        in_xmm
    }
}

struct Interpreted {
    machine: Machine,
    isa_2010: bool,
    /// The start of each turn to come, and its ops.
    turns: VecDeque<(u64, Vec<Placed>)>,
    /// The oracle's name for the rIP and rSP that each SPECULATE left.
    checkpoints: HashMap<(u64, u64), u64>,
    rng: Rng,
}

impl Interpreted {
    fn execute(&mut self, id: usize, mut instructions: u64, exact: bool) {
        let cpu = &mut self.machine.cpus[id];
        while instructions > 0 {
            let before = cpu.retired();
            match cpu.run(instructions, exact) {
                Pause::Elapsed => break,
                Pause::RegionOpened | Pause::Spinning => instructions -= cpu.retired() - before,
                other => panic!("{other:?} at {:#x}", cpu.rip()),
            }
        }
    }

    /// Checks the frame of the handler that `last` has entered, if any, and returns from it.
    fn handle_event(&mut self, id: usize, last: &Placed, old_ip: u64) -> Option<Outcome> {
        let delivery = self.machine.delivery(id)?;
        let cpu = &mut self.machine.cpus[id];
        let outcome = match delivery.exception {
            Exception::GP0 => Outcome::GeneralProtection,
            Exception::UD => Outcome::InvalidOpcode,
            Exception { vector: vector::NMI, .. } => Outcome::Done,
            other => panic!("{other:?} at {:#x}", delivery.rip),
        };
        let rolled_back = self.checkpoints.contains_key(&(delivery.rip, delivery.stack?.1))
            && cpu.regs[RAX] as u8 != 0;
        let is_exception = outcome != Outcome::Done;
        assert_eq!(delivery.rflags & rflags::IMPRECISE != 0, rolled_back && is_exception);
        let recorded = rolled_back && (is_exception || self.isa_2010);
        assert_eq!(cpu.sys.msrs.asf_exception_ip, if recorded { last.site } else { old_ip });
        if !rolled_back {
            assert_eq!(delivery.rip, last.site);
            cpu.regs[RAX] = NO_STATUS;
        }
        if outcome == Outcome::GeneralProtection {
            cpu.regs[RSP] += u64::from(cpu.code_bits / 8);
        }
        cpu.rip = TEXT;
        self.execute(id, 1, true);
        Some(outcome)
    }

    /// The flags must be as TEST rAX, rAX would leave them (5.1.4, 6.1.2).
    fn check_flags(&self, id: usize) {
        let cpu = &self.machine.cpus[id];
        let rax = cpu.regs[RAX];
        let expected = [
            (rflags::ZF, rax == 0),
            (rflags::PF, (rax as u8).count_ones().is_multiple_of(2)),
            (rflags::SF, rax >> (cpu.code_bits - 1) != 0),
        ];
        let expected: u64 = expected.iter().map(|&(flag, set)| flag * u64::from(set)).sum();
        assert_eq!(cpu.rflags() & (rflags::STATUS | rflags::IMPRECISE), expected, "rAX {rax:#x}");
    }
}

impl Subject for Interpreted {
    fn new(script: &Script) -> Self {
        let (setup, mut rng) = (script.setup, Rng::with_seed(script.seed));
        let mode = rng.choice([Mode::Long, Mode::Long, Mode::Compatibility, Mode::Protected]);
        let (isa, model) = variant(setup);
        let mut machine = Machine::with(mode.unwrap(), 3, setup.cpus, isa, model);
        for frame in DATA.step_by(0x1000) {
            let entry = frame | page::OPEN | if frame == UNCACHED { CACHE_DISABLE } else { 0 };
            machine.map(frame, entry);
            machine.map(frame + ALIAS, entry);
        }
        for cpu in &mut machine.cpus {
            cpu.sys.msrs.asf_fault = setup.asf_fault;
        }

        let iret = if mode == Some(Mode::Protected) { vec![0xCF] } else { vec![0x48, 0xCF] };
        let mut assembler = Assembler { text: iret, long: mode == Some(Mode::Long), rng };
        let turns = script.turns.iter().map(|turn| {
            let start = assembler.here();
            let placed = turn.ops.iter().zip(1..).map(|(&op, reg)| assembler.op(op, reg)).collect();
            // A jump to itself holds a turn that runs over.
            assembler.text.extend([0xEB, 0xFE]);
            (start, placed)
        });
        let turns = turns.collect();
        let Assembler { text, rng, .. } = assembler;
        machine.write(TEXT, &text);
        Self { machine, isa_2010: setup.isa_2010, turns, checkpoints: HashMap::new(), rng }
    }

    fn run(&mut self, &Turn { cpu: id, ref ops }: &Turn) -> Vec<Outcome> {
        let (start, placed) = self.turns.pop_front().unwrap();
        let cpu = &mut self.machine.cpus[id];
        let (rsp, old_ip) = (STACK - self.rng.u64(..0x1000), cpu.sys.msrs.asf_exception_ip);
        (cpu.rip, cpu.regs[RSP], cpu.regs[RAX]) = (start, rsp, NO_STATUS);
        cpu.set_rflags(rflags::STATUS);
        for ((op, placed), register) in ops.iter().zip(&placed).zip(1..) {
            if let Op::Speculate { checkpoint, .. } = *op {
                self.checkpoints.insert((placed.end, rsp), checkpoint);
            } else if let Op::Memory(reference) = op {
                let value = reference.stored().unwrap_or(self.rng.u64(..));
                cpu.regs[register] = value;
                cpu.fpu.ymm[usize::from(register)][..8].copy_from_slice(&value.to_le_bytes());
            }
        }

        // A short turn that is exact runs careful blocks, and one that is not runs quick ones.
        // Compiled code needs a long one.
        let instructions = placed.iter().map(|placed| placed.instructions).sum();
        match self.rng.u8(..4) {
            manner @ 0..2 => self.execute(id, instructions, manner == 0),
            _ => {
                let edges = ops
                    .iter()
                    .zip(&placed)
                    .filter(|(op, _)| matches!(op, Op::Speculate { .. } | Op::Commit));
                for (_, edge) in edges {
                    for kind in [BlockKind::Plain, BlockKind::Watched, BlockKind::Region] {
                        self.machine.cpus[id].compile_ahead(edge.end, kind);
                    }
                }
                self.machine.cpus[id].run_to(placed.last().unwrap().end);
            }
        }
        if ops.last() == Some(&Op::Interrupt) {
            self.machine.send_nmi(id);
            self.execute(id, 1, true);
        }
        let last = placed.last().unwrap();
        let event = self.handle_event(id, last, old_ip);
        let cpu = &self.machine.cpus[id];
        let ending = event.or((cpu.regs[RAX] as u8 != 0).then_some(Outcome::Aborted));
        if ending.is_none() {
            assert_eq!(cpu.rip(), last.end);
            let cleared = ops.iter().any(|op| matches!(op, Op::Speculate { .. } | Op::Commit));
            assert_eq!(cpu.regs[RAX], if cleared { 0 } else { NO_STATUS });
            if cleared {
                self.check_flags(id);
            }
        }

        let outcomes = ops.iter().zip(&placed).zip(1..).map(|((op, placed), register)| match op {
            Op::Memory(reference) if reference.loads() => {
                let xmm = bytemuck::pod_read_unaligned(&cpu.fpu.ymm[usize::from(register)][..8]);
                let value = if placed.in_xmm { xmm } else { cpu.regs[register] };
                Outcome::Loaded(value & u64::MAX >> (64 - 8 * reference.size))
            }
            _ => Outcome::Done,
        });
        outcomes.take(ops.len() - usize::from(ending.is_some())).chain(ending).collect()
    }

    fn take_rollback(&mut self, id: usize) -> Option<Rollback> {
        let cpu = &mut self.machine.cpus[id];
        assert_eq!(cpu.run(0, true), Pause::Elapsed);
        let (rip, rsp, rax) = (cpu.rip(), cpu.regs[RSP], cpu.regs[RAX]);
        if rax as u8 == 0 {
            return None;
        }
        self.check_flags(id);
        self.machine.cpus[id].regs[RAX] = NO_STATUS;
        let checkpoint = *self.checkpoints.get(&(rip, rsp)).expect("rIP and rSP are no checkpoint");
        Some(Rollback { checkpoint, rax: rax.try_into().unwrap() })
    }

    fn line(&self, line: u64) -> LineData {
        self.machine.interpreter.read_line(Line(line))
    }

    fn asf(&self) -> impl Deref<Target = Asf> {
        self.machine.interpreter.asf()
    }
}

const SEEDS: u64 = 48;

#[test]
fn instructions_of_isa_spec_agree_with_the_oracle() {
    compare::<Interpreted>(false, SEEDS);
}

#[test]
fn instructions_of_isa_2010_agree_with_the_oracle() {
    compare::<Interpreted>(true, SEEDS);
}
