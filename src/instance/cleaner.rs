//! The background writer's work: cleaning the pages that are next in line for eviction.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::balance::Pressure;
use super::free_list::FreeList;
use super::set::Instances;
use super::writer::Writer;
use crate::file::PageFile;
use crate::frame::{Frames, Gauge};
use crate::sync::{Condvar, Mutex};

/// The most pages of one instance that are kept clean ahead of its misses.
const MAX_LOOKAHEAD: usize = 256;
/// The pause after a failed round, so that a full disk is not hammered.
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// The background writer's doorbell. Unless it is rung, the writer sleeps for good.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Cleaner {
    pub(crate) has_thread: bool,
    /// Whether an eviction could ever have to wait: for a log, or for a file that has had a page
    /// here. A copy into the kernel's cache costs a miss less than handing it to another thread.
    is_useful: AtomicBool,
    call: Mutex<Call>,
    rung: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Call {
    #[default]
    None,
    Clean,
    Stop,
}

impl Cleaner {
    pub(super) fn new(has_thread: bool, has_log: bool) -> Self {
        Self {
            has_thread,
            is_useful: has_log.into(),
            ..Self::default()
        }
    }

    fn ring(&self, call: Call) {
        let mut pending = self.call.lock();
        if *pending < call {
            *pending = call;
            drop(pending);
            self.rung.notify_one();
        }
    }

    /// Sleeps until there is work. False when it is time to stop.
    fn wait(&self) -> bool {
        let mut call = self.call.lock();
        while *call == Call::None {
            call = self.rung.wait(call);
        }
        if *call == Call::Clean {
            *call = Call::None;
        }
        *call != Call::Stop
    }

    fn rest(&self) {
        let (start, mut call) = (Instant::now(), self.call.lock());
        while *call != Call::Stop
            && let Some(left) = REST_AFTER_FAILURE.checked_sub(start.elapsed())
        {
            call = self.rung.wait_at_most(call, left);
        }
    }

    /// Follows the arrival of a page of `file` in an instance, and rings twice for each lookahead's
    /// worth of them. More often would make the batches too small for the disk.
    #[inline]
    pub(super) fn consider(
        &self,
        file: &PageFile,
        pressure: &Pressure,
        free: &FreeList,
        frames: &Frames,
    ) {
        if !self.is_useful.load(Relaxed) {
            if file.writes_are_copies() {
                return;
            }
            self.is_useful.store(true, Relaxed);
        }
        if self.has_thread
            && (pressure.arrivals()).is_multiple_of(lookahead(pressure).div_ceil(2) as u64)
            && free.available() < lookahead(pressure)
            && frames.gauge(Gauge::UnsavedPages) > 0
        {
            self.ring(Call::Clean);
        }
    }

    /// The background writer's whole life.
    pub(crate) fn run(&self, instances: &Instances, writer: &Writer) {
        while self.wait() {
            let next = (instances.lock_each())
                .flat_map(|mut it| it.victims_to_clean(lookahead(&it.instance.pressure)));
            if let (_, Err(error)) = writer.save_unblocked(next) {
                writer.report_later(error);
                self.rest();
            }
        }
    }

    pub(crate) fn stop(&self) {
        self.ring(Call::Stop);
    }
}

/// Cleaning further ahead would write pages that are changed again before they leave.
fn lookahead(pressure: &Pressure) -> usize {
    (pressure.residents() / 8).clamp(1, MAX_LOOKAHEAD)
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Call, Cleaner};
    use crate::sync::thread;

    #[test]
    fn the_background_writer_misses_no_call_to_clean_or_to_stop() {
        loom::model(|| {
            let bell = Arc::new(Cleaner::default());
            let ringer = |calls: &'static [Call]| {
                let bell = Arc::clone(&bell);
                thread::spawn(move || calls.iter().for_each(|call| bell.ring(*call)))
            };
            ringer(&[Call::Clean]);
            assert!(bell.wait());
            ringer(&[Call::Stop, Call::Clean]);
            while bell.wait() {}
        });
    }
}
