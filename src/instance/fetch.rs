//! From a page id to a hold on the page: the hit path, and the loop around everything else.

use super::load::Reservation;
use super::{AttachedFile, Core, Event};
use crate::error::{Error, Result};
use crate::frame::{Frame, Hold, Loading, Patience, Refusal, Request, ThreadIndex, Tracking};
use crate::page_id::PageId;
use crate::replacer::{Access, Arrival, Clock, Slot};
use crate::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Reasons for every hit to leave the fast path, in one word so that they cost it one test.
pub(super) struct Detour {
    reasons: AtomicU32,
    policy_locks: bool,
}

impl Detour {
    const POLICY_LOCKS: u32 = 1;
    const HALTED: u32 = 2;

    pub(super) fn new(policy_locks: bool) -> Self {
        Self {
            reasons: AtomicU32::new(if policy_locks { Self::POLICY_LOCKS } else { 0 }),
            policy_locks,
        }
    }

    pub(super) fn policy_locks(&self) -> bool {
        self.policy_locks
    }

    fn is_halted(&self) -> bool {
        self.reasons.load(Relaxed) & Self::HALTED != 0
    }

    /// Halts or resumes hits. The caller holds every instance's lock, and adds the barrier.
    pub(super) fn toggle_halt(&self) {
        self.reasons.fetch_xor(Self::HALTED, Relaxed);
    }
}

/// How a look at the resident pages ended.
pub(crate) enum Lookup<H> {
    Held(H),
    /// The page is latched, and the request has no patience.
    Latched,
    /// The page is not resident, or is on its way in or out.
    Absent,
}

impl<H> Lookup<H> {
    pub(crate) fn of(outcome: Result<H, Refusal>, page: PageId) -> Result<Self> {
        match outcome {
            Ok(hold) => Ok(Self::Held(hold)),
            Err(Refusal::Latched) => Ok(Self::Latched),
            Err(Refusal::Absent) => Ok(Self::Absent),
            Err(Refusal::OwnGuard) => Err(Error::WouldDeadlock(page)),
            Err(Refusal::TooMany) => Err(Error::TooManyPins(page)),
        }
    }
}

impl Core {
    /// The hit path, for the calling thread's own use. Whatever is out of the ordinary is ruled out
    /// before the latch is taken, so that no call is left to make while it is held.
    #[inline(always)]
    pub(crate) fn hit<'a, H: Hold<'a>>(&'a self, page: PageId) -> Option<H> {
        if self.detour.reasons.load(Relaxed) != 0 {
            return None;
        }
        let (frame, thread) = (
            self.frames.get(self.table.guess(page)),
            ThreadIndex::cached(),
        );
        let hits = self.counters.hits(thread, self.account_of(page, frame));
        let count = hits.load(Relaxed) + 1;
        if count.is_multiple_of(Clock::HITS_PER_NOTE) || !self.clock.is_current(frame.history()) {
            return None;
        }
        let hold = H::acquire_quickly(frame, page, thread)?;
        hits.store(count, Relaxed);
        Some(hold)
    }

    /// For the main file this follows from the id alone. A store whose address waits for the
    /// descriptor would hold up the loads of the hits that follow, and halve their rate.
    #[inline(always)]
    fn account_of(&self, page: PageId, frame: Frame<'_>) -> usize {
        match u32::try_from(u64::from(page)) {
            Ok(number) => self.routing.instance_of(number),
            Err(_) => {
                std::hint::cold_path();
                frame.account() as usize
            }
        }
    }

    /// Tells the statistics and the policy of a hit on a frame that the caller holds.
    pub(crate) fn record_hit(&self, frame: Frame<'_>, access: Access) {
        let thread = ThreadIndex::current();
        if thread.is_shared() {
            self.counters.count(frame.account(), Event::Hit);
        } else {
            let hits = self.counters.hits(thread, frame.account() as usize);
            let count = hits.load(Relaxed) + 1;
            hits.store(count, Relaxed);
            if count.is_multiple_of(Clock::HITS_PER_NOTE) {
                self.clock.note_hits();
            }
        }
        if self.detour.policy_locks {
            let mut state = self.home(frame.page()).lock();
            state.policy.hit(Slot::new(frame.slot()), access);
        } else if access == Access::Scan {
            self.clock.touch_by_scan(frame.history());
        } else {
            self.clock.touch(frame.history());
        }
    }

    /// The frame of `page`, once no census is running.
    pub(crate) fn find_unhalted(&self, page: PageId) -> Option<Frame<'_>> {
        while self.detour.is_halted() {
            drop(self.home(page).lock());
        }
        self.find(page)
    }

    /// Holds the page in `frame` without returning to an executor.
    pub(crate) fn hold_in<'a, H: Hold<'a>>(
        &'a self,
        frame: Frame<'a>,
        request: Request,
    ) -> Result<Lookup<H>> {
        if request.tracking == Tracking::Thread
            && let Some(hold) = H::acquire_quickly(frame, request.page, ThreadIndex::current())
        {
            return Ok(Lookup::Held(hold));
        }
        let mut outcome = H::acquire(frame, request);
        if matches!(outcome, Err(Refusal::Latched)) {
            // An evictor latches a frame for a moment before it backs off, under this lock.
            let _no_evictor = self.home(request.page).lock();
            outcome = H::acquire(frame, request);
        }
        Lookup::of(outcome, request.page)
    }

    /// Holds a page, loading it if need be. `None` only for [`Patience::Try`].
    pub(crate) fn fetch<'a, H: Hold<'a>>(
        &'a self,
        request: Request,
        access: Access,
    ) -> Result<Option<H>> {
        self.fetch_or(request, access, |file, loading| self.load(file, loading))
    }

    /// Holds a page, calling `fill` for its bytes if it is not resident.
    pub(super) fn fetch_or<'a, H: Hold<'a>>(
        &'a self,
        request: Request,
        access: Access,
        fill: impl FnOnce(&AttachedFile, Loading<'a>) -> Result<Loading<'a>>,
    ) -> Result<Option<H>> {
        debug_assert!(request.patience != Patience::Yield);
        let page = request.page;
        loop {
            if let Some(frame) = self.find_unhalted(page) {
                match self.hold_in(frame, request)? {
                    Lookup::Held(hold) => {
                        self.record_hit(frame, access);
                        return Ok(Some(hold));
                    }
                    Lookup::Latched => return Ok(None),
                    Lookup::Absent => {}
                }
            }
            let files = self.files.current();
            let file = files.get(page.file())?;
            match self.reserve(file, page, Arrival::Demand(access), None)? {
                Reservation::Ours(loading) => {
                    let loaded = fill(file, loading)?;
                    return Ok(Some(H::from_load(loaded, request.tracking)));
                }
                Reservation::Theirs(frame) => frame.wait_while_reserved(page),
                Reservation::NoFrame => {}
            }
        }
    }

    /// [`fetch`](Self::fetch) for a caller that blocks.
    #[inline(never)]
    pub(crate) fn fetch_blocking<'a, H: Hold<'a>>(
        &'a self,
        page: PageId,
        tracking: Tracking,
        access: Access,
    ) -> Result<H> {
        let request = Request::blocking(page, tracking);
        loop {
            if let Some(hold) = self.fetch(request, access)? {
                return Ok(hold);
            }
        }
    }
}
