//! Segment loads, types and limits (APM 2, chapter 4), and the I/O permission bitmap.

use super::super::harness::{CODE, DATA, GDT, Machine, Mode, STACK, TSS, selector};
use super::{NOP, fault, gp, segment};
use crate::interp::cpu::slot::{RAX, RBX, RCX, RDX};
use crate::x86::bits::rflags;
use crate::x86::exception::vector;
use crate::x86::segment::attr::{self, BIG, DOWN_CONFORMING, READ_WRITE};
use crate::x86::segment::{Segment, Sreg, system_type};

const FREE: u16 = selector::FREE;
const MOV_DS_AX: [u8; 2] = [0x8E, 0xD8];
const MOV_SS_AX: [u8; 2] = [0x8E, 0xD0];
const LOAD: [u8; 2] = [0x8B, 0x03];
const STORE: [u8; 2] = [0x89, 0x03];

/// A machine whose GDT has `segment`, with its selector in AX.
fn with_segment(cpl: u8, segment: Segment) -> Machine {
    let mut machine = Machine::new(Mode::Protected, cpl);
    machine.set_descriptor(&segment);
    machine.set(RAX, segment.selector.into());
    machine
}

#[test]
fn a_load_checks_type_privilege_and_presence() {
    let (refused, conforming) = (Some(gp(FREE)), attr::CODE | READ_WRITE | DOWN_CONFORMING);
    let absent = |vector| Some(fault(vector, FREE));
    // CPL, RPL, DPL, what differs from present read-only data, and the outcomes for DS and SS.
    let cases = [
        (0, 0, 0, READ_WRITE, None, None),
        (0, 0, 0, 0, None, refused),
        (0, 0, 3, READ_WRITE, None, refused),
        (0, 3, 0, READ_WRITE, refused, refused),
        (3, 0, 3, READ_WRITE, None, refused),
        (3, 3, 2, READ_WRITE, refused, refused),
        (0, 0, 0, attr::CODE, refused, refused),
        (0, 0, 0, attr::CODE | READ_WRITE, None, refused),
        (3, 3, 0, conforming, None, refused),
        (0, 0, 0, attr::USER | READ_WRITE, refused, refused),
        (0, 0, 0, attr::PRESENT | READ_WRITE, absent(vector::NP), absent(vector::SS)),
    ];
    for case @ (cpl, rpl, dpl, flipped, as_data, as_stack) in cases {
        let mut data = segment(FREE | rpl, dpl, 0, 0, 0xFFFF);
        data.attributes ^= flipped;
        assert_eq!(with_segment(cpl, data).outcome(&MOV_DS_AX), as_data, "{case:x?}");
        assert_eq!(with_segment(cpl, data).outcome(&MOV_SS_AX), as_stack, "{case:x?}");
    }
}

#[test]
fn a_load_marks_the_descriptor_accessed() {
    let mut machine = with_segment(0, segment(FREE, 0, 0, 0, 0));
    machine.run(&MOV_DS_AX).unwrap();
    assert_eq!(machine.read(GDT + u64::from(FREE) + 5, 1), 0x91);
}

#[test]
fn an_access_must_suit_the_type_and_lie_within_the_limit() {
    let down = READ_WRITE | DOWN_CONFORMING;
    let cases = [
        (READ_WRITE, 0xFC, STORE, true),
        (READ_WRITE, 0xFD, LOAD, false),
        (0, 0, LOAD, true),
        (0, 0, STORE, false),
        (attr::CODE | READ_WRITE, 0, LOAD, true),
        (attr::CODE | READ_WRITE, 0, STORE, false),
        (down, 0xFF, LOAD, false),
        (down, 0x100, STORE, true),
        (down, 0xFFFC, LOAD, true),
        (down, 0xFFFD, LOAD, false),
        (down | BIG, 0xFFFD, LOAD, true),
    ];
    for case @ (kind, offset, access, allowed) in cases {
        let mut machine = with_segment(0, segment(FREE, 0, kind, DATA, 0xFF));
        machine.set(RBX, offset);
        machine.run(&MOV_DS_AX).unwrap();
        assert_eq!(machine.outcome(&access), (!allowed).then_some(gp(0)), "{case:x?}");
    }
}

#[test]
fn only_64_bit_code_may_use_a_null_segment() {
    for (mode, outcome) in
        [(Mode::Protected, Some(gp(0))), (Mode::Compatibility, Some(gp(0))), (Mode::Long, None)]
    {
        let mut machine = Machine::new(mode, 0);
        machine.run(&MOV_DS_AX).unwrap();
        assert_eq!(machine.outcome(&LOAD), outcome, "{mode:?}");
        assert_eq!(Machine::new(mode, 0).outcome(&MOV_SS_AX), outcome, "{mode:?}");
    }
    let mut machine = Machine::new(Mode::Long, 3);
    machine.set(RAX, 3);
    assert_eq!(machine.outcome(&MOV_SS_AX), Some(gp(0)));
}

