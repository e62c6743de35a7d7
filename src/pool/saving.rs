//! Flushing and checkpoints.

use super::BufferPool;
use crate::error::{Error, Result};
use crate::foreign::event;
use crate::instance::{AttachedFile, Core};
use crate::page_id::{Lsn, PageId};

/// A page with changes that have not been written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct DirtyPage {
    /// The page.
    pub id: PageId,
    /// The first LSN that was set since the page was last written, or [`Lsn::NONE`].
    pub first_lsn: Lsn,
}

pub(super) fn flush(core: &Core, id: PageId) -> Result<()> {
    let file = core.files.get(id.file())?;
    (core.frame_of(id)?).map_or(Ok(()), |frame| core.writer.flush(frame.changes(id)))?;
    check_not_dropped(&file)
}

/// After a failed sync a detach drops a file's changes, so a flush beside it finds none to write.
pub(super) fn check_not_dropped(file: &AttachedFile) -> Result<()> {
    match file.is_detached() && file.pages.has_failed_sync() {
        true => Err(Error::SyncFailed(file.pages.id())),
        false => Ok(()),
    }
}

pub(super) fn flush_all(core: &Core) -> Result<()> {
    core.writer.with_unreported(core.writer.flush_all(None))
}

pub(super) fn checkpoint(core: &Core) -> Result<()> {
    let outcome = core.writer.checkpoint(None);
    event!(
        core.frames.foreign(),
        DEBUG,
        succeeded = outcome.is_ok(),
        "checkpoint"
    );
    core.writer.with_unreported(outcome)
}

impl BufferPool {
    /// Writes a page if it is dirty, pinned or not, without syncing. Waits for a writer.
    ///
    /// # Errors
    /// [`PageNotFound`](crate::Error::PageNotFound),
    /// [`WouldDeadlock`](crate::Error::WouldDeadlock) if this thread has a write guard on it, or
    /// the failure of the log hook or of the write, after which it is still dirty.
    pub fn flush(&self, id: PageId) -> Result<()> {
        flush(self.core.enter()?, id)
    }

    /// Writes every change that was made before the call, in sorted batches, without syncing.
    /// Readers and writers go on meanwhile. From 4 MiB on, a second thread shares the work.
    ///
    /// It waits for each write guard on a dirty page, so do not call it while you hold a guard
    /// that another writer may be waiting for.
    ///
    /// # Errors
    /// Those of [`flush`](Self::flush); the other pages are written all the same, though those of
    /// the failed page's batch stay dirty with it. No page of a batch is written if the log hook
    /// refuses its highest LSN. Also, once, [`Background`](crate::Error::Background).
    pub fn flush_all(&self) -> Result<()> {
        flush_all(self.core.enter()?)
    }

    /// Makes every finished write durable, and which pages exist, in all files. It writes no
    /// dirty page.
    ///
    /// # Errors
    /// The failure of a write of the file's own records, after which the call can be repeated. Or
    /// that of a sync: the storage may have dropped writes then, so every later read, write,
    /// resize or sync of it is [`SyncFailed`](crate::Error::SyncFailed) until the file is reopened.
    /// Resident pages stay usable.
    pub fn sync(&self) -> Result<()> {
        self.core.enter()?.files.sync()
    }

    /// [`flush_all`](Self::flush_all), then [`sync`](Self::sync). After it succeeds, a crash loses
    /// no change that was made before the call. Threads that call it together share their syncs,
    /// and a file that has not changed gets none. A file that is detached meanwhile is left to
    /// [`detach`](Self::detach), which reports its failure.
    ///
    /// # Errors
    /// Those of its two steps.
    pub fn checkpoint(&self) -> Result<()> {
        checkpoint(self.core.enter()?)
    }

    /// The dirty pages, in no order, for truncating a log.
    ///
    /// A page that is not listed has been written, but maybe not synced. So take this list, then
    /// [`sync`](Self::sync), and only then drop the log. Keep it from the lowest `first_lsn` that
    /// is not [`Lsn::NONE`], and from the first record that had not had its `set_lsn` before this
    /// call. In a forked child it is empty.
    pub fn dirty_pages(&self) -> Vec<DirtyPage> {
        let pages = self.frames.unsaved_lsns().into_iter();
        (pages.map(|(id, first_lsn)| DirtyPage { id, first_lsn })).collect()
    }
}
