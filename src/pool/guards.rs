//! Guards that borrow the pool.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::BufferPool;
use crate::error::Result;
use crate::frame::{Exclusive, Hold, Shared};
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

/// Implements what every latch guard has, for a type whose method `latch` gives the token.
macro_rules! readable_page {
    ($name:ident $(<$lifetime:lifetime>)?) => {
        impl $name $(<$lifetime>)? {
            /// The page's id.
            #[inline]
            pub fn id(&self) -> PageId {
                self.latch().frame().page()
            }

            /// The highest LSN that was set on the page. A [plain](crate::Layout::Plain) file
            /// does not store it, so there it lasts only until the page is evicted.
            #[inline]
            pub fn lsn(&self) -> Lsn {
                self.latch().frame().lsn()
            }
        }

        impl Deref for $name $(<$lifetime>)? {
            type Target = [u8];

            #[inline(always)]
            fn deref(&self) -> &[u8] {
                self.latch().bytes()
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

/// The same for a write guard, whose field `latch` has `bytes_mut`.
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

/// Defines a pair of guards that borrow the pool.
macro_rules! borrowed_guards {
    ($(#[$read_doc:meta])* $read:ident, $(#[$write_doc:meta])* $write:ident, $marker:ty) => {
        $(#[$read_doc])*
        #[must_use = "the latch is released at once"]
        #[clippy::has_significant_drop]
        pub struct $read<'a> {
            pool: &'a BufferPool,
            latch: Shared<'a>,
            _marker: $marker,
        }

        readable_page!($read<'_>);

        impl<'a> $read<'a> {
            #[inline(always)]
            pub(super) fn new(pool: &'a BufferPool, latch: Shared<'a>) -> Self {
                let _marker = Default::default();
                Self { pool, latch, _marker }
            }

            #[inline(always)]
            fn latch(&self) -> &Shared<'a> {
                &self.latch
            }

            /// Becomes a write guard, with no other writer in between.
            ///
            /// # Errors
            /// Returns the guard as it was if the page has other readers, another call such as a
            /// write or a flush waits for it, or the file is read-only.
            pub fn try_upgrade(self) -> Result<$write<'a>, Self> {
                match self.pool.core.try_upgrade(self.latch) {
                    Ok(latch) => Ok($write::new(self.pool, latch)),
                    Err(latch) => Err(Self::new(self.pool, latch)),
                }
            }

            /// Writes the page if it is dirty, and blocks like [`BufferPool::flush`].
            pub fn flush(&self) -> Result<()> {
                (self.pool.core.enter()?.writer).flush(self.latch.frame().changes(self.id()))
            }
        }

        $(#[$write_doc])*
        #[must_use = "the latch is released at once"]
        #[clippy::has_significant_drop]
        pub struct $write<'a> {
            pool: &'a BufferPool,
            latch: Exclusive<'a>,
            _marker: $marker,
        }

        writable_page!($write<'_>);

        impl<'a> $write<'a> {
            #[inline(always)]
            pub(super) fn new(pool: &'a BufferPool, latch: Exclusive<'a>) -> Self {
                let _marker = Default::default();
                Self { pool, latch, _marker }
            }

            #[inline(always)]
            fn latch(&self) -> &Exclusive<'a> {
                &self.latch
            }

            /// Records that the log has this change at `lsn`. The page is not written before the
            /// [hook](crate::Builder::write_ahead_log) has made the log durable up to there. A
            /// page's LSN falls only by [`overwrite`](BufferPool::overwrite).
            pub fn set_lsn(&mut self, lsn: Lsn) {
                self.latch.set_lsn(lsn);
            }

            /// Becomes a read guard, with no other writer in between.
            pub fn downgrade(self) -> $read<'a> {
                $read::new(self.pool, self.latch.downgrade())
            }

            /// Writes the page as it is now, without syncing, and blocks meanwhile. It still counts
            /// as dirty, because this guard can change it again; to leave it clean,
            /// [`downgrade`](Self::downgrade) first.
            ///
            /// # Errors
            /// The failure of the log hook or of the write.
            pub fn flush(&mut self) -> Result<()> {
                self.pool.core.enter()?.writer.flush_latched(&mut self.latch)
            }

            /// Like [`BufferPool::delete`], with no other guard in between. It blocks for a write of
            /// the page that is in flight. Those who wait for the page get
            /// [`PageNotFound`](crate::Error::PageNotFound), or a new page that has its id by then.
            ///
            /// # Errors
            /// [`PagePinned`](crate::Error::PagePinned) if the page has a pin, or
            /// [`WrongLayout`](crate::Error::WrongLayout). The guard is released all the same.
            pub fn delete(self) -> Result<()> {
                self.pool.core.enter()?.remover().delete_latched(self.latch)
            }
        }
    };
}

borrowed_guards!(
    /// Shared access to a page's bytes. The page stays in memory, unchanged, until the guard drops.
    ReadGuard,
    /// Exclusive access to a page's bytes. Taking it marks the page dirty.
    ///
    /// A panic releases it like any drop, and the page keeps whatever was written to it so far.
    WriteGuard,
    StaysOnThread
);

borrowed_guards!(
    /// A [`ReadGuard`] that is `Send`, from [`BufferPool::read_future`].
    AsyncReadGuard,
    /// A [`WriteGuard`] that is `Send`, from [`BufferPool::write_future`].
    AsyncWriteGuard,
    ()
);
