//! What the contestants keep their pages on.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pagepool::Storage;
use tempfile::NamedTempFile;

use crate::common::PAGE_SIZE;

pub type Block = [u8; PAGE_SIZE];

#[derive(Clone)]
pub enum Disk {
    /// Every page is to stay resident. One that is evicted is lost, and fails the next check.
    None,
    Buffered,
    Direct,
    /// Memory, with the delays of a slow disk while the flag is set.
    Slow(Arc<AtomicBool>),
}

impl Disk {
    /// A new, empty storage.
    pub fn storage(&self) -> Result<Arc<dyn Storage>> {
        Ok(match self {
            Self::None => Arc::new(Void::default()),
            Self::Slow(is_slow) => Arc::new(SlowDisk {
                is_slow: Arc::clone(is_slow),
                ..SlowDisk::default()
            }),
            _ => Arc::new(BareFile::open(&scratch()?, self.is_direct())?),
        })
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::Buffered | Self::Direct)
    }

    pub fn is_direct(&self) -> bool {
        matches!(self, Self::Direct)
    }
}

/// An empty file, whose name goes when this is dropped.
pub fn scratch() -> io::Result<tempfile::TempPath> {
    NamedTempFile::with_prefix("pagepool-peers-").map(NamedTempFile::into_temp_path)
}

pub fn read_page(storage: &dyn Storage, page: u32, bytes: &mut [u8]) {
    let read = storage.read_at(bytes, u64::from(page) * PAGE_SIZE as u64);
    assert_eq!(read.unwrap(), bytes.len());
}

pub fn write_page(storage: &dyn Storage, page: u32, bytes: &[u8]) {
    let written = storage.write_at(bytes, u64::from(page) * PAGE_SIZE as u64);
    assert_eq!(written.unwrap(), bytes.len());
}

/// Keeps the first bytes, since a pool reads its header back. Beyond them it reads zeros.
#[derive(Default)]
pub struct Void {
    head: Mutex<Vec<u8>>,
    size: AtomicU64,
}

impl Void {
    const HEAD: usize = 64 << 10;

    fn in_head(&self, offset: u64, len: usize, transfer: impl FnOnce(&mut [u8])) {
        if offset + len as u64 <= Self::HEAD as u64 {
            let mut head = self.head.lock().unwrap();
            head.resize(Self::HEAD, 0);
            transfer(&mut head[offset as usize..][..len]);
        }
    }
}

impl Storage for Void {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        buf.fill(0);
        self.in_head(offset, buf.len(), |kept| buf.copy_from_slice(kept));
        Ok(buf.len())
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.in_head(offset, buf.len(), |kept| kept.copy_from_slice(buf));
        self.size.fetch_max(offset + buf.len() as u64, Relaxed);
        Ok(buf.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size.load(Relaxed))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.size.store(size, Relaxed);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// `pread` and `pwrite`.
pub struct BareFile {
    file: File,
    is_direct: bool,
}

/// Direct I/O goes through one of these: the copy is nothing beside the disk's time.
#[repr(align(4096))]
pub struct Aligned(pub Block);

impl BareFile {
    pub fn open(path: &Path, is_direct: bool) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        if is_direct {
            #[cfg(target_os = "linux")]
            rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT)?;
            #[cfg(not(target_os = "linux"))]
            return Err(io::Error::other("the peers' direct I/O needs Linux"));
        }
        Ok(Self { file, is_direct })
    }
}

impl Storage for BareFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        if !self.is_direct {
            return self.file.read_at(buf, offset);
        }
        let mut block = Aligned([0; PAGE_SIZE]);
        let read = self.file.read_at(&mut block.0, offset)?;
        buf.copy_from_slice(&block.0);
        Ok(read)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        if !self.is_direct {
            return self.file.write_at(buf, offset);
        }
        let block = Aligned(buf.try_into().map_err(io::Error::other)?);
        self.file.write_at(&block.0, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// Moves a page a call, and serves any number of calls at once.
#[derive(Default)]
struct SlowDisk {
    is_slow: Arc<AtomicBool>,
    recent: Mutex<VecDeque<u64>>,
    blocks: Mutex<HashMap<u64, Box<Block>>>,
    /// Keeps the size.
    void: Void,
}

impl SlowDisk {
    const RECENT: usize = 16;
    const RANDOM: Duration = Duration::from_micros(1000);
    const NEAR: Duration = Duration::from_micros(100);

    /// Waits, and then gives `transfer` up to `len` of the page's bytes from `offset` on.
    fn access(&self, offset: u64, len: usize, transfer: impl FnOnce(&mut [u8])) -> usize {
        let (number, start) = (offset / PAGE_SIZE as u64, offset as usize % PAGE_SIZE);
        if self.is_slow.load(Relaxed) {
            let mut recent = self.recent.lock().unwrap();
            let is_near = recent.iter().any(|other| other.abs_diff(number) <= 1);
            recent.push_front(number);
            recent.truncate(Self::RECENT);
            drop(recent);
            sleep(if is_near { Self::NEAR } else { Self::RANDOM });
        }
        let len = len.min(PAGE_SIZE - start);
        let mut blocks = self.blocks.lock().unwrap();
        let block = (blocks.entry(number)).or_insert_with(|| Box::new([0; PAGE_SIZE]));
        transfer(&mut block[start..start + len]);
        len
    }
}

impl Storage for SlowDisk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        Ok(self.access(offset, buf.len(), |it| buf[..it.len()].copy_from_slice(it)))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let len = self.access(offset, buf.len(), |it| it.copy_from_slice(&buf[..it.len()]));
        self.void.write_at(&buf[..len], offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.void.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.void.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
