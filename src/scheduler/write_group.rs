//! Waiting for a batch of writes.

use std::io;
use std::sync::Arc;

use crate::sync::{Condvar, Mutex};

/// The first write of a batch to fail.
#[derive(Debug)]
pub(crate) struct WriteFailure {
    pub(crate) offset: u64,
    pub(crate) error: io::Error,
}

pub(super) struct WriteGroup {
    outcome: Mutex<Outcome>,
    done: Condvar,
}

struct Outcome {
    pending: usize,
    failure: Option<WriteFailure>,
}

impl WriteGroup {
    pub(super) fn new(pending: usize) -> Arc<Self> {
        let failure = None;
        Arc::new(Self {
            outcome: Mutex::new(Outcome { pending, failure }),
            done: Condvar::default(),
        })
    }

    pub(super) fn complete(&self, offset: u64, result: io::Result<()>) {
        let mut outcome = self.outcome.lock();
        if let Err(error) = result {
            let failure = WriteFailure { offset, error };
            outcome.failure.get_or_insert(failure);
        }
        outcome.pending -= 1;
        if outcome.pending == 0 {
            self.done.notify_one();
        }
    }

    pub(super) fn wait(&self) -> Result<(), WriteFailure> {
        let mut outcome = self.outcome.lock();
        while outcome.pending > 0 {
            outcome = self.done.wait(outcome);
        }
        outcome.failure.take().map_or(Ok(()), Err)
    }
}
