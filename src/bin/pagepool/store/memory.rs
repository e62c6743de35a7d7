//! A storage in memory that, unlike the one of `in_memory()`, several pools can open in turn.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crossbeam_utils::CachePadded;
use pagepool::Storage;

const BLOCK: usize = 1 << 16;
const STRIPES: usize = 32;

type Block = Box<[u8]>;

/// Blocks are dealt to the stripes in turn, so that threads rarely want the same lock.
#[derive(Default)]
pub struct Memory {
    stripes: [CachePadded<Mutex<Vec<Block>>>; STRIPES],
    /// The pool orders a read after the write that it must see.
    size: AtomicU64,
}

impl Memory {
    /// Calls `copy` with up to `length` bytes at `offset`, as far as their block goes.
    fn transfer(&self, offset: u64, length: usize, copy: impl FnOnce(&mut [u8])) -> usize {
        let block = (offset / BLOCK as u64) as usize;
        let start = (offset % BLOCK as u64) as usize;
        let length = length.min(BLOCK - start);
        let stripe = self.stripes[block % STRIPES].lock();
        let mut stripe = stripe.unwrap_or_else(PoisonError::into_inner);
        while stripe.len() <= block / STRIPES {
            stripe.push(vec![0; BLOCK].into());
        }
        copy(&mut stripe[block / STRIPES][start..][..length]);
        length
    }
}

impl Storage for Memory {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let length = self.size()?.saturating_sub(offset).min(buf.len() as u64);
        let copy = |bytes: &mut [u8]| buf[..bytes.len()].copy_from_slice(bytes);
        Ok(self.transfer(offset, length as usize, copy))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let copy = |bytes: &mut [u8]| bytes.copy_from_slice(&buf[..bytes.len()]);
        let written = self.transfer(offset, buf.len(), copy);
        let end = offset + written as u64;
        if end > self.size()? {
            self.size.fetch_max(end, Relaxed);
        }
        Ok(written)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size.load(Relaxed))
    }

    /// The checked layout never calls this.
    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
