//! Loading pages ahead of need.

use super::BufferPool;
use crate::error::Result;
use crate::page_id::PageId;
use crate::replacer::Access;

impl BufferPool {
    /// Starts to load pages, and returns how many reads that took, without waiting for them.
    ///
    /// It is only advice. It passes over pages that are resident or do not exist, looks at no more
    /// pages than the pool has frames, and stops when no frame is at hand. It may have to write
    /// dirty pages to free frames, and waits while more than 1,024 requests are queued. A page that
    /// cannot be read gives its error when it is asked for.
    pub fn prefetch(&self, ids: impl IntoIterator<Item = PageId>) -> usize {
        let ids: Vec<_> = ids.into_iter().take(self.frames()).collect();
        self.core.prefetch(&ids, Access::Normal)
    }

    /// Like [`prefetch`](Self::prefetch), for `count` consecutive pages from `first` on.
    pub fn prefetch_range(&self, first: PageId, count: u64) -> usize {
        let numbers = first.number()..first.number().saturating_add(count);
        self.prefetch(numbers.map_while(|number| PageId::new(first.file(), number)))
    }

    /// Waits until no prefetch or read-ahead is under way, those of other threads included. A page
    /// that is on its way cannot be evicted, so this makes one thread's hits repeatable.
    pub fn wait_for_prefetches(&self) -> Result<()> {
        self.core.enter()?.prefetches.wait();
        Ok(())
    }
}
