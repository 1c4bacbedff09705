//! Data accesses: across pages, misaligned, repeated, and through a stale TLB.

use super::super::harness::{CODE, DATA, Machine, Mode, page};
use super::{fault, gp};
use crate::interp::cpu::slot::{RAX, RBP, RBX, RCX, RDI, RSI};
use crate::x86::bits::{cr0, cr4, rflags};
use crate::x86::exception::vector;
use crate::x86::state::Activity;

const LOAD: [u8; 2] = [0x8B, 0x03];
const STORE: [u8; 2] = [0x89, 0x03];
const NEXT: u64 = DATA + 0x1000;
const ELSEWHERE: u64 = 0x2_0000;
const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;

#[test]
fn an_access_across_pages_reaches_both_frames() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.map(NEXT, ELSEWHERE | page::OPEN);
    machine.set(RAX, 0x0403_0201);
    machine.set(RBX, NEXT - 1);
    // The store, ADD [RBX], EAX, and the load
    machine.race(&[STORE, [0x01, 0x03], LOAD].concat());
    assert_eq!((machine.read(NEXT - 1, 4), machine.read(ELSEWHERE, 4)), (2, 0x08_0604));
    assert_eq!(machine.get(RAX), 0x0806_0402);
}

#[test]
fn a_store_whose_second_page_faults_writes_nothing() {
    // MOV, LOCK XADD, MOVUPS, FNSAVE and FXSAVE
    let stores: [(&[u8], u64); 5] = [
        (&STORE, 2),
        (&[0xF0, 0x0F, 0xC1, 0x03], 2),
        (&[0x0F, 0x11, 0x03], 8),
        (&[0xDD, 0x33], 16),
        (&[0x0F, 0xAE, 0x03], 32),
    ];
    for (code, before) in stores {
        let mut machine = Machine::new(Mode::Long, 3);
        machine.map(NEXT, NEXT | page::PRESENT | page::USER);
        machine.write(NEXT - 32, &[0xEE; 32]);
        machine.set(RAX, 1);
        machine.set(RBX, NEXT - before);
        assert_eq!(machine.race(code).exception, fault(vector::PF, 7), "{code:x?}");
        assert_eq!((machine.state().sys.cr2, machine.get(RAX)), (NEXT, 1));
        assert!((NEXT - 32..NEXT).all(|at| machine.read(at, 1) == 0xEE), "{code:x?}");
    }
}

#[test]
fn an_address_must_be_canonical_at_both_ends() {
    // The second is MOV EAX, [RBP].
    for (code, exception) in [(&LOAD[..], gp(0)), (&[0x8B, 0x45, 0], fault(vector::SS, 0))] {
        let mut machine = Machine::new(Mode::Long, 0);
        machine.map((1 << 47) - 0x1000, DATA | page::OPEN);
        machine.set(RBX, (1 << 47) - 2);
        machine.set(RBP, (1 << 47) - 2);
        assert_eq!(machine.race(code).exception, exception);
    }
}

#[test]
fn a_32_bit_access_wraps_at_4_gib() {
    for mode in [Mode::Protected, Mode::Compatibility] {
        let mut machine = Machine::new(mode, 0);
        machine.map(0xFFFF_F000, DATA | page::OPEN);
        machine.write(NEXT - 2, &[1, 2]);
        machine.write(0, &[3, 4]);
        machine.edit(|state| {
            state
                .sys
                .segments
                .iter_mut()
                .for_each(|data| data.base = 0x1000 * u64::from(!data.is_code()))
        });
        machine.set(RBX, 0xFFFF_EFFE);
        assert_eq!((machine.outcome(&LOAD), machine.get(RAX)), (None, 0x0403_0201), "{mode:?}");
    }
}

#[test]
fn alignment_is_checked_in_ring_3_when_both_switches_are_on() {
    let cases = [
        (3, cr0::AM, rflags::AC, 2, vector::AC),
        (3, cr0::AM, rflags::AC, 4, vector::UD),
        (0, cr0::AM, rflags::AC, 2, vector::UD),
        (3, 0, rflags::AC, 2, vector::UD),
        (3, cr0::AM, 0, 2, vector::UD),
    ];
    for case @ (cpl, mask, flag, offset, vector) in cases {
        let mut machine = Machine::new(Mode::Long, cpl);
        machine.edit(|state| state.sys.cr0 = state.sys.cr0 & !cr0::AM | mask);
        machine.stack(8, &[flag]);
        machine.set(RBX, DATA + offset);
        // The first load fills the TLB, and then POPF sets the flag.
        let delivery = machine.race(&[&LOAD[..], &[0x9D], &LOAD].concat());
        assert_eq!(delivery.exception, fault(vector, 0), "{case:x?}");
    }
}

#[test]
fn sgdt_wants_its_base_aligned_and_not_its_limit() {
    for (mode, offset, outcome) in [
        (Mode::Long, 6, None),
        (Mode::Long, 1, Some(fault(vector::AC, 0))),
        (Mode::Protected, 2, None),
        (Mode::Protected, 1, Some(fault(vector::AC, 0))),
    ] {
        let mut machine = Machine::new(mode, 3);
        machine.edit(|state| state.rflags = rflags::AC);
        machine.set(RBX, DATA + offset);
        assert_eq!(machine.outcome(&[0x0F, 0x01, 0x03]), outcome, "{mode:?} {offset}");
    }
}

