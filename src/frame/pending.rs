//! A writer that waits for the readers to leave.

use std::mem;

use super::Frame;
use super::latch::Snapshot;
use super::threads::Slot;
use crate::sync::Spin;
use crate::sync::atomic::{Ordering::SeqCst, fence};

/// A writer's place in front of new readers. Dropping it lets them in again.
pub(super) struct Pending<'a> {
    frame: Frame<'a>,
    seen: Snapshot,
}

impl<'a> Pending<'a> {
    pub(super) fn try_new(frame: Frame<'a>, seen: Snapshot) -> Option<Self> {
        frame.descriptor.latch.try_set_pending(seen).then(|| {
            if seen.is_biased() {
                frame.withdraw_invitation();
                // Rule 3. Pairs with `Slot::announce`: either that reader sees the pending flag
                // and no invitation, or `try_complete` sees its slot.
                fence(SeqCst);
            }
            Self { frame, seen }
        })
    }

    /// Takes the write latch if no reader is left but the caller's own. On success `self` must be
    /// forgotten.
    pub(super) fn try_complete(&self, own_slot: Option<Slot<'_>>, own_readers: u32) -> bool {
        let latch = &self.frame.descriptor.latch;
        loop {
            // Slots first: an announced reader can still add a counted latch, never the reverse.
            let mut announced = self.frame.announcements(self.seen);
            let alone = announced.all(|slot| own_slot.is_some_and(|own| own.is(slot)));
            let seen = latch.load();
            // A reader may have invited others just as this writer arrived. Having seen it leave
            // means seeing that invitation.
            if !(self.seen.is_biased() && self.frame.withdraw_invitation()) {
                return alone && latch.try_complete_pending(seen, own_readers);
            }
            // As in `try_new`.
            fence(SeqCst);
        }
    }

    /// Takes the write latch or gives up, waiting for nothing but the pool's own brief copy.
    pub(super) fn complete_now(self, own_slot: Option<Slot<'_>>, own_readers: u32) -> Option<()> {
        let (spin, latch) = (Spin::default(), &self.frame.descriptor.latch);
        while !self.try_complete(own_slot, own_readers) {
            let announced = self.frame.announcements(self.seen).count();
            if announced > usize::from(own_slot.is_some()) || latch.load().readers() > own_readers {
                return None;
            }
            spin.relax();
        }
        mem::forget(self);
        Some(())
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.frame.descriptor.latch.cancel_pending();
        self.frame.released();
    }
}
