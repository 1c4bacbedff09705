//! Far transfers between rings: call gates, far returns, IRET and the fast system calls.

use super::super::harness::selector::*;
use super::super::harness::{CODE, DATA, GDT, KERNEL_STACK, Machine, Mode, STACK, flat_segment};
use super::{fault, gate, gp, segment};
use crate::interp::Unsupported;
use crate::interp::cpu::slot::{RBX, RCX, RDX, RSP};
use crate::interp::{Fatal, Pause};
use crate::x86::bits::{efer, rflags};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::system_type::{CALL_GATE, CALL_GATE_16, TASK_GATE};
use crate::x86::segment::{Sreg, attr};

const CALL: [u8; 2] = [0xFF, 0x1B];
const JMP: [u8; 2] = [0xFF, 0x2B];
const TARGET: u64 = DATA + 0x100;

/// A machine whose rBX points at a far pointer to `descriptor`.
fn aimed_at(mode: Mode, cpl: u8, descriptor: u64) -> Machine {
    let mut machine = Machine::new(mode, cpl);
    machine.write_u64(GDT + u64::from(FREE), descriptor);
    machine.write_u64(DATA, u64::from(FREE) << 32 | TARGET);
    machine.set(RBX, DATA);
    machine
}

/// CS, rIP, SS and rSP.
fn position(machine: &Machine) -> (u16, u64, u16, u64) {
    let state = machine.state();
    assert_eq!(u16::from(state.sys.cpl), state.sys[Sreg::Cs].selector & 3);
    (state.sys[Sreg::Cs].selector, state.rip, state.sys[Sreg::Ss].selector, machine.get(RSP))
}

#[test]
fn a_call_gate_copies_arguments_to_the_inner_stack() {
    for (kind, size, prefix) in [(CALL_GATE, 4, 0x3E), (CALL_GATE_16, 2, 0x66)] {
        let mut machine = aimed_at(Mode::Protected, 3, gate(kind, 3, KERNEL_CODE_32, TARGET, 2));
        machine.stack(size, &[11, 22]);
        let (outer, bytes) = (machine.get(RSP), size as u64);
        machine.step(&CALL);
        assert_eq!(
            position(&machine),
            (KERNEL_CODE_32, TARGET, KERNEL_DATA, KERNEL_STACK - 6 * bytes)
        );
        let frame = [CODE + 2, USER_CODE_32.into(), 11, 22, outer, USER_DATA.into()];
        assert_eq!(machine.top(size), frame);
        // RETF, dropping the arguments
        machine.step(&[prefix, 0xCA, 2 * size as u8, 0]);
        assert_eq!(position(&machine), (USER_CODE_32, CODE + 2, USER_DATA, STACK));
    }
}

#[test]
fn a_long_mode_call_gate_copies_nothing_and_leaves_ss_null() {
    for (mode, code) in [(Mode::Long, USER_CODE_64), (Mode::Compatibility, USER_CODE_32)] {
        let mut machine = aimed_at(mode, 3, gate(CALL_GATE, 3, KERNEL_CODE_64, TARGET, 2));
        machine.step(&CALL);
        assert_eq!(position(&machine), (KERNEL_CODE_64, TARGET, 0, KERNEL_STACK - 32));
        assert_eq!(machine.top(8), [CODE + 2, code.into(), STACK, USER_DATA.into()]);
        machine.step(&[0x48, 0xCB]);
        assert_eq!(position(&machine), (code, CODE + 2, USER_DATA, STACK));
    }
}

#[test]
fn a_far_transfer_checks_its_gate_and_its_target() {
    let to = |dpl, code| gate(CALL_GATE, dpl, code, TARGET, 0);
    let code = |dpl, limit| segment(0, dpl, attr::CODE | attr::BIG, 0, limit).descriptor();
    let cases = [
        (Mode::Protected, to(2, KERNEL_CODE_32), CALL, gp(FREE)),
        (Mode::Protected, to(3, KERNEL_CODE_32) ^ 1 << 47, CALL, fault(vector::NP, FREE)),
        (Mode::Protected, to(3, KERNEL_CODE_32), JMP, gp(KERNEL_CODE_32)),
        (Mode::Protected, to(3, KERNEL_DATA), CALL, gp(KERNEL_DATA)),
        (Mode::Protected, to(3, 0), CALL, gp(0)),
        (Mode::Protected, code(0, 0xFFFF), CALL, gp(FREE)),
        (Mode::Protected, code(3, 0xFF), JMP, gp(0)),
        (Mode::Protected, code(3, 0xFFFF) ^ 1 << 47, JMP, fault(vector::NP, FREE)),
        (Mode::Long, code(3, 0xFFFF) | 1 << 53, JMP, gp(FREE)),
        (Mode::Long, to(3, KERNEL_CODE_32), CALL, gp(KERNEL_CODE_32)),
        (Mode::Long, gate(CALL_GATE_16, 3, KERNEL_CODE_64, TARGET, 0), CALL, gp(FREE)),
        (Mode::Long, gate(TASK_GATE, 3, TSS, 0, 0), CALL, gp(FREE)),
    ];
    for (mode, descriptor, transfer, exception) in cases {
        let delivery = aimed_at(mode, 3, descriptor).run(&transfer).unwrap_err();
        assert_eq!(
            (delivery.exception, delivery.rip, delivery.stack),
            (exception, CODE, Some((USER_DATA, STACK))),
            "{descriptor:#x}"
        );
    }
}

