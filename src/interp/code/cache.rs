//! Decoded blocks by physical address, and keeping them true to memory.
//!
//! The interpreter's own stores to a page with blocks miss the TLB and come to
//! [`Cache::overwrite`]. Stores by native vCPUs cannot be seen, so each page keeps a copy of the
//! bytes that it decoded, and is compared with it when next mapped for execution.

use std::cell::{Cell, OnceCell, Ref, RefCell, RefMut};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::BlockKind;
use super::decode::MAX_LEN;
use crate::interp::Interpreter;
use crate::interp::compile::Compiler;
use crate::interp::op::{Arena, Block, Head, OpRef};
use crate::memory::{GuestAddress, PAGE_SIZE, Ram};

const PAGE: usize = PAGE_SIZE as usize;
/// 48 MiB of ops. When they are used up, everything is decoded afresh.
const ARENA_OPS: usize = 3 << 19;
/// With the arena, this bounds the cache's memory.
const MAX_PAGES: usize = 6144;
const MAX_LOOSE: usize = 1 << 15;
const RECENT: usize = 1 << 16;
const KINDS: u64 = BlockKind::Watched as u64 | BlockKind::SteppedRegion as u64;

/// A block's physical address, with its code size, privilege and kind in the bits above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

/// The upper bits of the keys of the blocks that may follow one another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chain(u64);

impl Chain {
    /// No block has these.
    pub const NONE: Self = Self(0x30 << 48);

    #[inline(always)]
    pub fn of(kind: BlockKind, user: bool) -> Self {
        Self(Key::new(GuestAddress(0), 64, user, kind).0)
    }

    #[inline(always)]
    pub fn key(self, at: GuestAddress) -> Key {
        Key(self.0 | at.0)
    }
}

impl Key {
    #[inline(always)]
    pub fn new(at: GuestAddress, code_bits: u8, user: bool, kind: BlockKind) -> Self {
        Self(at.0 | u64::from(code_bits & 0x30 | u8::from(user) << 2 | kind as u8) << 48)
    }

    /// The frame, the offset in it, and all else.
    pub fn parts(self) -> (u32, u16, u8) {
        (self.frame(), self.offset() as u16, (self.0 >> 48) as u8)
    }

    #[inline(always)]
    pub fn from_parts(frame: u32, offset: u16, rest: u8) -> Self {
        Self(u64::from(frame) * PAGE_SIZE + u64::from(offset) + (u64::from(rest) << 48))
    }

    /// The key of another block of the same page and mode.
    pub fn neighbour(self, offset: u16, kind: BlockKind) -> Self {
        Self(self.0 & !(KINDS << 48 | (PAGE_SIZE - 1)) | (kind as u64) << 48 | u64::from(offset))
    }

    #[inline(always)]
    pub fn kind(self) -> BlockKind {
        let bits = self.0 >> 48;
        BlockKind::new(
            bits & BlockKind::Watched as u64 != 0,
            bits & BlockKind::Region as u64 != 0,
            bits & BlockKind::Stepped as u64 != 0,
        )
    }

    #[inline(always)]
    pub fn is_64_bit(self) -> bool {
        self.0 >> 48 & 0x30 == 0
    }

    #[inline(always)]
    pub fn is_user(self) -> bool {
        self.0 >> 50 & 1 != 0
    }

    /// Whether it is of 32-bit or 64-bit code that is not stepped.
    fn can_be_compiled(self) -> bool {
        self.0 >> 48 & 0x10 == 0 && !self.kind().is_stepped()
    }

    fn frame(self) -> u32 {
        (self.0 / PAGE_SIZE) as u32
    }

    fn offset(self) -> usize {
        self.0 as usize % PAGE
    }

    #[inline(always)]
    fn slot(self) -> usize {
        (self.0 ^ self.0 >> 16 ^ self.0 >> 40) as usize % RECENT
    }
}

/// How a block meets what follows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Running off its end leads straight into the next block of its page.
    Chained,
    Unchained,
    /// Its one instruction ends in the next page.
    Guarded,
}

/// Counts the changes that make TLBs stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// A page got its first block, so stores to it must miss.
    pub pages_added: u64,
    /// Memory may have changed unseen, so pages must be verified again.
    pub epoch: u64,
}

struct Page {
    blocks: FxHashMap<Key, OpRef>,
    /// One bit for each byte that a block was decoded from.
    covered: [u64; PAGE / 64],
    /// Those bytes.
    copy: [u8; PAGE],
    verified: u64,
}

