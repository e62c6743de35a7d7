//! Pages that have had no normal use: those of scans, and those loaded ahead of need.
//!
//! They wait in queues of their own. Hits take no lock, so what has become of such a page shows
//! only when an eviction looks at it.

use super::history::TICKS_PER_TURNOVER;
use super::history::Uses;
use super::{ClockLruK, MAIN, MAX_CANDIDATES, PREFETCHED, PROBATION, SCANNED, STALLED};
use crate::replacer::{Residents, Slot};

/// The most pages that one eviction moves out of the way of a scan. Each page is moved only once.
pub(super) const MAX_SCAN_MOVES: usize = 128;

/// Up to this many pages, or one in [`PATIENCE_DIVISOR`], may queue behind one that a scan has not
/// reached. Past that the scan is taken to have stalled.
const PATIENCE: usize = 96;
const PATIENCE_DIVISOR: usize = 12;

impl ClockLruK {
    /// A page that has served its purpose, or probably never will.
    #[inline]
    pub(super) fn spent_page(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        if self.queues.len(PROBATION) + self.queues.len(MAIN) == self.pages() {
            return None;
        }
        self.find_spent(residents)
    }

    #[inline(never)]
    fn find_spent(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        (self.sweep(STALLED, residents))
            .or_else(|| self.oldest_scanned(residents))
            .or_else(|| self.sweep(PREFETCHED, residents))
    }

    /// A scan uses its pages in the order of their arrival, so the spent ones are at the front.
    fn oldest_scanned(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        let patience = PATIENCE.min(self.pages() / PATIENCE_DIVISOR);
        for _ in 0..MAX_SCAN_MOVES {
            let slot = self.queues.front(SCANNED)?;
            let uses = Uses::load(residents.history(slot));
            if uses.is_used() {
                self.settle(slot, uses, residents);
            } else if is_spent(uses, residents) && residents.is_evictable(slot) {
                return Some(slot);
            } else if self.queues.len(SCANNED) > patience {
                self.queues.move_back(STALLED, slot);
            } else {
                break;
            }
        }
        None
    }

    /// Goes a little way round a queue whose pages are used in any order.
    fn sweep(&mut self, queue: usize, residents: &Residents<'_>) -> Option<Slot> {
        // The caller asked for what it prefetched, but read-ahead is the pool's own guess.
        let crowded = queue == STALLED && self.queues.len(queue) > self.pages() / 2;
        for _ in 0..self.queues.len(queue).min(MAX_CANDIDATES) {
            let slot = self.queues.front(queue)?;
            let uses = Uses::load(residents.history(slot));
            if uses.is_used() {
                self.settle(slot, uses, residents);
                continue;
            }
            if (crowded || is_spent(uses, residents)) && residents.is_evictable(slot) {
                return Some(slot);
            }
            self.queues.rotate(queue);
        }
        None
    }

    /// Makes an ordinary page of one that has had a normal use since it arrived.
    fn settle(&mut self, slot: Slot, uses: Uses, residents: &Residents<'_>) {
        if uses.is_reused() {
            return self.queues.move_back(MAIN, slot);
        }
        if let Some(page) = residents.page(slot) {
            (self.recall(slot, page, uses, residents)).store(residents.history(slot));
        }
        self.queues.move_back(PROBATION, slot);
    }
}

/// Whether its scan is done with the page, or it has waited a whole turnover in vain.
fn is_spent(uses: Uses, residents: &Residents<'_>) -> bool {
    uses.is_only_scanned() || uses.age(residents.clock().now()) > TICKS_PER_TURNOVER as u32
}
