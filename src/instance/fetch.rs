//! The general path: from a page id to a hold on the page, whatever it takes.

use super::evict::Need;
use super::files::AttachedFile;
use super::load::Reservation;
use super::{Core, Operation};
use crate::error::{Error, IoOp, Result};
use crate::foreign::try_event;
use crate::frame::{
    Event, Exclusive, Frame, Hold, Holder, Loading, Patience, Refusal, Request, Shared, finish_now,
};
use crate::page_id::PageId;
use crate::replacer::{Access, Arrival};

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
            Err(Refusal::ReadOnly) => Err(Error::ReadOnly(page.file())),
        }
    }
}

impl Core {
    /// The frame of `page`, probably. A caller that must not wait passes a halt.
    #[inline]
    pub(crate) fn find(&self, page: PageId) -> Option<Frame<'_>> {
        while self.instances.is_halted() && self.enter().is_ok() {
            drop(self.instances.lock_for(page));
        }
        self.frames.find(page)
    }

    /// Tells the statistics and the policy of a hit.
    pub(crate) fn record_hit<'a>(&self, hold: &impl Hold<'a>, access: Access) {
        hold.frame().count_hit();
        self.instances.tell_of_hit(hold.frame(), access);
        hold.renew_bias();
    }

    /// Tells the subscriber of a miss. The error is its panic.
    pub(crate) fn record_miss(&self, page: PageId) -> Result<()> {
        try_event!(self.frames.foreign(), TRACE, %page, "miss")
            .map_err(|error| Error::io(IoOp::Read, Some(page), error))
    }

    pub(crate) fn observe<'a, H: Hold<'a>>(&self, hold: &H, access: Access) {
        let operation = if H::WRITES {
            Operation::Write
        } else {
            Operation::Read
        };
        (self.instances).observe(hold.frame().page(), operation, access);
    }

    /// Holds the page in `frame` without returning to an executor.
    pub(crate) fn hold_in<'a, H: Hold<'a>>(
        &'a self,
        frame: Frame<'a>,
        request: Request,
    ) -> Result<Lookup<H>> {
        // A caller that must not wait still gets a page that is at hand.
        if let Err(error) = self.enter() {
            let at_once = Request::new(request.page, Patience::Try, request.holder);
            return match H::acquire(frame, at_once) {
                Err(Refusal::Latched) if request.patience != Patience::Try => Err(error),
                outcome => Lookup::of(outcome, request.page),
            };
        }
        let mut outcome = H::acquire(frame, request);
        if matches!(outcome, Err(Refusal::Latched)) {
            // An evictor latches a frame for a moment before it backs off, under this lock.
            let _no_evictor = self.instances.lock_for(request.page);
            outcome = H::acquire(frame, request);
        }
        Lookup::of(outcome, request.page)
    }

    pub(crate) fn try_upgrade<'a>(&self, latch: Shared<'a>) -> Result<Exclusive<'a>, Shared<'a>> {
        latch.try_upgrade().or_else(|latch| {
            // As in `hold_in`.
            let _no_evictor = (self.enter()).map(|_| self.instances.lock_for(latch.frame().page()));
            latch.try_upgrade()
        })
    }

    /// Holds a page, loading it if need be. `None` only for [`Patience::Try`].
    #[inline(always)]
    pub(crate) fn fetch<'a, H: Hold<'a>>(
        &'a self,
        request: Request,
        access: Access,
    ) -> Result<Option<H>> {
        let hold = self.fetch_or(request, access, |file, loading| {
            let loaded = self.load(file, loading)?;
            if let Err(error) = self.record_miss(request.page) {
                loaded.publish();
                return Err(error);
            }
            Ok(loaded)
        })?;
        Ok(hold.inspect(|hold| self.observe(hold, access)))
    }

    /// [`fetch`](Self::fetch) for a caller that blocks.
    #[inline(always)]
    pub(crate) fn fetch_blocking<'a, H: Hold<'a>>(
        &'a self,
        page: PageId,
        holder: Holder,
        access: Access,
    ) -> Result<H> {
        let hold = self.fetch(Request::new(page, Patience::Block, holder), access)?;
        Ok(hold.expect("a request that blocks is not turned away"))
    }

    /// Holds a page, calling `fill` for its bytes if it is not resident.
    #[inline(always)]
    fn fetch_or<'a, H: Hold<'a>>(
        &'a self,
        request: Request,
        access: Access,
        fill: impl FnOnce(&AttachedFile, Loading<'a>) -> Result<Loading<'a>>,
    ) -> Result<Option<H>> {
        debug_assert!(request.patience != Patience::Yield);
        let page = request.page;
        loop {
            match (self.find(page)).map_or(Ok(Lookup::Absent), |it| self.hold_in(it, request))? {
                Lookup::Held(hold) => {
                    self.record_hit(&hold, access);
                    return Ok(Some(hold));
                }
                Lookup::Latched => return Ok(None),
                Lookup::Absent => {}
            }
            let files = self.enter()?.files.current();
            let file = files.get(page.file())?;
            if H::WRITES {
                file.pages.check_writable()?;
            }
            match self.reserve(file, page, Arrival::Demand(access), Need::Demand)? {
                Reservation::Ours(loading) => {
                    loading.frame().count(Event::Miss);
                    return Ok(Some(H::from_load(fill(file, loading)?, request.holder)));
                }
                Reservation::Theirs(frame) => {
                    finish_now(frame.wait_while_reserved(page, Patience::Block));
                }
                Reservation::NoFrame => {}
            }
        }
    }

    /// Latches a page and zeroes it, without reading it.
    pub(crate) fn overwrite(&self, page: PageId) -> Result<Exclusive<'_>> {
        let request = Request::new(page, Patience::Block, Holder::Thread);
        let latch = self.fetch_or(request, Access::Normal, |_, loading| {
            // There is no page yet that a failure could publish.
            let _ = self.record_miss(page);
            Ok(loading)
        })?;
        let latch = latch.expect("a request that blocks is not turned away");
        Ok(self.blank(latch, Operation::Overwrite))
    }

    /// Zeroes a page that was not read. Until then its latch hides what the frame held before.
    pub(super) fn blank<'a>(
        &self,
        mut latch: Exclusive<'a>,
        operation: Operation,
    ) -> Exclusive<'a> {
        latch.blank();
        (self.instances).observe(latch.frame().page(), operation, Access::Normal);
        latch
    }
}
