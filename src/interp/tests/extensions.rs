//! The later extensions, where a comparison with the host cannot judge them: in and beside regions,
//! with a seed, and those that the interpreter computes by itself, which many hosts lack.

use iced_x86::CpuidFeature as F;

use super::asf_rulings::{COMMIT, DECLARE, DECLARE_OWNED, NOP, SPECULATE};
use super::harness::{DATA, Machine, Mode, page};
use crate::asf::{Asf, Isa, Model};
use crate::x86::bits::rflags::{CF, STATUS, ZF};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::{Exception, vector};
use crate::x86::state::gpr::{RAX, RBX, RCX, RDX};

/// A line other than that at [`DATA`].
const OTHER: u64 = DATA + 0x100;
const OLD: u64 = 0x1111_2222_3333_4444;

const CLFLUSHOPT: &[u8] = &[0x66, 0x0F, 0xAE, 0x3B];
const CLWB: &[u8] = &[0x66, 0x0F, 0xAE, 0x33];
/// MOV RAX, RBX comes first.
const CLZERO: &[u8] = &[0x48, 0x89, 0xD8, 0x0F, 0x01, 0xFC];
/// To the memory at RBX: RCX, and the line at RDX.
const MOVDIRI: &[u8] = &[0x48, 0x0F, 0x38, 0xF9, 0x0B];
const MOVDIR64B: &[u8] = &[0x66, 0x0F, 0x38, 0xF8, 0x1A];
/// From the line at RBX to that at RDX.
const MOVDIR64B_BACK: &[u8] = &[0x66, 0x0F, 0x38, 0xF8, 0x13];
/// CMPBXADD [RBX], RCX, RDX
const CMPBXADD: &[u8] = &[0xC4, 0xE2, 0xE9, 0xE2, 0x0B];
/// LOCK MOV [RBX], RCX
const LOCK_STORE: &[u8] = &[0xF0, 0x48, 0x89, 0x0B];
const SERIALIZE: &[u8] = &[0x0F, 0x01, 0xE8];
/// RDSEED RCX
const RDSEED: &[u8] = &[0x48, 0x0F, 0xC7, 0xF9];
const STORES: [&[u8]; 4] = [CLZERO, MOVDIRI, MOVDIR64B, CMPBXADD];

/// Two vCPUs, whose RBX points at a line of [`OLD`] and RDX at another line.
fn machine_with(model: CpuModel) -> Machine {
    let mut machine = Machine::of(
        Mode::Long,
        3,
        model,
        Asf::new(2, Isa::Spec, Model::Buffer(256)),
        crate::interp::Jit::Eager,
    );
    machine.write(DATA, bytemuck::bytes_of(&[OLD; 9]));
    for cpu in &mut machine.cpus {
        let mut state = cpu.state();
        (state.gpr[RBX], state.gpr[RCX], state.gpr[RDX]) = (DATA, 7, OTHER);
        cpu.set_state(&state);
    }
    machine
}

fn machine() -> Machine {
    machine_with(CpuModel::with(2, Some(256), |_| true))
}

fn fault_of(machine: &mut Machine, code: &[u8]) -> Option<Exception> {
    machine.run(code).err().map(|delivery| delivery.exception)
}

#[test]
fn each_is_undefined_unless_it_is_offered() {
    for (feature, code) in [
        (F::CLFLUSHOPT, CLFLUSHOPT),
        (F::CLWB, CLWB),
        (F::CLZERO, CLZERO),
        (F::MOVDIRI, MOVDIRI),
        (F::MOVDIR64B, MOVDIR64B),
        (F::CMPCCXADD, CMPBXADD),
        (F::SERIALIZE, SERIALIZE),
    ] {
        assert_eq!(fault_of(&mut machine(), code), None, "{feature:?}");
        let without = CpuModel::with(2, Some(256), |other| other.instructions != Some(feature));
        assert_eq!(fault_of(&mut machine_with(without), code), Some(Exception::UD), "{feature:?}");
    }
}

#[test]
fn they_contend_as_loads_or_as_stores() {
    let reads = [CLWB, MOVDIR64B_BACK].map(|code| (code, false));
    let writes = STORES.into_iter().chain([CLFLUSHOPT]).map(|code| (code, true));
    for (code, writes) in reads.into_iter().chain(writes) {
        for (declarator, owned) in [(DECLARE, false), (DECLARE_OWNED, true)] {
            let mut machine = machine();
            machine.run(&[SPECULATE, declarator].concat()).unwrap();
            machine.run_on(1, code).unwrap();
            let aborted = !machine.interpreter.asf().in_region(0);
            assert_eq!(aborted, owned || writes, "{code:x?}, owned: {owned}");
        }
    }
}

