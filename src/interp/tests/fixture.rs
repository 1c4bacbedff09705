//! The harness works in each of its modes.

use super::harness::{CODE, DATA, Machine, Mode, STACK, page, selector};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::gpr::{RAX, RBX};

const MODES: [(Mode, u8); 7] = [
    (Mode::Real, 0),
    (Mode::Protected, 0),
    (Mode::Protected, 3),
    (Mode::Compatibility, 0),
    (Mode::Compatibility, 3),
    (Mode::Long, 0),
    (Mode::Long, 3),
];

#[test]
fn code_runs_and_faults_in_every_mode() {
    for (mode, cpl) in MODES {
        let mut machine = Machine::new(mode, cpl);
        // MOV AL, 7; PUSH rAX
        assert_eq!(machine.run(&[0xB0, 7, 0x50]), Ok(()), "{mode:?}");
        assert_eq!(machine.state().gpr[RAX], 7);
        // UD2
        let fault = machine.run(&[0x0F, 0x0B]).unwrap_err();
        assert_eq!((fault.exception, fault.rip), (Exception::UD, CODE + 3), "{mode:?}");
        assert_eq!(fault.cs & 3, u16::from(cpl));
    }
}

#[test]
fn a_store_to_a_read_only_page_faults() {
    for mode in [Mode::Protected, Mode::Compatibility, Mode::Long] {
        let mut machine = Machine::new(mode, 3);
        machine.map(DATA, DATA | page::PRESENT | page::USER);
        machine.edit(|state| state.gpr[RBX] = DATA + 5);
        // MOV [rBX], AL
        let fault = machine.run(&[0x88, 0x03]).unwrap_err();
        assert_eq!(fault.exception, Exception { vector: vector::PF, code: 7 });
        assert_eq!(fault.stack, Some((selector::USER_DATA, STACK)));
        assert_eq!(machine.state().sys.cr2, DATA + 5);
    }
}
