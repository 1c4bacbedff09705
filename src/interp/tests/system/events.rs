//! Delivering exceptions, and what goes wrong meanwhile (APM 2, chapter 8).

use super::super::harness::selector::{KERNEL_CODE_32, KERNEL_CODE_64, KERNEL_DATA, USER_DATA};
use super::super::harness::{
    CODE, DATA, HANDLERS, IDT, KERNEL_STACK, Machine, Mode, STACK, TSS, selector,
};
use super::{UD2, fault, gate, gp, segment};
use crate::interp::cpu::slot::{RBX, RSP};
use crate::interp::{Fatal, Pause};
use crate::x86::bits::rflags::{FIXED, IF, NT, RF};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::system_type::{CALL_GATE, INTERRUPT_GATE, INTERRUPT_GATE_16, TRAP_GATE};
use crate::x86::segment::{Sreg, attr};

const INT_40: [u8; 2] = [0xCD, 0x40];
const ABSENT: u64 = 0x0E00 << 32;

fn set_gate(machine: &Machine, vector: u8, descriptor: u64) {
    let at = machine.cpus[0].sys.idt_entry(vector).unwrap();
    machine.write_u64(at.0, descriptor);
}

fn handler(vector: u8) -> u64 {
    HANDLERS + 16 * u64::from(vector)
}

/// The error code that names an entry of the IDT.
fn entry(vector: u8) -> u16 {
    u16::from(vector) << 3 | 2
}

#[test]
fn only_an_interrupt_gate_disables_interrupts() {
    for (kind, size, left) in
        [(INTERRUPT_GATE, 4, 0), (INTERRUPT_GATE_16, 2, 0), (TRAP_GATE, 4, IF)]
    {
        let mut machine = Machine::new(Mode::Protected, 3);
        set_gate(&machine, 0x40, gate(kind, 3, KERNEL_CODE_32, DATA, 0));
        machine.edit(|state| state.rflags = IF | NT);
        machine.step(&INT_40);
        let frame =
            [CODE + 2, selector::USER_CODE_32.into(), IF | NT | FIXED, STACK, USER_DATA.into()];
        assert_eq!((machine.top(size), machine.get(RSP)), (frame, KERNEL_STACK - 5 * size as u64));
        let state = machine.state();
        assert_eq!((state.rflags, state.sys[Sreg::Ss].selector), (left | FIXED, KERNEL_DATA));
    }
}

#[test]
fn a_long_mode_frame_is_aligned_and_may_go_on_an_interrupt_stack() {
    for (cpl, index, top, ss) in [
        (0, 0, STACK - 16, KERNEL_DATA),
        (3, 0, KERNEL_STACK, 0),
        (0, 7, DATA, KERNEL_DATA),
        (3, 7, DATA, 0),
    ] {
        let mut machine = Machine::new(Mode::Long, cpl);
        set_gate(&machine, 0x40, gate(INTERRUPT_GATE, 3, KERNEL_CODE_64, handler(0x40), index));
        machine.write_u64(TSS + 0x54, DATA + 8);
        machine.set(RSP, STACK - 3);
        let old = machine.state().sys[Sreg::Ss].selector;
        assert_eq!(machine.run(&INT_40).unwrap_err().stack, Some((old, STACK - 3)));
        assert_eq!((machine.get(RSP), machine.state().sys[Sreg::Ss].selector), (top - 40, ss));
    }
}

#[test]
fn a_bad_gate_is_named_and_an_exception_counts_as_external() {
    for (mode, code) in [(Mode::Protected, KERNEL_CODE_32), (Mode::Long, KERNEL_CODE_64)] {
        let to = |kind, code| gate(kind, 3, code, DATA, 0);
        for (cause, number, external) in [(INT_40, 0x40, 0), (UD2, vector::UD, 1)] {
            let cases = [
                (ABSENT | 3 << 45, fault(vector::NP, entry(number) | external)),
                (to(CALL_GATE, code), gp(entry(number) | external)),
                (to(TRAP_GATE, KERNEL_DATA), gp(KERNEL_DATA | external)),
                (to(TRAP_GATE, 0), gp(external)),
            ];
            for (descriptor, exception) in cases {
                let mut machine = Machine::new(mode, 3);
                set_gate(&machine, number, descriptor);
                let delivery = machine.run(&cause).unwrap_err();
                assert_eq!(
                    (delivery.exception, delivery.rip),
                    (exception, CODE),
                    "{descriptor:#x}"
                );
            }
        }
    }
}

#[test]
fn int1_is_not_the_programs_own_interrupt() {
    let mut machine = Machine::new(Mode::Long, 3);
    set_gate(&machine, vector::DB, ABSENT);
    assert_eq!(machine.outcome(&[0xF1]), Some(fault(vector::NP, entry(vector::DB) | 1)));
}

