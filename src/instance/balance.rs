//! Moves frames from instances at ease to those under pressure.
//!
//! Pressure is misses for each frame held. An instance compares its own with one neighbour's over
//! a window of misses, and if its own is clearly higher takes its next victims from that neighbour.

use crossbeam_utils::CachePadded;

use super::state::Instance;

/// Shorter windows would mistake chance for pressure.
const MIN_WINDOW: usize = 64;
const MAX_WINDOW: usize = 4096;

pub(super) struct Balance {
    watched: usize,
    watched_arrivals: u64,
    /// Own misses in this window so far.
    misses: usize,
    donor: usize,
    /// How many more victims the donor owes.
    credit: usize,
}

impl Balance {
    pub(super) fn new(home: usize) -> Self {
        Self {
            watched: home,
            watched_arrivals: 0,
            misses: 0,
            donor: home,
            credit: 0,
        }
    }

    /// The instance that should give up a frame for the next miss of `home`.
    pub(super) fn next_donor(&mut self, home: &Instance, all: &[CachePadded<Instance>]) -> usize {
        if all.len() == 1 {
            return home.index;
        }
        self.misses += 1;
        let window = (home.residents() / 8).clamp(MIN_WINDOW, MAX_WINDOW);
        if self.misses >= window || self.watched == home.index {
            self.settle(home, &all[self.watched]);
            self.watch_next(home, all);
        }
        if self.credit == 0 {
            return home.index;
        }
        self.credit -= 1;
        self.donor
    }

    fn settle(&mut self, home: &Instance, other: &Instance) {
        let (own_frames, other_frames) = (home.residents() as u64, other.residents() as u64);
        let other_misses = other.arrivals() - self.watched_arrivals;
        let own_pressure = self.misses as u64 * other_frames;
        let other_pressure = other_misses.saturating_mul(own_frames);
        self.donor = other.index;
        self.credit = if other.index == home.index {
            0
        } else if other_misses == 0 {
            self.misses.min(other.residents())
        } else if own_pressure / 2 > other_pressure {
            self.misses.min(other.residents()).div_ceil(4)
        } else {
            0
        };
    }

    fn watch_next(&mut self, home: &Instance, all: &[CachePadded<Instance>]) {
        let mut others = (1..=all.len()).map(|step| (self.watched + step) % all.len());
        let worth_watching = |&index: &usize| index != home.index && all[index].residents() > 0;
        self.watched = (others.find(worth_watching)).unwrap_or((home.index + 1) % all.len());
        self.watched_arrivals = all[self.watched].arrivals();
        self.misses = 0;
    }
}
