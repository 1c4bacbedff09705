//! Random code, run from random states. Whatever it does, the monitor neither panics nor hangs.

use arbitrary::Unstructured;
use fastrand::Rng;

use super::harness::{CODE, DATA, GDT, HANDLERS, IDT, Machine, Mode, STACK, TSS, gate, selector};
use crate::asf::{Isa, Model};
use crate::interp::op::MAX_BLOCK;
use crate::interp::{Cpu, Pause};
use crate::memory::GuestAddress;
use crate::x86::bits::{dr7, rflags};
use crate::x86::segment::{Segment, attr};
use crate::x86::state::{Activity, CpuState};

/// `ASFVM_FUZZ_SEEDS` asks for another number.
const SEEDS: u64 = 60;
const PROGRAMS: usize = 300;
const CODE_BYTES: usize = 0x1100;
const SPECULATE: [u8; 5] = [0x8F, 0xE9, 0x78, 0x0F, 0xC5];

/// Starts of instructions that random bytes would seldom hit.
#[rustfmt::skip]
const OPENINGS: &[&[u8]] = &[
    &[0x0F], &[0x0F], &[0x66, 0x0F], &[0xF2, 0x0F], &[0xF3, 0x0F], &[0x48], &[0x48, 0x0F], &[0x66],
    &[0x67], &[0xF0], &[0xF3], &[0x66, 0x0F, 0x38], &[0x66, 0x0F, 0x3A], &[0xC5, 0xFD],
    &[0xC4, 0xE2, 0x79], &[0xC4, 0xE2, 0xFD], &[0xC4, 0xE3, 0x7D], &[0xC4, 0xE2, 0xF8],
    &[0x0F, 0x00], &[0x0F, 0x01], &[0x0F, 0x22], &[0x0F, 0x23], &[0x0F, 0x30], &[0x0F, 0xAE],
    &[0x0F, 0xC7], &[0x8E], &[0xFF, 0x1B], &[0xFF, 0x2B], &[0x48, 0xCF], &[0xF0, 0x8B], &[0xF0, 0x89],
    &SPECULATE, &[0x8F, 0xE9, 0x78, 0x0F, 0xC7], &[0x8F, 0xE9, 0x78, 0x12],
];

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// A number that is likely to mean something: an address, a selector, an MSR or an edge.
fn value(random: &mut Rng) -> u64 {
    let near = |random: &mut Rng, at: u64| at.wrapping_add(random.u64(..16)).wrapping_sub(8);
    match random.u8(..12) {
        0..4 => DATA + random.u64(..0x2000),
        4 => CODE + random.u64(..0x1000),
        5 | 6 => random.u64(..0x100),
        7 => {
            pick(random, &[0x10, 0x1B, 0x1D9, 0x200, 0x277, 0x6E0, 0x830, 0xC000_0080, 0xC000_0100])
                + random.u64(..3)
        }
        8 => pick(random, &[0xFEC0_0000, 0xFEE0_0000, 0x10_0000]) + 16 * random.u64(..0x40),
        9 | 10 => {
            let edge =
                pick(random, &[0, 1 << 16, 1 << 31, 1 << 32, 1 << 47, 1 << 63, DATA + 0x1000]);
            near(random, edge)
        }
        _ => random.u64(..),
    }
}

fn descriptor(random: &mut Rng) -> u64 {
    if random.bool() {
        let (target, parameter) = (CODE + random.u64(..0x1000), random.u64(..32));
        return gate(random.u16(..16), random.u16(..4), random.u16(..0x100), target, parameter);
    }
    let base = if random.bool() { 0 } else { value(random) };
    let attributes = random.u16(..) & 0xF0FF | attr::PRESENT | attr::USER;
    Segment { base, limit: value(random) as u32, selector: 0, attributes }.descriptor()
}

/// Fills the code, the data, the stacks and the free parts of the system tables.
fn scramble_memory(machine: &Machine, random: &mut Rng) {
    let mut code = Vec::new();
    while code.len() < CODE_BYTES {
        if random.bool() {
            code.extend(pick(random, OPENINGS));
        }
        // The second byte is often a ModRM without a displacement.
        code.extend([random.u8(..), random.u8(..) & pick(random, &[0x3F, 0xFF])]);
    }
    machine.write(CODE, &code);
    for at in (DATA..DATA + 0x2000).chain(STACK - 0x800..STACK + 0x100).step_by(8) {
        let high = if random.bool() { 0 } else { random.u64(..0x100) << 32 };
        machine.write_u64(at, value(random) | high);
    }
    for at in (GDT + u64::from(selector::FREE)..GDT + 0x100).step_by(8) {
        machine.write_u64(at, descriptor(random));
    }
    machine.write_u64(IDT + 8 * random.u64(..64), descriptor(random));
    machine.write_u64(TSS + 4 * random.u64(3..26), value(random));
}

