//! A 16550A serial port that holds input back until the guest listens for it.
//!
//! Drivers empty the receiver while they probe and open the port, so input waits in a queue of
//! ours. Its first byte is offered to the receiver only while the guest has the receive interrupt
//! enabled or is polling, and leaves the queue only once the guest has read it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::Write;
use std::mem;

use serde::{Deserialize, Serialize};
use vm_superio::serial::NoEvents;
use vm_superio::{Serial, SerialState, Trigger};

const DATA: u8 = 0;
const INTERRUPT_ENABLE: u8 = 1;
const INTERRUPT_ID: u8 = 2;
const MODEM_CONTROL: u8 = 4;
const LINE_STATUS: u8 = 5;

const ENABLE_RECEIVED: u8 = 0x01;
const ID_RECEIVED: u8 = 0xC4;
const DIVISOR_LATCH: u8 = 0x80;

const QUEUE_LIMIT: usize = 4096;
/// Sending a byte takes one look at the line status. This many more mean a wait for input.
const POLLS_WHEN_LISTENING: u8 = 16;

/// Whether the guest is ready for input that it has not been given yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listening {
    No,
    ByInterrupt,
    ByPolling,
}

#[derive(Default)]
struct Edge(Cell<bool>);

impl Trigger for Edge {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        self.0.set(true);
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SerialState")]
struct Registers {
    baud_divisor_low: u8,
    baud_divisor_high: u8,
    interrupt_enable: u8,
    interrupt_identification: u8,
    line_control: u8,
    line_status: u8,
    modem_control: u8,
    modem_status: u8,
    scratch: u8,
    in_buffer: Vec<u8>,
}

/// A [`Uart`] without its output.
#[derive(Serialize, Deserialize)]
pub struct UartState {
    #[serde(with = "Registers")]
    registers: SerialState,
    input: VecDeque<u8>,
    offered: bool,
    polls: u8,
}

pub struct Uart<W: Write> {
    serial: Serial<Edge, NoEvents, W>,
    input: VecDeque<u8>,
    /// The receiver holds a copy of the first byte of `input`.
    offered: bool,
    /// Reads of the line status that no sent byte accounts for, since the port was last set up.
    polls: u8,
    /// Reads of the line status since the guest last did anything else here.
    idle_polls: u8,
}

impl<W: Write> Uart<W> {
    pub fn new(output: W) -> Self {
        let serial = Serial::new(Edge::default(), output);
        Self { serial, input: VecDeque::new(), offered: false, polls: 0, idle_polls: 0 }
    }

    pub fn save(&self) -> UartState {
        UartState {
            registers: self.serial.state(),
            input: self.input.clone(),
            offered: self.offered,
            polls: self.polls,
        }
    }

    /// Takes on a saved state. Returns `None` if no port can have it.
    pub fn restore(
        self,
        UartState { registers, input, offered, polls }: UartState,
    ) -> Option<Self> {
        Some(Self {
            serial: Serial::from_state(
                &registers,
                Edge::default(),
                NoEvents,
                self.serial.into_writer(),
            )
            .ok()?,
            input,
            offered,
            polls,
            idle_polls: 0,
        })
    }

    /// Whether the interrupt line has pulsed since the last call.
    pub fn take_interrupt(&mut self) -> bool {
        self.serial.interrupt_evt().0.take()
    }

    /// Queues as much of `bytes` as fits, and says how much that was.
    pub fn queue_input(&mut self, bytes: &[u8]) -> usize {
        let accepted = bytes.len().min(QUEUE_LIMIT - self.input.len());
        self.input.extend(&bytes[..accepted]);
        self.offer();
        accepted
    }

    pub fn listening(&self) -> Listening {
        match self.input.front() {
            None if self.idle_polls >= POLLS_WHEN_LISTENING => Listening::ByPolling,
            None if self.interrupts_on_input() => Listening::ByInterrupt,
            _ => Listening::No,
        }
    }

    fn interrupts_on_input(&self) -> bool {
        self.serial.state().interrupt_enable & ENABLE_RECEIVED != 0
    }

