//! The architectural state of one vCPU: all that moves when it changes engine.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use super::Linear;
use super::bits::{cr0, dr6, dr7, efer, rflags, xcr0};
use super::msr::Msrs;
use super::segment::{DescriptorTable, IN_LDT, Segment, Sreg, attr, is_null, system_type};

/// Indices into [`CpuState::gpr`].
pub mod gpr {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RBX: usize = 3;
    pub const RSP: usize = 4;
    pub const RSI: usize = 6;
    pub const R11: usize = 11;
}

/// One vCPU between two instructions, outside any speculative region.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CpuState {
    /// In the order of their encoding.
    pub gpr: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    pub sys: SystemState,
    pub fpu: FpuState,
}

impl Default for CpuState {
    /// The state after reset.
    fn default() -> Self {
        Self {
            gpr: [0; 16],
            rip: 0xFFF0,
            rflags: rflags::FIXED,
            sys: SystemState::default(),
            fpu: FpuState::default(),
        }
    }
}

/// Whether a vCPU executes instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    Running,
    Halted,
    /// After INIT, until a start-up IPI.
    AwaitingStartup,
}

/// Segments, control and debug registers, and what blocks events.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SystemState {
    pub segments: [Segment; 6],
    pub ldtr: Segment,
    pub tr: Segment,
    pub gdtr: DescriptorTable,
    pub idtr: DescriptorTable,
    pub cpl: u8,
    pub cr0: u64,
    pub cr2: u64,
    pub cr3: u64,
    pub cr4: u64,
    pub efer: u64,
    pub xcr0: u64,
    pub dr: [u64; 4],
    pub dr6: u64,
    pub dr7: u64,
    pub msrs: Msrs,
    pub activity: Activity,
    /// Interrupts wait one instruction, after STI or a load of SS.
    pub interrupt_shadow: bool,
    /// NMIs wait for the next IRET.
    pub nmi_blocked: bool,
}

impl Default for SystemState {
    fn default() -> Self {
        let segment = |attributes| Segment { base: 0, limit: 0xFFFF, selector: 0, attributes };
        let mut segments = [segment(attr::REAL_DATA); 6];
        segments[Sreg::Cs as usize] = Segment {
            base: 0xFFFF_0000,
            selector: 0xF000,
            ..segment(attr::REAL_DATA | attr::CODE)
        };
        Self {
            segments,
            ldtr: segment(attr::PRESENT | system_type::LDT),
            tr: segment(attr::PRESENT | system_type::TSS | system_type::BUSY),
            gdtr: DescriptorTable { base: 0, limit: 0xFFFF },
            idtr: DescriptorTable { base: 0, limit: 0xFFFF },
            cpl: 0,
            cr0: cr0::CD | cr0::NW | cr0::ET,
            cr2: 0,
            cr3: 0,
            cr4: 0,
            efer: 0,
            xcr0: xcr0::X87,
            dr: [0; 4],
            dr6: dr6::FIXED,
            dr7: dr7::FIXED,
            msrs: Msrs::default(),
            activity: Activity::Running,
            interrupt_shadow: false,
            nmi_blocked: false,
        }
    }
}

impl SystemState {
    pub fn protected_mode(&self) -> bool {
        self.cr0 & cr0::PE != 0
    }

    /// Long mode, with either 64-bit or compatibility-mode code.
    pub fn long_mode(&self) -> bool {
        self.efer & efer::LMA != 0
    }

    /// The linear address of the instruction at `rip`.
    #[inline]
    pub fn code_address(&self, rip: u64) -> Linear {
        Linear(if self.code_bits() == 64 {
            rip
        } else {
            rip.wrapping_add(self[Sreg::Cs].base) & 0xFFFF_FFFF
        })
    }

    /// Where the IDT has its entry for a vector, unless that is beyond its limit.
    pub fn idt_entry(&self, vector: u8) -> Option<Linear> {
        let size = if self.long_mode() {
            16
        } else if self.protected_mode() {
            8
        } else {
            4
        };
        let offset = u16::from(vector) * size;
        (offset + size - 1 <= self.idtr.limit).then(|| Linear(self.idtr.base).plus(offset.into()))
    }

    /// Where the descriptor of `selector` is, if its table has `len` bytes there.
    pub fn descriptor_address(&self, selector: u16, len: u32) -> Option<Linear> {
        let (base, limit) = match &self.ldtr {
            _ if selector & IN_LDT == 0 => (self.gdtr.base, self.gdtr.limit.into()),
            ldt if ldt.has(attr::PRESENT) => (ldt.base, ldt.limit),
            _ => return None,
        };
        let offset = u32::from(selector & !7);
        (!is_null(selector) && offset + len - 1 <= limit).then(|| Linear(base).plus(offset.into()))
    }

    /// 16, 32 or 64.
    pub fn code_bits(&self) -> u32 {
        match &self[Sreg::Cs] {
            cs if self.long_mode() && cs.has(attr::LONG) => 64,
            cs if cs.has(attr::BIG) => 32,
            _ => 16,
        }
    }
}

impl Index<Sreg> for SystemState {
    type Output = Segment;

    fn index(&self, register: Sreg) -> &Segment {
        &self.segments[register as usize]
    }
}

impl IndexMut<Sreg> for SystemState {
    fn index_mut(&mut self, register: Sreg) -> &mut Segment {
        &mut self.segments[register as usize]
    }
}

/// The x87, MMX, SSE and AVX registers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[repr(C, align(32))]
pub struct FpuState {
    pub ymm: [[u8; 32]; 16],
    /// The 80-bit x87 registers by physical number, not by stack position.
    pub x87: [u128; 8],
    pub control: u16,
    pub status: u16,
    /// One bit for each physical register that is not empty.
    pub tags: u8,
    pub last_opcode: u16,
    pub last_ip: u64,
    pub last_operand: u64,
    pub mxcsr: u32,
}

impl Default for FpuState {
    fn default() -> Self {
        Self {
            ymm: [[0; 32]; 16],
            x87: [0; 8],
            control: super::x87::INITIAL_CONTROL,
            status: 0,
            tags: 0,
            last_opcode: 0,
            last_ip: 0,
            last_operand: 0,
            mxcsr: 0x1F80,
        }
    }
}
