//! The general way to a latch or a pin on a page that a frame is believed to hold.
//!
//! Each attempt loads a word, checks the frame's page, and commits only if the word's version
//! still stands. So a hold is never taken on another page than the one asked for.

use std::{mem, ptr};

use super::{Exclusive, Obstacle, Shared};
use crate::frame::state::latch::Snapshot;
use crate::frame::threads::rows::{Holder, Mode, Slot};
use crate::frame::wait::Awaited;
use crate::frame::{Frame, Patience};
use crate::page_id::PageId;
use crate::sync::Spin;
use crate::sync::atomic::{Ordering::SeqCst, fence};

/// A wish for a hold.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) page: PageId,
    pub(crate) patience: Patience,
    pub(crate) holder: Holder,
}

impl Request {
    pub(crate) fn new(page: PageId, patience: Patience, holder: Holder) -> Self {
        Self {
            page,
            patience,
            holder,
        }
    }
}

/// Why no hold was taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The page is not in the frame, or is on its way in or out.
    Absent,
    /// Someone else has the latch, and the request has no patience.
    Latched,
    /// The calling thread has the latch.
    OwnGuard,
    /// The count is at its limit.
    TooMany,
    ReadOnly,
}

impl<'a> Frame<'a> {
    pub(crate) async fn read(self, request: Request) -> Result<Shared<'a>, Refusal> {
        let attempt = |has_turn| self.try_add_reader(request, has_turn);
        (self.take_turn(Awaited::Latch, request.patience, attempt)).await?;
        Ok(Shared::noted(self, request.holder))
    }

    pub(crate) async fn write(self, request: Request) -> Result<Exclusive<'a>, Refusal> {
        let attempt = |has_turn| self.try_begin_write(request, has_turn);
        let pending = (self.take_turn(Awaited::Latch, request.patience, attempt)).await?;
        match pending {
            Some(pending) if request.patience == Patience::Try => {
                pending.complete_now(None, 0).or(Err(Refusal::Latched))?;
            }
            Some(pending) => {
                let drained = |_| pending.try_complete(None, 0)?.then_some(());
                self.wait(Awaited::Readers, request.patience, drained).await;
                mem::forget(pending);
            }
            None => {}
        }
        Ok(Exclusive::noted(self, request.holder))
    }

    /// Repeats `attempt` for as long as it finds the latch taken and `patience` allows.
    pub(in crate::frame) async fn take_turn<T>(
        self,
        awaited: Awaited,
        patience: Patience,
        attempt: impl Fn(bool) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let settled = |has_turn| match attempt(has_turn) {
            Err(Refusal::Latched | Refusal::OwnGuard) if patience == Patience::Try => {
                Some(Err(Refusal::Latched))
            }
            Err(Refusal::Latched) => None,
            outcome => Some(outcome),
        };
        self.wait(awaited, patience, settled).await
    }

    /// The latch word, if the frame holds `page` and is not being evicted.
    pub(in crate::frame) fn latch_of(self, page: PageId) -> Result<Snapshot, Refusal> {
        // In this order, or a claim that ends in between would pass for a guard.
        let (status, seen) = (self.descriptor.status.load(), self.descriptor.latch.load());
        let leaving = seen.is_exclusive() && status.is_reserved();
        match seen.is_ready() && self.page() == page && !leaving {
            true => Ok(seen),
            false => Err(Refusal::Absent),
        }
    }

    fn must_queue(self, seen: Snapshot, has_turn: bool) -> bool {
        seen.has_writer() || !has_turn && self.descriptor.status.peek().is_gated()
    }

    /// How the calling thread holds the page. A task must ignore that: the thread is not its own.
    fn own_guard(self, request: Request) -> Option<Mode> {
        let is_task = request.holder == Holder::Anyone && request.patience != Patience::Block;
        (!is_task)
            .then(|| self.frames.rows.registered())??
            .own_guard(request.page)
    }

    fn try_add_reader(self, request: Request, has_turn: bool) -> Result<(), Refusal> {
        loop {
            let seen = self.latch_of(request.page)?;
            if self.must_queue(seen, has_turn) {
                match self.own_guard(request) {
                    Some(Mode::Exclusive) => return Err(Refusal::OwnGuard),
                    // The writers wait for this thread, so it must not wait for them.
                    Some(_) if !seen.is_exclusive() => {}
                    _ => return Err(Refusal::Latched),
                }
            }
            if seen.is_full() {
                return Err(Refusal::TooMany);
            }
            if self.descriptor.latch.try_add_reader(seen) {
                return Ok(());
            }
            Spin::lost_race();
        }
    }

    /// Takes the write latch outright (`None`), or the first place behind the present readers.
    fn try_begin_write(
        self,
        request: Request,
        has_turn: bool,
    ) -> Result<Option<Pending<'a>>, Refusal> {
        let latch = &self.descriptor.latch;
        loop {
            let seen = self.latch_of(request.page)?;
            let status = self.descriptor.status.load();
            if status.is_read_only() && status.version() == seen.version() {
                return Err(Refusal::ReadOnly);
            }
            if !seen.is_idle() && self.own_guard(request).is_some() {
                return Err(Refusal::OwnGuard);
            }
            if self.must_queue(seen, has_turn) {
                return Err(Refusal::Latched);
            }
            if !seen.is_idle() {
                if let Some(pending) = Pending::try_new(self, seen) {
                    return Ok(Some(pending));
                }
            } else if latch.try_lock_idle(seen) {
                return Ok(None);
            }
            Spin::lost_race();
        }
    }

    /// Turns the caller's read latch, announced in `own_slot` or else counted, into the write
    /// latch.
    pub(super) fn try_lock_as_reader(self, own_slot: Option<&Slot>) -> bool {
        let own_readers = u32::from(own_slot.is_none());
        while !self.descriptor.status.peek().is_read_only() {
            let seen = self.descriptor.latch.load();
            if self.must_queue(seen, false) || seen.readers() > own_readers {
                break;
            }
            if let Some(pending) = Pending::try_new(self, seen) {
                return pending.complete_now(own_slot, own_readers).is_ok();
            }
        }
        false
    }

    /// Counts a pin, for the caller to wrap.
    pub(in crate::frame) fn try_pin(self, page: PageId) -> Result<(), Refusal> {
        loop {
            let seen = self.descriptor.status.load();
            if !seen.is_open() || self.page() != page {
                return Err(Refusal::Absent);
            }
            if seen.is_full() {
                return Err(Refusal::TooMany);
            }
            if self.descriptor.status.try_pin(seen) {
                return Ok(());
            }
            Spin::lost_race();
        }
    }
}

