//! What the kinds of hold have in common, and the one attempt that a hit makes for each.

use super::parking::finish_now;
use super::threads::{Entry, Mode, Row};
use super::{
    Exclusive, Frame, Frames, Home, Loading, Pinned, Refusal, Request, Shared, Stamp, Tracking,
};
use crate::page_id::PageId;

/// What a fetch can end with.
pub(crate) trait Hold<'a>: Sized {
    /// The common case: no waiting, no retry.
    fn acquire_quickly(frame: Frame<'a>, page: PageId, row: &'a Row) -> Option<Self>;

    /// Whether the frame has an invitation for this kind of hold. Only a hint.
    #[inline(always)]
    fn is_invited(_: Home<'a>, _: impl FnOnce() -> Stamp) -> bool {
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
    fn is_invited(home: Home<'a>, stamp: impl FnOnce() -> Stamp) -> bool {
        home.invites(stamp())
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
