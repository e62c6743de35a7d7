//! The status word: pins, the dirty state, and who sleeps on the frame.
//!
//! These change whoever holds the latch, so they live apart from it and change only by
//! read-modify-write. All of those are `AcqRel` and pair with each other and with `load`.

use super::latch::VERSION_SHIFT;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const PIN_BITS: u32 = 20;
const FLAG_BITS: u32 = 6;
const SAVES_SHIFT: u32 = PIN_BITS + FLAG_BITS;

const PINS: u64 = (1 << PIN_BITS) - 1;
/// The frame holds a page that may be pinned.
const OPEN: u64 = 1 << PIN_BITS;
/// The pool is loading or evicting the page. An empty frame is neither open nor reserved.
const RESERVED: u64 = OPEN << 1;
/// The page has changes that no write has picked up.
const DIRTY: u64 = OPEN << 2;
/// A write of the page is in flight.
const WRITING: u64 = OPEN << 3;
/// A starving waiter has the next turn at the latch, and newcomers must queue.
const GATED: u64 = OPEN << 4;
/// The page's file takes no changes.
const READ_ONLY: u64 = OPEN << 5;
/// Writes that succeeded, modulo its width.
const SAVES: u64 = SLEEPERS - (1 << SAVES_SHIFT);
/// Someone sleeps until the frame changes.
const SLEEPERS: u64 = FENCED >> 1;
/// A release must run a real fence before it trusts `SLEEPERS`.
const FENCED: u64 = 1 << (VERSION_SHIFT - 1);
/// The low half of the word [reaches](Snapshot::reaches) this if either of those two is set.
pub const MAY_HAVE_SLEEPERS: u32 = SLEEPERS as u32;
const VERSION: u64 = u64::MAX << VERSION_SHIFT;

const _: () = assert!(READ_ONLY < 1 << SAVES_SHIFT && SAVES >> SAVES_SHIFT >= 3);

/// One value of the word.
#[derive(Clone, Copy)]
pub struct Snapshot(u64);

impl Snapshot {
    pub fn version(self) -> u64 {
        self.0 & VERSION
    }

    pub fn pins(self) -> u32 {
        (self.0 & PINS) as u32
    }

    pub fn is_full(self) -> bool {
        self.0 & PINS == PINS
    }

    #[inline(always)]
    pub fn admits_pin(self) -> bool {
        self.0 & OPEN != 0 && self.0 & PINS != PINS
    }

    pub fn is_open(self) -> bool {
        self.0 & OPEN != 0
    }

    pub fn is_reserved(self) -> bool {
        self.0 & RESERVED != 0
    }

    #[inline(always)]
    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    pub fn is_read_only(self) -> bool {
        self.0 & READ_ONLY != 0
    }

    pub fn is_writing(self) -> bool {
        self.0 & WRITING != 0
    }

    /// Whether the storage lacks some change of the page.
    pub fn is_unsaved(self) -> bool {
        self.0 & (DIRTY | WRITING) != 0
    }

    /// Whether the pool's own I/O occupies the frame.
    pub fn is_busy(self) -> bool {
        self.0 & (RESERVED | WRITING) != 0
    }

    #[inline(always)]
    pub fn is_gated(self) -> bool {
        self.0 & GATED != 0
    }

    /// Whether a writer need neither queue nor mark the page dirty.
    #[inline(always)]
    pub fn is_dirty_and_ungated(self) -> bool {
        self.0 & (DIRTY | GATED) == DIRTY
    }

    pub fn has_sleepers(self) -> bool {
        self.0 & SLEEPERS != 0
    }

    #[inline(always)]
    pub fn reaches(self, limit: u32) -> bool {
        self.0 as u32 >= limit
    }

    /// At least how many writes have succeeded since `earlier`.
    pub fn saves_since(self, earlier: Self) -> u64 {
        ((self.0 & SAVES).wrapping_sub(earlier.0 & SAVES) & SAVES) >> SAVES_SHIFT
    }
}

/// The word. A transition that returns a [`Snapshot`] gives the value that it replaced.
#[derive(Default)]
pub struct Status(AtomicU64);

impl Status {
    #[inline(always)]
    pub fn load(&self) -> Snapshot {
        Snapshot(self.0.load(Acquire))
    }

    /// A load that orders nothing, for flags that a barrier or a latch already orders.
    #[inline(always)]
    pub fn peek(&self) -> Snapshot {
        Snapshot(self.0.load(Relaxed))
    }

    #[inline]
    fn replace(&self, seen: Snapshot, next: u64) -> bool {
        (self.0.compare_exchange(seen.0, next, AcqRel, Relaxed)).is_ok()
    }

    fn update(&self, change: impl Fn(u64) -> u64) -> Snapshot {
        let (Ok(old) | Err(old)) = (self.0).fetch_update(AcqRel, Relaxed, |old| Some(change(old)));
        Snapshot(old)
    }

    #[inline]
    #[must_use]
    pub fn try_pin(&self, seen: Snapshot) -> bool {
        debug_assert!(seen.is_open() && !seen.is_full());
        self.replace(seen, seen.0 + 1)
    }

    /// For the frame's loader.
    pub fn pin_reserved(&self) {
        self.0.fetch_add(1, AcqRel);
    }

    #[inline]
    pub fn unpin(&self) {
        self.0.fetch_sub(1, AcqRel);
    }

    /// From empty to reserved.
    pub fn reserve_empty(&self, fenced: bool, read_only: bool) {
        let flags = (u64::from(fenced) * FENCED) | (u64::from(read_only) * READ_ONLY);
        self.0.fetch_or(RESERVED | flags, AcqRel);
    }

    /// From open to reserved.
    #[must_use]
    pub fn try_reserve(&self, seen: Snapshot) -> bool {
        debug_assert!(seen.is_open() && seen.pins() == 0 && !seen.is_writing());
        self.replace(seen, seen.0 ^ (OPEN | RESERVED))
    }

    /// From reserved to open.
    pub fn open(&self) -> Snapshot {
        Snapshot(self.0.fetch_sub(RESERVED - OPEN, AcqRel))
    }

    /// From reserved to empty, under a new version.
    pub fn vacate(&self) -> Snapshot {
        let flags = RESERVED | DIRTY | GATED | READ_ONLY;
        self.update(|old| (old & !flags).wrapping_add(1 << VERSION_SHIFT))
    }

    pub fn set_dirty(&self) -> Snapshot {
        Snapshot(self.0.fetch_or(DIRTY, AcqRel))
    }

    /// From dirty to writing. The caller keeps writers and other savers out.
    pub fn start_write(&self) {
        let old = Snapshot(self.0.fetch_add(WRITING - DIRTY, AcqRel));
        debug_assert!(old.is_dirty() && !old.is_writing());
    }

    pub fn finish_write(&self) -> Snapshot {
        self.update(|old| old & !(WRITING | SAVES) | old.wrapping_add(1 << SAVES_SHIFT) & SAVES)
    }

    pub fn fail_write(&self) -> Snapshot {
        self.update(|old| old & !WRITING | DIRTY)
    }

    /// Sets the parking flags, the gate by the page's version. The caller holds the lock of the
    /// frame's wait queue.
    pub fn set_waiters(&self, sleepers: bool, is_gated: impl Fn(u64) -> bool) {
        self.update(|old| {
            let gate = if is_gated(old & VERSION) { GATED } else { 0 };
            old & !(SLEEPERS | GATED) | gate | if sleepers { SLEEPERS } else { 0 }
        });
    }
}
