use indicatif::ProgressBar;
use pagepool::{BufferPool, Error, PageId};

use super::trace_of;
use crate::simulation::drive;
use crate::trace::Trace;
use crate::workload::Workload;

const PAGES: u32 = 40;

fn mixed_trace() -> Trace {
    let requests = Workload::Uniform { pages: PAGES }.requests(10_007, 50, 1);
    trace_of(
        requests
            .iter()
            .map(|r| format!("{},{}", u8::from(r.write), r.page)),
    )
}

fn pool_of(frames: usize, pages: u32) -> BufferPool {
    let pool = BufferPool::builder().frames(frames).in_memory().unwrap();
    (0..pages).for_each(|_| drop(pool.new_page().unwrap()));
    pool
}

#[test]
fn every_write_lands_once_at_any_thread_count() {
    let trace = mixed_trace();
    let mut expected = [0; PAGES as usize];
    for request in trace.requests() {
        expected[request.page() as usize] += u64::from(request.is_write());
    }
    for (frames, threads) in [(8, 1), (8, 3), (2, 16), (1, 4)] {
        let pool = pool_of(frames, PAGES);
        let progress = ProgressBar::hidden();
        drive(&pool, trace.requests(), threads, &progress).unwrap();
        let writes = std::array::from_fn(|page| {
            let bytes = pool.read(PageId::from(page as u64)).unwrap();
            let words = bytes.chunks(8).map(bytemuck::pod_read_unaligned::<u64>);
            words.sum::<u64>()
        });
        assert_eq!(writes, expected, "{threads} threads on {frames} frames");
        assert_eq!(progress.position(), trace.requests().len() as u64);
    }
}

#[test]
fn a_failed_request_fails_the_run() {
    let pool = pool_of(8, PAGES - 1);
    let error = drive(&pool, mixed_trace().requests(), 4, &ProgressBar::hidden()).unwrap_err();
    assert!(matches!(error.downcast_ref(), Some(Error::PageNotFound(_))));
}
