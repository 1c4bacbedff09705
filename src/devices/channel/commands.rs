//! The guest's side of the channel: its ports and commands.

use parking_lot::MutexGuard;

use super::{Channel, Slot, State, Stream, WINDOW_PAGES, WINDOW_SIZE};
use crate::devices::{DeviceMemory, PortDevice};
use crate::memory::{GuestAddress, PAGE_SIZE};

pub const PAGE_PORT: u16 = 0;
pub const COMMAND_PORT: u16 = 4;

pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const CLOSE: u32 = 2;

/// The stream has ended, or the command makes no sense.
pub const CLOSED: i32 = -1;
pub const AGAIN: i32 = -2;

impl State {
    /// Whether a command would give `AGAIN` only because the host is not there yet.
    fn host_is_behind(&self, operation: u32, stream: usize) -> bool {
        let Some(slot) = self.slots.get(stream).filter(|slot| !slot.closed) else { return false };
        match operation {
            // A signal must reach a program that waits for input.
            READ if stream == Stream::Stdin as usize => {
                slot.chunk.is_empty() && self.slot(Stream::Signals).chunk.is_empty()
            }
            READ => stream == Stream::Job as usize && slot.chunk.is_empty(),
            WRITE => !slot.chunk.is_empty(),
            _ => false,
        }
    }
}

impl Channel {
    /// In lock step, holds the vCPU for as long as `behind`.
    fn hold(&self, state: &mut MutexGuard<State>, behind: impl Fn(&State) -> bool) {
        let waits = |state: &mut State| state.lock_step && behind(state);
        self.changed.notify_all();
        match state.deadline {
            Some(deadline) => _ = self.changed.wait_while_until(state, waits, deadline),
            None => self.changed.wait_while(state, waits),
        }
    }

    fn command(&self, state: &mut MutexGuard<State>, command: u32, memory: DeviceMemory) -> i32 {
        let (operation, length) = (command >> 28, command as usize & 0xFF_FFFF);
        let stream = command as usize >> 24 & 0xF;
        let for_input = operation == READ && stream == Stream::Stdin as usize;
        state.slots[Stream::Stdin as usize].wanted = for_input;
        self.hold(state, |state| state.host_is_behind(operation, stream));
        state.slots[Stream::Stdin as usize].wanted = false;
        let result = Self::execute(state, operation, stream, length, memory).unwrap_or(CLOSED);
        // The host acts on a report, which may stop the machine, before it asks for the next.
        self.hold(state, |state| {
            let Slot { chunk, closed, wanted } = state.slot(Stream::Report);
            operation == WRITE
                && stream == Stream::Report as usize
                && !closed
                && (!wanted || !chunk.is_empty())
        });
        result
    }

    fn execute(
        state: &mut State,
        operation: u32,
        stream: usize,
        length: usize,
        memory: DeviceMemory,
    ) -> Option<i32> {
        let slot = state.slots.get_mut(stream)?;
        if state.window.len() < WINDOW_PAGES || length > WINDOW_SIZE {
            return None;
        }
        match operation {
            READ if !slot.chunk.is_empty() => {
                let chunk = std::mem::take(&mut slot.chunk);
                for (part, &page) in chunk.chunks(PAGE_SIZE as usize).zip(&state.window) {
                    memory.write(page, part)?;
                }
                Some(chunk.len() as i32)
            }
            WRITE if slot.chunk.is_empty() && !slot.closed => {
                let mut chunk = vec![0; length];
                for (part, &page) in chunk.chunks_mut(PAGE_SIZE as usize).zip(&state.window) {
                    memory.read(page, part)?;
                }
                slot.chunk = chunk;
                Some(length as i32)
            }
            READ | WRITE if !slot.closed => {
                state.guest_waits |= 1 << stream;
                Some(AGAIN)
            }
            CLOSE => {
                slot.closed = true;
                Some(0)
            }
            _ => None,
        }
    }
}

impl PortDevice for Channel {
    fn read(&self, offset: u16, data: &mut [u8]) {
        match (offset, data.len()) {
            (COMMAND_PORT, 4) => data.copy_from_slice(&self.state.lock().result.to_le_bytes()),
            _ => data.fill(0xFF),
        }
    }

    fn write(&self, offset: u16, data: &[u8], memory: DeviceMemory) {
        let Ok(value) = data.try_into().map(u32::from_le_bytes) else { return };
        let mut state = self.state.lock();
        match offset {
            PAGE_PORT if state.window.len() < WINDOW_PAGES => {
                state.window.push(GuestAddress(u64::from(value) * PAGE_SIZE));
            }
            COMMAND_PORT => state.result = self.command(&mut state, value, memory),
            _ => {}
        }
    }
}
