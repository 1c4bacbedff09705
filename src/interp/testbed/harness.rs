//! A small machine that is ready to run a few bytes in any mode.
//!
//! RAM is mapped at its own addresses, for all privilege levels. Every vector has a ring-0 handler
//! that halts, so a test sees which event was delivered, and with what frame.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use crate::asf::{Asf, Isa, Model};
use crate::devices::{Clock, Platform, PlatformConfig, Unwatched, Wake};
use crate::interp::{Cpu, Interpreter, Jit, Pause};
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::bits::{cr0, cr4, efer, xcr0};
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::Exception;
use crate::x86::segment::{DescriptorTable, Segment, Sreg, attr, system_type};
use crate::x86::state::{CpuState, gpr};

pub const GDT: u64 = 0x1000;
pub const IDT: u64 = 0x2000;
/// Shared by the vCPUs, so only one at a time may enter ring 0 from another ring.
pub const TSS: u64 = 0x3000;
/// The handler of vector `n` is at `HANDLERS + 16 * n`.
pub const HANDLERS: u64 = 0x4000;
/// The top of the stack that the TSS names.
pub const KERNEL_STACK: u64 = 0x6000;
/// vCPU `n` starts at `CODE + 0x400 * n`.
pub const CODE: u64 = 0x8000;
/// Two pages for the test's use. All from 64 KiB to 1 MiB is free too.
pub const DATA: u64 = 0xA000;
/// The stack of vCPU `n` begins at `STACK - 0x400 * n`.
pub const STACK: u64 = 0xF000;
/// The root of the page tables. The other tables follow it.
const TABLES: u64 = 0x10_0000;
const RAM_SIZE: u64 = 0x20_0000;

const HLT: u8 = 0xF4;
const MAX_STEPS: usize = 100_000;

/// The flat segments of the GDT. Up to the TSS, they are where Linux has them.
pub mod selector {
    pub const KERNEL_CODE_32: u16 = 0x08;
    pub const KERNEL_CODE_64: u16 = 0x10;
    pub const KERNEL_DATA: u16 = 0x18;
    pub const USER_CODE_32: u16 = 0x23;
    pub const USER_DATA: u16 = 0x2B;
    pub const USER_CODE_64: u16 = 0x33;
    pub const TSS: u16 = 0x40;
    /// From here to the end of the page, the GDT is empty.
    pub const FREE: u16 = 0x50;
}

/// Bits of a page-table entry.
pub mod page {
    pub const PRESENT: u64 = 1 << 0;
    pub const WRITABLE: u64 = 1 << 1;
    pub const USER: u64 = 1 << 2;
    pub const NO_EXECUTE: u64 = 1 << 63;
    pub const OPEN: u64 = PRESENT | WRITABLE | USER;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Real,
    /// 32-bit code, with 32-bit paging.
    Protected,
    /// 32-bit code in long mode.
    Compatibility,
    /// 64-bit code.
    Long,
}

/// An event whose handler has been entered, with what was pushed for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub exception: Exception,
    pub rip: u64,
    pub cs: u16,
    pub rflags: u64,
    /// SS and rSP, if the frame has them.
    pub stack: Option<(u16, u64)>,
}

pub struct Sleepless;

impl Wake for Sleepless {
    fn cpu(&self, _: usize) {}
    fn machine(&self) {}
}

pub struct Machine {
    pub ram: Ram,
    pub interpreter: Rc<Interpreter>,
    pub cpus: Vec<Box<Cpu>>,
    mode: Mode,
    next_table: u64,
}

impl Machine {
    /// One vCPU at privilege level 0 or 3.
    pub fn new(mode: Mode, cpl: u8) -> Self {
        Self::with_jit(mode, cpl, 1, Jit::Eager)
    }

