//! Fetching instructions, and keeping decoded ones true to memory.

use super::super::harness::{CODE, DATA, Machine, Mode, page};
use super::{NOP, UD2, fault, gp};
use crate::asf::{Isa, Model};
use crate::interp::Pause;
use crate::interp::cpu::slot::{RAX, RBX, RCX, RDI, RDX, RSI};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::Activity;

const NEXT: u64 = CODE + 0x1000;
const ELSEWHERE: u64 = 0x2_0000;
const MODES: [Mode; 2] = [Mode::Protected, Mode::Long];
const RET: u8 = 0xC3;
/// MOV [rBX], CL
const PATCH: [u8; 2] = [0x88, 0x0B];
const CALL_RSI: [u8; 2] = [0xFF, 0xD6];

/// A machine in which [`PATCH`] writes 2 to `address`.
fn patching(mode: Mode, address: u64) -> Machine {
    let mut machine = Machine::new(mode, 0);
    machine.set(RBX, address);
    machine.set(RCX, 2);
    machine
}

#[test]
fn a_store_changes_the_very_next_instruction_through_any_mapping() {
    for mode in MODES {
        for page in [CODE, ELSEWHERE] {
            let mut machine = patching(mode, page + 3);
            machine.map(ELSEWHERE, CODE | page::OPEN);
            // MOV AL, 1
            machine.race(&[PATCH, [0xB0, 1]].concat());
            assert_eq!(machine.get(RAX), 2, "{mode:?}");
        }
    }
}

#[test]
fn a_page_that_was_data_is_watched_once_it_has_run() {
    for mode in MODES {
        // The function is ADD AL, 1; RET. It lies within a page, or straddles two.
        for function in [DATA, DATA + 0xFFF, DATA + 0xFFE] {
            let mut machine = patching(mode, function + 1);
            machine.write(function, &[0x04, 1, RET]);
            machine.set(RSI, function);
            // ADD ECX, ECX comes after each call, and the loop ends when CL has overflowed.
            machine.race(&[PATCH, CALL_RSI, [0x00, 0xC9], [0x73, 0xF8]].concat());
            assert_eq!(machine.get(RAX), 0xFE, "{mode:?} {function:#x}");
        }
    }
}

#[test]
fn a_device_overwrites_code_that_has_run() {
    let mut machine = Machine::new(Mode::Long, 0);
    // MOV AL, 7; RET. The last two bytes of kvmclock's record make that ADD [RAX], AL; RET.
    machine.write(DATA + 30, &[0xB0, 7, RET]);
    machine.set(RSI, DATA + 30);
    machine.set(RBX, DATA + 1);
    machine.set(RCX, 0x4B56_4D01);
    machine.set(RDX, 0);
    // MOV EAX, EBX; WRMSR
    machine.race(&[CALL_RSI, [0x89, 0xD8], [0x0F, 0x30], CALL_RSI].concat());
    assert_eq!((machine.get(RAX), machine.read(DATA + 1, 1)), (DATA + 1, 1));
}

#[test]
fn a_linked_loop_sees_itself_change() {
    let mut machine = patching(Mode::Long, CODE + 1);
    machine.set(RCX, 1000);
    // ADD AL, 1; DEC ECX; CMP ECX, 3; JNE past the patch; the patch; TEST ECX, ECX; JNZ back
    let code =
        [&[0x04, 1, 0xFF, 0xC9, 0x83, 0xF9, 3, 0x75, 2][..], &PATCH, &[0x85, 0xC9, 0x75, 0xF1]];
    machine.race(&code.concat());
    assert_eq!(machine.get(RAX), (997 + 3 * 3) % 256);
}

#[test]
fn a_repeated_store_overwrites_decoded_code() {
    let mut machine = patching(Mode::Long, 0);
    machine.set(RAX, NOP.into());
    machine.set(RDI, CODE + 2);
    let delivery = machine.race(&[0xF3, 0xAA, 0xCC, 0xCC]);
    assert_eq!((delivery.exception, delivery.rip), (Exception::UD, CODE + 4));
}

#[test]
fn one_cpu_changes_what_another_has_decoded() {
    let mut machine = Machine::with(Mode::Long, 0, 2, Isa::Spec, Model::default());
    // The writer stores CL for ever, and has the page in its TLB before the other runs it.
    machine.write(CODE + 0x400, &[PATCH, [0xEB, 0xFC]].concat());
    machine.cpus[1].regs[RBX] = DATA + 1;
    machine.write(DATA, &[0xB0, 0, 0xEB, 0xFC]);
    machine.edit(|state| state.rip = DATA);
    for value in 1..4 {
        machine.cpus[1].regs[RCX] = value;
        for id in [1, 0] {
            assert_eq!(machine.cpus[id].run(500, false), Pause::Elapsed);
        }
        assert_eq!(machine.get(RAX), value);
    }
}