/// A writer's place in front of new readers. Dropping it lets them in again.
pub(super) struct Pending<'a>(Frame<'a>);

impl<'a> Pending<'a> {
    pub(super) fn try_new(frame: Frame<'a>, seen: Snapshot) -> Option<Self> {
        (frame.descriptor.latch.try_set_pending(seen)).then(|| Self(frame))
    }

    /// Stops new announced readers, and tells whether there are others than `own_slot`.
    fn revoke_bias(&self, own_slot: Option<&Slot>) -> bool {
        let (frames, page) = (self.0.frames, self.0.page());
        frames.table.revoke_bias(page, self.0.id());
        // Rule 3. Pairs with `Slot::announce`: either that reader finds no bias, or its slot shows.
        fence(SeqCst);
        let mut slots = frames.rows.announcements(page);
        slots.any(|slot| own_slot.is_none_or(|own| !ptr::eq(own, slot)))
    }

    /// Takes the write latch if no reader is left but the caller's own, and must then be forgotten.
    /// `None` if a reader is in the way, and false if it may be worth another try at once.
    fn try_complete(&self, own_slot: Option<&Slot>, own_readers: u32) -> Option<bool> {
        // The word comes first. Whoever renews the bias is counted in it, so once it shows no reader
        // the revocation is final. And should an announced reader add a counted latch behind the
        // search of the slots, the exchange fails.
        let seen = self.0.descriptor.latch.load();
        if seen.is_biased() && self.revoke_bias(own_slot) || seen.readers() != own_readers {
            return None;
        }
        Some(self.0.descriptor.latch.try_complete_pending(seen))
    }

    /// Takes the write latch or gives up, waiting for nothing but the pool's own brief copy.
    pub(super) fn complete_now(self, slot: Option<&Slot>, readers: u32) -> Result<(), Obstacle> {
        let spin = Spin::default();
        while !self.try_complete(slot, readers).ok_or(Obstacle::Held)? {
            if !spin.step() {
                // In foreign code the copy may be this thread's own. In a child its thread is gone.
                self.0.frames.foreign.check().or(Err(Obstacle::Busy))?;
                spin.relax();
            }
        }
        mem::forget(self);
        Ok(())
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.descriptor.latch.cancel_pending();
        self.0.released();
    }
}
