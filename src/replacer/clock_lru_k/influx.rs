//! Recognizes a scan that carries no hint.
//!
//! A scan and a new working set both begin as a run of misses on pages that have no ghost. They
//! differ in who is used next: the pages that were here before, or the newcomers.

use std::collections::VecDeque;

use super::history::{Tick, Uses, is_later};
use crate::page_id::PageId;
use crate::replacer::{Residents, Slot};

/// Only this many misses of a turnover are looked at, so that pools of any size behave alike.
const SAMPLES_PER_TURNOVER: usize = 2048;

/// A newcomer is looked at again after this fraction of a turnover, by when time has moved.
const LAG_DIVISOR: usize = 40;
const WITNESSES: usize = SAMPLES_PER_TURNOVER / LAG_DIVISOR;

/// A run of this many samples is suspect.
const LONG: u32 = 16;
const MAX_LENGTH: u32 = 2 * LONG;

/// A page that is used again takes this much off the run.
const SETBACK: u32 = 8;

/// A newcomer, and when it came.
#[derive(Clone, Copy, Debug)]
pub(super) struct Witness {
    pub(super) slot: Slot,
    pub(super) page: PageId,
    pub(super) came: Tick,
}

impl Witness {
    fn was_hit(self, residents: &Residents<'_>) -> bool {
        Uses::load(residents.history(self.slot)).last() != self.came
            && residents.page(self.slot) == Some(self.page)
    }
}

/// The current run of misses on unknown pages.
#[derive(Debug, Default)]
pub(super) struct Influx {
    length: u32,
    began: Tick,
    /// Whether a page from before the run has been used during it.
    has_bystanders: bool,
    until_sample: usize,
    /// The latest newcomers, oldest first.
    witnesses: VecDeque<Witness>,
}

impl Influx {
    /// Counts a miss among `pages` pages, and tells whether it is a sample.
    #[inline]
    pub(super) fn takes_sample(&mut self, pages: usize) -> bool {
        let fewer = self.until_sample.checked_sub(1);
        self.until_sample = fewer.unwrap_or(pages.saturating_sub(1) / SAMPLES_PER_TURNOVER);
        fewer.is_none()
    }

    /// Learns from a sample that has no ghost.
    pub(super) fn note_newcomer(
        &mut self,
        newcomer: Witness,
        pages: usize,
        residents: &Residents<'_>,
    ) {
        if self.length == 0 {
            self.began = newcomer.came;
            self.has_bystanders = false;
        }
        self.length = (self.length + 1).min(MAX_LENGTH);
        if self.witnesses.len() >= (pages / LAG_DIVISOR).min(WITNESSES)
            && (self.witnesses.pop_front()).is_some_and(|earlier| earlier.was_hit(residents))
        {
            self.note_reuse();
        }
        self.witnesses.push_back(newcomer);
    }

    /// Counts a second use of a page, which no scan makes.
    pub(super) fn note_reuse(&mut self) {
        self.length = self.length.saturating_sub(SETBACK);
    }

    /// Learns from a page that the hand is passing.
    #[inline]
    pub(super) fn observe(&mut self, uses: Uses) {
        if self.length > 0 && uses.is_reused() && is_later(uses.last(), self.began) {
            match uses.first_of_two() {
                Some(first) if is_later(first, self.began) => self.note_reuse(),
                _ => self.has_bystanders = true,
            }
        }
    }

    pub(super) fn is_long(&self) -> bool {
        self.length >= LONG
    }

    pub(super) fn is_scan(&self) -> bool {
        self.is_long() && self.has_bystanders
    }
}
