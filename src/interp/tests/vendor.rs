//! Corners in which the model follows AMD's CPUs, held here for hosts that cannot confirm them.

use super::harness::{CODE, Machine, Mode, STACK, selector};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::gpr::{RBX, RSP};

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
