//! A concurrent buffer pool for storage engines.

mod error;
mod file;
mod page_id;
mod replacer;
mod scheduler;
mod storage;
mod sync;

pub use error::{Error, FileProblem, IoOp, Result};
pub use file::{FileOptions, Inspector, Layout, PageState, StoredPage};
pub use page_id::{FileId, Lsn, PageId};
pub use replacer::{Access, Arrival, Departure, Policy, PolicyKind, Residents, Slot};
pub use scheduler::IoBackend;
pub use storage::Storage;
