//! The transport, as a driver sees it.

use std::cell::RefCell;

use proptest::prelude::*;

use super::*;
use crate::asf::Intent;
use crate::devices::{DeviceMemory, Dma};
use crate::memory::{GuestAddress, Ram};

const DESCRIPTORS: u32 = 0x100;
const AVAILABLE: u32 = 0x200;
const USED: u32 = 0x300;
const NEXT: u16 = 1;
const WRITE: u16 = 2;

/// Answers with the request, backwards.
struct Mirror;

impl VirtioDevice for Mirror {
    fn id(&self) -> u32 {
        42
    }

    fn queues(&self) -> usize {
        1
    }

    fn config(&self) -> Vec<u8> {
        b"abc".into()
    }

    fn reset(&mut self) {}

    fn serve(&mut self, request: &[u8], _: usize) -> Vec<u8> {
        request.iter().rev().copied().collect()
    }
}

struct Driver {
    transport: Transport,
    ram: Ram,
    announced: RefCell<Vec<(u64, usize, Intent)>>,
}

impl Dma for RefCell<Vec<(u64, usize, Intent)>> {
    fn before_access(&self, at: GuestAddress, len: usize, intent: Intent) {
        self.borrow_mut().push((at.0, len, intent));
    }
}

impl Driver {
    /// Sets up a queue of eight entries, having asked for the features from 32 up.
    fn new(high_features: u32) -> Self {
        let (transport, ram) = (Transport::new(&Mirror), Ram::new(0x1000).unwrap());
        let mut driver = Self { transport, ram, announced: RefCell::default() };
        let features = [(0x70, 3), (0x24, 1), (0x20, high_features), (0x70, 11)];
        let queue = [(0x38, 8), (0x80, DESCRIPTORS), (0x90, AVAILABLE), (0xA0, USED), (0x44, 1)];
        for (offset, value) in features.into_iter().chain(queue).chain([(0x70, 15)]) {
            driver.set(offset, value);
        }
        driver
    }

    fn set(&mut self, offset: u64, value: u32) {
        let memory = DeviceMemory { ram: &self.ram, dma: &self.announced };
        self.transport.write(&mut Mirror, offset, &value.to_le_bytes(), memory);
    }

    fn get(&self, offset: u64) -> u32 {
        let mut data = [0xAA; 4];
        self.transport.read(&Mirror, offset, &mut data);
        u32::from_le_bytes(data)
    }

    /// Offers one chain of buffers, each an address, a length and flags.
    fn submit(&mut self, buffers: &[(u64, u32, u16)]) {
        for (index, &(at, len, flags)) in (0..).zip(buffers) {
            let rest = u64::from(len) | u64::from(flags) << 32 | (index + 1) << 48;
            let entry = [at, rest].map(u64::to_le_bytes).concat();
            self.ram.write(GuestAddress(u64::from(DESCRIPTORS) + 16 * index), &entry);
        }
        self.ram.write(GuestAddress(AVAILABLE.into()), &[0, 0, 1, 0, 0, 0]);
        self.set(0x50, 0);
    }
}

#[test]
fn a_request_is_answered_and_every_access_announced() {
    let mut driver = Driver::new(1);
    assert_eq!([0, 4, 8, 0x70, 0x101].map(|at| driver.get(at)), [0x7472_6976, 2, 42, 15, 0x6362]);
    driver.ram.write(GuestAddress(0x400), b"abc..de");
    driver.submit(&[
        (0x400, 3, NEXT),
        (0x405, 2, NEXT),
        (0x500, 1, NEXT | WRITE),
        (0x502, 3, WRITE),
    ]);

    assert_eq!(driver.ram.read_word(GuestAddress(0x500), 8).to_le_bytes(), *b"e\0dcb\0\0\0");
    let used = |offset, size| driver.ram.read_word(GuestAddress(u64::from(USED) + offset), size);
    assert_eq!((used(2, 2), used(4, 4), used(8, 4)), (1, 0, 4));
    let (read, write) = (Intent::Read, Intent::Write);
    let rings = [(0x100, 128, read), (0x200, 20, read), (0x300, 68, write)];
    let buffers = [(0x400, 3, read), (0x405, 2, read), (0x500, 1, write), (0x502, 3, write)];
    assert_eq!(driver.announced.take(), [&rings[..], &buffers].concat());

    assert!(driver.transport.interrupting());
    driver.set(0x64, 1);
    driver.set(0x50, 0);
    assert!(!driver.transport.interrupting());
}

#[test]
fn features_that_were_not_offered_are_refused() {
    for features in [0, 3] {
        let mut driver = Driver::new(features);
        driver.submit(&[(0x400, 1, 0)]);
        assert_eq!((driver.get(0x70), driver.get(0x60)), (7, 0));
    }
}

#[test]
fn a_buffer_outside_ram_stops_the_device_until_it_is_reset() {
    for buffer in [(0xFFF, 2, 0), (u64::MAX, 1, 0), (0, u32::MAX, 0)] {
        let mut driver = Driver::new(1);
        driver.submit(&[buffer]);
        assert_eq!((driver.get(0x70), driver.get(0x60)), (64 | 15, 2));
        driver.set(0x70, 0);
        assert_eq!([0x70, 0x60, 0x44].map(|at| driver.get(at)), [0; 3]);
    }
}

proptest! {
    #[test]
    fn no_driver_gets_an_access_outside_ram(
        memory in prop::collection::vec(prop_oneof![8 => Just(0), 4 => 0..8u8, 1 => any::<u8>()], 0x400),
        writes in prop::collection::vec((0..0x48u64, prop_oneof![0..16u32, any::<u32>()]), 0..8),
    ) {
        let mut driver = Driver::new(1);
        driver.ram.write(GuestAddress(0), &memory);
        for (register, value) in writes {
            driver.set(register * 4, value);
            driver.get(register * 4);
            driver.set(0x50, 0);
        }
        prop_assert!(driver.announced.take().iter().all(|&(at, len, _)| at + len as u64 <= 0x1000));
    }
}