#[test]
fn a_gates_privilege_binds_only_software() {
    for (cause, number, expected) in
        [(&[0xCC][..], vector::BP, gp(entry(vector::BP))), (&UD2, vector::UD, Exception::UD)]
    {
        let mut machine = Machine::new(Mode::Long, 3);
        set_gate(&machine, number, gate(TRAP_GATE, 0, KERNEL_CODE_64, handler(number), 0));
        assert_eq!(machine.outcome(cause), Some(expected));
    }
}

#[test]
fn a_gate_must_lie_wholly_within_the_table() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.edit(|state| state.sys.idtr.limit = 0x40 * 16 + 14);
    assert_eq!(machine.outcome(&INT_40), Some(gp(entry(0x40))));
}

#[test]
fn a_fault_pushes_rf_and_a_trap_does_not() {
    for (code, rip, resume) in [(&UD2[..], CODE, RF), (&[0xCC], CODE + 1, 0)] {
        let delivery = Machine::new(Mode::Protected, 0).run(code).unwrap_err();
        assert_eq!((delivery.rip, delivery.rflags & RF), (rip, resume));
    }
}

#[test]
fn a_bad_inner_stack_is_blamed_on_the_tss_or_its_segment() {
    let (ring_1, stack) = (selector::FREE, selector::FREE + 8);
    for (selector, limit, exception) in [
        (0, 0xFFFF, fault(vector::TS, 0)),
        (KERNEL_DATA | 1, 0xFFFF, fault(vector::TS, KERNEL_DATA)),
        (stack | 1, 0xFF, fault(vector::SS, stack)),
    ] {
        let mut machine = Machine::new(Mode::Protected, 3);
        machine.set_descriptor(&segment(ring_1, 1, attr::CODE | attr::BIG, 0, 0xFFFF));
        machine.set_descriptor(&segment(stack, 1, attr::READ_WRITE, 0, limit));
        machine.write_u64(TSS + 12, u64::from(selector) << 32 | DATA);
        set_gate(&machine, 0x40, gate(TRAP_GATE, 3, ring_1, DATA, 0));
        assert_eq!(machine.outcome(&INT_40), Some(exception));
    }
}

#[test]
fn a_second_serious_fault_is_a_double_fault() {
    // DIV ECX, HLT and MOV AL, [rBX]
    let causes: [(&[u8], u8); 3] =
        [(&[0xF7, 0xF1], vector::DE), (&[0xF4], vector::GP), (&[0x8A, 0x03], vector::PF)];
    for mode in [Mode::Protected, Mode::Long] {
        for (code, first) in causes {
            let mut machine = Machine::new(mode, 3);
            machine.set(RBX, 0x4000_0000);
            set_gate(&machine, first, ABSENT);
            assert_eq!(machine.outcome(code), Some(fault(vector::DF, 0)), "{mode:?} {first}");
        }
    }
}

#[test]
fn a_page_fault_after_a_general_fault_is_delivered_alone() {
    let mut machine = Machine::new(Mode::Long, 3);
    set_gate(&machine, vector::GP, gate(INTERRUPT_GATE, 0, KERNEL_CODE_64, DATA, 1));
    machine.write_u64(TSS + 0x24, 0x4000_0000);
    assert_eq!(machine.outcome(&[0xF4]), Some(fault(vector::PF, 2)));
    assert_eq!(machine.state().sys.cr2, 0x4000_0000 - 8);
}

#[test]
fn an_overflowing_kernel_stack_needs_an_interrupt_stack() {
    for (index, pause) in [(1, Pause::Idle), (0, Pause::Fatal(Fatal::TripleFault))] {
        let mut machine = Machine::new(Mode::Long, 0);
        let double = gate(INTERRUPT_GATE, 0, KERNEL_CODE_64, handler(vector::DF), index);
        set_gate(&machine, vector::DF, double);
        machine.write_u64(TSS + 0x24, DATA);
        machine.map(STACK - 0x2000, 0);
        // A CALL to itself
        machine.place(&[0xE8, 0xFB, 0xFF, 0xFF, 0xFF]);
        assert_eq!(machine.cpus[0].run(10_000, false), pause);
        let delivered = machine.delivery(0).map(|delivery| delivery.exception);
        assert_eq!(delivered, (index != 0).then_some(fault(vector::DF, 0)));
    }
}

#[test]
fn an_empty_table_shuts_the_cpu_down_in_every_mode() {
    for mode in [Mode::Real, Mode::Protected, Mode::Long] {
        let mut machine = Machine::new(mode, 0);
        machine.edit(|state| (state.sys.idtr.base, state.sys.idtr.limit) = (IDT, 0));
        machine.place(&[0xCC]);
        assert_eq!(machine.cpus[0].run(10, false), Pause::Fatal(Fatal::TripleFault));
    }
}
