//! Pages copied out of their frames, on their way to the storage.

use std::ops::Range;

use super::trailer;
use crate::page_id::{Lsn, PageId};
use crate::storage::{AlignedBuf, Device};

/// Long enough that a call costs little beside the transfer.
const BATCH_BYTES: usize = 1 << 20;
/// A device reads slowly what is still in a processor's own cache, so direct batches outgrow it.
const DIRECT_BATCH_BYTES: usize = 4 << 20;
/// The most that a custom storage can ask for.
const MAX_BATCH_BYTES: usize = 64 << 20;
/// The memory of a batch grows to one page, then to this many, then to its capacity.
const MEDIUM_BATCH: usize = 32;

/// How many pages go in a batch that needs no doublewrite record.
pub(super) fn capacity(device: &Device, page_size: usize) -> usize {
    match device.is_direct_file() {
        true => DIRECT_BATCH_BYTES / page_size - 1,
        false => device.batch_size().clamp(BATCH_BYTES, MAX_BATCH_BYTES) / page_size,
    }
}

/// Pages of one file that are written together.
pub(crate) struct WriteBatch {
    /// Slot 0 is kept for a doublewrite descriptor. The pages follow.
    pub(super) buffer: AlignedBuf,
    pub(super) numbers: Vec<u64>,
    page_size: usize,
    capacity: usize,
}

impl WriteBatch {
    /// An empty batch, in the memory of `used` if there is one.
    pub(super) fn new(page_size: usize, capacity: usize, used: Option<Self>) -> Self {
        Self {
            buffer: used.map(|used| used.buffer).unwrap_or_default(),
            numbers: Vec::new(),
            page_size,
            capacity,
        }
    }

    /// Copies a page's usable bytes. The batch must not be full.
    #[inline]
    pub(crate) fn push(&mut self, page: PageId, bytes: &[u8], lsn: Lsn) {
        assert!(!self.is_full(), "a full batch must be written first");
        let slot = self.slot(self.len());
        if slot.end > self.buffer.len() {
            self.grow();
        }
        let image = &mut self.buffer[slot];
        image[..bytes.len()].copy_from_slice(bytes);
        // Only a page with a trailer is larger than its usable bytes.
        if bytes.len() < image.len() {
            trailer::set_stamp(image, lsn.into());
        }
        self.numbers.push(page.number());
    }

    #[cold]
    fn grow(&mut self) {
        let pages = match self.len() {
            0 => 1,
            1..MEDIUM_BATCH => MEDIUM_BATCH.min(self.capacity),
            _ => self.capacity,
        };
        let mut larger = AlignedBuf::zeroed(self.slot(pages).start);
        let kept = self.slot(self.len()).start.min(self.buffer.len());
        larger[..kept].copy_from_slice(&self.buffer[..kept]);
        self.buffer = larger;
    }

    /// Where the page that was pushed `index`-th lies in the buffer.
    #[inline]
    pub(super) fn slot(&self, index: usize) -> Range<usize> {
        (index + 1) * self.page_size..(index + 2) * self.page_size
    }

    /// Copies of its first and its last pages.
    pub(super) fn halves(&self) -> [Self; 2] {
        [0..self.len() / 2, self.len() / 2..self.len()].map(|half| self.select(half.collect()))
    }

    /// A copy of the pages with these indexes.
    pub(super) fn select(&self, indexes: Vec<usize>) -> Self {
        let mut buffer = AlignedBuf::zeroed(self.slot(indexes.len()).start);
        for (to, from) in indexes.iter().enumerate() {
            buffer[self.slot(to)].copy_from_slice(&self.buffer[self.slot(*from)]);
        }
        Self {
            buffer,
            numbers: indexes.iter().map(|index| self.numbers[*index]).collect(),
            page_size: self.page_size,
            capacity: indexes.len(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }
}