#[test]
fn the_kernel_may_write_to_a_read_only_page_until_wp_is_set() {
    let mut machine = Machine::new(Mode::Long, 0);
    machine.map(DATA, DATA | page::PRESENT);
    machine.set(RAX, machine.state().sys.cr0);
    machine.set(RBX, DATA);
    machine.edit(|state| state.sys.cr0 &= !cr0::WP);
    // MOV CR0, RAX comes between the stores.
    let delivery = machine.race(&[&STORE[..], &[0x0F, 0x22, 0xC0], &STORE].concat());
    assert_eq!((delivery.exception, delivery.rip), (fault(vector::PF, 3), CODE + 5));
}

#[test]
fn a_store_dirties_a_page_that_a_load_has_cached() {
    let mut machine = Machine::new(Mode::Long, 0);
    let entry = machine.map(DATA, DATA | page::OPEN);
    machine.set(RBX, DATA);
    for (code, marks) in [(LOAD, 0x20), (STORE, 0x60)] {
        machine.run(&code).unwrap();
        assert_eq!(machine.read(entry, 1) & 0x60, marks);
    }
}

#[test]
fn invlpg_drops_the_whole_of_a_large_page() {
    // The directory is the root in one mode, and two tables after it in the other.
    for (mode, directory_entry, start) in
        [(Mode::Protected, 4, 4 << 20), (Mode::Long, 0x2008, 2 << 20)]
    {
        let mut machine = Machine::new(mode, 0);
        machine.edit(|state| state.sys.cr4 |= cr4::PSE | cr4::PGE);
        let entry = machine.state().sys.cr3 + directory_entry;
        machine.write_u64(entry, page::OPEN | LARGE | GLOBAL);
        machine.write(DATA, &[7]);
        machine.set(RBX, start + DATA);
        machine.set(RCX, 2 * start - 1);
        assert_eq!((machine.outcome(&LOAD), machine.get(RAX)), (None, 7));
        machine.write_u64(entry, 0);
        // INVLPG [rCX]
        let outcome = machine.outcome(&[&[0x0F, 0x01, 0x39][..], &LOAD].concat());
        assert_eq!(outcome, Some(fault(vector::PF, 0)), "{mode:?}");
    }
}

#[test]
fn a_global_page_outlives_a_load_of_cr3_but_not_a_change_of_pge() {
    for (global, control, value) in [(0, 3, 2), (GLOBAL, 3, 1), (GLOBAL, 4, 2)] {
        let mut machine = Machine::new(Mode::Long, 0);
        let sys = machine.state().sys;
        machine.edit(|state| state.sys.cr4 |= cr4::PGE);
        machine.write(DATA, &[1]);
        machine.write(ELSEWHERE, &[2]);
        machine.map(DATA, DATA | page::OPEN | global);
        machine.set(RBX, DATA);
        machine.run(&LOAD).unwrap();
        machine.map(DATA, ELSEWHERE | page::OPEN | global);
        machine.set(RCX, if control == 3 { sys.cr3 } else { sys.cr4 });
        machine.run(&[&[0x0F, 0x22, 0xC1 | control << 3][..], &LOAD].concat()).unwrap();
        assert_eq!(machine.get(RAX), value);
    }
}

#[test]
fn a_repeated_move_resumes_where_it_faulted() {
    let pattern: Vec<u8> = (0..400_u32).map(|index| (index % 251) as u8).collect();
    for mode in [Mode::Protected, Mode::Long] {
        let mut machine = Machine::new(mode, 0);
        machine.write(ELSEWHERE, &pattern);
        machine.map(NEXT, 0);
        machine.set(RSI, ELSEWHERE);
        machine.set(RDI, NEXT - 42);
        machine.set(RCX, 100);
        // REP MOVSD, whose eleventh element straddles the pages.
        let delivery = machine.race(&[0xF3, 0xA5]);
        assert_eq!((delivery.exception, delivery.rip), (fault(vector::PF, 2), CODE));
        assert_eq!([RCX, RSI, RDI].map(|r| machine.get(r)), [90, ELSEWHERE + 40, NEXT - 2]);
        assert_eq!(machine.read(NEXT - 2, 2), 0);
        machine.map(NEXT, NEXT | page::OPEN);
        machine.edit(|state| (state.rip, state.sys.activity) = (CODE, Activity::Running));
        assert_eq!(machine.run_to_handler().rip, CODE + 2);
        assert!(
            (NEXT - 42..).zip(&pattern).all(|(at, &byte)| machine.read(at, 1) == u64::from(byte))
        );
    }
}

#[test]
fn a_repeated_move_onto_itself_goes_element_by_element() {
    for (flags, from, to, expected) in [
        (0, 0, 2, 0x0201_0201_0201_0201),
        (0, 2, 0, 0x0807_0807_0605_0403),
        (rflags::DF, 7, 5, 0x0807_0807_0807_0807),
    ] {
        let mut machine = Machine::new(Mode::Long, 0);
        machine.edit(|state| state.rflags = flags);
        machine.write_u64(DATA, 0x0807_0605_0403_0201);
        machine.set(RSI, DATA + from);
        machine.set(RDI, DATA + to);
        machine.set(RCX, 6);
        machine.race(&[0xF3, 0xA4]);
        assert_eq!(machine.read(DATA, 8), expected);
    }
}

#[test]
fn a_repeated_store_wraps_with_its_address_size() {
    let mut machine = Machine::new(Mode::Protected, 0);
    machine.set(RAX, 7);
    machine.set(RDI, 0x5_FFFC);
    machine.set(RCX, 0x5_0006);
    machine.race(&[0x67, 0xF3, 0xAA]);
    assert_eq!((machine.get(RDI), machine.get(RCX)), (0x5_0002, 0x5_0000));
    assert_eq!((machine.read(0xFFFC, 8), machine.read(0, 4)), (0x0707_0707, 0x0707));
}
