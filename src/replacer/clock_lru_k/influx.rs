//! Recognizes a scan that carries no hint.
//!
//! A scan and a new working set both begin as a run of misses on pages that have no ghost. They
//! differ in who is used next: the pages that were here before, or the newcomers.

use super::history::{Tick, Uses, is_later};

/// A run of this length is suspect.
const LONG: u32 = 16;
const MAX_LENGTH: u32 = 2 * LONG;

/// A page that is used again takes this much off the run.
const SETBACK: u32 = 8;

/// The current run of misses on unknown pages.
#[derive(Debug, Default)]
pub(super) struct Influx {
    length: u32,
    began: Tick,
    /// Whether a page from before the run has been used during it.
    has_bystanders: bool,
}

impl Influx {
    /// Counts a miss on a page that has no ghost.
    pub(super) fn note_newcomer(&mut self, now: Tick) {
        if self.length == 0 {
            self.began = now;
            self.has_bystanders = false;
        }
        self.length = (self.length + 1).min(MAX_LENGTH);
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
