//! The system's side of the x87, and saving and restoring the floating-point state.

use std::collections::BTreeSet;

use iced_x86::{Code, Decoder, DecoderOptions};

use super::super::harness::{CODE, DATA, Machine, Mode};
use super::{fault, gp};
use crate::interp::cpu::slot::{RAX, RBX};
use crate::x86::bits::{cr0, cr4, xcr0};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::Sreg;
use crate::x86::state::FpuState;

const FWAIT: [u8; 1] = [0x9B];
const FLD1: [u8; 2] = [0xD9, 0xE8];
const FLDZ: [u8; 2] = [0xD9, 0xEE];
const FDIVP: [u8; 2] = [0xDE, 0xF9];
const FNSTSW_AX: [u8; 2] = [0xDF, 0xE0];
const FNCLEX: [u8; 2] = [0xDB, 0xE2];
const FXSAVE: [u8; 3] = [0x0F, 0xAE, 0x03];
const FXRSTOR: [u8; 3] = [0x0F, 0xAE, 0x0B];
const XSAVE: [u8; 3] = [0x0F, 0xAE, 0x23];
const XRSTOR: [u8; 3] = [0x0F, 0xAE, 0x2B];

/// A machine whose rBX points at the data, and whose rAX asks for every component.
fn machine(mode: Mode) -> Machine {
    let mut machine = Machine::new(mode, 0);
    machine.set(RBX, DATA);
    machine.set(RAX, 7);
    machine
}

/// The same, with no component in its initial state.
fn busy(mode: Mode) -> Machine {
    let mut machine = machine(mode);
    machine.edit(|state| (state.fpu.ymm, state.fpu.mxcsr) = ([[0x11; 32]; 16], 0x1F81));
    machine.run(&FLD1).unwrap();
    machine
}

/// XSAVE exists only where the host has AVX.
fn has_xsave(machine: &Machine) -> bool {
    machine.state().sys.cr4 & cr4::OSXSAVE != 0
}

#[test]
fn every_x87_instruction_of_the_model_is_defined() {
    let mut machine = machine(Mode::Long);
    let (first, mut defined) = (machine.state(), BTreeSet::new());
    for prefix in [0x3E, 0x66] {
        for escape in 0xD8..=0xDF {
            for modrm in (0xC0..=0xFF).chain((0..8).map(|operation| operation << 3 | 3)) {
                let code = [prefix, escape, modrm];
                machine.cpus[0].set_state(&first);
                if machine.outcome(&code) != Some(Exception::UD) {
                    defined.insert(Decoder::new(64, &code, DecoderOptions::AMD).decode().code());
                }
            }
        }
    }
    // The decoder takes the FWAIT that starts some mnemonics as an instruction of its own.
    let offered = Code::values().filter(|code| {
        let (form, model) = (code.op_code(), &machine.interpreter.model);
        form.table() == iced_x86::OpCodeTableKind::Normal
            && matches!(form.op_code(), 0xD8..=0xDF | 0xD800..=0xDFFF)
            && !form.fwait()
            && code.cpuid_features().iter().all(|&feature| model.offers(feature))
    });
    assert_eq!(defined, offered.collect());
}

#[test]
fn cr0_decides_what_is_not_available() {
    let cases: [(u64, &[u8], bool); 8] = [
        (cr0::TS, &FLD1, true),
        (cr0::EM, &FLD1, true),
        (cr0::TS, &FNSTSW_AX, true),
        (cr0::TS, &FXSAVE, true),
        (cr0::EM, &FXRSTOR, true),
        (cr0::TS | cr0::MP, &FWAIT, true),
        (cr0::TS, &FWAIT, false),
        (cr0::EM | cr0::MP, &FWAIT, false),
    ];
    for case @ (bits, code, faults) in cases {
        let mut machine = machine(Mode::Long);
        machine.edit(|state| state.sys.cr0 = state.sys.cr0 & !cr0::MP | bits);
        assert_eq!(machine.outcome(code), faults.then_some(fault(vector::NM, 0)), "{case:x?}");
    }
}

