//! The choice of a victim between probation and the main ring.

use super::history::Uses;
use super::passing::MAX_SCAN_MOVES;
use super::shortlist::{self, Rated};
use super::{ClockLruK, MAIN, MAX_CANDIDATES, PROBATION};
use crate::replacer::{Residents, Slot};

/// A dirty page's score is raised by this factor, so that a nearly equal clean page goes first.
const DIRTY_BONUS: f32 = 1.5;

/// A challenger's score is lowered by this factor. In a loop all pages are equal, and swapping one
/// for another would turn the hits on it into misses.
const CHALLENGER_HANDICAP: f32 = 0.9;

/// How much a challenger's latest use counts, times the square of probation's share. Every
/// challenger has a recent use, so it says little, unless the workload has proved to reward recency.
const RECENCY: f32 = 2.0;

/// A scan that has no hint is left one page in this many, or what other pages do not need.
const SCAN_ROOM_DIVISOR: usize = 20;

impl ClockLruK {
    /// The score of a clean page of the main ring.
    #[inline]
    fn score(&self, uses: Uses, residents: &Residents<'_>) -> f32 {
        let now = residents.clock().now();
        let worth = uses.worth(now, self.k);
        match self.laps.has_left_behind(uses.age(now)) {
            true => worth.latest,
            false => worth.latest + worth.earlier,
        }
    }

    fn rate(&self, slot: Slot, residents: &Residents<'_>) -> Rated {
        let uses = Uses::load(residents.history(slot));
        rated(slot, uses, self.score(uses, residents), residents)
    }

    /// Moves the hand on, and returns the weakest evictable page known.
    #[inline(never)]
    pub(super) fn weakest(&mut self, residents: &Residents<'_>) -> Option<Rated> {
        // All are loaded before any is scored, so that the processor's cache misses overlap.
        let mut under_hand = [None; MAX_CANDIDATES];
        for page in under_hand.iter_mut().take(self.queues.len(MAIN)) {
            let slot = self.queues.rotate(MAIN)?;
            *page = Some((slot, Uses::load(residents.history(slot))));
        }
        for &(slot, uses) in under_hand.iter().flatten() {
            self.influx.observe(uses);
            let score = self.score(uses, residents);
            if self.shortlist.wants(score) {
                let passed = rated(slot, uses, score, residents);
                if self.shortlist.wants(passed.score) && residents.is_evictable(slot) {
                    self.shortlist.offer(passed);
                }
            }
        }
        // A listed page may have been used or pinned since it was rated.
        for _ in 0..=shortlist::LEN {
            let listed = self.shortlist.first()?;
            if !residents.is_evictable(listed.slot) {
                self.shortlist.remove(listed.slot);
                continue;
            }
            let current = self.rate(listed.slot, residents);
            self.shortlist.offer(current);
            if current.score <= listed.score {
                break;
            }
        }
        self.shortlist.first()
    }

    /// The first `count` pages of the shortlist and of those ahead of the hand, weakest first.
    pub(super) fn rate_ahead(&self, count: usize, residents: &Residents<'_>) -> Vec<Rated> {
        let listed = || self.shortlist.iter().map(|listed| listed.slot);
        let ahead = self
            .queues
            .iter(MAIN)
            .filter(|&slot| listed().all(|other| other != slot));
        let slots = listed().chain(ahead).take(count);
        let mut pages: Vec<_> = slots.map(|slot| self.rate(slot, residents)).collect();
        pages.sort_by(|a, b| a.score.total_cmp(&b.score));
        pages
    }

    /// The page of the main ring that `challenger` deserves to replace, if any.
    fn challenge(&mut self, challenger: Slot, residents: &Residents<'_>) -> Option<Slot> {
        let uses = Uses::load(residents.history(challenger));
        let worth = uses.worth(residents.clock().now(), self.k);
        let dirty = residents.is_dirty(challenger);
        let recency = RECENCY * self.split.share().powi(2);
        let score = (CHALLENGER_HANDICAP * worth.earlier + recency * worth.latest) * bonus(dirty);
        let beats = |other: &Rated| score > other.score || (dirty && !other.dirty && !other.reused);

        // Most pages are used once and lose. That takes no look at any other descriptor.
        if !uses.is_reused() && self.shortlist.first().is_some_and(|known| !beats(&known)) {
            return None;
        }
        Some(self.weakest(residents).filter(beats)?.slot)
    }

    /// Evicts the oldest page on probation, or promotes it in place of a weaker one.
    pub(super) fn end_probation(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        for _ in 0..self.queues.len(PROBATION).min(MAX_CANDIDATES) {
            let oldest = self.queues.front(PROBATION)?;
            if let Some(loser) = self.challenge(oldest, residents) {
                self.queues.move_back(MAIN, oldest);
                return Some(loser);
            }
            if residents.is_evictable(oldest) {
                return Some(oldest);
            }
            self.queues.rotate(PROBATION);
        }
        // Probation is too short to hold the pages that are in use or on their way.
        self.split.widen(self.pages());
        None
    }

    pub(super) fn scan_room(&self) -> usize {
        (self.pages() / SCAN_ROOM_DIVISOR).max(self.notice()).max(1)
    }

    /// Keeps a scan from pushing pages that are in use out of a long probation. They join the main
    /// ring unchallenged, and the victim is the oldest page that was used once. The split is left
    /// as it is, for when the scan ends.
    #[inline(never)]
    pub(super) fn contain_scan(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        let room = self.scan_room();
        if self.probation_target() <= room
            || !self.weakest(residents)?.reused
            || !self.influx.is_scan()
        {
            return None;
        }
        let spare = (self.queues.len(PROBATION) + 1).saturating_sub(room);
        for _ in 0..spare.min(MAX_SCAN_MOVES) {
            let oldest = self.queues.front(PROBATION)?;
            if !Uses::load(residents.history(oldest)).is_reused() {
                return residents.is_evictable(oldest).then_some(oldest);
            }
            self.queues.move_back(MAIN, oldest);
        }
        None
    }
}

fn rated(slot: Slot, uses: Uses, score_if_clean: f32, residents: &Residents<'_>) -> Rated {
    let dirty = residents.is_dirty(slot);
    Rated {
        slot,
        score: score_if_clean * bonus(dirty),
        dirty,
        reused: uses.is_reused(),
    }
}

fn bonus(dirty: bool) -> f32 {
    if dirty { DIRTY_BONUS } else { 1.0 }
}
