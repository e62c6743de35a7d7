//! Whole transfers over any storage.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::sync_gate::{SyncError, SyncGate, SyncTicket};
use super::{AlignedBuf, DiskFile, Storage, platform};
use crate::foreign::Foreign;

/// The smallest unit of direct I/O.
const SECTOR: usize = 512;
/// Linux caches a file in units as large as the writes that brought them in, and a later write of
/// one page takes time in proportion to its unit. So buffered writes go in pieces of this size.
const CACHE_UNIT: usize = 16 << 10;
/// A buffered write this long is part of a checkpoint, whose sync should find the disk at work.
const WRITE_BEHIND: u64 = 256 << 10;

/// A storage with its short transfers, interruptions and panics dealt with.
pub(crate) struct Device {
    medium: Medium,
    syncs: SyncGate,
    foreign: Foreign,
}

enum Medium {
    File(DiskFile),
    /// The owner lets go at the release, so that the storage's drop runs where it may call the pool.
    Custom {
        storage: Weak<dyn Storage>,
        owner: Mutex<Option<Arc<dyn Storage>>>,
    },
}

impl Device {
    pub(crate) fn file(file: DiskFile) -> Self {
        Self::new(Medium::File(file))
    }

    pub(crate) fn custom(storage: Box<dyn Storage>) -> Self {
        let owner = Arc::from(storage);
        let (storage, owner) = (Arc::downgrade(&owner), Mutex::new(Some(owner)));
        Self::new(Medium::Custom { storage, owner })
    }

    fn new(medium: Medium) -> Self {
        Self {
            medium,
            syncs: SyncGate::default(),
            foreign: Foreign::new(),
        }
    }

    /// Makes it a pool's, which its storage then cannot call back into.
    pub(crate) fn of_pool(mut self, foreign: Foreign) -> Self {
        self.foreign = foreign;
        self
    }

    pub(crate) fn foreign(&self) -> Foreign {
        self.foreign
    }

    pub(crate) fn as_file(&self) -> Option<&DiskFile> {
        match &self.medium {
            Medium::File(file) => Some(file),
            Medium::Custom { .. } => None,
        }
    }

    #[cfg(all(target_os = "linux", not(loom)))]
    #[allow(dead_code, reason = "not every architecture has io_uring")]
    pub(crate) fn raw_fd(&self) -> Option<std::os::fd::RawFd> {
        use std::os::fd::AsRawFd;
        self.as_file().map(|disk| disk.file.as_raw_fd())
    }

    /// Whether writes only copy into the kernel's cache, so that overlapping them gains nothing.
    pub(crate) fn is_buffered_file(&self) -> bool {
        self.as_file().is_some_and(|file| !file.direct)
    }

    #[inline]
    pub(crate) fn is_direct_file(&self) -> bool {
        self.as_file().is_some_and(|file| file.direct)
    }

    #[inline(always)]
    fn call<T>(&self, mut operation: impl FnMut(&dyn Storage) -> io::Result<T>) -> io::Result<T> {
        if self.foreign.is_forked() {
            return Err(crate::Error::Forked.into());
        }
        match &self.medium {
            Medium::File(file) => uninterrupted(|| operation(file)),
            Medium::Custom { storage, .. } => self.foreign.call_io("the storage", || {
                let closed = || io::Error::other("the storage has been closed");
                let storage = storage.upgrade().ok_or_else(closed)?;
                uninterrupted(|| operation(&*storage))
            }),
        }
    }

    /// A [`call`](Self::call) that the next sync has to cover.
    #[inline(always)]
    fn change<T>(&self, operation: impl FnMut(&dyn Storage) -> io::Result<T>) -> io::Result<T> {
        let result = self.call(operation);
        self.syncs.note_write();
        result
    }

