//! Taking a latch or a pin on a page that a frame is believed to hold.
//!
//! Each attempt loads a word, checks the frame's page, and commits only if the word's version
//! still stands. So a hold is never taken on another page than the one asked for.

use std::mem;

use super::latch::Snapshot;
use super::parking::{Awaited, finish_now};
use super::threads::{Entry, Mode, Row, Slot};
use super::{
    Exclusive, Frame, Frames, Home, Loading, Patience, Pinned, Shared, Stamp, ThreadIndex, Tracking,
};
use crate::page_id::PageId;
use crate::sync::Spin;
use crate::sync::atomic::{Ordering::SeqCst, fence};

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

/// What a fetch can end with.
pub(crate) trait Hold<'a>: Sized {
    /// The common case: no waiting, no retry.
    fn acquire_quickly(frame: Frame<'a>, page: PageId, row: &'a Row) -> Option<Self>;

    /// Whether the frame has an invitation for this kind of hold. Only a hint.
    #[inline(always)]
    fn is_invited(_: Home<'a>, _: Stamp) -> bool {
        false
    }

    /// The hold on the page whose home the frame is, if it has an invitation.
    #[inline(always)]
    fn acquire_invited(_: Home<'a>, _: &'a Row) -> Option<Self> {
        None
    }

    /// Lets others follow by invitation, if the page qualifies.
    fn invite_others(&self, _: Stamp) {}

    /// The general case, for a request that does not yield.
    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal>;

    /// Publishes a page that was just loaded, already held.
    fn from_load(loading: Loading<'a>, tracking: Tracking) -> Self;

    fn frame(&self) -> Frame<'a>;

    /// The hold's reference to its frames.
    ///
    /// # Safety
    /// It must go on referring to the same frames.
    unsafe fn frames_mut(&mut self) -> &mut &'a Frames;
}

impl Frames {
    /// `quick`, or else what `slow` gives. The compiler then knows that the hold is on these frames
    /// either way, and spends no register of the caller's on saying so.
    #[inline(always)]
    pub(crate) fn either<'a, H: Hold<'a>, E>(
        &'a self,
        quick: Option<H>,
        slow: impl FnOnce() -> Result<H, E>,
    ) -> Result<H, E> {
        let mut hold = match quick {
            Some(hold) => self.checked(hold),
            None => self.checked(slow()?),
        };
        // SAFETY: `checked` found it to be the same.
        unsafe { *hold.frames_mut() = self };
        Ok(hold)
    }

    #[inline(always)]
    fn checked<'a, H: Hold<'a>>(&'a self, mut hold: H) -> H {
        // SAFETY: it is only read.
        assert!(std::ptr::eq(*unsafe { hold.frames_mut() }, self));
        hold
    }
}

impl<'a> Hold<'a> for Shared<'a> {
    #[inline(always)]
    fn acquire_quickly(frame: Frame<'a>, page: PageId, row: &'a Row) -> Option<Self> {
        let slot = row.vacant_near()?;
        let latch = &frame.descriptor.latch;
        let seen = latch.load();
        if frame.page() != page {
            return None;
        }
        if let Some(version) = seen.version_if_quiet() {
            return frame.try_announce(slot, seen, version);
        }
        // The gate does not matter: a reader keeps no starving waiter from its turn.
        (seen.admits_counted() && latch.try_add_reader(seen)).then(|| {
            slot.fill(Entry::noting(frame, Mode::Counted));
            Self::noted(frame, Some(slot))
        })
    }

    #[inline(always)]
    fn is_invited(home: Home<'a>, stamp: Stamp) -> bool {
        home.invites(stamp)
    }

    #[inline(always)]
    fn acquire_invited(home: Home<'a>, row: &'a Row) -> Option<Self> {
        home.accept_invitation(row)
    }

    fn invite_others(&self, stamp: Stamp) {
        self.invite(stamp);
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        finish_now(frame.read(request))
    }

    fn from_load(loading: Loading<'a>, tracking: Tracking) -> Self {
        Self::counted(
            loading.open_with(|latch| latch.share_loaded(1), 0),
            tracking,
        )
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'a> {
        self.latched_frame()
    }

    #[inline(always)]
    unsafe fn frames_mut(&mut self) -> &mut &'a Frames {
        &mut self.frames
    }
}

impl<'a> Hold<'a> for Exclusive<'a> {
    #[inline(always)]
    fn acquire_quickly(frame: Frame<'a>, page: PageId, row: &'a Row) -> Option<Self> {
        let slot = row.vacant_near()?;
        let latch = &frame.descriptor.latch;
        let seen = latch.load();
        if frame.page() != page || !seen.is_idle() || !latch.try_lock_idle(seen) {
            return None;
        }
        // Only now, since a save can come and go until the latch is ours.
        if !frame.descriptor.status.peek().is_dirty_and_ungated() {
            std::hint::cold_path();
            latch.unlock(0);
            frame.released();
            return None;
        }
        slot.fill(Entry::noting(frame, Mode::Exclusive));
        Some(Self::held_until(frame, Some(slot), seen.after_write()))
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        finish_now(frame.write(request))
    }

    fn from_load(loading: Loading<'a>, tracking: Tracking) -> Self {
        Self::locked(loading.open_with(|latch| latch.lock_loaded(), 0), tracking)
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'a> {
        self.frame
    }

    #[inline(always)]
    unsafe fn frames_mut(&mut self) -> &mut &'a Frames {
        &mut self.frame.frames
    }
}

impl<'a> Hold<'a> for Pinned<'a> {
    fn acquire_quickly(frame: Frame<'a>, page: PageId, row: &'a Row) -> Option<Self> {
        // As for latches, this turns away the threads that have no row of their own.
        row.vacant_near()?;
        frame.try_pin(page).ok()
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        frame.try_pin(request.page)
    }

    fn from_load(loading: Loading<'a>, _: Tracking) -> Self {
        Self::counted(loading.open_with(|latch| latch.share_loaded(0), 1))
    }

    fn frame(&self) -> Frame<'a> {
        self.frame
    }

    #[inline(always)]
    unsafe fn frames_mut(&mut self) -> &mut &'a Frames {
        &mut self.frame.frames
    }
}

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
    fn try_complete(&self, own_slot: Option<Slot<'_>>, own_readers: u32) -> bool {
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

impl<'a> Frame<'a> {
    pub(crate) async fn read(self, request: Request) -> Result<Shared<'a>, Refusal> {
        let attempt = |has_turn| self.try_read(request, has_turn);
        self.take_turn(request.patience, attempt).await
    }

    pub(crate) async fn write(self, request: Request) -> Result<Exclusive<'a>, Refusal> {
        let attempt = |has_turn| self.try_begin_write(request, has_turn);
        if let Some(pending) = self.take_turn(request.patience, attempt).await? {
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
    fn try_announce(self, slot: Slot<'a>, seen: Snapshot, version: u64) -> Option<Shared<'a>> {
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
        self.wait(Awaited::Latch, patience, settled).await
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

    fn try_pin(self, page: PageId) -> Result<Pinned<'a>, Refusal> {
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
