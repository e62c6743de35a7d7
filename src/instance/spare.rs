//! The frames that hold no page, and the pool's size.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::frame::{EmptyFrame, Frames};
use crate::sync::{Mutex, MutexGuard};

pub(super) struct SpareFrames {
    stock: Mutex<Stock>,
    /// Copies of figures in `stock`, written under its lock. They spare a full pool that lock.
    available: AtomicUsize,
    capacity: AtomicUsize,
    max_capacity: usize,
    /// The frames that a shrink took out of service, in ascending order. A resize holds this lock
    /// from start to end.
    retired: Mutex<Vec<EmptyFrame>>,
}

struct Stock {
    free: Vec<EmptyFrame>,
    /// Frames that count towards the capacity but were never used.
    untouched: usize,
    capacity: usize,
}

impl SpareFrames {
    pub(super) fn new(capacity: usize, max_capacity: usize) -> Self {
        let stock = Stock {
            free: Vec::new(),
            untouched: capacity,
            capacity,
        };
        Self {
            stock: Mutex::new(stock),
            available: capacity.into(),
            capacity: capacity.into(),
            max_capacity,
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

    pub(super) fn available(&self) -> usize {
        self.available.load(Relaxed)
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub(super) fn max_capacity(&self) -> usize {
        self.max_capacity
    }

    pub(super) fn take(&self, frames: &Frames) -> Option<EmptyFrame> {
        if self.available() == 0 {
            return None;
        }
        self.change(|stock| {
            stock.free.pop().or_else(|| {
                stock.untouched = stock.untouched.checked_sub(1)?;
                frames.mint()
            })
        })
    }

    pub(super) fn put(&self, frames: &Frames, empty: EmptyFrame) {
        frames.acquit(&empty);
        self.change(|stock| stock.free.push(empty));
    }

    pub(super) fn start_resize(&self) -> Resize<'_> {
        Resize {
            spare: self,
            retired: self.retired.lock(),
        }
    }
}

/// The exclusive right to change the capacity.
pub(super) struct Resize<'a> {
    spare: &'a SpareFrames,
    pub(super) retired: MutexGuard<'a, Vec<EmptyFrame>>,
}

impl Resize<'_> {
    /// Grows to `capacity`, with the lowest retired frames first.
    pub(super) fn grow_to(&mut self, capacity: usize) {
        self.retired.sort_unstable();
        self.spare.change(|stock| {
            let wanted = capacity - stock.capacity;
            let reused = wanted.min(self.retired.len());
            stock.free.extend(self.retired.drain(..reused).rev());
            stock.untouched += wanted - reused;
            stock.capacity = capacity;
        });
    }

    /// Shrinks towards `capacity` as far as frames that were never used allow.
    pub(super) fn drop_untouched(&mut self, capacity: usize) {
        self.spare.change(|stock| {
            let dropped = stock.untouched.min(stock.capacity - capacity);
            stock.untouched -= dropped;
            stock.capacity -= dropped;
        });
    }

    pub(super) fn retire(&mut self, empty: EmptyFrame) {
        self.spare.change(|stock| stock.capacity -= 1);
        self.retired.push(empty);
    }

    /// Trades free frames for retired ones until the retired are the highest, and sorts them.
    pub(super) fn keep_lowest_free(&mut self) {
        self.spare.change(|stock| {
            let free = stock.free.len();
            self.retired.append(&mut stock.free);
            self.retired.sort_unstable();
            stock.free.extend(self.retired.drain(..free).rev());
        });
    }
}
