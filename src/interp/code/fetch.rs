//! Finding the block at rIP, and building it if there is none.

use super::cache::{Chain, Key, Shape};
use super::decode::{Decoded, MAX_LEN, Reader};
use super::{BlockKind, Insn};
use crate::asf::{Intent, LINE_SIZE, Line};
use crate::interp::cpu::slot;
use crate::interp::mmu::lines;
use crate::interp::op::{Block, MAX_BLOCK, Op, OpRef, ending};
use crate::interp::{Cpu, Step, insn, require};
use crate::memory::{GuestAddress, PAGE_SIZE};
use crate::x86::Linear;
use crate::x86::exception::Exception;
use crate::x86::paging::Access;
use crate::x86::segment::Sreg;

/// The most bytes that a block is decoded from.
const WINDOW: usize = 256;

impl Cpu {
    /// The block that a quick branch to `target` runs next, if it is at hand.
    #[inline(always)]
    pub(in crate::interp) fn chained_block(&self, target: u64) -> Option<OpRef> {
        self.shared.code.recent(self.chain.key(self.tlb.code(Linear(target))?))
    }

    /// Whether `rip` lies in the code segment.
    pub(in crate::interp) fn within_code(&self, rip: u64) -> bool {
        if self.code_bits == 64 {
            Linear(rip).is_canonical()
        } else {
            rip <= self.sys[Sreg::Cs].limit.into()
        }
    }

    /// The block at rIP, ready to run.
    #[inline]
    pub(in crate::interp) fn fetch(&mut self, kind: BlockKind) -> Step<OpRef> {
        let linear = self.sys.code_address(self.rip);
        self.regs[slot::PAGE] = self.rip.wrapping_sub(linear.page_offset());
        if self.code_bits != 64 && !self.within_code(self.rip + WINDOW as u64) {
            return self.fetch_loose(kind);
        }
        let at = match self.tlb.code(linear) {
            Some(at) => at,
            None => self.translate(linear, Access::Fetch, self.sys.cpl == 3)?.address(linear),
        };
        let key = Key::new(at, self.code_bits, self.sys.cpl == 3, kind);
        loop {
            if kind.is_stepped() {
                self.probe(at, 1, Intent::Read);
            }
            let code = &self.shared.code;
            let Some(block) =
                code.recent(key).or_else(|| code.find(key)).or_else(|| self.build(key, at, kind))
            else {
                return self.fetch_across(key, at, kind);
            };
            if block.tail().is_some() && !self.passes_guard(&block) {
                return self.fetch_loose(kind);
            }
            if !kind.is_stepped() {
                return Ok(block);
            }
            // If the first instruction reaches into a contended line, its bytes may have been rolled back.
            let straddles = at.0 as usize % LINE_SIZE + usize::from(block.len) > LINE_SIZE;
            if !straddles || !self.probe(at, block.len.into(), Intent::Read) {
                return Ok(block);
            }
        }
    }

    /// Decodes and caches the block at `at`. `None` if its first instruction is not wholly in one
    /// page of RAM.
    #[inline(never)]
    fn build(&mut self, key: Key, at: GuestAddress, kind: BlockKind) -> Option<OpRef> {
        let offset = (at.0 % PAGE_SIZE) as usize;
        let bytes = &mut [0; WINDOW][..WINDOW.min(PAGE_SIZE as usize - offset)];
        if !self.shared.ram.read(at, bytes) {
            return None;
        }
        let quick = !kind.is_stepped() && self.code_bits == 64;
        let end = if kind.is_stepped() { LINE_SIZE - offset % LINE_SIZE } else { bytes.len() };
        let (mut block, mut len) = self.lower(&bytes[..end], offset, MAX_BLOCK, quick, kind);
        if block.len() == 0 {
            (block, len) = self.lower(bytes, offset, 1, quick, kind);
        }
        if block.len() == 0 {
            return None;
        }
        if self.careful && !self.shared.code.holds((at.0 / PAGE_SIZE) as u32) {
            let mut page = lines(GuestAddress(at.0 - offset as u64), PAGE_SIZE as usize);
            if page.any(|line| self.shared.asf().is_owned(line)) {
                self.shared.code_contended.set(true);
            }
        }
        let chained = quick && offset + len < PAGE_SIZE as usize;
        let shape = if chained { Shape::Chained } else { Shape::Unchained };
        let block = self.shared.code.insert(key, &bytes[..len], &mut block, shape);
        self.catch_up_with_code();
        Some(block)
    }

    /// Lowers up to `most` instructions. Returns them, and how many bytes they depend on.
    fn lower(
        &self,
        bytes: &[u8],
        offset: usize,
        most: usize,
        quick: bool,
        kind: BlockKind,
    ) -> (Block, usize) {
        let mut reader = Reader::new(&self.shared.model, self.code_bits, bytes, offset as u64);
        let (mut block, mut len) = (Block::default(), 0);
        while block.len() < most && !block.is_closed() {
            let action = match reader.next() {
                Decoded::Valid(instruction, asf) => {
                    let own = &bytes[len..len + instruction.len()];
                    let mut insn = Insn::new(&instruction, own, asf, quick, kind.in_region());
                    let action = insn::lower(&mut insn, &self.shared.model);
                    block.push(insn.op, action);
                    len += instruction.len();
                    continue;
                }
                Decoded::Truncated => break,
                Decoded::Invalid => insn::undefined(),
                Decoded::TooLong => ending(|_: &mut Cpu, _: &Op| Err(Exception::GP0.into())),
            };
            let mut op = Op::default();
            op.page_offset = (offset + len) as u16;
            block.push(op, action);
            len = bytes.len().min(len + MAX_LEN);
        }
        (block, len)
    }

