//! An interpreted vCPU: its registers, in the form that handlers want.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

use super::code::Chain;
use super::compile::{Context, Log};
use super::flags::Flags;
use super::insn::VectorUnit;
use super::mmu::Tlb;
use super::op::{MAX_BLOCK, Op};
use super::system::DebugTraps;
use super::width::Width;
use super::{Interpreter, Manner, Pause, Step, Stop, require};
use crate::x86::bits::rflags;
use crate::x86::exception::Exception;
use crate::x86::segment::Sreg;
use crate::x86::state::{CpuState, FpuState, SystemState};

/// Indices into [`Registers`]: the general registers, and what else an address is made of.
pub mod slot {
    pub const RAX: u8 = 0;
    pub const RCX: u8 = 1;
    pub const RDX: u8 = 2;
    pub const RBX: u8 = 3;
    pub const RSP: u8 = 4;
    pub const RBP: u8 = 5;
    pub const RSI: u8 = 6;
    pub const RDI: u8 = 7;
    pub const R11: u8 = 11;
    pub const ZERO: u8 = 16;
    /// rIP at offset 0 of the running block's page. Ops hold only offsets from it, so a block
    /// serves every address at which its page is mapped.
    pub const PAGE: u8 = 17;
    /// The bases of the six segments, as the current mode applies them.
    pub const SEGMENT_BASES: u8 = 18;
    /// Not stored: a base that is the rIP of the next instruction.
    pub const NEXT_RIP: u8 = 0xFE;
    /// Not stored: a base that is the op's immediate.
    pub const ABSOLUTE: u8 = 0xFF;
}

/// Any byte is an index, so handlers need no bounds check.
#[repr(transparent)]
pub struct Registers([u64; 256]);

impl Index<u8> for Registers {
    type Output = u64;

    #[inline(always)]
    fn index(&self, slot: u8) -> &u64 {
        &self.0[usize::from(slot)]
    }
}

impl IndexMut<u8> for Registers {
    #[inline(always)]
    fn index_mut(&mut self, slot: u8) -> &mut u64 {
        &mut self.0[usize::from(slot)]
    }
}

/// One vCPU of an [`Interpreter`]. The fields that every block touches come first.
#[repr(C)]
pub struct Cpu {
    pub(super) flags: Flags,
    /// Instructions that may still run before the dispatcher has its say, plus a block's worth.
    pub(super) budget: i32,
    /// The place of the running general body in its block, from 1.
    pub(super) underway: i32,
    /// Its rIP.
    pub(super) here: u64,
    /// The blocks that branches may go straight to.
    pub(super) chain: Chain,
    /// Leave the block after this instruction. Only general bodies may set it.
    pub(super) attention: bool,
    /// Every data access must be looked at, so quick bodies miss the TLB.
    pub(super) careful: bool,
    /// It is careful for the sake of the guest's breakpoints or alignment checks.
    pub(super) rigorous: bool,
    /// It is careful so that a repeated instruction can stop after any element.
    pub(super) stepwise: bool,
    /// 16, 32 or 64.
    pub(super) code_bits: u8,
    pub(super) vector: VectorUnit,
    pub(super) shared: Rc<Interpreter>,
    pub(super) context: Context,
    pub(super) regs: Registers,
    /// Exact between blocks only.
    pub(super) rip: u64,
    /// rFLAGS without the status flags.
    pub(super) control_flags: u64,
    pub(super) id: usize,
    pub(super) stop: Option<Stop>,
    /// The instruction before which interrupts must wait, after STI or a load of SS.
    pub(super) shadow: Option<u64>,
    /// The count of instructions after an STI in the running blocks, which may go on past it.
    pub(super) shadow_began: Option<u64>,
    /// The tripwire that it has paused at, and may now pass.
    pub(super) passing: Option<u64>,
    pub(super) holds_interrupts: bool,
    pub(super) manner: Manner,
    /// Why the turn ends after this instruction.
    pub(super) pause: Option<Pause>,
    /// The guest has invalidated translations.
    pub(super) flushed: bool,
    /// It has run an instruction that could raise #DB.
    pub(super) debugged: bool,
    pub(super) debug: DebugTraps,
    /// While blocks run, their budget is counted in advance.
    pub(super) retired: u64,
    /// The other vCPUs' instructions, as this turn began.
    pub(super) elsewhere: u64,
    /// How far the code cache had got when the TLB was last brought up to date with it.
    pub(super) code_seen: super::code::Progress,
    pub(super) sys: SystemState,
    pub(super) fpu: FpuState,
    pub(super) tlb: Tlb,
    pub(super) log: Log,
}

impl Cpu {
    pub fn new(shared: &Rc<Interpreter>, id: usize, state: &CpuState) -> Box<Self> {
        let mut cpu = Box::new(Self {
            flags: Flags::from_bits(0),
            budget: 0,
            attention: false,
            underway: 0,
            here: 0,
            chain: Chain::NONE,
            careful: false,
            rigorous: false,
            stepwise: false,
            code_bits: 16,
            vector: VectorUnit::default(),
            shared: Rc::clone(shared),
            context: Context::new(shared.platform.pending_byte(id), shared.code.least_budget()),
            regs: Registers([0; 256]),
            rip: 0,
            control_flags: 0,
            id,
            stop: None,
            shadow: None,
            shadow_began: None,
            passing: None,
            holds_interrupts: false,
            manner: Manner::default(),
            pause: None,
            flushed: false,
            debugged: false,
            debug: DebugTraps::default(),
            retired: 0,
            elsewhere: 0,
            code_seen: shared.code.progress(),
            sys: SystemState::default(),
            fpu: FpuState::default(),
            tlb: Tlb::new(shared.ram.clone()),
            log: Log::new(),
        });
        cpu.set_state(state);
        cpu
    }

