//! When interrupts and NMIs are taken, and INIT.

use super::super::harness::{CODE, DATA, HANDLERS, Machine, Mode, STACK, selector};
use super::{HLT, NOP};
use crate::interp::Pause;
use crate::interp::cpu::slot::{RAX, RCX, RDI, RSP};
use crate::x86::bits::rflags;
use crate::x86::exception::vector;
use crate::x86::segment::Sreg;

const STI: u8 = 0xFB;
const CLI: u8 = 0xFA;
/// Values of the interrupt command register.
const FIXED: u8 = 0x40;
const NMI: u64 = 0x400;
const INIT: u64 = 0x4500;
const STARTUP: u64 = 0x600;

#[test]
fn a_waiting_interrupt_is_taken_one_instruction_after_sti() {
    let cases: [(&[u8], u8, u64); 6] = [
        (&[NOP, STI, NOP, NOP], FIXED, 3),
        (&[STI, NOP, CLI], FIXED, 2),
        (&[STI, HLT, NOP], FIXED, 2),
        (&[STI, STI, NOP], FIXED, 2),
        (&[STI, CLI, NOP], vector::UD, 3),
        // PUSH 200h; POPF, which has no shadow.
        (&[0x68, 0, 2, 0, 0, 0x9D, NOP], FIXED, 6),
    ];
    for mode in [Mode::Protected, Mode::Long] {
        for (code, vector, at) in cases {
            let mut machine = Machine::new(mode, 0);
            machine.signal(FIXED.into());
            let delivery = machine.race(code);
            assert_eq!((delivery.exception.vector, delivery.rip), (vector, CODE + at), "{code:x?}");
        }
    }
}

#[test]
fn a_load_of_ss_holds_events_back_for_one_instruction() {
    // MOV SS, AX and POP SS
    for load in [&[0x8E, 0xD0][..], &[0x17]] {
        for command in [FIXED.into(), NMI] {
            let mut machine = Machine::new(Mode::Protected, 0);
            machine.set(RAX, selector::KERNEL_DATA.into());
            machine.stack(4, &[selector::KERNEL_DATA.into()]);
            machine.edit(|state| state.rflags = rflags::IF);
            machine.step(load);
            // The shadow is part of the state.
            machine.edit(|_| ());
            machine.signal(command);
            assert_eq!(machine.race(&[NOP, NOP]).rip, CODE + load.len() as u64 + 1);
        }
    }
}

#[test]
fn hlt_waits_until_an_interrupt_is_enabled_and_pending() {
    for (flags, woken) in [(rflags::IF, Some(CODE + 1)), (0, None)] {
        let mut machine = Machine::new(Mode::Long, 0);
        machine.edit(|state| state.rflags = flags);
        machine.place(&[HLT]);
        assert_eq!((machine.cpus[0].run(10, false), machine.state().rip), (Pause::Idle, CODE + 1));
        machine.signal(FIXED.into());
        assert_eq!(machine.cpus[0].run(10, false), Pause::Idle);
        assert_eq!(machine.delivery(0).map(|delivery| delivery.rip), woken);
    }
}

#[test]
fn a_second_nmi_waits_for_iret() {
    let mut machine = Machine::new(Mode::Long, 0);
    let handler = HANDLERS + 16 * u64::from(vector::NMI);
    machine.signal(NMI);
    machine.step(&[]);
    machine.signal(NMI);
    machine.step(&[NOP]);
    assert_eq!(machine.state().rip, handler + 1);
    machine.step(&[0x48, 0xCF]);
    assert_eq!((machine.state().rip, machine.get(RSP)), (CODE, STACK));
    machine.step(&[]);
    assert_eq!((machine.state().rip, machine.top(8)), (handler, [CODE]));
}

#[test]
fn an_interrupt_breaks_into_a_repeated_instruction() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.set(RDI, 0x1_0000);
    machine.set(RCX, 0xF_0000);
    machine.signal(FIXED.into());
    // REP STOSB
    let delivery = machine.race(&[STI, 0xF3, 0xAA]);
    assert_eq!((delivery.exception.vector, delivery.rip), (FIXED, CODE + 1));
    assert_eq!(machine.get(RDI) + machine.get(RCX), 0x10_0000);
}

#[test]
fn init_parks_the_cpu_until_it_is_started_in_real_mode() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.signal(INIT);
    assert_eq!(machine.cpus[0].run(10, false), Pause::Idle);
    // MOV AX, CS
    machine.write(DATA, &[0x8C, 0xC8, HLT]);
    machine.signal(STARTUP | DATA >> 12);
    assert_eq!(machine.cpus[0].run(10, false), Pause::Idle);
    let state = machine.state();
    assert_eq!((machine.get(RAX), state.rip, state.sys[Sreg::Cs].base), (DATA >> 4, 3, DATA));
    assert_eq!((state.sys.protected_mode(), state.sys.efer, state.sys.cpl), (false, 0, 0));
}
