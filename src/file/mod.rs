//! A file of pages, in the checked or the plain layout.
//!
//! The pool has at most one read or write of a page in flight, and never frees or truncates a page
//! that has one. Everything else may overlap, a backup's reads included.

mod allocation;
mod backup;
mod batch;
mod bytes;
mod channel;
mod checked;
mod checksum;
mod doublewrite;
mod header;
mod inspect;
mod ledger;
mod mirror;
#[cfg(all(test, loom))]
mod models;
mod new_page;
mod open;
mod options;
mod plain;
mod read;
mod salvage;
mod states;
mod survey;
mod trailer;
mod trim;

pub(crate) use backup::{Backup, StoredImage, backup_error};
pub(crate) use batch::WriteBatch;
pub use inspect::{Inspector, StoredPage};
pub(crate) use new_page::NewPage;
pub(crate) use open::OpenRequest;
pub(crate) use options::{DEFAULT_PAGE_SIZE, check_page_size};
pub use options::{FileOptions, Layout};
pub(crate) use read::PageSink;
pub use states::PageState;

use std::path::PathBuf;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::page_id::{FileId, Lsn, PageId};
use crate::storage::{DiskFile, Storage};
use channel::Channel;
use checked::Checked;
use plain::Plain;

/// How many evicted pages share a doublewrite record and its sync.
const DOUBLEWRITE_EVICTIONS: usize = 32;

pub(crate) struct PageFile {
    channel: Channel,
    page_size: usize,
    batch_capacity: usize,
    format: Format,
    origin: Origin,
}

/// How a file came to be open.
enum Origin {
    Existing,
    ReadOnly,
    Temporary,
    InMemory,
    /// The open made it, at this path.
    Created(PathBuf),
}

enum Format {
    Checked(Box<Checked>),
    Plain(Box<Plain>),
}

impl PageFile {
    #[inline]
    pub(crate) fn id(&self) -> FileId {
        self.channel.id
    }

    #[inline]
    pub(crate) fn page_size(&self) -> usize {
        self.page_size
    }

    #[inline]
    pub(crate) fn usable_size(&self) -> usize {
        self.layout().usable_size(self.page_size)
    }

    #[inline]
    pub(crate) fn layout(&self) -> Layout {
        match self.format {
            Format::Checked(_) => Layout::Checked,
            Format::Plain(_) => Layout::Plain,
        }
    }

    /// One more than the highest live page number.
    pub(crate) fn page_count(&self) -> u64 {
        match &self.format {
            Format::Checked(file) => file.allocation.live_end(),
            Format::Plain(file) => file.page_count(),
        }
    }

    /// Tells this file from others, unless it is a custom storage in the plain layout.
    pub(crate) fn identity(&self) -> Option<u128> {
        match &self.format {
            Format::Checked(file) => Some(file.header.identity),
            Format::Plain(file) => file.identity,
        }
    }

    /// Whether this is the file that had `identity`, or a copy that stands in for it.
    pub(crate) fn is_same_as(&self, identity: Option<u128>) -> bool {
        match (&self.format, self.identity(), identity) {
            (Format::Plain(_), Some(own), Some(other)) => DiskFile::is_same(own, other),
            (_, own, other) => own == other,
        }
    }

    #[inline]
    pub(crate) fn is_read_only(&self) -> bool {
        matches!(self.origin, Origin::ReadOnly)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.is_read_only() {
            true => Err(Error::ReadOnly(self.id())),
            false => Ok(()),
        }
    }

    /// Whether it vanishes when it is closed, so that nothing needs to be saved for later.
    pub(crate) fn is_temporary(&self) -> bool {
        matches!(self.origin, Origin::Temporary)
    }

    /// Takes no lock and writes nothing.
    #[inline]
    pub(crate) fn is_live(&self, page: PageId) -> bool {
        page.file() == self.id()
            && match &self.format {
                Format::Checked(file) => file.allocation.state(page.number()) != PageState::Free,
                Format::Plain(file) => page.number() < file.page_count(),
            }
    }

