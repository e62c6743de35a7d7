//! Recognizes a loop: most misses are on pages that were last used equally long ago.
//!
//! Each page of a loop is used only once a lap, so by its history alone it would need many laps to
//! displace the pages of an earlier loop.

/// The lead, among the misses, at which a lap time is believed: one for this many pages.
const QUORUM_DIVISOR: usize = 16;
const MIN_QUORUM: usize = 16;

/// Two absences agree if they differ by a tick and one part in this many.
const TOLERANCE_DIVISOR: u32 = 8;

/// A running majority vote on the length of a lap.
#[derive(Debug, Default)]
pub(super) struct Laps {
    ticks: u32,
    lead: usize,
    quorum: usize,
}

impl Laps {
    /// Counts a miss on a page that has no ghost.
    pub(super) fn note_newcomer(&mut self) {
        self.lead = self.lead.saturating_sub(1);
    }

    /// Counts a miss on a page that was last used `absence` ticks ago.
    pub(super) fn note_return(&mut self, absence: u32, pages: usize) {
        self.quorum = (pages / QUORUM_DIVISOR).max(MIN_QUORUM);
        if absence.abs_diff(self.ticks) <= self.tolerance() {
            self.lead = (self.lead + 1).min(2 * self.quorum);
        } else if self.lead > 1 {
            self.lead -= 1;
        } else {
            (self.ticks, self.lead) = (absence, 0);
        }
    }

    /// Whether a loop is running, and a page that has been idle for `age` ticks has missed a lap.
    #[inline]
    pub(super) fn has_left_behind(&self, age: u32) -> bool {
        self.lead > self.quorum && age > self.ticks + 2 * self.tolerance()
    }

    fn tolerance(&self) -> u32 {
        self.ticks / TOLERANCE_DIVISOR + 1
    }
}
