//! The corners of the system architecture that booting Linux leaves alone, as AMD's manual has them.

mod code;
mod debug;
mod events;
mod fpu;
mod gates;
mod interrupts;
mod memory;
mod real;
mod segments;

use super::harness::{Delivery, Machine, gate};
use crate::interp::Pause;
use crate::interp::cpu::slot;
use crate::x86::exception::{Exception, vector};
use crate::x86::segment::{Segment, attr};

const NOP: u8 = 0x90;
const HLT: u8 = 0xF4;
const UD2: [u8; 2] = [0x0F, 0x0B];

fn fault(vector: u8, code: u16) -> Exception {
    Exception { vector, code: code.into() }
}

fn gp(code: u16) -> Exception {
    fault(vector::GP, code)
}

/// A present code or data segment whose limit counts bytes.
fn segment(selector: u16, dpl: u16, kind: u16, base: u64, limit: u32) -> Segment {
    let attributes = attr::PRESENT | attr::USER | dpl << attr::DPL_SHIFT | kind;
    Segment { base, limit, selector, attributes }
}

impl Machine {
    fn get(&self, register: u8) -> u64 {
        self.cpus[0].regs[register]
    }

    fn set(&mut self, register: u8, value: u64) {
        self.cpus[0].regs[register] = value;
    }

    /// Puts items of `size` bytes on a stack whose base is zero, the first on top.
    fn stack(&mut self, size: usize, items: &[u64]) {
        for item in items.iter().rev() {
            self.set(slot::RSP, self.get(slot::RSP) - size as u64);
            self.write(self.get(slot::RSP), &item.to_le_bytes()[..size]);
        }
    }

    /// The items on top of such a stack.
    fn top<const N: usize>(&self, size: usize) -> [u64; N] {
        std::array::from_fn(|index| self.read(self.get(slot::RSP) + (index * size) as u64, size))
    }

    /// Puts `code` at rIP.
    fn place(&self, code: &[u8]) {
        let cpu = &self.cpus[0];
        self.write(cpu.sys.code_address(cpu.rip).0, code);
    }

    /// Runs one instruction, or takes one event.
    fn step(&mut self, code: &[u8]) {
        self.place(code);
        assert_eq!(self.cpus[0].run(1, true), Pause::Elapsed);
    }

    /// The exception that `code` raises, if any.
    fn outcome(&mut self, code: &[u8]) -> Option<Exception> {
        self.run(code).err().map(|delivery| delivery.exception)
    }

    /// Runs `code` and then UD2 at full speed, until the first handler halts.
    fn race(&mut self, code: &[u8]) -> Delivery {
        self.place(&[code, &UD2].concat());
        self.run_to_handler()
    }

    fn run_to_handler(&mut self) -> Delivery {
        assert_eq!(self.cpus[0].run(10_000_000, false), Pause::Idle);
        self.delivery(0).expect("it halted outside a handler")
    }
}