#[test]
fn none_sees_a_speculative_value_or_loses_its_store_to_the_rollback() {
    for (code, at, expected) in
        [(MOVDIR64B_BACK, OTHER, OLD), (CLWB, DATA, OLD), (CLZERO, DATA, 0), (MOVDIR64B, DATA, 0)]
    {
        let mut machine = machine();
        machine.run(&[SPECULATE, DECLARE_OWNED, LOCK_STORE].concat()).unwrap();
        machine.run_on(1, code).unwrap();
        assert_eq!(machine.read(at, 8), expected, "{code:x?}");
    }
}

#[test]
fn in_a_region_their_stores_are_plain_ones() {
    for code in STORES {
        assert_eq!(fault_of(&mut machine(), &[SPECULATE, code, COMMIT].concat()), None);
        let mut machine = machine();
        let fault = fault_of(&mut machine, &[SPECULATE, DECLARE, code, NOP].concat());
        assert_eq!((fault, machine.read(DATA, 8)), (Some(Exception::GP0), OLD), "{code:x?}");
    }
}

#[test]
fn a_region_survives_flushing_its_own_line_and_serialising() {
    let mut machine = machine();
    let region = [SPECULATE, DECLARE_OWNED, LOCK_STORE, CLWB, CLFLUSHOPT, SERIALIZE, COMMIT];
    machine.run(&region.concat()).unwrap();
    assert_eq!((machine.state().gpr[RAX], machine.read(DATA, 8)), (0, 7));
}

#[test]
fn only_the_stores_need_a_writable_page() {
    let refused = Some(Exception { vector: vector::PF, code: 7 });
    let cases = STORES.map(|code| (code, refused));
    for (code, expected) in cases.into_iter().chain([(CLWB, None), (CLFLUSHOPT, None)]) {
        let mut machine = machine();
        machine.map(DATA, DATA | page::PRESENT | page::USER);
        assert_eq!(fault_of(&mut machine, code), expected, "{code:x?}");
    }
}

#[test]
fn clzero_clears_the_line_around_its_address() {
    let mut machine = machine();
    machine.edit(|state| state.gpr[RBX] = DATA + 33);
    machine.run(CLZERO).unwrap();
    assert_eq!([0, 56, 64].map(|offset| machine.read(DATA + offset, 8)), [0, 0, OLD]);
}

#[test]
fn movdir64b_copies_from_anywhere_to_a_whole_line() {
    let mut machine = machine();
    machine.edit(|state| state.gpr[RBX] = DATA + 2);
    machine.run(MOVDIR64B_BACK).unwrap();
    let copied = OLD.rotate_right(16);
    assert_eq!([0, 56, 64].map(|offset| machine.read(OTHER + offset, 8)), [copied, copied, 0]);
    assert_eq!(fault_of(&mut machine, MOVDIR64B), Some(Exception::GP0));
}

#[test]
fn cmpccxadd_adds_if_its_condition_holds() {
    for (bound, stored, flags) in [(OLD + 1, OLD + OTHER, CF), (OLD, OLD, ZF), (OLD - 1, OLD, 0)] {
        let mut machine = machine();
        machine.edit(|state| state.gpr[RCX] = bound);
        machine.run(CMPBXADD).unwrap();
        let state = machine.state();
        let found = (machine.read(DATA, 8), state.gpr[RCX], state.rflags & (CF | ZF));
        assert_eq!(found, (stored, OLD, flags));
    }
    let mut machine = machine();
    machine.edit(|state| state.gpr[RBX] = DATA + 4);
    assert_eq!(fault_of(&mut machine, CMPBXADD), Some(Exception::GP0));
}

#[test]
fn rdseed_follows_from_the_seed_and_never_fails() {
    let draws = |seed| {
        let mut machine = machine();
        machine.interpreter.set_seed(Some(seed));
        [(); 2].map(|()| {
            machine.run(RDSEED).unwrap();
            assert_eq!(machine.state().rflags & STATUS, CF);
            machine.state().gpr[RCX]
        })
    };
    let first = draws(1);
    assert!(first == draws(1) && first != draws(2) && first[0] != first[1], "{first:x?}");
}
