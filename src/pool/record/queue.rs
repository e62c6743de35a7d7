//! The bounded queue between the threads that make requests and the one that writes them out.

use std::mem;
use std::time::{Duration, Instant};

use crate::foreign::Foreign;
use crate::instance::{Observer, Operation};
use crate::page_id::PageId;
use crate::replacer::Access;
use crate::sync::{Condvar, Mutex};

const CAPACITY: usize = 1 << 16;
/// The writing thread wakes at this length, which leaves it time to be scheduled.
const WORTH_WAKING: usize = CAPACITY / 8;
/// It takes fewer requests than that after this long.
const LONGEST_DELAY: Duration = Duration::from_millis(500);

pub(super) struct Request {
    pub(super) page: PageId,
    pub(super) operation: Operation,
    pub(super) access: Access,
}

/// Requests in their order, and the number of those after them that found no room.
pub(super) struct Batch {
    pub(super) requests: Vec<Request>,
    pub(super) lost: u64,
}

impl Default for Batch {
    fn default() -> Self {
        let requests = Vec::with_capacity(CAPACITY);
        Self { requests, lost: 0 }
    }
}

impl Batch {
    pub(super) fn is_short(&self) -> bool {
        self.requests.len() < WORTH_WAKING
    }
}

#[derive(Default)]
struct State {
    batch: Batch,
    is_closed: bool,
}

pub(super) struct Queue {
    state: Mutex<State>,
    has_work: Condvar,
    has_room: Condvar,
    max_wait: Duration,
    foreign: Foreign,
}

impl Queue {
    pub(super) fn new(max_wait: Duration, foreign: Foreign) -> Self {
        Self {
            state: Mutex::default(),
            has_work: Condvar::default(),
            has_room: Condvar::default(),
            max_wait,
            foreign,
        }
    }

    /// Waits for requests and trades them for those of `batch`. False if they are the last.
    pub(super) fn take(&self, batch: &mut Batch) -> bool {
        batch.requests.clear();
        batch.lost = 0;
        let mut state = self.state.lock();
        if state.batch.is_short() && !state.is_closed {
            state = self.has_work.wait_at_most(state, LONGEST_DELAY);
        }
        mem::swap(&mut state.batch, batch);
        self.has_room.notify_all();
        !state.is_closed
    }

    /// From here on requests are ignored.
    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.has_work.notify_one();
        self.has_room.notify_all();
    }
}

impl Observer for Queue {
    fn request(&self, page: PageId, operation: Operation, access: Access) {
        let mut state = self.state.lock();
        let mut since = None;
        while state.batch.requests.len() >= CAPACITY && !state.is_closed {
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            // Once one request has given up on the writer, the others do not wait for it again.
            if state.batch.lost > 0 || waited >= self.max_wait {
                state.batch.lost += 1;
                return;
            } else if self.foreign.check().is_err() {
                // It may be the writer itself, which alone makes room.
                break;
            }
            state = self.has_room.wait_at_most(state, self.max_wait - waited);
        }
        if !state.is_closed {
            state.batch.requests.push(Request {
                page,
                operation,
                access,
            });
            if state.batch.requests.len() == WORTH_WAKING {
                self.has_work.notify_one();
            }
        }
    }
}
