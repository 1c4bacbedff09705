//! ACPI's fixed hardware: the PM1 registers and the PM timer (ACPI 6.5, section 4.8.3).

use serde::{Deserialize, Serialize};

use crate::devices::layout::{SLEEP_TYPE_OFF, port};
use crate::devices::time::timing::{NEVER, Rate};

const TIMER_RATE: Rate = Rate(3_579_545);
/// The timer raises its event whenever its top bit changes.
const TIMER_EVENT_TICKS: u64 = 1 << 31;

const ENABLE: u16 = port::PM1_EVENT + 2;
const ENABLE_HIGH: u16 = ENABLE + 1;
const CONTROL_HIGH: u16 = port::PM1_CONTROL + 1;
pub const PORTS_END: u16 = port::PM_TIMER + 4;

/// In the status and enable registers. It is the only event that ever happens.
const TIMER_EVENT: u8 = 1 << 0;
/// The machine is always in ACPI mode.
const SCI_ENABLED: u8 = 1 << 0;
// In the high byte of the control register.
const SLEEP_TYPE: u8 = 7 << 2;
const SLEEP_ENABLE: u8 = 1 << 5;

/// How the guest ended the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PowerEvent {
    Off,
    Reset,
    /// The value written to the debug-exit port.
    DebugExit(u32),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PowerManagement {
    enable: [u8; 2],
    sleep_type: u8,
    /// How many timer events the guest has cleared.
    cleared_events: u64,
}

impl PowerManagement {
    fn next_timer_event(&self) -> u64 {
        TIMER_RATE.nanos((self.cleared_events + 1) * TIMER_EVENT_TICKS)
    }

    fn timer_event_enabled(&self) -> bool {
        self.enable[0] & TIMER_EVENT != 0
    }

    /// The level of the system control interrupt.
    pub fn interrupting(&self, now: u64) -> bool {
        self.timer_event_enabled() && self.next_timer_event() <= now
    }

    /// When the interrupt, which was low at `now`, next rises.
    pub fn deadline(&self, now: u64) -> u64 {
        let waiting = self.timer_event_enabled() && !self.interrupting(now);
        if waiting { self.next_timer_event() } else { NEVER }
    }

    pub fn read(&self, port: u16, now: u64) -> u8 {
        match port {
            port::PM1_EVENT if self.next_timer_event() <= now => TIMER_EVENT,
            ENABLE | ENABLE_HIGH => self.enable[usize::from(port - ENABLE)],
            port::PM1_CONTROL => SCI_ENABLED,
            CONTROL_HIGH => self.sleep_type,
            port::PM_TIMER..PORTS_END => {
                TIMER_RATE.ticks(now).to_le_bytes()[usize::from(port - port::PM_TIMER)]
            }
            _ => 0,
        }
    }

    pub fn write(&mut self, port: u16, value: u8, now: u64) -> Option<PowerEvent> {
        match port {
            port::PM1_EVENT if value & TIMER_EVENT != 0 => {
                self.cleared_events = TIMER_RATE.ticks(now) / TIMER_EVENT_TICKS;
            }
            ENABLE | ENABLE_HIGH => self.enable[usize::from(port - ENABLE)] = value,
            CONTROL_HIGH => {
                self.sleep_type = value & SLEEP_TYPE;
                // Small kernels skip the tables and use QEMU's type, which is zero.
                let off = [SLEEP_TYPE_OFF, 0].contains(&(self.sleep_type >> 2));
                return (off && value & SLEEP_ENABLE != 0).then_some(PowerEvent::Off);
            }
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::devices::time::timing::NANOS_PER_SECOND;

    #[test]
    fn the_timer_counts_and_raises_its_event() {
        let mut device = PowerManagement::default();
        let bytes = [0, 1, 2, 3].map(|n| device.read(port::PM_TIMER + n, 10 * NANOS_PER_SECOND));
        assert_eq!((u32::from_le_bytes(bytes), device.deadline(0)), (35_795_450, NEVER));

        device.write(ENABLE, 0x21, 0);
        let due = device.deadline(0);
        assert_eq!((due / NANOS_PER_SECOND, device.read(ENABLE, 0)), (599, 0x21));
        assert_eq!([due - 1, due].map(|now| device.interrupting(now)), [false, true]);
        assert_eq!((device.read(port::PM1_EVENT, due), device.deadline(due)), (1, NEVER));
        device.write(port::PM1_EVENT, 1, due);
        assert_eq!(device.deadline(due) / NANOS_PER_SECOND, 1199);
    }

    #[test]
    fn only_entering_the_off_state_turns_off() {
        let mut device = PowerManagement::default();
        let events = [0x14, 0x2C, 0x34, 0x20].map(|value| device.write(CONTROL_HIGH, value, 0));
        assert_eq!(events, [None, None, Some(PowerEvent::Off), Some(PowerEvent::Off)]);
    }
}
