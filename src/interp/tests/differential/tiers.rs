//! Whole random programs on two machines, of which only one compiles. After every turn they must
//! agree in all that a guest could find out: registers, counts, memory, and the page tables' bits.
//!
//! The programs loop, call, fault in mid-block, straddle pages, step themselves and rewrite their
//! own and each other's code. Some are full of regions, which contend with each other.
//! Between turns a device rewrites it too, and pages come and go.

use fastrand::Rng;
use iced_x86::{Code, Instruction, InstructionInfoFactory, MemoryOperand, OpAccess, Register as R};

use super::codes::{Group, code_sizes};
use super::instruction::{Setting, encode, random};
use super::layout::State;
use super::sequence::can_be_mixed;
use super::setting;
use super::values::Dice;
use crate::asf::{Asf, Cause, Intent, Isa, Model};
use crate::devices::Dma;
use crate::interp::tests::harness::{Machine, Mode, page, selector};
use crate::interp::{Jit, Manner, Pause};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::bits::rflags;
use crate::x86::cpuid::CpuModel;
use crate::x86::paging::{ACCESSED, DIRTY};
use crate::x86::segment::Sreg;
use crate::x86::state::CpuState;

/// A program lies on both sides of this.
const SEAM: u64 = 0x2_1000;
/// Four pages. The stacks are there too.
const DATA: u64 = 0x3_0000;
const INSTRUCTIONS: usize = 250;
const TURNS: usize = 300;

/// Two bases, an index and the stack pointer, which few instructions change.
fn pointers(bits: u32) -> [R; 4] {
    if bits == 64 { [R::RBP, R::R13, R::RSI, R::RSP] } else { [R::EBP, R::EBX, R::ESI, R::ESP] }
}

/// The instructions of one size of code: those that programs are mostly made of, and all.
struct Repertoire {
    bits: u32,
    common: Vec<Code>,
    integer: Vec<Code>,
    vector: Vec<Code>,
    branches: Vec<Code>,
    all: Vec<Code>,
}

impl Repertoire {
    fn new(bits: u32) -> Self {
        use iced_x86::Mnemonic::*;
        let select = |groups: &[Group], wanted: &dyn Fn(Code) -> bool| -> Vec<Code> {
            let codes = groups.iter().flat_map(|group| group.codes());
            codes.filter(|&code| code_sizes(code).contains(&bits) && wanted(code)).collect()
        };
        let is_common = |code: Code| {
            let mnemonics = [Mov, Add, Sub, Cmp, Test, Lea, Push, Pop, Inc, Shl, Shr, Bt, Bts];
            mnemonics.contains(&code.mnemonic())
        };
        let is_branch = |code: Code| code.is_jcc_near() && code.op_code().operand_size() == bits;
        Self {
            bits,
            common: select(&[Group::Integer], &is_common),
            integer: select(&[Group::Integer], &can_be_mixed),
            vector: select(&[Group::LegacyVector, Group::Avx], &can_be_mixed),
            branches: select(&[Group::Integer], &is_branch),
            all: select(&[Group::Integer, Group::X87, Group::SavedState], &|_| true),
        }
    }

    fn by_size<T>(&self, narrow: T, wide: T) -> T {
        if self.bits == 64 { wide } else { narrow }
    }
}

#[derive(Default)]
struct Program {
    start: u64,
    bytes: Vec<u8>,
    /// Where each instruction is.
    places: Vec<u64>,
    /// Where the immediates are that can be overwritten with anything.
    patches: Vec<u64>,
    /// Instructions that end in a target: the end of each, and whether the target is relative.
    branches: Vec<(u64, bool)>,
}

impl Program {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn add(&mut self, bytes: &[u8]) {
        self.places.push(self.end());
        self.bytes.extend(bytes);
    }

    fn assemble(&mut self, instruction: Result<Instruction, iced_x86::IcedError>, bits: u32) {
        self.add(&encode(&instruction.unwrap(), bits, self.end()).unwrap().1);
    }

