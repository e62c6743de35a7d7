//! The storage of an in-memory pool.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
// Not loom's: no model looks inside the storage, and no lock is held across a step of a model.
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crossbeam_utils::CachePadded;

use super::Storage;

const CHUNK: usize = 32 << 10;
const SHARDS: usize = 32;

type Chunks = BTreeMap<u64, Box<[u8]>>;

/// Sparse bytes in chunks, so that growing copies nothing, under sharded locks.
#[derive(Default)]
pub(crate) struct MemoryStorage {
    shards: [CachePadded<Mutex<Chunks>>; SHARDS],
    /// Relaxed: the bytes are published by the shards' locks.
    size: AtomicU64,
}

impl MemoryStorage {
    fn shard(&self, chunk: u64) -> MutexGuard<'_, Chunks> {
        let shard = &self.shards[(chunk % SHARDS as u64) as usize];
        shard.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The chunk that holds `offset`, and as much of the next `len` bytes as lies in it.
fn locate(offset: u64, len: usize) -> (u64, Range<usize>) {
    let start = (offset % CHUNK as u64) as usize;
    (offset / CHUNK as u64, start..CHUNK.min(start + len))
}

impl Storage for MemoryStorage {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let left = self.size()?.saturating_sub(offset);
        let (chunk, range) = locate(offset, left.min(buf.len() as u64) as usize);
        let buf = &mut buf[..range.len()];
        match self.shard(chunk).get(&chunk) {
            Some(bytes) => buf.copy_from_slice(&bytes[range]),
            None => buf.fill(0),
        }
        Ok(buf.len())
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let (chunk, range) = locate(offset, buf.len());
        let len = range.len();
        let mut shard = self.shard(chunk);
        let bytes = shard.entry(chunk).or_insert_with(|| vec![0; CHUNK].into());
        bytes[range].copy_from_slice(&buf[..len]);
        let end = offset + len as u64;
        if end > self.size()? {
            self.size.fetch_max(end, Ordering::Relaxed);
        }
        Ok(len)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size.load(Ordering::Relaxed))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        if size < self.size.swap(size, Ordering::Relaxed) {
            let (last, tail) = locate(size, CHUNK);
            for shard in 0..SHARDS as u64 {
                self.shard(shard).split_off(&(last + 1));
            }
            if let Some(bytes) = self.shard(last).get_mut(&last) {
                bytes[tail].fill(0);
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
