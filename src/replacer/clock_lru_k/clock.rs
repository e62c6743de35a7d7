//! The lock-free side of the default policy: coarse time, and the record of a hit.

// The values here only advise and order no other memory, so loom has nothing to check in them.
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The ticks of a page's last uses, newest first. Zero is no use.
pub(crate) type History = [AtomicU32; 4];

/// A pool's coarse time.
#[derive(Debug)]
pub(crate) struct Clock {
    now: AtomicU32,
    frames: AtomicU32,
}

impl Clock {
    /// How many hits a thread counts between calls of [`note_hits`](Self::note_hits).
    pub(crate) const HITS_PER_NOTE: u64 = 65_536;

    pub(crate) fn new(frames: usize) -> Self {
        let (now, frames) = (AtomicU32::new(1), AtomicU32::new(frames as u32));
        Self { now, frames }
    }

    pub(crate) fn set_frames(&self, frames: usize) {
        self.frames.store(frames as u32, Relaxed);
    }

    /// Records a hit.
    #[inline]
    pub(crate) fn touch(&self, history: &History) {
        let now = self.now();
        if history[0].load(Relaxed) != now {
            record(history, now);
        }
    }

    /// Records a hit with the scan hint.
    #[inline]
    pub(crate) fn touch_by_scan(&self, _history: &History) {}

    /// Lets time pass while nothing misses.
    pub(crate) fn note_hits(&self) {}

    #[inline]
    pub(super) fn now(&self) -> u32 {
        self.now.load(Relaxed)
    }

    pub(super) fn misses_per_tick(&self) -> u32 {
        self.frames.load(Relaxed) / 32
    }

    pub(super) fn tick(&self) {
        self.now.fetch_add(1, Relaxed);
    }
}

#[cold]
fn record(history: &History, now: u32) {
    for older in (1..history.len()).rev() {
        history[older].store(history[older - 1].load(Relaxed), Relaxed);
    }
    history[0].store(now, Relaxed);
}