    /// Fetches the bytes of the instruction at rIP, touching no line that it does not lie in.
    pub(in crate::interp) fn fetch_bytes(&mut self) -> Step<([u8; MAX_LEN], Decoded)> {
        let (mut bytes, mut len) = ([0; MAX_LEN], 0);
        loop {
            let next = self.rip.wrapping_add(len as u64);
            require(self.within_code(next), Exception::GP0)?;
            let linear = self.sys.code_address(next);
            let at = self.translate(linear, Access::Fetch, self.sys.cpl == 3)?.address(linear);
            let in_line = (MAX_LEN - len).min(LINE_SIZE - at.0 as usize % LINE_SIZE);
            let more =
                if self.within_code(next.wrapping_add(in_line as u64 - 1)) { in_line } else { 1 };
            self.probe(at, more, Intent::Read);
            self.read_physical(at, &mut bytes[len..len + more]);
            len += more;
            match Reader::new(&self.shared.model, self.code_bits, &bytes[..len], 0).next() {
                Decoded::Truncated => {}
                decoded => return Ok((bytes, decoded)),
            }
        }
    }

    /// The block for an instruction at an awkward place: across pages, outside RAM, or
    /// near the end of its segment.
    #[inline(never)]
    fn fetch_loose(&mut self, kind: BlockKind) -> Step<OpRef> {
        let (bytes, _) = self.fetch_bytes()?;
        (self.regs[slot::PAGE], self.chain) = (self.rip, Chain::NONE);
        let key = Key::new(GuestAddress(0), self.code_bits, false, kind);
        Ok(self.shared.code.loose(key, bytes, || self.lower(&bytes, 0, 1, false, kind).0))
    }

    /// The block for an instruction that runs on into the next page. Its own page keeps it for the
    /// next time, behind a guard that compares the rest.
    #[inline(never)]
    fn fetch_across(&mut self, key: Key, at: GuestAddress, kind: BlockKind) -> Step<OpRef> {
        let offset = (at.0 % PAGE_SIZE) as usize;
        let own = PAGE_SIZE as usize - offset;
        // `build` knows what a page's first block means to the open regions.
        if (!self.careful || self.shared.code.holds((at.0 / PAGE_SIZE) as u32))
            && !kind.is_stepped()
            && self.shared.ram.contains(at)
            && let (bytes, Decoded::Valid(instruction, _)) = self.fetch_bytes()?
            && (own + 1..=own + 8).contains(&instruction.len())
        {
            let (mut block, len) = self.lower(&bytes, offset, 1, self.code_bits == 64, kind);
            block.guard(&bytes[own..len]);
            self.shared.code.insert(key, &bytes[..own], &mut block, Shape::Guarded);
            self.catch_up_with_code();
        }
        self.fetch_loose(kind)
    }

    /// Whether a fetch from the next page would find what `guard` has, and go unnoticed.
    #[inline(never)]
    pub(in crate::interp) fn passes_guard(&self, guard: &Op) -> bool {
        let next = self.sys.code_address(self.regs[slot::PAGE].wrapping_add(PAGE_SIZE));
        let is_free =
            |at: &GuestAddress| !self.shared.asf().is_owned(Line(at.0 / LINE_SIZE as u64));
        let found = self
            .tlb
            .code(next)
            .filter(is_free)
            .and_then(|at| self.shared.ram.read_value::<u64>(at));
        let unused = 64 - 8 * guard.tail().unwrap_or(8);
        found.is_some_and(|found| (found ^ guard.imm()) << unused == 0)
    }

    /// The instruction at rIP, if one can be fetched there.
    pub(in crate::interp) fn decode_at_rip(&mut self) -> Option<Decoded> {
        let cr2 = self.sys.cr2;
        let fetched = self.fetch_bytes();
        self.sys.cr2 = cr2;
        fetched.ok().map(|(_, decoded)| decoded)
    }

    /// Brings the TLB up to date with what has happened to the code cache.
    #[inline]
    pub(in crate::interp) fn catch_up_with_code(&mut self) {
        let (code, now) = (&self.shared.code, self.shared.code.progress());
        let seen = std::mem::replace(&mut self.code_seen, now);
        if seen.pages_added != now.pages_added {
            self.tlb.guard_stores(|frame| code.holds(frame));
        }
        if seen.epoch != now.epoch {
            self.tlb.clear_code(|frame| code.is_exposed(frame));
        }
    }

    /// A serialising instruction: code that native vCPUs have written must be seen from here on.
    pub(in crate::interp) fn serialise(&mut self) {
        if self.shared.crowded.get() {
            self.tlb.clear_code(|frame| self.shared.code.is_exposed(frame));
        }
    }
}
