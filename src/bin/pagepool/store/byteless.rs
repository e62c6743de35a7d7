//! A pool whose file keeps nothing but its length.

use pagepool::{BufferPool, Builder, FileOptions, Layout};

use crate::resident::Generated;

/// An empty pool over `pages` pages that read as zeros and forget what is written.
pub fn open_byteless(builder: Builder, pages: u64) -> pagepool::Result<BufferPool> {
    // The plain layout has no header or checksum that would have to be kept.
    let builder = builder.file_options(FileOptions::new().layout(Layout::Plain));
    let pool = builder.open_storage(Generated::new(&|_, bytes| bytes.fill(0)))?;
    pool.main_file().set_page_count(pages)?;
    Ok(pool)
}
