//! The public face of the pool. It is safe code over the instances.

mod async_create;
mod async_miss;
mod backup;
mod builder;
mod bytes;
mod closing;
mod files;
mod futures;
mod guards;
mod handoffs;
mod mailbox;
mod memory_limit;
mod observe;
mod offload;
mod owned;
mod pin;
mod prefetch;
mod read_ahead;
mod record;
mod saving;
mod trim;
mod warm;

pub use builder::Builder;
pub use files::PoolFile;
pub use guards::{AsyncReadGuard, AsyncWriteGuard, ReadGuard, WriteGuard};
pub use observe::{ResidentPage, Snapshot, Stats};
pub use owned::{OwnedReadGuard, OwnedWriteGuard};
pub use pin::{OwnedPinGuard, PinGuard};
pub use record::{Recorded, Recording};
pub use saving::DirtyPage;

use std::fmt;
use std::sync::Arc;

use closing::{Shutdown, Threads};
use handoffs::Handoffs;
use read_ahead::Runs;

use crate::error::{Error, Result};
use crate::file::NewPage;
use crate::frame::{FrameOwner, Frames, Hold, Holder, Patience, Request, Usage};
use crate::instance::Core;
use crate::page_id::{FileId, PageId};
use crate::replacer::{Access, PolicyKind};
use crate::scheduler::IoBackend;

/// A bounded set of disk pages in memory, shared by many threads.
///
/// Share it by reference, or in an [`Arc`], which also gives it
/// [guards](Self::read_owned) and [futures](Self::read_async) that are `'static`.
///
/// # Latching a page twice
///
/// A thread that holds a [`ReadGuard`] on a page gets another at once, even if a writer waits.
/// Any other second latch on the page would wait for the first, and fails with
/// [`Error::WouldDeadlock`](crate::Error::WouldDeadlock) instead. The pool knows a thread's first
/// 256 guards and pins. It cannot tell who holds a guard that is `Send`, so
/// it waits for one as for another thread's. Nor can it be relied on while a thread that keeps a
/// guard in a thread-local is ending.
///
/// # Dropping
///
/// Dropping the pool saves every change like [`close`](Self::close), but cannot report a failure.
/// If code that the pool is running drops it, such as a waker, hook, storage or subscriber, that
/// happens later, on another thread. So it does in a waker that another pool is running, and in
/// other such code if this pool has a custom storage or a log hook, which might call that one.
///
/// # Where it cannot wait
///
/// In a forked child, and in code that the pool itself is running, a request for a page that is
/// resident, unlatched and not waited for succeeds, unless the pool is being resized, is just
/// trying to evict or drop the page or, for a write, is copying it out. Whatever needs I/O or a wait
/// fails with [`Forked`](Error::Forked) or [`Reentered`](Error::Reentered). A child's drop saves
/// nothing.
///
/// A pool is *stacked* on another if its storage or log hook calls that one. Code that the lower
/// pool is running may drop the upper one or call [`close_async`](Self::close_async), but nothing
/// else: other calls can fail or hang. In a stack only the innermost four pools notice a callback.
pub struct BufferPool {
    /// Those of `core`, one load closer to a hit.
    frames: Arc<Frames>,
    core: Arc<Core>,
    main_file: FileId,
    usable_size: usize,
    threads: Threads,
    handoffs: Arc<Handoffs>,
    runs: Runs,
    /// `None` for a policy of the user's.
    policy: Option<PolicyKind>,
    shutdown: Option<Shutdown>,
}

