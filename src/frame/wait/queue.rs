//! Who waits for a frame, and whose turn it is.

use std::task::Waker;

use crate::frame::{Frame, FrameId};

/// What a waiter waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// Its turn at the latch.
    Latch,
    /// The end of a write, to copy the page out. It may take a turn, but need not wait for one.
    Copy,
    /// The readers to leave, as the pending writer.
    Readers,
    /// A change of the status word, which needs no barrier since the flag is in the same word.
    Status,
}

pub struct Waiter {
    pub frame: FrameId,
    /// The status word's, so that a waiter for an earlier page holds up nobody.
    pub version: u64,
    pub ticket: u64,
    pub awaited: Awaited,
    pub starving: bool,
    /// `None` from the wake-up until it sleeps again.
    pub waker: Option<Waker>,
}

/// The waiters of some frames, oldest first. Dropping a [`Waiter`] runs an executor's code, so
/// those that leave are returned, to be dropped unlocked.
#[derive(Default)]
pub struct Queue {
    waiters: Vec<Waiter>,
    last_ticket: u64,
}

impl Queue {
    pub fn next_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// Adds a waiter, or renews it in its old place.
    #[must_use]
    pub fn insert(&mut self, waiter: Waiter) -> Option<Waiter> {
        let mut waiters = self.waiters.iter_mut();
        if let Some(old) = waiters.find(|old| old.ticket == waiter.ticket) {
            return Some(std::mem::replace(old, waiter));
        }
        self.waiters.push(waiter);
        None
    }

    #[must_use]
    pub fn remove(&mut self, ticket: u64) -> Option<Waiter> {
        let place = self.waiters.iter().position(|old| old.ticket == ticket)?;
        Some(self.waiters.remove(place))
    }

    /// The frames whose pending writer waits here.
    pub fn draining(&self) -> Vec<FrameId> {
        let drains = |it: &Waiter| (it.awaited == Awaited::Readers).then_some(it.frame);
        self.waiters.iter().filter_map(drains).collect()
    }

    /// The ticket of the first who starves for the frame's page of that `version`.
    pub fn turn(&self, frame: FrameId, version: u64) -> Option<u64> {
        let starves = |one: &&Waiter| one.starving && one.frame == frame && one.version == version;
        self.waiters.iter().find(starves).map(|first| first.ticket)
    }

    /// Brings the frame's sleepers flag and gate up to date.
    pub fn publish(&self, frame: Frame<'_>) {
        let mut waiters = self.waiters.iter();
        let sleepers = waiters.any(|waiter| waiter.frame == frame.id() && waiter.waker.is_some());
        let is_gated = |version| self.turn(frame.id(), version).is_some();
        frame.descriptor.status.set_waiters(sleepers, is_gated);
    }

    /// The wakers of all who could now get on. The others wake when the turn passes.
    pub fn take_wakers(&mut self, frame: FrameId, version: u64) -> Vec<Waker> {
        let turn = self.turn(frame, version);
        // A task has no timer, so it must be woken until it has found that it starves.
        let must_queue = |it: &Waiter| {
            let is_behind = it.version == version && turn.is_some_and(|turn| turn != it.ticket);
            it.starving && it.awaited == Awaited::Latch && is_behind
        };
        (self.waiters.iter_mut())
            .filter(|waiter| waiter.frame == frame && !must_queue(waiter))
            .filter_map(|waiter| waiter.waker.take())
            .collect()
    }
}
