//! Regions that the ASF core never hears of.
//!
//! No other vCPU runs during a stay. So a region that begins in compiled code only notes its lines
//! and what it overwrites in a *log*, and if it commits in the same stay, it is merely counted. When
//! the stay ends first, or the region meets anything unusual, the log is *published* to the core.
//!
//! A line goes into the log only if the core's filter says that nobody protects it. The log then
//! borrows that line's count in the filter. That makes a plain store to the line stop, and leads
//! back to the line's place in the log.

use std::arch::naked_asm;
use std::mem::offset_of;

use super::calls::{self, Call, answer, gate};
use super::context::{BIAS, field};
use crate::asf::{Checkpoint, Intent, LINE_SIZE, Line, LineData, LineMemory, Reference, Target};
use crate::interp::code::BlockKind;
use crate::interp::cpu::slot::PAGE;
use crate::interp::mmu::Layout;
use crate::interp::{Cpu, Interpreter};
use crate::memory::PAGE_SIZE;
use crate::x86::paging::Access;

const LINES: usize = 256;
const STORES: usize = 512;
const NO_LINE: u64 = u64::MAX;

/// An aligned word as it was before a store.
#[derive(Clone, Copy)]
#[repr(C)]
struct Undo {
    /// Its line's place in the log, times the size of a line, plus its offset in that.
    at: u64,
    word: [u8; 8],
}

pub struct Log {
    is_open: bool,
    /// Whether a store may go to a line that is not yet protected.
    stores_protect: bool,
    /// The [`answer`] of a COMMIT.
    outside: u8,
    /// The lines that a region which began now could log. None if it must not be logged.
    room: u32,
    len: u32,
    undo_bytes: u32,
    commits: u64,
    checkpoint: Checkpoint,
    lines: [u64; LINES],
    /// Whether each has met a LOCK PREFETCHW.
    owned: [bool; LINES],
    undos: [Undo; STORES],
}

impl Log {
    pub fn new() -> Self {
        Self {
            is_open: false,
            stores_protect: false,
            outside: 0,
            room: 0,
            len: 0,
            undo_bytes: 0,
            commits: 0,
            checkpoint: Checkpoint::default(),
            lines: [NO_LINE; _],
            owned: [false; _],
            undos: [Undo { at: 0, word: [0; 8] }; _],
        }
    }

    fn undos(&self) -> &[Undo] {
        &self.undos[..self.undo_bytes as usize / size_of::<Undo>()]
    }
}

/// Memory as it was before the logged stores.
struct Before<'a>(&'a Log, &'a Interpreter);

impl LineMemory for Before<'_> {
    fn read_line(&self, line: Line) -> LineData {
        let mut data = self.1.read_line(line);
        for &Undo { at, word } in self.0.undos().iter().rev() {
            if self.0.lines[at as usize / LINE_SIZE] == line.0 {
                data[at as usize % LINE_SIZE..][..word.len()].copy_from_slice(&word);
            }
        }
        data
    }

    fn write_line(&self, _: Line, _: &LineData) {
        unreachable!("nobody else protects a logged line");
    }
}

impl Cpu {
    /// Says whether the next region may be logged, in code of this `kind`.
    #[inline(always)]
    pub(super) fn prepare_log(&mut self, kind: BlockKind) {
        let (shared, asf) = (&*self.shared, self.shared.asf());
        let pauses = self.manner.pauses_at_speculate(asf.any_open());
        let is_seen = pauses || shared.crowded.get() || shared.recording.get() || kind.in_region();
        self.log.room = if is_seen { 0 } else { asf.lines_without_report().min(LINES as u32) };
        (self.log.stores_protect, self.log.outside) = (asf.stores_protect(), answer(kind));
    }

    /// Tells the ASF core all that the log has, before anything asks it.
    #[inline(always)]
    pub(super) fn publish_log(&mut self) {
        if self.log.commits != 0 {
            let commits = std::mem::take(&mut self.log.commits);
            self.shared.asf.borrow_mut().count_commits(self.id, commits, self.log.checkpoint);
        }
        if self.log.is_open {
            self.publish_region();
        }
    }

