//! The tokens behind guards and pins.
//!
//! A latch's `drop` is a few instructions and one rare call. Were it longer, the compiler would not
//! inline it where a panic unwinds, and would keep every guard in memory for that call. One more
//! operation is too many: see what `-C remark=inline` says of a guard's `drop_in_place`.

pub mod acquire;
pub mod lifecycle;
pub mod owned;

use std::{mem, ptr};

use super::state::latch::Snapshot;
use super::state::status::MAY_HAVE_SLEEPERS;
use super::threads::rows::{Holder, Mode, Slot};
use super::{Frame, FrameId, Frames, Gauge};
use crate::memory::{PageBytes, PageStart};
use crate::page_id::Lsn;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::barrier;

/// What keeps a page from being latched at once, or taken out of its frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// A guard or a pin.
    Held,
    /// The pool's own I/O, which will end by itself.
    Busy,
    /// Unsaved changes.
    Dirty,
}

impl<'a> Frame<'a> {
    /// Records a hold that was just counted in the descriptor.
    #[inline]
    pub(super) fn note(self, mode: Mode, holder: Holder) -> Option<&'a Slot> {
        let slot = (self.frames.rows.registered()).and_then(|row| row.vacant_slot(holder));
        match slot {
            Some(slot) => slot.fill(self.page(), mode, holder),
            None => self.frames.counters.add(Gauge::HoldsWithoutSlot, 1),
        }
        slot
    }

    /// Ends a write latch that has no token.
    #[cold]
    #[inline(never)]
    pub(super) fn unlock(self) {
        self.descriptor.latch.unlock(0);
        self.released();
    }
}

impl Frames {
    #[cold]
    #[inline(never)]
    fn end_hold_without_slot(&self) {
        self.counters.add(Gauge::HoldsWithoutSlot, -1);
    }

    /// `slot`, unless it is the stand-in.
    fn real<'a>(&self, slot: &'a Slot) -> Option<&'a Slot> {
        Some(slot).filter(|_| !ptr::eq(slot, &self.no_slot))
    }

    #[inline(always)]
    fn end_note(&self, slot: Option<&Slot>) {
        slot.map_or_else(|| self.end_hold_without_slot(), Slot::clear);
    }
}

/// The read latch of a frame.
pub(crate) struct Shared<'a> {
    frames: &'a Frames,
    slot: &'a Slot,
    reader: Reader,
    bytes: PageBytes<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
enum Reader {
    Announced = 0,
    Counted,
    CountedWithoutSlot,
}

impl<'a> Shared<'a> {
    /// Wraps a read latch that the caller has announced in `slot`.
    #[inline(always)]
    pub(super) fn announced(frames: &'a Frames, slot: &'a Slot, bytes: PageBytes<'a>) -> Self {
        Self {
            frames,
            slot,
            reader: Reader::Announced,
            bytes,
        }
    }

    /// Wraps a read latch that the caller has counted and noted.
    #[inline(always)]
    pub(super) fn counted(frame: Frame<'a>, slot: Option<&'a Slot>, bytes: PageBytes<'a>) -> Self {
        Self {
            frames: frame.frames,
            slot: slot.unwrap_or(&frame.frames.no_slot),
            reader: match slot {
                Some(_) => Reader::Counted,
                None => Reader::CountedWithoutSlot,
            },
            bytes,
        }
    }

    /// Notes and wraps a read latch that the caller has counted.
    pub(super) fn noted(frame: Frame<'a>, holder: Holder) -> Self {
        let slot = frame.note(Mode::Counted, holder);
        Self::counted(frame, slot, frame.usable_bytes())
    }

    pub(super) fn is_counted(&self) -> bool {
        self.reader != Reader::Announced
    }

    #[inline(always)]
    pub(super) fn latched_frame(&self) -> Frame<'a> {
        self.frames.at(self.bytes.start())
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the read latch keeps writers, loads and eviction out (rules 1 and 3).
        unsafe { self.bytes.get() }
    }

    /// Becomes the write latch, if this is the only reader and no writer waits.
    pub(crate) fn try_upgrade(self) -> Result<Exclusive<'a>, Self> {
        let (frame, slot) = (self.latched_frame(), self.slot);
        if !frame.try_lock_as_reader(Some(slot).filter(|_| !self.is_counted())) {
            return Err(self);
        }
        mem::forget(self);
        slot.change_mode(Mode::Exclusive);
        Ok(Exclusive::dirtying(frame, frame.frames.real(slot)))
    }
}