#[test]
fn an_unmasked_exception_waits_for_the_next_waiting_instruction() {
    for (next, faults) in [(&FWAIT[..], true), (&FLD1, true), (&[FNCLEX, FLD1].concat(), false)] {
        let mut machine = machine(Mode::Long);
        machine.edit(|state| state.fpu.control = 0x37B);
        machine.run(&[FLD1, FLDZ, FDIVP, FNSTSW_AX].concat()).unwrap();
        // Busy, two values on the stack still, the summary bit, and a division by zero.
        assert_eq!(machine.get(RAX), 0xB084);
        let fpu = machine.state().fpu;
        assert_eq!((fpu.last_ip, fpu.last_opcode), (CODE + 4, 0x6F9));
        let delivered = machine.run(next).err().map(|delivery| (delivery.exception, delivery.rip));
        assert_eq!(delivered, faults.then_some((fault(vector::MF, 0), CODE + 8)));
    }
}

#[test]
fn a_faulting_access_leaves_the_x87_alone() {
    // FSTP, FISTP, FADD, FLD, FNSTENV, FNSAVE and FRSTOR
    let codes = [
        [0xDD, 0x1B],
        [0xDF, 0x3B],
        [0xDC, 0x03],
        [0xDB, 0x2B],
        [0xD9, 0x33],
        [0xDD, 0x33],
        [0xDD, 0x23],
    ];
    for (code, control) in codes.into_iter().flat_map(|code| [(code, 0x37F), (code, 0x340)]) {
        let mut machine = machine(Mode::Long);
        machine.map(DATA + 0x1000, 0);
        machine.edit(|state| state.fpu.control = control);
        machine.set(RBX, DATA + 0xFFC);
        // FLDPI, which no store can do exactly
        machine.run(&[0xD9, 0xEB]).unwrap();
        let before = machine.state().fpu;
        assert_eq!(machine.outcome(&code).map(|fault| fault.vector), Some(vector::PF));
        assert_eq!(machine.state().fpu, before, "{code:x?}");
    }
}

#[test]
fn a_real_mode_environment_has_linear_addresses() {
    let mut machine = machine(Mode::Real);
    machine.edit(|state| {
        (state.sys[Sreg::Es].selector, state.sys[Sreg::Es].base) = (0x3000, 0x3_0000)
    });
    // FLD DWORD ES:[BX]; FNSTENV [BX]
    machine.run(&[0x26, 0xD9, 0x07, 0xD9, 0x37]).unwrap();
    let saved = machine.state().fpu;
    let words = [0, 2, 4, 6, 8, 10, 12].map(|offset| machine.read(DATA + offset, 2));
    assert_eq!(words, [0x37F, 0x3800, 0x7FFF, CODE, 0x107, DATA, 0x3000]);
    // FNINIT; FLDENV [BX]
    machine.run(&[0xDB, 0xE3, 0xD9, 0x27]).unwrap();
    assert_eq!(machine.state().fpu, saved);
}

#[test]
fn a_save_writes_only_the_registers_of_its_mode() {
    for (mode, enabled, end) in
        [(Mode::Long, cr4::OSFXSR, 416), (Mode::Protected, cr4::OSFXSR, 288), (Mode::Long, 0, 160)]
    {
        let mut machine = busy(mode);
        machine.edit(|state| state.sys.cr4 = state.sys.cr4 & !cr4::OSFXSR | enabled);
        machine.write(DATA, &[0xEE; 512]);
        machine.run(&FXSAVE).unwrap();
        assert_eq!((0..512).rfind(|at| machine.read(DATA + at, 1) != 0xEE), Some(end - 1));
    }
}

