//! Real mode, and the ways into the other modes.

use super::super::harness::{CODE, DATA, HANDLERS, Machine, Mode, STACK, selector};
use super::{fault, gp};
use crate::interp::cpu::slot::{RAX, RBX, RSP};
use crate::x86::bits::{cr0, cr4, efer, rflags};
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::Sreg;

const MOV_CR0_EAX: [u8; 3] = [0x0F, 0x22, 0xC0];

fn machine() -> Machine {
    Machine::new(Mode::Real, 0)
}

#[test]
fn a_selector_counts_paragraphs_and_an_offset_wraps() {
    let mut machine = machine();
    machine.write(0x1_2341, &[7]);
    machine.set(RBX, 0xFFFF);
    // MOV AX, 1234h; MOV DS, AX; MOV AL, [BX + 2]
    machine.run(&[0xB8, 0x34, 0x12, 0x8E, 0xD8, 0x8A, 0x47, 2]).unwrap();
    assert_eq!(machine.get(RAX), 0x1207);
}

#[test]
fn a_word_at_the_last_offset_faults() {
    // MOV AX, [FFFFh]
    assert_eq!(machine().outcome(&[0xA1, 0xFF, 0xFF]), Some(gp(0)));
    assert_eq!(machine().outcome(&[0x36, 0xA1, 0xFF, 0xFF]), Some(fault(vector::SS, 0)));
}

#[test]
fn a_large_limit_survives_a_load_of_the_selector() {
    let mut machine = machine();
    machine.edit(|state| state.sys[Sreg::Ds].limit = u32::MAX);
    machine.write(0x2_0000, &[7]);
    // MOV DS, AX; MOV AL, [20000h]
    machine.run(&[0x8E, 0xD8, 0x67, 0xA0, 0, 0, 2, 0]).unwrap();
    assert_eq!(machine.get(RAX), 7);
}

#[test]
fn the_stack_pointer_wraps_and_keeps_its_upper_half() {
    let mut machine = machine();
    machine.set(RSP, 0x5_0000);
    // PUSH 7
    machine.run(&[0x6A, 7]).unwrap();
    assert_eq!((machine.get(RSP), machine.read(0xFFFE, 2)), (0x5_FFFE, 7));
}

#[test]
fn int_and_iret_go_through_the_vector_table() {
    let mut machine = machine();
    machine.edit(|state| state.rflags |= rflags::IF | rflags::CF);
    machine.step(&[0xCD, 0x21]);
    assert_eq!((machine.state().rip, machine.state().rflags), (HANDLERS + 0x210, 0x003));
    assert_eq!(machine.top(2), [CODE + 2, 0, 0x203]);
    machine.step(&[0xCF]);
    let state = machine.state();
    assert_eq!((state.rip, state.rflags, machine.get(RSP)), (CODE + 2, 0x203, STACK));
}

#[test]
fn a_far_call_returns_and_drops_its_arguments() {
    let mut machine = machine();
    // RETF 4
    machine.write(DATA + 0x10, &[0xCA, 4, 0]);
    // PUSH AX; PUSH AX; CALL 0A00h:10h
    machine.run(&[0x50, 0x50, 0x9A, 0x10, 0, 0x00, 0x0A]).unwrap();
    assert_eq!((machine.get(RSP), machine.state().sys[Sreg::Cs].base), (STACK, 0));
}

#[test]
fn instructions_about_descriptors_are_undefined() {
    // LLDT AX, STR AX, LAR AX, AX, VERR AX and ARPL AX, AX
    let codes: [&[u8]; 5] =
        [&[0x0F, 0, 0xD0], &[0x0F, 0, 0xC8], &[0x0F, 2, 0xC0], &[0x0F, 0, 0xE0], &[0x63, 0xC0]];
    for code in codes {
        assert_eq!(machine().outcome(code), Some(Exception::UD), "{code:x?}");
    }
}

#[test]
fn lgdt_takes_24_bits_of_base_unless_its_operand_is_wide() {
    for (prefix, base) in [(0x3E, 0x34_5678), (0x66, 0x1234_5678)] {
        let mut machine = machine();
        machine.write_u64(DATA, 0x1234_5678_00FF);
        machine.set(RBX, DATA);
        machine.run(&[prefix, 0x0F, 0x01, 0x17]).unwrap();
        assert_eq!((machine.state().sys.gdtr.base, machine.state().sys.gdtr.limit), (base, 0xFF));
    }
}

#[test]
fn protected_mode_is_entered_and_left() {
    let mut machine = machine();
    machine.set_descriptor(&super::segment(selector::FREE, 0, 0xA, 0, 0xFFFF));
    let code = [
        &[0x40, 0x0F, 0x01, 0xF0][..],      // INC AX; LMSW AX
        &[0xEA, 0x09, 0x80, 0x08, 0],       // JMP to 32-bit code
        &[0xBB, 1, 2, 3, 4],                // MOV EBX, 04030201h
        &[0xEA, 0x15, 0x80, 0, 0, 0x50, 0], // JMP to 16-bit code
        &[0x48, 0x0F, 0x22, 0xC0],          // DEC AX; MOV CR0, EAX
        &[0xEA, 0x1E, 0x80, 0, 0],          // JMP to real mode
    ];
    machine.run(&code.concat()).unwrap();
    assert_eq!((machine.get(RBX), machine.state().sys.cr0), (0x0403_0201, cr0::ET));
}

#[test]
fn paging_turns_long_mode_off_and_on_outside_64_bit_code() {
    let mut machine = Machine::new(Mode::Compatibility, 0);
    for (value, active) in [(cr0::PE, 0), (cr0::PE | cr0::PG, efer::LMA)] {
        machine.set(RAX, value);
        machine.run(&MOV_CR0_EAX).unwrap();
        assert_eq!(machine.state().sys.efer & efer::LMA, active);
    }
}

#[test]
fn inconsistent_control_registers_are_refused() {
    let on = cr0::PE | cr0::PG;
    let cases =
        [(0, cr0::PE), (0, cr0::PG), (0, on | cr0::NW), (0, on | 1 << 32), (3, 1 << 51), (4, 0)];
    for (number, value) in cases.into_iter().chain([(4, cr4::PAE | 1 << 15)]) {
        let mut machine = Machine::new(Mode::Long, 0);
        machine.set(RAX, value);
        let outcome = machine.outcome(&[0x0F, 0x22, 0xC0 | number << 3]);
        assert_eq!(outcome, Some(gp(0)), "CR{number} = {value:#x}");
    }
}
