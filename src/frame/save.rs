//! The dirty state of pages, and the steps of saving one.
//!
//! A save trades the dirty flag for the writing flag while no writer can run, and copies the page
//! out. A change after that sets the dirty flag again, and so does a failed write. The page cannot
//! be evicted while either flag is set (rule 5).

use std::collections::HashMap;
use std::mem;

use super::parking::finish_now;
use super::region::{Density, ZeroedArray};
use super::suspects::Suspects;
use super::threads::{Mode, Tally};
use super::wait_queue::Awaited;
use super::{EmptyFrame, Exclusive, Frame, FrameId, Frames, Patience, Refusal, status};
use crate::error::Result;
use crate::page_id::{Lsn, PageId};
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::{Mutex, Spin};

pub(super) struct DirtyTracker {
    suspects: Suspects,
    /// For each frame, the first LSN set since its last save began, or 0.
    first_lsn: ZeroedArray<AtomicU64>,
    /// The first LSNs of the saves in flight. They move here and back under this lock.
    in_flight: Mutex<HashMap<FrameId, u64>>,
}

impl DirtyTracker {
    pub(super) fn new(frames: usize) -> Result<Self> {
        Ok(Self {
            suspects: Suspects::new(frames)?,
            first_lsn: ZeroedArray::new(frames, Density::Sparse)?,
            in_flight: Mutex::default(),
        })
    }
}

impl Frames {
    pub(crate) fn unsaved_count(&self) -> usize {
        self.threads.sum(Tally::UnsavedPages) as usize
    }

    /// Every frame whose page was unsaved before the call and still is.
    pub(crate) fn unsaved(&self) -> impl Iterator<Item = Frame<'_>> {
        let suspects = self.dirty.suspects.iter(self.mint.highest());
        let suspects = suspects.map(|id| self.get(id));
        suspects.filter(|frame| frame.confirm_unsaved())
    }

    /// The unsaved pages, each with the first LSN that the storage lacks.
    pub(crate) fn unsaved_lsns(&self) -> Vec<(PageId, Lsn)> {
        let frames: Vec<_> = self.unsaved().collect();
        let in_flight = self.dirty.in_flight.lock();
        let describe = |frame: Frame<'_>| {
            let current = || frame.first_lsn().load(Relaxed);
            let lsn = in_flight.get(&frame.id()).copied().unwrap_or_else(current);
            Some((frame.resident().filter(|_| frame.is_unsaved())?, lsn.into()))
        };
        frames.into_iter().filter_map(describe).collect()
    }

    /// Spares checkpoints a frame that may stay empty for long.
    pub(crate) fn acquit(&self, frame: &EmptyFrame) {
        self.dirty.suspects.set(frame.id(), false);
    }

    fn first_change(&self, id: FrameId) {
        self.dirty.suspects.set(id, true);
        if !self.get(id).descriptor.status.set_dirty().is_unsaved() {
            self.threads.add(Tally::UnsavedPages, 1);
        }
    }
}

/// How an attempt to save a page began.
pub(crate) enum SaveAttempt<'a> {
    Started(Copying<'a>),
    /// The storage has every change, or the page has left the frame.
    Needless,
    /// A writer or another save is in the way.
    Blocked,
}

