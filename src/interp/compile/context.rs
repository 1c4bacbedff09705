//! What compiled code knows of a vCPU: where its registers are, and the way in and out.

use std::arch::naked_asm;
use std::mem::offset_of;

use super::assembler::{Mem, Reg};
use super::calls::{CALLS, Call, GATES, Gate};
use crate::interp::Cpu;
use crate::interp::code::BlockKind;
use crate::interp::flags::Flags;
use crate::interp::insn::VectorUnit;
use crate::x86::bits::rflags::OF;
use crate::x86::segment::{Segment, Sreg, attr};
use crate::x86::state::FpuState;

/// The guest's status flags, when the host's do not hold them: as LAHF leaves them, and OF in AL.
pub const FLAGS: Reg = Reg(0);
/// Where the guest's first eight registers are. All but rAX and rSP keep their names.
pub const PINNED: [Reg; 8] = [Reg(13), Reg(1), Reg(2), Reg(3), Reg(12), Reg(5), Reg(6), Reg(7)];
/// For addresses, and for copies of the other registers, which stay up to date in the [`Cpu`].
pub const SCRATCH: [Reg; 4] = [Reg(8), Reg(9), Reg(10), Reg(11)];
/// The number of the exit, as compiled code returns.
pub const EXIT: Reg = SCRATCH[0];
/// Instructions that may still run.
pub const BUDGET: Reg = Reg(14);
/// It points into the [`Cpu`], so that every slot is within a byte's distance.
pub const CPU: Reg = Reg(15);

/// The host's stack has the guest's calls of the present stay: each a return address of the host,
/// and above it the guest's.
pub const EXPECTED_RETURN: Mem = Mem { base: Some(Reg(4)), index: None, displacement: 8 };
/// The stays that still get the x87 after the last one that used it.
pub const X87_LINGERS: u8 = 2;

pub const BIAS: usize = offset_of!(Cpu, regs) + 64;

/// How much of the guest's vector registers is in the host's.
pub mod vectors {
    pub const NONE: u8 = 0;
    /// The upper halves of the host's stay clean, so that legacy SSE runs at full speed.
    pub const XMM: u8 = 1;
    pub const YMM: u8 = 2;
}

/// The part of a vCPU that is there for compiled code. What that uses most comes last.
#[repr(C)]
pub struct Context {
    /// The address of the byte that says whether an event is pending.
    pending: usize,
    /// What loads [`vectors::XMM`] and [`vectors::YMM`].
    loaders: [unsafe extern "sysv64" fn(); 2],
    /// What [`Compiler::least_budget`](super::Compiler::least_budget) says.
    pub least_budget: i32,
    update_mxcsr: Gate,
    gates: [Gate; GATES.len()],
    /// In 32-bit code, the offsets below which FS and GS allow any access.
    segment_ends: [u64; 2],
    /// The host's stack pointer as the stay began, and the code that ends it.
    host_stack: usize,
    leave: usize,
    /// The addresses of the ASF core's filters for loads and for stores.
    filters: [usize; 2],
    /// For a [`Call`].
    pub argument: u64,
    /// The addresses of the jump table, and of the TLB's bank for data.
    pub table: usize,
    tlb: usize,
    pub length: u8,
    x87_wanted: u8,
    x87_lent: bool,
    loaded: u8,
    /// The most that may be loaded.
    loadable: u8,
    /// Whether the mode is one that code is compiled for.
    pub fits: bool,
}

impl Context {
    pub fn new(pending: &std::sync::atomic::AtomicU8, least_budget: i32) -> Self {
        Self {
            least_budget,
            update_mxcsr,
            gates: GATES,
            filters: [0; 2],
            argument: 0,
            length: 0,
            host_stack: 0,
            leave: 0,
            table: 0,
            tlb: 0,
            x87_wanted: 0,
            x87_lent: false,
            pending: pending.as_ptr().expose_provenance(),
            loaders: [load_xmm, load_ymm],
            segment_ends: [0; 2],
            loaded: vectors::NONE,
            loadable: vectors::NONE,
            fits: false,
        }
    }
}

