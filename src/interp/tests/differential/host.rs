//! Running a case on the host's CPU.
//!
//! Returning from a signal handler loads every register, and taking a signal saves them all and
//! names the exception. So one signal swaps the test's context for the case's, and the signal that
//! ends the case swaps them back.

use std::arch::asm;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};
use std::{io, mem, ptr};

use libc::{PROT_EXEC, PROT_NONE, PROT_READ, PROT_WRITE};
use parking_lot::{Mutex, MutexGuard};

use super::layout::{
    ARENA_SIZE, ARENAS, CODE, Case, DATA, IMAGE_SIZE, Outcome, READ_ONLY, State, local, segment,
};
use super::watchdog::{self, Watchdog};
use crate::x86::exception::Exception;
use crate::x86::segment::attr;
use crate::x86::state::FpuState;

const SIGNALS: [c_int; 6] =
    [libc::SIGTRAP, libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, watchdog::SIGNAL];
/// Where a signal's context has the general registers, in the order of their encoding.
const GPRS: [usize; 16] = [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7];
/// The codes of `arch_prctl` for FS and GS.
const SET_BASE: [c_int; 2] = [0x1002, 0x1001];
const GET_BASE: [c_int; 2] = [0x1003, 0x1004];

/// The handlers and the arenas belong to the whole process.
static TURN: Mutex<()> = Mutex::new(());
static EXCHANGE: AtomicPtr<Exchange> = AtomicPtr::new(ptr::null_mut());

/// What the handler works with.
struct Exchange {
    /// The context that is not running.
    parked: State,
    /// The last exception, and its CR2. `None` if the watchdog came instead.
    fault: Option<(Exception, u64)>,
    has_avx: bool,
    stack: Vec<u8>,
}

pub struct Host {
    /// Whether the kernel allows an LDT, without which there are only flat segments.
    pub has_ldt: bool,
    exchange: Box<Exchange>,
    image: File,
    watchdog: Watchdog,
    old_actions: [libc::sigaction; 6],
    old_stack: libc::stack_t,
    _turn: MutexGuard<'static, ()>,
}

impl Host {
    pub fn new() -> Self {
        let turn = TURN.lock();
        let mut exchange = Box::new(Exchange {
            parked: State::default(),
            fault: None,
            has_avx: is_x86_feature_detected!("avx"),
            stack: vec![0; 1 << 17],
        });
        let stack = libc::stack_t {
            ss_sp: exchange.stack.as_mut_ptr().cast(),
            ss_flags: 0,
            ss_size: exchange.stack.len(),
        };
        // SAFETY: zero is valid for these C structures, and the stack lives until `drop` has
        // put the old one back.
        let (old_actions, old_stack) = unsafe {
            let (mut action, mut old_stack): (libc::sigaction, _) = mem::zeroed();
            action.sa_sigaction = swap_contexts as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            assert_eq!(libc::sigaltstack(&stack, &mut old_stack), 0);
            let install = |signal| {
                let mut old = mem::zeroed();
                assert_eq!(libc::sigaction(signal, &action, &mut old), 0);
                old
            };
            (SIGNALS.map(install), old_stack)
        };
        let has_ldt = local::ALL.into_iter().all(install_segment);
        let (image, watchdog) = (map_arenas(), Watchdog::new());
        Self { has_ldt, exchange, image, watchdog, old_actions, old_stack, _turn: turn }
    }

    /// The case must make no system call, and reach no memory of this process outside the arenas.
    /// `None` if it does not end.
    pub fn run(&mut self, case: &Case) -> Option<Outcome> {
        self.image.write_all_at(&case.image, 0).unwrap();
        self.exchange.parked = case.start.clone();
        EXCHANGE.store(&raw mut *self.exchange, SeqCst);
        // SAFETY: the handler runs the case, and resumes here with all the registers that it
        // knows. The C ABI preserves no others.
        self.watchdog.guard(|| unsafe { asm!("int3", clobber_abi("C")) });
        EXCHANGE.store(ptr::null_mut(), SeqCst);
        let mut data = vec![0; DATA.len()];
        self.image.read_exact_at(&mut data, DATA.start as u64).unwrap();
        let (exception, cr2) = self.exchange.fault?;
        Some(Outcome { state: self.exchange.parked.clone(), exception, cr2, data })
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // SAFETY: this undoes `new`, and no case is running.
        unsafe {
            for (signal, old) in SIGNALS.into_iter().zip(&self.old_actions) {
                libc::sigaction(signal, old, ptr::null_mut());
            }
            libc::sigaltstack(&self.old_stack, ptr::null_mut());
            for arena in ARENAS {
                libc::munmap(arena as *mut c_void, ARENA_SIZE);
            }
        }
    }
}

/// Returns the file that holds the image.
fn map_arenas() -> File {
    // SAFETY: the name is a C string, and nothing else owns the new descriptor.
    let image: File = unsafe {
        let descriptor = libc::memfd_create(c"image".as_ptr(), libc::MFD_CLOEXEC);
        assert!(descriptor >= 0, "no memfd: {}", io::Error::last_os_error());
        std::os::fd::FromRawFd::from_raw_fd(descriptor)
    };
    image.set_len(IMAGE_SIZE as u64).unwrap();
    let parts = [
        (0..ARENA_SIZE, PROT_NONE, libc::MAP_FIXED_NOREPLACE),
        (CODE, PROT_READ | PROT_EXEC, libc::MAP_FIXED),
        (DATA, PROT_READ | PROT_WRITE, libc::MAP_FIXED),
        (READ_ONLY, PROT_READ, libc::MAP_FIXED),
    ];
    for arena in ARENAS {
        for (part, protection, placement) in parts.clone() {
            let at = (arena as usize + part.start) as *mut c_void;
            let (flags, file) = (libc::MAP_SHARED | placement, image.as_raw_fd());
            // SAFETY: the first mapping replaces nothing, and the others only parts of it.
            let got =
                unsafe { libc::mmap(at, part.len(), protection, flags, file, part.start as _) };
            assert_eq!(got, at, "cannot map an arena: {}", io::Error::last_os_error());
        }
    }
    image
}

