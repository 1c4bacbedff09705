//! Registers and memory as gdb sees them. No access aborts a region or reaches a device.

use std::ops::Range;

use super::inferior::Inferior;
use super::process::{Process, Words, is_user_address};
use super::registers::Registers;
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::Linear;
use crate::x86::paging::{self, Access, Unobtrusive};
use crate::x86::segment::Sreg;
use crate::x86::state::{CpuState, SystemState, gpr};

/// As wide as any CPU model's physical addresses.
const PHYSICAL_MASK: u64 = (1 << 44) - 1;

/// Each page's part of `len` bytes.
fn pages(start: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, from) = (start.wrapping_add(done as u64), done);
        done = len.min(from + (PAGE_SIZE - at % PAGE_SIZE) as usize);
        (from < len).then_some((at, from..done))
    })
}

fn translate(ram: &Ram, space: &SystemState, at: u64, access: Access) -> Option<GuestAddress> {
    let (at, as_user) = (Linear(at), access == Access::Write);
    let mapping =
        paging::walk(space, PHYSICAL_MASK, &Unobtrusive(ram), at, access, as_user).ok()?;
    Some(mapping.address(at)).filter(|&physical| at.is_canonical() && ram.contains(physical))
}

/// Returns whether all of it was mapped.
pub fn read_mapped(ram: &Ram, space: &SystemState, start: u64, data: &mut [u8]) -> bool {
    pages(start, data.len()).all(|(at, part)| {
        translate(ram, space, at, Access::Read).is_some_and(|at| ram.read(at, &mut data[part]))
    })
}

/// Looks at the memory of a process, unless that has ended or called `execve`.
fn within<R>(ram: &Ram, process: &Process, look: impl FnOnce(&Words) -> R) -> Option<R> {
    let read = |at, data: &mut [u8]| read_mapped(ram, &process.space, at, data);
    let memory = Words { size: process.word_size, read: &read };
    process.lives_in(&memory).then(|| look(&memory))
}

impl Inferior<'_, '_> {
    /// Whether `cr3` is the address space of the program of `run`.
    pub fn is_program(&self, cr3: u64) -> bool {
        let process = self.state.process.as_ref().filter(|process| process.space.cr3 == cr3);
        process.and_then(|process| within(self.machine.ram(), process, |_| ())).is_some()
    }

    /// The thread of the program whose own code a vCPU is running.
    pub fn program_thread(&mut self, id: usize) -> Option<u64> {
        let sys = self.machine.cpu(id).system();
        let (thread, cr3) = (self.state.process.as_ref()?.thread_on(sys), sys.cr3);
        (sys.cpl == 3 && self.is_program(cr3)).then_some(thread)
    }

    /// As many bytes as can be read. Under `run`, user addresses are the program's on any vCPU.
    pub fn read(&mut self, id: usize, start: u64, len: usize) -> Vec<u8> {
        let (own, mut data) = (self.machine.cpu(id).system().clone(), vec![0; len]);
        let (ram, state) = (self.machine.ram(), &mut *self.state);
        let failure = pages(start, len).find(|(at, part)| {
            let (at, data) = (*at, &mut data[part.clone()]);
            !match state.process.as_ref().filter(|_| is_user_address(at)) {
                None => read_mapped(ram, &own, at, data),
                Some(process) => within(ram, process, |memory| {
                    (memory.read)(at, data) || state.images.read(process, memory, at, data)
                })
                .unwrap_or(false),
            }
        });
        data.truncate(failure.map_or(len, |(_, part)| part.start));
        data
    }

    /// Writes all or nothing. A page that the program cannot write may be shared with others.
    pub fn write(&mut self, id: usize, start: u64, data: &[u8]) -> Option<()> {
        let (own, ram) = (self.machine.cpu(id).system().clone(), self.machine.ram());
        let places = pages(start, data.len()).map(|(at, part)| {
            let physical = match self.state.process.as_ref().filter(|_| is_user_address(at)) {
                None => translate(ram, &own, at, Access::Read),
                Some(process) => {
                    within(ram, process, |_| translate(ram, &process.space, at, Access::Write))?
                }
            };
            physical.zip(Some(part))
        });
        for (at, part) in places.collect::<Option<Vec<_>>>()? {
            self.machine.cpu(id).poke_physical(at, &data[part]);
        }
        Some(())
    }

    /// A vCPU that is `trapped` shows the program that it has left, from the exception frame.
    pub fn registers(&mut self, id: usize) -> Registers {
        let mut cpu = self.machine.cpu(id).state();
        if self.state.trapped == Some(id)
            && let Some(frame) = self.frame(id)
        {
            (cpu.rip, cpu.rflags, cpu.gpr[gpr::RSP]) = (frame.rip, frame.rflags, frame.rsp);
            (cpu.sys[Sreg::Cs].selector, cpu.sys[Sreg::Ss].selector) = (frame.cs, frame.ss);
        }
        cpu.rip = self.shown_ip(id, cpu.rip);
        let asf = self.machine.asf();
        Registers {
            cpu,
            nesting: asf.nesting(id),
            checkpoint: if asf.in_region(id) { asf.checkpoint(id) } else { Default::default() },
            abort_ip: self.state.last_aborts[id].and_then(|end| end.abort).map_or(0, |at| at.rip),
        }
    }

    pub fn set_registers(&mut self, id: usize, registers: &Registers) -> Option<()> {
        let new = CpuState { rip: self.true_ip(id, registers.cpu.rip), ..registers.cpu.clone() };
        (self.state.trapped != Some(id)).then(|| self.machine.cpu(id).edit(|cpu| *cpu = new))
    }
}
