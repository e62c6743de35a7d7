//! Wakers: the one of a blocked thread, and running those of executors in the midst of pool work.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use crate::sync::{Condvar, Mutex};

thread_local! {
    static WAKING: Cell<bool> = const { Cell::new(false) };
}

/// Runs an executor's code. Its panic must not unwind through a frame that is changing hands.
pub(super) fn contain(foreign: impl FnOnce()) {
    // loom runs a model's threads on one of its own, so there the flag would mean nothing.
    let was_waking = !cfg!(loom) && WAKING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(foreign));
    WAKING.set(was_waking);
    drop(outcome);
}

pub(super) fn wake_all(wakers: Vec<Waker>) {
    for waker in wakers {
        contain(|| waker.wake());
    }
}

/// Whether a pool is running a waker further up this thread's stack, maybe with a page in hand.
pub(crate) fn is_waking() -> bool {
    WAKING.get()
}

/// The waker of a blocked thread.
#[derive(Default)]
pub(super) struct Alarm {
    rung: Mutex<bool>,
    bell: Condvar,
}

impl Alarm {
    pub(super) fn sleep(&self, limit: Option<Duration>) {
        let mut rung = self.rung.lock();
        if let Some(limit) = limit.filter(|_| !*rung) {
            rung = self.bell.wait_at_most(rung, limit);
        }
        while limit.is_none() && !*rung {
            rung = self.bell.wait(rung);
        }
        *rung = false;
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }
}
