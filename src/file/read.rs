//! Reading pages: one on the calling thread, or many through the scheduler.

use std::io;
use std::sync::Arc;

use super::channel::Place;
use super::{Format, PageFile};
use crate::error::{Error, IoOp, Result};
use crate::page_id::{Lsn, PageId};
use crate::scheduler::ReadTarget;

/// The frame that a queued read fills.
pub(crate) trait PageSink: Send + 'static {
    fn page(&self) -> PageId;

    /// A whole page, at the same address on every call.
    fn buffer(&mut self) -> &mut [u8];

    /// Called exactly once, on any thread.
    fn complete(self: Box<Self>, result: Result<Lsn>);
}

struct QueuedRead {
    file: Arc<PageFile>,
    place: Place,
    sink: Box<dyn PageSink>,
}

impl ReadTarget for QueuedRead {
    fn buffer(&mut self) -> &mut [u8] {
        self.sink.buffer()
    }

    fn complete(self: Box<Self>, result: io::Result<usize>) {
        let (page, mut sink) = (self.sink.page(), self.sink);
        let result = (self.file).finish_read(page, self.place, sink.buffer(), result);
        // Whoever hears of the completion may expect to hold the file alone.
        drop(self.file);
        sink.complete(result);
    }
}

impl PageFile {
    /// Reads and verifies a page. `image` is a whole page, aligned for direct I/O.
    #[inline(always)]
    pub(crate) fn read(&self, page: PageId, image: &mut [u8]) -> Result<Lsn> {
        match self.read_once(page, image) {
            Err(Error::PageDamaged(_)) => self.read_mended(page, image),
            outcome => outcome,
        }
    }

    #[cold]
    #[inline(never)]
    fn read_mended(&self, page: PageId, image: &mut [u8]) -> Result<Lsn> {
        let if_still_damaged = self.mend(page);
        match self.read_once(page, image) {
            Err(Error::PageDamaged(_)) => Err(if_still_damaged),
            outcome => outcome,
        }
    }

    /// Repairs what failed writes tore, after `page` has come damaged. A queued read does not try
    /// this. Returns the error to give if it comes damaged again: its repair may wait for another's.
    pub(crate) fn mend(&self, page: PageId) -> Error {
        let Format::Checked(file) = &self.format else {
            return Error::PageDamaged(page);
        };
        match file.doublewrite.mend(file.target(&self.channel)) {
            Err(error @ Error::Io { page: named, .. }) if named != Some(page) => error,
            _ => Error::PageDamaged(page),
        }
    }

    #[inline(always)]
    fn read_once(&self, page: PageId, image: &mut [u8]) -> Result<Lsn> {
        let Some(place) = self.locate(page)? else {
            return Ok(blank(image));
        };
        let result = self.channel.device.read(image, place.offset);
        self.finish_read(page, place, image, result)
    }

    /// Queues reads. Waits only while the queue is full.
    pub(crate) fn read_many(self: &Arc<Self>, sinks: Vec<Box<dyn PageSink>>) {
        let mut reads: Vec<(u64, Box<dyn ReadTarget>)> = Vec::with_capacity(sinks.len());
        for mut sink in sinks {
            match self.locate(sink.page()) {
                Ok(Some(place)) => {
                    let file = Arc::clone(self);
                    reads.push((place.offset, Box::new(QueuedRead { file, place, sink })));
                }
                Ok(None) => {
                    let lsn = blank(sink.buffer());
                    sink.complete(Ok(lsn));
                }
                Err(error) => sink.complete(Err(error)),
            }
        }
        self.channel.scheduler.read(&self.channel.device, reads);
    }

    /// `None` for a page that reads as zeros.
    #[inline]
    fn locate(&self, page: PageId) -> Result<Option<Place>> {
        match &self.format {
            Format::Checked(file) => file.locate(page),
            Format::Plain(file) => file.locate(page).map(Some),
        }
    }

    #[inline]
    fn finish_read(
        &self,
        page: PageId,
        place: Place,
        image: &mut [u8],
        result: io::Result<usize>,
    ) -> Result<Lsn> {
        self.channel.check_syncs()?;
        let count = bytes_read(page, place.stored, result);
        match &self.format {
            Format::Checked(file) => file.verify(page, image, count),
            Format::Plain(_) => Ok(blank(&mut image[count?..])),
        }
    }
}

fn blank(image: &mut [u8]) -> Lsn {
    image.fill(0);
    Lsn::NONE
}

/// The count of a read of `page` that had to bring `stored` bytes.
#[inline]
pub(super) fn bytes_read(page: PageId, stored: usize, result: io::Result<usize>) -> Result<usize> {
    let error = match result {
        Ok(count) if count >= stored => return Ok(count),
        Ok(_) => io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "the file ends before the page does: it was truncated while in use",
        ),
        Err(error) => error,
    };
    Err(Error::io(IoOp::Read, Some(page), error))
}
