//! A file's way to its storage, with errors that name the page and the operation.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::batch::WriteBatch;
use super::header::BLOCK;
use crate::error::{Error, IoOp, Result};
use crate::foreign::event;
use crate::page_id::{FileId, PageId};
use crate::scheduler::{Extent, Scheduler};
use crate::storage::{Device, SyncError, SyncTicket};

/// Where a page is to be read from.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) offset: u64,
    /// How many of its bytes the storage must have. The others are zeros if it lacks them.
    pub(super) stored: usize,
}

pub(super) struct Channel {
    pub(super) id: FileId,
    pub(super) device: Arc<Device>,
    pub(super) scheduler: Arc<Scheduler>,
}

impl Channel {
    #[cold]
    pub(super) fn write_error(&self, number: Option<u64>, error: io::Error) -> Error {
        let page = number.and_then(|number| PageId::new(self.id, number));
        Error::io(IoOp::Write, page, error)
    }

    #[inline]
    pub(super) fn write_page(&self, number: u64, image: &[u8], offset: u64) -> Result<()> {
        let written = self.device.write(image, offset);
        written.map_err(|error| self.write_error(Some(number), error))
    }

    /// Writes each page of `batch` to its own place. A lone page is one call on this thread.
    #[inline]
    pub(super) fn write_pages(
        &self,
        batch: &mut WriteBatch,
        offset_of: impl Fn(u64) -> u64,
    ) -> Result<()> {
        if let [number] = batch.numbers[..] {
            let image = &batch.buffer[batch.slot(0)];
            return self.write_page(number, image, offset_of(number));
        }
        let extent = |(index, number): (usize, &u64)| Extent {
            offset: offset_of(*number),
            bytes: batch.slot(index),
        };
        let numbers = batch.numbers.iter();
        let extents = numbers.enumerate().map(extent).collect();
        let buffer = &mut batch.buffer;
        let written = self.scheduler.write(&self.device, buffer, extents);
        // io_uring writes past the device.
        self.device.syncs().note_write();
        written.map_err(|failure| {
            let mut numbers = batch.numbers.iter().copied();
            let number = numbers.find(|number| offset_of(*number) == failure.offset);
            self.write_error(number, failure.error)
        })
    }

    /// Gives back the whole blocks in `bytes`. False if the storage cannot.
    pub(super) fn discard(&self, bytes: Range<u64>) -> Result<bool> {
        let start = bytes.start.next_multiple_of(BLOCK as u64);
        let len = (bytes.end - bytes.end % BLOCK as u64).saturating_sub(start);
        match (len > 0).then(|| self.device.discard(start, len)) {
            None | Some(Ok(())) => Ok(true),
            Some(Err(error)) if error.kind() == io::ErrorKind::Unsupported => Ok(false),
            Some(Err(error)) => Err(Error::io(IoOp::Resize, None, error)),
        }
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.sync_to(self.device.syncs().ticket())
    }

    pub(super) fn sync_to(&self, ticket: SyncTicket) -> Result<()> {
        self.device.sync_to(ticket).map_err(|error| match error {
            SyncError::Failed(error) => {
                event!(self.device.foreign(), ERROR, file = %self.id, %error, "a sync failed: reopen the file");
                Error::io(IoOp::Sync, None, error)
            }
            SyncError::FailedEarlier => Error::SyncFailed(self.id),
        })
    }

    /// After a failed sync the storage may hold older versions of pages than it was given, so
    /// nothing may be read from it or built on it.
    #[inline]
    pub(super) fn check_syncs(&self) -> Result<()> {
        if self.device.syncs().has_failed() {
            return Err(Error::SyncFailed(self.id));
        }
        Ok(())
    }
}

/// Reads a place for which there is a stand-in. `None` if it is bad: it has failed twice, in a way
/// that tells of the medium and not of the way to it.
pub(super) fn read_unless_bad(
    device: &Device,
    buf: &mut [u8],
    offset: u64,
) -> io::Result<Option<usize>> {
    // `ERROR_CRC`, `EIO`, and what Linux makes of a medium error in direct I/O.
    #[cfg(windows)]
    let of_medium = [23];
    #[cfg(target_os = "linux")]
    let of_medium = [5, libc::ENODATA];
    #[cfg(not(any(windows, target_os = "linux")))]
    let of_medium = [5];
    for _ in 0..2 {
        match device.read(buf, offset) {
            Err(error) if (error.raw_os_error()).is_some_and(|it| of_medium.contains(&it)) => {}
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::Other | io::ErrorKind::InvalidData
                ) => {}
            outcome => return outcome.map(Some),
        }
    }
    Ok(None)
}