impl BufferPool {
    /// Starts to configure a pool.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Allocates a zeroed page in the main file. It gets the lowest free number, so the ids of
    /// deleted pages are reused.
    ///
    /// # Errors
    /// [`AllPinned`](crate::Error::AllPinned), or the failure of the write that frees a frame. No
    /// page is allocated then.
    pub fn new_page(&self) -> Result<WriteGuard<'_>> {
        self.main_file().new_page()
    }

    /// Allocates exactly the page `id`, zeroed, as the replay of a log needs.
    ///
    /// # Errors
    /// [`PageExists`](crate::Error::PageExists), and those of [`new_page`](Self::new_page).
    pub fn new_page_at(&self, id: PageId) -> Result<WriteGuard<'_>> {
        let latch = self
            .core
            .create(id.file(), NewPage::At(id), Holder::Thread)?;
        Ok(WriteGuard::new(self, latch))
    }

    /// Where every blocking request enters: the hit path, or else the general one.
    #[inline(always)]
    fn hold<'a, H: Hold<'a>>(&'a self, id: PageId, holder: Holder, access: Access) -> Result<H> {
        match H::hit(&self.frames, id, holder, Usage::Access(access)) {
            Some(hold) => Ok(hold),
            None => self.fetch(id, holder, access).into(),
        }
    }

    #[cold]
    #[inline(never)]
    fn fetch<'a, H: Hold<'a>>(&'a self, id: PageId, holder: Holder, access: Access) -> Fetched<H> {
        if access == Access::Scan {
            self.read_ahead(id);
        }
        self.core.fetch_blocking(id, holder, access).into()
    }

    #[inline(always)]
    fn try_hold<'a, H: Hold<'a>>(&'a self, id: PageId) -> Result<Option<H>> {
        match H::hit(&self.frames, id, Holder::Thread, Usage::NORMAL) {
            Some(hold) => Ok(Some(hold)),
            None => self.try_fetch(id).into(),
        }
    }

    #[cold]
    #[inline(never)]
    fn try_fetch<'a, H: Hold<'a>>(&'a self, page: PageId) -> Fetched<Option<H>> {
        let (patience, holder) = (Patience::Try, Holder::Thread);
        (self
            .core
            .fetch(Request::new(page, patience, holder), Access::Normal))
        .into()
    }

    /// Latches a page for reading, loading it if need be. Waits for a writer.
    ///
    /// # Errors
    /// [`PageNotFound`](crate::Error::PageNotFound), [`AllPinned`](crate::Error::AllPinned),
    /// [`WouldDeadlock`](crate::Error::WouldDeadlock), [`PageDamaged`](crate::Error::PageDamaged),
    /// or the failure of the read, or of the write that frees a frame.
    #[inline(always)]
    pub fn read(&self, id: PageId) -> Result<ReadGuard<'_>> {
        self.read_with(id, Access::Normal)
    }

    /// Latches a page for writing, loading it if need be, and marks it dirty. Waits for all other
    /// guards.
    ///
    /// # Errors
    /// Those of [`read`](Self::read), and [`ReadOnly`](Error::ReadOnly).
    #[inline(always)]
    pub fn write(&self, id: PageId) -> Result<WriteGuard<'_>> {
        self.write_with(id, Access::Normal)
    }

    /// Like [`write`](Self::write), for a page that is to be replaced whole: it is not read, and
    /// comes zeroed and with no LSN. This also mends a page that is
    /// [damaged](Error::PageDamaged).
    pub fn overwrite(&self, id: PageId) -> Result<WriteGuard<'_>> {
        Ok(WriteGuard::new(self, self.core.overwrite(id)?))
    }

    /// Like [`read`](Self::read), but `None` instead of waiting for a latch. It does wait for I/O.
    #[inline(always)]
    pub fn try_read(&self, id: PageId) -> Result<Option<ReadGuard<'_>>> {
        Ok((self.try_hold(id)?).map(|latch| ReadGuard::new(self, latch)))
    }

    /// Like [`write`](Self::write), but `None` instead of waiting for a latch. It does wait for
    /// I/O.
    #[inline(always)]
    pub fn try_write(&self, id: PageId) -> Result<Option<WriteGuard<'_>>> {
        Ok((self.try_hold(id)?).map(|latch| WriteGuard::new(self, latch)))
    }

    /// Like [`read`](Self::read), with a hint.
    #[inline(always)]
    pub fn read_with(&self, id: PageId, access: Access) -> Result<ReadGuard<'_>> {
        Ok(ReadGuard::new(self, self.hold(id, Holder::Thread, access)?))
    }

    /// Like [`write`](Self::write), with a hint.
    #[inline(always)]
    pub fn write_with(&self, id: PageId, access: Access) -> Result<WriteGuard<'_>> {
        Ok(WriteGuard::new(
            self,
            self.hold(id, Holder::Thread, access)?,
        ))
    }

    /// Frees a page and its id. The deletion is durable after the next checkpoint.
    ///
    /// Unlink the page first, so that no other thread can find it; then drop its guard and delete,
    /// or [delete through the guard](WriteGuard::delete).
    ///
    /// # Errors
    /// [`PageNotFound`](crate::Error::PageNotFound) or [`PagePinned`](crate::Error::PagePinned).
    /// A [plain](crate::Layout::Plain) file cannot free single pages.
    pub fn delete(&self, id: PageId) -> Result<()> {
        self.core.enter()?.remover().delete(id)
    }

    /// Drops a page from memory with its unsaved changes, so that the next read gets what was
    /// last written. An eviction or the background writer may have written some changes already.
    ///
    /// # Errors
    /// [`PageNotFound`](crate::Error::PageNotFound) or [`PagePinned`](crate::Error::PagePinned).
    pub fn discard(&self, id: PageId) -> Result<()> {
        self.core.enter()?.remover().discard(id)
    }

    /// Changes the number of frames, up to the builder's [`max_frames`](Builder::max_frames).
    ///
    /// Shrinking evicts by the policy, writes dirty pages back and returns the memory to the
    /// system. It never waits for a guard, and leaves held pages where they are.
    ///
    /// # Errors
    /// [`AllPinned`](crate::Error::AllPinned) if more than `frames` pages are held, or a failed
    /// write. The size is then unchanged, and no page was evicted unless the obstacle arose during
    /// the call, or a write failed while other threads had I/O in flight.
    /// [`OutOfMemory`](Error::OutOfMemory) if the system cannot back that many.
    pub fn resize(&self, frames: usize) -> Result<()> {
        self.core.resize(frames)
    }

    /// Like [`resize`](Self::resize), to as many frames as fit in `bytes`.
    pub fn resize_bytes(&self, bytes: usize) -> Result<()> {
        self.resize(bytes / self.page_size())
    }

    /// The number of frames, of all instances together.
    pub fn frames(&self) -> usize {
        self.core.free.capacity()
    }

    /// The most frames that the pool can be resized to.
    pub fn max_frames(&self) -> usize {
        self.frames.ceiling()
    }

    /// The number of frames that hold no page, and are not kept for a shrink or a future's new page.
    pub fn free_frames(&self) -> usize {
        self.core.free.available()
    }

    /// The number of instances.
    pub fn instances(&self) -> usize {
        self.core.instances.len()
    }

    /// The size of a frame, and of a page on disk.
    pub fn page_size(&self) -> usize {
        self.frames.page_size()
    }

    /// The length of a guard's bytes in the main file: the page size less the checksum and LSN.
    pub fn usable_size(&self) -> usize {
        self.usable_size
    }

    /// What runs the pool's queued I/O.
    pub fn io_backend(&self) -> IoBackend {
        self.threads.scheduler.backend()
    }

    #[cfg(all(test, loom))]
    pub(crate) fn core(&self) -> Arc<Core> {
        Arc::clone(&self.core)
    }
}

/// What the general path returns. As a `Result` it would be written straight into the caller's, which
/// would force the guard of every hit through memory.
enum Fetched<T> {
    Held(T),
    Failed(Error),
}

impl<T> From<Result<T>> for Fetched<T> {
    fn from(outcome: Result<T>) -> Self {
        outcome.map_or_else(Self::Failed, Self::Held)
    }
}

impl<T> From<Fetched<T>> for Result<T> {
    #[inline(always)]
    fn from(fetched: Fetched<T>) -> Self {
        match fetched {
            Fetched::Held(hold) => Ok(hold),
            Fetched::Failed(error) => Err(error),
        }
    }
}

impl FrameOwner for BufferPool {
    #[inline(always)]
    fn all_frames(&self) -> &Frames {
        &self.frames
    }
}

impl fmt::Debug for BufferPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufferPool")
            .field("frames", &self.frames())
            .field("instances", &self.instances())
            .field("page_size", &self.page_size())
            .finish_non_exhaustive()
    }
}
