//! What a comparison with the host cannot show: coverage, enabling, and the loan of MXCSR.

use std::collections::BTreeMap;

use iced_x86::{Code, CpuidFeature as F, Decoder, DecoderOptions};

use super::host::{DEFAULT_MXCSR, read_mxcsr};
use crate::interp::tests::VECTOR_SETS;
use crate::interp::tests::harness::{CODE, DATA, Machine, Mode};
use crate::x86::bits::{cr0, cr4, xcr0};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::vector::{MF, NM, PF, UD, XF};
use crate::x86::state::CpuState;
use crate::x86::state::gpr::RBX;

/// The vector of the exception that `code` raises after `change`, if any.
fn outcome(mode: Mode, code: &[u8], change: impl FnOnce(&mut CpuState)) -> Option<u8> {
    let mut machine = Machine::new(mode, 0);
    machine.edit(change);
    machine.run(code).err().map(|delivery| delivery.exception.vector)
}

/// One encoding of each instruction in the legacy and VEX maps that start with 0Fh.
fn encodings(bitness: u32) -> BTreeMap<Code, Vec<u8>> {
    let mut heads = Vec::new();
    for (pp, prefix) in [&[][..], &[0x66], &[0xF3], &[0xF2]].into_iter().enumerate() {
        for (map, escape) in [&[0x0F][..], &[0x0F, 0x38], &[0x0F, 0x3A]].into_iter().enumerate() {
            heads.extend([&[][..], &[0x48]].map(|rex| [prefix, rex, escape].concat()));
            heads.push([&[0x66], prefix, escape].concat());
            let vex = |w_and_l: u8| vec![0xC4, 0xE1 + map as u8, 0x78 | w_and_l | pp as u8];
            heads.extend([0, 0x04, 0x80, 0x84].map(vex));
        }
    }
    let mut found = BTreeMap::new();
    for head in heads {
        // A register, or memory at rBX plus rDI or vector register 7.
        let mut bytes = [&head[..], &[0, 0, 0x3B, 0, 0]].concat();
        for modrm in (0..8).map(|reg| 0x04 | reg << 3).chain(0xC0..=0xFF) {
            for opcode in 0..=u8::MAX {
                (bytes[head.len()], bytes[head.len() + 1]) = (opcode, modrm);
                let decoded = Decoder::new(bitness, &bytes, DecoderOptions::AMD).decode();
                found.entry(decoded.code()).or_insert_with(|| bytes[..decoded.len()].to_vec());
            }
        }
    }
    found
}

#[test]
fn every_instruction_of_the_offered_sets_exists() {
    let model = CpuModel::for_host(1, None);
    for (mode, bitness) in [(Mode::Long, 64), (Mode::Protected, 32)] {
        let (encodings, mut machine) = (encodings(bitness), Machine::new(mode, 0));
        let mut start = machine.state();
        start.gpr[RBX] = DATA;
        let exists = |code: &Code| {
            let features = code.cpuid_features();
            code.op_code().is_available_in_mode(bitness)
                && features.iter().any(|feature| VECTOR_SETS.contains(feature))
                && features.iter().all(|&feature| feature != F::FPU && model.offers(feature))
        };
        let codes: Vec<Code> = Code::values().filter(exists).collect();
        assert!(codes.contains(&Code::Paddb_mm_mmm64));
        for code in codes {
            machine.edit(|state| state.clone_from(&start));
            let bytes = encodings.get(&code).unwrap_or_else(|| panic!("{code:?} was not found"));
            assert_eq!(machine.run(bytes), Ok(()), "{code:?} in {mode:?} mode");
        }
    }
}

/// This holds for the sets that the host lacks too, and so cannot run.
#[test]
fn every_instruction_of_the_later_sets_has_a_row() {
    let model = CpuModel::with(1, None, |_| true);
    let later = &VECTOR_SETS[VECTOR_SETS.iter().position(|&set| set == F::AES).unwrap()..];
    for code in encodings(64).into_keys() {
        let features = code.cpuid_features();
        if features.iter().any(|feature| later.contains(feature)) {
            assert!(features.iter().all(|&feature| model.offers(feature)), "{code:?}");
            assert!(super::table::find(code.mnemonic() as u16).is_some(), "{code:?}");
        }
    }
}

/// PADDB on MMX, PADDB on XMM, CVTPS2PI and VPADDB.
const PROBES: [&[u8]; 4] = [
    &[0x0F, 0xFC, 0xC1],
    &[0x66, 0x0F, 0xFC, 0xC1],
    &[0x0F, 0x2D, 0xC1],
    &[0xC5, 0xF9, 0xFC, 0xC1],
];

