//! The frames that hold no page, and the pool's size.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::frame::{EmptyFrame, Frames};
use crate::sync::{Mutex, MutexGuard};

#[repr(align(128))]
pub(crate) struct FreeList {
    frames: Arc<Frames>,
    stock: Mutex<Stock>,
    /// Copies of figures in `stock`, written under its lock. They spare a full pool that lock.
    available: AtomicUsize,
    capacity: AtomicUsize,
    /// The frames that shrinks took out of service, in ascending order. A resize holds this lock
    /// from start to end.
    retired: Mutex<Vec<EmptyFrame>>,
}

#[derive(Default)]
struct Stock {
    free: BTreeSet<EmptyFrame>,
    /// Frames that count towards the capacity but were never used.
    untouched: usize,
    /// What was freed for a shrink under way, or for tasks that have yet to make their pages. It is
    /// still the pool's, for a miss that finds no victim.
    set_aside: Vec<EmptyFrame>,
    is_shrinking: bool,
    capacity: usize,
}

impl FreeList {
    pub(super) fn new(frames: Arc<Frames>, capacity: usize) -> Self {
        let stock = Stock {
            untouched: capacity,
            capacity,
            ..Stock::default()
        };
        Self {
            frames,
            stock: Mutex::new(stock),
            available: capacity.into(),
            capacity: capacity.into(),
            retired: Mutex::default(),
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Stock) -> T) -> T {
        let mut stock = self.stock.lock();
        let output = change(&mut stock);
        (self.available).store(stock.free.len() + stock.untouched, Relaxed);
        self.capacity.store(stock.capacity, Relaxed);
        output
    }

    pub(crate) fn available(&self) -> usize {
        self.available.load(Relaxed)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    /// The lowest free frame.
    #[inline]
    pub(super) fn take(&self) -> Option<EmptyFrame> {
        if self.available() == 0 {
            return None;
        }
        self.change(|stock| {
            stock.free.pop_first().or_else(|| {
                stock.untouched = stock.untouched.checked_sub(1)?;
                self.frames.take_unused()
            })
        })
    }

    pub(super) fn set_aside(&self, empty: EmptyFrame) {
        self.stock.lock().set_aside.push(empty);
    }

    pub(super) fn take_set_aside(&self) -> Option<EmptyFrame> {
        self.stock.lock().set_aside.pop()
    }

    pub(super) fn is_shrinking(&self) -> bool {
        self.stock.lock().is_shrinking
    }

    pub(super) fn put(&self, empty: EmptyFrame) {
        self.frames.mark_clean(&empty);
        self.change(|stock| stock.free.insert(empty));
    }

    pub(super) fn start_resize(&self) -> Resize<'_> {
        Resize {
            list: self,
            retired: self.retired.lock(),
        }
    }
}

/// The exclusive right to change the capacity. Dropping it undoes an unfinished shrink.
pub(super) struct Resize<'a> {
    list: &'a FreeList,
    pub(super) retired: MutexGuard<'a, Vec<EmptyFrame>>,
}

impl Resize<'_> {
    /// Grows to `capacity`, with the lowest retired frames first.
    pub(super) fn grow_to(&mut self, capacity: usize) {
        self.list.change(|stock| {
            let wanted = capacity - stock.capacity;
            let reused = wanted.min(self.retired.len());
            stock.free.extend(self.retired.drain(..reused));
            stock.untouched += wanted - reused;
            stock.capacity = capacity;
        });
    }

    /// Shrinks to `capacity` if enough frames hold no page, keeping the lowest of them.
    pub(super) fn try_shrink_to(&mut self, capacity: usize) -> bool {
        self.list.change(|stock| {
            stock.is_shrinking = true;
            let spare = stock.untouched + stock.free.len() + stock.set_aside.len();
            let Some(kept) = spare.checked_sub(stock.capacity - capacity) else {
                return false;
            };
            let used = kept.min(spare - stock.untouched);
            self.retired.extend(mem::take(&mut stock.free));
            self.retired.extend(mem::take(&mut stock.set_aside));
            self.retired.sort_unstable();
            stock.free.extend(self.retired.drain(..used));
            (stock.untouched, stock.capacity) = (kept - used, capacity);
            true
        })
    }
}

impl Drop for Resize<'_> {
    fn drop(&mut self) {
        self.list.change(|stock| {
            stock.is_shrinking = false;
            stock.free.extend(mem::take(&mut stock.set_aside));
        });
    }
}