fn scrambled(first: &CpuState, random: &mut Rng) -> CpuState {
    let mut state = first.clone();
    state.gpr = std::array::from_fn(|_| value(random));
    if random.u8(..4) != 0 {
        state.gpr[4] = first.gpr[4] - 8 * random.u64(..64);
    }
    state.rip = CODE + random.u64(..0x1000);
    state.rflags = random.u64(..) & (rflags::STATUS | rflags::IF | rflags::DF | rflags::IOPL);
    match random.u8(..12) {
        0 => state.rflags |= pick(random, &[rflags::TF, rflags::AC, rflags::NT, rflags::RF]),
        1 => {
            state.sys.dr = std::array::from_fn(|_| value(random));
            state.sys.dr7 = random.u64(..) & dr7::WRITABLE | dr7::FIXED;
        }
        2 => {
            let register = &mut state.sys.segments[random.usize(..6)];
            *register = Segment::from_descriptor(register.selector, descriptor(random));
        }
        3 => state.fpu.set_control_and_status(random.u16(..), random.u16(..) & 0x7F00),
        4 => state.fpu.mxcsr = random.u32(..0x1_0000),
        _ => {}
    }
    state.fpu.tags = random.u8(..);
    state.fpu.x87 = std::array::from_fn(|_| random.u128(..1 << 80));
    state.fpu.ymm.iter_mut().for_each(|register| random.fill(register));
    state
}

/// Runs a turn. Returns whether the vCPU can go on with its program.
fn take_turn(cpu: &mut Cpu, random: &mut Rng) -> bool {
    let (turn, exact, before) = (random.u64(1..200), random.u8(..4) == 0, cpu.retired());
    let pause = cpu.run(turn, exact);
    let slack = if exact { 0 } else { 2 * MAX_BLOCK as u64 };
    assert!(cpu.retired() - before <= turn + slack, "a turn of {turn} ran over");
    matches!(pause, Pause::Elapsed | Pause::Spinning | Pause::RegionOpened)
        && !(HANDLERS..HANDLERS + 0x1000).contains(&cpu.rip())
}

/// Two vCPUs in one of the modes, and their first states.
fn scrambled_machine(mode: usize, random: &mut Rng) -> (Machine, [CpuState; 2]) {
    let mode = [Mode::Real, Mode::Protected, Mode::Compatibility, Mode::Long, Mode::Long][mode % 5];
    let cpl = if mode == Mode::Real { 0 } else { pick(random, &[0, 0, 3]) };
    let isa = pick(random, &[Isa::Spec, Isa::Micro2010]);
    let model =
        pick(random, &[Model::Buffer(4), Model::default(), Model::Cache4, Model::AllSpeculative]);
    let mut machine = Machine::with(mode, cpl, 2, isa, model);
    let first = [0, 1].map(|id| machine.cpus[id].state());
    scramble_memory(&machine, random);
    machine.signal(pick(random, &[0x40, 0x400]));
    (machine, first)
}

/// The input seeds the machine, and then gives each vCPU's code and some of its registers.
pub fn guided(input: &mut Unstructured) -> arbitrary::Result<()> {
    let random = &mut Rng::with_seed(input.arbitrary::<u16>()?.into());
    let (mut machine, first) = scrambled_machine(input.choose_index(5)?, random);
    for (id, first) in first.iter().enumerate() {
        let mut state = scrambled(first, random);
        for _ in 0..input.int_in_range(0..=3)? {
            state.gpr[input.choose_index(16)?] = input.arbitrary()?;
        }
        let length = usize::from(input.arbitrary::<u8>()?);
        machine.write(state.rip, input.bytes(length.min(input.len()))?);
        machine.cpus[id].set_state(&state);
    }
    let mut going = [true; 2];
    for id in [0, 1].repeat(8) {
        going[id] = going[id] && take_turn(&mut machine.cpus[id], random);
    }
    Ok(())
}

/// Runs many programs on one machine. Returns how many instructions ran.
fn fuzz(seed: u64) -> u64 {
    let random = &mut Rng::with_seed(seed);
    let (mut machine, first) = scrambled_machine(seed as usize, random);
    let mut pristine = vec![0; 0x1_0000];
    let saved = [0, first[0].sys.cr3].map(|at| {
        machine.ram.read(GuestAddress(at), &mut pristine);
        (at, pristine.clone())
    });
    for program in 0..PROGRAMS {
        if program % 8 == 0 {
            saved.iter().for_each(|(at, bytes)| machine.write(*at, bytes));
        }
        let open = machine.interpreter.asf().any_open();
        machine.interpreter.set_crowded(!open && random.u8(..8) == 0);
        for (id, first) in first.iter().enumerate() {
            // A region that is left open makes the other vCPU careful.
            let mut state = scrambled(first, random);
            if random.u8(..6) == 0 {
                machine.write(state.rip, &SPECULATE);
            }
            let cpu = &mut machine.cpus[id];
            cpu.abort_for_interrupt();
            state.sys.activity = Activity::Running;
            cpu.set_state(&state);
            for _ in 0..4 {
                if !take_turn(cpu, random) {
                    break;
                }
            }
        }
    }
    machine.cpus.iter().map(|cpu| cpu.retired()).sum()
}

#[test]
fn random_code_cannot_harm_the_monitor() {
    let seeds = std::env::var("ASFVM_FUZZ_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    let mut retired = 0;
    for seed in 0..seeds {
        let outcome = std::panic::catch_unwind(|| fuzz(seed));
        retired += outcome.unwrap_or_else(|_| panic!("seed {seed} failed"));
    }
    assert!(retired > seeds * PROGRAMS as u64 * 4, "only {retired} instructions ran");
}