impl Page {
    /// The words of `covered` that `range` touches, each with the mask of its bits.
    fn words(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
        (range.start / 64..range.end.div_ceil(64)).map(move |word| {
            let (low, high) =
                (range.start.saturating_sub(word * 64), (range.end - word * 64).min(64));
            (word, u64::MAX << low & u64::MAX >> (64 - high))
        })
    }

    /// Whether `bytes`, found at `offset`, differ from what was decoded there.
    fn contradicts(&self, offset: usize, bytes: &[u8]) -> bool {
        Self::words(offset..offset + bytes.len()).any(|(word, mask)| {
            let mut bits = self.covered[word] & mask;
            while bits != 0 {
                let at = word * 64 + bits.trailing_zeros() as usize;
                if self.copy[at] != bytes[at - offset] {
                    return true;
                }
                bits &= bits - 1;
            }
            false
        })
    }
}

/// What the compiler sees of a page.
pub struct PageView<'a>(Ref<'a, Page>);

impl PageView<'_> {
    /// The bytes that its blocks were decoded from, at their offsets.
    pub fn bytes(&self) -> &[u8] {
        &self.0.copy
    }

    pub fn head(&self, key: Key) -> Option<Head> {
        self.0.blocks.get(&key).copied().and_then(Head::of)
    }
}

struct Store {
    arena: Arena,
    pages: FxHashMap<u32, Box<Page>>,
    /// Single instructions that belong to no one page, by their bytes.
    loose: FxHashMap<(Key, [u8; MAX_LEN]), OpRef>,
}

type Slot = (Key, Option<OpRef>);

pub struct Cache {
    /// A direct-mapped index of `store`, for branches.
    recent: Box<[Cell<Slot>; RECENT]>,
    /// For each frame of RAM, whether it is in `store`.
    frames: Vec<Cell<bool>>,
    /// For each frame, whether native code may ever have written it, if that is known.
    exposed: OnceCell<Vec<Cell<bool>>>,
    store: RefCell<Store>,
    progress: Cell<Progress>,
    compiler: Option<RefCell<Compiler>>,
}

const VACANT: Slot = (Key(u64::MAX), None);

impl Cache {
    pub fn new(ram: &Ram, compiler: Option<Compiler>) -> Self {
        let frames =
            ram.ranges().map(|(start, len)| (start.0 + len) / PAGE_SIZE).max().unwrap_or(0);
        let store = Store {
            arena: Arena::new(ARENA_OPS),
            pages: FxHashMap::default(),
            loose: FxHashMap::default(),
        };
        Self {
            recent: vec![Cell::new(VACANT); RECENT].try_into().expect("the length is right"),
            frames: vec![Cell::new(false); frames as usize],
            exposed: OnceCell::new(),
            store: RefCell::new(store),
            progress: Cell::default(),
            compiler: compiler.map(RefCell::new),
        }
    }

