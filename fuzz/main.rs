//! libFuzzer's way into the target that `ASFVM_FUZZ_TARGET` names. `scripts/fuzz` runs it.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use asfvm::fuzzing::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("ASFVM_FUZZ_TARGET").unwrap_or_default();
    Target::named(&name).expect("ASFVM_FUZZ_TARGET must be one of those in scripts/fuzz")
});

fn plant_seeds() {
    if let Ok(corpus) = env::var("ASFVM_FUZZ_CORPUS") {
        for (index, seed) in (TARGET.seeds)().into_iter().enumerate() {
            fs::write(format!("{corpus}/seed-{index}"), seed).expect("the corpus is writable");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| TARGET.run(input));
