//! What `scripts/fuzz` runs. No input may make a target panic, hang or take memory without bound.

mod devices;
mod files;
mod parsers;
mod snapshot;
#[path = "../../tests/trace/fixture.rs"]
mod trace_fixture;

use arbitrary::Unstructured;

use crate::interp::testbed::fuzz;

type Outcome = arbitrary::Result<()>;

/// A part of asfvm, driven by bytes.
pub struct Target {
    name: &'static str,
    drive: fn(&mut Unstructured) -> Outcome,
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

static TARGETS: [Target; 9] = [
    Target { name: "interpreter", drive: fuzz::guided, seeds: Vec::new },
    Target { name: "registers", drive: devices::registers, seeds: Vec::new },
    Target { name: "queues", drive: devices::queues, seeds: Vec::new },
    Target { name: "files", drive: files::requests, seeds: Vec::new },
    Target { name: "kernel", drive: parsers::kernel, seeds: parsers::kernels },
    Target { name: "elf", drive: parsers::elf, seeds: parsers::kernels },
    Target { name: "snapshot", drive: snapshot::damaged, seeds: Vec::new },
    Target { name: "trace", drive: parsers::trace, seeds: parsers::traces },
    Target { name: "inject", drive: parsers::injection, seeds: parsers::injections },
];

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }

    /// Tries one input.
    pub fn run(&self, input: &[u8]) {
        // An input that runs out has simply ended.
        _ = (self.drive)(&mut Unstructured::new(input));
    }
}

/// A number that is mostly small or at an edge.
fn number(input: &mut Unstructured) -> arbitrary::Result<u64> {
    Ok(match input.choose_index(6)? {
        0 | 1 => input.arbitrary::<u8>()?.into(),
        2 => input.arbitrary::<u16>()?.into(),
        3 => input.arbitrary::<u32>()?.into(),
        4 => (1_u64 << input.int_in_range(0..=63)?)
            .wrapping_add_signed(input.arbitrary::<i8>()?.into()),
        _ => input.arbitrary()?,
    })
}

fn rest<'a>(input: &mut Unstructured<'a>) -> arbitrary::Result<&'a [u8]> {
    input.bytes(input.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_target_stands_noise_and_damaged_seeds() {
        let script = include_str!("../../scripts/fuzz");
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        assert!(script.contains(&format!("targets=({})", names.join(" "))));

        let mut random = fastrand::Rng::with_seed(0);
        for target in names.into_iter().filter_map(Target::named) {
            let mut inputs = (target.seeds)();
            inputs.push(std::iter::repeat_with(|| random.u8(..)).take(600).collect());
            for mut input in inputs {
                for _ in 0..50 {
                    target.run(&input);
                    let at = random.usize(..input.len());
                    input[at] = random.u8(..);
                }
            }
        }
    }
}
