//! Storing the rest of a batch whose write has failed.
//!
//! Adjacent pages share one write, which stops at the first that cannot be written and does not
//! tell which that is. Halving the batch finds that page, and stores the others.

use std::io::ErrorKind;

use super::PageFile;
use super::batch::WriteBatch;
use super::channel::is_full_disk;
use crate::error::{Error, IoOp};

/// A dying disk can take seconds to fail each write. This many find a few bad pages in any batch.
const MAX_FAILURES: usize = 48;

impl PageFile {
    /// Follows the `failure` of a [write](Self::write) of `batch`. Returns the error of the first
    /// page that fails alone, or else `failure`.
    #[cold]
    pub(crate) fn salvage(&self, batch: &WriteBatch, failure: Error) -> Error {
        if batch.len() == 1 || !may_be_one_pages(&failure) {
            return failure;
        }
        let mut parts = Vec::from_iter(batch.halves().into_iter().rev());
        let (mut failures, mut of_one_page) = (0, None);
        while failures < MAX_FAILURES
            && let Some(mut part) = parts.pop()
        {
            let Err(error) = self.write(&mut part) else {
                continue;
            };
            if !may_be_one_pages(&error) {
                return error;
            }
            // A full disk refuses at once, and may have no place for any number of new pages.
            failures += usize::from(!is_full_disk(&error));
            match part.len() {
                1 => of_one_page = of_one_page.or(Some(error)),
                _ => parts.extend(part.halves().into_iter().rev()),
            }
        }
        of_one_page.unwrap_or(failure)
    }
}

/// False for what the whole file suffers from: a failed sync, or a storage that does not answer.
fn may_be_one_pages(failure: &Error) -> bool {
    matches!(failure, Error::Io { op: IoOp::Write, error, .. } if error.kind() != ErrorKind::TimedOut)
}