    fn add_random(&mut self, rng: &mut Rng, codes: &[Code], bits: u32) -> Option<()> {
        let mut state = State::default();
        state.selectors[Sreg::Cs as usize] =
            if bits == 64 { selector::USER_CODE_64 } else { selector::USER_CODE_32 };
        let reserved = pointers(bits);
        let setting = Setting {
            state: &state,
            rip: self.end(),
            address: DATA + 16 * rng.u64(..0x400),
            target: (0, self.end()),
            pointers: (!rng.one_in(40)).then(|| (reserved[rng.pick(&[0, 1, 3])], reserved[2])),
        };
        let code = rng.pick(codes);
        let (instruction, mut bytes) = random(rng, code, &setting)?;
        let kept = &reserved[..4 - usize::from(instruction.is_stack_instruction())];
        let mut factory = InstructionInfoFactory::new();
        let spoils = factory.info(&instruction).used_registers().iter().any(|used| {
            used.access() != OpAccess::Read
                && kept.iter().any(|r| r.full_register() == used.register().full_register())
        });
        if spoils && !rng.one_in(30) {
            return None;
        }
        if rng.one_in(8) {
            let may_lock = code.op_code().can_use_lock_prefix()
                && instruction.op0_kind() == iced_x86::OpKind::Memory;
            bytes.insert(0, if may_lock { 0xF0 } else { rng.pick(&[0x64, 0x65]) });
        }
        self.add(&bytes);
        Some(())
    }

    /// A region of a few instructions, which may break any rule. It retries if it aborts.
    fn add_region(&mut self, rng: &mut Rng, repertoire: &Repertoire) {
        let (bits, xop) = (repertoire.bits, |last| [0x8F, 0xE9, 0x78, 0x0F, last]);
        self.add(&xop(if rng.one_in(5) { 0xC4 } else { 0xC5 }));
        self.add_branch(repertoire.by_size(Code::Jne_rel32_32, Code::Jne_rel32_64), bits);
        // rCX or XMM1, and memory near rBP.
        let operands = [(); 2].map(|()| [0x4D, rng.pick(&[0, 8, 0x30, 0x3E, 0x40, 0xC0])]);
        for step in 0..rng.usize(2..10) {
            let loads: [&[u8]; 6] = [
                &[0x8B],
                &[0x8B],
                &[0x8A],
                &[0x0F, 0x0D],
                &[0x66, 0x0F, 0x6E],
                &[0xF3, 0x0F, 0x6F],
            ];
            let stores: [&[u8]; 4] = [&[0x89], &[0x88], &[0x66, 0x0F, 0x7E], &[0x66, 0x0F, 0x7F]];
            let (opcode, operand) = match rng.u8(..6) {
                _ if step < 2 => (rng.pick(&loads), operands[step]),
                0..3 => (rng.pick(&stores[..2 + 2 * usize::from(step > 5)]), rng.pick(&operands)),
                _ => {
                    self.add_random(rng, &repertoire.common, bits);
                    continue;
                }
            };
            self.add(&[&[0xF0], opcode, &operand].concat());
        }
        if !rng.one_in(8) {
            self.add(&xop(0xC7));
        }
    }

    fn add_branch(&mut self, code: Code, bits: u32) {
        self.assemble(Instruction::with_branch(code, self.end()), bits);
        self.branches.push((self.end(), true));
    }

