//! `--seed`.

use clap::Args;

#[derive(Args)]
pub struct SeedArguments {
    /// Make the run repeatable: interleaving, clocks and random numbers follow from N
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}
