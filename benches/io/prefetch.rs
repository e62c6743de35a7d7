//! Direct random reads from one thread, kept in flight by `prefetch`.

use std::cell::RefCell;

use pagepool::{BufferPool, IoBackend, PageId};

use crate::fixture::{Shuffled, builder, mark, page_file, page_offsets};
use crate::measure::{print_row, race, timed};
use crate::{Result, bare};

const PAGES: usize = 32_768;
const FRAMES: usize = 1024;
const READS: usize = 8192;
const DEPTH: usize = 32;

/// Reads `numbers` in batches of `batch`, and asks for the next batch before it reads one.
fn read_ahead(pool: &BufferPool, numbers: &[u64], batch: usize) -> Result<f64> {
    let prefetch = |batch: &[u64]| pool.prefetch(batch.iter().copied().map(PageId::from));
    let before = pool.stats().reads;
    timed(|| {
        let mut ahead = numbers.chunks(batch);
        ahead.next().map(prefetch);
        for batch in numbers.chunks(batch) {
            ahead.next().map(prefetch);
            for &number in batch {
                assert_eq!(pool.read(number.into())?[0], mark(number));
            }
        }
        Ok((pool.stats().reads - before) as usize)
    })
}

pub fn run() -> Result {
    let file = page_file(PAGES, true)?;
    let (offsets, bare_file) = (page_offsets(file.path())?, bare::open(file.path(), true)?);
    let mut ring = match bare::Ring::new(DEPTH) {
        Ok(ring) => ring,
        Err(error) => {
            eprintln!("prefetch is left out, since io_uring is not available: {error}");
            return Ok(());
        }
    };
    for backend in [IoBackend::IoUring, IoBackend::Workers] {
        let pool = (builder(FRAMES, true, true).io_backend(backend)).open(file.path())?;
        let (mut for_bare, for_pool) = (Shuffled::new(PAGES), RefCell::new(Shuffled::new(PAGES)));
        let pooled = |batch| read_ahead(&pool, for_pool.borrow_mut().take(READS), batch);
        let [bare, deep, shallow] = race([
            &mut || {
                let numbers = for_bare.take(READS).iter();
                let offsets = numbers.map(|number| offsets[*number as usize]);
                timed(|| ring.read(&bare_file, offsets).map(|()| READS))
            },
            &mut || pooled(DEPTH),
            &mut || pooled(DEPTH / 2),
        ])?;
        // Only the first keeps as many reads in flight as the bare ring.
        let target = (backend == IoBackend::IoUring).then_some(0.85);
        for (rates, batch, target) in [(deep, DEPTH, target), (shallow, DEPTH / 2, None)] {
            let (backend, most) = (pool.io_backend(), 2 * batch);
            let work = format!("Direct random reads, prefetched {batch}–{most} ahead, {backend}");
            print_row(&work, &rates, "io_uring at depth 32", &bare, target);
        }
    }
    Ok(())
}