    fn generate(rng: &mut Rng, repertoire: &Repertoire, regions: bool) -> Self {
        let bits = repertoire.bits;
        let mut program = Self { start: SEAM - rng.u64(100..900), ..Self::default() };
        let jump = repertoire.by_size(Code::Jmp_rel32_32, Code::Jmp_rel32_64);
        let rewrites = rng.one_in(3);
        while program.places.len() < INSTRUCTIONS {
            let kind = rng.u8(..100);
            match kind {
                0..10 if regions => program.add_region(rng, repertoire),
                0..76 => {
                    let codes = match kind {
                        0..36 => &repertoire.common,
                        36..63 => &repertoire.integer,
                        63..75 => &repertoire.vector,
                        _ => &repertoire.all,
                    };
                    program.add_random(rng, codes, bits);
                }
                76..88 => program.add_branch(rng.pick(&repertoire.branches), bits),
                88 => program.add_branch(jump, bits),
                89 | 90 => program
                    .add_branch(repertoire.by_size(Code::Call_rel32_32, Code::Call_rel32_64), bits),
                91 | 92 => {
                    // PUSH a target, and then RET, JMP [rSP] or CALL [rSP]
                    program.add(&[0x68, 0, 0, 0, 0]);
                    program.branches.push((program.end(), false));
                    let ways: [&[u8]; 3] = [&[0xC3], &[0xFF, 0x24, 0x24], &[0xFF, 0x14, 0x24]];
                    program.bytes.extend(rng.pick(&ways));
                }
                93 => {
                    // XOR EAX with a patch
                    program.add(&[0x35, 1, 2, 3, 4]);
                    program.patches.push(program.end() - 4);
                }
                94 if rewrites && !program.patches.is_empty() => {
                    let patch = MemoryOperand::with_displ(rng.pick(&program.patches), bits / 8);
                    program.assemble(Instruction::with1(Code::Inc_rm8, patch), bits);
                }
                // FLD1; CLD, SAHF or LODSB; FCHS; FSTP ST(1)
                94 => program.add(&[
                    0xD9,
                    0xE8,
                    rng.pick(&[0xFC, 0x9E, 0xAC]),
                    0xD9,
                    0xE0,
                    0xDD,
                    0xD9,
                ]),
                // CLI, STI and PUSHF
                95 | 96 => program.add(&[rng.pick(&[0xFA, 0xFB, 0x9C])]),
                // PUSH the trap flag; POPF
                97 if rng.one_in(8) => program.add(&[0x68, 0, 1, 0, 0, 0x9D]),
                98 | 99 => {
                    let (code, pointer) = (
                        repertoire.by_size(Code::Add_rm32_imm8, Code::Add_rm64_imm8),
                        pointers(bits)[rng.pick(&[0, 1, 3])],
                    );
                    program.assemble(Instruction::with2(code, pointer, 16 * rng.i32(-2..3)), bits);
                }
                _ => {}
            }
        }
        program.add_branch(jump, bits);
        for &(end, relative) in &program.branches {
            let target = rng.pick(&program.places).wrapping_sub(if relative { end } else { 0 });
            let at = (end - program.start) as usize;
            program.bytes[at - 4..at].copy_from_slice(&(target as u32).to_le_bytes());
        }
        program
    }

    /// A state somewhere in the program.
    fn state(&self, rng: &mut Rng, first: &CpuState, bits: u32) -> CpuState {
        let mut state = CpuState { rip: rng.pick(&self.places), ..first.clone() };
        state.gpr = std::array::from_fn(|_| rng.u64(..) >> rng.pick(&[0, 32, 56, 62]));
        for pointer in pointers(bits) {
            let seam = DATA + rng.u64(1..4) * PAGE_SIZE;
            let address = seam - 16 * rng.pick(&[0, 1, 4, 100, 200]) - rng.pick(&[0, 0, 0, 3, 8]);
            state.gpr[pointer.full_register().number()] = address;
        }
        if !rng.one_in(3) {
            state.gpr[R::RBP.number()] = DATA + 2 * PAGE_SIZE - 0x40;
        }
        state.gpr[R::RSI.number()] = 16 * rng.u64(..3);
        state.rflags = rng.u64(..) & rflags::STATUS | rflags::IOPL;
        state.sys[Sreg::Gs].base = 32;
        state.sys[Sreg::Fs].limit = (DATA + 2 * PAGE_SIZE) as u32;
        state.fpu.ymm.iter_mut().for_each(|register| rng.fill(register));
        state.fpu.mxcsr = rng.pick(&[0x1F80, 0x1F80, 0x1F80, 0xFFC0, 0x1E80]);
        state
    }
}

/// What happens to a machine from outside, between two turns. Its first page table is at `table`.
fn disturb(machine: &Machine, table: u64, program: &Program, rng: &mut Rng) {
    // The program may have overwritten the tables that lead there.
    let size = if machine.state().sys.long_mode() { 8 } else { 4 };
    let map = |page: u64, bits: u64| {
        machine
            .write(table + page / PAGE_SIZE * size, &(page | bits).to_le_bytes()[..size as usize]);
    };
    let data = DATA + rng.u64(..4) * PAGE_SIZE;
    let code = SEAM - rng.u64(..2) * PAGE_SIZE;
    match rng.u8(..40) {
        0 if !program.patches.is_empty() => {
            let at = GuestAddress(rng.pick(&program.patches));
            machine.interpreter.outsider().before_access(at, 1, Intent::Write);
            machine.ram.write(at, &[rng.u8(..)]);
        }
        // Nothing is flushed, so when these show depends on the TLB alone.
        1 => map(data, rng.pick(&[0, page::PRESENT | page::USER])),
        2..8 => map(data, page::OPEN),
        8 => map(code, page::OPEN | rng.pick(&[0, ACCESSED | DIRTY])),
        _ => {}
    }
}

