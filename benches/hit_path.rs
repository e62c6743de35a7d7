//! Reads of resident pages by thread count, against the bare latch: `cargo bench --bench hit_path`.

mod common;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId, Criterion, SamplingMode, Throughput};
use crossbeam_utils::CachePadded;
use pagepool::BufferPool;

use crate::common::workload::{Request, Workload};
use crate::common::{BareLatch, PAGE_SIZE, Pages, crew};

/// The reads of one iteration. Threads claim iterations, so that they all finish together.
const BATCH: usize = 1 << 13;

fn measure(
    group: &mut BenchmarkGroup<'_, WallTime>,
    name: &str,
    pages: &impl Pages,
    lists: &[Vec<Request>],
) {
    group.bench_function(BenchmarkId::new(name, lists.len()), |bencher| {
        bencher.iter_custom(|iterations| {
            let claimed = CachePadded::new(AtomicU64::new(0));
            let run = crew::run(lists.len(), |thread, _| {
                (lists[thread].chunks(BATCH).cycle())
                    .take_while(|_| claimed.fetch_add(1, Relaxed) < iterations)
                    .for_each(|batch| common::read_all(pages, batch));
                Ok(())
            });
            run.unwrap().0.elapsed()
        });
    });
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    let thread_counts = common::thread_counts();
    for workload in Workload::RESIDENT {
        let frames = workload.pages().max(1024);
        let builder = BufferPool::builder().page_size(PAGE_SIZE);
        let pool = builder.frames(frames as usize).in_memory().unwrap();
        let bare = BareLatch::new(frames);
        for page in 0..workload.pages() {
            pool.create(page, common::stamp);
            bare.create(page, common::stamp);
        }
        let lists = common::request_lists(workload, 0, *thread_counts.last().unwrap());

        let mut group = criterion.benchmark_group(workload.to_string());
        group.throughput(Throughput::Elements(BATCH as u64));
        group.sampling_mode(SamplingMode::Flat);
        for &threads in &thread_counts {
            measure(&mut group, "pagepool", &pool, &lists[..threads]);
            measure(&mut group, "bare-latch", &bare, &lists[..threads]);
        }
        group.finish();
        assert_eq!(pool.stats().misses, 0, "the pages did not stay resident");
    }
    criterion.final_summary();
}
