//! Threads that block on behalf of futures. They start on demand.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mailbox::{Sender, mailbox};
use crate::error::{Error, IoOp, Result};
use crate::foreign::Foreign;
use crate::sync::{Condvar, Mutex, thread};

/// As many writes in flight as keep a fast disk busy.
const MAX_WORKERS: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub(super) struct Offload(Arc<Workers>);

struct Workers {
    state: Mutex<State>,
    work: Condvar,
    foreign: Foreign,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    workers: Vec<thread::JoinHandle<()>>,
    idle: usize,
    stopping: bool,
}

impl Offload {
    pub(super) fn new(foreign: Foreign) -> Self {
        let (state, work) = Default::default();
        Self(Arc::new(Workers {
            state,
            work,
            foreign,
        }))
    }

    /// Runs `work` on a thread. If the future is dropped before the work has begun, it never does.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(Sender<T>) + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = mailbox(self.0.foreign);
        let job = move || {
            if sender.is_awaited() {
                work(sender);
            }
        };
        receiver.after(|| self.submit(Box::new(job))).await
    }

    fn submit(&self, job: Job) -> Result<()> {
        let mut state = self.0.state.lock();
        if !state.stopping && state.idle <= state.jobs.len() && state.workers.len() < MAX_WORKERS {
            let shared = self.0.clone();
            match (self.0.foreign).spawn("pagepool-async", move || shared.work_until_stopped()) {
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

    /// Waits for all jobs. Those whose future is gone end at once.
    pub(super) fn shutdown(&self) {
        let mut state = self.0.state.lock();
        state.stopping = true;
        let workers = std::mem::take(&mut state.workers);
        drop(state);
        self.0.work.notify_all();
        workers.into_iter().for_each(|worker| drop(worker.join()));
    }
}

impl Workers {
    fn work_until_stopped(&self) {
        let mut state = self.state.lock();
        while !(state.stopping && state.jobs.is_empty()) {
            if let Some(job) = state.jobs.pop_front() {
                drop(state);
                self.foreign.call(job);
                state = self.state.lock();
            } else {
                state.idle += 1;
                state = self.work.wait(state);
                state.idle -= 1;
            }
        }
    }
}