impl<'a> Frame<'a> {
    fn first_lsn(self) -> &'a AtomicU64 {
        &self.frames.dirty.first_lsn[self.id().index()]
    }

    /// The caller holds the write latch, which orders the flag against `start_save`.
    pub(super) fn mark_dirty(self) {
        if !self.descriptor.status.peek().is_dirty() {
            self.frames.first_change(self.id());
        }
    }

    pub(super) fn note_first_lsn(self, lsn: Lsn) {
        let first = self.first_lsn();
        if first.load(Relaxed) == 0 {
            // A failed save may be putting an older one back.
            let _ = first.compare_exchange(0, lsn.into(), Relaxed, Relaxed);
        }
    }

    pub(super) fn forget_changes(self) {
        self.frames.threads.add(Tally::UnsavedPages, -1);
        if self.first_lsn().load(Relaxed) != 0 {
            self.first_lsn().store(0, Relaxed);
        }
    }

    /// Whether a suspect is unsaved. If it is not, it stops being one.
    fn confirm_unsaved(self) -> bool {
        if self.is_unsaved() {
            return true;
        }
        let seen = self.descriptor.latch.load();
        if seen.is_ready()
            && !seen.is_exclusive()
            && !seen.is_copying()
            && self.descriptor.latch.try_start_copy(seen)
        {
            let _no_writers = Copying { frame: self };
            if !self.is_unsaved() {
                self.frames.dirty.suspects.set(self.id(), false);
            }
        }
        false
    }

    /// The caller keeps writers and other savers out, and the page is dirty and not being written.
    pub(super) fn start_save(self) -> Saving<'a> {
        let logged = self.first_lsn().load(Relaxed) != 0;
        if logged {
            let mut in_flight = self.frames.dirty.in_flight.lock();
            in_flight.insert(self.id(), self.first_lsn().swap(0, Relaxed));
        }
        self.descriptor.status.start_write();
        Saving {
            frame: self,
            logged,
        }
    }

    /// Keeps writers out of `page` for a copy. It passes waiting writers, as it is brief, and so
    /// never waits for a thread that waits for the caller's own read guard.
    fn try_copy(self, page: PageId) -> Result<Copying<'a>, Refusal> {
        let spin = Spin::default();
        loop {
            let seen = self.latch_of(page)?;
            if seen.is_exclusive() {
                return Err(match self.own_guard(seen) {
                    Some(Mode::Exclusive) => Refusal::OwnGuard,
                    _ => Refusal::Latched,
                });
            }
            if seen.is_copying() {
                spin.relax();
            } else if self.descriptor.latch.try_start_copy(seen) {
                return Ok(Copying { frame: self });
            }
        }
    }

    /// What the status word alone says of saving `page`: `None` if it is worth latching.
    fn save_verdict(self, page: PageId, status: status::Snapshot) -> Option<SaveAttempt<'a>> {
        if !status.is_unsaved() || self.page() != page {
            return Some(SaveAttempt::Needless);
        }
        status.is_writing().then_some(SaveAttempt::Blocked)
    }

    fn save_with(self, page: PageId, patience: Patience) -> Result<SaveAttempt<'a>, Refusal> {
        let verdict = || self.save_verdict(page, self.descriptor.status.load());
        if let Some(verdict) = verdict() {
            return Ok(verdict);
        }
        match finish_now(self.take_turn(Awaited::Copy, patience, |_| self.try_copy(page))) {
            Ok(copying) => Ok(verdict().unwrap_or(SaveAttempt::Started(copying))),
            Err(Refusal::OwnGuard) => Err(Refusal::OwnGuard),
            Err(_) => Ok(SaveAttempt::Blocked),
        }
    }

    /// Starts to save `page` if that takes no waiting.
    pub(crate) fn try_save(self, page: PageId) -> SaveAttempt<'a> {
        (self.save_with(page, Patience::Try)).unwrap_or(SaveAttempt::Blocked)
    }

    /// Starts to save `page`, unless the storage has, or gets meanwhile, all its changes so far.
    /// Fails only if the calling thread holds its write latch.
    pub(crate) fn save(self, page: PageId) -> Result<Option<Copying<'a>>, Refusal> {
        let (spin, start) = (Spin::default(), self.descriptor.status.load());
        // The second of two writes began after this call did, so rival savers cannot starve it.
        while self.descriptor.status.load().saves_since(start) < 2 {
            match self.save_with(page, Patience::Block)? {
                SaveAttempt::Started(copying) => return Ok(Some(copying)),
                SaveAttempt::Needless => break,
                SaveAttempt::Blocked => {
                    self.wait_for_io(|| false);
                    spin.relax();
                }
            }
        }
        Ok(None)
    }
}

impl<'a> Exclusive<'a> {
    /// Starts to save the page as it is now. It stays dirty, since this latch can change it more.
    pub(crate) fn start_save(&mut self) -> Saving<'a> {
        // No new save can start under the write latch.
        while self.frame.descriptor.status.load().is_writing() {
            self.frame.wait_for_io(|| false);
        }
        let saving = self.frame.start_save();
        self.frame.mark_dirty();
        saving
    }
}

/// The right to copy a dirty page out. Writers wait for it, so it is held only for the copy.
pub(crate) struct Copying<'a> {
    frame: Frame<'a>,
}

impl<'a> Copying<'a> {
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the copying flag keeps writers and eviction out like a read latch (rule 1).
        unsafe { self.frame.usable_bytes().get() }
    }

    pub(crate) fn start_save(&self) -> Saving<'a> {
        self.frame.start_save()
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        self.frame.descriptor.latch.end_copy();
        self.frame.released();
    }
}

/// A write in flight. Dropping it, rather than calling `succeed`, leaves the page dirty.
pub(crate) struct Saving<'a> {
    frame: Frame<'a>,
    /// Whether it has an entry in `in_flight`.
    logged: bool,
}

impl<'a> Saving<'a> {
    pub(crate) fn frame(&self) -> Frame<'a> {
        self.frame
    }

    pub(crate) fn succeed(self) {
        let Self { frame, logged } = self;
        mem::forget(self);
        if logged {
            frame.frames.dirty.in_flight.lock().remove(&frame.id());
        }
        let status = frame.descriptor.status.finish_write();
        if !status.is_dirty() {
            frame.frames.threads.add(Tally::UnsavedPages, -1);
        }
        frame.status_changed(status);
    }
}

impl Drop for Saving<'_> {
    fn drop(&mut self) {
        if self.logged {
            let mut in_flight = self.frame.frames.dirty.in_flight.lock();
            if let Some(first) = in_flight.remove(&self.frame.id()) {
                self.frame.first_lsn().store(first, Relaxed);
            }
        }
        (self.frame).status_changed(self.frame.descriptor.status.fail_write());
    }
}