    /// For a block that has a head.
    #[inline(always)]
    pub fn compiler(&self) -> RefMut<'_, Compiler> {
        self.compiler.as_ref().expect("only a compiler gives blocks heads").borrow_mut()
    }

    /// The least budget with which compiled code is entered.
    pub fn least_budget(&self) -> i32 {
        self.compiler.as_ref().map_or(i32::MAX, |compiler| compiler.borrow().least_budget())
    }

    /// The page of a block that has not been dropped.
    pub fn view(&self, key: Key) -> PageView<'_> {
        PageView(Ref::map(self.store.borrow(), |store| &*store.pages[&key.frame()]))
    }

    pub fn progress(&self) -> Progress {
        self.progress.get()
    }

    /// Memory may have been changed by something other than the interpreter.
    pub fn distrust(&self) {
        self.progress.update(|progress| Progress { epoch: progress.epoch + 1, ..progress });
    }

    /// Native code can write these frames of RAM from now on, and none that are never named here.
    pub fn expose(&self, ranges: &[Range<usize>]) {
        let exposed = self.exposed.get_or_init(|| vec![Cell::new(false); self.frames.len()]);
        ranges.iter().flat_map(|range| &exposed[range.clone()]).for_each(|frame| frame.set(true));
    }

    pub fn is_exposed(&self, frame: u32) -> bool {
        self.exposed.get().is_none_or(|all| all.get(frame as usize).is_some_and(Cell::get))
    }

    /// Whether a physical page has blocks.
    #[inline]
    pub fn holds(&self, frame: u32) -> bool {
        self.frames.get(frame as usize).is_some_and(Cell::get)
    }

    #[inline(always)]
    pub fn recent(&self, key: Key) -> Option<OpRef> {
        let (found, block) = self.recent[key.slot()].get();
        block.filter(|_| found == key)
    }

    pub fn find(&self, key: Key) -> Option<OpRef> {
        let block = *self.store.borrow().pages.get(&key.frame())?.blocks.get(&key)?;
        self.recent[key.slot()].set((key, Some(block)));
        Some(block)
    }

    /// Adds the block that was decoded from `bytes`, in RAM. No block may be running.
    pub fn insert(&self, key: Key, bytes: &[u8], block: &mut Block, shape: Shape) -> OpRef {
        self.make_room();
        let (frame, offset) = (key.frame(), key.offset());
        if self.store.borrow().pages.get(&frame).is_some_and(|page| page.contradicts(offset, bytes))
        {
            self.drop_page(frame);
        }
        let store = &mut *self.store.borrow_mut();
        let page = store.pages.entry(frame).or_insert_with(|| {
            self.frames[frame as usize].set(true);
            self.progress
                .update(|progress| Progress { pages_added: progress.pages_added + 1, ..progress });
            Box::new(Page {
                blocks: FxHashMap::default(),
                covered: [0; _],
                copy: [0; _],
                verified: self.progress().epoch,
            })
        });
        page.copy[offset..][..bytes.len()].copy_from_slice(bytes);
        for (word, mask) in Page::words(offset..offset + bytes.len()) {
            page.covered[word] |= mask;
        }
        let compiler =
            self.compiler.as_ref().filter(|_| key.can_be_compiled() && shape != Shape::Guarded);
        let head = compiler.map(|compiler| compiler.borrow().head(key));
        let block = store.arena.store(head, block, shape == Shape::Chained);
        page.blocks.insert(key, block);
        self.recent[key.slot()].set((key, Some(block)));
        block
    }

    /// The block for one instruction that is known by its bytes alone. No block may be running.
    pub fn loose(&self, key: Key, bytes: [u8; MAX_LEN], build: impl FnOnce() -> Block) -> OpRef {
        self.make_room();
        let store = &mut *self.store.borrow_mut();
        *store
            .loose
            .entry((key, bytes))
            .or_insert_with(|| store.arena.store(None, &mut build(), false))
    }

    fn make_room(&self) {
        let store = &mut *self.store.borrow_mut();
        if store.arena.is_full() || store.pages.len() >= MAX_PAGES || store.loose.len() >= MAX_LOOSE
        {
            for (frame, _) in store.pages.drain() {
                self.frames[frame as usize].set(false);
            }
            store.loose.clear();
            if let Some(compiler) = &self.compiler {
                compiler.borrow_mut().clear();
            }
            self.recent.iter().for_each(|slot| slot.set(VACANT));
            // SAFETY: our callers run between blocks, and every stored reference is gone.
            unsafe { store.arena.clear() };
        }
    }

    /// Notes a store within one page. Returns whether blocks were dropped.
    #[inline]
    pub fn overwrite(&self, at: GuestAddress, len: usize) -> bool {
        let (frame, offset) = ((at.0 / PAGE_SIZE) as u32, at.0 as usize % PAGE);
        let hit = self.holds(frame) && {
            let covered = &self.store.borrow().pages[&frame].covered;
            Page::words(offset..offset + len).any(|(word, mask)| covered[word] & mask != 0)
        };
        if hit {
            self.drop_page(frame);
        }
        hit
    }

    /// Drops the blocks of a page if native code has changed what they were decoded from.
    pub fn verify(&self, frame: u32, shared: &Interpreter) {
        let epoch = self.progress().epoch;
        if (epoch == 0 && !shared.crowded.get()) || !self.is_exposed(frame) {
            return;
        }
        let stale = self.store.borrow_mut().pages.get_mut(&frame).is_some_and(|page| {
            if std::mem::replace(&mut page.verified, epoch) == epoch && !shared.crowded.get() {
                return false;
            }
            let mut now = [0; PAGE];
            shared.ram.read(GuestAddress(u64::from(frame) * PAGE_SIZE), &mut now);
            // Bytes that no block covers are copied too, so that the next comparison is quick.
            let stale = now != page.copy && page.contradicts(0, &now);
            page.copy = now;
            stale
        });
        if stale {
            self.drop_page(frame);
        }
    }

    /// The ops stay in the arena, since one of them may be running.
    fn drop_page(&self, frame: u32) {
        self.frames[frame as usize].set(false);
        for (key, block) in
            self.store.borrow_mut().pages.remove(&frame).into_iter().flat_map(|page| page.blocks)
        {
            if let Some(head) = Head::of(block) {
                self.compiler().forget(head);
            }
            if self.recent(key).is_some() {
                self.recent[key.slot()].set(VACANT);
            }
        }
    }
}