#[test]
fn a_restore_takes_what_is_asked_for_and_initialises_what_is_not_stored() {
    let (saved, initial) = (busy(Mode::Long).state().fpu, FpuState::default());
    for (asked, stored) in (0..8).flat_map(|asked| (0..8).map(move |stored| (asked, stored))) {
        let mut machine = busy(Mode::Long);
        if !has_xsave(&machine) {
            return assert_eq!(machine.outcome(&XSAVE), Some(Exception::UD));
        }
        machine.run(&XSAVE).unwrap();
        assert_eq!(machine.read(DATA + 512, 8), 7);
        machine.write_u64(DATA + 512, stored);
        let other = FpuState { ymm: [[0x22; 32]; 16], tags: 3, mxcsr: 0x1F82, ..initial.clone() };
        machine.edit(|state| state.fpu = other.clone());
        machine.set(RAX, asked);
        machine.run(&XRSTOR).unwrap();
        let source = |component: u64| match (asked & component, stored & component) {
            (0, _) => &other,
            (_, 0) => &initial,
            _ => &saved,
        };
        let fpu = machine.state().fpu;
        assert_eq!((fpu.tags, fpu.x87), (source(xcr0::X87).tags, source(xcr0::X87).x87));
        assert_eq!(fpu.ymm[15][..16], source(xcr0::SSE).ymm[15][..16]);
        assert_eq!(fpu.ymm[15][16..], source(xcr0::AVX).ymm[15][16..]);
        assert_eq!(fpu.mxcsr, if asked & !xcr0::X87 == 0 { other.mxcsr } else { saved.mxcsr });
    }
}

#[test]
fn a_compacted_area_restores_what_it_stores_and_initialises_the_rest() {
    const XSAVEC: [u8; 3] = [0x0F, 0xC7, 0x23];
    let mut machine = busy(Mode::Long);
    let saved = machine.state().fpu;
    if !is_x86_feature_detected!("xsavec") || !has_xsave(&machine) {
        return assert_eq!(machine.outcome(&XSAVEC), Some(Exception::UD));
    }
    machine.run(&XSAVEC).unwrap();
    assert_eq!([machine.read(DATA + 512, 8), machine.read(DATA + 520, 8)], [7, 1 << 63 | 7]);
    machine.edit(|state| state.fpu = FpuState::default());
    machine.run(&XRSTOR).unwrap();
    let fpu = machine.state().fpu;
    assert_eq!((fpu.ymm, fpu.x87, fpu.mxcsr), (saved.ymm, saved.x87, saved.mxcsr));

    // As PVM leaves it on a host with AVX-512, when only the upper halves are in use.
    machine.write_u64(DATA + 512, xcr0::AVX);
    machine.write_u64(DATA + 520, 1 << 63 | 0xE6);
    machine.run(&XRSTOR).unwrap();
    let fpu = machine.state().fpu;
    assert_eq!(
        (fpu.mxcsr, &fpu.ymm[3][..16], &fpu.ymm[3][16..]),
        (0x1F80, &[0; 16][..], &saved.ymm[3][16..])
    );
    machine.write_u64(DATA + 512, xcr0::X87);
    assert_eq!(machine.outcome(&XRSTOR), Some(gp(0)));
}

#[test]
fn a_bad_area_restores_nothing() {
    // How far the area is from its alignment, and a byte of it that is all ones.
    let cases = [
        (FXRSTOR, 8, 0),
        (FXRSTOR, 0, 26),
        (XRSTOR, 32, 0),
        (XRSTOR, 0, 27),
        (XRSTOR, 0, 512),
        (XRSTOR, 0, 520),
        (XRSTOR, 0, 528),
    ];
    for case @ (code, offset, bad) in cases {
        let mut machine = busy(Mode::Long);
        machine.write(DATA + bad, &[0xFF]);
        machine.set(RBX, DATA + offset);
        let before = machine.state().fpu;
        let expected = if code == FXRSTOR || has_xsave(&machine) { gp(0) } else { Exception::UD };
        assert_eq!(
            (machine.outcome(&code), machine.state().fpu),
            (Some(expected), before),
            "{case:x?}"
        );
    }
}
