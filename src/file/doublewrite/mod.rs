//! Protection from torn writes: a batch is made durable in a ring of slots before it goes home.
//!
//! 1. A page is written home only after a sync has covered its record.
//! 2. A record's slots are reused only after a sync has covered its home writes.
//! 3. A record whose home writes failed is *stranded*: they may have torn a page. No other write
//!    starts until it is mended, so its images are the newest when they are restored.
//! 4. No image that is restored is older than the last checkpoint. A checkpoint therefore retires
//!    the records before it, or else finds them all still in the area, so that each page's newest
//!    image is among them. Then they are retired before the ring wraps.
//! 5. No record is written while the summary calls the area idle.

mod record;
mod ring;

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;

pub(super) use record::Copies;

use super::allocation::Allocation;
use super::batch::WriteBatch;
use super::channel::Channel;
use super::header::Header;
use super::mirror::Area;
use super::states::PageState;
use crate::error::{Error, IoOp, Result};
use crate::storage::AlignedBuf;
use crate::sync::{Condvar, Mutex, MutexGuard};
use ring::{Obstacle, Record, Reservation, Ring, Stage};

/// A file has one slot backed by disk space for this many pages.
const PAGES_PER_BACKED_SLOT: u64 = 8;
/// What unused slots are filled with. Zeros might be stored as a hole.
const FILLER: u8 = 0xFF;

/// The parts of a checked file that the ring works on.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub(super) channel: &'a Channel,
    pub(super) header: &'a Header,
    pub(super) allocation: &'a Allocation,
}

pub(super) struct Doublewrite {
    /// Never held across I/O.
    ring: Mutex<Ring>,
    /// A record has left [`Stage::Busy`].
    progress: Condvar,
    /// Held while unused slots are filled or discarded. A record that got some meanwhile waits.
    resizing: Mutex<()>,
}

/// How many slots of a file of `pages` pages should not be holes.
pub(super) fn slots_to_back(header: &Header, pages: u64) -> u32 {
    let slots = (pages / PAGES_PER_BACKED_SLOT).next_power_of_two().max(2);
    slots.min(2 * pages).min(header.doublewrite_slots.into()) as u32
}

impl Doublewrite {
    /// Every record up to `last_seq` must be retired before the first write.
    pub(super) fn new(stored: Area, last_seq: u64) -> Self {
        Self {
            ring: Mutex::new(Ring::new(stored, last_seq)),
            progress: Condvar::default(),
            resizing: Mutex::default(),
        }
    }

    /// Writes a sealed batch so that a crash leaves none of its pages torn for good.
    /// `store_summary` must end in [`note_stored`](Self::note_stored), on this thread or another.
    pub(super) fn write(
        &self,
        target: Target<'_>,
        batch: &mut WriteBatch,
        store_summary: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        if target.allocation.are_unrecorded(&batch.numbers) {
            self.mend(target)?;
            return write_home(target, batch);
        }
        self.write_recorded(target, batch, false, store_summary)
    }

    fn write_recorded(
        &self,
        target: Target<'_>,
        batch: &mut WriteBatch,
        from_start: bool,
        store_summary: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let (channel, header) = (target.channel, target.header);
        let first = batch.numbers.first().copied();
        let reserved = self.reserve(target, batch.len() as u32 + 1, from_start, store_summary);
        let place = reserved.map_err(|error| match error {
            Error::Io {
                op: IoOp::Write,
                page: None,
                error,
            } => channel.write_error(first, error),
            other => other,
        })?;
        drop(self.resizing.lock());
        let end = batch.slot(batch.len()).start;
        let bytes = &mut batch.buffer[..end];
        record::describe(header, bytes, &batch.numbers, place);
        let Err(error) = channel.device.write(bytes, header.slot_offset(place.slot)) else {
            let synced = channel.sync();
            let may_tear = synced.is_ok();
            let result = synced.and_then(|()| write_home(target, batch));
            self.end_stage(channel, place.seq, may_tear && result.is_err());
            return result;
        };
        self.ring.lock().note_failure(place, is_full(&error));
        self.end_stage(channel, place.seq, false);

        // On a full disk only the first slots can be written, and maybe few.
        let retry = |batch: &mut _| self.write_recorded(target, batch, true, store_summary);
        if is_full(&error) && place.slot > 0 {
            retry(batch)
        } else if is_full(&error) && batch.len() > 1 {
            batch.halves().iter_mut().try_for_each(retry)
        } else {
            Err(channel.write_error(first, error))
        }
    }

    fn reserve(
        &self,
        target: Target<'_>,
        len: u32,
        from_start: bool,
        store_summary: &dyn Fn() -> Result<()>,
    ) -> Result<Reservation> {
        let mut ring = self.ring.lock();
        loop {
            ring = self.mended(target, ring)?;
            let durable = target.channel.device.syncs().durable();
            ring = match ring.reserve(target.header, len, from_start, durable) {
                Ok(place) => return Ok(place),
                Err(Obstacle::Record) => self.progress.wait(ring),
                Err(Obstacle::Sync(ticket)) => {
                    drop(ring);
                    target.channel.sync_to(ticket)?;
                    self.ring.lock()
                }
                Err(Obstacle::Summary) => {
                    drop(ring);
                    store_summary()?;
                    self.ring.lock()
                }
            };
        }
    }