    /// The same with several vCPUs, and the compiler as given.
    pub fn with_jit(mode: Mode, cpl: u8, cpus: usize, jit: Jit) -> Self {
        let asf = Asf::new(cpus, Isa::Spec, Model::Buffer(256));
        Self::of(mode, cpl, CpuModel::for_host(cpus, Some(256)), asf, jit)
    }

    /// Up to eight vCPUs, all running, with interrupts disabled.
    pub fn with(mode: Mode, cpl: u8, cpus: usize, isa: Isa, model: Model) -> Self {
        let cpu_model = CpuModel::for_host(cpus, model.guaranteed_capacity());
        Self::of(mode, cpl, cpu_model, Asf::new(cpus, isa, model), Jit::Eager)
    }

    /// As many vCPUs of this model as `asf` has.
    pub fn of(mode: Mode, cpl: u8, cpu_model: CpuModel, asf: Asf, jit: Jit) -> Self {
        let cpus = asf.cpus();
        let ram = Ram::new(RAM_SIZE).unwrap();
        let platform = Arc::new(Platform::new(PlatformConfig {
            cpus,
            ram: ram.clone(),
            clock: Clock::counted(),
            console: Box::new(io::sink()),
            wake: Arc::new(Sleepless),
            peripherals: Default::default(),
        }));
        let interpreter = Interpreter::new(ram.clone(), platform, Arc::new(cpu_model), asf, jit);
        let mut machine =
            Self { ram, interpreter, cpus: Vec::new(), mode, next_table: TABLES + PAGE_SIZE };
        machine.write_system_tables();
        for address in (0..RAM_SIZE).step_by(PAGE_SIZE as usize) {
            machine.map(address, address | page::OPEN);
        }
        for id in 0..cpus {
            machine.cpus.push(Cpu::new(&machine.interpreter, id, &machine.first_state(id, cpl)));
        }
        machine
    }

    fn long_mode(&self) -> bool {
        matches!(self.mode, Mode::Compatibility | Mode::Long)
    }

    fn write_system_tables(&self) {
        use selector::*;
        for selector in
            [KERNEL_CODE_32, KERNEL_CODE_64, KERNEL_DATA, USER_CODE_32, USER_DATA, USER_CODE_64]
        {
            self.set_descriptor(&flat_segment(selector));
        }
        self.set_descriptor(&task_segment());
        self.write_u64(self::TSS + 4, KERNEL_STACK);
        if !self.long_mode() {
            self.write_u64(self::TSS + 8, KERNEL_DATA.into());
        }
        // The I/O permission map starts beyond the limit, so it allows nothing.
        self.write(self::TSS + 0x66, &[0xFF; 2]);
        self.write(HANDLERS, &[HLT; PAGE_SIZE as usize]);
        for vector in 0..256 {
            let handler = HANDLERS + 16 * vector;
            let kind = attr::PRESENT | 3 << attr::DPL_SHIFT | system_type::INTERRUPT_GATE;
            let gate = |code: u16| u64::from(kind) << 40 | u64::from(code) << 16 | handler;
            match self.mode {
                Mode::Real => self.write_u64(IDT + 4 * vector, handler),
                Mode::Protected => self.write_u64(IDT + 8 * vector, gate(KERNEL_CODE_32)),
                _ => self.write_u64(IDT + 16 * vector, gate(KERNEL_CODE_64)),
            }
        }
    }

