//! Writing dirty pages: the only ways by which a page reaches its file, each behind the log hook.

use std::io;
use std::panic::resume_unwind;
// The queue of a flush is shared only beyond the size of any model, so loom need not see its lock.
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use super::files::{AttachedFile, FileSet};
use crate::error::{Error, Result};
use crate::file::{PageFile, WriteBatch};
use crate::foreign::event;
use crate::frame::{
    Changes, Claimed, Copying, Exclusive, Frame, FrameId, Frames, SaveAttempt, Saving,
};
use crate::page_id::{FileId, Lsn, PageId};
use crate::sync::{CommitGroup, Role, Round};

/// Makes the engine's log durable up to an LSN.
pub(crate) type LogHook = Arc<dyn Fn(Lsn) -> io::Result<()> + Send + Sync>;

/// A flush of this many bytes gets a second thread, so that one batch is copied and checksummed
/// while another is with the storage.
const TWO_THREAD_BYTES: usize = 4 << 20;

/// A page, and the frame that it had when it was found unsaved. A flush may list the whole pool.
type Unsaved = (PageId, FrameId);

pub(crate) struct Writer {
    frames: Arc<Frames>,
    files: Arc<FileSet>,
    log: Option<LogHook>,
    /// The first failure of a write that no caller was waiting for.
    unreported: crate::sync::Mutex<Option<Error>>,
    /// Those who checkpoint the whole pool.
    commits: CommitGroup,
}

