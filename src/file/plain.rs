//! The plain layout: page `n` at `n` × size, and nothing else.
//!
//! The file has a length in bytes, and past it the last page holds zeros. Pages are written whole,
//! as direct I/O needs, so the write of a partial last page is followed by a cut.

use std::io;
// Not loom's: `by_bytes` is published by the frame of the page that it bears on, and no model takes a
// backup.
use std::sync::atomic::{AtomicBool, AtomicU64 as Counter};
use std::sync::{PoisonError, RwLock};

use crossbeam_utils::CachePadded;

use super::allocation::{MAX_GAP, Refusal};
use super::batch::WriteBatch;
use super::channel::{Channel, Place};
use super::new_page::NewPage;
use crate::error::{Error, IoOp, Result};
use crate::page_id::PageId;
use crate::storage::Device;
use crate::sync::Mutex;
use crate::sync::atomic::{AtomicU64, Ordering};

const MAX_PAGES: u64 = PageId::MAX_NUMBER + 1;

pub(super) struct Plain {
    pub(super) identity: Option<u128>,
    page_size: u64,
    /// Changed under `uncut`. Release there pairs with Acquire in `page_count`: who sees a regrown
    /// page also sees the truncation that cleared it.
    pages: AtomicU64,
    /// The length in bytes. It ends in the last page, except while a write by bytes holds a page
    /// that it has added and not filled yet. It rises only under `resizing`, and is ordered like `pages`.
    len: AtomicU64,
    /// A length that the storage is known to reach. Writes may have grown it since, and up
    /// to `pages` the rest reads as zeros. Changed under `resizing`, and ordered like `pages`.
    stored: AtomicU64,
    /// Whether the file was changed by bytes. Until then a partial page that is written gets whole.
    by_bytes: AtomicBool,
    /// Whether a truncation failed, and left old bytes past the last page. The lock is held while
    /// the page count is set, which may wait for the writes of pages.
    uncut: Mutex<bool>,
    /// Held while the storage's size is set, so that nothing is written past the new end meanwhile.
    /// It comes after `uncut`, and its holder waits for no page, so a page's write may take it.
    resizing: Mutex<()>,
    /// Shared by whatever changes the storage, and taken last. A backup has it alone for each read,
    /// since nothing in a page would show that a write overlapped.
    writing: CachePadded<RwLock<()>>,
    /// Raised under `writing`.
    failed_writes: Counter,
}

impl Plain {
    pub(super) fn open(
        device: &Device,
        page_size: usize,
        identity: Option<u128>,
    ) -> io::Result<Self> {
        let (size, page_size) = (device.size()?, page_size as u64);
        if size.div_ceil(page_size) > MAX_PAGES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        Ok(Self {
            identity,
            page_size,
            pages: AtomicU64::new(size.div_ceil(page_size)),
            len: AtomicU64::new(size),
            stored: AtomicU64::new(size),
            by_bytes: AtomicBool::new(false),
            uncut: Mutex::new(false),
            resizing: Mutex::new(()),
            writing: CachePadded::default(),
            failed_writes: Counter::new(0),
        })
    }

