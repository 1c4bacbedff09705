//! Every region as a slice in the JSON trace format that Perfetto opens, written as it is read.
//!
//! An instruction counts as a microsecond.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::observe::{CAUSES, cause_index};
use crate::report::contention::{ContentionAbort, sharing};
use crate::report::names::Names;
use crate::trace::format::{Outcome, Region};

pub struct Perfetto<'a> {
    output: &'a mut dyn Write,
    arrows: u64,
}

impl<'a> Perfetto<'a> {
    pub fn new(output: &'a mut dyn Write) -> io::Result<Self> {
        let process =
            json!({ "ph": "M", "pid": 1, "name": "process_name", "args": { "name": "asfvm" } });
        write!(output, "{{\"traceEvents\":[\n{process}")?;
        Ok(Self { output, arrows: 0 })
    }

    /// Thread 0 would pass for the idle task.
    fn event(&mut self, cpu: u8, mut event: Value) -> io::Result<()> {
        (event["pid"], event["tid"]) = (1.into(), (cpu + 1).into());
        self.output.write_all(format!(",\n{event}").as_bytes())
    }

    /// A slice for the instruction that ends at `time`, and one end of the present arrow in it.
    fn mark(
        &mut self,
        cpu: u8,
        time: u64,
        name: String,
        phase: &str,
        args: &Value,
    ) -> io::Result<()> {
        // The loss comes a little after the win, so that the arrow leads forward.
        let start = time as f64 - if phase == "s" { 0.75 } else { 0.375 };
        self.event(cpu, json!({ "ph": "X", "cat": "conflict", "name": name, "ts": start, "dur": 0.25, "args": args }))?;
        let (name, id, time) = ("conflict", self.arrows, start + 0.125);
        self.event(
            cpu,
            json!({ "ph": phase, "cat": name, "name": name, "id": id, "ts": time, "bp": "e" }),
        )
    }

    pub fn add(
        &mut self,
        names: &mut Names,
        region: &Region,
        abort: Option<&ContentionAbort>,
    ) -> io::Result<()> {
        let site = names.stack(region.stack).place;
        let site = names.location(site);
        let cause = region.outcome.cause().map(|cause| CAUSES[cause_index(cause)]);
        let name = cause.map_or_else(|| site.name(), |cause| format!("{} ({cause})", site.name()));
        let args = json!({
            "site": site.to_string(),
            "instructions": region.instructions,
            "lines_read": region.lines_read,
            "lines_written": region.lines_written,
        });
        let (category, length) = (cause.unwrap_or("commit"), region.ended - region.began);
        self.event(region.cpu, json!({ "ph": "X", "cat": category, "name": name, "ts": region.began, "dur": length, "args": args }))?;

        let (Outcome::Lost(conflict), Some(abort)) = (region.outcome, abort) else {
            return Ok(());
        };
        let Some((cpu, stack)) = conflict.winner else { return Ok(()) };
        let winner = names.stack(stack).place;
        let [lost, won] = abort.data.map(|datum| names.variable(datum).to_string());
        let args = json!({
            "sharing": sharing(conflict.is_true_sharing()),
            "winner": names.location(winner).to_string(),
        });
        self.arrows += 1;
        let verb = if conflict.winner_wrote { "writes" } else { "reads" };
        self.mark(cpu, region.ended, format!("{verb} {won}"), "s", &args)?;
        self.mark(region.cpu, region.ended, format!("loses {lost}"), "f", &args)
    }

    pub fn finish(mut self, cpus: usize) -> io::Result<()> {
        for cpu in 0..cpus as u8 {
            let name = format!("vCPU {cpu}");
            self.event(cpu, json!({ "ph": "M", "name": "thread_name", "args": { "name": name } }))?;
        }
        self.output.write_all(b"\n]}\n")?;
        self.output.flush()
    }
}