/// Puts a segment in the process's LDT, and returns whether the kernel allowed that.
fn install_segment(selector: u16) -> bool {
    const WRITE: c_int = 0x11;
    let segment = segment(selector);
    let bit = |attribute| u32::from(segment.has(attribute));
    let flags = bit(attr::BIG)
        | bit(attr::DOWN_CONFORMING) << 1
        | bit(attr::CODE) << 2
        | (1 - bit(attr::READ_WRITE)) << 3
        | (1 - bit(attr::PRESENT)) << 5;
    let user_desc = [u32::from(selector >> 3), segment.base as u32, segment.limit, flags];
    // SAFETY: the kernel only reads the descriptor, and nothing else here uses the LDT.
    unsafe { libc::syscall(libc::SYS_modify_ldt, WRITE, &user_desc, size_of_val(&user_desc)) == 0 }
}

/// FS may be the case's, so nothing here may use thread-local storage.
extern "C" fn swap_contexts(signal: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a context with its FPU state. While `EXCHANGE` is set, the thread
    // that owns it is stopped in `run`, and only that thread's handler is on its stack.
    unsafe {
        // The case may have left alignment checks on.
        asm!("push 2", "popfq");
        let exchange = EXCHANGE.load(SeqCst);
        if exchange.is_null()
            || !(*exchange).stack.as_ptr_range().contains(&context.cast_const().cast())
        {
            // A crash elsewhere, which now happens again and ends the process.
            libc::signal(signal, libc::SIG_DFL);
            return;
        }
        let exchange = &mut *exchange;
        let context = &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext;
        let registers: &mut [u64; 23] = bytemuck::cast_mut(&mut context.gregs);
        let [.., code, vector, _, cr2] = *registers;
        let exception = Exception { vector: vector as u8, code: code as u32 };
        exchange.fault = (signal != watchdog::SIGNAL).then_some((exception, cr2));
        let state = &mut exchange.parked;
        swap_registers(state, registers);
        let len = if exchange.has_avx { 832 } else { 512 };
        swap_fpu(&mut state.fpu, std::slice::from_raw_parts_mut(context.fpregs.cast(), len));
        swap_data_segments(state);
    }
}

fn swap_registers(state: &mut State, registers: &mut [u64; 23]) {
    for (value, slot) in state.gpr.iter_mut().zip(GPRS) {
        mem::swap(value, &mut registers[slot]);
    }
    mem::swap(&mut state.rip, &mut registers[libc::REG_RIP as usize]);
    mem::swap(&mut state.rflags, &mut registers[libc::REG_EFL as usize]);
    let [cs, _, _, ss]: &mut [u16; 4] =
        bytemuck::cast_mut(&mut registers[libc::REG_CSGSFS as usize]);
    mem::swap(&mut state.selectors[1], cs);
    mem::swap(&mut state.selectors[2], ss);
}

/// `area` is in the format of XSAVE, or of FXSAVE if it is short.
fn swap_fpu(fpu: &mut FpuState, area: &mut [u8]) {
    use bytemuck::{bytes_of_mut, pod_read_unaligned};
    let top = |status: u16| usize::from(status >> 11 & 7);
    fpu.x87.rotate_left(top(fpu.status));
    let saved_top = top(pod_read_unaligned(&area[2..4]));
    let has_avx = area.len() > 512;
    let mut swap = |at: usize, bytes: &mut [u8]| area[at..][..bytes.len()].swap_with_slice(bytes);
    swap(0, bytes_of_mut(&mut fpu.control));
    swap(2, bytes_of_mut(&mut fpu.status));
    swap(4, bytes_of_mut(&mut fpu.tags));
    swap(24, bytes_of_mut(&mut fpu.mxcsr));
    swap(32, bytes_of_mut(&mut fpu.x87));
    fpu.x87.rotate_right(saved_top);
    for (number, register) in fpu.ymm.iter_mut().enumerate() {
        swap(160 + 16 * number, &mut register[..16]);
        if has_avx {
            swap(576 + 16 * number, &mut register[16..]);
        }
    }
    if has_avx {
        // XSTATE_BV: all three components are to be loaded.
        area[512] |= 7;
    }
}

/// Signals leave ES, DS, FS and GS alone.
///
/// # Safety
/// The selectors can be loaded, and no thread-local storage is used until FS is back.
unsafe fn swap_data_segments(state: &mut State) {
    let mut old_bases = [0u64; 2];
    let [es, _, _, ds, fs, gs] = &mut state.selectors;
    let null = [*fs == 0, *gs == 0];
    // SAFETY: see above. The system calls succeed, so they do not touch `errno`.
    unsafe {
        for (code, base) in GET_BASE.into_iter().zip(&mut old_bases) {
            libc::syscall(libc::SYS_arch_prctl, code, ptr::from_mut(base));
        }
        macro_rules! swap {
            ($($sreg:ident)*) => {$(asm!(
                concat!("mov {old:x}, ", stringify!($sreg)),
                concat!("mov ", stringify!($sreg), ", {new:x}"),
                new = in(reg) *$sreg,
                old = out(reg) *$sreg,
            );)*};
        }
        swap!(es ds fs gs);
        for which in (0..2).filter(|&which| null[which]) {
            libc::syscall(libc::SYS_arch_prctl, SET_BASE[which], state.bases[which]);
        }
    }
    state.bases = old_bases;
}
