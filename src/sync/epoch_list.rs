//! A short list that is read without a lock and replaced whole.

#[cfg(loom)]
pub(crate) use model::EpochList;
#[cfg(not(loom))]
pub(crate) use real::EpochList;

#[cfg(not(loom))]
mod real {
    use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

    use crossbeam_epoch::{Atomic, Owned};

    pub(crate) struct EpochList<T>(Atomic<Vec<T>>);

    impl<T> Default for EpochList<T> {
        fn default() -> Self {
            Self(Atomic::null())
        }
    }

    impl<T: Copy + Send + Sync + 'static> EpochList<T> {
        pub(crate) fn find(&self, wanted: impl FnMut(&T) -> bool) -> Option<T> {
            let epoch = crossbeam_epoch::pin();
            // Acquire pairs with the exchange in `edit`, which publishes the items.
            let list = self.0.load(Acquire, &epoch);
            // SAFETY: a replaced list is destroyed only after every pinned epoch has ended.
            unsafe { list.as_ref() }?.iter().copied().find(wanted)
        }

        pub(crate) fn edit(&self, change: impl Fn(&mut Vec<T>)) {
            let epoch = crossbeam_epoch::pin();
            loop {
                let old = self.0.load(Acquire, &epoch);
                // SAFETY: as in `find`.
                let mut items = unsafe { old.as_ref() }.cloned().unwrap_or_default();
                change(&mut items);
                let new = Owned::new(items);
                if (self.0.compare_exchange(old, new, AcqRel, Relaxed, &epoch)).is_ok() {
                    if !old.is_null() {
                        // SAFETY: this thread unlinked the list, so it alone retires it.
                        unsafe { epoch.defer_destroy(old) };
                    }
                    return;
                }
            }
        }
    }

    impl<T> Drop for EpochList<T> {
        fn drop(&mut self) {
            // SAFETY: `&mut self` rules out readers, and the current list was never retired.
            drop(unsafe { std::mem::take(&mut self.0).try_into_owned() });
        }
    }
}

#[cfg(loom)]
mod model {
    use crate::sync::Mutex;

    pub(crate) struct EpochList<T>(Mutex<Vec<T>>);

    impl<T> Default for EpochList<T> {
        fn default() -> Self {
            Self(Mutex::new(Vec::new()))
        }
    }

    impl<T: Copy> EpochList<T> {
        pub(crate) fn find(&self, wanted: impl FnMut(&T) -> bool) -> Option<T> {
            let items = self.0.lock().clone();
            items.into_iter().find(wanted)
        }

        pub(crate) fn edit(&self, change: impl Fn(&mut Vec<T>)) {
            change(&mut self.0.lock());
        }
    }
}
