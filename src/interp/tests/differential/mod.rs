//! The interpreter against the host's CPU: both run the same random code at the same addresses,
//! and must end in the same state.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `ASFVM_TEST_SEED` | another seed than the fixed one |
//! | `ASFVM_TEST_SCALE` | this many times the usual number of cases |
//! | `ASFVM_TEST_ONLY` | only the instructions whose iced `Code` begins with this |

mod codes;
mod compare;
mod faults;
mod guest;
mod host;
mod instruction;
mod latitude;
mod layout;
mod sequence;
mod single;
mod source;
mod tiers;
mod values;
mod watchdog;

use std::hash::BuildHasher;
use std::io::Write;
use std::sync::Once;

use iced_x86::{Code, FlowControl};

use crate::x86::exception::vector;
use codes::Group;
use guest::{Execution, Guest};
use host::Host;
use layout::{CODE, Case, Outcome, image_offset};
use sequence::Repertoire;
use source::Source;

const SEED: u64 = 45432;
/// Draws without a usable case, after which an instruction counts as untested.
const PATIENCE: usize = 2000;
/// How many failures are shown in full.
const SHOWN: usize = 40;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
    })
}

struct Bench {
    host: Host,
    guest: Guest,
    source: Source,
    seed: u64,
    scale: u64,
    subjects: usize,
    cases: u64,
    /// The cases that ended without a fault.
    completed: u64,
    failures: Vec<(String, String)>,
}

impl Bench {
    fn new() -> Self {
        let (host, seed) = (Host::new(), setting("ASFVM_TEST_SEED", SEED));
        if !host.has_ldt {
            // Unlike `eprintln`, this is seen when the test passes.
            let note = "note: this kernel refuses modify_ldt, so only flat segments are compared";
            static SAID: Once = Once::new();
            SAID.call_once(|| writeln!(std::io::stderr(), "{note}").unwrap());
        }
        Self {
            source: Source::new(seed, host.has_ldt),
            host,
            guest: Guest::new(),
            seed,
            scale: setting("ASFVM_TEST_SCALE", 1),
            subjects: 0,
            cases: 0,
            completed: 0,
            failures: Vec::new(),
        }
    }

    /// Compares `count` cases, and more until one has run to its end if `can_complete`. They
    /// depend on nothing but the seed and `name`.
    fn check(
        &mut self,
        name: &str,
        count: u64,
        can_complete: bool,
        generate: impl Fn(&mut Source) -> Option<Case>,
    ) {
        if std::env::var("ASFVM_TEST_ONLY").is_ok_and(|only| !name.starts_with(&only)) {
            return;
        }
        self.source.rng.seed(rustc_hash::FxBuildHasher.hash_one((self.seed, name)));
        self.subjects += 1;
        let (mut done, mut completed, mut wasted) = (0, !can_complete, 0);
        while done < count * self.scale || !completed {
            let verdict = match generate(&mut self.source) {
                _ if wasted == PATIENCE => Err("  no case runs to its end\n".into()),
                Some(case) => self.compare(&case).map_err(|text| compare::describe(&case) + &text),
                None => Ok(None),
            };
            match verdict {
                Ok(Some(outcome)) => {
                    let ran_to_end =
                        outcome.exception.vector == vector::BP || outcome.failed_to_fetch_target();
                    completed |= ran_to_end;
                    self.completed += u64::from(ran_to_end);
                    wasted = if completed { 0 } else { wasted + 1 };
                    done += 1;
                    self.cases += 1;
                }
                Ok(None) => wasted += 1,
                Err(text) => {
                    return self.failures.push((name.into(), format!("case {done}\n{text}")));
                }
            }
        }
    }

    /// The outcome on which all agree. `None` if the case is not safe to run on the host.
    fn compare(&mut self, case: &Case) -> Result<Option<Outcome>, String> {
        let (mut expected, mut interpreted) = (None, None);
        for execution in Execution::ALL {
            let ours = self.guest.run(case, execution)?;
            let host = match &expected {
                Some(host) => host,
                None if may_reach_this_process(&ours) => return Ok(None),
                None => {
                    expected.insert(self.host.run(case).ok_or("  it never ends on the host\n")?)
                }
            };
            let differences = compare::differences(case, host, &ours);
            if !differences.is_empty() {
                let vector = host.exception.vector;
                return Err(format!(
                    "  with {execution:?}, ending in vector {vector}:\n{differences}"
                ));
            }
            // The tiers agree even on what the host may do otherwise.
            let (flags, registers) = (ours.state.rflags, ours.state.gpr);
            let first = *interpreted.get_or_insert((flags, registers));
            if first != (flags, registers) {
                return Err(format!(
                    "  with {execution:?}: {flags:x} {registers:x?}, not {first:x?}\n"
                ));
            }
        }
        Ok(expected)
    }