/// Places in the [`Cpu`], as compiled code addresses them.
pub mod field {
    use super::*;

    const fn at(offset: usize) -> Mem {
        Mem { base: Some(CPU), index: None, displacement: offset as i32 - BIAS as i32 }
    }

    const fn own(offset: usize) -> Mem {
        at(offset_of!(Cpu, context) + offset)
    }

    pub const CONTROL_FLAGS: Mem = at(offset_of!(Cpu, control_flags));
    pub const TSC_AUX: Mem = at(offset_of!(Cpu, sys.msrs.tsc_aux));
    pub const TABLE: Mem = own(offset_of!(Context, table));
    pub const TLB: Mem = own(offset_of!(Context, tlb));
    pub const ARGUMENT: Mem = own(offset_of!(Context, argument));
    pub const LENGTH: Mem = own(offset_of!(Context, length));
    pub const LEAVE: Mem = own(offset_of!(Context, leave));
    pub const X87_CONTROL: Mem = at(offset_of!(Cpu, fpu) + offset_of!(FpuState, control));
    pub const MXCSR: Mem = at(offset_of!(Cpu, fpu) + offset_of!(FpuState, mxcsr));
    pub const UPDATE_MXCSR: Mem = own(offset_of!(Context, update_mxcsr));
    pub const X87_WANTED: Mem = own(offset_of!(Context, x87_wanted));
    pub const X87_LENT: Mem = own(offset_of!(Context, x87_lent));
    pub const LAST_OPCODE: Mem = at(offset_of!(Cpu, fpu) + offset_of!(FpuState, last_opcode));
    pub const LAST_IP: Mem = at(offset_of!(Cpu, fpu) + offset_of!(FpuState, last_ip));
    pub const LAST_OPERAND: Mem = at(offset_of!(Cpu, fpu) + offset_of!(FpuState, last_operand));
    pub const PENDING: Mem = own(offset_of!(Context, pending));
    pub const LOADED: Mem = own(offset_of!(Context, loaded));
    pub const LOADABLE: Mem = own(offset_of!(Context, loadable));

    pub const fn slot(slot: u8) -> Mem {
        at(offset_of!(Cpu, regs) + 8 * slot as usize)
    }

    pub const fn loader(level: u8) -> Mem {
        own(offset_of!(Context, loaders) + 8 * (level - vectors::XMM) as usize)
    }

    pub fn gate(call: Call) -> Mem {
        let index = CALLS.iter().position(|&each| each == call).expect("every call is listed");
        own(offset_of!(Context, gates) + 8 * index)
    }

    pub const fn filter(writes: bool) -> Mem {
        own(offset_of!(Context, filters) + 8 * writes as usize)
    }

    pub const fn segment_end(gs: bool) -> Mem {
        own(offset_of!(Context, segment_ends) + 8 * gs as usize)
    }
}

/// The offset below which a segment allows any access.
fn open_end(segment: &Segment) -> u64 {
    let is_open =
        segment.has(attr::PRESENT) && segment.is_writable() && !segment.has(attr::DOWN_CONFORMING);
    if is_open { u64::from(segment.limit) + 1 } else { 0 }
}

impl Cpu {
    /// Follows a change of the mode, the privilege level or a segment.
    #[inline]
    pub(in crate::interp) fn refresh_context(&mut self) {
        self.context.fits = matches!(self.sys.cpl, 0 | 3)
            && (self.code_bits == 64 || self.code_bits == 32 && self.refresh_segments());
    }

