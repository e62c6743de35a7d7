//! The dirty state of pages, and the steps of saving one.
//!
//! A save trades the dirty flag for the writing flag while no writer can run, and copies the page
//! out. A change after that sets the dirty flag again, and so does a failed write. The page cannot
//! be evicted while either flag is set (rule 5).

mod dirty_set;

use std::mem;

pub(super) use dirty_set::DirtySet;

use super::state::status;
use super::threads::rows::Mode;
use super::wait::{Awaited, finish_now};
use super::{EmptyFrame, Event, Exclusive, Frame, FrameId, Frames, Gauge, Patience, Refusal};
use crate::error::{Error, Result};
use crate::page_id::{Lsn, PageId};
use crate::sync::Spin;
use crate::sync::atomic::Ordering::Relaxed;

impl Frames {
    /// Every frame whose page was unsaved before the call and still is.
    pub(crate) fn unsaved(&self) -> impl Iterator<Item = Frame<'_>> {
        let ids = self.dirty.iter(FrameId(self.highest_used.load(Relaxed)));
        (ids.map(|id| self.get(id))).filter(|frame| frame.confirm_unsaved())
    }

    /// The unsaved pages, each with the first LSN that the storage lacks.
    pub(crate) fn unsaved_lsns(&self) -> Vec<(PageId, Lsn)> {
        if self.foreign.is_forked() {
            return Vec::new();
        }
        let frames: Vec<_> = self.unsaved().collect();
        let in_flight = self.lsns_in_flight.lock();
        let describe = |frame: Frame<'_>| {
            let current = || frame.descriptor.first_lsn.load(Relaxed);
            let lsn = in_flight.get(&frame.id()).copied().unwrap_or_else(current);
            Some((frame.resident().filter(|_| frame.is_unsaved())?, lsn.into()))
        };
        frames.into_iter().filter_map(describe).collect()
    }

    /// Spares checkpoints a frame that may stay empty for long.
    pub(crate) fn mark_clean(&self, frame: &EmptyFrame) {
        self.dirty.set(frame.id(), false);
    }
}

/// How an attempt to save a page began.
pub(crate) enum SaveAttempt<'a> {
    Started(Copying<'a>),
    /// The storage has the changes, or the page has left the frame.
    Needless,
    /// A writer or another save is in the way.
    Blocked,
}

impl<'a> Frame<'a> {
    /// The caller holds the write latch, which orders the flag against `start_save`.
    pub(super) fn mark_dirty(self) {
        if !self.descriptor.status.peek().is_dirty() {
            self.frames.dirty.set(self.id(), true);
            if !self.descriptor.status.set_dirty().is_unsaved() {
                self.frames.counters.add(Gauge::UnsavedPages, 1);
            }
        }
    }

    pub(super) fn note_first_lsn(self, lsn: Lsn) {
        let first = &self.descriptor.first_lsn;
        if first.load(Relaxed) == 0 {
            // A failed save may be putting an older one back.
            let _ = first.compare_exchange(0, lsn.into(), Relaxed, Relaxed);
        }
    }

    pub(super) fn forget_changes(self) {
        self.frames.counters.add(Gauge::UnsavedPages, -1);
        if self.descriptor.first_lsn.load(Relaxed) != 0 {
            self.descriptor.first_lsn.store(0, Relaxed);
        }
    }

    /// Whether a frame of the dirty set is unsaved. If it is not, it leaves the set.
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
                self.frames.dirty.set(self.id(), false);
            }
        }
        false
    }

    /// The caller keeps writers and other savers out, and the page is dirty and not being written.
    pub(super) fn start_save(self) -> Saving<'a> {
        let logged = self.descriptor.first_lsn.load(Relaxed) != 0;
        if logged {
            let mut in_flight = self.frames.lsns_in_flight.lock();
            in_flight.insert(self.id(), self.descriptor.first_lsn.swap(0, Relaxed));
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
                let row = self.frames.rows.registered();
                return match row.and_then(|row| row.own_guard(page)) {
                    Some(Mode::Exclusive) => Err(Refusal::OwnGuard),
                    _ => Err(Refusal::Latched),
                };
            }
            if seen.is_copying() {
                spin.relax();
            } else if self.descriptor.latch.try_start_copy(seen) {
                return Ok(Copying { frame: self });
            }
        }
    }

    /// The changes that `page` has had so far, if it is in this frame.
    pub(crate) fn changes(self, page: PageId) -> Changes<'a> {
        let status = self.descriptor.status.load();
        Changes {
            frame: self,
            page,
            status,
        }
    }
}

/// The changes that a page had at one moment. It keeps its frame until they are saved.
#[derive(Clone, Copy)]
pub(crate) struct Changes<'a> {
    frame: Frame<'a>,
    page: PageId,
    status: status::Snapshot,
}

