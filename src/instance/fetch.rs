//! From a page id to a hold on the page: the hit path, and the loop around everything else.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::load::Reservation;
use super::{AttachedFile, Core, Event};
use crate::error::{Error, Result};
use crate::frame::{
    Frame, FrameId, HitPath, Hold, Loading, Patience, Refusal, Request, Stamp, ThreadIndex,
    Tracking,
};
use crate::page_id::PageId;
use crate::replacer::{Access, Arrival, Clock};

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

/// A hit that is about to be counted, in a counter that only the calling thread writes.
struct NextHit<'a> {
    counter: &'a AtomicU64,
    count: u64,
}

impl<'a> NextHit<'a> {
    #[inline(always)]
    fn of(counter: &'a AtomicU64) -> Self {
        let count = counter.load(Relaxed) + 1;
        Self { counter, count }
    }

    #[inline(always)]
    fn is_news_to_the_clock(&self) -> bool {
        self.count.is_multiple_of(Clock::HITS_PER_NOTE)
    }

    #[inline(always)]
    fn count(self) {
        self.counter.store(self.count, Relaxed);
    }
}

impl Core {
    /// The hit path, for the calling thread's own use. When pages miss the processor's caches, its
    /// instruction count decides how many of those misses overlap.
    #[inline(always)]
    pub(crate) fn hit<'a, H: Hold<'a>>(&'a self, page: PageId) -> Option<H> {
        let thread = ThreadIndex::cached();
        let row = self.frames.row(thread);
        // In the main file the counter follows from the id alone. A store whose address waits for
        // the descriptor holds up the hits that follow.
        let by_id = || &row.hits[self.routing.counter_of(page)];
        let (frame, hits) = match self.frames.home_for_hit(page) {
            Some(home) if H::is_invited(home, || self.stamp()) => {
                let next = NextHit::of(by_id());
                if next.is_news_to_the_clock() {
                    return None;
                }
                return H::acquire_invited(home, row).inspect(|_| next.count());
            }
            Some(home) => (home.frame(), by_id()),
            None => {
                // For the layout alone: where pages come and go, misses outweigh two jumps.
                std::hint::cold_path();
                let frame = self.frames.get_for_hit(self.table.guess(page))?;
                match self.routing.has_counter_for(page) {
                    true => (frame, by_id()),
                    false => (frame, self.counters.hits(thread, frame.account())),
                }
            }
        };
        let next = NextHit::of(hits);
        if next.is_news_to_the_clock() || !self.clock.is_current(frame.history()) {
            return None;
        }
        H::acquire_quickly(frame, page, row).inspect(|_| next.count())
    }

    #[inline(always)]
    fn stamp(&self) -> Stamp {
        Stamp(self.clock.stamp())
    }

    /// Lets hits go on. The caller keeps a census out, by the lock of any instance.
    pub(super) fn resume_hits(&self) {
        self.frames.set_hit_path(if self.policy_locks {
            HitPath::Closed
        } else if self.spare.gives_homes() {
            HitPath::AtHome
        } else {
            HitPath::ByTable
        });
    }

    /// Notes that `page` is about to enter `frame`, under the lock of its instance. Once one page
    /// is away from home, all are looked for in the table.
    pub(super) fn note_placement(&self, page: PageId, frame: FrameId) {
        if self.spare.gives_homes() && FrameId::home_of(page) != Some(frame) {
            self.spare.stop_giving_homes();
            self.resume_hits();
        }
    }

    /// Tells the statistics and the policy of a hit.
    pub(crate) fn record_hit<'a>(&self, hold: &impl Hold<'a>, access: Access) {
        let frame = hold.frame();
        let thread = ThreadIndex::current();
        if thread.is_shared() {
            self.counters.count(frame.account(), Event::Hit);
        } else {
            // The counter that the hit path left this to.
            let hits = match self.routing.has_counter_for(frame.page()) {
                true => &self.frames.row(thread).hits[self.routing.counter_of(frame.page())],
                false => self.counters.hits(thread, frame.account()),
            };
            let next = NextHit::of(hits);
            if next.is_news_to_the_clock() {
                self.clock.note_hits();
            }
            next.count();
        }
        if self.policy_locks {
            self.tell_policy_of_hit(frame, access);
        } else if access == Access::Scan {
            self.clock.touch_by_scan(frame.history());
        } else {
            let stamp = self.stamp();
            self.clock.touch(frame.history());
            if self.spare.gives_homes() {
                hold.invite_others(stamp);
            }
        }
    }

    /// The frame of `page`, once no census is running.
    #[inline]
    pub(crate) fn find_unhalted(&self, page: PageId) -> Option<Frame<'_>> {
        while self.frames.hits_are_halted() {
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
            && let Some(hold) =
                H::acquire_quickly(frame, request.page, self.frames.row(ThreadIndex::current()))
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
    #[inline(always)]
    pub(crate) fn fetch<'a, H: Hold<'a>>(
        &'a self,
        request: Request,
        access: Access,
    ) -> Result<Option<H>> {
        self.fetch_or(request, access, |file, loading| self.load(file, loading))
    }

    /// Holds a page, calling `fill` for its bytes if it is not resident.
    #[inline(always)]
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
                        self.record_hit(&hold, access);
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
                    let hold = H::from_load(loaded, request.tracking);
                    // Only now, when a subscriber's panic would release the page.
                    tracing::trace!(%page, "miss");
                    return Ok(Some(hold));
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
