//! A frame's way from empty, through loading and resident, to claimed and empty again.

use std::mem;

use super::acquire::Pending;
use super::{Exclusive, Obstacle, Pinned};
use crate::frame::state::latch::Latch;
use crate::frame::threads::rows::{Holder, Mode};
use crate::frame::{Frame, FrameId, Frames, PageInfo, Saving};
use crate::page_id::Lsn;
use crate::sync::atomic::Ordering::Relaxed;

/// The ownership of a frame that holds no page. There is one such token for each (rule 4).
#[derive(PartialEq, Eq, PartialOrd, Ord)]
#[must_use = "a dropped frame is lost to the pool"]
pub(crate) struct EmptyFrame(FrameId);

impl EmptyFrame {
    pub(crate) fn id(&self) -> FrameId {
        self.0
    }
}

impl Frames {
    /// The lowest frame that was never used, if the ceiling leaves one.
    pub(crate) fn take_unused(&self) -> Option<EmptyFrame> {
        let next = |used: u32| (self.ceiling() > used as usize).then_some(used + 1);
        let used = self.highest_used.fetch_update(Relaxed, Relaxed, next);
        Some(EmptyFrame(FrameId(used.ok()? + 1)))
    }

    /// Reserves the frame for a page and enters it in the table. Others who want that page wait
    /// until it is published. The caller holds the lock of the page's instance (rule 6).
    pub(crate) fn start_load(&self, empty: EmptyFrame, info: PageInfo) -> Loading<'_> {
        let frame = self.get(empty.id());
        frame.store_info(info);
        (frame.descriptor.status).reserve_empty(self.fenced, info.read_only);
        self.table.insert(info.page, frame.id(), info.account);
        Loading { frame }
    }

    /// Returns the memory of these frames, given in ascending order, to the system.
    pub(crate) fn release_memory(&self, frames: &mut [EmptyFrame]) {
        for run in frames.chunk_by(|low, high| low.id().0 + 1 == high.id().0) {
            let first = run[0].id().index();
            // SAFETY: a run has no gaps, so the caller owns every frame in it.
            unsafe { self.arena.release(first, first + run.len() - 1) };
        }
    }
}

/// A frame whose page is being read. It must end in a hold, `publish` or `abandon`.
#[must_use = "others wait for the page"]
pub(crate) struct Loading<'a> {
    pub(super) frame: Frame<'a>,
}

impl<'a> Loading<'a> {
    pub(crate) fn frame(&self) -> Frame<'a> {
        self.frame
    }

    /// The whole frame, the file's trailer included.
    pub(crate) fn buffer(&mut self) -> &mut [u8] {
        // SAFETY: nobody can latch a frame that is not ready, and this token replaced the frame's
        // only `EmptyFrame` (rule 4).
        unsafe { self.frame.all_bytes().get_mut() }
    }

    pub(crate) fn set_lsn(&mut self, lsn: Lsn) {
        self.frame.descriptor.lsn.store(lsn.into(), Relaxed);
    }

    /// A pin that holds the page from the moment that it is published.
    pub(crate) fn pin(&self) -> Pinned<'a> {
        self.frame.descriptor.status.pin_reserved();
        Pinned::new(self.frame, self.frame.note(Mode::Pinned, Holder::Anyone))
    }

    pub(in crate::frame) fn open_with(self, make_ready: impl FnOnce(&Latch)) -> Frame<'a> {
        make_ready(&self.frame.descriptor.latch);
        (self.frame).status_changed(self.frame.descriptor.status.open());
        self.frame
    }

    /// Publishes the page with nobody latching it.
    pub(crate) fn publish(self) {
        self.open_with(|latch| latch.share_loaded(0));
    }

    /// The caller holds the lock of the page's instance.
    pub(crate) fn abandon(self) -> EmptyFrame {
        self.frame.vacate()
    }
}

/// Whether a dirty page may be claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfDirty {
    Claim,
    Refuse,
}

impl<'a> Frame<'a> {
    /// What a claim would meet, leaving aside announced readers and the dirty state.
    pub(crate) fn visible_obstacle(self) -> Option<Obstacle> {
        // In this order, or a claim that ends in between would pass for a guard.
        let (status, latch) = (self.descriptor.status.load(), self.descriptor.latch.load());
        if status.is_reserved() {
            Some(Obstacle::Busy)
        } else if latch.readers() + status.pins() > 0 || latch.has_writer() {
            Some(Obstacle::Held)
        } else {
            (status.is_writing() || latch.is_copying()).then_some(Obstacle::Busy)
        }
    }

    /// The same with announced readers, which costs a cache line for each thread.
    pub(crate) fn obstacle(self) -> Option<Obstacle> {
        let announced = (self.announced_readers() > 0).then_some(Obstacle::Held);
        announced.or_else(|| self.visible_obstacle())
    }