    fn first_state(&self, id: usize, cpl: u8) -> CpuState {
        use selector::*;
        let mut state = CpuState { rip: CODE + 0x400 * id as u64, ..CpuState::default() };
        state.gpr[gpr::RSP] = STACK - 0x400 * id as u64;
        let sys = &mut state.sys;
        sys.gdtr = DescriptorTable { base: GDT, limit: 0xFFF };
        sys.idtr = DescriptorTable { base: IDT, limit: 0xFFF };
        sys.cr0 = cr0::MP | cr0::ET | cr0::NE;
        sys.cr4 = self.interpreter.model.cr4_mask()
            & (cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::OSXSAVE | cr4::FSGSBASE);
        if sys.cr4 & cr4::OSXSAVE != 0 {
            sys.xcr0 = xcr0::X87 | xcr0::SSE | xcr0::AVX;
        }
        let (code, data) = match (self.mode, cpl) {
            (Mode::Real, 0) => {
                (sys[Sreg::Cs].selector, sys[Sreg::Cs].base) = (0, 0);
                return state;
            }
            (Mode::Long, 0) => (KERNEL_CODE_64, KERNEL_DATA),
            (Mode::Long, 3) => (USER_CODE_64, USER_DATA),
            (Mode::Protected | Mode::Compatibility, 0) => (KERNEL_CODE_32, KERNEL_DATA),
            (Mode::Protected | Mode::Compatibility, 3) => (USER_CODE_32, USER_DATA),
            (mode, _) => panic!("there are no segments for ring {cpl} in {mode:?} mode"),
        };
        sys.segments = [flat_segment(data); 6];
        sys[Sreg::Cs] = flat_segment(code);
        (sys.cpl, sys.tr, sys.ldtr) = (cpl, task_segment(), Segment::default());
        sys.cr0 |= cr0::PE | cr0::WP | cr0::AM | cr0::PG;
        sys.cr3 = TABLES;
        if self.long_mode() {
            sys.cr4 |= cr4::PAE;
            sys.efer = efer::SCE | efer::LME | efer::LMA | efer::NXE;
        }
        state
    }

    /// Writes physical memory, as a device or a native vCPU would.
    pub fn write(&self, at: u64, bytes: &[u8]) {
        assert!(self.ram.write(GuestAddress(at), bytes), "{at:#x} is not RAM");
        self.interpreter.code.distrust();
    }

    pub fn write_u64(&self, at: u64, value: u64) {
        self.write(at, &value.to_le_bytes());
    }

    /// Reads up to eight bytes of physical memory.
    pub fn read(&self, at: u64, len: usize) -> u64 {
        let mut bytes = [0; 8];
        assert!(self.ram.read(GuestAddress(at), &mut bytes[..len]), "{at:#x} is not RAM");
        u64::from_le_bytes(bytes)
    }

    /// Puts a segment in the GDT, at its selector.
    pub fn set_descriptor(&self, segment: &Segment) {
        self.write_u64(GDT + u64::from(segment.selector & !7), segment.descriptor());
    }

    /// Sets the page-table entry for `linear`, and returns where it is. No TLB is flushed.
    pub fn map(&mut self, linear: u64, entry: u64) -> u64 {
        let (levels, bits, size) = if self.long_mode() { (4, 9, 8) } else { (2, 10, 4) };
        let slot =
            |table: u64, level: u64| table + (linear >> (12 + bits * level)) % (1 << bits) * size;
        let mut table = TABLES;
        for level in (1..levels).rev() {
            let at = slot(table, level);
            if self.read(at, size as usize) == 0 {
                self.write(at, &(self.next_table | page::OPEN).to_le_bytes()[..size as usize]);
                self.next_table += PAGE_SIZE;
            }
            table = self.read(at, size as usize) & !(PAGE_SIZE - 1);
        }
        self.write(slot(table, 0), &entry.to_le_bytes()[..size as usize]);
        slot(table, 0)
    }

    /// Makes a vCPU's local APIC send it an NMI.
    pub fn send_nmi(&self, id: usize) {
        for (register, value) in [(0xFEE0_0310, (id as u32) << 24), (0xFEE0_0300, 0x4400)] {
            self.interpreter.platform.mmio_write(
                id,
                GuestAddress(register),
                &value.to_le_bytes(),
                &Unwatched,
            );
        }
    }