impl Drop for Shared<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.slot.clear();
        barrier::light();
        if self.frames.parking.draining() | self.reader as usize != 0 {
            end_read(self.frames, self.reader, self.bytes.start());
        }
    }
}

/// The rest of a release, if the reader is counted or a writer may be asleep.
#[inline(never)]
fn end_read(frames: &Frames, reader: Reader, bytes: PageStart) {
    let frame = frames.at(bytes);
    if reader != Reader::Announced {
        frame.descriptor.latch.remove_reader();
    }
    if reader == Reader::CountedWithoutSlot {
        frames.end_hold_without_slot();
    }
    frame.released();
}

/// The write latch of a frame.
pub(crate) struct Exclusive<'a> {
    pub(super) frame: Frame<'a>,
    slot: &'a Slot,
    bytes: PageBytes<'a>,
    /// The latch word's value after the release.
    unlocked: Snapshot,
    /// The frame's id, above the least status that calls for [`end_write`]: 0 if there is no slot.
    ending: u64,
}

impl<'a> Exclusive<'a> {
    /// Wraps a write latch that the caller has taken and noted, on a page that is dirty.
    #[inline(always)]
    pub(super) fn new(
        frame: Frame<'a>,
        slot: Option<&'a Slot>,
        bytes: PageBytes<'a>,
        unlocked: Snapshot,
    ) -> Self {
        let limit = slot.map_or(0, |_| MAY_HAVE_SLEEPERS);
        let ending = u64::from(frame.id().0) << u32::BITS | u64::from(limit);
        let slot = slot.unwrap_or(&frame.frames.no_slot);
        Self {
            frame,
            slot,
            bytes,
            unlocked,
            ending,
        }
    }

    /// Notes and wraps a write latch that the caller has taken, on any page.
    pub(super) fn noted(frame: Frame<'a>, holder: Holder) -> Self {
        Self::dirtying(frame, frame.note(Mode::Exclusive, holder))
    }

    fn dirtying(frame: Frame<'a>, slot: Option<&'a Slot>) -> Self {
        frame.mark_dirty();
        let unlocked = frame.descriptor.latch.load().unlocked();
        Self::new(frame, slot, frame.usable_bytes(), unlocked)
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
        (self.frame.descriptor.lsn).store(self.frame.lsn().max(lsn).into(), Relaxed);
        self.frame.note_first_lsn(lsn);
    }

    /// Zeroes the page and its LSN. The log is still needed from its first unsaved change.
    pub(crate) fn blank(&mut self) {
        self.bytes_mut().fill(0);
        self.frame.descriptor.lsn.store(Lsn::NONE.into(), Relaxed);
    }

    /// Becomes a read latch, with no writer in between.
    pub(crate) fn downgrade(self) -> Shared<'a> {
        let (frame, slot) = (self.frame, self.slot);
        mem::forget(self);
        slot.change_mode(Mode::Counted);
        frame.descriptor.latch.unlock(1);
        frame.released();
        Shared::counted(frame, frame.frames.real(slot), frame.usable_bytes())
    }
}

impl Drop for Exclusive<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.frame.descriptor.latch.unlock_to(self.unlocked);
        self.slot.clear();
        barrier::light();
        if (self.frame.descriptor.status.peek()).reaches(self.ending as u32) {
            end_write(self.frame.frames, self.ending);
        }
    }
}

/// The rest of a release, if there is no slot or someone may be asleep.
#[cold]
#[inline(never)]
fn end_write(frames: &Frames, ending: u64) {
    if ending as u32 == 0 {
        frames.end_hold_without_slot();
    }
    frames.get(FrameId((ending >> u32::BITS) as u32)).released();
}

/// A pin: the page stays in its frame, but its bytes are not ours to touch.
pub(crate) struct Pinned<'a> {
    pub(super) frame: Frame<'a>,
    slot: Option<&'a Slot>,
}

impl<'a> Pinned<'a> {
    /// Wraps a pin that the caller has counted and noted.
    #[inline(always)]
    pub(super) fn new(frame: Frame<'a>, slot: Option<&'a Slot>) -> Self {
        Self { frame, slot }
    }
}

impl Drop for Pinned<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.frame.descriptor.status.unpin();
        self.frame.frames.end_note(self.slot);
    }
}
