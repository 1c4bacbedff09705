//! Byte streams between the host and the init of `asfvm run`, with no driver in the guest.
//!
//! A port access costs an exit on KVM, so only commands use ports, and data passes through a
//! window of guest pages. Both ports are 32 bits wide:
//!
//! | Offset | Write | Read |
//! | --- | --- | --- |
//! | 0 | frame number of the window's next page | |
//! | 4 | operation (bits 31:28), stream (27:24), length (23:0) | result of the last command |
//!
//! No command blocks the vCPU. One that cannot proceed gives `AGAIN`, and the doorbell rings when
//! it is worth repeating. `firmware/linux/channel.c` is the other end.
//!
//! In *lock step*, for a seeded run, the vCPU waits for the host instead, so that the guest cannot
//! tell how long the host took.

mod commands;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::memory::{GuestAddress, PAGE_SIZE};

/// Where the guest expects the device.
pub const PORTS: Range<u16> = 0x0E00..0x0E08;
/// The most that one command moves.
pub const WINDOW_SIZE: usize = WINDOW_PAGES * PAGE_SIZE as usize;
const WINDOW_PAGES: usize = 16;

/// The streams, by their numbers on the wire.
#[derive(Clone, Copy, Debug)]
pub enum Stream {
    Stdin,
    Stdout,
    Stderr,
    /// What the program writes to its terminal.
    Terminal,
    Signals,
    Job,
    Report,
}

/// A stream holds one chunk at a time, which slows a writer to its reader's pace.
#[derive(Default)]
struct Slot {
    chunk: Vec<u8>,
    closed: bool,
    /// Its reader is waiting for a chunk.
    wanted: bool,
}

#[derive(Default)]
struct State {
    slots: [Slot; Stream::Report as usize + 1],
    window: Vec<GuestAddress>,
    result: i32,
    /// A bit for each stream.
    guest_waits: u8,
    lock_step: bool,
    /// When lock step ends by itself.
    deadline: Option<Instant>,
}

impl State {
    fn slot(&self, stream: Stream) -> &Slot {
        &self.slots[stream as usize]
    }
}

/// What the guest has told a channel whose streams are all still unused.
#[derive(Serialize, Deserialize)]
pub struct ChannelState {
    window: Vec<u64>,
    result: i32,
    /// A bit for each stream.
    guest_waits: u8,
}

/// The device, and the host's end of its streams.
#[derive(Default)]
pub struct Channel {
    state: Mutex<State>,
    changed: Condvar,
    doorbell: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Channel {
    /// Attaches a way to wake the guest. Only the first call counts.
    pub fn connect(&self, doorbell: impl Fn() + Send + Sync + 'static) {
        self.doorbell.get_or_init(|| Box::new(doorbell));
    }

    /// Begins lock step, which lasts until `deadline` at most, and has the guest repeat its command.
    pub fn begin_lock_step(&self, deadline: Option<Instant>) {
        let mut state = self.state.lock();
        (state.lock_step, state.deadline) = (true, deadline);
        self.wake_guest(state, Stream::Job);
    }

    /// Lets a waiting vCPU go, so that its machine can stop.
    pub fn end_lock_step(&self) {
        self.state.lock().lock_step = false;
        self.changed.notify_all();
    }

    /// In lock step, waits until the guest reads `stream`. Returns false if that is closed.
    pub fn await_reader(&self, stream: Stream) -> bool {
        !self.lock_when(stream, |slot| slot.wanted && slot.chunk.is_empty()).slot(stream).closed
    }

    /// Whether the guest is waiting for the doorbell.
    pub fn guest_waits(&self) -> bool {
        self.state.lock().guest_waits != 0
    }

    /// Returns once the guest is waiting for the doorbell, or will never get its job.
    pub fn await_guest(&self) {
        self.changed.wait_while(&mut self.state.lock(), |state| {
            state.guest_waits == 0 && !state.slots[Stream::Job as usize].closed
        });
    }

    pub fn save(&self) -> ChannelState {
        let State { ref window, result, guest_waits, .. } = *self.state.lock();
        ChannelState { window: window.iter().map(|page| page.0).collect(), result, guest_waits }
    }

    pub fn restore(&self, ChannelState { window, result, guest_waits }: ChannelState) {
        *self.state.lock() = State {
            window: window.into_iter().map(GuestAddress).collect(),
            result,
            guest_waits,
            ..State::default()
        };
    }

    /// Sends `data`, waiting for room. Returns false if the stream is closed.
    pub fn send(&self, stream: Stream, data: &[u8]) -> bool {
        data.chunks(WINDOW_SIZE).all(|chunk| {
            let mut state = self.lock_when(stream, |slot| slot.chunk.is_empty());
            let slot = &mut state.slots[stream as usize];
            if slot.closed {
                return false;
            }
            slot.chunk = chunk.to_vec();
            self.wake_guest(state, stream);
            true
        })
    }

    /// Adds `data` to what the guest has yet to read. Returns false if the stream is closed or full.
    pub fn append(&self, stream: Stream, data: &[u8]) -> bool {
        let mut state = self.state.lock();
        let slot = &mut state.slots[stream as usize];
        let fits = !slot.closed && slot.chunk.len() + data.len() <= WINDOW_SIZE;
        if fits {
            slot.chunk.extend(data);
            self.wake_guest(state, stream);
        }
        fits
    }

    /// Whether the stream is open, and all that was sent has been read.
    pub fn is_flowing(&self, stream: Stream) -> bool {
        let slot = &self.state.lock().slots[stream as usize];
        !slot.closed && slot.chunk.is_empty()
    }

    /// Waits for the next chunk. Returns `None` once the stream is closed and empty.
    pub fn receive(&self, stream: Stream) -> Option<Vec<u8>> {
        self.state.lock().slots[stream as usize].wanted = true;
        self.changed.notify_all();
        let mut state = self.lock_when(stream, |slot| !slot.chunk.is_empty());
        state.slots[stream as usize].wanted = false;
        let chunk = std::mem::take(&mut state.slots[stream as usize].chunk);
        self.wake_guest(state, stream);
        (!chunk.is_empty()).then_some(chunk)
    }

    /// Refuses further writes. What was written can still be read.
    pub fn close(&self, stream: Stream) {
        let mut state = self.state.lock();
        state.slots[stream as usize].closed = true;
        self.wake_guest(state, stream);
    }

    /// For when the guest has stopped.
    pub fn close_all(&self) {
        self.state.lock().slots.iter_mut().for_each(|slot| slot.closed = true);
        self.changed.notify_all();
    }

    fn lock_when(&self, stream: Stream, ready: impl Fn(&Slot) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| {
            let slot = &state.slots[stream as usize];
            !slot.closed && !ready(slot)
        });
        state
    }

    fn wake_guest(&self, mut state: MutexGuard<'_, State>, stream: Stream) {
        let waits = state.guest_waits & 1 << stream as u8 != 0;
        state.guest_waits &= !(1 << stream as u8);
        drop(state);
        self.changed.notify_all();
        if let Some(ring) = self.doorbell.get().filter(|_| waits) {
            ring();
        }
    }
}
