//! The tokens behind guards and pins.

use std::mem;

use super::arena::PageBytes;
use super::latch::Snapshot;
use super::threads::{Entry, Mode, Slot, Tally};
use super::{Frame, Frames, ThreadIndex};
use crate::page_id::Lsn;

/// Whether a hold belongs to the calling thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tracking {
    /// It stays on this thread, and fills one of its slots if one is vacant.
    Thread,
    /// It may move between threads.
    Loose,
}

impl Frames {
    #[cold]
    #[inline(never)]
    fn end_loose_hold(&self) {
        self.threads.add(Tally::LooseHolds, -1);
    }
}

impl<'a> Frame<'a> {
    /// Records a latch that was just taken.
    fn note(self, tracking: Tracking, mode: Mode) -> Option<Slot<'a>> {
        let slot = match tracking {
            Tracking::Thread => self.frames.threads.vacant(ThreadIndex::current()),
            Tracking::Loose => None,
        };
        match slot {
            Some(slot) => slot.fill(Entry::noting(self, mode)),
            None => self.frames.threads.add(Tally::LooseHolds, 1),
        }
        slot
    }

    #[inline(always)]
    fn end_note(self, slot: Option<Slot<'_>>) {
        match slot {
            Some(slot) => slot.clear(),
            None => self.frames.end_loose_hold(),
        }
    }
}

/// How a reader is known to writers.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
pub(super) enum Presence {
    /// By its slot alone.
    Announced,
    /// In the latch word, with a note in its slot.
    Counted,
    /// In the latch word alone.
    Loose,
}

/// The read latch of a frame, counted or announced.
pub(crate) struct Shared<'a> {
    pub(super) frame: Frame<'a>,
    bytes: PageBytes<'a>,
    slot: Slot<'a>,
    pub(super) presence: Presence,
}

impl<'a> Shared<'a> {
    /// Wraps a read latch that the caller has taken and recorded.
    #[inline(always)]
    pub(super) fn held(frame: Frame<'a>, slot: Slot<'a>, presence: Presence) -> Self {
        Self {
            frame,
            bytes: frame.usable_bytes(),
            slot,
            presence,
        }
    }

    /// Wraps a counted read latch that the caller has taken and recorded.
    pub(super) fn noted(frame: Frame<'a>, slot: Option<Slot<'a>>) -> Self {
        match slot {
            Some(slot) => Self::held(frame, slot, Presence::Counted),
            None => Self::held(frame, frame.frames.threads.no_slot(), Presence::Loose),
        }
    }

    /// Wraps a counted read latch that the caller has taken.
    pub(super) fn counted(frame: Frame<'a>, tracking: Tracking) -> Self {
        Self::noted(frame, frame.note(tracking, Mode::Counted))
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the read latch keeps writers, loads and eviction out (rules 1 and 3).
        unsafe { self.bytes.get() }
    }

    /// Becomes the write latch, if this is the only reader and no writer waits.
    pub(crate) fn try_upgrade(self) -> Result<Exclusive<'a>, Self> {
        let announced = (self.presence == Presence::Announced).then_some(self.slot);
        if !self.frame.try_lock_as_reader(announced) {
            return Err(self);
        }
        let (frame, slot) = (self.frame, self.slot);
        let slot = (self.presence != Presence::Loose).then_some(slot);
        mem::forget(self);
        if let Some(slot) = slot {
            slot.fill(Entry::noting(frame, Mode::Exclusive));
        }
        Ok(Exclusive::held(frame, slot).dirtied())
    }
}

impl Drop for Shared<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.presence == Presence::Announced {
            self.slot.clear();
        } else {
            std::hint::cold_path();
            self.frame.descriptor.latch.remove_reader();
            (self.frame).end_note((self.presence == Presence::Counted).then_some(self.slot));
        }
        self.frame.released();
    }
}

/// The write latch of a frame.
pub(crate) struct Exclusive<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) bytes: PageBytes<'a>,
    pub(super) slot: Option<Slot<'a>>,
    /// The latch word's value after the release.
    unlocked: Snapshot,
}

impl<'a> Exclusive<'a> {
    /// Wraps a write latch that the caller has taken and recorded.
    #[inline(always)]
    pub(super) fn held_until(frame: Frame<'a>, slot: Option<Slot<'a>>, unlocked: Snapshot) -> Self {
        Self {
            frame,
            bytes: frame.usable_bytes(),
            slot,
            unlocked,
        }
    }

    pub(super) fn held(frame: Frame<'a>, slot: Option<Slot<'a>>) -> Self {
        Self::held_until(frame, slot, frame.descriptor.latch.load().unlocked())
    }

    /// Wraps a write latch that the caller has taken, and marks the page dirty.
    pub(super) fn locked(frame: Frame<'a>, tracking: Tracking) -> Self {
        Self::held(frame, frame.note(tracking, Mode::Exclusive)).dirtied()
    }

    fn dirtied(self) -> Self {
        self.frame.mark_dirty();
        self
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the write latch keeps everyone else out (rule 2), and `&self` this holder.
        unsafe { self.bytes.get() }
    }

    #[inline(always)]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the write latch keeps everyone else out (rule 2), and `&mut self` this holder.
        unsafe { self.bytes.get_mut() }
    }

    /// Raises the page's LSN to `lsn`.
    pub(crate) fn set_lsn(&mut self, lsn: Lsn) {
        self.frame.store_lsn(self.frame.lsn().max(lsn));
        self.frame.note_first_lsn(lsn);
    }

    /// Becomes a read latch, with no writer in between.
    pub(crate) fn downgrade(self) -> Shared<'a> {
        let (frame, slot) = (self.frame, self.slot);
        mem::forget(self);
        if let Some(slot) = slot {
            slot.fill(Entry::noting(frame, Mode::Counted));
        }
        frame.descriptor.latch.unlock(1);
        frame.released();
        Shared::noted(frame, slot)
    }
}

impl Drop for Exclusive<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.frame.descriptor.latch.unlock_to(self.unlocked);
        self.frame.end_note(self.slot);
        self.frame.released();
    }
}

/// A pin: the page stays in its frame, but its bytes are not ours to touch.
pub(crate) struct Pinned<'a> {
    pub(super) frame: Frame<'a>,
}

impl<'a> Pinned<'a> {
    /// Wraps a pin that the caller has counted in the status word.
    pub(super) fn counted(frame: Frame<'a>) -> Self {
        frame.frames.threads.add(Tally::LooseHolds, 1);
        Self { frame }
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.frame.descriptor.status.unpin();
        self.frame.frames.end_loose_hold();
    }
}
