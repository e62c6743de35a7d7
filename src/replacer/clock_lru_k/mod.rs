//! `clock-lru-k`: a clock over each page's last K uses, behind a probation that sizes itself.
//!
//! A hit only stamps the page's [`history`]. All else happens on a miss, under the instance's lock:
//!
//! 1. Pages that only a scan has used go first. Prefetched pages wait for their first use. See
//!    [`passing`].
//! 2. A new page starts on *probation*, a FIFO. If it was here before, its [`ghosts`] entry restores
//!    its past, and moves the [`split`] between probation and the *main* ring.
//! 3. The hand goes round the main ring and keeps a [`shortlist`] of the lowest scores.
//! 4. The oldest page on probation challenges the weakest of those, and the loser is evicted.

mod clock;
mod ghosts;
mod history;
mod passing;
mod shortlist;
mod split;
#[cfg(all(test, not(loom)))]
mod tests;

use std::cell::Cell;

pub(crate) use clock::Clock;
pub(super) use history::MAX_K;

use self::clock::TICKS_PER_TURNOVER;
use self::ghosts::{Ghost, Ghosts};
use self::history::Uses;
use self::shortlist::{Rated, Shortlist};
use self::split::{Side, Split};
use super::list::Queues;
use super::{Access, Arrival, Departure, Policy, Residents, Slot};
use crate::page_id::PageId;

/// Pages that came for a scan, read ahead or not.
const SCANNED: usize = 0;
const PROBATION: usize = 1;
/// A ring, with the hand at the front.
const MAIN: usize = 2;
/// Pages that the caller prefetched.
const PREFETCHED: usize = 3;
/// Read-ahead that its scan was slow to reach, set aside so as not to block `SCANNED`.
const STALLED: usize = 4;

/// The most pages that one step of an eviction looks at in a queue.
const REACH: usize = 8;

/// Advance notice of victims lengthens probation to at most one page in this many.
const MAX_NOTICE_DIVISOR: usize = 8;

/// A dirty page's score is raised by this factor, so that a nearly equal clean page goes first.
const DIRTY_BONUS: f32 = 1.5;

/// A challenger's score is lowered by this factor. In a loop all pages are equal, and swapping one
/// for another would turn the hits on it into misses.
const CHALLENGER_HANDICAP: f32 = 0.9;

/// How much a challenger's latest use counts, times the square of probation's share. Every
/// challenger has a recent use, so it says little, unless the workload has proved to reward recency.
const RECENCY: f32 = 2.0;

#[derive(Debug)]
pub(super) struct ClockLruK {
    k: usize,
    queues: Queues<5>,
    shortlist: Shortlist,
    split: Split,
    ghosts: Ghosts,
    /// Misses that the pool's clock has not been told of.
    untold_misses: usize,
    /// How many victims the pool has lately asked to know in advance, to write them out in time.
    /// They can only be known if probation is that long.
    notice: Cell<usize>,
}

impl ClockLruK {
    pub(super) fn new(k: usize) -> Self {
        Self {
            k,
            queues: Queues::default(),
            shortlist: Shortlist::default(),
            split: Split::default(),
            ghosts: Ghosts::default(),
            untold_misses: 0,
            notice: Cell::new(0),
        }
    }

    fn pages(&self) -> usize {
        self.queues.total_len()
    }

    fn probation_target(&self) -> usize {
        let pages = self.pages();
        self.split
            .probation(pages)
            .max(self.notice.get().min(pages / MAX_NOTICE_DIVISOR))
    }

    /// Tells the shared clock of misses in batches, each at most a tick's worth.
    fn count_miss(&mut self, clock: &Clock) {
        self.untold_misses += 1;
        if self.untold_misses >= self.pages() / TICKS_PER_TURNOVER as usize {
            clock.note_misses(std::mem::take(&mut self.untold_misses));
            self.notice.update(|notice| notice.saturating_sub(1));
        }
    }

    /// Scores a page as a member of the main ring.
    fn rate(&self, slot: Slot, residents: &Residents<'_>) -> Rated {
        let uses = Uses::load(residents.history(slot));
        let worth = uses.worth(residents.clock().now(), self.k);
        let dirty = residents.is_dirty(slot);
        Rated {
            slot,
            score: (worth.latest + worth.earlier) * bonus(dirty),
            expendable: !dirty && !uses.is_reused(),
        }
    }

    /// The history of `page` after its first use, joined to its ghost if it has one.
    fn recall(&mut self, page: PageId, uses: Uses) -> Uses {
        let Some(ghost) = self.ghosts.take(page) else {
            return uses;
        };
        self.split.note_return(ghost.exit, self.pages());
        uses.after(ghost.uses)
    }

