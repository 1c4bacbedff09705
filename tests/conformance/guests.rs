//! Which guests the suite runs, on which machines, and how they are built.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::support::{ROOT, scratch, succeed};

/// The topics that run in both widths on the default machine.
const PLAIN_TOPICS: [&str; 12] = [
    "registers",
    "region",
    "forms",
    "disallowed",
    "exceptions",
    "interrupts",
    "debug",
    "paging",
    "caching",
    "contention",
    "dma",
    "exits",
];
const MODELS: [&str; 7] = ["llb-4", "llb-256", "llb-4096", "c4", "c8", "lc", "as"];

/// One run of one image.
pub struct Guest {
    pub topic: &'static str,
    pub bits: u32,
    boot: &'static str,
    /// For `asfvm boot`.
    pub options: Vec<&'static str>,
    /// For the guest's command line.
    pub words: &'static str,
}

impl Guest {
    fn new(topic: &'static str, bits: u32) -> Self {
        Self { topic, bits, boot: "multiboot", options: Vec::new(), words: "" }
    }

    fn with(self, option: &'static str, value: &'static str) -> Self {
        Self { options: vec![option, value], ..self }
    }

    fn told(self, words: &'static str) -> Self {
        Self { words, ..self }
    }

    pub fn image(&self) -> PathBuf {
        let name = format!("conformance-{}-{}-{}.elf", self.topic, self.bits, self.boot);
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
    }
}

fn list() -> Vec<Guest> {
    let mut guests = vec![
        Guest::new("long", 64),
        Guest::new("engines", 64),
        Guest::new("legacy", 32),
        Guest::new("capacity", 32).told("llb-256"),
    ];
    for bits in [64, 32] {
        let guest = |topic| Guest::new(topic, bits);
        guests.extend(PLAIN_TOPICS.map(guest));
        guests.extend([
            guest("ordering").with("--cpus", "4"),
            guest("isa2010").with("--asf-isa", "2010"),
            guest("engines").with("--asf-isa", "2010").told("2010"),
            guest("implicit").with("--asf-model", "as"),
            guest("absent").with("--asf-model", "off"),
        ]);
    }
    let capacity = |model| Guest::new("capacity", 64).with("--asf-model", model).told(model);
    guests.extend(MODELS.map(capacity));
    guests.extend(["multiboot", "pvh"].map(|boot| Guest {
        boot,
        ..Guest::new("machine", 64).with("--cpus", "3").told("two words")
    }));
    guests
}

pub fn suite() -> PathBuf {
    Path::new(ROOT).join("tests/conformance")
}

/// Builds `kernels` with the Makefile in `directory`.
pub fn make(directory: &Path, bits: u32, boot: &str, kernels: &[&str], out: &Path) {
    succeed(Command::new("make").current_dir(directory).args([
        "-j2".into(),
        format!("BITS={bits}"),
        format!("BOOT={boot}"),
        format!("KERNELS={}", kernels.join(" ")),
        format!("OUT={}", out.display()),
    ]));
}

/// Every run, with its image built.
pub fn guests() -> &'static [Guest] {
    static GUESTS: OnceLock<Vec<Guest>> = OnceLock::new();
    GUESTS.get_or_init(|| {
        let guests = list();
        let mut builds = BTreeMap::<_, Vec<&Guest>>::new();
        for guest in &guests {
            builds.entry((guest.bits, guest.boot)).or_default().push(guest);
        }
        for ((bits, boot), guests) in builds {
            // make cannot cope with a space in a path, which the target directory's may have.
            let out = scratch();
            let topics = BTreeSet::from_iter(guests.iter().map(|guest| guest.topic));
            make(&suite(), bits, boot, &Vec::from_iter(topics), out.path());
            for guest in guests {
                fs::copy(out.path().join(guest.topic).with_extension("elf"), guest.image())
                    .unwrap();
            }
        }
        guests
    })
}