#[test]
fn a_block_serves_every_address_of_its_page() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.map(ELSEWHERE, DATA | page::OPEN);
    // A JMP to the next instruction; LEA RAX, [RIP]; RET
    machine.write(DATA, &[0xEB, 0, 0x48, 0x8D, 0x05, 0, 0, 0, 0, RET]);
    machine.set(RSI, DATA);
    machine.set(RDI, ELSEWHERE);
    // Two calls; MOV EDX, EAX; CALL RDI
    machine.race(&[CALL_RSI, CALL_RSI, [0x89, 0xC2], [0xFF, 0xD7]].concat());
    assert_eq!((machine.get(RDX), machine.get(RAX)), (DATA + 9, ELSEWHERE + 9));
}

#[test]
fn an_instruction_across_pages_needs_both() {
    let cases = [
        (ELSEWHERE | page::OPEN, Exception::UD, NEXT + 3),
        (0, fault(vector::PF, 0x14), NEXT - 2),
        (ELSEWHERE | page::PRESENT, fault(vector::PF, 0x15), NEXT - 2),
        (ELSEWHERE | page::OPEN | page::NO_EXECUTE, fault(vector::PF, 0x15), NEXT - 2),
    ];
    for (entry, exception, rip) in cases {
        let mut machine = Machine::new(Mode::Long, 3);
        machine.map(NEXT, entry);
        machine.write(ELSEWHERE, &[2, 3, 4, UD2[0], UD2[1]]);
        machine.edit(|state| state.rip = NEXT - 3);
        // MOV EAX, 04030201h
        let delivery = machine.race(&[NOP, 0xB8, 1]);
        assert_eq!((delivery.exception, delivery.rip), (exception, rip));
        let expected = if rip > NEXT { (0x0403_0201, 0) } else { (0, NEXT) };
        assert_eq!((machine.get(RAX), machine.state().sys.cr2), expected);
    }
}

#[test]
fn an_instruction_that_ends_with_its_page_does_not_need_the_next() {
    let mut machine = Machine::new(Mode::Long, 3);
    machine.map(NEXT, 0);
    machine.edit(|state| state.rip = NEXT - 2);
    assert_eq!(machine.race(&[0xCD, 0x40]).exception.vector, 0x40);
}

#[test]
fn an_instruction_has_at_most_15_bytes() {
    // NOP, MOV EAX, 0, MOV EAX, [RSP + 0] and SHUFPS XMM0, XMM0, 0
    let tails: [&[u8]; 4] =
        [&[NOP], &[0xB8, 0, 0, 0, 0], &[0x8B, 0x84, 0x24, 0, 0, 0, 0], &[0x0F, 0xC6, 0xC0, 0]];
    for start in [CODE, NEXT - 15, NEXT - 14, NEXT - 7] {
        for tail in tails {
            for len in 15..22 {
                let mut machine = Machine::new(Mode::Long, 0);
                machine.edit(|state| state.rip = start);
                let delivery = machine.race(&[&vec![0x3E; len - tail.len()], tail].concat());
                let expected = if len == 15 { (Exception::UD, start + 15) } else { (gp(0), start) };
                assert_eq!((delivery.exception, delivery.rip), expected, "{len} {tail:x?}");
            }
        }
    }
}

#[test]
fn code_outside_ram_reads_as_all_ones() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.map(CODE, 0x4000_0000 | page::OPEN);
    assert_eq!(machine.run_to_handler().exception, Exception::UD);
}

#[test]
fn execution_goes_on_when_the_code_cache_fills_up() {
    const SLIDE: usize = 4000;
    // Each round decodes the slide afresh. Together they are twice what the cache holds.
    const ROUNDS: u64 = 800;
    let mut machine = patching(Mode::Protected, DATA + SLIDE as u64 + 1);
    // INC EDX for the slide; ADD AL, 0; RET
    machine.write(DATA, &[&[0x42; SLIDE][..], &[0x04, 0, RET]].concat());
    machine.set(RSI, DATA);
    machine.set(RCX, ROUNDS);
    // LOOP
    machine.race(&[PATCH, CALL_RSI, [0xE2, 0xFA]].concat());
    let sum = ROUNDS * (ROUNDS + 1) / 2;
    assert_eq!((machine.get(RDX), machine.get(RAX)), (ROUNDS * SLIDE as u64, sum % 256));
}

#[test]
fn a_turn_is_exact_when_asked_and_ends_in_any_case() {
    let mut machine = Machine::new(Mode::Long, 0);
    // INC EAX, and a JMP back to it
    machine.place(&[0xFF, 0xC0, 0xEB, 0xFC]);
    assert_eq!((machine.cpus[0].run(2001, true), machine.get(RAX)), (Pause::Elapsed, 1001));
    assert_eq!(machine.cpus[0].run(5000, false), Pause::Elapsed);
    assert_eq!(machine.cpus[0].retired().div_ceil(2), machine.get(RAX));
    assert_eq!(machine.state().sys.activity, Activity::Running);
}
