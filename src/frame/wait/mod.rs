//! Waiting for a frame to change, as a thread or as a task.
//!
//! A waiter queues its waker, sets the frame's sleepers flag, runs a barrier and looks again. A
//! releaser changes the frame, runs the other half of the barrier and looks at the flag. One of
//! them sees the other, so no wake-up is lost.
//!
//! Latches go to whoever comes first, which keeps them fast when threads outnumber cores. A waiter
//! that this has starved closes the frame's gate, and the starving then take turns.

mod queue;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

pub use queue::Awaited;
use queue::{Queue, Waiter};

use super::state::status;
use super::threads::rows::Slot;
use super::{Frame, FrameId, Frames, Gauge};
use crate::page_id::PageId;
use crate::sync::atomic::{AtomicUsize, Ordering, fence};
use crate::sync::{Condvar, Mutex, Spin, barrier};

/// After this long a waiter starves. A thread sleeps that long on a timer, which covers for a lost
/// wake-up, so that short waits need no heavy barrier.
const STARVES_AFTER: Duration = Duration::from_millis(2);

/// What to do when a frame is not available.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    /// Give up on a latch, but block for the pool's own I/O.
    Try,
    Block,
    /// Return to the executor.
    Yield,
}

/// Runs a future whose patience is not [`Patience::Yield`], and which so never suspends.
#[inline]
pub(crate) fn finish_now<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking wait was suspended"),
    }
}

pub(super) struct ParkingLot {
    queues: Box<[CachePadded<Mutex<Queue>>]>,
    /// The queued writers that wait for readers. While there are none, an announced reader need not
    /// look at its frame's sleepers flag. Where releases need a real fence it starts at 1.
    draining: CachePadded<AtomicUsize>,
}

impl ParkingLot {
    pub(super) fn new(frames: usize, fenced: bool) -> Self {
        let queues = 0..(frames / 32).clamp(1, 256);
        Self {
            queues: queues.map(|_| CachePadded::default()).collect(),
            draining: AtomicUsize::new(fenced.into()).into(),
        }
    }

    /// Zero if an announced reader's release has nobody to wake.
    #[inline(always)]
    pub(super) fn draining(&self) -> usize {
        self.draining.load(Ordering::Relaxed)
    }

    fn queue(&self, frame: FrameId) -> &Mutex<Queue> {
        &self.queues[frame.index() % self.queues.len()]
    }
}

/// The waker of a blocked thread.
#[derive(Default)]
struct Parker {
    rung: Mutex<bool>,
    bell: Condvar,
}

impl Parker {
    fn sleep(&self, limit: Option<Duration>) {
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

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }
}

/// One wait. It leaves the queue on drop, so a future can be dropped at any point.
struct Wait<'a> {
    frame: Frame<'a>,
    awaited: Awaited,
    /// The status word's, when it last queued.
    version: u64,
    /// Its ticket, and when it first queued.
    queued: Option<(u64, Instant)>,
    starving: bool,
}

impl Wait<'_> {
    fn queue(&self) -> &Mutex<Queue> {
        self.frame.frames.parking.queue(self.frame.id())
    }

    fn is_overdue(&self) -> bool {
        (self.queued).is_some_and(|(_, since)| cfg!(loom) || since.elapsed() >= STARVES_AFTER)
    }

    fn has_turn(&self) -> bool {
        let ticket = self.queued.map(|(ticket, _)| ticket);
        self.starving && self.queue().lock().turn(self.frame.id(), self.version) == ticket
    }

    fn enqueue(&mut self, waker: Waker) {
        self.starving = matches!(self.awaited, Awaited::Latch | Awaited::Copy) && self.is_overdue();
        let frames = self.frame.frames;
        let mut queue = frames.parking.queue(self.frame.id()).lock();
        self.version = self.frame.descriptor.status.peek().version();
        let (ticket, _) = *self.queued.get_or_insert_with(|| {
            if self.awaited != Awaited::Status {
                frames.counters.add(Gauge::LatchWaits, 1);
            }
            if self.awaited == Awaited::Readers {
                // Ordered, like the flag, by the barrier before the sleep.
                frames.parking.draining.fetch_add(1, Ordering::Relaxed);
            }
            (queue.next_ticket(), Instant::now())
        });
        let replaced = queue.insert(Waiter {
            frame: self.frame.id(),
            version: self.version,
            ticket,
            awaited: self.awaited,
            starving: self.starving,
            waker: Some(waker),
        });
        queue.publish(self.frame);
        drop(queue);
        frames.foreign.call_waker(|| drop(replaced));
    }

    /// Queues and looks again. The error tells whether a wake-up is sure to come.
    fn prepare_to_sleep<T>(
        &mut self,
        waker: Waker,
        has_timer: bool,
        attempt: &mut impl FnMut(bool) -> Option<T>,
    ) -> Result<T, bool> {
        let relies_on_timer = has_timer && !cfg!(loom) && !self.is_overdue();
        self.enqueue(waker);
        // Pairs with the barrier in `Frame::released`.
        let sure = !relies_on_timer && (self.awaited == Awaited::Status || barrier::heavy());
        attempt(self.has_turn()).ok_or(sure)
    }

    fn block<T>(mut self, mut attempt: impl FnMut(bool) -> Option<T>) -> T {
        let mut parker = None;
        loop {
            let (spin, has_turn) = (Spin::default(), self.has_turn());
            while spin.step() {
                if let Some(output) = attempt(has_turn) {
                    return output;
                }
            }
            let parker: &Arc<Parker> = parker.get_or_insert_default();
            match self.prepare_to_sleep(parker.clone().into(), true, &mut attempt) {
                Ok(output) => return output,
                Err(sure) => parker.sleep((!sure).then_some(STARVES_AFTER)),
            }
            if let Some(output) = attempt(self.has_turn()) {
                return output;
            }
        }
    }

    fn poll<T>(&mut self, waker: &Waker, attempt: &mut impl FnMut(bool) -> Option<T>) -> Poll<T> {
        // Most latches are held for less time than the barrier of a sleep takes.
        let (spin, has_turn) = (Spin::default(), self.has_turn());
        loop {
            match attempt(has_turn) {
                Some(output) => return Poll::Ready(output),
                None if self.awaited != Awaited::Status && spin.pause() => {}
                None => break,
            }
        }
        match self.prepare_to_sleep(waker.clone(), false, attempt) {
            Ok(output) => Poll::Ready(output),
            Err(sure) => {
                if !sure {
                    self.frame.frames.foreign.call_waker(|| waker.wake_by_ref());
                }
                Poll::Pending
            }
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let Some((ticket, _)) = self.queued else {
            return;
        };
        if self.awaited == Awaited::Readers {
            (self.frame.frames.parking.draining).fetch_sub(1, Ordering::Relaxed);
        }
        let mut queue = self.queue().lock();
        let own = queue.remove(ticket);
        let next_in_turn = match self.starving {
            true => queue.take_wakers(self.frame.id(), self.version),
            false => Vec::new(),
        };
        queue.publish(self.frame);
        drop(queue);
        self.frame.frames.foreign.call_waker(|| drop(own));
        self.frame.frames.foreign.wake_all(next_in_turn);
    }
}