    /// Has vCPU 0 send a message to itself.
    pub fn signal(&mut self, command: u64) {
        let (shared, sys) = (&self.interpreter, &mut self.cpus[0].sys);
        for (msr, value) in [(0x1B, 0xFEE0_0D00), (0x80F, 0x1FF), (0x830, command)] {
            assert!(shared.platform.wrmsr(0, sys, &shared.model, msr, value, &Unwatched));
        }
    }

    /// The state of vCPU 0.
    pub fn state(&self) -> CpuState {
        self.cpus[0].state()
    }

    /// Changes the state of vCPU 0, and flushes its TLB.
    pub fn edit(&mut self, change: impl FnOnce(&mut CpuState)) {
        let mut state = self.state();
        change(&mut state);
        self.cpus[0].set_state(&state);
    }

    /// [`Self::run_on`] for vCPU 0.
    pub fn run(&mut self, code: &[u8]) -> Result<(), Delivery> {
        self.run_on(0, code)
    }

    /// Puts `code` at a vCPU's rIP, and steps until it reaches the end of that or a handler.
    pub fn run_on(&mut self, id: usize, code: &[u8]) -> Result<(), Delivery> {
        let start = self.cpus[id].rip();
        self.write(self.cpus[id].sys.code_address(start).0, code);
        for _ in 0..MAX_STEPS {
            let pause = self.cpus[id].run(1, true);
            if let Some(delivery) = self.delivery(id) {
                return Err(delivery);
            }
            assert!(
                matches!(pause, Pause::Elapsed | Pause::Spinning | Pause::RegionOpened),
                "{pause:?} at {:#x}",
                self.cpus[id].rip()
            );
            if self.cpus[id].rip() == start + code.len() as u64 {
                return Ok(());
            }
        }
        panic!("the code does not end: it is at {:#x}", self.cpus[id].rip());
    }

    /// The event whose handler a vCPU has entered or halted in. INT n must not name a vector
    /// that has an error code.
    pub fn delivery(&self, id: usize) -> Option<Delivery> {
        let cpu = &self.cpus[id];
        let vector = u8::try_from(cpu.rip().checked_sub(HANDLERS)? / 16).ok()?;
        let size = match self.mode {
            Mode::Real => 2,
            Mode::Protected => 4,
            _ => 8,
        };
        let mut top = cpu.regs[gpr::RSP as u8];
        let mut pop = || {
            top += size;
            self.read(top - size, size as usize)
        };
        let mut exception = Exception::new(vector);
        if exception.error_code().is_some() && self.mode != Mode::Real {
            exception.code = pop() as u32;
        }
        let (rip, cs, rflags) = (pop(), pop() as u16, pop());
        let has_stack = self.long_mode() || (self.mode == Mode::Protected && cs & 3 != 0);
        let stack = has_stack.then(|| {
            let rsp = pop();
            (pop() as u16, rsp)
        });
        Some(Delivery { exception, rip, cs, rflags, stack })
    }
}

/// The code or data segment that one of the [`selector`]s names.
pub fn flat_segment(selector: u16) -> Segment {
    let attributes = match selector {
        selector::KERNEL_CODE_32 | selector::USER_CODE_32 => attr::FLAT_CODE_32,
        selector::KERNEL_CODE_64 | selector::USER_CODE_64 => attr::FLAT_CODE_64,
        _ => attr::FLAT_DATA,
    };
    Segment::flat(selector, attributes)
}

/// The first eight bytes of a present gate.
pub fn gate(kind: u16, dpl: u16, code: u16, offset: u64, parameter: u64) -> u64 {
    let attributes = u64::from(attr::PRESENT | dpl << attr::DPL_SHIFT | kind);
    offset >> 16 << 48
        | attributes << 40
        | parameter << 32
        | u64::from(code) << 16
        | offset & 0xFFFF
}

fn task_segment() -> Segment {
    let attributes = attr::PRESENT | system_type::TSS | system_type::BUSY;
    Segment { base: TSS, limit: 0x67, selector: selector::TSS, attributes }
}
