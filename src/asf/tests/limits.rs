//! The exact limits, and sizes that random scripts do not reach.

use super::direct::Memory;
use crate::asf::{
    Asf, Cause, Checkpoint, Ending, Intent, Isa, Line, LineMemory, Model, Reference, Refusal,
    State, Target,
};

fn targets(lines: impl Iterator<Item = u64>) -> Vec<Target> {
    lines.map(|line| Target { line: Line(line), write_back: true }).collect()
}

/// A machine whose CPUs have each begun a region.
fn speculating(cpus: usize, model: &str) -> Asf {
    let mut asf = Asf::new(cpus, Isa::Micro2010, model.parse().unwrap());
    for cpu in 0..cpus {
        asf.speculate(cpu, Checkpoint::default(), false).unwrap();
    }
    asf
}

/// How many lines, `stride` apart, one region can make `reference` to.
fn room(model: &str, reference: Reference, stride: u64) -> u64 {
    let (mut asf, memory) = (speculating(1, model), Memory::new(1 << 20));
    let overflows = |&count: &u64| {
        let target = targets(std::iter::once(count * stride));
        asf.reference(0, reference, &target, &memory) == Err(Refusal::Capacity)
    };
    (0..5000).find(overflows).expect("the model has no limit")
}

#[test]
fn cpuid_promises_what_the_worst_pattern_gets() {
    let buffers = [("llb-4", 4), ("llb-256", 256), ("llb-4096", 4096)];
    for (model, lines) in [("c4", 4), ("c8", 8), ("lc", 27), ("as", 4)].into_iter().chain(buffers) {
        assert_eq!(model.parse::<Model>().unwrap().guaranteed_capacity(), Some(lines), "{model}");
        assert_eq!(room(model, Reference::LockStore, 128), u64::from(lines), "{model}");
    }
    assert_eq!(Model::Off.guaranteed_capacity(), None);
}

#[test]
fn consecutive_lines_fill_the_whole_cache_and_then_the_queues() {
    for (model, loads, stores) in [("c4", 512, 512), ("c8", 512, 512), ("lc", 543, 535)] {
        assert_eq!(room(model, Reference::LockLoad, 1), loads, "{model}");
        assert_eq!(room(model, Reference::LockStore, 1), stores, "{model}");
    }
}

#[test]
fn short_cuts_serve_the_usual_cases_and_no_others() {
    let (mut asf, memory) = (speculating(2, "llb-256"), Memory::new(9));
    let attempt = |asf: &mut Asf, cpu, reference, line| {
        asf.try_reference(cpu, reference, targets(line..=line)[0], || [0; 64])
    };
    let load = |asf: &mut Asf, cpu, line| attempt(asf, cpu, Reference::LockLoad, line);
    let store = |asf: &mut Asf, line| attempt(asf, 0, Reference::LockStore, line);
    // The long way gives the lists their room.
    for cpu in 0..2 {
        for reference in [Reference::LockLoad, Reference::LockStore] {
            asf.reference(cpu, reference, &targets(cpu as u64..=cpu as u64), &memory).unwrap();
        }
    }
    assert!(load(&mut asf, 0, 0) && store(&mut asf, 0) && !load(&mut asf, 0, 1));
    assert!(store(&mut asf, 2) && load(&mut asf, 0, 2) && !store(&mut asf, 1));
    assert!(load(&mut asf, 1, 3) && load(&mut asf, 0, 3) && !store(&mut asf, 3));
    let plain = [0, 1, 3, 4].map(|line| {
        [Reference::Load, Reference::Store].map(|each| attempt(&mut asf, 0, each, line))
    });
    assert_eq!(plain, [[true, false], [false, false], [true, false], [true, true]]);
    asf.commit(0).unwrap();
    assert!(!load(&mut asf, 0, 4));
}

