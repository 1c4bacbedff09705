//! Corners in which the model follows AMD's CPUs, held here for hosts that cannot confirm them.

use super::harness::{CODE, Machine, Mode, STACK, selector};
use crate::interp::cpu::slot::RDI;
use crate::x86::bits::rflags;
use crate::x86::exception::{Exception, vector};
use crate::x86::state::gpr::{RBX, RSI, RSP};

fn fault_of(machine: &mut Machine, code: &[u8]) -> Exception {
    let fault = machine.run(code).unwrap_err();
    assert_eq!(fault.rip, CODE);
    fault.exception
}

#[test]
fn ignored_overrides_do_not_choose_the_fault_of_a_non_canonical_address() {
    // MOV AL, SS:[RBX] and MOV AL, DS:[RSP]
    for (code, vector) in
        [(&[0x36, 0x8A, 0x03][..], vector::GP), (&[0x3E, 0x8A, 0x04, 0x24], vector::SS)]
    {
        let mut machine = Machine::new(Mode::Long, 3);
        machine.edit(|state| (state.gpr[RBX], state.gpr[RSP]) = (1 << 63, 1 << 63));
        assert_eq!(fault_of(&mut machine, code), Exception::new(vector));
    }
}

#[test]
fn prefetch_of_a_register_is_undefined() {
    assert_eq!(fault_of(&mut Machine::new(Mode::Long, 3), &[0x0F, 0x0D, 0xC2]), Exception::UD);
}

#[test]
fn a_far_return_to_32_bit_code_checks_all_of_its_offset() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.write_u64(STACK, 1 << 32 | (CODE + 2));
    machine.write_u64(STACK + 8, selector::USER_CODE_32.into());
    // RETFQ
    assert_eq!(fault_of(&mut machine, &[0x48, 0xCB]), Exception::GP0);
}

#[test]
fn a_string_comparison_reads_its_first_operand_first() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.edit(|state| (state.gpr[RSI], state.gpr[usize::from(RDI)]) = (1 << 40, 1 << 41));
    // CMPSB
    assert_eq!(fault_of(&mut machine, &[0xA6]).vector, vector::PF);
    assert_eq!(machine.state().sys.cr2, 1 << 40);
}

#[test]
fn a_conversion_whose_store_faults_raises_no_flags() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.edit(|state| {
        state.fpu.ymm[0][..4].copy_from_slice(&0.1f32.to_le_bytes());
        state.gpr[RBX] = 1 << 40;
    });
    // VCVTPS2PH [RBX], XMM0, 0
    let fault = fault_of(&mut machine, &[0xC4, 0xE3, 0x79, 0x1D, 0x03, 0]);
    let expected = if is_x86_feature_detected!("f16c") { vector::PF } else { vector::UD };
    assert_eq!((fault.vector, machine.state().fpu.mxcsr), (expected, 0x1F80));
}

#[test]
fn sha_takes_a_misaligned_operand() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.edit(|state| state.gpr[RBX] = STACK - 41);
    // SHA256MSG1 XMM0, [RBX]
    let fault = machine.run(&[0x0F, 0x38, 0xCC, 0x03]).err().map(|fault| fault.exception);
    assert_eq!(fault, (!is_x86_feature_detected!("sha")).then_some(Exception::UD));
}

#[test]
fn iret_may_turn_alignment_checks_on_from_a_misaligned_frame() {
    let mut machine = Machine::new(Mode::Long, 3);
    let (code, data) = (selector::USER_CODE_64.into(), selector::USER_DATA.into());
    let frame = [CODE + 2, code, rflags::AC | rflags::FIXED, STACK, data];
    machine.write(STACK - 41, bytemuck::bytes_of(&frame));
    machine.edit(|state| state.gpr[RSP] = STACK - 41);
    // IRETQ
    machine.run(&[0x48, 0xCF]).unwrap();
    assert_ne!(machine.state().rflags & rflags::AC, 0);
}

#[test]
fn iret_checks_its_target_before_its_stack_segment() {
    let code = selector::USER_CODE_64;
    for (target, error) in [(1 << 63, 0), (CODE, code & !3)] {
        let mut machine = Machine::new(Mode::Long, 3);
        let frame = [target, code.into(), rflags::FIXED, STACK, code.into()];
        machine.write(STACK, bytemuck::bytes_of(&frame));
        // IRETQ
        let fault = fault_of(&mut machine, &[0x48, 0xCF]);
        assert_eq!((fault.vector, fault.code), (vector::GP, error.into()));
    }
}
