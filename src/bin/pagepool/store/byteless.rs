//! A storage that keeps nothing but its length.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pagepool::{BufferPool, Builder, FileOptions, Layout, Storage};

/// An empty pool over `pages` pages that read as zeros and forget what is written.
pub fn open_byteless(builder: Builder, pages: u64) -> pagepool::Result<BufferPool> {
    // The plain layout has no header or checksum that would have to be kept.
    let builder = builder.file_options(FileOptions::new().layout(Layout::Plain));
    let pool = builder.open_storage(Byteless::default())?;
    pool.main_file().set_page_count(pages)?;
    Ok(pool)
}

#[derive(Default)]
struct Byteless {
    /// Set once, before any page is used.
    size: AtomicU64,
}

impl Storage for Byteless {
    fn read_at(&self, buf: &mut [u8], _: u64) -> io::Result<usize> {
        buf.fill(0);
        Ok(buf.len())
    }

    fn write_at(&self, buf: &[u8], _: u64) -> io::Result<usize> {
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
