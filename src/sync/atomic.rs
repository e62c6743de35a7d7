//! loom's atomics, with two gaps in its search closed.

use std::ops::Deref;

pub(crate) use loom::sync::atomic::{AtomicBool, Ordering, fence};

/// Runs `operation` as part of the thread's previous step, with no switch of threads in between.
fn in_the_same_step(operation: impl FnOnce()) {
    loom::stop_exploring();
    operation();
    loom::explore();
}

macro_rules! model_atomic {
    ($name:ident, $integer:ty) => {
        #[derive(Debug, Default)]
        pub(crate) struct $name {
            value: loom::sync::atomic::$name,
            /// Nobody waits on it. Notifying it orders no memory, but counts as a conflict.
            loads: loom::sync::Condvar,
        }

        #[allow(dead_code, reason = "not every width has every use")]
        impl $name {
            pub(crate) fn new(value: $integer) -> Self {
                Self {
                    value: value.into(),
                    loads: Default::default(),
                }
            }

            /// loom reorders a write only with the last access before it. If that is the writer's
            /// own load, as before every compare-and-swap, it would never try the write ahead of
            /// another thread's load. So loads are made to conflict with each other.
            #[track_caller]
            pub(crate) fn load(&self, order: Ordering) -> $integer {
                let value = self.value.load(order);
                in_the_same_step(|| self.loads.notify_one());
                value
            }

            /// loom leaves a store unordered with a read-modify-write that its thread has not seen,
            /// and would let that one's value outlive it. A failing exchange sees it.
            #[track_caller]
            pub(crate) fn store(&self, value: $integer, order: Ordering) {
                let (unused, relaxed) = (<$integer>::MAX, Ordering::Relaxed);
                let _ = (self.value).compare_exchange(unused, unused, relaxed, relaxed);
                in_the_same_step(|| self.value.store(value, order));
            }

            /// Spelled out, so that it starts with the `load` above.
            #[track_caller]
            pub(crate) fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($integer) -> Option<$integer>,
            ) -> Result<$integer, $integer> {
                let mut seen = self.load(failure);
                while let Some(next) = change(seen) {
                    match self.value.compare_exchange(seen, next, success, failure) {
                        Err(newer) => seen = newer,
                        replaced => return replaced,
                    }
                }
                Err(seen)
            }
        }

        impl Deref for $name {
            type Target = loom::sync::atomic::$name;

            fn deref(&self) -> &Self::Target {
                &self.value
            }
        }
    };
}

model_atomic!(AtomicU16, u16);
model_atomic!(AtomicU32, u32);
model_atomic!(AtomicU64, u64);
model_atomic!(AtomicUsize, usize);