    /// Fills `buf`, or as much of it as lies before the end, and returns that length.
    #[inline(always)]
    pub(crate) fn read(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            let rest = &mut buf[done..];
            let count = self.call(|storage| storage.read_at(rest, offset + done as u64))?;
            done += plausible(count, rest.len())?;
            if self.is_end(count) {
                break;
            }
        }
        Ok(done)
    }

    /// A direct read stops inside a sector only at the end, and could not go on from there.
    #[inline]
    fn is_end(&self, count: usize) -> bool {
        count == 0 || !count.is_multiple_of(SECTOR) && self.is_direct_file()
    }

    #[inline(always)]
    pub(crate) fn write(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < buf.len() {
            let rest = &buf[done..];
            let count = self.change(|storage| storage.write_at(rest, offset + done as u64))?;
            done += progress(plausible(count, rest.len())?)?;
        }
        Ok(())
    }

    /// [`read`](Self::read) into several buffers, as one operation of the storage.
    pub(crate) fn read_vectored(
        &self,
        mut bufs: &mut [IoSliceMut<'_>],
        offset: u64,
    ) -> io::Result<usize> {
        let Some(disk) = self.as_file() else {
            let mut joined = AlignedBuf::zeroed(bufs.iter().map(|buf| buf.len()).sum());
            let count = self.read(&mut joined, offset)?;
            return io::Read::read_vectored(&mut &joined[..count], bufs);
        };
        let mut done = 0;
        while !bufs.is_empty() {
            let at = offset + done as u64;
            let count = uninterrupted(|| platform::read_vectored(&disk.file, bufs, at))?;
            done += count;
            if self.is_end(count) {
                break;
            }
            IoSliceMut::advance_slices(&mut bufs, count);
        }
        Ok(done)
    }

    /// [`write`](Self::write) from several buffers, as one operation of the storage.
    pub(crate) fn write_vectored(
        &self,
        mut bufs: &mut [IoSlice<'_>],
        mut offset: u64,
    ) -> io::Result<()> {
        let Some(disk) = self.as_file() else {
            if let [only] = bufs {
                return self.write(only, offset);
            }
            let mut joined = AlignedBuf::zeroed(bufs.iter().map(|buf| buf.len()).sum());
            let count = io::Write::write_vectored(&mut &mut joined[..], bufs)?;
            return self.write(&joined[..count], offset);
        };
        let start = offset;
        while !bufs.is_empty() {
            let limit = match disk.direct {
                true => usize::MAX,
                false => CACHE_UNIT - (offset % CACHE_UNIT as u64) as usize,
            };
            let count = self.change(|_| write_at_most(disk, bufs, offset, limit))?;
            offset += progress(count)? as u64;
            IoSlice::advance_slices(&mut bufs, count);
        }
        if !disk.direct && !disk.temporary && offset - start >= WRITE_BEHIND {
            // The next write may go on in the last unit.
            platform::start_writeback(&disk.file, start..offset - offset % CACHE_UNIT as u64);
        }
        Ok(())
    }

    /// `None` unless the storage takes scattered writes together.
    pub(crate) fn write_batch(&self, writes: &[(u64, &[u8])]) -> Option<io::Result<()>> {
        match self.change(|storage| storage.write_batch(writes)) {
            Err(error) if error.kind() == ErrorKind::Unsupported => None,
            result => Some(result),
        }
    }

    pub(crate) fn batch_size(&self) -> usize {
        self.call(|storage| Ok(storage.batch_size())).unwrap_or(0)
    }

    pub(crate) fn size(&self) -> io::Result<u64> {
        self.call(|storage| storage.size())
    }

    pub(crate) fn set_size(&self, size: u64) -> io::Result<()> {
        self.change(|storage| storage.set_size(size))
    }

    pub(crate) fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.change(|storage| storage.discard(offset, len))
    }

    /// Makes every write that has returned durable. After one failure it always fails.
    pub(crate) fn sync(&self) -> Result<(), SyncError> {
        self.sync_to(self.syncs.ticket())
    }

    /// Like [`sync`](Self::sync), for the writes that had returned when `ticket` was taken.
    pub(crate) fn sync_to(&self, ticket: SyncTicket) -> Result<(), SyncError> {
        let synced = (self.syncs).pass(ticket, || self.call(|storage| storage.sync()));
        if let (Err(SyncError::Failed(_)), Some(disk)) = (&synced, self.as_file()) {
            // Linux keeps the pages that it failed to write, marked clean. Without them, the next
            // open sees what the disk really holds.
            platform::forget_cache(&disk.file, None);
        }
        synced
    }

    #[inline]
    pub(crate) fn syncs(&self) -> &SyncGate {
        &self.syncs
    }

    /// Takes the first `len` bytes out of the kernel's cache, so that the writes to come choose the
    /// units that they are cached in.
    pub(crate) fn forget_start(&self, len: u64) {
        if let Some(disk) = self.as_file() {
            platform::forget_cache(&disk.file, NonZeroU64::new(len));
        }
    }

    /// Lets others open the file, or returns a custom storage for the caller to drop with no lock
    /// held. No I/O may follow.
    pub(crate) fn release(&self) -> Option<Arc<dyn Storage>> {
        match &self.medium {
            Medium::File(file) => {
                file.release();
                None
            }
            Medium::Custom { owner, .. } => {
                owner.lock().unwrap_or_else(PoisonError::into_inner).take()
            }
        }
    }
}

/// One call that writes the start of `bufs`, up to `limit` bytes.
fn write_at_most(
    disk: &DiskFile,
    bufs: &[IoSlice<'_>],
    at: u64,
    limit: usize,
) -> io::Result<usize> {
    let lengths = bufs.iter().map(|buf| buf.len());
    let fitting = lengths.scan(limit, |left, len| {
        left.checked_sub(len).map(|rest| *left = rest)
    });
    match fitting.count() {
        0 | 1 => disk.write_at(&bufs[0][..bufs[0].len().min(limit)], at),
        count => platform::write_vectored(&disk.file, &bufs[..count], at),
    }
}

#[inline]
fn uninterrupted<T>(mut operation: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    // Signals do not come this many times in a row; a broken storage might answer so forever.
    const RETRIES: usize = 1000;
    for _ in 0..RETRIES {
        match operation() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
    Err(ErrorKind::Interrupted.into())
}

#[inline]
fn plausible(count: usize, asked: usize) -> io::Result<usize> {
    if count > asked {
        let reason = "the storage claims more bytes than it was asked for";
        return Err(io::Error::other(reason));
    }
    Ok(count)
}

#[inline]
fn progress(written: usize) -> io::Result<usize> {
    match written {
        0 => Err(ErrorKind::WriteZero.into()),
        _ => Ok(written),
    }
}
