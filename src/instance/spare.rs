//! The frames that hold no page, and the pool's size.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::frame::{EmptyFrame, FrameId, Frames};
use crate::page_id::PageId;
use crate::sync::{Mutex, MutexGuard};

pub(super) struct SpareFrames {
    stock: Mutex<Stock>,
    /// Copies of figures in `stock`, written under its lock. They spare a full pool that lock.
    available: AtomicUsize,
    capacity: AtomicUsize,
    max_capacity: usize,
    /// Whether every page so far has got its [home frame](FrameId::home_of). Only a hint.
    gives_homes: AtomicBool,
    /// The frames that a shrink took out of service, in ascending order. A resize holds this lock
    /// from start to end.
    retired: Mutex<Vec<EmptyFrame>>,
}

struct Stock {
    free: BTreeSet<EmptyFrame>,
    /// Frames that count towards the capacity but were never used.
    untouched: usize,
    capacity: usize,
}

impl Stock {
    fn mint(&mut self, mint: impl FnOnce() -> Option<EmptyFrame>) -> Option<EmptyFrame> {
        let empty = (self.untouched > 0).then(mint)??;
        self.untouched -= 1;
        Some(empty)
    }

    fn take(&mut self, frames: &Frames, id: FrameId) -> Option<EmptyFrame> {
        let within = id.0 as usize <= self.capacity;
        (self.free.take(&id)).or_else(|| self.mint(|| within.then(|| frames.mint(id))?))
    }
}

impl SpareFrames {
    pub(super) fn new(capacity: usize, max_capacity: usize, gives_homes: bool) -> Self {
        let stock = Stock {
            free: BTreeSet::new(),
            untouched: capacity,
            capacity,
        };
        Self {
            stock: Mutex::new(stock),
            available: capacity.into(),
            capacity: capacity.into(),
            max_capacity,
            gives_homes: gives_homes.into(),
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

    pub(super) fn gives_homes(&self) -> bool {
        self.gives_homes.load(Relaxed)
    }

    pub(super) fn stop_giving_homes(&self) {
        self.gives_homes.store(false, Relaxed);
    }

    /// The home frame of `page` if that can be had, or else the lowest.
    pub(super) fn take_for(&self, frames: &Frames, page: PageId) -> Option<EmptyFrame> {
        let home = FrameId::home_of(page).filter(|_| self.gives_homes());
        (home.and_then(|home| self.change(|stock| stock.take(frames, home))))
            .or_else(|| self.take(frames))
    }

    pub(super) fn take(&self, frames: &Frames) -> Option<EmptyFrame> {
        if self.available() == 0 {
            return None;
        }
        self.change(|stock| {
            (stock.free.pop_first()).or_else(|| stock.mint(|| frames.mint_lowest()))
        })
    }

    pub(super) fn put(&self, frames: &Frames, empty: EmptyFrame) {
        frames.acquit(&empty);
        self.change(|stock| stock.free.insert(empty));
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
            stock.free.extend(self.retired.drain(..reused));
            stock.untouched += wanted - reused;
            stock.capacity = capacity;
        });
    }

    /// Shrinks towards `capacity` as far as frames that were never used allow.
    pub(super) fn drop_untouched(&mut self, frames: &Frames, capacity: usize) {
        self.spare.change(|stock| {
            // Those between used frames may share a huge page with them, so they count as used.
            while let Some(gap) = stock.mint(|| frames.mint_gap()) {
                stock.free.insert(gap);
            }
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
            self.retired.extend(std::mem::take(&mut stock.free));
            self.retired.sort_unstable();
            stock.free.extend(self.retired.drain(..free));
        });
    }
}