    fn offer(&mut self) {
        let Some(&byte) = self.input.front().filter(|_| !self.offered) else { return };
        let state = self.serial.state();
        let listening = self.interrupts_on_input() || self.polls >= POLLS_WHEN_LISTENING;
        if listening && state.line_control & DIVISOR_LATCH == 0 && state.in_buffer.is_empty() {
            // In loopback mode the receiver takes nothing.
            self.offered = matches!(self.serial.enqueue_raw_bytes(&[byte]), Ok(1));
        }
    }

    pub fn read(&mut self, offset: u8) -> u8 {
        self.idle_polls = if offset == LINE_STATUS { self.idle_polls.saturating_add(1) } else { 0 };
        match offset {
            DATA if mem::take(&mut self.offered) => _ = self.input.pop_front(),
            // Input outranks an empty transmitter, and lasts until it is read. vm-superio would
            // merge the two causes and forget both.
            INTERRUPT_ID if self.offered && self.interrupts_on_input() => return ID_RECEIVED,
            LINE_STATUS => self.polls = self.polls.saturating_add(1),
            _ => {}
        }
        let value = self.serial.read(offset);
        self.offer();
        value
    }

    pub fn write(&mut self, offset: u8, value: u8) {
        self.idle_polls = 0;
        match offset {
            DATA => self.polls = self.polls.saturating_sub(1),
            INTERRUPT_ENABLE..=MODEM_CONTROL => {
                self.polls = 0;
                if mem::take(&mut self.offered) {
                    self.serial.read(DATA);
                }
            }
            _ => {}
        }
        if let Err(error) = self.serial.write(offset, value) {
            log::debug!("a byte of console output was lost: {error}");
        }
        self.offer();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed(input: &[u8]) -> Uart<Vec<u8>> {
        let mut uart = Uart::new(Vec::new());
        assert_eq!(uart.queue_input(input), input.len());
        uart
    }

    fn receive(uart: &mut Uart<Vec<u8>>) -> Option<u8> {
        (uart.read(LINE_STATUS) & 1 != 0).then(|| uart.read(DATA))
    }

    #[test]
    fn early_input_survives_probing_and_output() {
        let mut uart = typed(b"ls\n");
        for byte in [b'.'; 100] {
            assert_eq!(uart.read(LINE_STATUS), 0x60);
            uart.write(DATA, byte);
        }
        assert_eq!(uart.serial.writer(), &[b'.'; 100]);
        uart.write(INTERRUPT_ENABLE, 0x0F);
        uart.write(INTERRUPT_ENABLE, 0);
        uart.write(MODEM_CONTROL, 0x1E);
        uart.write(DATA, 0xAE);
        assert_eq!(receive(&mut uart), Some(0xAE));
        uart.write(MODEM_CONTROL, 0x0B);
        uart.read(DATA);
        uart.take_interrupt();

        uart.write(INTERRUPT_ENABLE, ENABLE_RECEIVED);
        for &byte in b"ls\n" {
            assert!(uart.take_interrupt());
            assert_eq!(receive(&mut uart), Some(byte));
        }
        assert_eq!((uart.take_interrupt(), receive(&mut uart)), (false, None));
    }

    #[test]
    fn a_polling_guest_gets_input_too() {
        let mut uart = typed(b"abc");
        assert_eq!((0..30).filter_map(|_| receive(&mut uart)).collect::<Vec<_>>(), b"abc");
        assert!(!uart.take_interrupt());
    }

    #[test]
    fn causes_are_reported_in_order() {
        let mut uart = typed(b"x");
        uart.write(INTERRUPT_ENABLE, 0x03);
        let reads = [INTERRUPT_ID, INTERRUPT_ID, DATA, INTERRUPT_ID, INTERRUPT_ID];
        assert_eq!(reads.map(|offset| uart.read(offset)), [0xC4, 0xC4, b'x', 0xC2, 0xC1]);
    }

    #[test]
    fn the_divisor_latch_consumes_nothing() {
        let mut uart = typed(b"x");
        uart.write(INTERRUPT_ENABLE, ENABLE_RECEIVED);
        uart.write(3, DIVISOR_LATCH);
        uart.write(DATA, 1);
        assert_eq!(uart.read(DATA), 1);
        uart.write(3, 3);
        assert_eq!(receive(&mut uart), Some(b'x'));
    }

    #[test]
    fn the_queue_is_bounded() {
        assert_eq!(typed(&[0; QUEUE_LIMIT - 2]).queue_input(b"abc"), 2);
    }
}
