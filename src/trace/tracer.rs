//! The supervisor that turns regions into records.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::Trace;
use super::code::Code;
use super::format::{Area, Conflict, Definition, Encoder, Outcome, Region};
use super::stacks::Stacks;
use crate::asf::Model;
use crate::observe::{self, RegionEnd};
use crate::vm::{Controls, End, Pause, Supervisor};

/// Records wait in memory until there are this many bytes, or for this long.
const BUFFER: usize = 1 << 16;
const PATIENCE: Duration = Duration::from_millis(100);

pub struct Tracer {
    trace: Trace,
    model: Model,
    /// What earlier boots have added to the trace's time.
    epoch: u64,
    /// The interpreter has the other reference.
    stacks: Option<Rc<RefCell<Stacks>>>,
    written: Instant,
}

impl Tracer {
    pub fn new(trace: Trace, model: Model) -> Self {
        Self { trace, model, epoch: 0, stacks: None, written: Instant::now() }
    }

    fn record(&mut self, machine: &mut Controls, ended: &[RegionEnd]) {
        let Some(stacks) = &self.stacks else { return };
        let mut stacks = stacks.borrow_mut();
        for end in ended {
            let outcome = match &end.abort {
                None => Outcome::Committed,
                Some(observe::Abort { conflict: Some(lost), .. }) => {
                    let mut conflict = describe(lost);
                    if machine.cpu(end.cpu).system().long_mode() {
                        let address = conflict.line.wrapping_add(conflict.offsets().0);
                        conflict.area = stacks.area(end.site.cr3, address, end.ended);
                    }
                    Outcome::Lost(conflict)
                }
                Some(abort) => Outcome::Aborted(abort.cause, abort.stack),
            };
            stacks.code.encoder.region(&Region {
                cpu: end.cpu as u8,
                stack: end.site.stack,
                began: self.epoch + end.began,
                ended: self.epoch + end.ended,
                instructions: end.instructions,
                lines_read: end.lines_read,
                lines_written: end.lines_written,
                outcome,
            });
        }
        let is_full = stacks.code.encoder.bytes.len() >= BUFFER;
        drop(stacks);
        if is_full {
            self.write(machine);
        }
    }

    fn write(&mut self, machine: &Controls) {
        let Some(stacks) = &self.stacks else { return };
        let encoder = &mut stacks.borrow_mut().code.encoder;
        self.trace.define_files(encoder);
        if !self.trace.write(encoder) {
            machine.handle().stop();
        }
        self.written = Instant::now();
    }
}

impl Supervisor for Tracer {
    fn start(&mut self, machine: &mut Controls) {
        self.trace.begin();
        let (cpus, model) = (machine.cpu_count(), self.model.to_string());
        let mut encoder = Encoder { bytes: Vec::with_capacity(2 * BUFFER), time: self.epoch };
        encoder.define(&Definition::Boot { cpus, model });
        let code = Code::new(self.trace.clone(), machine.ram().clone(), encoder);
        let stacks = Rc::new(RefCell::new(Stacks::new(code, cpus)));
        self.stacks = Some(stacks.clone());
        machine.record_regions();
        machine.number_stacks(Box::new(move |cpu, standing| {
            stacks.borrow_mut().number(cpu, standing)
        }));
    }

    fn poll(&mut self, machine: &mut Controls) {
        if self.written.elapsed() >= PATIENCE {
            self.write(machine);
        }
    }

    fn after_turn(&mut self, machine: &mut Controls, _: usize, _: Pause, ended: &[RegionEnd]) {
        if !ended.is_empty() {
            self.record(machine, ended);
        }
    }

    fn finish(&mut self, machine: &mut Controls, _: Option<End>, ended: &[RegionEnd]) {
        self.record(machine, ended);
        self.write(machine);
        self.epoch = self.stacks.take().map_or(0, |stacks| stacks.borrow().code.encoder.time);
    }
}

fn describe(
    &observe::Conflict { address, read, written, winner, .. }: &observe::Conflict,
) -> Conflict {
    Conflict {
        line: address,
        area: Area::Other,
        victim_bytes: read | written,
        winner_bytes: winner.bytes,
        winner_wrote: winner.wrote,
        winner: (!winner.device).then_some((winner.cpu as u8, winner.site.stack)),
    }
}
