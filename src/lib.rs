//! A concurrent buffer pool for storage engines.

mod error;
mod page_id;
mod replacer;
mod sync;

pub use error::{Error, FileProblem, IoOp, Result};
pub use page_id::{FileId, Lsn, PageId};
pub use replacer::{Access, Arrival, Departure, Policy, PolicyKind, Residents, Slot};
