//! Keeping a record of each region, for those who watch the machine.

use crate::asf::{Intent, LINE_SIZE, Line, Reference};
use crate::interp::mmu::lines;
use crate::interp::{Cpu, Interpreter};
use crate::memory::GuestAddress;
use crate::observe::{Abort, Conflict, RegionEnd, Site, Winner};
use crate::x86::Linear;

/// Who makes an access, and when.
#[derive(Clone, Copy)]
pub struct Actor {
    cpu: usize,
    site: Site,
    device: bool,
    time: u64,
}

impl Actor {
    pub fn outsider(time: u64) -> Self {
        Self { cpu: 0, site: Site::default(), device: true, time }
    }
}

/// Accesses to a protected line.
#[derive(Clone, Copy)]
struct Touch {
    line: Line,
    address: u64,
    read: u64,
    written: u64,
}

/// What is known of a vCPU's region so far.
#[derive(Default)]
struct Draft {
    site: Site,
    began: u64,
    retired: u64,
    /// In order of time, but merged when there are many.
    touches: Vec<Touch>,
    /// The access that aborted it, and when.
    defeat: Option<(Line, Winner, u64)>,
}

impl Draft {
    /// Makes room for a touch, so that a region's record grows with its lines and not its length.
    #[cold]
    fn merge_touches(&mut self) {
        self.touches.sort_by_key(|touch| touch.line.0);
        self.touches.dedup_by(|later, first| {
            let same = later.line == first.line;
            if same {
                (first.read, first.written) =
                    (first.read | later.read, first.written | later.written);
            }
            same
        });
        self.touches.reserve(self.touches.len().max(64));
    }

    fn conflict(&self) -> Option<Conflict> {
        let (line, winner, _) = self.defeat?;
        let touches = || self.touches.iter().filter(|touch| touch.line == line);
        let (read, written) = touches()
            .fold((0, 0), |(read, written), touch| (read | touch.read, written | touch.written));
        Some(Conflict { line, address: touches().next()?.address, read, written, winner })
    }
}

pub struct Recorder {
    drafts: Vec<Draft>,
    ended: Vec<RegionEnd>,
}

impl Recorder {
    pub fn new(cpus: usize) -> Self {
        let drafts = std::iter::repeat_with(Draft::default).take(cpus).collect();
        Self { drafts, ended: Vec::new() }
    }

    pub fn has_news(&self) -> bool {
        !self.ended.is_empty()
    }
}

/// The bytes of `line` among `len` at `at`, which overlap it.
#[inline]
fn mask(line: Line, at: GuestAddress, len: usize) -> u64 {
    let start = line.0 * LINE_SIZE as u64;
    let (low, high) = (at.0.saturating_sub(start), (at.0 + len as u64 - start).min(64));
    u64::MAX << low & u64::MAX >> (64 - high)
}

impl Interpreter {
    /// From now on, every region leaves a record. None may be open.
    pub fn record_regions(&self) {
        self.recording.set(true);
    }

    pub fn pending_records(&self) -> Vec<RegionEnd> {
        self.recorder.borrow().ended.clone()
    }

    /// Replaces the contents of `ended` by the records made since this was last called.
    pub fn take_records(&self, ended: &mut Vec<RegionEnd>) {
        ended.clear();
        std::mem::swap(ended, &mut self.recorder.borrow_mut().ended);
    }

    /// Tells the regions that an access of `len` bytes at `at` has aborted who did it.
    #[cold]
    pub(in crate::interp) fn record_victory(
        &self,
        Actor { cpu, site, device, time }: Actor,
        (at, len): (GuestAddress, usize),
        intent: Intent,
    ) {
        let (mut asf, mut recorder) = (self.asf.borrow_mut(), self.recorder.borrow_mut());
        for line in lines(at, len) {
            let (bytes, wrote) = (mask(line, at, len), intent == Intent::Write);
            while let Some(victim) = asf.take_victim(line) {
                let winner = Winner { cpu, site, device, bytes, wrote };
                recorder.drafts[victim].defeat = Some((line, winner, time));
            }
        }
    }
}

impl Cpu {
    /// The linear address at which the open region first reached `line`, if it is being recorded.
    pub fn protected_address(&self, line: Line) -> Option<u64> {
        let touches = &self.shared.recorder.borrow().drafts[self.id].touches;
        touches.iter().find(|touch| touch.line == line).map(|touch| touch.address)
    }

