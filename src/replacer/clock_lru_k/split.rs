//! How many pages are on probation, learned from the evictions that proved wrong.
//!
//! A page that returns soon after leaving one side would have been a hit had that side been a
//! little larger. Each such return moves the split that way, the more the sooner it came.

/// The fixed point of shares and odometers: all of the instance's pages.
const ALL: i64 = 1 << 32;

/// Probation's share of the pages: its bounds, and where it starts.
const MIN_SHARE: i64 = ALL / 200;
const MAX_SHARE: i64 = ALL - ALL / 20;
const FIRST_SHARE: i64 = ALL / 100;

/// A return after this many turnovers counts a quarter as much as one that is immediate.
const NEAR: f32 = 0.0625;

/// A return after this many turnovers does not count.
const FAR: f32 = 1.5;

/// The pages by which an immediate return moves the split, and how that grows with the share.
const STEP: f32 = 1.5;
const STEP_PER_SHARE: f32 = 16.0;

/// Probation gives back one part in this many each turnover, unless returns renew its claim.
const LEAK: i64 = 64;

/// The low bits of an odometer that an [`Exit`] drops.
const EXIT_SHIFT: u32 = 24;

/// Where a page lived when it was evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Probation,
    Main,
}

/// The side that evicted a page, in the lowest bit, and that side's odometer at the time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Exit(u16);

#[derive(Debug)]
pub(super) struct Split {
    share: i64,
    /// The evictions from each side, in turnovers. They wrap around.
    odometers: [i64; 2],
}

impl Default for Split {
    fn default() -> Self {
        Self {
            share: FIRST_SHARE,
            odometers: [0; 2],
        }
    }
}

impl Split {
    /// How many of `pages` belong on probation.
    pub(super) fn probation(&self, pages: usize) -> usize {
        ((self.share as u64 * pages as u64 / ALL as u64) as usize).max(1)
    }

    /// Probation's share of the pages, between 0 and 1.
    pub(super) fn share(&self) -> f32 {
        self.share as f32 / ALL as f32
    }

    /// Counts the eviction of one of `pages` pages.
    pub(super) fn note_exit(&mut self, side: Side, pages: usize) -> Exit {
        let odometer = &mut self.odometers[side as usize];
        *odometer = odometer.wrapping_add(share_of_one(pages));
        self.exit_now(side)
    }

    /// Lets probation's claim fade over a number of `misses`.
    pub(super) fn leak(&mut self, misses: usize, pages: usize) {
        self.shift(-self.share / LEAK * misses as i64 / pages.max(1) as i64);
    }

    /// Learns from the return of an evicted page.
    pub(super) fn note_return(&mut self, exit: Exit, pages: usize) {
        let (side, direction) = match exit.0 & 1 {
            0 => (Side::Probation, 1.0),
            _ => (Side::Main, -1.0),
        };
        let since = self.exit_now(side).0.wrapping_sub(exit.0);
        let turnovers = f32::from(since) / (ALL >> EXIT_SHIFT) as f32;
        if turnovers < FAR {
            let nearness = (NEAR / (NEAR + turnovers)).powi(2);
            let step = direction * nearness * (STEP + STEP_PER_SHARE * self.share());
            self.shift((step * share_of_one(pages) as f32) as i64);
        }
    }

    /// Gives probation one more of the `pages`.
    pub(super) fn widen(&mut self, pages: usize) {
        self.shift(share_of_one(pages));
    }

    fn shift(&mut self, change: i64) {
        self.share = (self.share + change).clamp(MIN_SHARE, MAX_SHARE);
    }

    fn exit_now(&self, side: Side) -> Exit {
        let reading = (self.odometers[side as usize] >> EXIT_SHIFT) as u16;
        Exit(reading & !1 | side as u16)
    }
}

fn share_of_one(pages: usize) -> i64 {
    (u32::MAX / (pages as u32).max(1)).into()
}