    #[inline]
    pub(super) fn page_count(&self) -> u64 {
        self.pages.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    #[inline]
    fn offset(&self, number: u64) -> u64 {
        number * self.page_size
    }

    /// Where the page is. Asked before the read, since the storage may grow during it.
    #[inline]
    pub(super) fn locate(&self, page: PageId) -> Result<Place> {
        if page.number() >= self.page_count() {
            return Err(Error::PageNotFound(page));
        }
        let offset = self.offset(page.number());
        let stored = self.stored.load(Ordering::Acquire).saturating_sub(offset);
        let stored = stored.min(self.page_size) as usize;
        Ok(Place { offset, stored })
    }

    /// `wanted` if the file can grow up to it now, or else the number of the page past its end.
    pub(super) fn next_free(&self, wanted: Option<u64>) -> Result<u64, Refusal> {
        let pages = self.page_count();
        match wanted.unwrap_or(pages) {
            number if number < pages => Err(Refusal::Live),
            number if number >= MAX_PAGES || number - pages > MAX_GAP => Err(Refusal::TooFar),
            number => Ok(number),
        }
    }

    /// Extends the file up to the [next free](Self::next_free) page, right after calling `lock` for
    /// it. The storage grows by the next sync.
    pub(super) fn append<G>(
        &self,
        channel: &Channel,
        wanted: NewPage,
        lock: impl FnOnce(u64) -> G,
    ) -> Result<Result<G, Refusal>> {
        let mut uncut = self.uncut.lock();
        self.finish_cut(channel, &mut uncut)?;
        // Before the caller's lock, since another may hold it for I/O.
        let _resizing = self.resizing.lock();
        Ok(self.next_free(wanted.number()).map(|number| {
            let guard = lock(number);
            self.pages.store(number + 1, Ordering::Release);
            if !matches!(wanted, NewPage::ForBytes(_)) {
                self.len.store(self.offset(number + 1), Ordering::Release);
            }
            guard
        }))
    }

    pub(super) fn keep_exact_length(&self) {
        // Only the first call writes, so that threads share the cache line.
        if !self.by_bytes.load(Ordering::Relaxed) {
            self.by_bytes.store(true, Ordering::Relaxed);
        }
    }

    /// Makes the length at least `end`, which lies in a page that cannot be truncated meanwhile.
    pub(super) fn extend_to(&self, end: u64) {
        if end > self.len() {
            let _resizing = self.resizing.lock();
            self.len.fetch_max(end, Ordering::Release);
        }
    }

    pub(super) fn set_page_count(
        &self,
        channel: &Channel,
        pages: u64,
        drop_cached: impl FnOnce(&mut dyn FnMut()) -> Result<()>,
    ) -> Result<()> {
        if pages > MAX_PAGES {
            let reason = format!("{pages} is more than the {MAX_PAGES} pages that a file can have");
            return Err(Error::config("page count", reason));
        }
        let mut uncut = self.uncut.lock();
        channel.check_syncs()?;
        if pages < self.page_count() {
            drop_cached(&mut || {
                self.pages.store(pages, Ordering::Release);
                self.len.fetch_min(self.offset(pages), Ordering::Release);
                *uncut = true;
            })?;
            return self.finish_cut(channel, &mut uncut);
        }
        self.finish_cut(channel, &mut uncut)?;
        self.resize(channel, self.offset(pages))
    }

    /// Moves the end within the last page, which the caller has latched and which is not being
    /// written. False if `len` does not lie in the last page.
    pub(super) fn set_len_in_last_page(&self, channel: &Channel, len: u64) -> Result<bool> {
        let _uncut = self.uncut.lock();
        if len.div_ceil(self.page_size) != self.page_count() {
            return Ok(false);
        }
        self.resize(channel, len).map(|()| true)
    }

    fn finish_cut(&self, channel: &Channel, uncut: &mut bool) -> Result<()> {
        if *uncut {
            self.store_len(channel)?;
            *uncut = false;
        }
        Ok(())
    }

    /// Sets the storage's size and, if that works, the length. The caller holds `uncut`, and no page
    /// goes by this.
    fn resize(&self, channel: &Channel, len: u64) -> Result<()> {
        let _resizing = self.resizing.lock();
        let _writing = self.writing.read();
        self.set_size(channel, len)?;
        // First, so that whoever sees the length finds its pages.
        (self.pages).store(len.div_ceil(self.page_size), Ordering::Release);
        self.len.store(len, Ordering::Release);
        Ok(())
    }

    /// Gives the storage the file's length.
    fn store_len(&self, channel: &Channel) -> Result<()> {
        let _resizing = self.resizing.lock();
        let _writing = self.writing.read();
        self.set_size(channel, self.len())
    }

    /// The caller holds `resizing` and `writing`.
    fn set_size(&self, channel: &Channel, size: u64) -> Result<()> {
        channel.check_syncs()?;
        let resized = channel.device.set_size(size);
        resized.map_err(|error| Error::io(IoOp::Resize, None, error))?;
        self.stored.store(size, Ordering::Release);
        Ok(())
    }

    #[inline]
    pub(super) fn write_page(&self, channel: &Channel, number: u64, image: &[u8]) -> Result<()> {
        let padded = self.is_padded(number, image);
        let write = || channel.write_page(number, image, self.offset(number));
        self.write_with(channel, padded, write)
    }

    pub(super) fn write(&self, channel: &Channel, batch: &mut WriteBatch) -> Result<()> {
        let mut padded = false;
        for (index, number) in batch.numbers.iter().enumerate() {
            padded |= self.is_padded(*number, &batch.buffer[batch.slot(index)]);
        }
        let write = || channel.write_pages(batch, |number| self.offset(number));
        self.write_with(channel, padded, write)
    }

    #[inline]
    fn write_with(
        &self,
        channel: &Channel,
        padded: bool,
        write: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let writing = self.writing.read();
        let written = write().inspect_err(|_| {
            self.failed_writes.fetch_add(1, Ordering::Relaxed);
        });
        drop(writing);
        match padded {
            true => {
                (written.and_then(|()| self.store_len(channel))).inspect_err(|_| self.doubt_size())
            }
            false => written,
        }
    }

    /// Has the next flush set the storage's size, even if the page that padded it is discarded.
    #[cold]
    fn doubt_size(&self) {
        let _resizing = self.resizing.lock();
        self.stored
            .fetch_min(self.len().saturating_sub(1), Ordering::Release);
    }

    /// Keeps the storage as it is while the result lives.
    pub(super) fn pause_writes(&self) -> impl Sized {
        self.writing.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn failed_writes(&self) -> u64 {
        self.failed_writes.load(Ordering::Relaxed)
    }

    /// Whether the coming write of `image` leaves zeros past the end, to be cut off. Anything else
    /// there was put in through a guard and must not be lost, so the file grows by it.
    #[inline]
    fn is_padded(&self, number: u64, image: &[u8]) -> bool {
        let (len, end) = (self.len(), self.offset(number + 1));
        if end <= len {
            return false;
        }
        let past_end = &image[len.saturating_sub(self.offset(number)) as usize..];
        let padded = self.by_bytes.load(Ordering::Relaxed) && past_end.iter().all(|it| *it == 0);
        if !padded {
            self.extend_to(end);
        }
        padded
    }

    /// Makes the storage as long as the file, where no write has.
    pub(super) fn flush_length(&self, channel: &Channel) -> Result<()> {
        let mut uncut = self.uncut.lock();
        self.finish_cut(channel, &mut uncut)?;
        if self.len() > self.stored.load(Ordering::Acquire) {
            self.store_len(channel)?;
        }
        Ok(())
    }
}
