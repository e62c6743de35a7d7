//! Pins: keeping a page in memory without latching it.

use std::sync::Arc;

use super::guards::debug_by_id;
use super::{BufferPool, Fetched, ReadGuard, WriteGuard};
use crate::error::{Error, Result};
use crate::frame::{Frame, Hold, Holder, Owned, Patience, Pinned, Request, Usage};
use crate::instance::Lookup;
use crate::page_id::PageId;
use crate::replacer::Access;

/// Keeps a page in memory, and from being deleted, while others read and write it.
///
/// Latches taken from it never miss, and do not count as accesses.
#[must_use = "the pin is released at once"]
pub struct PinGuard<'a> {
    pool: &'a BufferPool,
    pin: Pinned<'a>,
}

/// A [`PinGuard`] that is `'static` and keeps the pool open.
#[must_use = "the pin is released at once"]
pub struct OwnedPinGuard {
    pin: Owned<Pinned<'static>, BufferPool>,
}

impl<'a> PinGuard<'a> {
    #[inline(always)]
    fn parts(&self) -> (&'a BufferPool, Frame<'a>) {
        (self.pool, self.pin.frame())
    }
}

impl OwnedPinGuard {
    #[inline(always)]
    fn parts(&self) -> (&BufferPool, Frame<'_>) {
        (self.pin.owner(), self.pin.get().frame())
    }
}

#[inline(always)]
fn latch<'a, H: Hold<'a>>(
    (pool, frame): (&'a BufferPool, Frame<'a>),
    patience: Patience,
) -> Result<Option<H>> {
    match H::hit(&pool.frames, frame.page(), Holder::Thread, Usage::Uncounted) {
        Some(hold) => Ok(Some(hold)),
        None => latch_slowly(pool, frame, patience).into(),
    }
}

#[cold]
#[inline(never)]
fn latch_slowly<'a, H: Hold<'a>>(
    pool: &'a BufferPool,
    frame: Frame<'a>,
    patience: Patience,
) -> Fetched<Option<H>> {
    let (page, holder) = (frame.page(), Holder::Thread);
    let lookup = pool
        .core
        .hold_in(frame, Request::new(page, patience, holder));
    Fetched::from(lookup.map(|lookup| match lookup {
        Lookup::Held(hold) => Some(hold).inspect(H::renew_bias),
        Lookup::Latched | Lookup::Absent => None,
    }))
}

/// Implements the methods of a pin, whose guards live for `$guard`.
macro_rules! pin_methods {
    ($guard:lifetime) => {
        /// The page's id.
        pub fn id(&self) -> PageId {
            self.parts().1.page()
        }

        /// Latches the page for reading. Waits for a writer.
        ///
        /// # Errors
        /// [`WouldDeadlock`](Error::WouldDeadlock) if this thread has a write guard on it.
        #[inline(always)]
        pub fn read(&self) -> Result<ReadGuard<$guard>> {
            let latch = latch(self.parts(), Patience::Block)?;
            let latch = latch.ok_or_else(|| Error::PageNotFound(self.id()))?;
            Ok(ReadGuard::new(self.parts().0, latch))
        }

        /// Latches the page for writing, and marks it dirty. Waits for all other guards.
        ///
        /// # Errors
        /// [`WouldDeadlock`](Error::WouldDeadlock) if this thread has a guard on it, or
        /// [`ReadOnly`](Error::ReadOnly).
        #[inline(always)]
        pub fn write(&self) -> Result<WriteGuard<$guard>> {
            let latch = latch(self.parts(), Patience::Block)?;
            let latch = latch.ok_or_else(|| Error::PageNotFound(self.id()))?;
            Ok(WriteGuard::new(self.parts().0, latch))
        }

        /// Like [`read`](Self::read), but `None` instead of waiting.
        #[inline(always)]
        pub fn try_read(&self) -> Result<Option<ReadGuard<$guard>>> {
            let latch = latch(self.parts(), Patience::Try)?;
            Ok(latch.map(|latch| ReadGuard::new(self.parts().0, latch)))
        }

        /// Like [`write`](Self::write), but `None` instead of waiting.
        #[inline(always)]
        pub fn try_write(&self) -> Result<Option<WriteGuard<$guard>>> {
            let latch = latch(self.parts(), Patience::Try)?;
            Ok(latch.map(|latch| WriteGuard::new(self.parts().0, latch)))
        }

        /// Writes the page if it is dirty, like [`BufferPool::flush`].
        pub fn flush(&self) -> Result<()> {
            let (pool, frame) = self.parts();
            pool.core.enter()?.writer.flush(frame.changes(frame.page()))
        }
    };
}

impl<'a> PinGuard<'a> {
    pin_methods!('a);
}

impl OwnedPinGuard {
    pin_methods!('_);
}

debug_by_id!(PinGuard<'_>);
debug_by_id!(OwnedPinGuard);

impl BufferPool {
    /// Pins a page, loading it if need be. It never waits for a latch.
    ///
    /// # Errors
    /// Those of [`read`](Self::read).
    #[inline(always)]
    pub fn pin(&self, id: PageId) -> Result<PinGuard<'_>> {
        let pin = self.hold(id, Holder::Anyone, Access::Normal)?;
        Ok(PinGuard { pool: self, pin })
    }

    /// Like [`pin`](Self::pin), with a pin that is `'static`.
    #[inline]
    pub fn pin_owned(self: &Arc<Self>, id: PageId) -> Result<OwnedPinGuard> {
        let pin = Owned::new(self.clone(), self.pin(id)?.pin);
        Ok(OwnedPinGuard { pin })
    }
}
