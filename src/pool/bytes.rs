//! A plain file by bytes, and its flush.

use std::time::{Duration, Instant};

use super::saving::check_not_dropped;
use super::{PoolFile, WriteGuard};
use crate::error::{Error, Result};
use crate::file::NewPage;
use crate::frame::{Exclusive, Holder};
use crate::page_id::PageId;
use crate::replacer::Access;

/// How long a truncation waits for the pages that it drops, which other calls latch for a copy.
const TRUNCATION_GRACE: Duration = Duration::from_secs(1);

impl PoolFile<'_> {
    /// Reads from a [plain](crate::Layout::Plain) file at a byte offset, and returns how many bytes
    /// came: fewer than `buf` holds only at the end of the file. The rest of `buf` may be zeroed.
    ///
    /// Pages are latched one at a time, so a read that spans several can see part of a write.
    ///
    /// ```
    /// use pagepool::{BufferPool, FileOptions, Layout};
    ///
    /// let plain = FileOptions::new().layout(Layout::Plain);
    /// let pool = BufferPool::builder().frames(8).file_options(plain).in_memory()?;
    /// let (file, mut buf) = (pool.main_file(), [0; 8]);
    /// file.write_at(b"hello", 5000)?;
    /// assert_eq!(file.len()?, 5005);
    /// assert_eq!(file.read_at(&mut buf, 5001)?, 4);
    /// assert_eq!(&buf[..4], b"ello");
    /// # Ok::<(), pagepool::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`WrongLayout`](Error::WrongLayout), and those of [`read`](super::BufferPool::read).
    #[inline]
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let page_size = self.pool.page_size();
        let (number, start) = self.split(offset);
        let end = start + buf.len();
        let Some(id) = PageId::new(self.id, number).filter(|_| start < end && end <= page_size)
        else {
            return self.read_pages(buf, offset);
        };
        let page = match self.pool.read(id) {
            Ok(page) if page.len() == page_size => page,
            Ok(_) | Err(Error::PageNotFound(_)) => return self.read_pages(buf, offset),
            Err(error) => return Err(error),
        };
        // A page holds zeros past the end of the file. So any other byte shows that the file
        // reaches that far, and spares the hit a look at the set of files.
        buf.copy_from_slice(&page[start..end]);
        if page[end - 1] != 0 {
            return Ok(buf.len());
        }
        self.before_end(buf.len(), offset)
    }

    /// How many of the `count` bytes at `offset` the file has.
    fn before_end(&self, count: usize, offset: u64) -> Result<usize> {
        Ok(self.len()?.saturating_sub(offset).min(count as u64) as usize)
    }

    #[inline(never)]
    fn read_pages(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut count = self.before_end(buf.len(), offset)?;
        let mut done = 0;
        while done < count {
            let (number, start) = self.split(offset + done as u64);
            let page = match self.pool.read(self.page(number)?) {
                // It was truncated meanwhile.
                Err(Error::PageNotFound(_)) => break,
                page => page?,
            };
            // A cut within this page has left zeros, which are not the file's.
            count = self.before_end(count, offset)?.max(done);
            let part = (page.len() - start).min(count - done);
            buf[done..done + part].copy_from_slice(&page[start..start + part]);
            done += part;
        }
        Ok(done)
    }

    /// Writes all of `buf` to a [plain](crate::Layout::Plain) file at a byte offset. The file grows
    /// as needed, with zeros in a gap. A page that is replaced whole is not read.
    ///
    /// Like any change, it reaches the file by an eviction, a [`flush`](Self::flush) or a
    /// [`checkpoint`](Self::checkpoint).
    ///
    /// # Errors
    /// [`WrongLayout`](Error::WrongLayout); [`InvalidConfig`](Error::InvalidConfig) for an offset
    /// more than 2²⁴ pages past the end, where [`set_len`](Self::set_len) must come first; and those
    /// of [`write`](super::BufferPool::write), after which a start of `buf` may have been written.
    pub fn write_at(&self, mut buf: &[u8], mut offset: u64) -> Result<()> {
        let mut file = self.pool.core.attached(self.id)?;
        file.pages.change_by_bytes()?;
        let page_size = self.pool.page_size();
        while !buf.is_empty() {
            let (number, start) = self.split(offset);
            let (part, rest) = buf.split_at(buf.len().min(page_size - start));
            let id = self.page(number)?;
            let latched = if number >= file.pages.page_count() {
                let latch = (self.pool.core).create(self.id, NewPage::ForBytes(id), Holder::Thread);
                latch.map(|latch| WriteGuard::new(self.pool, latch))
            } else if part.len() == page_size {
                self.pool.overwrite(id)
            } else {
                self.pool.write(id)
            };
            // The file may have been attached anew, until a latch keeps a detach out.
            if file.is_detached() {
                file = self.pool.core.attached(self.id)?;
            }
            let length = file.pages.change_by_bytes()?;
            let mut page = match latched {
                // The end has moved meanwhile.
                Err(Error::PageNotFound(_) | Error::PageExists(_)) => continue,
                page => page?,
            };
            page[start..start + part.len()].copy_from_slice(part);
            (buf, offset) = (rest, offset + part.len() as u64);
            length.extend_to(offset);
        }
        Ok(())
    }

    /// The length in bytes of a [plain](crate::Layout::Plain) file, with unwritten changes. What a
    /// guard puts past the end counts only once its page is written, though
    /// [`read_at`](Self::read_at) may return it sooner.
    ///
    /// The stored file has exactly this length after a [`flush`](Self::flush) or a checkpoint. A
    /// crash while a partial last page is written can leave it padded with zeros to a whole page.
    ///
    /// # Errors
    /// [`WrongLayout`](Error::WrongLayout).
    #[allow(clippy::len_without_is_empty, reason = "as for a file's metadata")]
    pub fn len(&self) -> Result<u64> {
        self.pool
            .core
            .files
            .current()
            .get(self.id)?
            .pages
            .byte_len()
    }

    /// Cuts a [plain](crate::Layout::Plain) file to `len` bytes, or extends it with zeros. The
    /// storage gets the length at once, and the next checkpoint makes it durable. On the way there
    /// the length can be `len` rounded up to a whole page.
    ///
    /// # Errors
    /// [`WrongLayout`](Error::WrongLayout); [`PagePinned`](Error::PagePinned) if a page that would
    /// go stays held for a second, or others keep such pages in I/O, and then nothing changes; or an
    /// I/O error, or one of [`write`](super::BufferPool::write) for the new last page, after which
    /// the length may stay rounded up.
    pub fn set_len(&self, len: u64) -> Result<()> {
        let (number, tail) = self.split(len);
        // It starts again when another thread has moved the end, or attached the file anew.
        loop {
            let file = self.pool.core.attached(self.id)?;
            let length = file.pages.change_by_bytes()?;
            if tail == 0 {
                return self.set_page_count_patiently(number);
            }
            if self.page_count()? != number + 1 {
                self.set_page_count_patiently(number + 1)?;
            }
            let latched = (self.pool).hold(self.page(number)?, Holder::Thread, Access::Normal);
            let mut last: Exclusive<'_> = match latched {
                Err(Error::PageNotFound(_)) => continue,
                Ok(_) if file.is_detached() => continue,
                last => last?,
            };
            // A copy with the old tail that was written after the cut would undo it.
            last.wait_for_save();
            if length.set_in_last_page(len)? {
                last.bytes_mut()[tail..].fill(0);
                return Ok(());
            }
        }
    }

    fn set_page_count_patiently(&self, pages: u64) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.set_page_count(pages) {
                Err(Error::PagePinned(_)) if start.elapsed() < TRUNCATION_GRACE => {
                    std::thread::sleep(TRUNCATION_GRACE / 10_000);
                }
                outcome => return outcome,
            }
        }
    }

    /// Like [`BufferPool::flush_all`](super::BufferPool::flush_all), for this file alone. What it
    /// writes outlives the process, but not a power cut: there is no sync. In a checked file, a page's
    /// creation, first write and deletion outlive it only after a [`checkpoint`](Self::checkpoint).
    ///
    /// # Errors
    /// Those of [`BufferPool::flush`](super::BufferPool::flush).
    pub fn flush(&self) -> Result<()> {
        let file = self.pool.core.attached(self.id)?;
        self.pool.core.writer.flush_all(Some(self.id))?;
        match file.keep_attached() {
            Ok(_attached) => file.pages.flush_length(),
            // Otherwise the detach has given the storage its length.
            Err(_) => check_not_dropped(&file),
        }
    }

    /// The number of the page that holds byte `offset`, and the byte's place in it.
    #[inline]
    fn split(&self, offset: u64) -> (u64, usize) {
        let size = self.pool.page_size() as u64;
        (
            offset >> size.trailing_zeros(),
            (offset & (size - 1)) as usize,
        )
    }

    fn page(&self, number: u64) -> Result<PageId> {
        let too_far = || Error::config("offset", "it is past the end of the largest file");
        PageId::new(self.id, number).ok_or_else(too_far)
    }
}
