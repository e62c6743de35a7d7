//! A frame's way from empty, through loading and resident, to claimed and empty again.

use std::mem;

use super::latch::Latch;
use super::pending::Pending;
use super::{EmptyFrame, Frame, Frames, Saving, Tenant};
use crate::page_id::Lsn;
use crate::sync::atomic::Ordering::Relaxed;

impl Frames {
    /// Reserves the frame for a page. Others who want that page wait until it is published.
    pub(crate) fn start_load(&self, empty: EmptyFrame, tenant: Tenant) -> Loading<'_> {
        let frame = self.get(empty.id());
        frame.store_tenant(tenant);
        frame.descriptor.status.reserve_empty(self.fenced);
        Loading { frame }
    }

    /// Returns the memory of these frames, given in ascending order, to the system.
    pub(crate) fn release_memory(&self, frames: &mut [EmptyFrame]) {
        for run in frames.chunk_by(|low, high| low.id().0 + 1 == high.id().0) {
            // SAFETY: a run has no gaps, so the caller owns every frame in it.
            unsafe { self.arena.release(run[0].id(), run[run.len() - 1].id()) };
        }
    }

    /// Tells how many frames are meant to be in use.
    pub(crate) fn expect_use_of(&self, frames: usize) {
        self.arena.limit_huge_pages(frames);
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
        self.frame.store_lsn(lsn);
    }

    pub(super) fn open_with(self, make_ready: impl FnOnce(&Latch), pins: u32) -> Frame<'a> {
        make_ready(&self.frame.descriptor.latch);
        (self.frame).status_changed(self.frame.descriptor.status.open(pins));
        self.frame
    }

    /// Publishes the page with nobody holding it.
    pub(crate) fn publish(self) {
        self.open_with(|latch| latch.share_loaded(0), 0);
    }

    pub(crate) fn abandon(self) -> EmptyFrame {
        self.frame.vacate()
    }
}

/// What keeps a page from being taken out of its frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// A guard or a pin.
    Held,
    /// The pool's own I/O, which will end by itself.
    Busy,
    /// Unsaved changes.
    Dirty,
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
        let (latch, status) = (self.descriptor.latch.load(), self.descriptor.status.load());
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
        self.visible_obstacle().or_else(|| {
            let mut announced = self.announcements(self.descriptor.latch.load());
            announced.next().map(|_| Obstacle::Held)
        })
    }

    /// Takes a resident page from everyone else, without waiting for any of them. The caller
    /// holds the lock of the page's instance.
    pub(crate) fn claim(self, if_dirty: IfDirty) -> Result<Claimed<'a>, Obstacle> {
        let (latch, status) = (&self.descriptor.latch, &self.descriptor.status);
        loop {
            let seen = latch.load();
            if let Some(obstacle) = self.visible_obstacle() {
                return Err(obstacle);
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
                pending.complete_now(None, 0).ok_or(Obstacle::Held)?;
                break;
            }
        }
        // The latch keeps the dirty state still; pins are shut out by the exchange itself.
        let obstacle = loop {
            let seen = status.load();
            if seen.pins() > 0 {
                break Obstacle::Held;
            } else if seen.is_busy() {
                break Obstacle::Busy;
            } else if seen.is_dirty() && if_dirty == IfDirty::Refuse {
                break Obstacle::Dirty;
            } else if status.try_reserve(seen) {
                return Ok(Claimed { frame: self });
            }
        };
        latch.unlock(0);
        self.released();
        Err(obstacle)
    }

    fn vacate(self) -> EmptyFrame {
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
            self.descriptor.latch.unlock(0);
        }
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

    /// Drops the page, with any changes.
    pub(crate) fn vacate(self) -> EmptyFrame {
        let frame = self.frame;
        mem::forget(self);
        frame.vacate()
    }

    /// Copies a clean page to another frame, to be published once this one is vacated.
    pub(crate) fn copy_to(&self, empty: EmptyFrame) -> Loading<'a> {
        let mut copy = self.frame.frames.start_load(empty, self.frame.tenant());
        let bytes = self.bytes();
        copy.buffer()[..bytes.len()].copy_from_slice(bytes);
        copy.set_lsn(self.frame.lsn());
        for (to, from) in copy.frame.history().iter().zip(self.frame.history()) {
            to.store(from.load(Relaxed), Relaxed);
        }
        copy
    }
}

impl Drop for Claimed<'_> {
    fn drop(&mut self) {
        self.frame.descriptor.latch.unlock(0);
        (self.frame).status_changed(self.frame.descriptor.status.open(0));
    }
}
