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
//!
//! Two patterns of misses bend these rules while they last: an [`influx`] that is a scan, and the
//! [`laps`] of a loop.

mod clock;
mod contest;
mod ghosts;
mod history;
mod influx;
mod laps;
mod passing;
mod shortlist;
mod split;
#[cfg(all(test, not(loom)))]
mod tests;

use std::cell::Cell;

pub(crate) use clock::{Clock, Stamp};
pub(crate) use history::History;
pub(super) use history::MAX_K;

use self::ghosts::{Ghost, Ghosts};
use self::history::{TICKS_PER_TURNOVER, Uses};
use self::influx::{Influx, Witness};
use self::laps::Laps;
use self::shortlist::Shortlist;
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
const MAX_CANDIDATES: usize = 8;

/// Advance notice of victims lengthens probation to at most one page in this many.
const MAX_NOTICE_DIVISOR: usize = 8;

#[derive(Debug)]
pub(super) struct ClockLruK {
    k: usize,
    queues: Queues<5>,
    shortlist: Shortlist,
    split: Split,
    ghosts: Ghosts,
    influx: Influx,
    laps: Laps,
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
            influx: Influx::default(),
            laps: Laps::default(),
            untold_misses: 0,
            notice: Cell::new(0),
        }
    }

    fn pages(&self) -> usize {
        self.queues.total_len()
    }

    fn probation_target(&self) -> usize {
        self.split.probation(self.pages()).max(self.notice())
    }

    fn notice(&self) -> usize {
        self.notice.get().min(self.pages() / MAX_NOTICE_DIVISOR)
    }

    /// Tells the shared clock of misses in batches, each at most a tick's worth.
    fn count_miss(&mut self, clock: &Clock) {
        self.untold_misses += 1;
        if self.untold_misses >= self.pages() / TICKS_PER_TURNOVER as usize {
            let misses = std::mem::take(&mut self.untold_misses);
            clock.note_misses(misses);
            self.split.leak(misses, self.pages());
            self.notice.update(|notice| notice.saturating_sub(1));
        }
    }

    /// The history of `page` after its first use, joined to its ghost if it has one.
    #[inline(always)]
    fn recall(&mut self, slot: Slot, page: PageId, uses: Uses, residents: &Residents<'_>) -> Uses {
        let came = uses.last();
        let is_sample = self.influx.takes_sample(self.pages());
        if let Some(ghost) = self.ghosts.take(page) {
            if is_sample {
                self.influx.note_reuse();
            }
            return self.welcome_back(ghost, uses);
        }
        // With a short probation, a scan is harmless.
        if is_sample && self.probation_target() > self.scan_room() {
            self.influx
                .note_newcomer(Witness { slot, page, came }, self.pages(), residents);
        }
        self.laps.note_newcomer();
        uses
    }

    #[inline(never)]
    fn welcome_back(&mut self, ghost: Ghost, uses: Uses) -> Uses {
        let (uses, pages) = (uses.after(ghost.uses), self.pages());
        self.split.note_return(ghost.exit, pages);
        self.laps.note_return(uses.interval(), pages);
        uses
    }

    #[cold]
    fn last_resort(&self, residents: &Residents<'_>) -> Option<Slot> {
        let queues = [PROBATION, STALLED, SCANNED, PREFETCHED].into_iter();
        let mut rest = queues.flat_map(|queue| self.queues.iter(queue).take(MAX_CANDIDATES));
        rest.find(|&slot| residents.is_evictable(slot))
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
            Arrival::Demand(Access::Normal) => self.recall(slot, page, Uses::first(now), residents),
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
    fn hit(&mut self, _: Slot, _: Access, _: &Residents<'_>) {}

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        if let Some(spent) = self.spent_page(residents) {
            return Some(spent);
        }
        if self.influx.is_long()
            && let Some(newcomer) = self.contain_scan(residents)
        {
            return Some(newcomer);
        }
        if self.queues.len(PROBATION) >= self.probation_target()
            && let Some(loser) = self.end_probation(residents)
        {
            return Some(loser);
        }
        match self.weakest(residents) {
            Some(weakest) => Some(weakest.slot),
            None => self.last_resort(residents),
        }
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
