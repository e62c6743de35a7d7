//! The end of a pool.

use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::BufferPool;
use super::mailbox::mailbox;
use super::offload::Offload;
use crate::error::{Error, IoOp, Result};
use crate::foreign::{Foreign, event};
use crate::instance::{AttachedFile, Core};
use crate::scheduler::Scheduler;
use crate::sync::thread::{self, JoinHandle};

/// The threads that start on demand.
#[derive(Clone)]
pub(super) struct Threads {
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) for_frames: Offload,
    /// Apart from those, since a save may wait for a task that needs a frame.
    pub(super) for_saves: Offload,
}

/// The duty to shut a pool down. Only the [`BufferPool`] runs it, or what is left of that.
pub(super) struct Shutdown {
    pub(super) core: Arc<Core>,
    pub(super) threads: Threads,
    pub(super) background_writer: Option<JoinHandle<()>>,
    pub(super) has_log_hook: bool,
}

impl Shutdown {
    /// Whether it could wait for what this thread has in hand: as foreign code of this pool, or of
    /// another that a storage or the log hook calls, or that a waker of this one is closing in turn.
    fn may_wait_for_caller(&self) -> bool {
        let is_custom = |file: &Arc<AttachedFile>| file.pages.device().as_file().is_none();
        let may_be_stacked = || self.has_log_hook || self.core.files.all().iter().any(is_custom);
        self.core.enter().is_err()
            || Foreign::is_in_waker()
            || Foreign::is_inside_any_pool() && may_be_stacked()
    }

    fn run(self) -> Result<()> {
        let (core, threads) = (&self.core, &self.threads);
        threads.for_frames.shutdown();
        if let Some(writer) = self.background_writer {
            core.cleaner.stop();
            let _ = writer.join();
        }
        for frame in core.frames.unsaved() {
            // SAFETY: every guard and future borrows the pool or owns an `Arc` of it, so only leaked
            // ones are left. The pool's threads that take write latches have ended.
            unsafe { frame.end_leaked_write() };
        }
        // Only now, since one may be waiting for a leaked guard.
        threads.for_saves.shutdown();
        // One file's failure must not keep the others from being synced.
        let outcome = core.writer.flush_all(None).and(core.files.sync());
        threads.scheduler.shutdown();
        // All are closed before a storage's drop can panic.
        let _storages = Vec::from_iter(core.files.all().iter().map(|it| it.pages.release()));
        core.writer.with_unreported(outcome)
    }

    /// For when nobody may be there to get the error.
    fn run_and_log(self) -> Result<()> {
        let foreign = self.core.frames.foreign();
        self.run().inspect_err(|error| {
            event!(foreign, ERROR, %error, "the pool was dropped or closed, and saving its pages failed");
        })
    }

    /// Leaves `run` to a new thread. If none can be started, the pool is leaked as after a crash.
    fn elsewhere(self, run: impl FnOnce(Self) + Send + 'static) -> Result<()> {
        let (foreign, shutdown) = (self.core.frames.foreign(), ManuallyDrop::new(self));
        if foreign.is_forked() {
            // The files and the threads are the parent's.
            return Err(Error::Forked);
        }
        let close = move || run(ManuallyDrop::into_inner(shutdown));
        // It is not marked as the pool's, so a pool that a storage owns closes there too.
        let thread = thread::Builder::new().name("pagepool-close".into());
        thread.spawn(close).map(drop).map_err(|error| {
            event!(foreign, ERROR, %error, "the pool was dropped, and could not be saved");
            Error::io(IoOp::Spawn, None, error)
        })
    }
}

impl BufferPool {
    /// Checkpoints, stops the pool's threads and closes its files.
    ///
    /// # Errors
    /// Those of [`checkpoint`](Self::checkpoint). The pool is gone either way, so to be able to
    /// retry a failed write, call that first.
    pub fn close(mut self) -> Result<()> {
        self.core.enter()?;
        self.shutdown.take().map_or(Ok(()), Shutdown::run)
    }

    /// Like [`close`](Self::close), on a thread of its own. That starts at once, and goes on if the
    /// future is dropped.
    pub fn close_async(mut self) -> impl Future<Output = Result<()>> + Send + use<> {
        let (sender, receiver) = mailbox(self.frames.foreign());
        let close = move |shutdown: Shutdown| {
            let outcome = shutdown.run_and_log();
            sender.leave(|| outcome);
        };
        let started = self.shutdown.take().map(|it| it.elsewhere(close));
        self.guarded(async move {
            started.transpose()?;
            receiver.after(|| Ok(())).await
        })
    }
}

impl Drop for BufferPool {
    fn drop(&mut self) {
        let Some(shutdown) = self.shutdown.take() else {
            return;
        };
        if cfg!(loom) && std::thread::panicking() {
            // A failing model has nothing to save, and loom's atomics must not run while it unwinds.
            mem::forget(shutdown);
        } else if shutdown.may_wait_for_caller() {
            let _ = shutdown.elsewhere(|it| drop(it.run_and_log()));
        } else {
            let _ = shutdown.run_and_log();
        }
    }
}
