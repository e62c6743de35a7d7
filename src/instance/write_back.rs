//! Writing dirty pages: the only ways by which a page reaches its file, each behind the log hook.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
// The queue of a flush is shared only beyond the size of any model, so loom need not see its lock.
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use super::{AttachedFile, Core, Event};
use crate::error::{Error, Result};
use crate::file::{PageFile, WriteBatch};
use crate::frame::{Claimed, Copying, Exclusive, Frame, SaveAttempt, Saving};
use crate::page_id::{FileId, Lsn, PageId};

/// Makes the engine's log durable up to an LSN.
pub(crate) type LogHook = Arc<dyn Fn(Lsn) -> io::Result<()> + Send + Sync>;

/// A flush of this many bytes gets a second thread, so that one batch is copied and checksummed
/// while another is with the storage.
const TWO_THREAD_BYTES: usize = 4 << 20;

/// Gathers copies of pages and writes them together. Dropped, it leaves them dirty.
///
/// Others wait for the pages in it, so its owner writes it before waiting for anything.
pub(super) struct Saver<'a> {
    core: &'a Core,
    batch: Option<Batch<'a>>,
    /// The memory of the last batch, for the next.
    used: Option<WriteBatch>,
}

/// At least one page, all of one file.
struct Batch<'a> {
    file: Arc<AttachedFile>,
    copies: WriteBatch,
    saves: Vec<Saving<'a>>,
    newest: Lsn,
}

impl<'a> Saver<'a> {
    /// Adds a page. The batch must have room for it.
    pub(super) fn add(&mut self, saving: Saving<'a>, bytes: &[u8]) -> Result<()> {
        let frame = saving.frame();
        let batch = match &mut self.batch {
            Some(batch) => batch,
            empty => {
                // Only now is the attachment certain: a file with a page in flight cannot detach.
                let file = self.core.attached(frame.page().file())?;
                empty.insert(Batch {
                    copies: file.pages.batch(self.used.take()),
                    file,
                    saves: Vec::new(),
                    newest: Lsn::NONE,
                })
            }
        };
        batch.copies.push(frame.page(), bytes, frame.lsn());
        batch.newest = batch.newest.max(frame.lsn());
        batch.saves.push(saving);
        Ok(())
    }

    fn add_copy(&mut self, copying: Copying<'a>) -> Result<()> {
        self.add(copying.start_save(), copying.bytes())
    }

    fn has_room_for(&self, page: PageId, limit: usize) -> bool {
        self.batch.as_ref().is_none_or(|batch| {
            batch.file.pages.id() == page.file()
                && !batch.copies.is_full()
                && batch.saves.len() < limit
        })
    }

    /// Adds those of `frames` that can be saved without waiting, until there are `limit` pages.
    pub(super) fn fill_from(
        &mut self,
        frames: impl Iterator<Item = Frame<'a>>,
        limit: usize,
    ) -> Result<()> {
        for frame in frames {
            let page = frame.page();
            if self.has_room_for(page, limit)
                && let SaveAttempt::Started(copying) = frame.try_save(page)
            {
                self.add_copy(copying)?;
            }
        }
        Ok(())
    }

    pub(super) fn write(&mut self) -> Result<()> {
        let Some(batch) = self.batch.take() else {
            return Ok(());
        };
        self.core.flush_log(batch.newest)?;
        batch.file.pages.write(self.used.insert(batch.copies))?;
        (batch.saves.into_iter()).for_each(|saving| self.core.finish_save(saving));
        Ok(())
    }
}