    #[inline(never)]
    fn publish_region(&mut self) {
        let (log, mut asf) = (&self.log, self.shared.asf.borrow_mut());
        let lines = &log.lines[..log.len as usize];
        lines.iter().for_each(|&line| asf.filters(self.id)[1].give_back(Line(line)));
        asf.speculate(self.id, log.checkpoint, false).expect("it is the outermost");
        let loads = lines.iter().zip(log.owned).map(|(&line, owned)| {
            (line, if owned { Reference::LockPrefetchW } else { Reference::LockPrefetch })
        });
        let stores = log
            .undos()
            .iter()
            .map(|undo| (lines[undo.at as usize / LINE_SIZE], Reference::LockStore));
        for (line, reference) in loads.chain(stores) {
            let (target, before) =
                (Target { line: Line(line), write_back: true }, Before(log, &self.shared));
            if !asf.try_reference(self.id, reference, target, || before.read_line(target.line)) {
                asf.reference(self.id, reference, &[target], &before).expect("the lines fit");
            }
        }
        drop(asf);
        let log = &mut self.log;
        log.lines[..log.len as usize].fill(NO_LINE);
        (log.is_open, log.room, log.len, log.undo_bytes) = (false, 0, 0, 0);
        self.follow_regions(true, true);
    }
}

/// The place of one of the log's fields, for compiled code.
macro_rules! at {
    ($($field:tt)+) => {
        (offset_of!(Cpu, log) + offset_of!(Log, $($field)+)) as i32 - BIAS as i32
    };
}

const fn reference_of(call: usize) -> Reference {
    match calls::CALLS[call] {
        Call::Reference(reference) => reference,
        _ => panic!("it is no reference"),
    }
}

const fn layout_of(call: usize) -> Layout {
    Layout::of(if matches!(reference_of(call).intent(), Intent::Write) {
        Access::Write
    } else {
        Access::Read
    })
}

// Each of these stands before the gate of one call, and takes the same argument. They keep all but
// the scratch registers.

/// An access with LOCK, which is aligned to its length.
#[unsafe(naked)]
pub unsafe extern "sysv64" fn reference<const CALL: usize>() {
    naked_asm!(
        "cmp byte ptr [r15 + {is_open}], 0", "je {gate}",
        // The pointer goes to R10, and the line to R11.
        "mov r10, [r15 + {argument}]",
        "rorx r9, r10, {fold}", "xor r9d, r10d", "shr r9d, {rotation}", "and r9d, {mask}", "add r9, [r15 + {tlb}]",
        "sub r10, [r9 + {tag}]", "cmp r10, {page}", "jae {gate}",
        "mov r11d, [r9 + {frame}]", "shl r11, 12", "add r11, r10", "shr r11, 6",
        "add r10, [r9 + {base}]",
        ".if {stores}", "cmp byte ptr [r15 + {length}], 8", "ja {gate}", ".endif",
        "cmp byte ptr [r9 + {write_back}], 0", "je {gate}",
        // Its place in the log goes to R8.
        "movzx r9d, r11w", "add r9d, r9d", "add r9, [r15 + {filter}]",
        "movzx r8d, word ptr [r9]", "test r8d, r8d",
        ".if {stores}", "jz 3f", ".else", "jnz 3f", ".endif",
        ".macro log_new_line",
            "mov r8d, [r15 + {len}]", "cmp r8d, [r15 + {room}]", "jae {gate}",
            "mov [r15 + {lines} + 8 * r8], r11", "mov byte ptr [r15 + {owned} + r8], 0",
            "lea r11d, [r8 + {capacity}]", "mov [r9], r11w",
            "lea r11d, [r8 + 1]", "mov [r15 + {len}], r11d",
        ".endm",
        ".macro find_line",
            "and r8d, {capacity} - 1", "cmp r11, [r15 + {lines} + 8 * r8]", "jne {gate}",
        ".endm",
        ".if {stores}", "find_line", ".else", "log_new_line", ".endif",
        "2:",
        ".if {stores}",
            "mov r9d, [r15 + {undo_bytes}]", "cmp r9d, {undo_room}", "jae {gate}",
            "shl r8d, 6", "mov r11d, r10d", "and r11d, 56", "add r8d, r11d",
            "mov r11, r10", "and r11, -8", "mov r11, [r11]",
            "mov [r15 + {undos} + r9], r8", "mov [r15 + {undos} + r9 + 8], r11",
            "add r9d, 16", "mov [r15 + {undo_bytes}], r9d",
        ".elseif {owns}",
            "mov byte ptr [r15 + {owned} + r8], 1",
        ".endif",
        "mov [r15 + {argument}], r10",
        "ret",
        "3:",
        ".if {stores}",
            "cmp byte ptr [r15 + {stores_protect}], 0", "je {gate}", "log_new_line",
        ".else",
            "find_line",
        ".endif",
        "jmp 2b",
        ".purgem log_new_line", ".purgem find_line",
        gate = sym gate::<CALL>,
        stores = const reference_of(CALL).stores() as u8,
        owns = const matches!(reference_of(CALL), Reference::LockPrefetchW) as u8,
        argument = const field::ARGUMENT.displacement,
        length = const field::LENGTH.displacement,
        tlb = const field::TLB.displacement,
        filter = const field::filter(true).displacement,
        fold = const Layout::FOLD,
        rotation = const Layout::ROTATION,
        mask = const Layout::MASK,
        tag = const layout_of(CALL).tag,
        base = const layout_of(CALL).base,
        frame = const Layout::FRAME,
        write_back = const Layout::WRITE_BACK,
        page = const PAGE_SIZE,
        capacity = const LINES,
        undo_room = const STORES * size_of::<Undo>(),
        is_open = const at!(is_open),
        stores_protect = const at!(stores_protect),
        room = const at!(room),
        len = const at!(len),
        lines = const at!(lines),
        owned = const at!(owned),
        undo_bytes = const at!(undo_bytes),
        undos = const at!(undos),
    )
}

