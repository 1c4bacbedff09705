//! Keeps the guest's time of day from falling behind the host's, which dates the files that the
//! guest writes under `--rw`. Otherwise `make` finds them in the future.

use std::thread;
use std::time::{Duration, SystemTime};

use crate::devices::Clock;
use crate::host::signals::{Notice, Signals};
use crate::launch::session::Control;

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// How far a correction overshoots, so that the next is not due for a while.
const LEAD: Duration = Duration::from_micros(500);

pub struct WallClock {
    machine: Clock,
    /// What the guest takes for the time since 1970 at which the machine started.
    start: Duration,
}

impl WallClock {
    pub fn new(machine: Clock, seeded: bool) -> Self {
        let start = if seeded { Clock::counted().time_of_day() } else { start_by_host(&machine) };
        Self { machine, start }
    }

    /// The start in nanoseconds, the TSC at that time, and its rate in kHz. From these the guest
    /// can tell the time however long they take to reach it.
    pub fn encode(&self) -> String {
        let (tsc, khz) = self.machine.tsc_start_and_khz();
        format!("{} {tsc} {khz}", self.start.as_nanos())
    }

    /// Makes up for the drift between the two clocks, until the session ends. Time only goes on.
    pub fn follow_host(mut self, control: Control, signals: Signals) {
        thread::spawn(move || {
            while !control.has_ended() {
                thread::sleep(CHECK_EVERY);
                let Some(lag) = start_by_host(&self.machine).checked_sub(self.start) else {
                    continue;
                };
                let micros = (lag + LEAD).as_micros().try_into().unwrap_or(u32::MAX);
                if signals.send(Notice::AdvanceClock { micros }) {
                    self.start += Duration::from_micros(micros.into());
                }
            }
        });
    }
}

/// When the machine started, by the host's clock as it is now. Each reading can only be too late.
fn start_by_host(machine: &Clock) -> Duration {
    let reading = |_| {
        let running = Duration::from_nanos(machine.nanos());
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(running)
    };
    (0..3).map(reading).min().unwrap_or_default()
}