    /// Moves the hand on, and returns the weakest evictable page known.
    fn weakest(&mut self, residents: &Residents<'_>) -> Option<Rated> {
        for _ in 0..self.queues.len(MAIN).min(REACH) {
            let slot = self.queues.rotate(MAIN)?;
            let passed = self.rate(slot, residents);
            if self.shortlist.wants(passed.score) && residents.is_evictable(slot) {
                self.shortlist.offer(passed);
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
    fn rate_ahead(&self, count: usize, residents: &Residents<'_>) -> Vec<Rated> {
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
        let beats = |other: &Rated| score > other.score || (dirty && other.expendable);

        // Most pages are used once and lose. That takes no look at any other descriptor.
        if !uses.is_reused() && self.shortlist.first().is_some_and(|known| !beats(&known)) {
            return None;
        }
        Some(self.weakest(residents).filter(beats)?.slot)
    }

    /// Evicts the oldest page on probation, or promotes it in place of a weaker one.
    fn end_probation(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        for _ in 0..self.queues.len(PROBATION).min(REACH) {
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
}

impl Policy for ClockLruK {
    fn admit(&mut self, slot: Slot, page: PageId, arrival: Arrival, residents: &Residents<'_>) {
        let queue = match arrival {
            Arrival::Demand(Access::Normal) => PROBATION,
            Arrival::Prefetch(Access::Normal) => PREFETCHED,
            Arrival::Demand(Access::Scan) | Arrival::Prefetch(Access::Scan) => SCANNED,
        };
        self.queues.push_back(queue, slot);
        self.ghosts.fit(self.pages());
        // A scan recycles its own frames, so it does not age the other pages.
        if queue != SCANNED {
            self.count_miss(residents.clock());
        }
        let now = residents.clock().now();
        let uses = match arrival {
            Arrival::Demand(Access::Normal) => self.recall(page, Uses::first(now)),
            Arrival::Demand(Access::Scan) => Uses::scanned(now),
            Arrival::Prefetch(_) => Uses::awaited(now),
        };
        uses.store(residents.history(slot));

        // The main ring has room: the pool is filling, or the split has moved. Two promotions for
        // one arrival let probation shrink.
        let excess = self
            .queues
            .len(PROBATION)
            .saturating_sub(self.probation_target());
        if queue == PROBATION {
            for _ in 0..excess.min(2) {
                if let Some(oldest) = self.queues.front(PROBATION) {
                    self.queues.move_back(MAIN, oldest);
                }
            }
        }
    }

    /// Hits go to the pool's [`Clock`] instead, without the lock.
    fn hit(&mut self, _: Slot, _: Access) {}

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        if let Some(spent) = self.spent_page(residents) {
            return Some(spent);
        }
        if self.queues.len(PROBATION) >= self.probation_target()
            && let Some(loser) = self.end_probation(residents)
        {
            return Some(loser);
        }
        if let Some(weakest) = self.weakest(residents) {
            return Some(weakest.slot);
        }
        let queues = [PROBATION, STALLED, SCANNED, PREFETCHED].into_iter();
        let mut rest = queues.flat_map(|queue| self.queues.iter(queue).take(REACH));
        rest.find(|&slot| residents.is_evictable(slot))
    }

    fn remove(&mut self, slot: Slot, departure: Departure, residents: &Residents<'_>) {
        let pages = self.pages();
        let side = match self.queues.remove(slot) {
            MAIN => {
                self.shortlist.remove(slot);
                Side::Main
            }
            _ => Side::Probation,
        };
        let uses = Uses::load(residents.history(slot));
        if departure == Departure::Evicted
            && uses.is_used()
            && let Some(page) = residents.page(slot)
        {
            let exit = self.split.note_exit(side, pages);
            let uses = uses.summary();
            self.ghosts.insert(page, Ghost { uses, exit });
        }
        self.ghosts.fit(pages);
    }

    fn eviction_order(&self, residents: &Residents<'_>, limit: usize) -> Vec<Slot> {
        let next = |queue| self.queues.iter(queue).take(limit);
        let is_spent = |&slot: &Slot| Uses::load(residents.history(slot)).is_only_scanned();
        let (mut order, waiting): (Vec<_>, Vec<_>) =
            next(SCANNED).chain(next(STALLED)).partition(is_spent);

        let mut main = self.rate_ahead(limit.saturating_mul(2), residents);
        if limit < self.pages() {
            self.notice.set(limit.max(self.notice.get()));
            // The hand passes over most of them, so writing those out would be wasted.
            main.truncate(limit / 4);
        }
        order.extend(next(PROBATION).take(limit - main.len()));
        order.extend(main.iter().map(|rated| rated.slot));
        order.extend(waiting.into_iter().chain(next(PREFETCHED)));
        order.truncate(limit);
        order
    }
}

fn bonus(dirty: bool) -> f32 {
    if dirty { DIRTY_BONUS } else { 1.0 }
}
