//! Tripwires, records of regions, and what quick blocks must not miss while regions are open.

use super::asf_rulings::{ABORT, CHECKPOINT, COMMIT, DECLARE, DECLARE_OWNED, NOP, SPECULATE};
use super::harness::{CODE, DATA, Machine, Mode};
use crate::asf::{Cause, Intent, Isa, Line, Model};
use crate::devices::Dma;
use crate::interp::{Manner, Pause, Tripwires, Watch};
use crate::memory::GuestAddress;
use crate::observe::RegionEnd;
use crate::x86::Linear;

const SPIN: &[u8] = &[0xEB, 0xFE];
/// Where the second vCPU's code is.
const OTHER: u64 = CODE + 0x1000;

/// An instruction whose operand is the doubleword at `address`.
fn on(opcode: &[u8], address: u64) -> Vec<u8> {
    [opcode, &[0x04, 0x25], &(address as u32).to_le_bytes()].concat()
}

fn pair(first: &[&[u8]], second: &[&[u8]]) -> Machine {
    let mut machine = Machine::with(Mode::Long, 3, 2, Isa::default(), Model::default());
    for (id, at, code) in [(0, CODE, first), (1, OTHER, second)] {
        machine.write(at, &[&code.concat(), SPIN].concat());
        machine.cpus[id].edit(|state| state.rip = at);
    }
    machine.interpreter.record_regions();
    machine
}

fn turn(machine: &mut Machine, id: usize) -> Pause {
    machine.cpus[id].resume(&mut 1000, Manner::default())
}

fn records(machine: &Machine) -> Vec<RegionEnd> {
    let mut ended = Vec::new();
    machine.interpreter.take_records(&mut ended);
    ended
}

#[test]
fn a_record_has_the_length_and_the_lines_of_its_region() {
    let (load, store) = (on(&[0xF0, 0x8B], DATA + 64), on(&[0xF0, 0x89], DATA));
    let code = [NOP, SPECULATE, SPECULATE, DECLARE, &load, &store, COMMIT, NOP, COMMIT];
    let mut machine = pair(&code, &[SPECULATE, NOP, &[0x75, 0xFE], ABORT]);
    assert_eq!([turn(&mut machine, 0), turn(&mut machine, 1)], [Pause::Elapsed; 2]);
    let [first, second] = records(&machine)[..] else { panic!("not two records") };
    assert_eq!((first.site.rip, first.site.user), (CODE + 1, true));
    assert_eq!((first.began, first.ended, first.instructions, first.abort), (2, 9, 7, None));
    assert_eq!((first.lines_read, first.lines_written), (1, 1));
    let abort = second.abort.unwrap();
    assert_eq!((second.cpu, second.began), (1, machine.cpus[0].retired() + 1));
    assert_eq!((abort.cause, abort.rip, second.instructions), (Cause::Abort(0), OTHER + 8, 2));
}

#[test]
fn a_conflict_names_both_sides_bytes() {
    let (store, load) = (on(&[0xF0, 0x89], DATA + 8), on(&[0x8B], DATA + 62));
    let mut machine = pair(&[SPECULATE, DECLARE, &on(&[0x8B], DATA + 4), &store], &[NOP, &load]);
    turn(&mut machine, 0);
    turn(&mut machine, 1);
    assert!(machine.cpus[0].settle());
    let conflict = records(&machine)[0].abort.unwrap().conflict.unwrap();
    assert_eq!((conflict.line, conflict.address), (Line(DATA / 64), DATA));
    assert_eq!((conflict.read, conflict.written), (0xF1, 0xF00));
    let winner = conflict.winner;
    assert_eq!((winner.cpu, winner.site.rip), (1, OTHER + 1));
    assert_eq!((winner.bytes, winner.wrote, winner.device), (3 << 62, false, false));
}

