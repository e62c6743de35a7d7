//! The background writer's work: cleaning the pages that are next in line for eviction.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Core;
use super::state::Instance;
use crate::sync::{Condvar, Mutex};

/// The most pages of one instance that are kept clean ahead of its misses.
const MAX_LOOKAHEAD: usize = 256;
/// The pause after a failed round, so that a full disk is not hammered.
const REST_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Wakes the background writer, which otherwise sleeps for good.
#[derive(Default)]
pub(super) struct Doorbell {
    connected: AtomicBool,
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

impl Doorbell {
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
}

/// Cleaning further ahead would write pages that are changed again before they leave.
fn lookahead(instance: &Instance) -> usize {
    (instance.residents() / 8).clamp(1, MAX_LOOKAHEAD)
}

impl Core {
    /// Follows an arrival in `home`, and rings a few times for each lookahead's worth of them.
    pub(super) fn consider_cleaning(&self, home: &Instance) {
        if self.doorbell.connected.load(Relaxed)
            && (home.arrivals()).is_multiple_of(lookahead(home).div_ceil(4) as u64)
            && self.spare.available() < lookahead(home)
            && self.frames.unsaved_count() > 0
        {
            self.doorbell.ring(Call::Clean);
        }
    }

    pub(crate) fn connect_background_writer(&self) {
        self.doorbell.connected.store(true, Relaxed);
    }

    /// The background writer's whole life.
    pub(crate) fn run_background_writer(&self) {
        while self.doorbell.wait() {
            let instances = self.instances.iter();
            let next = instances.flat_map(|one| self.next_victims(&one.lock(), lookahead(one)));
            if let (_, Err(error)) = self.save_unblocked(next) {
                self.report_later(error);
                self.doorbell.rest();
            }
        }
    }

    pub(crate) fn stop_background_writer(&self) {
        self.doorbell.ring(Call::Stop);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Call, Doorbell};
    use crate::sync::thread;

    #[test]
    fn the_background_writer_misses_no_call_to_clean_or_to_stop() {
        loom::model(|| {
            let bell = Arc::new(Doorbell::default());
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