    /// Returns whether 32-bit code can ignore all segments but FS and GS.
    fn refresh_segments(&mut self) -> bool {
        let sys = &self.sys;
        self.context.segment_ends = [Sreg::Fs, Sreg::Gs].map(|sreg| open_end(&sys[sreg]));
        let is_flat = |sreg: Sreg| sys[sreg].base == 0 && open_end(&sys[sreg]) == 1 << 32;
        sys.protected_mode()
            && (sys[Sreg::Cs].base, sys[Sreg::Cs].limit) == (0, u32::MAX)
            && sys[Sreg::Ss].has(attr::BIG)
            && [Sreg::Ds, Sreg::Es, Sreg::Ss].into_iter().all(is_flat)
    }

    /// Follows a change of the open regions, and returns the kind of block that they call for.
    #[inline(always)]
    pub(super) fn prepare_for_regions(&mut self) -> BlockKind {
        let asf = self.shared.asf();
        self.context.filters =
            asf.filters(self.id).map(|filter| std::ptr::from_ref(filter).expose_provenance());
        let kind = BlockKind::new(asf.any_open(), asf.in_region(self.id), false);
        drop(asf);
        self.prepare_log(kind);
        kind
    }

    #[inline(always)]
    pub(in crate::interp) fn end_x87_loan(&mut self) {
        if self.context.x87_lent {
            self.context.x87_lent = false;
            self.reclaim_x87();
        }
    }

    /// Runs compiled code, and returns the number of the exit that it took and what is left of
    /// `budget`. The x87 may be left lent.
    ///
    /// # Safety
    /// `code` is an entry of code that was compiled for this mode and page, and is not stale.
    #[inline(always)]
    pub(super) unsafe fn run_compiled(&mut self, code: usize, budget: i32) -> (u32, i32) {
        self.context.loadable = match self.usable_vector_units() {
            (true, true) => vectors::YMM,
            (true, false) => vectors::XMM,
            (false, _) => vectors::NONE,
        };
        self.context.tlb = self.tlb.address();
        self.prepare_for_regions();
        if self.context.x87_wanted != 0 && !self.context.x87_lent {
            self.context.x87_wanted -= 1;
            self.context.x87_lent = self.lend_x87();
        }
        let flags = (self.flags.bits() & 0xFF) << 8 | u64::from(self.flags.overflow());
        // SAFETY: the caller's promise. Such code touches only this vCPU, and guest RAM that its
        // TLB leads to.
        let left = unsafe { enter(self, code, flags, budget) };
        self.publish_log();
        self.flags = Flags::from_bits(left.flags >> 8 & 0xFF | (left.flags & 1) << OF.ilog2());
        (left.exit, left.budget)
    }
}

#[repr(C)]
struct Left {
    flags: u64,
    exit: u32,
    budget: i32,
}

const YMM: i32 = (offset_of!(Cpu, fpu) + offset_of!(FpuState, ymm)) as i32 - BIAS as i32;
const LENT: i32 = (offset_of!(Cpu, vector) + VectorUnit::LENT) as i32 - BIAS as i32;

/// A line of assembly for each vector register `\n`.
macro_rules! each_vector {
    ($line:literal) => {
        concat!(".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n", $line, "\n.endr")
    };
}

