//! Copying a file while it is in use.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::PoolFile;
use crate::error::{Error, Result};
use crate::file::{Backup, Layout, StoredImage, backup_error};
use crate::instance::AttachedFile;
use crate::page_id::PageId;
use crate::storage::{Device, Draft, Storage};

/// How much is read at a time. The writes of a plain file wait for one such read.
const STEP_BYTES: usize = 1 << 20;
/// How often a page is read again before it is latched, which would stand in a deletion's way.
const REREADS: usize = 4;

impl PoolFile<'_> {
    /// Copies the file to `path`, where nothing may be yet, while readers and writers go on.
    ///
    /// The copy is what a crash could leave of the file if it were checkpointed at the call: each
    /// page that is not deleted meanwhile is there, as it was then or in a later whole version. It
    /// appears durable and complete, or not at all. Pages are read from the storage after a
    /// [`flush`](Self::flush), and take no frames, except a plain file's partial last page.
    /// `docs/operating.md` has the steps for an engine with a log.
    ///
    /// The copy keeps the file's layout, id and identity, so it can be attached in the file's place.
    ///
    /// # Errors
    /// [`Io`](Error::Io) with [`IoOp::Backup`](crate::IoOp::Backup) if the copy cannot be written or
    /// `path` exists; [`PageDamaged`](Error::PageDamaged); and those of a flush or a read.
    pub fn backup_to(&self, path: impl AsRef<Path>) -> Result<()> {
        let (path, file) = (path.as_ref(), self.pool.core.attached(self.id)?);
        let at_path = |error: io::Error| {
            let message = format!("{}: {error}", path.display());
            backup_error(io::Error::new(error.kind(), message))
        };
        let original = file.pages.device().as_file();
        let (copy, draft) = Draft::create(path, original).map_err(at_path)?;
        let target = Arc::new(Device::file(copy));
        self.copy(&file, Arc::clone(&target))?;
        let published = target.as_file().map(|copy| draft.publish(copy));
        published.transpose().map(drop).map_err(at_path)
    }

    /// Like [`backup_to`](Self::backup_to), into a storage of your own whose size is 0.
    ///
    /// The first 4,096 bytes are written once all others are durable, so a checked copy that a crash
    /// interrupted does not open. A plain one cannot tell: trust it only after this has returned.
    /// After a failure the storage is emptied again, if it lets that happen.
    pub fn backup_to_storage(&self, storage: impl Storage) -> Result<()> {
        let file = self.pool.core.attached(self.id)?;
        let target = Device::custom(Box::new(storage)).of_pool(file.pages.device().foreign());
        if target.size().map_err(backup_error)? != 0 {
            let taken = io::Error::new(ErrorKind::AlreadyExists, "the storage is not empty");
            return Err(backup_error(taken));
        }
        let target = Arc::new(target);
        let copied = self.copy(&file, Arc::clone(&target));
        let copied = copied.inspect_err(|_| drop(target.set_size(0)));
        // A worker may still refer to the device, and must not be the one to drop the storage.
        drop(target.release());
        copied
    }

    fn copy(&self, attached: &AttachedFile, target: Arc<Device>) -> Result<()> {
        let file = &attached.pages;
        let mut tears = file.unnoticed_tears();
        // Whatever grows the file from here on is later than the call, and may not be stored yet.
        let (mut len, count) = (file.byte_len().ok(), file.page_count());
        let size = file.page_size() as u64;
        let whole_pages = len.map_or(count, |len| len / size);
        self.flush()?;
        let mut backup = Backup::begin(file, target)?;
        let pages = (0..count).filter_map(|number| PageId::new(self.id, number));
        let mut live = pages.filter(|page| file.is_live(*page));
        let mut end = 0;
        loop {
            let step: Vec<_> = live.by_ref().take(STEP_BYTES / file.page_size()).collect();
            if step.is_empty() {
                break;
            }
            let mut images = read_stored(attached, &step)?;
            while tears != file.unnoticed_tears() {
                // The torn pages are still dirty, so a flush makes them whole or fails.
                tears = file.unnoticed_tears();
                self.flush()?;
                images = read_stored(attached, &step)?;
            }
            for stored in images {
                let number = stored.page.number();
                // A plain file lacks a page only after a truncation, where the copy then ends too.
                if len.is_some() && number != end {
                    continue;
                }
                let is_cut = len.is_some_and(|len| len / size == number && len % size != 0);
                let is_there = match number < whole_pages && !is_cut {
                    true => self.add(&mut backup, attached, stored)?,
                    // A partial page is whole only with the length that it has under its latch.
                    false => self.add_latched(&mut backup, stored.page, || {
                        if len >= Some(number * size) {
                            len = file.byte_len().ok().min(Some((number + 1) * size));
                        }
                    })?,
                };
                if is_there {
                    end = number + 1;
                }
            }
            len = len.min(file.byte_len().ok());
            // A page that came by way of the pool may otherwise be of a later attachment.
            drop(attached.keep_attached()?);
        }
        backup.finish(len.map(|len| len.min(end * size)))
    }

    /// False if the page is gone.
    fn add(&self, backup: &mut Backup, file: &AttachedFile, first: StoredImage) -> Result<bool> {
        let id = first.page;
        // A write may have overlapped a read that failed. In a plain file none can, and a page that
        // was torn since would pass for whole.
        let rereads = if file.pages.layout() == Layout::Plain {
            0
        } else {
            REREADS
        };
        let again = (0..rereads).flat_map(|_| read_stored(file, &[id]).unwrap_or_default());
        for stored in std::iter::once(first).chain(again) {
            match stored.outcome {
                Ok(lsn) => {
                    let bytes = &stored.image[..file.pages.usable_size()];
                    return backup.add(id, bytes, lsn).map(|()| true);
                }
                Err(Error::PageNotFound(_)) => return Ok(false),
                Err(_) => {}
            }
        }
        // The pool has the page whole, or else the real error.
        self.add_latched(backup, id, || ())
    }

    /// Adds the page as the pool has it, and runs `meanwhile` under its latch. False if it is gone.
    fn add_latched(
        &self,
        backup: &mut Backup,
        id: PageId,
        meanwhile: impl FnOnce(),
    ) -> Result<bool> {
        let page = match self.pool.read(id) {
            Err(Error::PageNotFound(_)) => return Ok(false),
            page => page?,
        };
        // Like the file, the copy must never be ahead of the log.
        page.flush()?;
        meanwhile();
        let (bytes, lsn) = (page.to_vec(), page.lsn());
        drop(page);
        backup.add(id, &bytes, lsn).map(|()| true)
    }
}

/// Reads past the pool. A detach waits for that, since it closes the storage.
fn read_stored(file: &AttachedFile, pages: &[PageId]) -> Result<Vec<StoredImage>> {
    let _attached = file.keep_attached()?;
    Ok(file.pages.read_stored(pages))
}