impl<'a> Changes<'a> {
    /// What the status word alone says of saving them: `None` if the page is worth latching.
    fn verdict(self) -> Option<SaveAttempt<'a>> {
        let now = self.frame.descriptor.status.load();
        // A write that was in flight lacks what had made the page dirty again. Later changes do not
        // count, so rival savers cannot starve this one.
        let needed = u64::from(self.status.is_writing()) + u64::from(self.status.is_dirty());
        let is_saved = !now.is_unsaved() || now.saves_since(self.status) >= needed;
        if is_saved || self.frame.page() != self.page {
            return Some(SaveAttempt::Needless);
        }
        now.is_writing().then_some(SaveAttempt::Blocked)
    }

    fn save_with(self, patience: Patience) -> Result<SaveAttempt<'a>> {
        if let Some(verdict) = self.verdict() {
            return Ok(verdict);
        }
        let try_copy = |_| self.frame.try_copy(self.page);
        match finish_now(self.frame.take_turn(Awaited::Copy, patience, try_copy)) {
            Ok(copying) => Ok(self.verdict().unwrap_or(SaveAttempt::Started(copying))),
            Err(Refusal::OwnGuard) => Err(Error::WouldDeadlock(self.page)),
            Err(_) => Ok(SaveAttempt::Blocked),
        }
    }

    /// Starts to save the page if that takes no waiting.
    pub(crate) fn try_save(self) -> SaveAttempt<'a> {
        (self.save_with(Patience::Try)).unwrap_or(SaveAttempt::Blocked)
    }

    /// Starts to save the page, unless the storage has these changes, or gets them meanwhile. Fails
    /// only if the calling thread holds its write latch.
    pub(crate) fn save(self) -> Result<Option<Copying<'a>>> {
        let spin = Spin::default();
        loop {
            match self.save_with(Patience::Block)? {
                SaveAttempt::Started(copying) => return Ok(Some(copying)),
                SaveAttempt::Needless => return Ok(None),
                SaveAttempt::Blocked => {
                    self.frame.wait_for_io(|| false);
                    spin.relax();
                }
            }
        }
    }
}

impl<'a> Exclusive<'a> {
    /// Starts to save the page as it is now. It stays dirty, since this latch can change it more.
    pub(crate) fn start_save(&mut self) -> Saving<'a> {
        self.wait_for_save();
        let saving = self.frame.start_save();
        self.frame.mark_dirty();
        saving
    }

    /// Waits for a write in flight, or the last step of a load. None starts under the write latch.
    pub(crate) fn wait_for_save(&self) {
        while self.frame.is_in_io() {
            self.frame.wait_for_io(|| false);
        }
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
    /// Whether it has an entry in `lsns_in_flight`.
    logged: bool,
}

impl<'a> Saving<'a> {
    pub(crate) fn frame(&self) -> Frame<'a> {
        self.frame
    }

    pub(crate) fn succeed(self) {
        let Self { frame, logged } = self;
        mem::forget(self);
        frame.count(Event::Write);
        if logged {
            frame.frames.lsns_in_flight.lock().remove(&frame.id());
        }
        let status = frame.descriptor.status.finish_write();
        if !status.is_dirty() {
            frame.frames.counters.add(Gauge::UnsavedPages, -1);
        }
        frame.status_changed(status);
    }
}

impl Drop for Saving<'_> {
    fn drop(&mut self) {
        if self.logged {
            let mut in_flight = self.frame.frames.lsns_in_flight.lock();
            if let Some(first) = in_flight.remove(&self.frame.id()) {
                self.frame.descriptor.first_lsn.store(first, Relaxed);
            }
        }
        (self.frame).status_changed(self.frame.descriptor.status.fail_write());
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::thread;

    use super::*;
    use crate::foreign::Foreign;
    use crate::frame::{Account, Geometry, Hold, Holder, PageInfo};

    /// Only here can a test tell that the second save has begun to wait.
    #[test]
    fn a_write_that_began_before_a_change_does_not_save_it() {
        let geometry = Geometry {
            frames: 1,
            max_frames: 1,
            page_size: 512,
            before_trailer: 512,
            accounts: 1,
            in_core_dumps: false,
        };
        let frames = Frames::new(geometry, Foreign::new()).unwrap();
        let (page, holder) = (PageId::from(0), Holder::Thread);
        let info = PageInfo {
            page,
            account: Account::new(0, false),
            slot: 0,
            read_only: false,
        };
        let loading = frames.start_load(frames.take_unused().unwrap(), info);
        let mut latch = Exclusive::from_load(loading, holder);
        let (frame, older) = (latch.frame(), latch.start_save());
        latch.bytes_mut()[0] = 7;
        drop(latch);
        thread::scope(|scope| {
            let save = scope.spawn(|| Some(frame.changes(page).save().ok()??.bytes()[0]));
            while !frame.descriptor.status.load().has_sleepers() && !save.is_finished() {
                thread::yield_now();
            }
            older.succeed();
            assert_eq!(save.join().unwrap(), Some(7));
        });
    }
}
