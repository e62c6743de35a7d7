//! Pools, and page contents that tell which version of which page they are.

use std::path::PathBuf;

use pagepool::{BufferPool, Builder, Error, FileOptions, FileProblem, IoBackend, PageId, Result};
use tempfile::TempDir;

use crate::support::{FaultyDisk, Image, SimDisk};

/// Two sectors, so that a page can tear, and small, so that tests are quick.
pub const PAGE: usize = 1024;

/// Each backend, buffered and, where there is such a thing, direct.
pub fn io_modes() -> [(IoBackend, bool); 4] {
    use IoBackend::{IoUring, Workers};
    let direct = cfg!(target_os = "linux");
    [
        (IoUring, false),
        (IoUring, direct),
        (Workers, false),
        (Workers, direct),
    ]
}

/// A pool that does no I/O of its own accord.
pub fn builder(frames: usize, doublewrite: bool) -> Builder {
    BufferPool::builder()
        .frames(frames)
        .instances(1)
        .page_size(PAGE)
        .background_writer(false)
        .file_options(FileOptions::new().doublewrite(doublewrite))
}

/// In the build directory, since the system's temporary one may not take direct I/O.
pub fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = directory.path().join("data.pages");
    (directory, path)
}

fn word(page: u64, version: u64, index: usize) -> [u8; 8] {
    let mixed = (page << 32 ^ version).wrapping_mul(2 * index as u64 + 1);
    if index == 0 { version } else { mixed }.to_le_bytes()
}

/// Versions count from 1.
pub fn fill(bytes: &mut [u8], page: u64, version: u64) {
    for (index, chunk) in bytes.chunks_exact_mut(8).enumerate() {
        chunk.copy_from_slice(&word(page, version, index));
    }
}

/// The version that `bytes` hold in full: 0 for zeros, and `None` for anything else.
pub fn version_in(bytes: &[u8], page: u64) -> Option<u64> {
    let version = u64::from_le_bytes(bytes[..8].try_into().unwrap());
    let mut expected = vec![0; bytes.len()];
    if version != 0 {
        fill(&mut expected, page, version);
    }
    (expected == bytes).then_some(version)
}

pub fn create(pool: &BufferPool, version: u64) -> Result<u64> {
    let mut page = pool.new_page()?;
    let number = page.id().number();
    fill(&mut page, number, version);
    Ok(number)
}

pub fn put(pool: &BufferPool, page: u64, version: u64) -> Result<()> {
    fill(&mut pool.write(page.into())?, page, version);
    Ok(())
}

#[track_caller]
pub fn get(pool: &BufferPool, page: u64) -> Result<u64> {
    let guard = pool.read(page.into())?;
    Ok(version_in(&guard, page).expect("a page came back mixed, or as another page"))
}

pub fn create_pages(pool: &BufferPool, count: u64) {
    for _ in 0..count {
        create(pool, 1).unwrap();
    }
}

pub fn put_all(pool: &BufferPool, pages: impl IntoIterator<Item = u64>, version: u64) {
    for page in pages {
        put(pool, page, version).unwrap();
    }
}

#[track_caller]
pub fn assert_all(pool: &BufferPool, pages: impl IntoIterator<Item = u64>, version: u64) {
    for page in pages {
        assert_eq!(get(pool, page).unwrap(), version, "page {page}");
    }
}

/// A closed file of `pages` pages at version 1.
pub fn image_of(pages: u64) -> Image {
    let disk = SimDisk::default();
    let pool = builder(16, true).open_storage(disk.clone()).unwrap();
    create_pages(&pool, pages);
    pool.close().unwrap();
    disk.image()
}

/// An empty pool over a file of `pages` pages at version 1.
pub fn faulty_pool(builder: Builder, pages: u64) -> (BufferPool, FaultyDisk) {
    let disk = FaultyDisk::over(SimDisk::holding(image_of(pages)));
    (builder.open_storage(disk.clone()).unwrap(), disk)
}

pub fn open_image(image: Image) -> Result<BufferPool> {
    let builder = builder(8, true).io_backend(IoBackend::Workers);
    builder.open_storage(SimDisk::holding(image))
}

#[track_caller]
pub fn problem<T>(opened: Result<T>) -> FileProblem {
    match opened {
        Err(Error::Open { problem, .. }) => problem,
        Err(other) => panic!("not an error of opening: {other}"),
        Ok(_) => panic!("the file opened"),
    }
}

pub fn is_damaged<T>(result: Result<T>, page: u64) -> bool {
    matches!(result, Err(Error::PageDamaged(id)) if id == PageId::from(page))
}
