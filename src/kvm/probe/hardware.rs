//! What the engine for hardware virtualisation relies on.
//!
//! Even without an interrupt controller, KVM serves some exits by itself. Each of those that could
//! show to a guest is tried here.

use kvm_ioctls::{Kvm, VcpuExit, VcpuFd};

use super::{
    DATA_PAGES, Findings, KERNEL_CODE, LAST_TABLE, OPEN, enter_ring_3, small_machine, store,
    tsc_reading,
};
use crate::devices::Clock;
use crate::kvm::error::{Context, Error};
use crate::kvm::{KvmKind, setup, transfer, whole};
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};
use crate::x86::bits::dr6;
use crate::x86::cpuid::CpuModel;
use crate::x86::exception::vector;
use crate::x86::limits::Limits;
use crate::x86::segment::{DescriptorTable, Gate, Segment};
use crate::x86::state::{CpuState, gpr};
use crate::x86::{Linear, hypercall, msr};

/// Places in the page of code. Each vector's handler is one HLT.
const IDT: u64 = 0x800;
const GDT: u64 = 0xA00;
const TSS: u64 = 0xB00;
const HANDLERS: u64 = 0xC00;
const EXCEPTIONS: u64 = 32;

const HLT: u8 = 0xF4;
const INT1: &[u8] = &[0xF1];
const WRMSR: &[u8] = &[0x0F, 0x30];
const RDMSR: &[u8] = &[0x0F, 0x32];
const RDPMC: &[u8] = &[0x0F, 0x33];
const VMCALL: &[u8] = &[0x0F, 0x01, 0xC1];
const VMMCALL: &[u8] = &[0x0F, 0x01, 0xD9];
const MONITOR: &[u8] = &[0x0F, 0x01, 0xC8];
const SPECULATE: &[u8] = &[0x8F, 0xE9, 0x78, 0x0F, 0xC5];
#[rustfmt::skip]
const LOAD_AND_TIME: &[u8] = &[
    0x0F, 0x58, 0xC0,                         // addps xmm0, xmm0: beyond KVM's emulator
    0x8B, 0x1C, 0x25, 0x00, 0x10, 0x00, 0x00, // mov ebx, [0x1000]
    0x0F, 0x31,                               // rdtsc
];
#[rustfmt::skip]
const SET_CR8_TWICE: &[u8] = &[
    0x44, 0x0F, 0x22, 0xC0, // mov cr8, rax
    0x44, 0x0F, 0x22, 0xC3, // mov cr8, rbx
];

/// One of each kind that KVM has code of its own for: the TSC, the APIC's base, the x2APIC's EOI
/// and ICR, and kvmclock.
const CONTESTED_MSRS: [u32; 5] = [0x10, 0x1B, 0x80B, 0x830, 0x4B56_4D01];
/// KVM_HC_SCHED_YIELD, which KVM has and CPUID does not offer.
const UNOFFERED_HYPERCALL: u64 = 11;

/// How some code has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Finished,
    /// In the handler of this vector.
    Exception(u8),
    /// At the breakpoint on the #UD handler.
    Trapped,
    /// With a #DB that KVM has left to us.
    Debug,
    Unemulated,
}

struct Trial {
    end: End,
    /// Whether there was an exit for an MSR or for CR8 on the way.
    told: bool,
    state: CpuState,
}

struct Bench<'a> {
    model: &'a CpuModel,
    ram: Ram,
    vcpu: VcpuFd,
    start: CpuState,
}

