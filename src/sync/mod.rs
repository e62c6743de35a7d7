//! The switch between the real concurrency primitives and loom's.
//!
//! `Arc` is always the standard one: no protocol here relies on the ordering of its counts.

#[cfg(loom)]
pub(crate) mod atomic;
pub(crate) mod barrier;
mod commit_group;
mod in_flight;
mod process;
mod published;
mod spin;
pub(crate) mod thread_index;

pub(crate) use commit_group::{CommitGroup, Role, Round};
pub(crate) use in_flight::InFlight;
pub(crate) use process::Process;
pub(crate) use published::Published;
pub(crate) use spin::Spin;

use std::sync::{PoisonError, TryLockError};
use std::time::Duration;

#[cfg(loom)]
use loom::sync as raw;
#[cfg(not(loom))]
use std::sync as raw;

#[cfg(loom)]
pub(crate) use loom::thread;
pub(crate) use raw::MutexGuard;
/// For atomics that never see a read-modify-write, and so need none of the stand-ins' costly care.
pub(crate) use raw::atomic as store_only;
#[cfg(not(loom))]
pub(crate) use raw::atomic;
#[cfg(not(loom))]
pub(crate) use std::thread;

/// A mutex without poisoning: a panic in the caller's code must not take the pool down with it.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(raw::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(raw::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A reader-writer lock without poisoning, like [`Mutex`].
#[derive(Debug, Default)]
pub(crate) struct RwLock<T>(raw::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn read(&self) -> raw::RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_read(&self) -> Option<raw::RwLockReadGuard<'_, T>> {
        match self.0.try_read() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    pub(crate) fn write(&self) -> raw::RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The condition variable that goes with [`Mutex`].
#[derive(Debug, Default)]
pub(crate) struct Condvar(raw::Condvar);

impl Condvar {
    pub(crate) fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.0.wait(guard).unwrap_or_else(PoisonError::into_inner)
    }

    /// Under loom the limit never passes.
    pub(crate) fn wait_at_most<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        limit: Duration,
    ) -> MutexGuard<'a, T> {
        let woken = self.0.wait_timeout(guard, limit);
        woken.unwrap_or_else(PoisonError::into_inner).0
    }

    pub(crate) fn notify_one(&self) {
        self.0.notify_one();
    }

    pub(crate) fn notify_all(&self) {
        self.0.notify_all();
    }
}