    fn site(&self, stack: u32) -> Site {
        Site { rip: self.here, cr3: self.sys.cr3, user: self.sys.cpl == 3, stack }
    }

    pub(in crate::interp) fn actor(&self, device: bool) -> Actor {
        let time = self.counts().1;
        let stack = if device { 0 } else { self.stack_number(self.here, time) };
        Actor { cpu: self.id, site: self.site(stack), device, time }
    }

    /// The vCPU's count of instructions and the machine's, with the running one.
    pub(in crate::interp) fn counts(&self) -> (u64, u64) {
        let own = self.retired.wrapping_add_signed((self.underway - self.budget).into());
        (own, own.wrapping_add(self.elsewhere))
    }

    #[inline(never)]
    pub(in crate::interp) fn record_begin(&self) {
        let draft = &mut self.shared.recorder.borrow_mut().drafts[self.id];
        (draft.retired, draft.began) = self.counts();
        (draft.site, draft.defeat) = (self.site(self.stack_number(self.here, draft.began)), None);
        draft.touches.clear();
    }

    /// Notes a data access within a page, which ASF has just allowed.
    pub(in crate::interp) fn record_access(
        &self,
        linear: Linear,
        (at, len): (GuestAddress, usize),
        reference: Reference,
    ) {
        let mut done = 0;
        while done < len {
            let at = GuestAddress(at.0 + done as u64);
            let part = (len - done).min(LINE_SIZE - at.0 as usize % LINE_SIZE);
            self.record_in_line(linear.plus(done as u64), at, part, reference);
            done += part;
        }
    }

    #[inline(never)]
    pub(in crate::interp) fn record_in_line(
        &self,
        linear: Linear,
        at: GuestAddress,
        len: usize,
        reference: Reference,
    ) {
        let line = Line(at.0 / LINE_SIZE as u64);
        if self.shared.asf().has_victims() {
            self.shared.record_victory(self.actor(false), (at, len), reference.intent());
        }
        if self.shared.asf().state(self.id, line).is_some() {
            while !self.try_touch(linear, line, len, reference.stores()) {
                self.shared.recorder.borrow_mut().drafts[self.id].merge_touches();
            }
        }
    }

    /// Notes an access within a protected line, unless the list of them is full.
    #[inline(always)]
    pub(in crate::interp) fn try_touch(
        &self,
        at: Linear,
        line: Line,
        len: usize,
        stores: bool,
    ) -> bool {
        let Ok(mut recorder) = self.shared.recorder.try_borrow_mut() else { return false };
        let touches = recorder.drafts.get_mut(self.id).map(|draft| &mut draft.touches);
        let Some(touches) = touches.filter(|touches| touches.len() != touches.capacity()) else {
            return false;
        };
        let offset = at.0 % LINE_SIZE as u64;
        let bytes = u64::MAX >> (LINE_SIZE - len) << offset;
        let (read, written) = if stores { (0, bytes) } else { (bytes, 0) };
        touches.push(Touch { line, address: at.0 - offset, read, written });
        true
    }

    pub(in crate::interp) fn record_release(&self, line: Line) {
        let draft = &mut self.shared.recorder.borrow_mut().drafts[self.id];
        draft.touches.retain(|touch| touch.line != line);
    }

    /// After COMMIT, or just before the rollback.
    #[inline(never)]
    pub(in crate::interp) fn record_end(&self) {
        let ending = self.shared.asf().ending(self.id);
        let recorder = &mut *self.shared.recorder.borrow_mut();
        let (draft, (retired, now)) = (&recorder.drafts[self.id], self.counts());
        recorder.ended.push(RegionEnd {
            cpu: self.id,
            site: draft.site,
            began: draft.began,
            ended: draft.defeat.map_or(now, |(_, _, time)| time),
            instructions: retired - draft.retired,
            lines_read: ending.protected - ending.modified,
            lines_written: ending.modified,
            abort: ending.abort.map(|cause| {
                let conflict = draft.conflict();
                let stack = if conflict.is_some() { 0 } else { self.stack_number(self.rip, now) };
                Abort { cause, rip: self.rip, stack, conflict }
            }),
        });
    }
}