impl Frames {
    /// The writers that sleep in front of new readers. Each keeps its page in.
    pub(crate) fn pending_writers(&self) -> usize {
        self.parking.draining() - usize::from(self.fenced)
    }

    /// Ends an announcement that came too late. A writer may have seen it, whose frame is unknown.
    #[cold]
    #[inline(never)]
    pub(super) fn withdraw_announcement(&self, slot: &Slot) {
        slot.clear();
        // Pairs with the fence in `barrier::heavy`.
        fence(Ordering::SeqCst);
        if self.pending_writers() > 0 && !self.foreign.is_forked() {
            for queue in &self.parking.queues {
                let writers = queue.lock().draining();
                writers.into_iter().for_each(|id| self.get(id).released());
            }
        }
    }
}

impl Frame<'_> {
    /// Waits until `attempt` succeeds. Its argument tells whether it may pass a closed gate.
    pub(super) async fn wait<T>(
        self,
        awaited: Awaited,
        patience: Patience,
        mut attempt: impl FnMut(bool) -> Option<T>,
    ) -> T {
        if let Some(output) = attempt(false) {
            return output;
        }
        let mut wait = Wait {
            frame: self,
            awaited,
            version: 0,
            queued: None,
            starving: false,
        };
        match patience {
            Patience::Try | Patience::Block => wait.block(attempt),
            Patience::Yield => poll_fn(|context| wait.poll(context.waker(), &mut attempt)).await,
        }
    }

    /// Follows every release of a latch that shows in the latch word.
    #[inline(always)]
    pub(super) fn released(self) {
        barrier::light();
        self.status_changed(self.descriptor.status.peek());
    }

    /// Follows every change of the status word that someone may wait for.
    #[inline(always)]
    pub(super) fn status_changed(self, status: status::Snapshot) {
        if status.reaches(status::MAY_HAVE_SLEEPERS) {
            self.wake();
        }
    }

    #[cold]
    #[inline(never)]
    fn wake(self) {
        if self.frames.fenced {
            // Pairs with the fence in `barrier::heavy`.
            fence(Ordering::SeqCst);
        }
        // In a child the sleepers are gone, maybe with the queue's lock.
        if !self.descriptor.status.peek().has_sleepers() || self.frames.foreign.is_forked() {
            return;
        }
        let mut queue = self.frames.parking.queue(self.id()).lock();
        let wakers = queue.take_wakers(self.id(), self.descriptor.status.peek().version());
        queue.publish(self);
        drop(queue);
        self.frames.foreign.wake_all(wakers);
    }

    async fn wait_for_status(
        self,
        patience: Patience,
        done: impl Fn(status::Snapshot, status::Snapshot) -> bool,
    ) {
        let start = self.descriptor.status.load();
        let changed = |_| {
            let now = self.descriptor.status.load();
            (now.version() != start.version() || done(start, now)).then_some(())
        };
        self.wait(Awaited::Status, patience, changed).await;
    }

    /// Waits while the pool loads or evicts `page` in this frame.
    pub(crate) async fn wait_while_reserved(self, page: PageId, patience: Patience) {
        let done = |_, now: status::Snapshot| !now.is_reserved() || self.page() != page;
        self.wait_for_status(patience, done).await;
    }

    /// Blocks until the I/O that is in flight on the frame has ended, or until `give_up` says so.
    /// That is asked at least once more, after [`STARVES_AFTER`].
    pub(crate) fn wait_for_io(self, give_up: impl Fn() -> bool) {
        finish_now(self.wait_for_status(Patience::Block, |start, now| {
            !now.is_busy() || now.saves_since(start) > 0 || give_up()
        }));
    }
}
