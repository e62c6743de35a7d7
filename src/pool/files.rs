//! Several files in one pool.

use std::path::Path;
use std::sync::Arc;

use super::{BufferPool, Stats, WriteGuard};
use crate::error::{Error, FileProblem, Result};
use crate::file::{FileOptions, NewPage, OpenRequest, PageFile};
use crate::frame::{Holder, IfDirty};
use crate::page_id::FileId;
use crate::storage::Storage;

impl BufferPool {
    /// Opens the file at `path`, or creates it, and lets its pages share the pool's frames.
    ///
    /// A file keeps the `id` that it was created with, and has the pool's page size. While the
    /// pool is open an id names one file only, even after a detach, so that an old page id never
    /// leads into another. A plain file is known again by its inode or by its path.
    ///
    /// # Errors
    /// [`FileIdTaken`](Error::FileIdTaken), [`TooManyFiles`](Error::TooManyFiles) or
    /// [`Open`](Error::Open).
    pub fn attach(
        &self,
        id: FileId,
        path: impl AsRef<Path>,
        options: FileOptions,
    ) -> Result<PoolFile<'_>> {
        self.attach_with(Some(id), options, |request| {
            PageFile::open_path(path.as_ref(), request)
        })
    }

    /// Like [`attach`](Self::attach), for a storage of your own.
    ///
    /// In the [plain](crate::Layout::Plain) layout the pool cannot tell one such storage from
    /// another, so there it is up to you to attach the same one under an id that was used before.
    pub fn attach_storage(
        &self,
        id: FileId,
        storage: impl Storage,
        options: FileOptions,
    ) -> Result<PoolFile<'_>> {
        // One that is refused is dropped here, with no lock held.
        let storage = Arc::new(storage);
        self.attach_with(Some(id), options, |request| {
            PageFile::open_storage(Box::new(storage.clone()), request)
        })
    }

    /// Like [`attach`](Self::attach), under an id that the pool picks from the upper half.
    ///
    /// A [plain](crate::Layout::Plain) file's id is free again after its detach, and comes round to
    /// another file after some 500,000 more. A new checked file keeps its id, to be given to
    /// `attach` from then on.
    pub fn attach_with_free_id(
        &self,
        path: impl AsRef<Path>,
        options: FileOptions,
    ) -> Result<PoolFile<'_>> {
        self.attach_with(None, options, |request| {
            PageFile::open_path(path.as_ref(), request)
        })
    }

    /// Makes a file in `directory` for a sort or a spill, under a
    /// [free id](Self::attach_with_free_id).
    ///
    /// It has no name, and is never synced. Checkpoints and [`flush_all`](Self::flush_all) pass over
    /// its pages, and [`detach`](Self::detach) and closing drop them with the file.
    ///
    /// # Errors
    /// [`TooManyFiles`](Error::TooManyFiles) or [`Open`](Error::Open).
    pub fn attach_temporary(
        &self,
        directory: impl AsRef<Path>,
        options: FileOptions,
    ) -> Result<PoolFile<'_>> {
        self.attach_with(None, options, |request| {
            PageFile::open_temporary(directory.as_ref(), request)
        })
    }

    fn attach_with(
        &self,
        id: Option<FileId>,
        options: FileOptions,
        open: impl FnOnce(OpenRequest) -> Result<PageFile>,
    ) -> Result<PoolFile<'_>> {
        let id = self.core.enter()?.files.attach(id, |id, is_known| {
            let opened = open(OpenRequest {
                id: Some(id),
                page_size: Some(self.page_size()),
                options: if is_known {
                    options.create(false)
                } else {
                    options
                },
                scheduler: self.threads.scheduler.clone(),
            });
            opened.map_err(|error| match &error {
                Error::Open { problem, .. } if is_known && is_new(problem) => {
                    Error::FileIdTaken(id)
                }
                _ => error,
            })
        })?;
        Ok(self.file(id))
    }

    /// Checkpoints a file, frees its frames and closes it. Its page ids are errors from then on,
    /// until it is attached again. Calls that overlap it can get that error even if it fails.
    ///
    /// # Errors
    /// [`PagePinned`](Error::PagePinned) if a page is held, or others keep its pages dirty or
    /// in I/O; or a failed write. It then stays attached. After a failed sync it is detached all
    /// the same, so that it can be reopened, and the error tells that changes since its last
    /// checkpoint may be lost. That too is refused while a page is held or kept in I/O.
    pub fn detach(&self, id: FileId) -> Result<()> {
        let core = self.core.enter()?;
        let save = || {
            core.writer
                .save_unblocked(core.writer.unsaved_in(Some(id)))
                .1
        };
        core.files.detach(id, save, |file, if_dirty, commit| {
            core.remover().drop_pages(file, 0, if_dirty, commit)
        })
    }

    /// The file `id`. Whether it is attached shows when the handle is used.
    pub fn file(&self, id: FileId) -> PoolFile<'_> {
        PoolFile { pool: self, id }
    }

    /// The file that the pool was opened on, whatever its id. It can be detached like any other.
    pub fn main_file(&self) -> PoolFile<'_> {
        self.file(self.main_file)
    }
}

