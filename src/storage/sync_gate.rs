//! One sync at a time, shared by those who wait, with a failure remembered.
//!
//! A kernel reports lost writes to one sync only. Of two that overlapped, the other would claim
//! success, and so would every later one.

use std::io;

use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{Condvar, Mutex};

/// Names the first sync to begin after some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SyncTicket(u64);

#[derive(Debug)]
pub(crate) enum SyncError {
    Failed(io::Error),
    FailedEarlier,
}

#[derive(Default)]
pub(crate) struct SyncGate {
    progress: Mutex<Progress>,
    ended: Condvar,
    /// Set under the lock. Relaxed, since it publishes nothing.
    failed: AtomicBool,
}

/// A sync is running, or has failed, while `begun` is ahead of `succeeded`.
#[derive(Default)]
struct Progress {
    begun: u64,
    succeeded: u64,
}

impl SyncGate {
    /// The sync that will cover every write that has returned.
    pub(crate) fn ticket(&self) -> SyncTicket {
        SyncTicket(self.progress.lock().begun + 1)
    }

    pub(crate) fn has_passed(&self, ticket: SyncTicket) -> bool {
        self.progress.lock().succeeded >= ticket.0
    }

    #[inline]
    pub(crate) fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Returns after a sync that began after this call did: `sync`, or another thread's.
    pub(super) fn pass(&self, sync: impl FnOnce() -> io::Result<()>) -> Result<(), SyncError> {
        let mut progress = self.progress.lock();
        let needed = progress.begun + 1;
        loop {
            if self.has_failed() {
                return Err(SyncError::FailedEarlier);
            } else if progress.succeeded >= needed {
                return Ok(());
            } else if progress.succeeded == progress.begun {
                break;
            }
            progress = self.ended.wait(progress);
        }
        progress.begun += 1;
        drop(progress);

        let result = sync();
        let mut progress = self.progress.lock();
        match result {
            Ok(()) => progress.succeeded += 1,
            Err(_) => self.failed.store(true, Relaxed),
        }
        self.ended.notify_all();
        result.map_err(SyncError::Failed)
    }
}