    /// Takes a resident page from everyone else, without waiting for any of them. The caller
    /// holds the lock of the page's instance.
    pub(crate) fn claim(self, if_dirty: IfDirty) -> Result<Claimed<'a>, Obstacle> {
        let latch = &self.descriptor.latch;
        loop {
            let seen = latch.load();
            if let Some(obstacle) = self.visible_obstacle() {
                return Err(self.obstacle().unwrap_or(obstacle));
            }
            if seen.is_idle() {
                if latch.try_lock_idle(seen) {
                    break;
                }
            } else if !seen.is_ready() {
                return Err(Obstacle::Busy);
            } else if !seen.has_writer()
                && let Some(pending) = Pending::try_new(self, seen)
            {
                pending.complete_now(None, 0)?;
                break;
            }
        }
        self.reserve_latched(if_dirty)
            .inspect_err(|_| self.unlock())
    }

    /// Turns the caller's write latch into a claim. The latch keeps the dirty state still; pins are
    /// shut out by the exchange itself.
    fn reserve_latched(self, if_dirty: IfDirty) -> Result<Claimed<'a>, Obstacle> {
        loop {
            let seen = self.descriptor.status.load();
            if seen.pins() > 0 {
                return Err(Obstacle::Held);
            } else if seen.is_busy() {
                return Err(Obstacle::Busy);
            } else if seen.is_dirty() && if_dirty == IfDirty::Refuse {
                return Err(Obstacle::Dirty);
            } else if self.descriptor.status.try_reserve(seen) {
                return Ok(Claimed { frame: self });
            }
        }
    }

    fn vacate(self) -> EmptyFrame {
        self.frames.table.remove(self.page(), self.id());
        self.descriptor.latch.vacate();
        let status = self.descriptor.status.vacate();
        if status.is_dirty() {
            self.forget_changes();
        }
        self.status_changed(status);
        EmptyFrame(self.id())
    }

    /// Ends the write latch of a guard that was leaked, so that its page can be saved.
    ///
    /// # Safety
    /// No guard of the pool is alive, and no other thread can latch or claim a page.
    pub(crate) unsafe fn end_leaked_write(self) {
        if self.descriptor.latch.load().is_exclusive() {
            self.unlock();
        }
    }
}

impl<'a> Exclusive<'a> {
    /// Like [`Frame::claim`], with no other holder in between. A refusal releases the latch.
    pub(crate) fn into_claim(self) -> Result<Claimed<'a>, Obstacle> {
        let claimed = self.frame.reserve_latched(IfDirty::Claim)?;
        let frames = self.frame.frames;
        frames.end_note(frames.real(self.slot));
        mem::forget(self);
        Ok(claimed)
    }
}

/// A page that nobody else can latch or pin. Dropping the claim gives it back to them.
pub(crate) struct Claimed<'a> {
    frame: Frame<'a>,
}

impl<'a> Claimed<'a> {
    pub(crate) fn frame(&self) -> Frame<'a> {
        self.frame
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: a claim holds the write latch (rule 2).
        unsafe { self.frame.usable_bytes().get() }
    }

    /// The whole frame, the file's trailer included.
    pub(crate) fn buffer(&mut self) -> &mut [u8] {
        // SAFETY: a claim holds the write latch (rule 2), and this is borrowed from its only token.
        unsafe { self.frame.all_bytes().get_mut() }
    }

    /// Starts the write of a page that is dirty. It must end before the claim does.
    pub(crate) fn start_save(&self) -> Saving<'a> {
        self.frame.start_save()
    }

    /// Drops the page, with any changes. The caller holds the lock of its instance.
    pub(crate) fn vacate(self) -> EmptyFrame {
        let frame = self.frame;
        mem::forget(self);
        frame.vacate()
    }

    /// Moves a clean page to another frame, and returns this one. The same lock is held.
    pub(crate) fn move_to(self, empty: EmptyFrame) -> EmptyFrame {
        let from = self.frame;
        let info = PageInfo {
            page: from.page(),
            account: from.account(),
            slot: from.slot(),
            read_only: from.descriptor.status.peek().is_read_only(),
        };
        let mut copy = from.frames.start_load(empty, info);
        copy.buffer()[..self.bytes().len()].copy_from_slice(self.bytes());
        copy.set_lsn(from.lsn());
        for (to, from) in copy.frame.history().iter().zip(from.history()) {
            to.store(from.load(Relaxed), Relaxed);
        }
        let vacated = self.vacate();
        copy.publish();
        vacated
    }
}

impl Drop for Claimed<'_> {
    fn drop(&mut self) {
        self.frame.descriptor.latch.unlock(0);
        (self.frame).status_changed(self.frame.descriptor.status.open());
    }
}
