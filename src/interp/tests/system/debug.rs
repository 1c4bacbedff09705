//! Single-stepping and breakpoints (APM 2, chapter 13).

use super::super::harness::{CODE, DATA, HANDLERS, Machine, Mode, selector};
use super::{NOP, UD2, gp};
use crate::interp::cpu::slot::{RAX, RBX, RCX, RDI};
use crate::x86::bits::dr6::{BD, BS, FIXED};
use crate::x86::bits::rflags::{RF, TF};
use crate::x86::bits::{cr4, dr7};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::Activity;

/// The LEN and R/W fields of a breakpoint.
const EXECUTE: u64 = 0b0000;
const WRITE_4: u64 = 0b1101;
const ACCESS_8: u64 = 0b1011;
const PORT_1: u64 = 0b0010;

const MOV_SS_AX: [u8; 2] = [0x8E, 0xD0];
const IRETQ: [u8; 2] = [0x48, 0xCF];

fn machine(flags: u64) -> Machine {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.edit(|state| state.rflags = flags);
    machine.set(RAX, selector::KERNEL_DATA.into());
    machine
}

/// Enables breakpoint 1.
fn with_breakpoint(mut machine: Machine, kind: u64, at: u64) -> Machine {
    machine.edit(|state| (state.sys.dr[1], state.sys.dr7) = (at, kind << 20 | 1 << 2 | dr7::FIXED));
    machine
}

/// If the first event is #DB, how far into `code` it returns to and the conditions in DR6.
fn trap(machine: &mut Machine, code: &[u8]) -> Option<(u64, u64)> {
    let delivery = machine.race(code);
    (delivery.exception.vector == vector::DB)
        .then(|| (delivery.rip - CODE, machine.state().sys.dr6 & !FIXED))
}

#[test]
fn tf_traps_after_the_first_instruction_that_starts_with_it() {
    assert_eq!(trap(&mut machine(TF), &[NOP, NOP]), Some((1, BS)));
    // A taken JMP
    assert_eq!(trap(&mut machine(TF), &[0xEB, 5]), Some((7, BS)));
    for (before, after, at) in [(0, TF, 2), (TF, 0, 1)] {
        let mut machine = machine(before);
        machine.stack(8, &[after]);
        // POPF
        assert_eq!(trap(&mut machine, &[0x9D, NOP, NOP]), Some((at, BS)));
    }
}

#[test]
fn a_step_is_not_reported_for_a_fault_or_a_software_interrupt() {
    for code in [UD2, [0xCD, 0x40]] {
        let mut machine = machine(TF);
        assert_eq!(trap(&mut machine, &code), None);
        assert_eq!(machine.delivery(0).unwrap().rflags & TF, TF);
        assert_eq!((machine.state().sys.dr6, machine.state().rflags & TF), (FIXED, 0));
    }
}

#[test]
fn a_step_ends_after_each_element_of_a_string() {
    let mut machine = machine(TF);
    machine.set(RCX, 3);
    machine.set(RDI, DATA);
    assert_eq!((trap(&mut machine, &[0xF3, 0xAA]), machine.get(RCX)), (Some((0, BS)), 2));
}

#[test]
fn syscall_is_stepped_according_to_the_flags_that_it_leaves() {
    for (mask, expected) in [(0, Some((2, BS))), (TF, None)] {
        let mut machine = machine(TF);
        machine.edit(|state| (state.sys.msrs.lstar, state.sys.msrs.sfmask) = (CODE + 2, mask));
        assert_eq!(trap(&mut machine, &[0x0F, 0x05, NOP]), expected);
    }
}

#[test]
fn a_load_of_ss_delays_a_trap_and_hides_the_next_breakpoint() {
    let code = [&MOV_SS_AX[..], &[NOP, NOP]].concat();
    assert_eq!(trap(&mut machine(TF), &code), Some((3, BS)));
    assert_eq!(trap(&mut with_breakpoint(machine(0), EXECUTE, CODE + 2), &code), None);
    assert_eq!(trap(&mut with_breakpoint(machine(0), EXECUTE, CODE + 3), &code), Some((3, 2)));
}

#[test]
fn a_load_of_ss_long_ago_hides_nothing() {
    let mut machine = machine(0);
    machine.edit(|state| state.sys.dr[0] = CODE + 6);
    machine.set(RBX, 1);
    // MOV DR7, RBX
    let code = [&MOV_SS_AX[..], &[NOP, 0x0F, 0x23, 0xFB, NOP]].concat();
    assert_eq!(trap(&mut machine, &code), Some((6, 1)));
}

