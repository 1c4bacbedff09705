//! The channel, with the test as its guest.

use std::sync::mpsc::{self, Receiver};

use super::commands::*;
use super::*;
use crate::devices::{DeviceMemory, PortDevice};
use crate::memory::Ram;

type Connected = (Channel, Ram, Receiver<()>);

/// A channel whose window is `frames`, with the guest's RAM and its doorbell.
fn connected(frames: impl Iterator<Item = u32>) -> Connected {
    let (channel, ram) = (Channel::default(), Ram::new(1 << 20).unwrap());
    let (ring, rings) = mpsc::channel();
    channel.connect(move || ring.send(()).unwrap());
    frames.for_each(|frame| {
        channel.write(PAGE_PORT, &frame.to_le_bytes(), DeviceMemory::unwatched(&ram))
    });
    (channel, ram, rings)
}

fn command((channel, ram, _): &Connected, operation: u32, stream: u32, length: usize) -> i32 {
    channel.write(
        COMMAND_PORT,
        &(operation << 28 | stream << 24 | length as u32).to_le_bytes(),
        DeviceMemory::unwatched(ram),
    );
    let mut result = [0; 4];
    channel.read(COMMAND_PORT, &mut result);
    i32::from_le_bytes(result)
}

#[test]
fn data_crosses_scattered_pages_and_outlives_the_close() {
    let guest @ (channel, ram, _) = &connected((0..16).rev());
    let data: Vec<u8> = (0..5000).map(|n| (n % 251) as u8).collect();
    assert!(channel.send(Stream::Stdin, &data));
    channel.close(Stream::Stdin);
    assert_eq!(command(guest, READ, 0, 0), 5000);
    assert_eq!(command(guest, READ, 0, 0), CLOSED);
    assert_eq!(ram.read_word(GuestAddress(14 * PAGE_SIZE), 1), u64::from(data[4096]));

    assert_eq!(command(guest, WRITE, 1, 5000), 5000);
    command(guest, CLOSE, 1, 0);
    assert_eq!(channel.receive(Stream::Stdout), Some(data));
    assert_eq!(channel.receive(Stream::Stdout), None);
}

#[test]
fn the_doorbell_rings_only_for_a_guest_that_waits() {
    let guest @ (channel, _, rings) = &connected(0..16);
    assert_eq!(command(guest, WRITE, 1, 1), 1);
    channel.receive(Stream::Stdout);
    assert_eq!(rings.try_iter().count(), 0);

    assert_eq!(command(guest, WRITE, 1, 1), 1);
    assert_eq!(command(guest, WRITE, 1, 1), AGAIN);
    channel.close(Stream::Stdout);
    assert_eq!(rings.try_iter().count(), 1);
    assert_eq!(command(guest, WRITE, 1, 1), CLOSED);
}

#[test]
fn senseless_commands_fail() {
    let guest = &connected(0..16);
    assert_eq!(command(guest, WRITE, 1, WINDOW_SIZE + 1), CLOSED);
    assert_eq!(command(guest, WRITE, 15, 1), CLOSED);
    assert_eq!(command(guest, 15, 1, 1), CLOSED);
    assert_eq!(command(&connected(0..15), WRITE, 1, 1), CLOSED);
    assert_eq!(command(&connected(u32::MAX - 15..=u32::MAX), WRITE, 1, 1), CLOSED);
}

#[test]
fn in_lock_step_the_guest_waits_for_the_host_or_a_signal() {
    let guest @ (channel, ..) = &connected(0..16);
    channel.begin_lock_step(None);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert!(channel.await_reader(Stream::Stdin) && channel.send(Stream::Stdin, b"late"));
            assert_eq!(channel.receive(Stream::Stdout).unwrap().len(), 1);
            assert!(channel.await_reader(Stream::Stdin) && channel.append(Stream::Signals, b"!"));
        });
        assert_eq!(command(guest, READ, 0, 0), 4);
        assert_eq!([1, 2].map(|length| command(guest, WRITE, 1, length)), [1, 2]);
        assert_eq!(command(guest, READ, 0, 0), AGAIN);
    });
    channel.begin_lock_step(Some(Instant::now()));
    assert_eq!(command(guest, WRITE, 1, 1), AGAIN);
}
