//! A storage backend for redb that a pool serves.
//!
//! The file has the plain layout, so it is an ordinary redb database. Several databases can share
//! one pool, and with it one memory budget.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use pagepool::{BufferPool, FileId, FileOptions, Layout, PageId};
use redb::{BackendError, Database, DatabaseError, StorageBackend};

/// Opens the database at `path`, or creates it, with redb's own cache off. The pool's pages must
/// not be larger than redb's, which have 4 KiB.
pub fn open(pool: &Arc<BufferPool>, file: FileId, path: &Path) -> Result<Database, DatabaseError> {
    let options = FileOptions::new().layout(Layout::Plain);
    pool.attach(file, path, options).map_err(io::Error::from)?;
    let pool = Arc::clone(pool);
    Database::builder()
        .set_cache_size(0)
        .create_with_backend(PoolBackend { pool, file })
}

#[derive(Debug)]
struct PoolBackend {
    pool: Arc<BufferPool>,
    file: FileId,
}

impl PoolBackend {
    /// Cuts `len` bytes at `offset` into pages, and visits each with the range in the page and the
    /// range in the caller's buffer.
    fn each_page(
        &self,
        offset: u64,
        len: usize,
        mut visit: impl FnMut(PageId, Range<usize>, Range<usize>) -> pagepool::Result<()>,
    ) -> Result<(), BackendError> {
        let page_size = self.pool.page_size();
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let id = PageId::new(self.file, at / page_size as u64);
            let id = id.ok_or_else(|| io::Error::from(io::ErrorKind::FileTooLarge))?;
            let start = (at % page_size as u64) as usize;
            let count = (page_size - start).min(len - done);
            visit(id, start..start + count, done..done + count).map_err(for_redb)?;
            done += count;
        }
        Ok(())
    }
}

fn for_redb(error: pagepool::Error) -> BackendError {
    io::Error::from(error).into()
}

impl StorageBackend for PoolBackend {
    fn len(&self) -> Result<u64, BackendError> {
        let pages = self.pool.file(self.file).page_count().map_err(for_redb)?;
        Ok(pages * self.pool.page_size() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.each_page(offset, out.len(), |id, in_page, in_buffer| {
            out[in_buffer].copy_from_slice(&self.pool.read(id)?[in_page]);
            Ok(())
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.each_page(offset, data.len(), |id, in_page, in_buffer| {
            // A page that is replaced whole need not be read first.
            let mut page = match in_page.len() == self.pool.page_size() {
                true => self.pool.overwrite(id)?,
                false => self.pool.write(id)?,
            };
            page[in_page].copy_from_slice(&data[in_buffer]);
            Ok(())
        })
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let page_size = self.pool.page_size() as u64;
        if !len.is_multiple_of(page_size) {
            let reason = format!("{len} bytes are not a whole number of {page_size}-byte pages");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason).into());
        }
        let file = self.pool.file(self.file);
        file.set_page_count(len / page_size).map_err(for_redb)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.pool.file(self.file).checkpoint().map_err(for_redb)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.pool.detach(self.file).map_err(for_redb)
    }
}