#[test]
fn rf_passes_an_instruction_breakpoint_once() {
    let mut machine = with_breakpoint(machine(0), EXECUTE, CODE + 1);
    // INC ECX, and a JMP back to it
    assert_eq!(trap(&mut machine, &[NOP, 0xFF, 0xC1, 0xEB, 0xFC]), Some((1, 2)));
    assert_eq!((machine.get(RCX), machine.delivery(0).unwrap().rflags & RF), (0, 0));
    // OR BYTE [RSP + 18], 1, which sets RF in the frame
    machine.write(HANDLERS + 17, &[&[0x80, 0x4C, 0x24, 18, 1][..], &IRETQ].concat());
    machine.edit(|state| state.sys.activity = Activity::Running);
    assert_eq!((machine.run_to_handler().rip, machine.get(RCX)), (CODE + 1, 1));
}

#[test]
fn a_breakpoint_on_a_repeated_instruction_is_met_once() {
    let mut machine = with_breakpoint(machine(RF), EXECUTE, CODE);
    machine.set(RCX, 3);
    machine.set(RDI, DATA);
    assert_eq!((trap(&mut machine, &[0xF3, 0xAA]), machine.get(RCX)), (None, 0));
}

#[test]
fn a_data_breakpoint_traps_after_an_access_that_overlaps_it() {
    let (load, store, push, prefetch) =
        ([0x8B, 0x03], [0x89, 0x03], [0xFF, 0x33], [0x0F, 0x18, 0x03]);
    let cases: [(u64, &[u8], u64, bool); 9] = [
        (WRITE_4, &store, 4, false),
        (WRITE_4, &store, 5, true),
        (WRITE_4, &store, 11, true),
        (WRITE_4, &store, 12, false),
        (WRITE_4, &load, 8, false),
        (ACCESS_8, &load, 15, true),
        (ACCESS_8, &push, 1, true),
        (ACCESS_8, &prefetch, 8, false),
        (EXECUTE, &load, 8, false),
    ];
    for case @ (kind, code, offset, hit) in cases {
        let mut machine = with_breakpoint(machine(0), kind, DATA + 8);
        machine.set(RBX, DATA + offset);
        assert_eq!(trap(&mut machine, code), hit.then_some((2, 2)), "{case:x?}");
    }
}

#[test]
fn a_data_breakpoint_stops_a_string_at_its_element() {
    let mut machine = with_breakpoint(machine(0), WRITE_4, DATA + 8);
    machine.set(RCX, 100);
    machine.set(RDI, DATA);
    assert_eq!((trap(&mut machine, &[0xF3, 0xAA]), machine.get(RCX)), (Some((0, 2)), 91));
}

#[test]
fn a_step_and_a_breakpoint_are_reported_together() {
    let mut machine = with_breakpoint(machine(TF), WRITE_4, DATA);
    machine.set(RBX, DATA);
    assert_eq!(trap(&mut machine, &[0x89, 0x03]), Some((2, BS | 2)));
}

#[test]
fn debugging_extensions_bring_port_breakpoints_and_take_dr4() {
    for (extensions, port, dr4) in [(0, None, None), (cr4::DE, Some((2, 2)), Some(Exception::UD))] {
        let extended = || {
            let mut machine = with_breakpoint(machine(0), PORT_1, 0x80);
            machine.edit(|state| state.sys.cr4 |= extensions);
            machine
        };
        assert_eq!(trap(&mut extended(), &[0xE6, 0x80]), port);
        assert_eq!(extended().outcome(&[0x0F, 0x21, 0xE0]), dr4);
    }
}

#[test]
fn general_detect_faults_before_an_access_and_turns_itself_off() {
    // MOV RAX, DR0 and MOV DR0, RAX
    for opcode in [0x21, 0x23] {
        let mut machine = machine(0);
        machine.edit(|state| (state.sys.dr[0], state.sys.dr7) = (5, dr7::FIXED | dr7::GD));
        assert_eq!(trap(&mut machine, &[NOP, 0x0F, opcode, 0xC0]), Some((1, BD)));
        let sys = machine.state().sys;
        assert_eq!(
            (machine.get(RAX), sys.dr[0], sys.dr7),
            (selector::KERNEL_DATA.into(), 5, dr7::FIXED)
        );
    }
    assert_eq!(Machine::new(Mode::Long, 3).outcome(&[0x0F, 0x21, 0xC0]), Some(gp(0)));
}
