//! A concurrent buffer pool for storage engines.

mod error;
mod file;
mod frame;
mod instance;
mod page_id;
mod pool;
mod replacer;
mod scheduler;
mod storage;
mod sync;

pub use error::{Error, FileProblem, IoOp, Result};
pub use file::{FileOptions, Inspector, Layout, PageState, StoredPage};
pub use page_id::{FileId, Lsn, PageId};
pub use pool::{
    BufferPool, Builder, DirtyPage, OwnedPinGuard, OwnedReadGuard, OwnedWriteGuard, PinGuard,
    PoolFile, ReadGuard, ResidentPage, Snapshot, Stats, WriteGuard,
};
pub use replacer::{Access, Arrival, Departure, Policy, PolicyKind, Residents, Slot};
pub use scheduler::IoBackend;
pub use storage::Storage;
