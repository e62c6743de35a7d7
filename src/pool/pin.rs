//! Pins: keeping a page in memory without latching it.

use std::sync::Arc;

use super::guards::debug_by_id;
use super::{BufferPool, ReadGuard, WriteGuard};
use crate::error::{Error, Result};
use crate::frame::{Frame, Hold, Owned, Patience, Pinned, PinnedKind, Request, Tracking};
use crate::instance::{Core, Lookup};
use crate::page_id::PageId;
use crate::replacer::Access;

/// Keeps a page in memory, and from being deleted, while others read and write it.
///
/// Latches taken from it never miss, and do not count as accesses.
#[must_use = "the pin is released at once"]
pub struct PinGuard<'a> {
    core: &'a Core,
    pin: Pinned<'a>,
}

/// A [`PinGuard`] that is `'static` and keeps the pool open.
#[must_use = "the pin is released at once"]
pub struct OwnedPinGuard {
    pin: Owned<PinnedKind, BufferPool>,
}

impl<'a> PinGuard<'a> {
    fn parts(&self) -> (&'a Core, Frame<'a>) {
        (self.core, self.pin.frame())
    }
}

impl OwnedPinGuard {
    fn parts(&self) -> (&Core, Frame<'_>) {
        (&self.pin.owner().core, self.pin.frame())
    }
}

fn latch<'a, H: Hold<'a>>(
    (core, frame): (&'a Core, Frame<'a>),
    patience: Patience,
) -> Result<Option<H>> {
    let request = Request {
        page: frame.page(),
        patience,
        tracking: Tracking::Thread,
    };
    Ok(match core.hold_in(frame, request)? {
        Lookup::Held(hold) => Some(hold),
        Lookup::Latched | Lookup::Absent => None,
    })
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
        pub fn read(&self) -> Result<ReadGuard<$guard>> {
            let latch = latch(self.parts(), Patience::Block)?;
            let latch = latch.ok_or_else(|| Error::PageNotFound(self.id()))?;
            Ok(ReadGuard::new(self.parts().0, latch))
        }

        /// Latches the page for writing, and marks it dirty. Waits for all other guards.
        ///
        /// # Errors
        /// [`WouldDeadlock`](Error::WouldDeadlock) if this thread has a guard on it.
        pub fn write(&self) -> Result<WriteGuard<$guard>> {
            let latch = latch(self.parts(), Patience::Block)?;
            let latch = latch.ok_or_else(|| Error::PageNotFound(self.id()))?;
            Ok(WriteGuard::new(self.parts().0, latch))
        }

        /// Like [`read`](Self::read), but `None` instead of waiting.
        pub fn try_read(&self) -> Result<Option<ReadGuard<$guard>>> {
            let latch = latch(self.parts(), Patience::Try)?;
            Ok(latch.map(|latch| ReadGuard::new(self.parts().0, latch)))
        }

        /// Like [`write`](Self::write), but `None` instead of waiting.
        pub fn try_write(&self) -> Result<Option<WriteGuard<$guard>>> {
            let latch = latch(self.parts(), Patience::Try)?;
            Ok(latch.map(|latch| WriteGuard::new(self.parts().0, latch)))
        }

        /// Writes the page if it is dirty, like [`BufferPool::flush`].
        pub fn flush(&self) -> Result<()> {
            let (core, frame) = self.parts();
            core.flush_frame(frame, frame.page())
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
    pub fn pin(&self, id: PageId) -> Result<PinGuard<'_>> {
        let (core, pin) = (&self.core, self.hold(id)?);
        Ok(PinGuard { core, pin })
    }

    /// Like [`pin`](Self::pin), with a pin that is `'static`.
    pub fn pin_owned(self: &Arc<Self>, id: PageId) -> Result<OwnedPinGuard> {
        let pin = (self.core).fetch_blocking(id, Tracking::Loose, Access::Normal)?;
        let pin = Owned::new(self, pin);
        Ok(OwnedPinGuard { pin })
    }
}
