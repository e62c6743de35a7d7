//! Pages copied out of their frames, on their way to the storage.

use std::cell::Cell;
use std::mem;
use std::ops::Range;

use super::trailer;
use crate::page_id::{Lsn, PageId};
use crate::storage::{AlignedBuf, Device};

/// Long enough that a call, or a doublewrite record's sync, costs little beside the transfer.
pub(super) const BATCH_BYTES: usize = 1 << 20;
/// A device reads slowly what is still in a processor's own cache, so direct batches outgrow it.
const DIRECT_BATCH_BYTES: usize = 4 << 20;
/// The memory of a batch grows to one page, then to this many, then to its capacity.
const MEDIUM_BATCH: usize = 32;

/// How many pages go in a batch that needs no doublewrite record.
pub(super) fn capacity(device: &Device, page_size: usize) -> usize {
    match device.is_direct_file() {
        true => DIRECT_BATCH_BYTES / page_size - 1,
        false => BATCH_BYTES / page_size,
    }
}

#[derive(Default)]
pub(super) struct Staging {
    /// Slot 0 is kept for a doublewrite descriptor. The pages follow.
    pub(super) buffer: AlignedBuf,
    pub(super) numbers: Vec<u64>,
}

thread_local! {
    /// The memory of this thread's last one-page batch: an eviction allocates and shares nothing.
    static SPARE: Cell<Option<Staging>> = const { Cell::new(None) };
}

/// Pages of one file that are written together.
pub(crate) struct WriteBatch {
    pub(super) staging: Staging,
    page_size: usize,
    capacity: usize,
}

impl WriteBatch {
    #[inline]
    pub(super) fn new(page_size: usize, capacity: usize) -> Self {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        Self {
            staging: spare.unwrap_or_default(),
            page_size,
            capacity,
        }
    }

    pub(super) fn reset(mut self, page_size: usize, capacity: usize) -> Self {
        self.staging.numbers.clear();
        (self.page_size, self.capacity) = (page_size, capacity);
        self
    }

    /// Copies a page's usable bytes. The batch must not be full.
    #[inline]
    pub(crate) fn push(&mut self, page: PageId, bytes: &[u8], lsn: Lsn) {
        assert!(!self.is_full(), "a full batch must be written first");
        let slot = self.slot(self.len());
        if slot.end > self.staging.buffer.len() {
            self.grow();
        }
        let image = &mut self.staging.buffer[slot];
        image[..bytes.len()].copy_from_slice(bytes);
        // Only a page with a trailer is larger than its usable bytes.
        if bytes.len() < image.len() {
            trailer::set_stamp(image, lsn.into());
        }
        self.staging.numbers.push(page.number());
    }

    #[cold]
    fn grow(&mut self) {
        let pages = match self.len() {
            0 => 1,
            1..MEDIUM_BATCH => MEDIUM_BATCH.min(self.capacity),
            _ => self.capacity,
        };
        let mut larger = AlignedBuf::zeroed(self.slot(pages).start);
        let kept = self.slot(self.len()).start.min(self.staging.buffer.len());
        larger[..kept].copy_from_slice(&self.staging.buffer[..kept]);
        self.staging.buffer = larger;
    }

    /// Where the page that was pushed `index`-th lies in the buffer.
    #[inline]
    pub(super) fn slot(&self, index: usize) -> Range<usize> {
        (index + 1) * self.page_size..(index + 2) * self.page_size
    }

    pub(crate) fn len(&self) -> usize {
        self.staging.numbers.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }
}

impl Drop for WriteBatch {
    #[inline]
    fn drop(&mut self) {
        if self.staging.buffer.len() <= self.slot(0).end {
            self.staging.numbers.clear();
            let staging = mem::take(&mut self.staging);
            // Fails only while the thread ends.
            let _ = SPARE.try_with(|spare| spare.set(Some(staging)));
        }
    }
}
