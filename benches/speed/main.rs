//! asfvm beside the host and QEMU's TCG, judged by the targets in `docs/reference/performance.md`.
//!
//! `cargo bench -- NAME...` keeps to the rows and the workloads so named.

mod boot;
mod memory;
mod places;
mod rows;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod workloads;

use std::collections::HashMap;
use std::env;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use places::{Lab, Place, median};
use workloads::Workload;

const ROUNDS: usize = 5;
/// A comparison starts no further round after this long.
const PATIENCE: Duration = Duration::from_secs(5);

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
    /// Runs that are too long to repeat for another row.
    slow: HashMap<(&'static str, Place), Figures>,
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

    fn run(&mut self, name: &'static str, place: Place) -> Figures {
        if let Some(&known) = self.slow.get(&(name, place)) {
            return known;
        }
        let (lab, workload) = (&self.lab, self.workload(name).clone());
        let expected =
            self.outputs.entry(name).or_insert_with(|| lab.run(&workload, Place::Host).output);
        let sample = lab.run(&workload, place);
        assert_eq!(&sample.output, expected, "the output of {name} is wrong in {place:?}");
        let figures = Figures { seconds: sample.seconds, instructions: sample.instructions };
        if sample.seconds > PATIENCE.as_secs_f64() {
            self.slow.insert((name, place), figures);
        }
        figures
    }

    /// Runs the two in turn.
    fn compare(&mut self, sides: [(&'static str, Place); 2]) -> [Figures; 2] {
        let (start, mut rounds) = (Instant::now(), Vec::new());
        while rounds.is_empty() || (rounds.len() < ROUNDS && start.elapsed() < PATIENCE) {
            rounds.push(sides.map(|(name, place)| self.run(name, place)));
        }
        [0, 1].map(|side| Figures {
            seconds: median(rounds.iter().map(|round| round[side].seconds).collect()),
            instructions: median(rounds.iter().map(|round| round[side].instructions).collect()),
        })
    }

    /// Prints a line of the table, and returns its ratio.
    fn judge(&mut self, label: &str, [a, b]: [f64; 2], unit: &str, most: Option<f64>) -> f64 {
        let ratio = a / b;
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
    let lab = Lab::new();
    let workloads = workloads::all(&lab.built, |workload| {
        median((0..3).map(|_| lab.run(workload, Place::Host).seconds).collect())
    });
    let row_names = rows::ALL.map(|(name, ..)| name);
    let names: Vec<_> = workloads.iter().map(|workload| workload.name).chain(["true"]).collect();
    let (rows, chosen): (Vec<_>, Vec<_>) = (env::args().skip(1))
        .filter(|argument| argument != "--bench")
        .partition(|argument| row_names.contains(&argument.as_str()));
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        let (rows, names) = (row_names.join(" "), names.join(" "));
        eprintln!("nothing is called {unknown}\nrows: {rows}\nworkloads: {names}");
        return ExitCode::from(2);
    }

    println!("{}; Linux {}", places::qemu_version(), lab.linux.release);
    let (outputs, slow) = Default::default();
    let mut bench = Bench { lab, workloads, chosen, outputs, slow, judged: 0, missed: 0 };
    for (name, title, measure) in rows::ALL {
        if rows.is_empty() || rows.iter().any(|row| row == name) {
            println!("{name}: {title}");
            measure(&mut bench);
        }
    }
    println!("{} of {} targets met", bench.judged - bench.missed, bench.judged);
    ExitCode::from(u8::from(bench.missed != 0))
}
