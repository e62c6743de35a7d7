//! The tokens behind guards and pins.

use std::mem;

use super::arena::PageBytes;
use super::latch::Snapshot;
use super::threads::{Entry, Mode, Slot, Tally};
use super::{Descriptor, Frame, Frames, ThreadIndex};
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
    #[inline(always)]
    fn end_note(&self, slot: Option<Slot<'_>>) {
        match slot {
            Some(slot) => slot.clear(),
            None => self.end_loose_hold(),
        }
    }

    #[cold]
    #[inline(never)]
    fn end_loose_hold(&self) {
        self.threads.add(Tally::LooseHolds, -1);
    }
}

impl<'a> Frame<'a> {
    /// Records a latch that was just taken.
    #[inline]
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
}

/// The read latch of a frame, counted or announced.
///
/// It is not made of a [`Frame`], which would take two more of the caller's registers.
pub(crate) struct Shared<'a> {
    pub(super) frames: &'a Frames,
    bytes: PageBytes<'a>,
    /// An announced reader has one. A counted one has its note there, or else a stand-in.
    slot: Slot<'a>,
    /// Where the reader is counted, unless it is announced.
    counted_in: Option<&'a Descriptor>,
}

impl<'a> Shared<'a> {
    /// Wraps a read latch that the caller has announced in `slot`.
    #[inline(always)]
    pub(super) fn announced(frames: &'a Frames, slot: Slot<'a>, bytes: PageBytes<'a>) -> Self {
        Self {
            frames,
            bytes,
            slot,
            counted_in: None,
        }
    }

    /// Wraps a counted read latch that the caller has taken and recorded.
    #[inline(always)]
    pub(super) fn noted(frame: Frame<'a>, slot: Option<Slot<'a>>) -> Self {
        Self {
            frames: frame.frames,
            bytes: frame.usable_bytes(),
            slot: slot.unwrap_or_else(|| frame.frames.threads.no_slot()),
            counted_in: Some(frame.descriptor),
        }
    }

    /// Wraps a counted read latch that the caller has taken.
    pub(super) fn counted(frame: Frame<'a>, tracking: Tracking) -> Self {
        Self::noted(frame, frame.note(tracking, Mode::Counted))
    }

    #[inline(always)]
    pub(super) fn latched_frame(&self) -> Frame<'a> {
        self.frames.frame_of(self.bytes)
    }

    #[inline(always)]
    pub(super) fn slot(&self) -> Option<Slot<'a>> {
        Some(self.slot).filter(|slot| !slot.is(self.frames.threads.no_slot()))
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the read latch keeps writers, loads and eviction out (rules 1 and 3).
        unsafe { self.bytes.get() }
    }

    /// Becomes the write latch, if this is the only reader and no writer waits.
    pub(crate) fn try_upgrade(self) -> Result<Exclusive<'a>, Self> {
        let (frame, slot) = (self.latched_frame(), self.slot());
        if !frame.try_lock_as_reader(slot.filter(|_| self.counted_in.is_none())) {
            return Err(self);
        }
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
        let Some(descriptor) = self.counted_in else {
            return self.frames.end_announcement(self.slot, self.bytes);
        };
        descriptor.latch.remove_reader();
        self.frames.end_note(self.slot());
        self.frames.released(descriptor);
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

    /// Zeroes the page and its LSN. The log is still needed from its first unsaved change.
    pub(crate) fn blank(&mut self) {
        self.bytes_mut().fill(0);
        self.frame.store_lsn(Lsn::NONE);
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
        self.frame.frames.end_note(self.slot);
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
