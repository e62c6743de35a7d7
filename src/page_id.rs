//! The names of pages, files and log positions.

use std::fmt;

const NUMBER_BITS: u32 = 44;
const FILE_BITS: u32 = u64::BITS - NUMBER_BITS;

/// Names a page: its file and its number in that file.
///
/// An id converts to and from a `u64` that can be stored: the file in the top 20 bits and the
/// number in the low 44. In [`FileId::MAIN`] that `u64` is the page number. A new file numbers its
/// pages from 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(u64);

impl PageId {
    /// The highest page number in a file.
    pub const MAX_NUMBER: u64 = (1 << NUMBER_BITS) - 1;

    /// Page `number` of `file`, or `None` above [`MAX_NUMBER`](Self::MAX_NUMBER).
    pub const fn new(file: FileId, number: u64) -> Option<Self> {
        if number > Self::MAX_NUMBER {
            return None;
        }
        Some(Self((file.0 as u64) << NUMBER_BITS | number))
    }

    /// The file that holds the page.
    #[inline]
    pub const fn file(self) -> FileId {
        FileId((self.0 >> NUMBER_BITS) as u32)
    }

    /// The page's number in its file.
    #[inline]
    pub const fn number(self) -> u64 {
        self.0 & Self::MAX_NUMBER
    }
}

impl From<u64> for PageId {
    #[inline]
    fn from(raw: u64) -> Self {
        Self(raw)
    }
}

impl From<PageId> for u64 {
    #[inline]
    fn from(id: PageId) -> Self {
        id.0
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.file() {
            FileId::MAIN => write!(f, "{}", self.number()),
            file => write!(f, "{} of file {file}", self.number()),
        }
    }
}

impl fmt::Debug for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PageId({self})")
    }
}

/// Names a file among those that share a pool.
///
/// The engine chooses it when it creates the file, and the file keeps it. That is why stored
/// [`PageId`]s stay valid in whatever order files are attached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(u32);

impl FileId {
    /// The id of a pool's first file, unless the builder names another.
    pub const MAIN: Self = Self(0);

    /// The highest id.
    pub const MAX: Self = Self((1 << FILE_BITS) - 1);

    /// The id `number`, or `None` above [`MAX`](Self::MAX).
    pub const fn new(number: u32) -> Option<Self> {
        if number > Self::MAX.0 {
            return None;
        }
        Some(Self(number))
    }
}

impl From<u16> for FileId {
    fn from(number: u16) -> Self {
        Self(number.into())
    }
}

impl From<FileId> for u32 {
    #[inline]
    fn from(id: FileId) -> Self {
        id.0
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A log sequence number: a position in the engine's write-ahead log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(u64);

impl Lsn {
    /// The number of a page that was never logged. A log numbers its records from 1.
    pub const NONE: Self = Self(0);
}

impl From<u64> for Lsn {
    #[inline]
    fn from(raw: u64) -> Self {
        Self(raw)
    }
}

impl From<Lsn> for u64 {
    #[inline]
    fn from(lsn: Lsn) -> Self {
        lsn.0
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
