//! A future's new page.
//!
//! A task makes its page as it is polled. A thread only sets a frame aside for it, which any miss may
//! take as its last resort. So a future that waits for a frame keeps nothing from anyone.

use std::sync::Arc;

use super::{BufferPool, OwnedWriteGuard};
use crate::error::Result;
use crate::frame::{Frame, Usage};
use crate::instance::Creation;
use crate::page_id::{FileId, PageId};

/// A new page whose latch is awaited. Unless that arrives, it is deleted.
struct Unclaimed<'a>(&'a BufferPool, Option<PageId>);

impl Drop for Unclaimed<'_> {
    fn drop(&mut self) {
        if let Some(page) = self.1 {
            // On a thread: the page may be in I/O, and a waker may drop a task under a lock.
            let core = self.0.core.clone();
            let _ = (self.0.threads.for_frames).submit(Box::new(move || core.abandon(page)));
        }
    }
}

impl BufferPool {
    pub(super) async fn create_async(self: &Arc<Self>, file: FileId) -> Result<OwnedWriteGuard> {
        let page = loop {
            match self.core.try_create(file)? {
                Some(Creation::Latched(latch)) => return Ok(OwnedWriteGuard::new(self, latch)),
                Some(Creation::Resident(page)) => break page,
                None => {}
            }
            let (core, handoffs) = (self.core.clone(), self.handoffs.clone());
            let prepared = self.threads.for_frames.run(move |sender| {
                let outcome = handoffs.unless_in_the_way(|| core.prepare_to_create(file));
                sender.leave(|| outcome);
            });
            match prepared.await {
                // The frame becomes free only now, a moment before the next try.
                Ok(earmark) => drop(earmark),
                Err(error) if self.handoffs.is_false_alarm(&error, &self.frames) => {}
                Err(error) => return Err(error),
            }
        };
        let mut new = Unclaimed(self, Some(page));
        let latch = self
            .fetch_async(page, Usage::Uncounted, Frame::write)
            .await?;
        new.1 = None;
        self.core.observe_new(page);
        Ok(OwnedWriteGuard::new(self, latch))
    }
}
