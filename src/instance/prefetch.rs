//! Loading pages ahead of need, through the disk scheduler.

use std::sync::Arc;

use super::load::Reservation;
use super::{AttachedFile, Core, Event};
use crate::error::{Error, Result};
use crate::file::PageSink;
use crate::frame::{Loading, LoadingKind, Owned};
use crate::page_id::{Lsn, PageId};
use crate::replacer::{Access, Arrival};

/// Reads are queued this many at a time, so that the disk starts before all have their frames.
const SUBMIT_EVERY: usize = 32;
const MAX_READ_AHEAD: usize = 64;

/// A frame on its way through the scheduler.
struct Prefetched {
    page: PageId,
    /// `None` once the read has ended.
    loading: Option<Owned<LoadingKind, Core>>,
}

impl PageSink for Prefetched {
    fn page(&self) -> PageId {
        self.page
    }

    fn buffer(&mut self) -> &mut [u8] {
        self.loading.as_mut().map_or(&mut [], Owned::buffer)
    }

    fn complete(mut self: Box<Self>, outcome: Result<Lsn>) {
        if let Some(loading) = self.loading.take() {
            // Whoever asks for a page that failed here reads it again, and gets the error then.
            let _ = loading
                .consume(|core, loading| core.finish_load(loading, outcome).map(Loading::publish));
        }
    }
}

impl Drop for Prefetched {
    fn drop(&mut self) {
        if let Some(loading) = self.loading.take() {
            loading.consume(|core, loading| core.abandon_load(loading));
        }
    }
}

/// Reads of one file that are not queued yet.
struct Unsubmitted(Arc<AttachedFile>, Vec<Box<dyn PageSink>>);

impl Unsubmitted {
    fn submit(&mut self) {
        if !self.1.is_empty() {
            self.0.pages.read_many(std::mem::take(&mut self.1));
        }
    }
}

impl Drop for Unsubmitted {
    fn drop(&mut self) {
        self.submit();
    }
}

impl Core {
    /// Starts to load those of `pages` that exist and are not resident, for as long as frames are
    /// at hand. Returns how many.
    pub(crate) fn prefetch(self: &Arc<Self>, pages: &[PageId], access: Access) -> usize {
        let mut started = 0;
        for run in pages.chunk_by(|one, next| one.file() == next.file()) {
            let Ok(file) = self.attached(run[0].file()) else {
                continue;
            };
            let mut reads = Unsubmitted(file, Vec::new());
            for &page in run.iter().filter(|&&page| self.find(page).is_none()) {
                match self.reserve(&reads.0, page, Arrival::Prefetch(access), None) {
                    Ok(Reservation::Ours(loading)) => {
                        (self.counters).count(loading.frame().account(), Event::Prefetch);
                        let loading = Some(Owned::new(self, loading));
                        reads.1.push(Box::new(Prefetched { page, loading }));
                        started += 1;
                    }
                    Ok(Reservation::Theirs(_))
                    | Err(Error::PageNotFound(_) | Error::FileNotAttached(_)) => {}
                    Ok(Reservation::NoFrame) => return started,
                    Err(error) => {
                        self.report_later(error);
                        return started;
                    }
                }
                if reads.1.len() == SUBMIT_EVERY {
                    reads.submit();
                }
            }
        }
        started
    }

    /// Keeps half a window to a whole window of pages loading in front of a scan that is at `page`.
    pub(crate) fn read_ahead(self: &Arc<Self>, page: PageId) {
        let window = (self.capacity() / 16).min(MAX_READ_AHEAD) as u64;
        let ahead = (1..=window).filter_map(|step| PageId::new(page.file(), page.number() + step));
        if window > 1 && (page.number().is_multiple_of(window / 2) || self.find(page).is_none()) {
            self.prefetch(&ahead.collect::<Vec<_>>(), Access::Scan);
        }
    }
}
