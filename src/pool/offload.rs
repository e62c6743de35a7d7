//! Threads that block on behalf of futures. They start on demand.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use crate::error::{Error, IoOp, Result};
use crate::sync::{Condvar, Mutex, thread};

/// As many reads in flight as keep a fast disk busy.
const MAX_WORKERS: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Offload(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    workers: Vec<thread::JoinHandle<()>>,
    idle: usize,
    running: usize,
    /// The most jobs that may run at once. It falls when the pool shrinks.
    limit: usize,
    stopping: bool,
}

/// Where a job leaves its output. Only the future owns it, so a dropped future's output drops too.
struct Mailbox<T> {
    output: Option<T>,
    waker: Option<Waker>,
}

impl Offload {
    /// Runs `work` on one of at most `workers` threads. If the future is dropped before the work
    /// has begun, it never does.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        workers: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let (output, waker) = (None, None);
        let mailbox = Arc::new(Mutex::new(Mailbox { output, waker }));
        let address = Arc::downgrade(&mailbox);
        let mut job: Option<Job> = Some(Box::new(move || deliver(&address, work)));
        poll_fn(|context| {
            let waker = context.waker().clone();
            let mut mailbox = mailbox.lock();
            if let Some(output) = mailbox.output.take() {
                return Poll::Ready(Ok(output));
            }
            mailbox.waker = Some(waker);
            drop(mailbox);
            // Submitted last, so that the task yields even to a job that ends at once.
            if let Some(job) = job.take() {
                self.submit(job, workers.clamp(1, MAX_WORKERS))?;
            }
            Poll::Pending
        })
        .await
    }

    fn submit(&self, job: Job, workers: usize) -> Result<()> {
        let mut state = self.0.state.lock();
        state.limit = workers;
        if state.idle <= state.jobs.len() && state.workers.len() < workers {
            let shared = self.0.clone();
            let worker = thread::Builder::new().name("pagepool-async".into());
            match worker.spawn(move || shared.work_until_stopped()) {
                Ok(worker) => state.workers.push(worker),
                Err(error) if state.workers.is_empty() => {
                    return Err(Error::io(IoOp::Spawn, None, error));
                }
                Err(_) => {}
            }
        }
        state.jobs.push_back(job);
        drop(state);
        self.0.work.notify_one();
        Ok(())
    }

    /// Waits for the jobs that have begun. The others have no future left that could poll.
    pub(super) fn shutdown(&self) {
        let mut state = self.0.state.lock();
        state.stopping = true;
        state.jobs.clear();
        let workers = std::mem::take(&mut state.workers);
        drop(state);
        self.0.work.notify_all();
        for worker in workers {
            // Waking a task can drop it, and the pool with it, on a worker.
            if worker.thread().id() != thread::current().id() {
                let _ = worker.join();
            }
        }
    }
}

fn deliver<T>(address: &Weak<Mutex<Mailbox<T>>>, work: impl FnOnce() -> T) {
    if address.strong_count() == 0 {
        return;
    }
    let output = work();
    let waker = address.upgrade().and_then(|mailbox| {
        let mut mailbox = mailbox.lock();
        mailbox.output = Some(output);
        mailbox.waker.take()
    });
    waker.into_iter().for_each(Waker::wake);
}

impl Shared {
    fn work_until_stopped(&self) {
        let mut state = self.state.lock();
        while !state.stopping {
            if state.running < state.limit
                && let Some(job) = state.jobs.pop_front()
            {
                state.running += 1;
                drop(state);
                // A job ends in the executor's waker, whose panic must not cost a worker.
                let _ = catch_unwind(AssertUnwindSafe(job));
                state = self.state.lock();
                state.running -= 1;
            } else {
                state.idle += 1;
                state = self.work.wait(state);
                state.idle -= 1;
            }
        }
    }
}