    /// Works in memory only, and never waits for I/O.
    pub(crate) fn free(&self, page: PageId) -> Result<()> {
        self.check_writable()?;
        let Format::Checked(file) = &self.format else {
            let reason = "a plain file keeps no record of free pages: truncate it instead";
            return Err(Error::WrongLayout {
                file: self.id(),
                reason,
            });
        };
        if let (Origin::InMemory, Ok(Some(place))) = (&self.origin, file.locate(page)) {
            // First, since a free number can be taken and written at once. It cannot fail.
            let _ = (self.channel.device).discard(place.offset, place.stored as u64);
        }
        let freed = file.allocation.free(page.number());
        freed.then_some(()).ok_or(Error::PageNotFound(page))
    }

    /// Grows or truncates a plain file. To truncate, it passes `drop_cached` a function that ends
    /// the life of the pages past the new end, in memory only.
    pub(crate) fn set_page_count(
        &self,
        pages: u64,
        drop_cached: impl FnOnce(&mut dyn FnMut()) -> Result<()>,
    ) -> Result<()> {
        self.check_writable()?;
        let Format::Plain(file) = &self.format else {
            let reason = "only a plain file has a length to set: create or delete pages instead";
            return Err(Error::WrongLayout {
                file: self.id(),
                reason,
            });
        };
        file.set_page_count(&self.channel, pages, drop_cached)
    }

    /// An empty batch, in the memory of `used`, which may have served another file.
    pub(crate) fn batch(&self, used: Option<WriteBatch>) -> WriteBatch {
        WriteBatch::new(self.page_size, self.batch_capacity, used)
    }

    /// How many pages a batch holds.
    pub(crate) fn batch_capacity(&self) -> usize {
        self.batch_capacity
    }

    /// How many dirty pages an eviction should write together, or `None` if a page can go alone,
    /// by [`write_in_place`](Self::write_in_place).
    #[inline]
    pub(crate) fn eviction_batch(&self) -> Option<usize> {
        let protected = matches!(&self.format, Format::Checked(file) if file.protected);
        protected.then(|| DOUBLEWRITE_EVICTIONS.min(self.batch_capacity))
    }

    /// Whether writing a page is only a copy into the kernel's cache.
    #[inline]
    pub(crate) fn writes_are_copies(&self) -> bool {
        self.channel.device.is_buffered_file() && self.eviction_batch().is_none()
    }

    /// Writes a whole, aligned page with no doublewrite, after filling in any trailer.
    #[inline]
    pub(crate) fn write_in_place(&self, page: PageId, image: &mut [u8], lsn: Lsn) -> Result<()> {
        self.check_writable()?;
        self.channel.check_syncs()?;
        let number = page.number();
        match &self.format {
            Format::Checked(file) => file.write_in_place(&self.channel, number, image, lsn),
            Format::Plain(file) => file.write_page(&self.channel, number, image),
        }
    }

    /// Writes a batch that has a page. After an error, any of its pages may be unwritten.
    pub(crate) fn write(&self, batch: &mut WriteBatch) -> Result<()> {
        self.check_writable()?;
        self.channel.check_syncs()?;
        match &self.format {
            Format::Checked(file) => file.write(&self.channel, batch),
            Format::Plain(file) => file.write(&self.channel, batch),
        }
    }

    /// Makes the finished writes and the allocation state durable.
    pub(crate) fn sync(&self) -> Result<()> {
        if self.is_read_only() || self.is_temporary() {
            return Ok(());
        }
        match &self.format {
            Format::Checked(file) => file.sync(&self.channel),
            Format::Plain(file) => {
                file.flush_length(&self.channel)?;
                self.channel.sync()
            }
        }
    }

    /// Like [`sync`](Self::sync), and gives back the disk space of free pages.
    pub(crate) fn trim(&self) -> Result<()> {
        self.check_writable()?;
        match &self.format {
            Format::Checked(file) => file.trim(&self.channel),
            Format::Plain(_) => Err(Error::WrongLayout {
                file: self.id(),
                reason: "a plain file keeps no record of free pages: truncate it instead",
            }),
        }
    }

    /// Whether only reopening the file lets a sync succeed again.
    pub(crate) fn has_failed_sync(&self) -> bool {
        self.channel.device.syncs().has_failed()
    }

    /// Marks the file as closed and [releases](crate::storage::Device::release) its storage.
    pub(crate) fn release(&self) -> Option<Arc<dyn Storage>> {
        if let Format::Checked(file) = &self.format
            && !(self.is_read_only() || self.has_failed_sync())
        {
            file.close(&self.channel);
        }
        self.channel.device.release()
    }
}