/// Gathers copies of pages and writes them together. Dropped, it leaves them dirty.
///
/// Others wait for the pages in it, so its owner writes it before waiting for anything.
struct Saver<'a> {
    writer: &'a Writer,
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
    fn add(&mut self, saving: Saving<'a>, bytes: &[u8]) -> Result<()> {
        let frame = saving.frame();
        let batch = match &mut self.batch {
            Some(batch) => batch,
            empty => {
                // Only now is the attachment certain: a file with a page in flight cannot detach.
                let file = self.writer.files.get(frame.page().file())?;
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

    /// If that fails, all its pages stay dirty.
    fn write(&mut self) -> Result<()> {
        self.write_or(|_, _, failure| failure)
    }

    fn write_or(&mut self, failed: fn(&PageFile, &WriteBatch, Error) -> Error) -> Result<()> {
        let Some(batch) = self.batch.take() else {
            return Ok(());
        };
        self.writer.flush_log(batch.newest)?;
        let (file, copies) = (&batch.file.pages, self.used.insert(batch.copies));
        (file.write(copies)).map_err(|failure| failed(file, copies, failure))?;
        (batch.saves.into_iter()).for_each(Saving::succeed);
        Ok(())
    }
}

impl Writer {
    pub(super) fn new(frames: Arc<Frames>, files: Arc<FileSet>, log: Option<LogHook>) -> Self {
        Self {
            frames,
            files,
            log,
            unreported: Default::default(),
            commits: CommitGroup::default(),
        }
    }

    fn saver(&self) -> Saver<'_> {
        Saver {
            writer: self,
            batch: None,
            used: None,
        }
    }

    /// Writes a victim straight from its frame: no copy, no allocation and no shared count.
    #[inline(always)]
    pub(super) fn write_victim(&self, file: &PageFile, claimed: &mut Claimed<'_>) -> Result<()> {
        let (frame, saving) = (claimed.frame(), claimed.start_save());
        self.flush_log(frame.lsn())?;
        file.write_in_place(frame.page(), claimed.buffer(), frame.lsn())?;
        saving.succeed();
        Ok(())
    }

    /// Writes a victim with those of `others` that need no waiting, up to `limit` pages in all.
    pub(super) fn write_victim_with(
        &self,
        claimed: &Claimed<'_>,
        others: Vec<Frame<'_>>,
        limit: usize,
    ) -> Result<()> {
        let mut saver = self.saver();
        saver.add(claimed.start_save(), claimed.bytes())?;
        for (frame, page) in others.into_iter().map(|frame| (frame, frame.page())) {
            if saver.has_room_for(page, limit)
                && let SaveAttempt::Started(copying) = frame.changes(page).try_save()
            {
                saver.add_copy(copying)?;
            }
        }
        let has_others = (saver.batch.as_ref()).is_some_and(|batch| batch.saves.len() > 1);
        let may_be_theirs = |error: &Error| match error {
            Error::Log { lsn, .. } => *lsn > claimed.frame().lsn(),
            other => has_others && other.may_be_of_one_place(),
        };
        match saver.write() {
            Err(error) if may_be_theirs(&error) => {
                let alone = self.write_victim_with(claimed, Vec::new(), 1);
                alone.map(|()| self.report_later(error))
            }
            outcome => outcome,
        }
    }

    #[inline]
    fn flush_log(&self, lsn: Lsn) -> Result<()> {
        let Some(hook) = self.log.as_ref().filter(|_| lsn != Lsn::NONE) else {
            return Ok(());
        };
        (self.frames.foreign().call_io("the hook", || hook(lsn)))
            .map_err(|error| Error::Log { lsn, error })
    }

    /// Saves in the order of the file what it can without waiting, and returns the rest. It goes
    /// on after a failure, so that one bad page or file does not hold back the others.
    pub(crate) fn save_unblocked<'a>(
        &'a self,
        frames: impl Iterator<Item = Frame<'a>>,
    ) -> (Vec<Changes<'a>>, Result<()>) {
        let unsaved = frames.filter(|frame| frame.is_unsaved());
        let mut pages: Vec<_> = unsaved.map(|frame| (frame.page(), frame.id())).collect();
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
    fn save_queued<'a>(&'a self, queue: &Mutex<&[Unsaved]>) -> (Vec<Changes<'a>>, Result<()>) {
        let (mut saver, mut blocked, mut failure) = (self.saver(), Vec::new(), None);
        let mut note = |outcome: Result<()>| failure = failure.take().or(outcome.err());
        while let Some(batch) = self.next_batch(queue) {
            for &(page, frame) in batch {
                let changes = self.frames.get(frame).changes(page);
                if !saver.has_room_for(page, usize::MAX) {
                    note(saver.write_or(PageFile::salvage));
                }
                match changes.try_save() {
                    SaveAttempt::Started(copying) => note(saver.add_copy(copying)),
                    SaveAttempt::Needless => {}
                    SaveAttempt::Blocked => blocked.push(changes),
                }
            }
            note(saver.write_or(PageFile::salvage));
        }
        (blocked, failure.map_or(Ok(()), Err))
    }

    fn next_batch<'q>(&self, queue: &Mutex<&'q [Unsaved]>) -> Option<&'q [Unsaved]> {
        let mut rest = queue.lock().unwrap_or_else(PoisonError::into_inner);
        let id = rest.first()?.0.file();
        let capacity = (self.files.get(id)).map_or(1, |file| file.pages.batch_capacity());
        let count = rest.partition_point(|(page, _)| page.file() == id);
        rest.split_off(..count.min(capacity))
    }

    /// The unsaved pages of one file, or of all that are not temporary.
    pub(crate) fn unsaved_in(&self, file: Option<FileId>) -> impl Iterator<Item = Frame<'_>> {
        // A file that is attached after this has had no change before the call.
        let files = Arc::clone(&self.files.current());
        let is_wanted = move |id| match file {
            Some(file) => id == file,
            None => files.get(id).is_ok_and(|file| !file.pages.is_temporary()),
        };
        (self.frames.unsaved()).filter(move |frame| is_wanted(frame.page().file()))
    }

    /// Writes every change that was made before the call to one file, or to all.
    pub(crate) fn flush_all(&self, file: Option<FileId>) -> Result<()> {
        let (blocked, outcome) = self.save_unblocked(self.unsaved_in(file));
        self.finish_flush(blocked, outcome)
    }

    /// Makes every change that was made before the call durable, in one file or in all.
    pub(crate) fn checkpoint(&self, file: Option<&AttachedFile>) -> Result<()> {
        let round = match file.map_or(&self.commits, |file| &file.commits).join() {
            Role::Leader(round) => Some(round),
            Role::Served => return Ok(()),
            Role::Unserved => None,
        };
        let unsaved = self.unsaved_in(file.map(|file| file.pages.id()));
        let (blocked, outcome) = self.save_unblocked(unsaved);
        let round = round.filter(|_| blocked.is_empty());
        self.finish_flush(blocked, outcome)?;
        file.map_or_else(|| self.files.sync(), AttachedFile::sync)?;
        round.into_iter().for_each(Round::complete);
        Ok(())
    }

    fn finish_flush(&self, blocked: Vec<Changes<'_>>, outcome: Result<()>) -> Result<()> {
        let outcomes = blocked.into_iter().map(|changes| self.flush(changes));
        let outcome = outcomes.fold(outcome, Result::and);
        // Walking them clears the saved ones, which the next checkpoint would otherwise visit.
        self.frames.unsaved().for_each(drop);
        outcome
    }

    pub(crate) fn flush(&self, changes: Changes<'_>) -> Result<()> {
        let mut saver = self.saver();
        (changes.save()?).map_or(Ok(()), |copying| saver.add_copy(copying))?;
        saver.write()
    }

    pub(crate) fn flush_latched(&self, latch: &mut Exclusive<'_>) -> Result<()> {
        let mut saver = self.saver();
        saver.add(latch.start_save(), latch.bytes())?;
        saver.write()
    }

    /// Keeps the failure of a write that no caller waited for.
    pub(crate) fn report_later(&self, error: Error) {
        event!(self.frames.foreign(), WARN, %error, "a background write failed; its pages stay dirty");
        self.unreported.lock().get_or_insert(error);
    }

    /// `outcome`, unless that is a success and a failure is still to be reported. A new failure of
    /// I/O stands for the old one.
    pub(crate) fn with_unreported(&self, outcome: Result<()>) -> Result<()> {
        let is_misuse = outcome.as_ref().is_err_and(|error| !error.is_of_io());
        let earlier = self.unreported.lock().take_if(|_| !is_misuse);
        outcome.and(earlier.map_or(Ok(()), |error| Err(Error::Background(error.into()))))
    }
}