#[unsafe(naked)]
pub unsafe extern "sysv64" fn speculate<const CALL: usize>() {
    naked_asm!(
        "cmp dword ptr [r15 + {room}], 0", "je {gate}",
        "cmp byte ptr [r15 + {is_open}], 0", "jne {gate}",
        "mov r8, [r15 + {page}]", "add r8, [r15 + {argument}]",
        "mov [r15 + {rip}], r8", "mov [r15 + {rsp}], r12",
        "mov byte ptr [r15 + {is_open}], 1",
        "mov byte ptr [r15 + {argument}], {inside}",
        "ret",
        gate = sym gate::<CALL>,
        argument = const field::ARGUMENT.displacement,
        page = const field::slot(PAGE).displacement,
        inside = const answer(BlockKind::Region),
        room = const at!(room),
        is_open = const at!(is_open),
        rip = const at!(checkpoint.rip),
        rsp = const at!(checkpoint.rsp),
    )
}

#[unsafe(naked)]
pub unsafe extern "sysv64" fn commit<const CALL: usize>() {
    naked_asm!(
        "cmp byte ptr [r15 + {is_open}], 0", "je {gate}",
        "mov r8d, [r15 + {len}]", "mov r9, [r15 + {filter}]", "xor r11d, r11d",
        "test r8d, r8d", "jz 3f",
        "2:",
        "movzx r10d, word ptr [r15 + {lines} + 8 * r8 - 8]", "mov [r9 + 2 * r10], r11w",
        "mov qword ptr [r15 + {lines} + 8 * r8 - 8], {no_line}",
        "dec r8d", "jnz 2b",
        "3:",
        "mov [r15 + {len}], r11d", "mov [r15 + {undo_bytes}], r11d", "mov [r15 + {is_open}], r11b",
        "inc qword ptr [r15 + {commits}]",
        "movzx r8d, byte ptr [r15 + {outside}]", "mov [r15 + {argument}], r8",
        "ret",
        gate = sym gate::<CALL>,
        argument = const field::ARGUMENT.displacement,
        filter = const field::filter(true).displacement,
        no_line = const NO_LINE as i64,
        is_open = const at!(is_open),
        len = const at!(len),
        lines = const at!(lines),
        undo_bytes = const at!(undo_bytes),
        commits = const at!(commits),
        outside = const at!(outside),
    )
}

const _: () = assert!(
    crate::asf::Filter::MASK == 2 * u16::MAX as i32 && LINE_SIZE == 1 << 6,
    "the code above indexes a filter with the low word of a line"
);