fn memory(machine: &Machine) -> Vec<u8> {
    let mut bytes = vec![0; 0x1_A000];
    let (own, tables) = bytes.split_at_mut(0x1_4000);
    machine.ram.read(GuestAddress(SEAM - PAGE_SIZE), own);
    machine.ram.read(GuestAddress(machine.state().sys.cr3), tables);
    bytes
}

/// Runs a program on two vCPUs of each machine. Returns how many instructions each ran, how many
/// regions committed, and how many lost to the other vCPU.
fn compare(seed: u64, mode: Mode, repertoire: &Repertoire) -> [u64; 3] {
    let rng = &mut Rng::with_seed(seed);
    let (cpl, program) = (rng.pick(&[0, 3]), Program::generate(rng, repertoire, seed % 2 == 1));
    let isa = rng.pick(&[Isa::Spec, Isa::Micro2010]);
    let model = rng.pick(&[
        Model::Buffer(4),
        Model::default(),
        Model::QueuesAndCache,
        Model::AllSpeculative,
    ]);
    let jits = [Jit::Off, rng.pick(&[Jit::Eager, Jit::Eager, Jit::Hot])];
    let mut machines = jits.map(|jit| {
        Machine::of(
            mode,
            cpl,
            CpuModel::for_host(2, model.guaranteed_capacity()),
            Asf::new(2, isa, model),
            jit,
        )
    });
    let (first, mut data) = (machines[0].state(), vec![0; 4 * PAGE_SIZE as usize]);
    rng.fill(&mut data);
    for machine in &machines {
        machine.interpreter.set_seed(Some(seed));
        machine.write(program.start, &program.bytes);
        machine.write(DATA, &data);
    }
    let [table, _] = machines.each_mut().map(|machine| machine.map(0, page::OPEN));
    let mut running = [false; 2];
    for turn in 0..TURNS {
        let longest = rng.pick(&[60, 300, 3000]);
        let (id, length) = (rng.usize(..2), rng.u64(1..longest));
        let (state, outside) = (program.state(rng, &first, repertoire.bits), rng.fork());
        let [interpreted, compiled] = machines.each_mut().map(|machine| {
            disturb(machine, table, &program, &mut outside.clone());
            let cpu = &mut machine.cpus[id];
            if !running[id] {
                cpu.abort(Cause::Far);
                cpu.roll_back();
                // `set_state` would empty the TLB.
                (0..).zip(state.gpr).for_each(|(slot, value)| cpu.regs[slot] = value);
                (cpu.rip, cpu.sys, cpu.fpu) = (state.rip, state.sys.clone(), state.fpu.clone());
                cpu.set_rflags(state.rflags);
                cpu.refresh_mode();
            }
            let pause = cpu.resume(&mut { length }, Manner { exact: true, ..Manner::default() });
            (
                pause,
                cpu.retired(),
                cpu.state(),
                machine.delivery(id),
                machine.interpreter.asf().counts(),
            )
        });
        assert_eq!(compiled, interpreted, "seed {seed}, turn {turn}");
        assert!(memory(&machines[0]) == memory(&machines[1]), "seed {seed}, turn {turn}: memory");
        running[id] = interpreted.0 == Pause::Elapsed && interpreted.3.is_none();
    }
    let compiles = machines[1].interpreter.code.compiler().has_code();
    assert!(compiles || jits[1] == Jit::Hot, "seed {seed}: nothing was compiled");
    let counts = machines[0].interpreter.asf().counts();
    [machines[0].interpreter.retired(), counts.committed, counts.contention]
}

fn compare_programs(mode: Mode, bits: u32, programs: u64) {
    let (repertoire, first) = (Repertoire::new(bits), setting("ASFVM_TEST_SEED", 0));
    let programs = programs * setting("ASFVM_TEST_SCALE", 1);
    let figures =
        Vec::from_iter((first..first + programs).map(|seed| compare(seed, mode, &repertoire)));
    let [ran, commits, defeats] =
        [0, 1, 2].map(|at| figures.iter().map(|each| each[at]).sum::<u64>());
    println!("{ran} instructions, {commits} commits and {defeats} defeats in {programs} programs");
    assert!(commits > 10 * programs && defeats > programs / 2, "too few regions");
    assert!(ran > programs * TURNS as u64 * 10, "only {ran} instructions ran");
}

#[test]
fn programs_of_64_bit_code() {
    compare_programs(Mode::Long, 64, 150);
}

#[test]
fn programs_of_32_bit_code() {
    compare_programs(Mode::Compatibility, 32, 50);
    compare_programs(Mode::Protected, 32, 25);
}