impl Bench<'_> {
    /// Gives every exception a handler, and puts the engine's breakpoint on that of #UD.
    fn catch_exceptions(&mut self) -> Result<(), Error> {
        for number in 0..EXCEPTIONS {
            let [low, high] = Gate::kernel_interrupt(KERNEL_CODE, HANDLERS + number);
            store(&self.ram, IDT + 16 * number, low);
            store(&self.ram, IDT + 16 * number + 8, high);
        }
        self.ram.write(GuestAddress(HANDLERS), &[HLT; EXCEPTIONS as usize]);
        store(&self.ram, GDT + u64::from(KERNEL_CODE), Segment::KERNEL_CODE_64_DESCRIPTOR);
        store(&self.ram, TSS + 4, PAGE_SIZE);
        self.start.gpr[gpr::RSP] = PAGE_SIZE;
        let sys = &mut self.start.sys;
        sys.idtr = DescriptorTable { base: IDT, limit: 16 * EXCEPTIONS as u16 - 1 };
        sys.gdtr = DescriptorTable { base: GDT, limit: KERNEL_CODE + 7 };
        sys.tr.base = TSS;
        whole::set_breakpoints(&self.vcpu, Some(Linear(HANDLERS + u64::from(vector::UD))), None)
    }

    /// Runs `code` with these values in rAX, rBX and rCX.
    fn run(&mut self, code: &[u8], inputs: [u64; 3]) -> Result<Trial, Error> {
        let mut state = self.start.clone();
        [state.gpr[gpr::RAX], state.gpr[gpr::RBX], state.gpr[gpr::RCX]] = inputs;
        self.ram.write(GuestAddress(0), &[code, &[HLT]].concat());
        transfer::put(&self.vcpu, self.model, &state, code == LOAD_AND_TIME)?;
        let mut told = false;
        let mut end = loop {
            match self.vcpu.run() {
                Err(error) if error.errno() == libc::EINTR => {}
                Ok(VcpuExit::X86Rdmsr(_) | VcpuExit::X86Wrmsr(_) | VcpuExit::SetTpr) => told = true,
                Ok(VcpuExit::Hlt) => break End::Finished,
                Ok(VcpuExit::Debug(debug)) if debug.dr6 & dr6::HITS != 0 => break End::Trapped,
                Ok(VcpuExit::Debug(_)) => break End::Debug,
                Ok(VcpuExit::InternalError) => break End::Unemulated,
                other => {
                    return Err(Error::UnexpectedExit(format!("{:x?}", other.to("run a vCPU")?)));
                }
            }
        };
        transfer::take_user_state(&mut self.vcpu, &mut state)?;
        if end == End::Finished && state.rip > HANDLERS {
            end = End::Exception((state.rip - HANDLERS - 1) as u8);
        }
        log::debug!("probe: {code:02x?} with {inputs:x?}: {end:?} at {:#x}", state.rip);
        Ok(Trial { end, told, state })
    }

    /// Checks paging and the TSC. Returns whether ring 0 runs natively at all.
    fn check_basics(&mut self, clock: &Clock) -> Result<bool, Error> {
        // The second round moves a page behind KVM's back, as the interpreter will.
        for page in DATA_PAGES {
            store(&self.ram, page, page);
            store(&self.ram, LAST_TABLE + 8, page | OPEN);
            let before = clock.tsc();
            let Trial { end, state, .. } = self.run(LOAD_AND_TIME, [0; 3])?;
            if end == End::Unemulated {
                return Ok(false);
            }
            if state.gpr[gpr::RBX] != page {
                return Err(Error::NoNestedPaging);
            }
            if !(before..=clock.tsc()).contains(&tsc_reading(&state)) {
                return Err(Error::UnstableTsc);
            }
        }
        Ok(true)
    }

    fn passes_on(&mut self, access: &[u8], index: u32) -> Result<bool, Error> {
        self.run(access, [0, 0, index.into()]).map(|trial| trial.told)
    }

    fn check_exits(&mut self) -> Result<(), Error> {
        let trapped = self.run(SPECULATE, [0; 3])?.end == End::Trapped;
        require(trapped, Error::Unsuited("does not stop at a breakpoint on the #UD handler"))?;
        for index in CONTESTED_MSRS {
            let passed = self.passes_on(RDMSR, index)? && self.passes_on(WRMSR, index)?;
            require(passed, Error::KeepsMsr(index))?;
        }
        let told = self.run(SET_CR8_TWICE, [2, 0, 0])?.told;
        require(told, Error::Unsuited("does not tell when a guest lowers its task priority"))?;
        let refused = self.run(MONITOR, [0; 3])?.end == End::Trapped;
        require(refused, Error::TooOld("a way to refuse MONITOR and MWAIT"))
    }

    /// KVM must answer the host's own instruction, and leave the other vendor's to us. Returns
    /// whether it can pair the clocks.
    fn check_hypercalls(&mut self) -> Result<bool, Error> {
        let mut pairs = true;
        for code in [VMCALL, VMMCALL] {
            let Trial { end, state, .. } = self.run(code, [UNOFFERED_HYPERCALL, 0, 0])?;
            let intact = self.ram.read_word(GuestAddress(2), 1) == u64::from(code[2]);
            require(intact, Error::TooOld("a way to keep it from patching hypercalls"))?;
            if end != End::Trapped {
                let refused = state.gpr[gpr::RAX] as i64 == hypercall::NO_SUCH_CALL;
                require(refused, Error::Unsuited("serves hypercalls that CPUID does not offer"))?;
                let inputs = [hypercall::CLOCK_PAIRING, DATA_PAGES[0], hypercall::WALL_CLOCK];
                pairs &= self.run(code, inputs)?.state.gpr[gpr::RAX] == 0;
            }
        }
        Ok(pairs)
    }
}

fn require(condition: bool, otherwise: Error) -> Result<(), Error> {
    condition.then_some(()).ok_or(otherwise)
}

/// `None` if this KVM emulates ring 0.
pub fn examine(kvm: &Kvm, model: &CpuModel) -> Result<Option<Findings>, Error> {
    let (ram, start) = small_machine()?;
    let (vm, clock) = (setup::create_vm(kvm, ram.clone())?, Clock::starting_at_zero());
    let mut bench = Bench { model, ram, vcpu: setup::create_vcpu(&vm, model, &clock, 0)?, start };
    if !bench.check_basics(&clock)? {
        return Ok(None);
    }
    bench.catch_exceptions()?;
    bench.check_exits()?;
    let no_clock_pairing = !bench.check_hypercalls()?;
    let no_tsc_deadline = !bench.passes_on(WRMSR, msr::TSC_DEADLINE)?;
    let no_counters = bench.run(RDPMC, [0; 3])?.end != End::Finished;
    let int1 = bench.run(INT1, [0; 3])?;

    // In ring 3, the HLT behind the call raises #GP too.
    enter_ring_3(&mut bench.start);
    let Trial { end, state, .. } = bench.run(VMCALL, [0; 3])?;
    let no_user_vmcall = end == End::Exception(vector::GP) && state.gpr[gpr::RAX] == 0;
    Ok(Some(Findings {
        kind: KvmKind::Hardware,
        limits: Limits { no_tsc_deadline, no_clock_pairing, no_user_vmcall, no_counters },
        keeps_tsc_aux: true,
        stops_before_int1: int1.end == End::Debug && int1.state.rip == 0,
    }))
}
