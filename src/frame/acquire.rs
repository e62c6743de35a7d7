//! Taking a latch or a pin on a page that a frame is believed to hold.
//!
//! Each attempt loads a word, checks the frame's page, and commits only if the word's version
//! still stands. So a hold is never taken on another page than the one asked for.

use std::mem;

use super::latch::Snapshot;
use super::pending::Pending;
use super::threads::{Entry, Mode, Slot};
use super::wait_queue::Awaited;
use super::{Exclusive, Frame, Patience, Pinned, Shared, ThreadIndex, Tracking};
use crate::page_id::PageId;
use crate::sync::Spin;

/// A wish for a hold.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) page: PageId,
    pub(crate) patience: Patience,
    pub(crate) tracking: Tracking,
}

impl Request {
    pub(crate) fn blocking(page: PageId, tracking: Tracking) -> Self {
        Self {
            page,
            patience: Patience::Block,
            tracking,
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
}

impl<'a> Frame<'a> {
    pub(crate) async fn read(self, request: Request) -> Result<Shared<'a>, Refusal> {
        let attempt = |has_turn| self.try_read(request, has_turn);
        self.take_turn(Awaited::Latch, request.patience, attempt)
            .await
    }

    pub(crate) async fn write(self, request: Request) -> Result<Exclusive<'a>, Refusal> {
        let attempt = |has_turn| self.try_begin_write(request, has_turn);
        if let Some(pending) = self
            .take_turn(Awaited::Latch, request.patience, attempt)
            .await?
        {
            if request.patience == Patience::Try {
                pending.complete_now(None, 0).ok_or(Refusal::Latched)?;
            } else {
                let drained = |_| pending.try_complete(None, 0).then_some(());
                self.wait(Awaited::Readers, request.patience, drained).await;
                mem::forget(pending);
            }
        }
        Ok(Exclusive::locked(self, request.tracking))
    }

    #[inline(always)]
    pub(super) fn try_announce(
        self,
        slot: Slot<'a>,
        seen: Snapshot,
        version: u64,
    ) -> Option<Shared<'a>> {
        slot.announce(Entry::announcing(self, version));
        // The load also orders this reader after a writer that came and went since `seen`.
        if (self.descriptor.latch.load_after_announcing()).still_admits_announced(seen) {
            return Some(Shared::announced(self.frames, slot, self.usable_bytes()));
        }
        std::hint::cold_path();
        self.frames.end_announcement(slot, self.all_bytes());
        None
    }

    /// Repeats `attempt` for as long as it finds the latch taken and `patience` allows.
    pub(super) async fn take_turn<T>(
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
    pub(super) fn latch_of(self, page: PageId) -> Result<Snapshot, Refusal> {
        let seen = self.descriptor.latch.load();
        let leaving = seen.is_exclusive() && self.descriptor.status.load().is_reserved();
        match seen.is_ready() && self.page() == page && !leaving {
            true => Ok(seen),
            false => Err(Refusal::Absent),
        }
    }

    fn must_queue(self, seen: Snapshot, has_turn: bool) -> bool {
        seen.has_writer() || !has_turn && self.descriptor.status.peek().is_gated()
    }

    /// The calling thread's guard, which a task must ignore: the thread is not its own.
    fn blocking_guard(self, request: Request, seen: Snapshot) -> Option<Mode> {
        (request.patience != Patience::Yield).then(|| self.own_guard(seen))?
    }

    fn try_read(self, request: Request, has_turn: bool) -> Result<Shared<'a>, Refusal> {
        loop {
            let seen = self.latch_of(request.page)?;
            if self.must_queue(seen, has_turn) {
                match self.blocking_guard(request, seen) {
                    Some(Mode::Exclusive) => return Err(Refusal::OwnGuard),
                    // The writers wait for this thread, so it must not wait for them.
                    Some(_) if !seen.is_exclusive() => {}
                    _ => return Err(Refusal::Latched),
                }
            }
            // Counting would keep the page from being quiet, and so make the next reader count too.
            if seen.admits_announced()
                && request.tracking == Tracking::Thread
                && let Some(slot) = self.frames.row(ThreadIndex::current()).vacant_near()
            {
                match self.try_announce(slot, seen, seen.version()) {
                    Some(shared) => return Ok(shared),
                    None => continue,
                }
            }
            if seen.is_full() {
                return Err(Refusal::TooMany);
            }
            if self.descriptor.latch.try_add_reader(seen) {
                return Ok(Shared::counted(self, request.tracking));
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
        loop {
            let seen = self.latch_of(request.page)?;
            if !seen.is_idle() && self.blocking_guard(request, seen).is_some() {
                return Err(Refusal::OwnGuard);
            }
            if self.must_queue(seen, has_turn) {
                return Err(Refusal::Latched);
            }
            if !seen.is_idle() {
                if let Some(pending) = Pending::try_new(self, seen) {
                    return Ok(Some(pending));
                }
            } else if self.descriptor.latch.try_lock_idle(seen) {
                return Ok(None);
            }
            Spin::lost_race();
        }
    }

    /// Turns the caller's read latch, announced in `own_slot` or else counted, into the write
    /// latch.
    pub(super) fn try_lock_as_reader(self, own_slot: Option<Slot<'_>>) -> bool {
        let own_readers = u32::from(own_slot.is_none());
        loop {
            let seen = self.descriptor.latch.load();
            if self.must_queue(seen, false) || seen.readers() > own_readers {
                return false;
            }
            if let Some(pending) = Pending::try_new(self, seen) {
                return pending.complete_now(own_slot, own_readers).is_some();
            }
        }
    }

    pub(super) fn try_pin(self, page: PageId) -> Result<Pinned<'a>, Refusal> {
        loop {
            let seen = self.descriptor.status.load();
            if !seen.is_open() || self.page() != page {
                return Err(Refusal::Absent);
            }
            if seen.is_full() {
                return Err(Refusal::TooMany);
            }
            if self.descriptor.status.try_pin(seen) {
                return Ok(Pinned::counted(self));
            }
            Spin::lost_race();
        }
    }
}
