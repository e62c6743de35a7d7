//! Moves frames from instances at ease to those under pressure.
//!
//! Pressure is misses for each frame held. An instance compares its own with one neighbour's over
//! a window of misses, and if its own is clearly higher takes its next victims from that neighbour.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Shorter windows would mistake chance for pressure.
const MIN_WINDOW: usize = 64;
const MAX_WINDOW: usize = 4096;

/// An instance's figures, changed under its lock and read as hints without it.
#[derive(Default)]
pub(super) struct Pressure {
    arrivals: AtomicU64,
    residents: AtomicUsize,
}

impl Pressure {
    pub(super) fn arrivals(&self) -> u64 {
        self.arrivals.load(Relaxed)
    }

    pub(super) fn residents(&self) -> usize {
        self.residents.load(Relaxed)
    }

    pub(super) fn count_arrival(&self) {
        self.arrivals.store(self.arrivals() + 1, Relaxed);
        self.residents.store(self.residents() + 1, Relaxed);
    }

    pub(super) fn count_departure(&self) {
        self.residents.store(self.residents() - 1, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Balance {
    own: usize,
    watched: usize,
    watched_arrivals: u64,
    /// Own misses in this window so far.
    misses: usize,
    donor: usize,
    /// How many more victims the donor owes.
    credit: usize,
}

impl Balance {
    pub(super) fn new(own: usize) -> Self {
        Self {
            own,
            watched: own,
            ..Self::default()
        }
    }

    /// The instance that should give up a frame for this one's next miss.
    pub(super) fn next_donor(&mut self, all: &[impl AsRef<Pressure>]) -> usize {
        if all.len() == 1 {
            return self.own;
        }
        self.misses += 1;
        let own = all[self.own].as_ref();
        let window = (own.residents() / 8).clamp(MIN_WINDOW, MAX_WINDOW);
        if self.misses >= window || self.watched == self.own {
            self.settle(own, all[self.watched].as_ref());
            self.watch_next(all);
        }
        if self.credit == 0 {
            return self.own;
        }
        self.credit -= 1;
        self.donor
    }

    fn settle(&mut self, own: &Pressure, other: &Pressure) {
        let other_misses = other.arrivals() - self.watched_arrivals;
        let own_pressure = self.misses as u64 * other.residents() as u64;
        let other_pressure = other_misses.saturating_mul(own.residents() as u64);
        self.donor = self.watched;
        self.credit = if self.watched == self.own {
            0
        } else if other_misses == 0 {
            self.misses.min(other.residents())
        } else if own_pressure / 2 > other_pressure {
            self.misses.min(other.residents()).div_ceil(4)
        } else {
            0
        };
    }

    fn watch_next(&mut self, all: &[impl AsRef<Pressure>]) {
        let mut others = (1..=all.len()).map(|step| (self.watched + step) % all.len());
        let worth_watching = |&at: &usize| at != self.own && all[at].as_ref().residents() > 0;
        self.watched = (others.find(worth_watching)).unwrap_or((self.own + 1) % all.len());
        self.watched_arrivals = all[self.watched].as_ref().arrivals();
        self.misses = 0;
    }
}
