//! The tokens behind guards and pins.

use std::mem::{self, ManuallyDrop};

use super::arena::PageBytes;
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
            Some(slot) => slot.fill(Entry::new(self.id, self.descriptor.latch.load(), mode)),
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

/// The read latch of a frame, counted or announced.
pub(crate) struct Shared<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) bytes: PageBytes<'a>,
    pub(super) slot: Option<Slot<'a>>,
    pub(super) counted: bool,
}

impl<'a> Shared<'a> {
    /// Wraps a read latch that the caller has taken and recorded.
    #[inline(always)]
    pub(super) fn held(frame: Frame<'a>, slot: Option<Slot<'a>>, counted: bool) -> Self {
        Self {
            frame,
            bytes: frame.usable_bytes(),
            slot,
            counted,
        }
    }

    /// Wraps a counted read latch that the caller has taken.
    pub(super) fn counted(frame: Frame<'a>, tracking: Tracking) -> Self {
        Self::held(frame, frame.note(tracking, Mode::Counted), true)
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the read latch keeps writers, loads and eviction out (rules 1 and 3).
        unsafe { self.bytes.get() }
    }

    /// Becomes the write latch, if this is the only reader and no writer waits.
    pub(crate) fn try_upgrade(self) -> Result<Exclusive<'a>, Self> {
        let announced = self.slot.filter(|_| !self.counted);
        if !self.frame.try_lock_as_reader(announced) {
            return Err(self);
        }
        let Self { frame, slot, .. } = *ManuallyDrop::new(self);
        if let Some(slot) = slot {
            slot.change_mode(Mode::Exclusive);
        }
        Ok(Exclusive::held(frame, slot).dirtied())
    }
}

impl Drop for Shared<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.counted {
            self.frame.descriptor.latch.remove_reader();
        }
        self.frame.end_note(self.slot);
        self.frame.released();
    }
}

/// The write latch of a frame.
pub(crate) struct Exclusive<'a> {
    pub(super) frame: Frame<'a>,
    pub(super) bytes: PageBytes<'a>,
    pub(super) slot: Option<Slot<'a>>,
}

impl<'a> Exclusive<'a> {
    /// Wraps a write latch that the caller has taken and recorded.
    #[inline(always)]
    pub(super) fn held(frame: Frame<'a>, slot: Option<Slot<'a>>) -> Self {
        let bytes = frame.usable_bytes();
        Self { frame, bytes, slot }
    }

    /// Wraps a write latch that the caller has taken, and marks the page dirty.
    pub(super) fn locked(frame: Frame<'a>, tracking: Tracking) -> Self {
        Self::held(frame, frame.note(tracking, Mode::Exclusive)).dirtied()
    }

    #[inline(always)]
    pub(super) fn dirtied(self) -> Self {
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
            slot.change_mode(Mode::Counted);
        }
        frame.descriptor.latch.unlock(1);
        frame.released();
        Shared::held(frame, slot, true)
    }
}

impl Drop for Exclusive<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.frame.descriptor.latch.unlock(0);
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