impl Core {
    pub(super) fn saver(&self) -> Saver<'_> {
        Saver {
            core: self,
            batch: None,
            used: None,
        }
    }

    /// Writes a victim straight from its frame: no copy, no allocation and no shared count.
    #[inline(always)]
    pub(super) fn write_in_place(&self, file: &PageFile, claimed: &mut Claimed<'_>) -> Result<()> {
        let (frame, saving) = (claimed.frame(), claimed.start_save());
        self.flush_log(frame.lsn())?;
        file.write_in_place(frame.page(), claimed.buffer(), frame.lsn())?;
        self.finish_save(saving);
        Ok(())
    }

    fn finish_save(&self, saving: Saving<'_>) {
        self.counters.count(saving.frame().account(), Event::Write);
        saving.succeed();
    }

    #[inline]
    fn flush_log(&self, lsn: Lsn) -> Result<()> {
        let Some(hook) = self.log.as_ref().filter(|_| lsn != Lsn::NONE) else {
            return Ok(());
        };
        catch_unwind(AssertUnwindSafe(|| hook(lsn)))
            .unwrap_or_else(|_| Err(io::Error::other("the hook panicked")))
            .map_err(|error| Error::Log { lsn, error })
    }

    /// Saves in the order of the file what it can without waiting, and returns the rest. It goes
    /// on after a failure, so that one bad page or file does not hold back the others.
    pub(super) fn save_unblocked<'a>(
        &'a self,
        frames: impl Iterator<Item = Frame<'a>>,
    ) -> (Vec<PageId>, Result<()>) {
        let unsaved = frames.filter(|frame| frame.is_unsaved());
        let mut pages: Vec<_> = unsaved.map(Frame::page).collect();
        pages.sort_unstable();
        let queue = Mutex::new(&pages[..]);
        let save = || self.save_queued(&queue);
        if pages.len() * self.frames.page_size() < TWO_THREAD_BYTES {
            return save();
        }
        thread::scope(|scope| {
            let builder = thread::Builder::new().name("pagepool-flush".into());
            let second = builder.spawn_scoped(scope, save);
            let (mut blocked, mut outcome) = save();
            if let Ok(second) = second {
                let (theirs, their_outcome) = second.join().unwrap_or_else(|p| resume_unwind(p));
                blocked.extend(theirs);
                outcome = outcome.and(their_outcome);
            }
            (blocked, outcome)
        })
    }

    /// Takes batches from `queue` and saves them, until it is empty.
    fn save_queued(&self, queue: &Mutex<&[PageId]>) -> (Vec<PageId>, Result<()>) {
        let (mut saver, mut blocked, mut failure) = (self.saver(), Vec::new(), None);
        let mut note = |outcome: Result<()>| failure = failure.take().or(outcome.err());
        while let Some(batch) = self.next_batch(queue) {
            for (page, frame) in self.still_resident(batch) {
                if !saver.has_room_for(page, usize::MAX) {
                    note(saver.write());
                }
                match frame.try_save(page) {
                    SaveAttempt::Started(copying) => note(saver.add_copy(copying)),
                    SaveAttempt::Needless => {}
                    SaveAttempt::Blocked => blocked.push(page),
                }
            }
            note(saver.write());
        }
        (blocked, failure.map_or(Ok(()), Err))
    }

    /// A page that is still unsaved has kept its entry in the table, so it is found with no lock.
    fn still_resident(&self, pages: &[PageId]) -> impl Iterator<Item = (PageId, Frame<'_>)> {
        (pages.iter()).filter_map(|&page| Some((page, self.find(page)?)))
    }

    fn next_batch<'q>(&self, queue: &Mutex<&'q [PageId]>) -> Option<&'q [PageId]> {
        let mut rest = queue.lock().unwrap_or_else(PoisonError::into_inner);
        let id = rest.first()?.file();
        let capacity = (self.attached(id)).map_or(1, |file| file.pages.batch_capacity());
        let count = rest.partition_point(|page| page.file() == id);
        rest.split_off(..count.min(capacity))
    }

    /// The unsaved pages of one file, or of all.
    pub(super) fn unsaved_in(&self, file: Option<FileId>) -> impl Iterator<Item = Frame<'_>> {
        let frames = self.frames.unsaved();
        frames.filter(move |frame| file.is_none_or(|file| frame.page().file() == file))
    }

    /// Writes every change that was made before the call to one file, or to all.
    pub(crate) fn flush_all(&self, file: Option<FileId>) -> Result<()> {
        let (blocked, outcome) = self.save_unblocked(self.unsaved_in(file));
        let outcomes =
            (self.still_resident(&blocked)).map(|(page, frame)| self.flush_frame(frame, page));
        let outcome = outcomes.fold(outcome, Result::and);
        // Walking them clears the saved ones, which the next checkpoint would otherwise visit.
        self.frames.unsaved().for_each(drop);
        outcome
    }

    pub(crate) fn flush_frame(&self, frame: Frame<'_>, page: PageId) -> Result<()> {
        let Some(copying) = frame.save(page).map_err(|_| Error::WouldDeadlock(page))? else {
            return Ok(());
        };
        let mut saver = self.saver();
        saver.add_copy(copying)?;
        saver.write()
    }

    pub(crate) fn flush_latched(&self, latch: &mut Exclusive<'_>) -> Result<()> {
        let mut saver = self.saver();
        saver.add(latch.start_save(), latch.bytes())?;
        saver.write()
    }

    /// The frame of a page that exists, or `None` if it is not resident.
    pub(crate) fn frame_of(&self, page: PageId) -> Result<Option<Frame<'_>>> {
        let file = self.attached(page.file())?;
        // Without the lock, a page that is moving to another frame could be missed.
        let _locked = self.home(page).lock();
        file.check_live(page)?;
        Ok(self.find(page))
    }

    /// Keeps the failure of a write that no caller waited for.
    pub(super) fn report_later(&self, error: Error) {
        tracing::warn!(%error, "a background write failed; its pages stay dirty");
        self.unreported.lock().get_or_insert(error);
    }

    /// `outcome`, unless that is a success and a failure is still to be reported. A new failure
    /// stands for the old one.
    pub(crate) fn with_unreported(&self, outcome: Result<()>) -> Result<()> {
        let earlier = self.unreported.lock().take();
        outcome.and(earlier.map_or(Ok(()), |error| Err(Error::Background(error.into()))))
    }
}
