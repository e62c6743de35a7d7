//! Counting the work of many threads over one stretch of the wall clock.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::common::{REQUESTS, crew};

/// A batch lasts about this long: a thousand times a look at the clock, and little of a window.
const BATCH_TIME: Range<Duration> = Duration::from_micros(25)..Duration::from_micros(100);

/// One measurement. It begins after a quarter of its length, in which the threads spread over the
/// cores and the caches fill. A thread that is starved or late adds less work, not more time.
#[derive(Clone, Copy)]
pub struct Window {
    pub threads: usize,
    pub length: Duration,
    /// Decides where in their lists the threads begin, so that a slow contestant does not see the
    /// same few requests in every window.
    pub turn: usize,
}

impl Window {
    /// Has each thread call `serve(thread, positions in its list)` over and over. Returns each
    /// thread's requests a second.
    pub fn rates(self, serve: impl Fn(usize, Range<usize>) + Sync) -> Vec<f64> {
        self.run(|thread, open| {
            let (mut at, mut batch, mut done) = (self.first_request(), 1, 0);
            let mut before = Instant::now();
            while before < open.end {
                let positions = at..REQUESTS.min(at + batch);
                serve(thread, positions.clone());
                let now = Instant::now();
                if open.contains(&now) {
                    done += positions.len();
                }
                if now - before < BATCH_TIME.start {
                    batch = REQUESTS.min(2 * batch);
                } else if now - before > BATCH_TIME.end {
                    batch = batch.div_ceil(2);
                }
                (at, before) = (positions.end % REQUESTS, now);
            }
            done as f64 / self.length.as_secs_f64()
        })
    }

    /// Runs `work(thread, when the window is open)` on each thread.
    pub fn run<T: Send>(self, work: impl Fn(usize, Range<Instant>) -> T + Sync) -> Vec<T> {
        let run = crew::run(self.threads, |thread, start| {
            let opens = start + self.length / 4;
            Ok(work(thread, opens..opens + self.length))
        });
        run.unwrap().1
    }

    pub fn first_request(self) -> usize {
        // Steps of the golden ratio stay far apart.
        self.turn * (REQUESTS * 618 / 1000) % REQUESTS
    }
}

/// Round after round, a window for each thread count.
pub fn schedule(rounds: usize, threads: &[usize], length: Duration) -> Vec<Window> {
    let window = |(turn, threads)| Window {
        threads,
        length,
        turn,
    };
    let counts = threads.repeat(rounds).into_iter();
    counts.enumerate().map(window).collect()
}