    /// Takes over a vCPU. Nothing cached about its address space is kept.
    pub fn set_state(&mut self, state: &CpuState) {
        self.set_user_state(state);
        self.tlb.clear();
    }

    /// Takes back a vCPU that has run only user code, which cannot flush the kernel's global pages.
    pub fn set_user_state(&mut self, state: &CpuState) {
        self.regs.0[..16].copy_from_slice(&state.gpr);
        self.rip = state.rip;
        self.set_rflags(state.rflags);
        self.sys.clone_from(&state.sys);
        self.fpu.clone_from(&state.fpu);
        self.shadow = state.sys.interrupt_shadow.then_some(state.rip);
        self.tlb.clear_local();
        self.refresh_mode();
    }

    pub fn state(&self) -> CpuState {
        CpuState {
            gpr: std::array::from_fn(|index| self.regs.0[index]),
            rip: self.rip,
            rflags: self.rflags(),
            sys: SystemState {
                interrupt_shadow: self.shadow == Some(self.rip),
                ..self.sys.clone()
            },
            fpu: self.fpu.clone(),
        }
    }

    pub fn system(&self) -> &SystemState {
        &self.sys
    }

    pub fn rip(&self) -> u64 {
        self.rip
    }

    /// Instructions interpreted so far.
    pub fn retired(&self) -> u64 {
        self.retired
    }

    pub fn rflags(&self) -> u64 {
        self.control_flags | self.flags.bits()
    }

    pub(super) fn set_rflags(&mut self, value: u64) {
        self.flags = Flags::from_bits(value);
        self.control_flags = value & rflags::DEFINED & !rflags::STATUS | rflags::FIXED;
    }

    /// Whether a flag other than the status flags is set.
    pub(super) fn flag(&self, flag: u64) -> bool {
        self.control_flags & flag != 0
    }

    pub(super) fn interrupt_is_waiting(&self) -> bool {
        self.flag(rflags::IF) && self.shared.platform.pending(self.id).interrupt()
    }

    pub(super) fn iopl(&self) -> u8 {
        ((self.control_flags & rflags::IOPL) >> rflags::IOPL.trailing_zeros()) as u8
    }

    /// Recomputes what is derived from the mode, the privilege level and the segments.
    pub(super) fn refresh_mode(&mut self) {
        self.code_bits = self.sys.code_bits() as u8;
        for sreg in Sreg::ALL {
            let applies = self.code_bits != 64 || matches!(sreg, Sreg::Fs | Sreg::Gs);
            self.regs[slot::SEGMENT_BASES + sreg as u8] =
                if applies { self.sys[sreg].base } else { 0 };
        }
        self.tlb.set_user(self.sys.cpl == 3);
        self.tlb.set_bypassed(self.careful);
        self.vector.refresh(&self.sys);
        self.refresh_context();
    }

    pub(super) fn require_ring_0(&self) -> Step {
        require(self.sys.cpl == 0, Exception::GP0)
    }

    #[inline(always)]
    pub(super) fn get<W: Width>(&self, register: u8) -> u64 {
        self.regs[register] & W::MASK
    }

    /// A 32-bit write clears the upper half; narrower ones keep the rest.
    #[inline(always)]
    pub(super) fn set<W: Width>(&mut self, register: u8, value: u64) {
        let kept = if W::BITS < 32 { self.regs[register] & !W::MASK } else { 0 };
        self.regs[register] = kept | value & W::MASK;
    }

    /// Like [`Self::set`], for the width that `mask` gives.
    pub(super) fn set_masked(&mut self, register: u8, mask: u64, value: u64) {
        if mask == u16::MASK {
            self.set::<u16>(register, value)
        } else {
            self.regs[register] = value & mask
        }
    }

    #[inline(always)]
    pub(super) fn rip_of(&self, op: &Op) -> u64 {
        self.regs[slot::PAGE].wrapping_add(op.page_offset.into())
    }

    #[inline(always)]
    pub(super) fn next_rip(&self, op: &Op) -> u64 {
        self.rip_of(op).wrapping_add(op.len.into())
    }

    /// Whether anything may run after `op`.
    #[inline(always)]
    pub(super) fn has_budget(&self, op: &Op) -> bool {
        self.budget - i32::from(op.count) > MAX_BLOCK as i32
    }

    /// Says which instruction is running, for the records of regions.
    #[inline(always)]
    pub(super) fn note_position(&mut self, op: &Op) {
        (self.here, self.underway) = (self.rip_of(op), op.count.into());
    }

    /// Ends the turn once the running instruction is done.
    pub(super) fn pause_after(&mut self, pause: Pause) {
        (self.pause, self.attention) = (Some(pause), true);
    }

    /// Leaves the block, standing before `op`.
    #[cold]
    #[inline(never)]
    pub(super) fn stop_at(&mut self, op: &Op, stop: Stop) {
        self.rip = self.rip_of(op);
        self.budget -= i32::from(op.count) - i32::from(stop != Stop::Unfinished);
        self.stop = Some(stop);
    }
}
