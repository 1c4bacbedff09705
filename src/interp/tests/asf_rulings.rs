//! The rulings of docs/reference/asf.md outside the oracle: modes, debugging and page tables.

use super::harness::{CODE, DATA, Delivery, Machine, Mode, page};
use crate::x86::bits::{dr6, rflags};
use crate::x86::exception::{Exception, vector};
use crate::x86::state::gpr::RAX;

pub const SPECULATE: &[u8] = &[0x8F, 0xE9, 0x78, 0x0F, 0xC5];
pub const COMMIT: &[u8] = &[0x8F, 0xE9, 0x78, 0x0F, 0xC7];
pub const ABORT: &[u8] = &[0x8F, 0xE9, 0x78, 0x0F, 0xC6];
pub const NOP: &[u8] = &[0x90];
const INVALID: &[u8] = &[0x0F, 0x04];
/// LOCK PREFETCH and LOCK PREFETCHW of [`DATA`].
pub const DECLARE: &[u8] = &[0xF0, 0x0F, 0x0D, 0x04, 0x25, 0x00, 0xA0, 0, 0];
pub const DECLARE_OWNED: &[u8] = &[0xF0, 0x0F, 0x0D, 0x0C, 0x25, 0x00, 0xA0, 0, 0];

pub const CHECKPOINT: u64 = CODE + SPECULATE.len() as u64;
/// DR7 with breakpoint 0 on, for execution or for writes.
const ON_EXECUTION: u64 = 1;
const ON_WRITE: u64 = 1 | 1 << 16;

/// Runs SPECULATE and then `body`, which must raise an event. Gives rAX too.
fn event_of(machine: &mut Machine, body: &[&[u8]]) -> (Delivery, u64) {
    // The run would end at the last byte, before a trap that is due there.
    let code = [SPECULATE, &body.concat(), NOP].concat();
    (machine.run(&code).unwrap_err(), machine.state().gpr[RAX])
}

fn with_breakpoint(address: u64, dr7: u64) -> Machine {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.edit(|state| (state.sys.dr[0], state.sys.dr7) = (address, dr7));
    machine
}

fn summary((delivery, rax): (Delivery, u64)) -> (u8, u64, bool, u64) {
    (delivery.exception.vector, delivery.rip, delivery.rflags & rflags::IMPRECISE != 0, rax)
}

#[test]
fn cli_sti_ins_outs_and_ud2_are_disallowed_but_other_invalid_opcodes_are_not() {
    let disallowed = [&[0xFA][..], &[0xFB], &[0x6C], &[0x6E], &[0x0F, 0x0B]]
        .map(|code| (code, Exception::GP0, 0xFE));
    let invalid = [INVALID, &[0x0F, 0xB9, 0xC0]].map(|code| (code, Exception::UD, 0x13));
    for (code, exception, status) in disallowed.into_iter().chain(invalid) {
        let mut machine = Machine::new(Mode::Long, 0);
        let event = event_of(&mut machine, &[NOP, code]);
        assert_eq!(event.0.exception, exception, "{code:x?}");
        assert_eq!(summary(event), (exception.vector, CHECKPOINT, true, status), "{code:x?}");
        assert_eq!(machine.state().sys.msrs.asf_exception_ip, CHECKPOINT + 1);
    }
}

#[test]
fn real_mode_has_no_asf() {
    let release: &[u8] = &[0x8F, 0xE9, 0x78, 0x12, 0x00];
    for code in [SPECULATE, COMMIT, ABORT, release, &[0xF0, 0x8B, 0x00]] {
        let delivery = Machine::new(Mode::Real, 0).run(code).unwrap_err();
        assert_eq!((delivery.exception, delivery.rip), (Exception::UD, CODE), "{code:x?}");
    }
}

#[test]
fn a_deferred_breakpoint_arrives_after_commit_or_at_the_checkpoint() {
    for (address, dr7, hit) in [
        (CHECKPOINT, ON_EXECUTION, NOP),
        (DATA, ON_WRITE, DECLARE),
        (DATA, ON_WRITE, DECLARE_OWNED),
    ] {
        let after_commit = CHECKPOINT + (hit.len() + COMMIT.len()) as u64;
        for (end, rip, rax) in [(COMMIT, after_commit, 0), (ABORT, CHECKPOINT, 0x12)] {
            let mut machine = with_breakpoint(address, dr7);
            assert_eq!(summary(event_of(&mut machine, &[hit, end])), (vector::DB, rip, false, rax));
            assert_eq!(machine.state().sys.dr6 & dr6::HITS, 1);
        }
    }
}

#[test]
fn an_exception_drops_a_deferred_breakpoint_and_keeps_dr6() {
    let mut machine = with_breakpoint(DATA, ON_WRITE);
    let event = event_of(&mut machine, &[DECLARE, INVALID]);
    assert_eq!(summary(event), (vector::UD, CHECKPOINT, true, 0x13));
    machine.cpus[0].run(2, true);
    assert_eq!(machine.delivery(0), Some(event.0));
    assert_eq!(machine.state().sys.dr6 & dr6::HITS, 1);
}

#[test]
fn a_deferred_breakpoint_precedes_the_interrupt_that_ends_its_region() {
    let mut machine = with_breakpoint(DATA, ON_WRITE);
    machine.run(&[SPECULATE, DECLARE].concat()).unwrap();
    machine.send_nmi(0);
    let event = machine.run(NOP).unwrap_err();
    assert_eq!(summary((event, machine.state().gpr[RAX])), (vector::DB, CHECKPOINT, false, 0x13));
    machine.cpus[0].run(1, true);
    assert_eq!(machine.delivery(0).unwrap().exception.vector, vector::NMI);
}

#[test]
fn lock_prefetchw_needs_a_writable_page_and_leaves_it_clean() {
    const ACCESSED: u64 = 1 << 5;
    let mut machine = Machine::new(Mode::Long, 3);
    let entry = machine.map(DATA, DATA | page::OPEN);
    machine.run(&[SPECULATE, DECLARE_OWNED, COMMIT].concat()).unwrap();
    assert_eq!(machine.read(entry, 8), DATA | page::OPEN | ACCESSED);

    let mut machine = Machine::new(Mode::Long, 3);
    machine.map(DATA, DATA | page::PRESENT | page::USER);
    let (delivery, _) = event_of(&mut machine, &[DECLARE, DECLARE_OWNED]);
    assert_eq!(delivery.exception, Exception { vector: vector::PF, code: 7 });
    assert_eq!(machine.state().sys.msrs.asf_exception_ip, CHECKPOINT + DECLARE.len() as u64);
}