    fn end_stage(&self, channel: &Channel, seq: u64, stranded: bool) {
        let stage = if stranded {
            Stage::Stranded
        } else {
            Stage::Home(channel.device.syncs().ticket())
        };
        let mut ring = self.ring.lock();
        if let Some(record) = ring.records.iter_mut().find(|record| record.seq == seq) {
            record.stage = stage;
        }
        self.progress.notify_all();
    }

    /// Restores the pages that failed writes have torn, and returns the last record's number.
    pub(super) fn mend(&self, target: Target<'_>) -> Result<u64> {
        Ok(self.mended(target, self.ring.lock())?.last_seq)
    }

    /// Returns the lock at a moment when no record is stranded or being mended.
    fn mended<'a>(
        &'a self,
        target: Target<'_>,
        mut ring: MutexGuard<'a, Ring>,
    ) -> Result<MutexGuard<'a, Ring>> {
        let is_broken =
            |record: &&mut Record| matches!(record.stage, Stage::Stranded | Stage::Mending);
        while let Some(record) = ring.records.iter_mut().find(is_broken) {
            if record.stage == Stage::Mending {
                ring = self.progress.wait(ring);
                continue;
            }
            record.stage = Stage::Mending;
            let (seq, slots) = (record.seq, record.slots.clone());
            drop(ring);
            let restored = restore(target, seq, slots);
            self.end_stage(target.channel, seq, restored.is_err());
            restored?;
            ring = self.ring.lock();
        }
        Ok(ring)
    }

    /// Whether a checkpoint can do without retiring the records up to `seq`, by rule 4.
    pub(super) fn defer_retiring(&self, seq: u64) -> bool {
        self.ring.lock().defer_retiring(seq)
    }

    pub(super) fn wants_summary(&self) -> bool {
        self.ring.lock().wants_summary
    }

    /// Waits until the records that exist now are home, and returns what a summary can say after
    /// the caller's next sync.
    pub(super) fn drain(&self, target: Target<'_>) -> Result<Area> {
        let mut ring = self.ring.lock();
        let last_seq = ring.last_seq;
        let is_pending = |record: &Record| record.seq <= last_seq && record.stage == Stage::Busy;
        while ring.records.iter().any(is_pending) {
            ring = self.progress.wait(ring);
        }
        Ok(self.mended(target, ring)?.area(last_seq))
    }

    /// Notes that both copies of the summary are durable.
    pub(super) fn note_stored(&self, area: Area) {
        let mut ring = self.ring.lock();
        (ring.stored, ring.wants_summary) = (area, false);
    }

    /// Gives the first `slots` slots disk space, so that pages can be updated on a full disk. False
    /// if they have it, or if the write fails, which leaves it to the next call.
    pub(super) fn back(&self, target: Target<'_>, slots: u32) -> bool {
        let _resizing = self.resizing.lock();
        let used = self.ring.lock().used;
        if used >= slots {
            return false;
        }
        let mut filler = AlignedBuf::zeroed((slots - used) as usize * target.header.page_size);
        filler.fill(FILLER);
        let (device, offset) = (&target.channel.device, target.header.slot_offset(used));
        if (device.write_vectored(&mut [IoSlice::new(&filler)], offset)).is_err() {
            return false;
        }
        let mut ring = self.ring.lock();
        ring.used = ring.used.max(slots);
        true
    }

    /// Gives back the disk space of all but the first `slots` slots, unless records are in use.
    pub(super) fn trim(&self, target: Target<'_>, slots: u32) -> Result<()> {
        let _resizing = self.resizing.lock();
        if self.ring.lock().shrink(slots) {
            let header = target.header;
            let unused = header.slot_offset(slots)..header.map_offset(0);
            target.channel.discard(unused)?;
        }
        Ok(())
    }
}

fn write_home(target: Target<'_>, batch: &mut WriteBatch) -> Result<()> {
    (target.channel).write_pages(batch, |number| target.header.page_offset(number))
}

fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

/// Repairs the torn pages of a record. That includes those that were deleted, and maybe created
/// again, since a crash can bring them back.
fn restore(target: Target<'_>, seq: u64, slots: Range<u32>) -> Result<()> {
    let (device, header) = (&*target.channel.device, target.header);
    let copies = Copies::read(device, header, slots, seq - 1);
    let copies = copies.map_err(|error| Error::io(IoOp::Read, None, error))?;
    for (number, image) in copies.images {
        let mend = || match record::is_torn(device, header, number)? {
            true => record::repair(device, header, number, &image),
            false => Ok(()),
        };
        if target.allocation.may_be_recorded(number)
            && let Err(error) = mend()
        {
            match target.allocation.state(number) {
                // Deleting a page is the way out when its place cannot be written.
                PageState::Free => {}
                // Its new life may never get space where a file system copies on write.
                PageState::Blank if is_full(&error) => {}
                _ => return Err(target.channel.write_error(Some(number), error)),
            }
        }
    }
    Ok(())
}
