//! asfvm beside the host and QEMU's TCG, judged by the targets in `docs/reference/performance.md`.
//!
//! `cargo bench -- NAME...` keeps to the rows and the workloads so named.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `ASFVM_BENCH_BINARY` | another asfvm to measure than the one that cargo built |
//! | `ASFVM_BENCH_BASELINE` | the asfvm that the rows `start` and `regions` compare with |
//! | `ASFVM_BENCH_SCALE` | a factor for the sizes of the ordinary programs, and for the memory rows' length |

mod baseline;
mod boot;
mod memory;
mod places;
mod programs;
mod qemu;
mod rows;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod workloads;

use std::collections::HashMap;
use std::env;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use places::{Lab, Place, Sample, median};
use workloads::Workload;

const ROUNDS: usize = 5;
/// A comparison starts no further round after this long, and a run that takes as long is not repeated.
const PATIENCE: Duration = Duration::from_secs(3);

/// The medians of a workload's runs in one place.
#[derive(Clone, Copy)]
struct Figures {
    seconds: f64,
    instructions: f64,
}

struct Bench {
    lab: Lab,
    workloads: Vec<Workload>,
    /// The workloads that were asked for. None means all.
    chosen: Vec<String>,
    /// What each workload prints on the host.
    outputs: HashMap<&'static str, String>,
    /// What earlier comparisons found.
    known: HashMap<(&'static str, Place), Figures>,
    printed: usize,
    judged: usize,
    missed: usize,
}

impl Bench {
    fn wants(&self, name: &str) -> bool {
        self.chosen.is_empty() || self.chosen.iter().any(|chosen| chosen == name)
    }

    fn workload(&self, name: &str) -> &Workload {
        self.workloads.iter().find(|workload| workload.name == name).expect("no such workload")
    }

    /// Every run must print what the host's first one did.
    fn check(&mut self, name: &'static str, place: &str, sample: &Sample) {
        if !self.outputs.contains_key(name) {
            self.outputs.insert(name, self.lab.run(self.workload(name), Place::Host).output);
        }
        assert_eq!(sample.output, self.outputs[name], "the output of {name} is wrong in {place}");
    }

    fn run(&mut self, name: &'static str, place: Place) -> Figures {
        if let Some(&known) = self.known.get(&(name, place))
            && known.seconds > PATIENCE.as_secs_f64()
        {
            return known;
        }
        let sample = self.lab.run(self.workload(name), place);
        self.check(name, &format!("{place:?}"), &sample);
        Figures { seconds: sample.seconds, instructions: sample.instructions }
    }

    /// Runs the sides in turn, unless earlier rows have timed them all.
    fn compare<const N: usize>(&mut self, sides: [(&'static str, Place); N]) -> [Figures; N] {
        if sides.iter().all(|side| self.known.contains_key(side)) {
            return sides.map(|side| self.known[&side]);
        }
        let (start, mut rounds) = (Instant::now(), Vec::new());
        while rounds.is_empty() || (rounds.len() < ROUNDS && start.elapsed() < PATIENCE) {
            rounds.push(sides.map(|(name, place)| self.run(name, place)));
        }
        let figures = std::array::from_fn(|side| Figures {
            seconds: median(rounds.iter().map(|round| round[side].seconds).collect()),
            instructions: median(rounds.iter().map(|round| round[side].instructions).collect()),
        });
        self.known.extend(sides.into_iter().zip(figures));
        figures
    }

    /// Prints a line of the table, and returns its ratio.
    fn judge(&mut self, label: &str, [a, b]: [f64; 2], unit: &str, most: Option<f64>) -> f64 {
        let ratio = a / b;
        self.printed += 1;
        let verdict = most.map_or(String::new(), |most| {
            let met = ratio <= most;
            self.judged += 1;
            self.missed += usize::from(!met);
            format!("  {} {most}", if met { "within" } else { "MISSES" })
        });
        println!("  {label:<30}{a:>9.3} /{b:>9.3} {unit:<4}={ratio:>7.3}{verdict}");
        ratio
    }
}

fn main() -> ExitCode {
    if let Some(command) = programs::installation() {
        eprintln!("some of the programs are not installed; run `{command}`");
        return ExitCode::from(2);
    }
    let lab = Lab::new();
    let workloads = workloads::all(&lab.built, |workload| {
        median((0..3).map(|_| lab.run(workload, Place::Host).seconds).collect())
    });
    let (group, members) = rows::ORDINARY;
    let row_names = rows::ALL.map(|(name, ..)| name);
    let names: Vec<_> = workloads.iter().map(|workload| workload.name).chain(["true"]).collect();
    let (rows, chosen): (Vec<_>, Vec<_>) = (env::args().skip(1))
        .filter(|argument| argument != "--bench")
        .flat_map(|name| if name == group { members.map(String::from).into() } else { vec![name] })
        .partition(|argument| row_names.contains(&argument.as_str()));
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        let (rows, names) = (row_names.join(" "), names.join(" "));
        eprintln!("nothing is called {unknown}\nrows: {group} {rows}\nworkloads: {names}");
        return ExitCode::from(2);
    }

    println!("{}; Linux {}", qemu::version(), lab.linux.release);
    workloads.iter().for_each(|workload| workload.write_script(&lab.built));
    let (outputs, known) = Default::default();
    let mut bench =
        Bench { lab, workloads, chosen, outputs, known, printed: 0, judged: 0, missed: 0 };
    for (name, title, measure) in rows::ALL {
        if rows.is_empty() || rows.iter().any(|row| row == name) {
            println!("{name}: {title}");
            let start = Instant::now();
            measure(&mut bench);
            println!("  (took {} s)", start.elapsed().as_secs());
        }
    }
    if bench.printed == 0 {
        eprintln!("nothing was measured; name a workload alone to run the rows that have it");
        return ExitCode::from(2);
    }
    println!("{} of {} targets met", bench.judged - bench.missed, bench.judged);
    ExitCode::from(u8::from(bench.missed != 0))
}
