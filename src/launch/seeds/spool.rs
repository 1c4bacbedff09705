//! Gives every seed the same standard input, of which it reads only as much as one asks for.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::{Condvar, Mutex};

use crate::host::stdio;

#[derive(Default)]
struct Stored {
    chunks: Vec<Arc<[u8]>>,
    ended: bool,
    /// A seed has had all the chunks.
    wanted: bool,
}

#[derive(Default)]
pub struct Spool {
    stored: Mutex<Stored>,
    changed: Condvar,
}

impl Spool {
    pub fn of_stdin() -> Arc<Self> {
        let spool = Arc::<Self>::default();
        let filled = spool.clone();
        thread::spawn(move || while filled.fill() {});
        spool
    }

    /// Reads a chunk once one is wanted. Returns false at the end.
    fn fill(&self) -> bool {
        self.changed.wait_while(&mut self.stored.lock(), |stored| !stored.wanted);
        let chunk = stdio::read_input();
        let mut stored = self.stored.lock();
        (stored.wanted, stored.ended) = (false, chunk.is_none());
        stored.chunks.extend(chunk.map(Arc::from));
        self.changed.notify_all();
        !stored.ended
    }

    /// Whether standard input has turned out to be empty.
    pub fn is_empty(&self) -> bool {
        let stored = self.stored.lock();
        stored.ended && stored.chunks.is_empty()
    }

    /// Whether any seed can have seen a byte.
    pub fn has_bytes(&self) -> bool {
        !self.stored.lock().chunks.is_empty()
    }

    /// Copies the input to `pipe` for as long as `work` lasts, which must see to the reader's end.
    pub fn feed_during<T>(&self, mut pipe: impl Write + Send, work: impl FnOnce() -> T) -> T {
        let done = &AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut chunks = (0..).map_while(|index| self.chunk(index, done));
                _ = chunks.try_for_each(|chunk| pipe.write_all(&chunk));
            });
            let result = work();
            let _held = self.stored.lock();
            done.store(true, SeqCst);
            self.changed.notify_all();
            result
        })
    }

    fn chunk(&self, index: usize, done: &AtomicBool) -> Option<Arc<[u8]>> {
        let mut stored = self.stored.lock();
        while index == stored.chunks.len() && !stored.ended && !done.load(SeqCst) {
            if !std::mem::replace(&mut stored.wanted, true) {
                self.changed.notify_all();
            }
            self.changed.wait(&mut stored);
        }
        stored.chunks.get(index).cloned()
    }
}
