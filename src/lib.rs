//! A concurrent buffer pool for storage engines.

mod error;
mod page_id;
mod sync;

pub use error::{Error, FileProblem, IoOp, Result};
pub use page_id::{FileId, Lsn, PageId};
