//! A future's new page.
//!
//! A task makes its page as it is polled. A thread only sets a frame aside for it, which any miss may
//! take as its last resort. So a future that waits for a frame keeps nothing from anyone.

use std::sync::Arc;

use super::{BufferPool, OwnedWriteGuard};
use crate::error::Result;
use crate::page_id::FileId;

impl BufferPool {
    pub(super) async fn create_async(self: &Arc<Self>, file: FileId) -> Result<OwnedWriteGuard> {
        loop {
            if let Some(latch) = self.core.try_create(file)? {
                return Ok(OwnedWriteGuard::new(self, latch));
            }
            let (core, handoffs) = (self.core.clone(), self.handoffs.clone());
            let prepared = self.threads.for_frames.run(move |sender| {
                let outcome = handoffs.unless_in_the_way(|| core.prepare_to_create(file));
                sender.leave_written(&core, outcome);
            });
            match prepared.await {
                // The frame becomes free only now, a moment before the next try.
                Ok(earmark) => drop(earmark),
                Err(error) if self.handoffs.is_false_alarm(&error, &self.frames) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