#[test]
fn conforming_code_runs_at_the_callers_level() {
    let kind = attr::CODE | attr::DOWN_CONFORMING | attr::BIG;
    let mut machine = aimed_at(Mode::Protected, 3, segment(0, 0, kind, 0, 0xFFFF).descriptor());
    machine.step(&CALL);
    assert_eq!(position(&machine), (FREE | 3, TARGET, USER_DATA, STACK - 8));
}

#[test]
fn a_task_switch_ends_the_run() {
    let mut machine = aimed_at(Mode::Protected, 0, gate(TASK_GATE, 0, TSS, 0, 0));
    machine.place(&JMP);
    let unsupported = Fatal::Unsupported(Unsupported::TaskSwitch);
    assert_eq!(machine.cpus[0].run(1, true), Pause::Fatal(unsupported));
}

#[test]
fn a_return_outward_drops_the_inner_rings_segments() {
    let mut machine = Machine::new(Mode::Protected, 0);
    machine.edit(|state| state.sys[Sreg::Es] = flat_segment(USER_DATA));
    machine.stack(4, &[TARGET, USER_CODE_32.into(), 0x3203, DATA, USER_DATA.into()]);
    machine.step(&[0xCF]);
    assert_eq!(position(&machine), (USER_CODE_32, TARGET, USER_DATA, DATA));
    let state = machine.state();
    assert_eq!((state.sys[Sreg::Ds].selector, state.sys[Sreg::Es].selector), (0, USER_DATA));
    assert_eq!(state.rflags, 0x3203);
}

#[test]
fn iret_checks_its_whole_frame_before_it_loads_any() {
    let cases = [
        (3, TARGET, KERNEL_CODE_64, KERNEL_DATA, gp(KERNEL_CODE_64)),
        (0, TARGET, USER_CODE_64, KERNEL_DATA, gp(KERNEL_DATA)),
        (0, TARGET, USER_CODE_64, 3, gp(0)),
        (0, TARGET, KERNEL_CODE_32, 0, gp(0)),
        (0, TARGET, USER_DATA, USER_DATA, gp(USER_DATA & !3)),
        (0, 1 << 47, USER_CODE_64, USER_DATA, gp(0)),
    ];
    for case @ (cpl, rip, code, stack, exception) in cases {
        let mut machine = Machine::new(Mode::Long, cpl);
        machine.stack(8, &[rip, code.into(), rflags::CF, DATA, stack.into()]);
        let (cs, _, ss, rsp) = position(&machine);
        let delivery = machine.run(&[0x48, 0xCF]).unwrap_err();
        assert_eq!((delivery.exception, delivery.rip), (exception, CODE), "{case:x?}");
        assert_eq!((delivery.cs, delivery.stack), (cs, Some((ss, rsp))));
        assert_eq!(delivery.rflags & rflags::CF, 0);
    }
}

#[test]
fn user_code_cannot_load_privileged_flags() {
    let wanted = rflags::IF | rflags::IOPL | rflags::VM | rflags::VIF | rflags::DF;
    // POPFD and IRETD
    for (code, frame) in [(0x9D, &[wanted][..]), (0xCF, &[TARGET, USER_CODE_32.into(), wanted])] {
        let mut machine = Machine::new(Mode::Protected, 3);
        machine.stack(4, frame);
        machine.step(&[code]);
        assert_eq!(machine.state().rflags, rflags::DF | rflags::FIXED);
    }
}

#[test]
fn legacy_system_calls_go_in_and_out() {
    let mut machine = Machine::new(Mode::Protected, 3);
    machine.edit(|state| {
        let msrs = &mut state.sys.msrs;
        (msrs.star, state.sys.efer) = (0x0023_0008 << 32 | TARGET, efer::SCE);
        (msrs.sysenter_cs, msrs.sysenter_eip, msrs.sysenter_esp) = (8, TARGET, KERNEL_STACK);
    });
    machine.step(&[0x0F, 0x05]);
    assert_eq!((position(&machine), machine.get(RCX)), ((0x08, TARGET, 0x10, STACK), CODE + 2));
    machine.step(&[0x0F, 0x07]);
    assert_eq!(position(&machine), (0x23, CODE + 2, 0x2B, STACK));
    assert_ne!(machine.state().rflags & rflags::IF, 0);
    machine.step(&[0x0F, 0x34]);
    assert_eq!(position(&machine), (0x08, TARGET, 0x10, KERNEL_STACK));
    machine.set(RCX, STACK - 4);
    machine.set(RDX, CODE);
    machine.step(&[0x0F, 0x35]);
    assert_eq!(position(&machine), (0x1B, CODE, 0x23, STACK - 4));
    assert_eq!(Machine::new(Mode::Compatibility, 3).outcome(&[0x0F, 0x34]), Some(Exception::UD));
}
