//! Taking the number of a new page, in either layout.

use std::io::ErrorKind;

use super::allocation::{MAX_GAP, Refusal};
use super::{Format, PageFile};
use crate::error::{Error, Result};
use crate::page_id::PageId;

/// Which page to allocate.
#[derive(Clone, Copy)]
pub(crate) enum NewPage {
    /// The one with the lowest free number.
    Lowest,
    At(PageId),
    /// For a write by bytes, which [extends](super::bytes::Length::extend_to) the length once they
    /// are in the page. So nobody finds the length ahead of the bytes.
    ForBytes(PageId),
}

impl NewPage {
    pub(super) fn number(self) -> Option<u64> {
        match self {
            Self::Lowest => None,
            Self::At(page) | Self::ForBytes(page) => Some(page.number()),
        }
    }
}

impl PageFile {
    /// The page that [`allocate`](Self::allocate) would take now, or its refusal.
    pub(crate) fn next_free(&self, wanted: NewPage) -> Result<PageId> {
        self.check_writable()?;
        let number = match &self.format {
            Format::Checked(file) => file.allocation.next_free(wanted.number()),
            Format::Plain(file) => file.next_free(wanted.number()),
        };
        (number.map(|number| self.page(number))).map_err(|refusal| self.refuse(wanted, refusal))
    }

    /// Makes a page live. It reads as zeros until it is written.
    ///
    /// Just before that, `lock` is called for it. So the caller can keep everyone from the page
    /// until it has a frame. Nothing fails or waits for I/O after that call.
    pub(crate) fn allocate<G>(&self, wanted: NewPage, lock: impl FnOnce(PageId) -> G) -> Result<G> {
        self.check_writable()?;
        if let NewPage::ForBytes(_) = wanted {
            self.change_by_bytes()?;
        }
        let lock = |number| lock(self.page(number));
        let guard = match &self.format {
            Format::Checked(file) => file.allocation.allocate(wanted.number(), lock),
            Format::Plain(file) => file.append(&self.channel, wanted, lock)?,
        };
        guard.map_err(|refusal| self.refuse(wanted, refusal))
    }

    fn page(&self, number: u64) -> PageId {
        PageId::new(self.id(), number).expect("both layouts refuse a number that no id has")
    }

    fn refuse(&self, wanted: NewPage, refusal: Refusal) -> Error {
        match (wanted, refusal) {
            (NewPage::Lowest, _) => {
                (self.channel).write_error(None, ErrorKind::FileTooLarge.into())
            }
            (NewPage::At(page) | NewPage::ForBytes(page), Refusal::Live) => Error::PageExists(page),
            (NewPage::At(page), Refusal::TooFar) => {
                let reason = format!("{page} is more than {MAX_GAP} pages past the file's end");
                Error::config("page number", reason)
            }
            (NewPage::ForBytes(_), Refusal::TooFar) => {
                let reason =
                    format!("it is more than {MAX_GAP} pages past the end: set the length first");
                Error::config("offset", reason)
            }
        }
    }
}