/// Whether the file would have had to be created.
fn is_new(problem: &FileProblem) -> bool {
    match problem {
        FileProblem::Io(error) => error.kind() == std::io::ErrorKind::NotFound,
        other => matches!(other, FileProblem::Empty),
    }
}

/// The operations on one file of a pool. Pages are read and written through the pool itself.
///
/// Each fails with [`FileNotAttached`](Error::FileNotAttached) unless the file is attached.
#[derive(Clone, Copy, Debug)]
pub struct PoolFile<'a> {
    pub(super) pool: &'a BufferPool,
    pub(super) id: FileId,
}

impl<'a> PoolFile<'a> {
    /// The file's id.
    pub fn id(&self) -> FileId {
        self.id
    }

    /// Like [`BufferPool::new_page`], in this file. A [plain](crate::Layout::Plain) file grows by
    /// a page.
    pub fn new_page(&self) -> Result<WriteGuard<'a>> {
        let latch = self
            .pool
            .core
            .create(self.id, NewPage::Lowest, Holder::Thread)?;
        Ok(WriteGuard::new(self.pool, latch))
    }

    /// Like [`BufferPool::checkpoint`], for this file alone. It retries what a background write
    /// failed to store, and leaves reporting that failure to the pool's own checkpoint.
    pub fn checkpoint(&self) -> Result<()> {
        let file = self.pool.core.attached(self.id)?;
        match file.pages.is_temporary() {
            true => Ok(()),
            false => self.pool.core.writer.checkpoint(Some(&file)),
        }
    }

    /// One more than the highest page number in use.
    pub fn page_count(&self) -> Result<u64> {
        Ok(self.pool.core.attached(self.id)?.pages.page_count())
    }

    /// Grows a [plain](crate::Layout::Plain) file with zeroed pages, or truncates it.
    ///
    /// # Errors
    /// [`PagePinned`](Error::PagePinned) if a page that would go is held, or others keep such
    /// pages in I/O, and then none goes; [`WrongLayout`](Error::WrongLayout) in the other layout.
    pub fn set_page_count(&self, pages: u64) -> Result<()> {
        let (file, remover) = (self.pool.core.attached(self.id)?, self.pool.core.remover());
        let _attached = file.keep_attached()?;
        (file.pages).set_page_count(pages, |it| {
            remover.drop_pages(&file, pages, IfDirty::Claim, it)
        })
    }

    /// The length of a guard's bytes in this file.
    pub fn usable_size(&self) -> Result<usize> {
        Ok(self.pool.core.files.get(self.id)?.pages.usable_size())
    }

    /// The file's counters since it was attached.
    pub fn stats(&self) -> Result<Stats> {
        let files = &self.pool.core.files;
        Ok(Stats::new(files.counts_of(&*files.get(self.id)?)))
    }
}
