//! Reads and writes for async code, on any executor.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::{BufferPool, OwnedReadGuard, OwnedWriteGuard};
use crate::error::{Error, Result};
use crate::frame::{Frame, Hold, Owned, Patience, Pinned, PinnedKind, Refusal, Request, Tracking};
use crate::instance::{Core, Lookup};
use crate::page_id::PageId;
use crate::replacer::Access;

/// A loaded page is left unpinned at first, or the tasks that wait to be polled could pin the
/// whole pool. A task whose page was evicted this many times before it ran gets it pinned,
/// as far as [`Handoffs`] allows.
const UNPINNED_LOADS: usize = 2;

/// The pause when the only frames to be had wait for other tasks.
const RETRY_AFTER: Duration = Duration::from_millis(1);

impl BufferPool {
    /// Like [`read_owned`](Self::read_owned), but it never blocks the executor on I/O or on a
    /// latch. It needs no particular runtime, and can be dropped at any point.
    ///
    /// A future that has begun to wait holds its place in the page's queue, so keep polling it or
    /// drop it. Its waker may run while the pool holds a lock, so it must only schedule the task,
    /// as those of tokio and other executors do, and not poll it or call the pool.
    ///
    /// The end of the pool does block, also when a future or a guard had the last `Arc`. So keep
    /// one, and on a thread that may block, [`close`](Self::close) what [`Arc::into_inner`] gives.
    pub fn read_async(
        self: &Arc<Self>,
        id: PageId,
    ) -> impl Future<Output = Result<OwnedReadGuard>> + Send + use<> {
        let pool = self.clone();
        async move {
            let mut fetch = Fetch::new(&pool, id);
            loop {
                let outcome = fetch.frame().await?.read(fetch.request).await;
                if let Some(latch) = fetch.conclude(outcome)? {
                    return Ok(OwnedReadGuard::new(&pool, latch));
                }
            }
        }
    }

    /// Like [`write_owned`](Self::write_owned), in the manner of [`read_async`](Self::read_async).
    pub fn write_async(
        self: &Arc<Self>,
        id: PageId,
    ) -> impl Future<Output = Result<OwnedWriteGuard>> + Send + use<> {
        let pool = self.clone();
        async move {
            let mut fetch = Fetch::new(&pool, id);
            loop {
                let outcome = fetch.frame().await?.write(fetch.request).await;
                if let Some(latch) = fetch.conclude(outcome)? {
                    return Ok(OwnedWriteGuard::new(&pool, latch));
                }
            }
        }
    }
}

/// What reads and writes have in common: everything that can block happens on another thread.
struct Fetch<'a> {
    pool: &'a BufferPool,
    request: Request,
    /// Whether the last attempt found the page on its way in or out.
    absent: bool,
    loads: usize,
    _pin: Option<Pin>,
}

impl<'a> Fetch<'a> {
    fn new(pool: &'a BufferPool, page: PageId) -> Self {
        let request = Request {
            page,
            patience: Patience::Yield,
            tracking: Tracking::Loose,
        };
        Self {
            pool,
            request,
            absent: false,
            loads: 0,
            _pin: None,
        }
    }

    /// The frame that the page is probably in, loading it if need be.
    async fn frame(&mut self) -> Result<Frame<'a>> {
        let (pool, page) = (self.pool, self.request.page);
        loop {
            if !std::mem::take(&mut self.absent)
                && let Some(frame) = pool.core.find_unhalted(page)
            {
                return Ok(frame);
            }
            let (core, keep_pinned) = (pool.core.clone(), self.loads >= UNPINNED_LOADS);
            let handoffs = pool.handoffs.clone();
            let load = move || handoffs.load(&core, page, keep_pinned);
            let handoff = pool.offload.run(pool.frames() / 4, load).await??;
            self._pin = handoff.map(|(pin, _ticket)| pin);
            self.loads += 1;
        }
    }

    /// The latch, or `None` to try again.
    fn conclude<H: Hold<'a>>(&mut self, outcome: Result<H, Refusal>) -> Result<Option<H>> {
        let Lookup::Held(latch) = Lookup::of(outcome, self.request.page)? else {
            self.absent = true;
            return Ok(None);
        };
        // A load has counted the access already.
        if self.loads == 0 {
            self.pool.core.record_hit(&latch, Access::Normal);
        }
        Ok(Some(latch))
    }
}

type Pin = Owned<PinnedKind, Core>;

/// Counts the pins that wait for their task to be polled. They take a quarter of the pool at most,
/// and make no other task fail. The count orders nothing.
#[derive(Clone, Default)]
pub(super) struct Handoffs(Arc<AtomicUsize>);

/// One of that count.
struct Ticket(Handoffs);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

impl Handoffs {
    /// Loads a page. After `None` it may be gone again, or not have found a frame yet.
    fn load(
        self,
        core: &Arc<Core>,
        id: PageId,
        keep_pinned: bool,
    ) -> Result<Option<(Pin, Ticket)>> {
        let any_waiting = || self.0.load(Relaxed) > 0;
        let were_waiting = any_waiting();
        let pin: Pinned<'_> = match core.fetch_blocking(id, Tracking::Loose, Access::Normal) {
            Err(Error::AllPinned { .. }) if were_waiting || any_waiting() => {
                // Each attempt halts all hits for a census.
                std::thread::sleep(RETRY_AFTER);
                return Ok(None);
            }
            outcome => outcome?,
        };
        let one_more = |count| (count < core.capacity().div_ceil(4)).then_some(count + 1);
        let granted = keep_pinned && self.0.fetch_update(Relaxed, Relaxed, one_more).is_ok();
        Ok(granted.then(|| (Owned::new(core, pin), Ticket(self))))
    }
}
