//! The calls for async code, on any executor.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{
    AsyncReadGuard, AsyncWriteGuard, BufferPool, Fetched, OwnedReadGuard, OwnedWriteGuard,
};
use crate::error::Result;
use crate::frame::{Exclusive, Frame, Hold, Holder, Patience, Request, Shared, Usage};
use crate::instance::Core;
use crate::page_id::{FileId, PageId};
use crate::replacer::Access;

/// A request that has left the hit path.
type Waiting<'a, H> = Pin<Box<dyn Future<Output = Result<H>> + Send + 'a>>;

/// Like [`std::future::PollFn`], which the compiler would not inline with a hit inside.
struct InlinePoll<F>(F);

impl<T, F: FnMut(&mut Context<'_>) -> Poll<T> + Unpin> Future for InlinePoll<F> {
    type Output = T;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        self.0(context)
    }
}

impl BufferPool {
    /// Like [`read`](Self::read), but it never blocks the executor on I/O or on a latch, and its
    /// guard can be held across an `await`. It needs no particular runtime, and can be dropped at
    /// any point.
    ///
    /// A future that has begun to wait may pin its page, and holds its place in the page's queue, so
    /// keep polling it or drop it. Its waker may run while the pool holds a lock, so it must only
    /// schedule the task, as those of tokio and other executors do, and not poll it or call the pool.
    ///
    /// # Errors
    /// Those of [`read`](Self::read).
    #[inline(always)]
    pub fn read_future(
        &self,
        id: PageId,
    ) -> impl Future<Output = Result<AsyncReadGuard<'_>>> + Send {
        self.hold_future(id, Self::wait_to_read, AsyncReadGuard::new)
    }

    /// Like [`write`](Self::write), in the manner of [`read_future`](Self::read_future).
    #[inline(always)]
    pub fn write_future(
        &self,
        id: PageId,
    ) -> impl Future<Output = Result<AsyncWriteGuard<'_>>> + Send {
        self.hold_future(id, Self::wait_to_write, AsyncWriteGuard::new)
    }

    /// Like [`read_future`](Self::read_future), with a future and a guard that are `'static`.
    ///
    /// The end of the pool blocks, also when one of those had the last `Arc`. So keep one, and
    /// [`close_async`](Self::close_async) what [`Arc::into_inner`] gives.
    #[inline(always)]
    pub fn read_async(
        self: &Arc<Self>,
        id: PageId,
    ) -> impl Future<Output = Result<OwnedReadGuard>> + Send + use<> {
        let pool = self.clone();
        async move { Ok(OwnedReadGuard::new(&pool, pool.shared(id).await?)) }
    }

    /// Like [`write_owned`](Self::write_owned), in the manner of [`read_async`](Self::read_async).
    #[inline(always)]
    pub fn write_async(
        self: &Arc<Self>,
        id: PageId,
    ) -> impl Future<Output = Result<OwnedWriteGuard>> + Send + use<> {
        let pool = self.clone();
        async move { Ok(OwnedWriteGuard::new(&pool, pool.exclusive(id).await?)) }
    }

    #[inline(always)]
    fn shared(&self, id: PageId) -> impl Future<Output = Result<Shared<'_>>> + Send {
        self.hold_future(id, Self::wait_to_read, |_, latch| latch)
    }

    #[inline(always)]
    fn exclusive(&self, id: PageId) -> impl Future<Output = Result<Exclusive<'_>>> + Send {
        self.hold_future(id, Self::wait_to_write, |_, latch| latch)
    }

    fn wait_to_read(&self, id: PageId) -> Waiting<'_, Shared<'_>> {
        Box::pin(self.guarded(self.fetch_async(id, Frame::read)))
    }

    fn wait_to_write(&self, id: PageId) -> Waiting<'_, Exclusive<'_>> {
        Box::pin(self.guarded(self.fetch_async(id, Frame::write)))
    }

    /// Where every future's request enters. As an `async fn` a hit would take twice as long.
    #[inline(always)]
    fn hold_future<'a, H: Hold<'a>, G>(
        &'a self,
        id: PageId,
        wait: impl Fn(&'a Self, PageId) -> Waiting<'a, H> + Copy + Unpin,
        guard: impl Fn(&'a Self, H) -> G + Unpin,
    ) -> impl Future<Output = Result<G>> {
        let mut waiting = None;
        InlinePoll(
            #[inline(always)]
            move |context: &mut Context<'_>| {
                if waiting.is_none()
                    && let Some(hold) = H::hit(&self.frames, id, Holder::Anyone, Usage::NORMAL)
                {
                    return Poll::Ready(Ok(guard(self, hold)));
                }
                let fetched;
                (fetched, waiting) = self.poll_fetch(id, waiting.take(), wait, context);
                fetched.map(|fetched| Result::from(fetched).map(|hold| guard(self, hold)))
            },
        )
    }

    #[cold]
    #[inline(never)]
    fn poll_fetch<'a, H: Hold<'a>>(
        &'a self,
        id: PageId,
        waiting: Option<Waiting<'a, H>>,
        wait: impl Fn(&'a Self, PageId) -> Waiting<'a, H>,
        context: &mut Context<'_>,
    ) -> (Poll<Fetched<H>>, Option<Waiting<'a, H>>) {
        if waiting.is_none()
            && let Some(hold) = self.try_now(id)
        {
            return (Poll::Ready(Fetched::Held(hold)), None);
        }
        let mut waiting = waiting.unwrap_or_else(|| wait(self, id));
        let poll = waiting.as_mut().poll(context).map(Fetched::from);
        let waiting = poll.is_pending().then_some(waiting);
        (poll, waiting)
    }

    /// A hit of the general path, which like any other allocates nothing.
    fn try_now<'a, H: Hold<'a>>(&'a self, page: PageId) -> Option<H> {
        let (patience, holder) = (Patience::Try, Holder::Anyone);
        let hold = H::acquire(self.core.find(page)?, Request::new(page, patience, holder)).ok()?;
        self.core.record_hit(&hold, Access::Normal);
        self.core.observe(&hold, Access::Normal);
        Some(hold)
    }

    /// Like [`new_page_owned_in`](Self::new_page_owned_in) the file `file`, in the manner of
    /// [`read_async`](Self::read_async).
    ///
    /// The page is made by the poll that returns it, so a future that is dropped leaves none. In a
    /// [plain](crate::Layout::Plain) file a poll waits while the storage's size is being set, as by
    /// a truncation or the first flush after growth, and it repeats a truncation that has failed.
    pub fn new_page_async_in(
        self: &Arc<Self>,
        file: FileId,
    ) -> impl Future<Output = Result<OwnedWriteGuard>> + Send + use<> {
        let pool = self.clone();
        async move { pool.guarded(pool.create_async(file)).await }
    }

    /// Like [`new_page_async_in`](Self::new_page_async_in), in the main file.
    pub fn new_page_async(
        self: &Arc<Self>,
    ) -> impl Future<Output = Result<OwnedWriteGuard>> + Send + use<> {
        self.new_page_async_in(self.main_file)
    }

    /// Like [`flush`](Self::flush), on one of the pool's threads. Once that has begun, dropping the
    /// future does not stop it. A write that fails is then [reported later](crate::Error::Background).
    ///
    /// Do not await it while you hold a write guard on any page: saves that wait for that guard
    /// could occupy all 32 threads.
    pub fn flush_async(
        self: &Arc<Self>,
        id: PageId,
    ) -> impl Future<Output = Result<()>> + Send + use<> {
        self.save_async(move |core| super::saving::flush(core, id))
    }

    /// Like [`flush_all`](Self::flush_all), in the manner of [`flush_async`](Self::flush_async).
    pub fn flush_all_async(self: &Arc<Self>) -> impl Future<Output = Result<()>> + Send + use<> {
        self.save_async(super::saving::flush_all)
    }

    /// Like [`checkpoint`](Self::checkpoint), in the manner of [`flush_async`](Self::flush_async).
    /// It covers the changes from before its first poll.
    pub fn checkpoint_async(self: &Arc<Self>) -> impl Future<Output = Result<()>> + Send + use<> {
        self.save_async(super::saving::checkpoint)
    }

    fn save_async<F: FnOnce(&Core) -> Result<()> + Send + 'static>(
        self: &Arc<Self>,
        save: F,
    ) -> impl Future<Output = Result<()>> + Send + use<F> {
        let (pool, core) = (self.clone(), self.core.clone());
        async move {
            let saves = &pool.threads.for_saves;
            let saved = saves.run(move |sender| sender.leave_written(&core, save(&core)));
            pool.guarded(saved).await
        }
    }
}
