//! The plain layout: page `n` at `n` × size, and nothing else.

use std::io;

use super::allocation::{MAX_GAP, Refusal};
use super::channel::Channel;
use super::read::Place;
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
    /// The length that the storage was last known to have. Writes may have grown it since, and up
    /// to `pages` the rest reads as zeros. Changed under `uncut`, and ordered like `pages`.
    stored: AtomicU64,
    /// Whether a truncation failed, and left old bytes past the last page. The lock is held while
    /// the length is set, so that no page is appended and written past the new end meanwhile.
    uncut: Mutex<bool>,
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
            stored: AtomicU64::new(size),
            uncut: Mutex::new(false),
        })
    }

    #[inline]
    pub(super) fn page_count(&self) -> u64 {
        self.pages.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn offset(&self, number: u64) -> u64 {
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

    /// Extends the file up to page `number`, or by one page. The storage grows by the next sync.
    pub(super) fn append(
        &self,
        channel: &Channel,
        number: Option<u64>,
    ) -> Result<Result<u64, Refusal>> {
        let mut uncut = self.uncut.lock();
        self.finish_cut(channel, &mut uncut)?;
        let pages = self.page_count();
        Ok(match number.unwrap_or(pages) {
            number if number < pages => Err(Refusal::Live),
            number if number >= MAX_PAGES || number - pages > MAX_GAP => Err(Refusal::TooFar),
            number => {
                self.pages.store(number + 1, Ordering::Release);
                Ok(number)
            }
        })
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
        if pages < self.page_count() {
            drop_cached(&mut || {
                self.pages.store(pages, Ordering::Release);
                *uncut = true;
            })?;
            return self.finish_cut(channel, &mut uncut);
        }
        self.finish_cut(channel, &mut uncut)?;
        self.resize(channel, pages)?;
        self.pages.store(pages, Ordering::Release);
        Ok(())
    }

    fn finish_cut(&self, channel: &Channel, uncut: &mut bool) -> Result<()> {
        if *uncut {
            self.resize(channel, self.page_count())?;
            *uncut = false;
        }
        Ok(())
    }

    fn resize(&self, channel: &Channel, pages: u64) -> Result<()> {
        let size = self.offset(pages);
        let resized = channel.device.set_size(size);
        resized.map_err(|error| Error::io(IoOp::Resize, None, error))?;
        self.stored.store(size, Ordering::Release);
        Ok(())
    }

    pub(super) fn sync(&self, channel: &Channel) -> Result<()> {
        let mut uncut = self.uncut.lock();
        self.finish_cut(channel, &mut uncut)?;
        let pages = self.page_count();
        if pages > self.stored.load(Ordering::Acquire).div_ceil(self.page_size) {
            self.resize(channel, pages)?;
        }
        drop(uncut);
        channel.sync()
    }
}
