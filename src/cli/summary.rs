//! The table that ends `asfvm demo`.

use crate::observe::Stats;

/// Commits, aborts by cause, and where the guest's code ran.
pub fn of(stats: &Stats) -> String {
    let Stats { regions, aborts, engine, .. } = stats;
    let mut text = String::from("\n");
    for (count, meaning) in [
        (regions.started, "regions started"),
        (regions.committed, "committed"),
        (aborts.contention, "aborted by contention with another vCPU"),
        (aborts.far, "aborted by an interrupt or exception"),
        (aborts.capacity, "aborted for lack of capacity"),
        (aborts.abort, "aborted by ABORT"),
        (aborts.disallowed, "aborted by a disallowed instruction"),
    ]
    .into_iter()
    .chain((aborts.spurious > 0).then_some((aborts.spurious, "aborted spuriously")))
    {
        text += &format!("{count:>9}  {meaning}\n");
    }
    text + &format!(
        "\n{} million instructions were interpreted and {:.2} s ran natively.\n",
        engine.interpreted_instructions / 1_000_000,
        engine.native_seconds
    )
}
