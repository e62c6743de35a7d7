//! Storing the rest of a batch whose write has failed.
//!
//! Adjacent pages share one write, which stops at the first that cannot be written and does not
//! tell which that is. Halving the batch finds that page, and stores the others.

use super::batch::WriteBatch;
use super::{Format, PageFile, PageState};
use crate::error::Error;

/// A dying disk can take seconds to fail each write. This many find a few bad pages in any batch.
const MAX_FAILURES: usize = 48;

impl PageFile {
    /// Follows the `failure` of a [write](Self::write) of `batch`. Returns the error of a page that
    /// fails alone, or else `failure`.
    #[cold]
    pub(crate) fn salvage(&self, batch: &WriteBatch, failure: Error) -> Error {
        if batch.len() == 1 || !may_spare_some(&failure, batch) {
            return failure;
        }
        let mut parts = self.split(batch);
        let (mut failures, mut of_one_page) = (0, None);
        while failures < MAX_FAILURES
            && let Some(mut part) = parts.pop()
        {
            let Err(error) = self.write(&mut part) else {
                continue;
            };
            if !may_spare_some(&error, &part) {
                return error;
            }
            failures += 1;
            match part.len() {
                1 => of_one_page = of_one_page.or(Some(error)),
                _ => parts.extend(self.split(&part)),
            }
        }
        of_one_page.unwrap_or(failure)
    }

    /// Two parts of a batch of several pages, the one to try first last. A full disk has no place
    /// for any number of blank pages, so those go apart.
    fn split(&self, batch: &WriteBatch) -> Vec<WriteBatch> {
        let is_blank = |index: &usize| match &self.format {
            Format::Checked(file) => {
                file.allocation.state(batch.numbers[*index]) == PageState::Blank
            }
            Format::Plain(_) => false,
        };
        let (blank, written): (Vec<_>, Vec<_>) = (0..batch.len()).partition(is_blank);
        match blank.is_empty() || written.is_empty() {
            true => batch.halves().into_iter().rev().collect(),
            false => vec![batch.select(blank), batch.select(written)],
        }
    }
}

/// False for what the whole file suffers from, such as another page whose repair fails.
fn may_spare_some(failure: &Error, batch: &WriteBatch) -> bool {
    let is_of_another = matches!(failure, Error::Io { page: Some(page), .. }
        if !batch.numbers.contains(&page.number()));
    failure.may_be_of_one_place() && !is_of_another
}
