//! Guards that borrow the pool.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use crate::error::Result;
use crate::frame::{Exclusive, Hold, Shared};
use crate::instance::Core;
use crate::page_id::{Lsn, PageId};

/// Makes a guard `Sync` but not `Send`: the pool counts it as its thread's.
type StaysOnThread = PhantomData<std::sync::MutexGuard<'static, ()>>;

/// Implements `Debug`, showing the page's id and not its bytes.
macro_rules! debug_by_id {
    ($name:ident $(<$lifetime:lifetime>)?) => {
        impl std::fmt::Debug for $name $(<$lifetime>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.id()).finish()
            }
        }
    };
}
pub(super) use debug_by_id;

/// Implements what every latch guard has, for a type whose field `latch` has `frame` and `bytes`.
macro_rules! readable_page {
    ($name:ident $(<$lifetime:lifetime>)?) => {
        impl $name $(<$lifetime>)? {
            /// The page's id.
            #[inline]
            pub fn id(&self) -> PageId {
                self.latch.frame().page()
            }

            /// The highest LSN that was set on the page. A [plain](crate::Layout::Plain) file
            /// does not store it, so there it lasts only until the page is evicted.
            #[inline]
            pub fn lsn(&self) -> Lsn {
                self.latch.frame().lsn()
            }
        }

        impl Deref for $name $(<$lifetime>)? {
            type Target = [u8];

            #[inline(always)]
            fn deref(&self) -> &[u8] {
                self.latch.bytes()
            }
        }

        impl AsRef<[u8]> for $name $(<$lifetime>)? {
            #[inline]
            fn as_ref(&self) -> &[u8] {
                self
            }
        }

        $crate::pool::guards::debug_by_id!($name $(<$lifetime>)?);
    };
}
pub(super) use readable_page;

/// The same for a write guard, whose `latch` has `bytes_mut` too.
macro_rules! writable_page {
    ($name:ident $(<$lifetime:lifetime>)?) => {
        $crate::pool::guards::readable_page!($name $(<$lifetime>)?);

        impl DerefMut for $name $(<$lifetime>)? {
            #[inline(always)]
            fn deref_mut(&mut self) -> &mut [u8] {
                self.latch.bytes_mut()
            }
        }

        impl AsMut<[u8]> for $name $(<$lifetime>)? {
            #[inline]
            fn as_mut(&mut self) -> &mut [u8] {
                self
            }
        }
    };
}
pub(super) use writable_page;

/// Shared access to a page's bytes. The page stays in memory, unchanged, until the guard drops.
#[must_use = "the latch is released at once"]
#[clippy::has_significant_drop]
pub struct ReadGuard<'a> {
    core: &'a Core,
    latch: Shared<'a>,
    thread: StaysOnThread,
}

readable_page!(ReadGuard<'_>);

impl<'a> ReadGuard<'a> {
    #[inline(always)]
    pub(super) fn new(core: &'a Core, latch: Shared<'a>) -> Self {
        let thread = PhantomData;
        Self {
            core,
            latch,
            thread,
        }
    }

    /// Becomes a write guard, with no other writer in between.
    ///
    /// # Errors
    /// Returns the guard as it was if the page has other readers, or a writer waits.
    pub fn try_upgrade(self) -> Result<WriteGuard<'a>, Self> {
        match self.latch.try_upgrade() {
            Ok(latch) => Ok(WriteGuard::new(self.core, latch)),
            Err(latch) => Err(Self::new(self.core, latch)),
        }
    }

    /// Writes the page if it is dirty, like [`BufferPool::flush`](crate::BufferPool::flush).
    pub fn flush(&self) -> Result<()> {
        self.core.flush_frame(self.latch.frame(), self.id())
    }
}

/// Exclusive access to a page's bytes. Taking it marks the page dirty.
///
/// A panic releases it like any drop, and the page keeps whatever was written to it so far.
#[must_use = "the latch is released at once"]
#[clippy::has_significant_drop]
pub struct WriteGuard<'a> {
    core: &'a Core,
    latch: Exclusive<'a>,
    thread: StaysOnThread,
}

writable_page!(WriteGuard<'_>);

impl<'a> WriteGuard<'a> {
    #[inline(always)]
    pub(super) fn new(core: &'a Core, latch: Exclusive<'a>) -> Self {
        let thread = PhantomData;
        Self {
            core,
            latch,
            thread,
        }
    }

    /// Records that the log has this change at `lsn`. The page is not written before the
    /// [hook](crate::Builder::write_ahead_log) has made the log durable up to there. A page's LSN
    /// falls only by [`overwrite`](crate::BufferPool::overwrite).
    pub fn set_lsn(&mut self, lsn: Lsn) {
        self.latch.set_lsn(lsn);
    }

    /// Becomes a read guard, with no other writer in between.
    pub fn downgrade(self) -> ReadGuard<'a> {
        ReadGuard::new(self.core, self.latch.downgrade())
    }

    /// Writes the page as it is now, without syncing. It still counts as dirty, because this
    /// guard can change it again; to leave it clean, [`downgrade`](Self::downgrade) first.
    ///
    /// # Errors
    /// The failure of the log hook or of the write.
    pub fn flush(&mut self) -> Result<()> {
        self.core.flush_latched(&mut self.latch)
    }
}
