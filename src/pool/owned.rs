//! Guards that own a reference to the pool.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::BufferPool;
use super::guards::{readable_page, writable_page};
use crate::error::Result;
use crate::file::NewPage;
use crate::frame::{Exclusive, Hold, Holder, Owned, Shared};
use crate::page_id::{FileId, Lsn, PageId};
use crate::replacer::Access;

/// A [`ReadGuard`](crate::ReadGuard) that is `Send` and `'static`, and keeps the pool open.
///
/// It is slower than a borrowed guard: it counts itself in the pool's [`Arc`].
#[must_use = "the latch is released at once"]
#[clippy::has_significant_drop]
pub struct OwnedReadGuard {
    latch: Owned<Shared<'static>, BufferPool>,
}

readable_page!(OwnedReadGuard);

impl OwnedReadGuard {
    #[inline(always)]
    pub(super) fn new<'a>(pool: &'a Arc<BufferPool>, latch: Shared<'a>) -> Self {
        let latch = Owned::new(pool.clone(), latch);
        Self { latch }
    }

    #[inline(always)]
    fn latch(&self) -> &Shared<'_> {
        self.latch.get()
    }

    /// See [`ReadGuard::try_upgrade`](crate::ReadGuard::try_upgrade).
    pub fn try_upgrade(self) -> Result<OwnedWriteGuard, Self> {
        self.latch
            .consume(|pool, latch| match pool.core.try_upgrade(latch) {
                Ok(latch) => Ok(OwnedWriteGuard::new(pool, latch)),
                Err(latch) => Err(Self::new(pool, latch)),
            })
    }

    /// See [`ReadGuard::flush`](crate::ReadGuard::flush). It blocks.
    pub fn flush(&self) -> Result<()> {
        (self.latch.owner().core.enter()?.writer).flush(self.latch().frame().changes(self.id()))
    }
}

/// A [`WriteGuard`](crate::WriteGuard) that is `Send` and `'static`, and keeps the pool open.
#[must_use = "the latch is released at once"]
#[clippy::has_significant_drop]
pub struct OwnedWriteGuard {
    latch: Owned<Exclusive<'static>, BufferPool>,
}

writable_page!(OwnedWriteGuard);

impl OwnedWriteGuard {
    #[inline(always)]
    pub(super) fn new<'a>(pool: &'a Arc<BufferPool>, latch: Exclusive<'a>) -> Self {
        let latch = Owned::new(pool.clone(), latch);
        Self { latch }
    }

    #[inline(always)]
    fn latch(&self) -> &Exclusive<'_> {
        self.latch.get()
    }

    /// See [`WriteGuard::set_lsn`](crate::WriteGuard::set_lsn).
    pub fn set_lsn(&mut self, lsn: Lsn) {
        self.latch.with(|_, latch| latch.set_lsn(lsn));
    }

    /// See [`WriteGuard::downgrade`](crate::WriteGuard::downgrade).
    pub fn downgrade(self) -> OwnedReadGuard {
        (self.latch).consume(|pool, latch| OwnedReadGuard::new(pool, latch.downgrade()))
    }

    /// See [`WriteGuard::flush`](crate::WriteGuard::flush). It blocks.
    pub fn flush(&mut self) -> Result<()> {
        self.latch
            .with(|pool, latch| pool.core.enter()?.writer.flush_latched(latch))
    }

    /// See [`WriteGuard::delete`](crate::WriteGuard::delete).
    pub fn delete(self) -> Result<()> {
        (self.latch).consume(|pool, latch| pool.core.enter()?.remover().delete_latched(latch))
    }
}

impl BufferPool {
    /// Like [`read`](Self::read), with a guard that is `Send` and `'static`.
    #[inline(always)]
    pub fn read_owned(self: &Arc<Self>, id: PageId) -> Result<OwnedReadGuard> {
        let latch = self.hold(id, Holder::Anyone, Access::Normal)?;
        Ok(OwnedReadGuard::new(self, latch))
    }

    /// Like [`write`](Self::write), with a guard that is `Send` and `'static`.
    #[inline(always)]
    pub fn write_owned(self: &Arc<Self>, id: PageId) -> Result<OwnedWriteGuard> {
        let latch = self.hold(id, Holder::Anyone, Access::Normal)?;
        Ok(OwnedWriteGuard::new(self, latch))
    }

    /// Like [`new_page`](Self::new_page), with a guard that is `Send` and `'static`.
    pub fn new_page_owned(self: &Arc<Self>) -> Result<OwnedWriteGuard> {
        self.new_page_owned_in(self.main_file)
    }

    /// Like [`PoolFile::new_page`](crate::PoolFile::new_page), with a guard that is `Send` and
    /// `'static`.
    pub fn new_page_owned_in(self: &Arc<Self>, file: FileId) -> Result<OwnedWriteGuard> {
        let latch = self.core.create(file, NewPage::Lowest, Holder::Anyone)?;
        Ok(OwnedWriteGuard::new(self, latch))
    }
}
