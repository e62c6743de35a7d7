//! A pool that only counts, and ways to drive it.

use std::io;
use std::sync::Barrier;
use std::thread;

use pagepool::{BufferPool, Builder, FileOptions, Layout, PageId, Stats, Storage};

const PAGE_SIZE: usize = 512;

/// More pages than any test uses.
const PAGES: u64 = 1 << 24;

/// A file that keeps no bytes.
struct Void;

impl Storage for Void {
    fn read_at(&self, buf: &mut [u8], _: u64) -> io::Result<usize> {
        Ok(buf.len())
    }

    fn write_at(&self, buf: &[u8], _: u64) -> io::Result<usize> {
        Ok(buf.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(PAGES * PAGE_SIZE as u64)
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// One instance and no background writer, so that counts repeat exactly.
pub fn sized(frames: usize) -> Builder {
    let builder = BufferPool::builder().frames(frames).page_size(PAGE_SIZE);
    builder.instances(1).background_writer(false)
}

/// Opens an empty pool in which every page exists.
pub fn counting(builder: Builder) -> BufferPool {
    let options = FileOptions::new().layout(Layout::Plain).doublewrite(false);
    builder.file_options(options).open_storage(Void).unwrap()
}

#[derive(Clone, Copy)]
pub struct Request {
    pub page: u64,
    pub write: bool,
}

pub fn run(pool: &BufferPool, requests: impl IntoIterator<Item = Request>) {
    for Request { page, write } in requests {
        if write {
            pool.write(page.into()).unwrap()[0] = 1;
        } else {
            drop(pool.read(page.into()).unwrap());
        }
    }
}

/// Deals the requests out to `threads` in small chunks.
pub fn run_on_threads(pool: &BufferPool, requests: &[Request], threads: usize) {
    let start = &Barrier::new(threads);
    thread::scope(|scope| {
        for thread in 0..threads {
            let chunks = requests.chunks(64).skip(thread).step_by(threads);
            scope.spawn(move || {
                start.wait();
                run(pool, chunks.flatten().copied());
            });
        }
    });
}

pub fn write(pool: &BufferPool, pages: impl IntoIterator<Item = u64>) {
    run(
        pool,
        pages.into_iter().map(|page| Request { page, write: true }),
    );
}

/// Reads the pages, and returns the percentage that were hits.
pub fn read(pool: &BufferPool, pages: impl IntoIterator<Item = u64>) -> f64 {
    let before = pool.stats();
    run(
        pool,
        pages.into_iter().map(|page| Request { page, write: false }),
    );
    hit_rate_between(before, pool.stats())
}

pub fn hit_rate(pool: &BufferPool) -> f64 {
    hit_rate_between(Stats::default(), pool.stats())
}

fn hit_rate_between(before: Stats, after: Stats) -> f64 {
    let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
    100.0 * hits as f64 / (hits + misses) as f64
}

pub fn is_resident(pool: &BufferPool, page: u64) -> bool {
    pool.resident_page(PageId::from(page)).unwrap().is_some()
}

pub fn eviction_order(pool: &BufferPool) -> Vec<u64> {
    pool.eviction_order().into_iter().map(u64::from).collect()
}

/// `count` seeded draws from `pages`.
pub fn uniform(pages: std::ops::Range<u64>, count: usize) -> impl Iterator<Item = u64> {
    use rand::prelude::*;
    let mut random = StdRng::seed_from_u64(pages.start + count as u64);
    (0..count).map(move |_| random.random_range(pages.clone()))
}