#[unsafe(naked)]
unsafe extern "sysv64" fn enter(cpu: *mut Cpu, code: usize, flags: u64, budget: i32) -> Left {
    naked_asm!(
        "push rbx", "push rbp", "push r12", "push r13", "push r14", "push r15",
        "lea r15, [rdi + {bias}]", "mov r8, rsi", "mov eax, edx", "mov r14d, ecx",
        "mov r13, [r15 - 64]", "mov rcx, [r15 - 56]", "mov rdx, [r15 - 48]", "mov rbx, [r15 - 40]",
        "mov r12, [r15 - 32]", "mov rbp, [r15 - 24]", "mov rsi, [r15 - 16]", "mov rdi, [r15 - 8]",
        "mov [r15 + {host_stack}], rsp", "lea r9, [rip + 5f]", "mov [r15 + {leave}], r9",
        // The stack begins with a return to address zero, which is the first exit. It was not made
        // by a call, so that the host still foresees our own return if no call is left open.
        "push 0", "lea r9, [rip + 6f]", "push r9",
        "jmp r8",
        "6:",
        "xor r8d, r8d",
        "5:",
        "mov rsp, [r15 + {host_stack}]",
        "mov [r15 - 64], r13", "mov [r15 - 56], rcx", "mov [r15 - 48], rdx", "mov [r15 - 40], rbx",
        "mov [r15 - 32], r12", "mov [r15 - 24], rbp", "mov [r15 - 16], rsi", "mov [r15 - 8], rdi",
        "cmp byte ptr [r15 + {loaded}], {xmm}",
        "jae 3f",
        "2:",
        "mov rdx, r14", "shl rdx, 32", "or rdx, r8",
        "pop r15", "pop r14", "pop r13", "pop r12", "pop rbp", "pop rbx",
        "ret",
        "3:",
        "call {unload}",
        "jmp 2b",
        bias = const BIAS,
        host_stack = const (offset_of!(Cpu, context) + offset_of!(Context, host_stack)) as i32 - BIAS as i32,
        leave = const field::LEAVE.displacement,
        loaded = const field::LOADED.displacement,
        xmm = const vectors::XMM,
        unload = sym unload_vectors,
    )
}

/// Stores what is loaded, which must be something. It keeps the general registers.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn unload_vectors() {
    naked_asm!(
        "cmp byte ptr [r15 + {loaded}], {xmm}",
        "mov byte ptr [r15 + {loaded}], 0",
        "ja 2f",
        each_vector!(r"movaps [r15 + {ymm} + 32 * \n], xmm\n"),
        "ret",
        "2:",
        each_vector!(r"vmovaps [r15 + {ymm} + 32 * \n], ymm\n"),
        "vzeroupper",
        "ret",
        loaded = const field::LOADED.displacement,
        xmm = const vectors::XMM,
        ymm = const YMM,
    )
}

/// Gives the vCPU's MXCSR the flags that have gathered in the host's.
#[unsafe(naked)]
unsafe extern "sysv64" fn update_mxcsr() {
    naked_asm!(
        "cmp byte ptr [r15 + {lent}], 0",
        "je 2f",
        "stmxcsr [r15 + {mxcsr}]",
        "2:",
        "ret",
        mxcsr = const field::MXCSR.displacement,
        lent = const LENT,
    )
}

/// For compiled code, whose general registers it keeps. It lends MXCSR as the interpreter does.
#[unsafe(naked)]
unsafe extern "sysv64" fn load_xmm() {
    naked_asm!(
        each_vector!(r"movaps xmm\n, [r15 + {ymm} + 32 * \n]"),
        "mov byte ptr [r15 + {loaded}], {xmm}",
        "cmp byte ptr [r15 + {lent}], 0",
        "jne 2f",
        "ldmxcsr [r15 + {mxcsr}]",
        "mov byte ptr [r15 + {lent}], 1",
        "2:",
        "ret",
        loaded = const field::LOADED.displacement,
        xmm = const vectors::XMM,
        ymm = const YMM,
        mxcsr = const field::MXCSR.displacement,
        lent = const LENT,
    )
}

#[unsafe(naked)]
unsafe extern "sysv64" fn load_ymm() {
    naked_asm!(
        "cmp byte ptr [r15 + {loaded}], 0",
        "jne 2f",
        "call {load_xmm}",
        "2:",
        each_vector!(r"vinsertf128 ymm\n, ymm\n, [r15 + {ymm} + 32 * \n + 16], 1"),
        "mov byte ptr [r15 + {loaded}], {level}",
        "ret",
        loaded = const field::LOADED.displacement,
        load_xmm = sym load_xmm,
        level = const vectors::YMM,
        ymm = const YMM,
    )
}