#[test]
fn quick_blocks_contend_by_their_fetches_and_prefetches() {
    let own_code = on(&[0xF0, 0x0F, 0x0D], OTHER + 64).into_iter().enumerate();
    // The ModRM byte's register field makes it LOCK PREFETCHW.
    let own_code: Vec<u8> = own_code.map(|(at, byte)| byte | u8::from(at == 3) << 3).collect();
    let (fetch, prefetch) = (NOP.repeat(70), on(&[0x0F, 0x0D], DATA));
    for (declare, second) in [(&own_code[..], &fetch), (DECLARE_OWNED, &prefetch)] {
        for decoded_before in [false, true] {
            let mut machine = pair(&[SPECULATE, declare], &[second]);
            if decoded_before {
                turn(&mut machine, 1);
                machine.cpus[1].rip = OTHER;
            }
            turn(&mut machine, 0);
            assert!(machine.interpreter.asf().in_region(0));
            turn(&mut machine, 1);
            assert_eq!(machine.interpreter.asf().counts().contention, 1, "{second:x?}");
        }
    }
}

#[test]
fn tripwires_pause_a_region_and_leave_it_open() {
    let store = on(&[0xF0, 0x89], DATA + 8);
    let mut machine = pair(&[SPECULATE, NOP, NOP, DECLARE, &store, NOP, COMMIT], &[]);
    let watch = Watch { range: DATA + 10..DATA + 11, reads: false, writes: true };
    let tripwires = Tripwires { code: vec![CHECKPOINT + 1], data: vec![watch] };
    machine.interpreter.set_tripwires(tripwires, std::slice::from_mut(&mut machine.cpus[0]));
    let after_store = CHECKPOINT + (2 + DECLARE.len() + store.len()) as u64;
    let watched = Pause::Watchpoint { at: DATA + 10, wrote: true };
    for expected in [(Pause::Breakpoint, CHECKPOINT + 1), (watched, after_store)] {
        assert_eq!((turn(&mut machine, 0), machine.cpus[0].rip()), expected);
        assert_eq!(machine.cpus[1].peek(Linear(DATA), &mut [0; 64]), 64);
        assert!(machine.interpreter.asf().in_region(0));
    }
    assert_eq!(turn(&mut machine, 0), Pause::Elapsed);
    assert_eq!(machine.interpreter.asf().counts().committed, 1);
}

#[test]
fn a_turn_of_quick_bodies_can_end_after_each_access() {
    let load = on(&[0xF0, 0x8B], DATA);
    let mut machine = pair(&[SPECULATE, &load.repeat(8), COMMIT], &[]);
    turn(&mut machine, 0);
    for loads in 1..=8 {
        machine.cpus[0].rip = CODE;
        machine.cpus[0].resume(&mut { 1 + loads }, Manner::default());
        assert_eq!(machine.cpus[0].rip(), CHECKPOINT + loads * load.len() as u64);
        turn(&mut machine, 0);
    }
}

#[test]
fn a_device_aborts_any_region_that_protects_its_line() {
    let store = on(&[0xF0, 0x89], DATA);
    let mut machine =
        pair(&[SPECULATE, DECLARE, &store], &[SPECULATE, &on(&[0xF0, 0x8B], DATA + 64)]);
    machine.write_u64(DATA, 5);
    turn(&mut machine, 0);
    turn(&mut machine, 1);
    let contention = || machine.interpreter.asf().counts().contention;
    machine.interpreter.outsider().before_access(GuestAddress(DATA + 64), 8, Intent::Read);
    assert_eq!((contention(), machine.read(DATA, 8)), (0, 0));
    machine.cpus[0].requester().before_access(GuestAddress(DATA + 8), 8, Intent::Read);
    assert_eq!((contention(), machine.read(DATA, 8)), (1, 5));
    machine.interpreter.outsider().before_access(GuestAddress(DATA + 64), 8, Intent::Write);
    assert_eq!(contention(), 2);
}

#[test]
fn an_exact_turn_has_its_length_whatever_blocks_it_runs() {
    let body = [SPECULATE, DECLARE, &NOP.repeat(60), COMMIT].concat();
    let again = [0xEB, (-2 - body.len() as i8) as u8];
    let mut machine = pair(&[&body, &again], &[]);
    let mut total = 0;
    for length in (1..200).chain([1023, 1024, 1072, 1073, 5000]) {
        machine.cpus[0].resume(&mut { length }, Manner { exact: true, ..Manner::default() });
        total += length;
        assert_eq!(machine.cpus[0].retired(), total);
    }
    assert_eq!(machine.interpreter.asf().counts().started, total.div_ceil(64));
}
