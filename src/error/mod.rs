//! The crate's one error type.

mod file;

use std::io;
use std::path::PathBuf;

pub use file::{FileProblem, IoOp};

use crate::page_id::{FileId, Lsn, PageId};

/// A result whose error is the pool's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. The message includes the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Every frame of the whole pool is held by a guard or a pin.
    /// From a shrink: more pages are held than it would leave.
    #[error("all {frames} frames are pinned: release a guard, or give the pool more frames")]
    #[non_exhaustive]
    AllPinned {
        /// The size of the pool, or the size that was asked for.
        frames: usize,
    },

    /// The page was never allocated, or was deleted.
    #[error("page {0} does not exist: it was never allocated, or was deleted")]
    PageNotFound(PageId),

    /// The page to create is already allocated.
    #[error("page {0} already exists")]
    PageExists(PageId),

    /// A guard or a pin holds a page that the operation must take out of the pool, or other
    /// calls keep such pages dirty or in I/O.
    #[error("page {0} is pinned")]
    PagePinned(PageId),

    /// The call would wait for a guard that the calling thread holds itself.
    #[error("this thread holds a guard on page {0} and would wait for itself")]
    WouldDeadlock(PageId),

    /// The page has as many guards or pins as can be counted, which means that they leak.
    #[error("page {0} has too many guards or pins: are they being leaked?")]
    TooManyPins(PageId),

    /// The stored page fails its checksum. Other pages stay readable.
    #[error("page {0} is damaged: its stored bytes do not match their checksum")]
    PageDamaged(PageId),

    /// No file with this id is attached.
    #[error("file {0} is not attached to the pool")]
    FileNotAttached(FileId),

    /// The id belongs to an attached file, or to a different file that was detached.
    #[error("file id {0} is taken: it names, or has named, another file of this pool")]
    FileIdTaken(FileId),

    /// As many files are attached as [`max_files`](crate::Builder::max_files) allows.
    #[error("{max} files are attached already: detach one, or raise max_files")]
    #[non_exhaustive]
    TooManyFiles {
        /// The limit.
        max: usize,
    },

    /// The file's [`Layout`](crate::Layout) does not have the operation.
    #[error("file {file} has the wrong layout for this: {reason}")]
    #[non_exhaustive]
    WrongLayout {
        /// The file.
        file: FileId,
        /// What to do instead.
        reason: &'static str,
    },

    /// The settings or arguments cannot work.
    #[error("invalid {setting}: {reason}")]
    #[non_exhaustive]
    InvalidConfig {
        /// The setting or argument at fault.
        setting: &'static str,
        /// What is wrong with it.
        reason: String,
    },

    /// The system refused the pool's memory.
    #[error("cannot map {bytes} bytes of memory for the pool: {error}")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size that was asked for.
        bytes: u128,
        /// The system's answer.
        error: io::Error,
    },

    /// A file cannot be opened as asked. It was left untouched.
    #[error("cannot open {}: {problem}", describe_path(path))]
    #[non_exhaustive]
    Open {
        /// The file, unless it is a custom storage.
        path: Option<PathBuf>,
        /// What stands in the way.
        problem: FileProblem,
    },

    /// The storage or the system failed an operation.
    #[error("cannot {op}{}: {error}", describe_page(page))]
    #[non_exhaustive]
    Io {
        /// What was being done.
        op: IoOp,
        /// The page concerned, if there is one.
        page: Option<PageId>,
        /// The failure.
        error: io::Error,
    },

    /// An earlier sync failed, so the storage may have dropped writes that it had accepted.
    #[error("an earlier sync of file {0} failed and writes may be lost: reopen the file")]
    SyncFailed(FileId),

    /// The write-ahead-log hook failed, so the pages that needed it were not written.
    #[error("cannot make the log durable up to {lsn}: {error}")]
    #[non_exhaustive]
    Log {
        /// The position that the pool asked for.
        lsn: Lsn,
        /// The hook's failure.
        error: io::Error,
    },

    /// A write that no caller was waiting for failed earlier. Its pages stayed dirty, and the call
    /// that reports this has done its own work in full. The sync of a dropped future counts too.
    #[error("an earlier background write failed: {0}")]
    Background(Box<Error>),

    /// The file was opened [read-only](crate::FileOptions::read_only), and the call would change it.
    #[error("file {0} is open read-only")]
    ReadOnly(FileId),

    /// The pool was inherited through `fork`, and the call needs I/O or would have to wait.
    #[error("the pool belongs to the parent process: a forked child must open its own")]
    Forked,

    /// A storage, log hook, policy, waker or subscriber called back into the pool that was running
    /// it, and the call needs I/O or would have to wait.
    #[error("the pool was called from code that it is running, and would wait for itself")]
    Reentered,

    /// The pool has a [`Recording`](crate::Recording) that has neither stopped nor failed.
    #[error("the pool is being recorded already: stop that recording first")]
    AlreadyRecording,
}

impl Error {
    pub(crate) fn config(setting: &'static str, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::InvalidConfig { setting, reason }
    }

    pub(crate) fn io(op: IoOp, page: Option<PageId>, error: io::Error) -> Self {
        Self::Io { op, page, error }
    }

    /// Whether the storage or the log has failed, and not just the call.
    pub(crate) fn is_of_io(&self) -> bool {
        use Error::{Background, Io, Log, SyncFailed};
        matches!(self, Io { .. } | Log { .. } | SyncFailed(_) | Background(_))
    }

    /// Whether it is of a write, or of the cut that ends one, after which a write to another place
    /// may succeed. A storage that does not answer fails them all, and slowly.
    pub(crate) fn may_be_of_one_place(&self) -> bool {
        let is_write =
            matches!(self, Self::Io { op, .. } if [IoOp::Write, IoOp::Resize].contains(op));
        is_write && self.io_kind() != io::ErrorKind::TimedOut
    }

    fn io_kind(&self) -> io::ErrorKind {
        match self {
            Self::Io { error, .. } | Self::Log { error, .. } => error.kind(),
            Self::Background(cause) => cause.io_kind(),
            Self::PageNotFound(_) | Self::FileNotAttached(_) => io::ErrorKind::NotFound,
            Self::Open { problem, .. } => problem.io_kind(),
            Self::PageExists(_) | Self::FileIdTaken(_) => io::ErrorKind::AlreadyExists,
            Self::AllPinned { .. } | Self::PagePinned(_) | Self::AlreadyRecording => {
                io::ErrorKind::ResourceBusy
            }
            Self::WouldDeadlock(_) | Self::Reentered => io::ErrorKind::Deadlock,
            Self::WrongLayout { .. } => io::ErrorKind::Unsupported,
            Self::ReadOnly(_) => io::ErrorKind::ReadOnlyFilesystem,
            Self::PageDamaged(_) => io::ErrorKind::InvalidData,
            Self::InvalidConfig { .. } => io::ErrorKind::InvalidInput,
            Self::OutOfMemory { .. } => io::ErrorKind::OutOfMemory,
            _ => io::ErrorKind::Other,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_kind(), error)
    }
}

fn describe_path(path: &Option<PathBuf>) -> String {
    path.as_ref()
        .map_or_else(|| "the storage".into(), |path| path.display().to_string())
}

fn describe_page(page: &Option<PageId>) -> String {
    page.map_or_else(String::new, |page| format!(" page {page}"))
}
