//! The write that ends a page's bias, and must look at every thread's slots.

use std::sync::Barrier;
use std::time::Instant;

use anyhow::Result;
use pagepool::BufferPool;

use crate::common::{Pages, crew, stamp};
use crate::options::Options;
use crate::table::{Report, Table, on_threads};

const PAGES: u32 = 256;
/// More than it takes to bias a page that was just written.
const READS: usize = 200;

/// A process remembers the most threads that it has had, so these must ascend from any before.
pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let caption = "One thread writes while the others, which have read, sleep.";
    let mut table = Table::new("revocation", caption, "nanoseconds a write");
    if !options.wants_table(&table.name) || !options.wants_row("pagepool") {
        return Ok(());
    }
    let pool = BufferPool::builder().frames(PAGES as usize).in_memory()?;
    (0..PAGES).for_each(|page| pool.create(page, stamp));
    for threads in [32, 128, 1000] {
        let (all_have_read, done) = (Barrier::new(threads), Barrier::new(threads));
        let (_, times) = crew::run(threads, |thread, _| {
            Pages::read(&pool, 0, |_| ());
            all_have_read.wait();
            let rounds = if thread == 0 { options.rounds } else { 0 };
            let round = |_| [READS, 0].map(|reads| write_after(&pool, reads));
            let times = Vec::from_iter((0..rounds).map(round));
            done.wait();
            Ok(times)
        })?;
        for [biased, unbiased] in times.concat() {
            table.add("a biased page", &on_threads(threads), biased);
            table.add("any other", &on_threads(threads), unbiased);
        }
    }
    report.publish(table)
}

/// Nanoseconds a write, after each page was read `reads` times.
fn write_after(pool: &BufferPool, reads: usize) -> f64 {
    for page in 0..PAGES {
        (0..reads).for_each(|_| Pages::read(pool, page, |_| ()));
    }
    let start = Instant::now();
    (0..PAGES).for_each(|page| Pages::write(pool, page, |bytes| bytes[0] ^= 1));
    start.elapsed().as_secs_f64() * 1e9 / f64::from(PAGES)
}
