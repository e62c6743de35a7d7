//! How work on another thread answers a future.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::error::{Error, IoOp, Result};
use crate::foreign::Foreign;
use crate::instance::Core;
use crate::sync::Mutex;

/// An error on its way to a task. With a core, it is a failure of I/O, which somebody must hear of.
struct Failure(Option<Error>, Option<Arc<Core>>);

impl Failure {
    fn deliver(mut self) -> Error {
        self.0.take().expect("only this and the drop take it")
    }
}

impl Drop for Failure {
    fn drop(&mut self) {
        match (self.0.take(), &self.1) {
            (Some(Error::Background(cause)), Some(core)) => core.writer.report_later(*cause),
            (Some(error), Some(core)) => core.writer.report_later(error),
            _ => {}
        }
    }
}

struct Mailbox<T> {
    answer: Option<Result<T, Failure>>,
    waker: Option<Waker>,
    /// Whether one of the two ends has been dropped.
    closed: bool,
}

pub(super) fn mailbox<T>(foreign: Foreign) -> (Sender<T>, Receiver<T>) {
    let (answer, waker, closed) = (None, None, false);
    let shared = Arc::new(Mutex::new(Mailbox {
        answer,
        waker,
        closed,
    }));
    (Sender(shared.clone(), foreign), Receiver(shared))
}

/// The work's end. Dropping it wakes the task, so that not even a panic strands that.
pub(super) struct Sender<T>(Arc<Mutex<Mailbox<T>>>, Foreign);

impl<T> Sender<T> {
    pub(super) fn is_awaited(&self) -> bool {
        !self.0.lock().closed
    }

    /// Calls `answer` only while the future exists, whose drop then takes the result along.
    pub(super) fn leave(&self, answer: impl FnOnce() -> Result<T>) {
        self.put(|| answer().map_err(|error| Failure(Some(error), None)));
    }

    /// The same for work that writes pages. Failed I/O that no task takes is reported later.
    pub(super) fn leave_written(&self, core: &Arc<Core>, outcome: Result<T>) {
        let outcome = outcome.map_err(|error| {
            let core = error.is_of_io().then(|| core.clone());
            Failure(Some(error), core)
        });
        self.put(|| outcome);
    }

    fn put(&self, answer: impl FnOnce() -> Result<T, Failure>) {
        let mut mailbox = self.0.lock();
        if !mailbox.closed {
            mailbox.answer = Some(answer());
        }
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let mut mailbox = self.0.lock();
        mailbox.closed = true;
        let waker = mailbox.waker.take();
        drop(mailbox);
        self.1.wake_all(waker);
    }
}

pub(super) struct Receiver<T>(Arc<Mutex<Mailbox<T>>>);

impl<T> Receiver<T> {
    /// Calls `start` once the waker is in place, and yields even to work that ends at once.
    pub(super) async fn after(self, start: impl FnOnce() -> Result<()>) -> Result<T> {
        let mut start = Some(start);
        poll_fn(|context| {
            let mut waker = Some(context.waker().clone());
            let mut mailbox = self.0.lock();
            if mailbox.closed {
                let lost = || Error::io(IoOp::Spawn, None, io::Error::other("the work panicked"));
                let answer = mailbox.answer.take().ok_or_else(lost)?;
                return Poll::Ready(answer.map_err(Failure::deliver));
            }
            std::mem::swap(&mut mailbox.waker, &mut waker);
            drop(mailbox);
            start.take().map_or(Ok(()), |start| start())?;
            Poll::Pending
        })
        .await
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut mailbox = self.0.lock();
        mailbox.closed = true;
        let unwanted = (mailbox.answer.take(), mailbox.waker.take());
        drop(mailbox);
        drop(unwanted);
    }
}