    fn finish(self) {
        let Self { seed, scale, subjects, cases, completed, failures, .. } = self;
        println!("{subjects} subjects, {cases} cases, {completed} of them without a fault");
        let test = std::thread::current().name().unwrap_or("differential").to_owned();
        for (name, text) in failures.iter().take(SHOWN) {
            let settings = format!("ASFVM_TEST_SEED={seed} ASFVM_TEST_SCALE={scale}");
            println!("{name}, {text}  {settings} ASFVM_TEST_ONLY={name} cargo test --lib {test}\n");
        }
        let names: Vec<&str> = failures.iter().map(|(name, _)| name.as_str()).collect();
        assert!(names.is_empty(), "{} differ from the host: {}", names.len(), names.join(" "));
    }
}

/// Whether the interpreter faulted at an address where the host may have something mapped.
fn may_reach_this_process(outcome: &Outcome) -> bool {
    const VSYSCALL_PAGE: u64 = 0xFFFF_FFFF_FF60_0000;
    outcome.exception.vector == vector::PF
        && image_offset(outcome.cr2).is_none()
        && ((1 << 40..1 << 47).contains(&outcome.cr2) || outcome.cr2 & !0xFFF == VSYSCALL_PAGE)
}

/// Whether there is any case in which the instruction raises no exception.
fn can_complete(code: Code) -> bool {
    !matches!(code.flow_control(), FlowControl::Exception | FlowControl::Interrupt)
        && !codes::is_prefetch_of_register(code)
}

fn check_instructions(group: Group, cases: u64) {
    let (mut bench, codes) = (Bench::new(), group.codes());
    assert!(!codes.is_empty() || group == Group::Avx, "every x86-64 CPU has {group:?}");
    for code in codes {
        let generate = |source: &mut Source| single::generate(source, code);
        bench.check(&format!("{code:?}"), cases, can_complete(code), generate);
    }
    bench.finish();
}

fn check_sequences(groups: &[Group], cases: u64) {
    let mut bench = Bench::new();
    for &group in groups.iter().filter(|group| !group.codes().is_empty()) {
        for (bits, cases) in [(64, cases), (32, cases / 4)] {
            let repertoire = Repertoire::new(group, bits);
            let generate = |source: &mut Source| sequence::generate(source, &repertoire);
            bench.check(&format!("{group:?}{bits}"), cases, true, generate);
        }
    }
    bench.finish();
}

#[test]
fn the_host_gives_up_on_a_case_that_never_ends() {
    let Bench { mut host, mut source, .. } = Bench::new();
    let mut case = source.blank(64, false);
    case.start.rip = source.rip_at(&case.start, CODE.start);
    // JMP to itself
    case.image[CODE.start..][..2].copy_from_slice(&[0xEB, 0xFE]);
    assert!(host.run(&case).is_none());
    case.start.rip += 2;
    assert_eq!(host.run(&case).unwrap().exception.vector, vector::BP);
}

#[test]
fn integer_instructions() {
    check_instructions(Group::Integer, 100);
}

#[test]
fn integer_sequences() {
    check_sequences(&[Group::Integer], 5000);
}

#[test]
fn segment_instructions() {
    check_instructions(Group::Segments, 200);
}

#[test]
fn x87_instructions() {
    check_instructions(Group::X87, 150);
}

#[test]
fn x87_sequences() {
    check_sequences(&[Group::X87], 1000);
}

#[test]
fn saving_and_restoring_state() {
    check_instructions(Group::SavedState, 200);
}

#[test]
fn mmx_and_sse_instructions() {
    check_instructions(Group::LegacyVector, 60);
}

#[test]
fn avx_instructions() {
    check_instructions(Group::Avx, 60);
}

#[test]
fn vector_sequences() {
    check_sequences(&[Group::LegacyVector, Group::Avx], 1000);
}
