//! Running code that is not the pool's: a storage, log hook, policy, waker or tracing subscriber.
//!
//! It runs in the midst of the pool's work, maybe under a lock or with a page in hand. So its panic
//! must not unwind through that work, and a call that it makes back into the pool must not wait for
//! it. Nor must the pool's end, if such code drops the last `Arc`.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Waker;
use std::{io, mem};

use crate::error::{Error, Result};
use crate::sync::{Process, thread};

thread_local! {
    /// The pools that have work in hand further up this thread's stack: the innermost four.
    static INSIDE: Cell<[u32; 4]> = const { Cell::new([0; 4]) };
    /// Whether any pool is running a waker further up this thread's stack.
    static IN_WAKER: Cell<bool> = const { Cell::new(false) };
}

/// One pool's border with foreign code, and with the children that inherit it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Foreign {
    /// Never 0.
    pool: u32,
    process: Process,
}

impl Foreign {
    pub(crate) fn new() -> Self {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        Self {
            pool: POOLS.fetch_add(2, Relaxed) | 1,
            process: Process::current(),
        }
    }

    /// Runs foreign code. `None` if it panicked, which the panic hook has reported.
    #[inline]
    pub(crate) fn call<T>(self, code: impl FnOnce() -> T) -> Option<T> {
        let outer @ [first, second, third, _] = INSIDE.get();
        // loom runs a model's threads on one of its own, so there the mark would mean nothing.
        if !cfg!(loom) && first != self.pool {
            INSIDE.set([self.pool, first, second, third]);
        }
        let outcome = catch_unwind(AssertUnwindSafe(code)).map_err(|payload| {
            // Dropping what was thrown is foreign code too.
            catch_unwind(AssertUnwindSafe(|| drop(payload))).unwrap_or_else(mem::forget);
        });
        INSIDE.set(outer);
        outcome.ok()
    }

    /// Like [`call`](Self::call), with a panic of `who` as an error.
    #[inline]
    pub(crate) fn call_io<T>(
        self,
        who: &str,
        code: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        (self.call(code)).unwrap_or_else(|| Err(io::Error::other(format!("{who} panicked"))))
    }

    /// Wakes or drops a waker, which may drop its task and any pool that this owns.
    pub(crate) fn call_waker(self, code: impl FnOnce()) {
        let outer = IN_WAKER.replace(!cfg!(loom));
        self.call(code);
        IN_WAKER.set(outer);
    }

    pub(crate) fn wake_all(self, wakers: impl IntoIterator<Item = Waker>) {
        for waker in wakers {
            self.call_waker(|| waker.wake());
        }
    }

    /// Starts one of the pool's own threads. Whatever calls into the pool there is foreign.
    pub(crate) fn spawn(
        self,
        name: &str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<thread::JoinHandle<()>> {
        thread::Builder::new().name(name.into()).spawn(move || {
            if !cfg!(loom) {
                INSIDE.set([self.pool, 0, 0, 0]);
            }
            work();
        })
    }

    pub(crate) fn is_in_waker() -> bool {
        IN_WAKER.get()
    }

    pub(crate) fn is_inside_any_pool() -> bool {
        INSIDE.get()[0] != 0
    }

    /// Whether this is a forked child, where the threads that held the pool's locks are gone.
    #[inline]
    pub(crate) fn is_forked(self) -> bool {
        !self.process.is_current()
    }

    /// Whether the caller may take the pool's locks and wait for its work.
    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        if self.is_forked() {
            Err(Error::Forked)
        } else if INSIDE.get().contains(&self.pool) {
            Err(Error::Reentered)
        } else {
            Ok(())
        }
    }
}

/// Emits a `tracing` event through a [`Foreign`]: `event!(foreign, WARN, %error, "text")`.
macro_rules! event {
    ($($arguments:tt)+) => {{
        let _ = $crate::foreign::try_event!($($arguments)+);
    }};
}
pub(crate) use event;

/// Like [`event`], with a subscriber's panic as an error.
macro_rules! try_event {
    ($foreign:expr, $level:ident, $($fields:tt)+) => {
        match tracing::Level::$level <= tracing::level_filters::LevelFilter::current() {
            true => $foreign.call_io("the tracing subscriber", || {
                tracing::event!(tracing::Level::$level, $($fields)+);
                Ok(())
            }),
            false => Ok(()),
        }
    };
}
pub(crate) use try_event;