#[test]
fn each_unit_heeds_its_own_controls() {
    type Change = fn(&mut CpuState);
    let (ud, nm, mf) = (Some(UD), Some(NM), Some(MF));
    let cases: [(Mode, Change, [Option<u8>; 4]); 8] = [
        (Mode::Long, |state| state.sys.cr0 |= cr0::EM, [ud, ud, ud, None]),
        (Mode::Long, |state| state.sys.cr0 |= cr0::TS, [nm; 4]),
        (Mode::Long, |state| state.sys.cr0 |= cr0::EM | cr0::TS, [ud, ud, ud, nm]),
        (Mode::Long, |state| state.sys.cr4 &= !cr4::OSFXSR, [None, ud, ud, None]),
        (Mode::Long, |state| state.sys.cr4 &= !cr4::OSXSAVE, [None, None, None, ud]),
        (Mode::Long, |state| state.sys.xcr0 &= !xcr0::AVX, [None, None, None, ud]),
        (
            Mode::Long,
            |state| (state.fpu.control, state.fpu.status) = (0x37E, 0x8081),
            [mf, None, mf, None],
        ),
        (Mode::Real, |_| {}, [None, None, None, ud]),
    ];
    let has_avx = CpuModel::for_host(1, None).offers(F::AVX);
    for (number, (mode, change, mut expected)) in cases.into_iter().enumerate() {
        if !has_avx {
            expected[3] = ud;
        }
        assert_eq!(PROBES.map(|code| outcome(mode, code, change)), expected, "case {number}");
    }
}

/// DIVSS XMM0, XMM1
const DIVIDE: [u8; 4] = [0xF3, 0x0F, 0x5E, 0xC1];

#[test]
fn an_unmasked_exception_is_undefined_unless_the_system_handles_it() {
    for (cr4, vector) in [(cr4::OSXMMEXCPT, XF), (0, UD)] {
        let raised = outcome(Mode::Long, &DIVIDE, |state| {
            (state.fpu.mxcsr, state.sys.cr4) = (0, state.sys.cr4 & !cr4::OSXMMEXCPT | cr4);
        });
        assert_eq!(raised, Some(vector));
    }
}

#[test]
fn the_host_and_the_guest_keep_their_own_rounding_and_flags() {
    const TOWARD_ZERO: u32 = DEFAULT_MXCSR | 3 << 13;
    const INEXACT: u32 = 1 << 5;
    for exact in [false, true] {
        let mut machine = Machine::new(Mode::Long, 0);
        machine.edit(|state| {
            state.fpu.mxcsr = TOWARD_ZERO;
            state.fpu.ymm[0][..4].copy_from_slice(&1f32.to_le_bytes());
            state.fpu.ymm[1][..4].copy_from_slice(&3f32.to_le_bytes());
        });
        // Then JMP to itself, so that the turn ends with no general body.
        machine.write(CODE, &[&DIVIDE[..], &[0xEB, 0xFE]].concat());
        // The host's own flags must not reach the guest.
        assert!((std::hint::black_box(0f32) / std::hint::black_box(0f32)).is_nan());
        machine.cpus[0].run(100, exact);
        assert_eq!(read_mxcsr() & !0x3F, DEFAULT_MXCSR);
        let fpu = machine.state().fpu;
        assert_eq!(fpu.ymm[0][..4], 0x3EAA_AAAAu32.to_le_bytes());
        assert_eq!(fpu.mxcsr, TOWARD_ZERO | INEXACT);
    }
}

#[test]
fn a_masked_store_that_faults_writes_nothing() {
    // VMASKMOVPS [RBX], XMM1, XMM1, with two elements in a page that is absent.
    let (code, start) = ([0xC4, 0xE2, 0x71, 0x2E, 0x0B], DATA + 0xFF8);
    for (selected, mut expected) in [(2, (None, u64::MAX)), (3, (Some(PF), 0))] {
        if !CpuModel::for_host(1, None).offers(F::AVX) {
            expected = (Some(UD), 0);
        }
        let mut machine = Machine::new(Mode::Long, 0);
        machine.map(DATA + 0x1000, 0);
        machine.edit(|state| {
            state.gpr[RBX] = start;
            state.fpu.ymm[1][..4 * selected].fill(0xFF);
        });
        let fault = machine.run(&code).err().map(|delivery| delivery.exception.vector);
        assert_eq!((fault, machine.read(start, 8)), expected);
    }
}