#[test]
fn a_device_contends_with_every_region() {
    let (mut asf, memory) = (speculating(1, "llb-4"), Memory::new(1));
    asf.reference(0, Reference::LockLoad, &targets(0..1), &memory).unwrap();
    asf.probe_by_device(Line(0), Intent::Read, &memory);
    assert!(asf.in_region(0));
    asf.probe_by_device(Line(0), Intent::Write, &memory);
    assert_eq!(asf.take_rollback(0).map(|rollback| rollback.status), Some(0x10));
}

/// What debuggers and traces are told.
#[test]
fn a_region_can_be_inspected_while_it_is_open_and_after_its_defeat() {
    let (mut asf, memory) = (speculating(3, "llb-4"), Memory::new(3));
    let checkpoint = Checkpoint { rip: 1, rsp: 2 };
    asf.commit(1).and_then(|()| asf.speculate(1, checkpoint, false)).unwrap();
    asf.speculate(1, Checkpoint::default(), false).unwrap();
    memory.write_line(Line(2), &[7; 64]);
    for (reference, line) in [0, 1, 2]
        .map(|line| (Reference::LockLoad, line))
        .into_iter()
        .chain([(Reference::LockStore, 2)])
    {
        asf.reference(1, reference, &targets(line..=line), &memory).unwrap();
    }
    assert_eq!((asf.cpus(), asf.nesting(1), asf.checkpoint(1)), (3, 2, checkpoint));
    let lines = [(Line(0), None), (Line(1), None), (Line(2), Some(&[7; 64]))];
    assert_eq!(asf.lines(1).collect::<Vec<_>>(), lines);
    assert_eq!([0, 1].map(|cpu| asf.state(cpu, Line(2))), [None, Some(State::Modified)]);
    assert_eq!([1, 2].map(|line| asf.is_owned(Line(line))), [false, true]);

    assert!(
        !asf.has_victims() && asf.probe(0, Line(2), Intent::Read, &memory) && asf.has_victims()
    );
    assert_eq!(asf.ending(1), Ending { abort: Some(Cause::Contention), protected: 3, modified: 1 });
    assert_eq!([1, 2, 2].map(|line| asf.take_victim(Line(line))), [None, Some(1), None]);
}

#[test]
fn one_write_aborts_63_readers() {
    let (mut asf, memory) = (speculating(64, "llb-4"), Memory::new(1));
    for cpu in 0..64 {
        asf.reference(cpu, Reference::LockLoad, &targets(0..1), &memory).unwrap();
    }
    assert!(asf.probe(31, Line(0), Intent::Write, &memory));
    for cpu in 0..64 {
        let status = asf.take_rollback(cpu).map(|rollback| rollback.status);
        assert_eq!(status, (cpu != 31).then_some(0x10), "CPU {cpu}");
    }
}

/// FXSAVE's 512 bytes can touch nine lines.
#[test]
fn a_wide_store_backs_up_every_line() {
    let (mut asf, memory) = (speculating(1, "as"), Memory::new(9));
    asf.reference(0, Reference::Load, &targets(3..5), &memory).unwrap();
    asf.reference(0, Reference::Store, &targets(0..9), &memory).unwrap();
    (0..9).for_each(|line| memory.write_line(Line(line), &[1; 64]));
    assert!(asf.abort(0, Cause::Far, &memory));
    assert!((0..9).all(|line| memory.read_line(Line(line)) == [0; 64]));
}

#[test]
fn releasing_an_address_without_a_translation_does_nothing() {
    let (mut asf, memory) = (speculating(2, "llb-4"), Memory::new(1));
    asf.reference(0, Reference::LockLoad, &targets(0..1), &memory).unwrap();
    assert_eq!(asf.release(0, None), Ok(()));
    assert!(asf.probe(1, Line(0), Intent::Write, &memory));
    assert_eq!(asf.release(0, None), Err(Refusal::Protection));
}

#[test]
fn only_isa_2010_records_where_an_interrupt_struck() {
    let records = |isa| Asf::new(1, isa, Model::default()).interrupts_record_ip();
    assert_eq!([Isa::Spec, Isa::Micro2010].map(records), [false, true]);
}
