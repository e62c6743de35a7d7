//! The same I/O with no pool: no page table, policy, checksum or copy.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use io_uring::{IoUring, opcode, types};
use memmap2::{Advice, MmapMut};
use rustix::fs::OFlags;

use crate::Result;
use crate::fixture::{PAGE, scratch_file};

/// Opens a file with the flags that the pool uses.
pub fn open(path: &Path, direct: bool) -> Result<File> {
    let mut flags = OFlags::NOATIME;
    flags.set(OFlags::DIRECT, direct);
    let mut options = File::options();
    options.read(true).write(true);
    Ok(options
        .custom_flags(flags.bits().cast_signed())
        .open(path)?)
}

/// A durable file of `pages` pages, written `at_once` pages at a time.
pub fn written_file(pages: usize, at_once: usize, direct: bool) -> Result<File> {
    let (file, bytes) = (open(scratch_file()?.path(), direct)?, memory(at_once)?);
    for first in (0..pages).step_by(at_once) {
        file.write_all_at(&bytes, (first * PAGE) as u64)?;
    }
    file.sync_data()?;
    Ok(file)
}

/// Memory like the pool's frames: aligned, and in huge pages where it can be.
pub fn memory(pages: usize) -> Result<MmapMut> {
    let mut memory = MmapMut::map_anon(pages * PAGE)?;
    let _ = memory.advise(Advice::HugePage);
    memory.fill(1);
    Ok(memory)
}

/// Keeps a fixed number of reads in flight through io_uring.
pub struct Ring {
    ring: IoUring,
    /// A page for each read in flight. Leaked, since an error leaves reads running.
    buffers: *mut u8,
    depth: usize,
}

impl Ring {
    pub fn new(depth: usize) -> Result<Self> {
        let entries = depth as u32;
        let ring = IoUring::builder().setup_coop_taskrun().build(entries);
        Ok(Self {
            ring: ring.or_else(|_| IoUring::new(entries))?,
            buffers: Box::leak(Box::new(memory(depth)?)).as_mut_ptr(),
            depth,
        })
    }

    /// Reads a page at each offset.
    pub fn read(&mut self, file: &File, mut offsets: impl Iterator<Item = u64>) -> Result {
        let fd = types::Fd(file.as_raw_fd());
        let mut idle: Vec<_> = (0..self.depth).collect();
        loop {
            while let Some(&slot) = idle.last()
                && let Some(offset) = offsets.next()
            {
                idle.pop();
                let buffer = self.buffers.wrapping_add(slot * PAGE);
                let read = opcode::Read::new(fd, buffer, PAGE as u32).offset(offset);
                let entry = read.build().user_data(slot as u64);
                // SAFETY: the buffers are never freed, and only the kernel touches them.
                unsafe { self.ring.submission().push(&entry) }?;
            }
            if idle.len() == self.depth {
                return Ok(());
            }
            self.ring.submit_and_wait(1)?;
            for done in self.ring.completion() {
                if done.result() != PAGE as i32 {
                    return Err(format!("a bare read returned {}", done.result()).into());
                }
                idle.push(done.user_data() as usize);
            }
        }
    }
}
