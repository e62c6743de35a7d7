//! Small numbers for threads, by which every pool finds a thread's own cache lines.

use std::marker::PhantomData;

use super::Row;

/// Threads beyond this many, less one, share index 0 and take the slower counted paths.
pub(crate) const MAX_THREADS: usize = if cfg!(loom) { 6 } else { 1024 };
const ROW_BYTES: usize = size_of::<Row>();

/// The calling thread's number. No other running thread has it, unless it is 0.
///
/// It is kept multiplied by the size of a [`Row`], which is what a hit needs.
#[derive(Clone, Copy)]
pub(crate) struct ThreadIndex(usize, PhantomData<*const ()>);

impl ThreadIndex {
    /// The index, or 0 if the thread has not asked for one yet.
    #[inline(always)]
    pub(crate) fn cached() -> Self {
        Self(registry::cached(), PhantomData)
    }

    #[inline]
    pub(crate) fn current() -> Self {
        match registry::cached() {
            0 => Self(registry::register(), PhantomData),
            offset => Self(offset, PhantomData),
        }
    }

    /// Always below [`MAX_THREADS`].
    #[inline(always)]
    pub(crate) fn get(self) -> usize {
        self.0 / ROW_BYTES
    }

    /// Where row [`get`](Self::get) begins, in bytes.
    #[inline(always)]
    pub(super) fn row_offset(self) -> usize {
        self.0
    }

    pub(crate) fn is_shared(self) -> bool {
        self.0 == 0
    }

    /// One more than the highest index that a thread has had.
    ///
    /// A thread raises it before its first announcement, so the fences of that handshake order it.
    pub(crate) fn bound() -> usize {
        registry::bound()
    }
}

#[cfg(not(loom))]
mod registry {
    use std::cell::Cell;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
    use std::sync::atomic::{AtomicU64, AtomicUsize};

    use super::{MAX_THREADS, ROW_BYTES};

    const WORD_BITS: usize = u64::BITS as usize;

    /// Bit `n` stands for index `n + 1`.
    static TAKEN: [AtomicU64; MAX_THREADS / WORD_BITS] = [const { AtomicU64::new(0) }; _];
    static BOUND: AtomicUsize = AtomicUsize::new(1);

    thread_local! {
        // Apart from `LEASE`, so that reading it needs no check for a destructor.
        static OFFSET: Cell<usize> = const { Cell::new(0) };
        static LEASE: Lease = const { Lease };
    }

    /// Returns the index when the thread ends.
    struct Lease;

    impl Drop for Lease {
        fn drop(&mut self) {
            if let Some(bit) = (OFFSET.replace(0) / ROW_BYTES).checked_sub(1) {
                // Release pairs with `take_lowest`: the next owner continues this one's counters.
                TAKEN[bit / WORD_BITS].fetch_and(!(1 << (bit % WORD_BITS)), Release);
            }
        }
    }

    fn take_lowest() -> Option<usize> {
        TAKEN.iter().enumerate().find_map(|(word, taken)| {
            let index_of = |bits: u64| word * WORD_BITS + bits.trailing_ones() as usize + 1;
            let take = |bits: u64| {
                (bits != u64::MAX && index_of(bits) < MAX_THREADS).then(|| bits | (bits + 1))
            };
            taken
                .fetch_update(Acquire, Relaxed, take)
                .ok()
                .map(index_of)
        })
    }

    #[inline(always)]
    pub(super) fn cached() -> usize {
        OFFSET.get()
    }

    #[cold]
    pub(super) fn register() -> usize {
        // A thread that is ending could no longer return an index.
        let index = LEASE.try_with(|_| take_lowest()).ok().flatten();
        if let Some(index) = index {
            // `SeqCst` like the announcement that follows, so that no writer scans too few rows.
            BOUND.fetch_max(index + 1, SeqCst);
            OFFSET.set(index * ROW_BYTES);
        }
        OFFSET.get()
    }

    pub(super) fn bound() -> usize {
        BOUND.load(Relaxed)
    }
}

#[cfg(loom)]
mod registry {
    use std::cell::Cell;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    loom::lazy_static! {
        static ref BOUND: AtomicUsize = AtomicUsize::new(1);
    }

    loom::thread_local! {
        static INDEX: Cell<usize> = Cell::new(0);
    }

    pub(super) fn cached() -> usize {
        INDEX.with(Cell::get) * super::ROW_BYTES
    }

    pub(super) fn register() -> usize {
        let index = BOUND.fetch_add(1, Relaxed);
        assert!(index < super::MAX_THREADS, "too many threads in a model");
        INDEX.with(|cell| cell.set(index));
        cached()
    }

    pub(super) fn bound() -> usize {
        BOUND.load(Relaxed)
    }
}