#[test]
fn a_push_beyond_the_limit_is_a_stack_fault_that_moves_nothing() {
    let mut machine = Machine::new(Mode::Protected, 3);
    let kind = READ_WRITE | DOWN_CONFORMING | BIG;
    machine.edit(|state| state.sys[Sreg::Ss] = segment(FREE | 3, 3, kind, 0, STACK as u32 - 9));
    // PUSHAD
    let delivery = machine.run(&[0x60]).unwrap_err();
    assert_eq!(delivery.exception, fault(vector::SS, 0));
    assert_eq!(delivery.stack, Some((FREE | 3, STACK)));
}

#[test]
fn code_must_lie_within_its_limit() {
    // The limit cuts MOV AL, 1, or the target of a JMP, or lies just before the third NOP.
    for (code, at) in [([NOP, 0xB0, 1], 1), ([0xEB, 0, NOP], 0), ([NOP; 3], 2)] {
        let mut machine = Machine::new(Mode::Protected, 0);
        machine.edit(|state| state.sys[Sreg::Cs].limit = CODE as u32 + 1);
        let delivery = machine.race(&code);
        assert_eq!((delivery.exception, delivery.rip), (gp(0), CODE + at));
    }
}

#[test]
fn a_code_segment_of_16_bits_may_start_anywhere() {
    let mut machine = with_segment(0, segment(FREE, 0, attr::CODE, DATA + 0x123, 0xFFFF));
    // CALL to the next instruction; POP BX; MOV AL, CS:[0], though the segment is not readable.
    machine.write(DATA + 0x133, &[0xE8, 0, 0, 0x5B, 0x2E, 0xA0, 0, 0]);
    let delivery = machine.race(&[0xEA, 0x10, 0, 0, 0, FREE as u8, 0]);
    assert_eq!((delivery.exception, delivery.cs, delivery.rip), (gp(0), FREE, 0x14));
    assert_eq!(machine.get(RBX), 0x13);
}

#[test]
fn a_selector_must_lie_within_its_table() {
    let attributes = attr::PRESENT | system_type::LDT;
    for (selector, outcome) in [(0x0C, None), (0x14, Some(gp(0x14))), (0x1000, Some(gp(0x1000)))] {
        let mut machine =
            with_segment(0, Segment { base: DATA, limit: 0x16, selector: FREE, attributes });
        for entry in [8, 16] {
            machine.write_u64(DATA + entry, segment(0, 0, 0, 0, 0).descriptor());
        }
        machine.set(RBX, selector);
        // LLDT AX; MOV DS, BX
        assert_eq!(machine.outcome(&[0x0F, 0x00, 0xD0, 0x8E, 0xDB]), outcome);
    }
}

#[test]
fn a_task_register_can_be_loaded_only_once_from_a_descriptor() {
    let attributes = attr::PRESENT | system_type::TSS;
    let mut machine =
        with_segment(0, Segment { base: TSS, limit: 0x67, selector: FREE, attributes });
    let ltr = [0x0F, 0x00, 0xD8];
    assert_eq!([machine.outcome(&ltr), machine.outcome(&ltr)], [None, Some(gp(FREE))]);
}

#[test]
fn descriptors_can_be_examined_from_their_own_ring() {
    // LAR ECX, EAX, LSL ECX, EAX, VERR AX and VERW AX
    let cases = [
        ([2, 0xC8], true, 0x40_9000),
        ([3, 0xC8], true, 0x1234),
        ([0, 0xE0], true, 0),
        ([0, 0xE8], false, 0),
    ];
    for ([opcode, modrm], zero, value) in cases {
        for (cpl, expected) in [(0, (zero, value)), (3, (false, 0))] {
            let mut machine = with_segment(cpl, segment(FREE, 0, BIG, 0, 0x1234));
            machine.run(&[0x0F, opcode, modrm]).unwrap();
            assert_eq!((machine.state().rflags & rflags::ZF != 0, machine.get(RCX)), expected);
        }
    }
}

#[test]
fn every_port_of_an_access_must_be_clear_in_the_bitmap() {
    let (byte, word, string): (&[u8], &[u8], &[u8]) = (&[0xEC], &[0x66, 0xEF], &[0x6E]);
    // Ports 87h and 88h are open. So is 90h, but the byte after its own lies beyond the limit.
    let cases = [
        (0x87, byte, 0, true),
        (0x87, word, 0, true),
        (0x88, word, 0, false),
        (0x86, byte, 0, false),
        (0x86, string, 0, false),
        (0x88, string, 0, true),
        (0x90, byte, 0, false),
        (0x86, byte, rflags::IOPL, true),
    ];
    for mode in [Mode::Protected, Mode::Long] {
        for case @ (port, code, iopl, allowed) in cases {
            let mut machine = Machine::new(mode, 3);
            machine.write(TSS + 0x66, &[0x00, 0x01]);
            machine.write(TSS + 0x110, &[0x7F, 0xFE, 0xFE]);
            machine.edit(|state| (state.sys.tr.limit, state.rflags) = (0x112, iopl));
            machine.set(RDX, port);
            assert_eq!(machine.outcome(code), (!allowed).then_some(gp(0)), "{case:x?}");
        }
    }
}
