//! Recording a pool's requests as a trace for `pagepool replay` and `compare`.
//!
//! Requests add to a bounded `queue`. One thread empties it, and gives its `text` to the writer.

mod queue;
mod text;

use std::io::{self, Write};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, mem};

use self::queue::{Batch, Queue};
use super::BufferPool;
use crate::error::{Error, IoOp, Result};
use crate::foreign::{Foreign, event};
use crate::instance::Core;
use crate::sync::Mutex;
use crate::sync::thread::JoinHandle;

const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(1);
/// The writer gets the lines of this many requests in one call.
const REQUESTS_A_WRITE: usize = 4096;

impl BufferPool {
    /// Starts to record every request, with its file, page and operation, as text that
    /// `pagepool replay` and `pagepool compare` read. Pages' bytes are not recorded. Calls that
    /// overlap in time can appear in either order.
    ///
    /// A thread of the pool writes to `writer`, which needs no buffer, and flushes it within a
    /// second of a pause. A writer that fails or panics ends the recording and fails no request.
    /// If it falls 65,536 requests behind, the next ones wait for it up to a second; after that
    /// they are counted as [lost](Recorded::lost) until it has caught up.
    ///
    /// While it lasts, a recording takes about 2 MiB, and every request takes one lock that all
    /// threads share. Before and after, it costs a hit nothing.
    ///
    /// ```
    /// # let pool = pagepool::BufferPool::builder().frames(8).in_memory()?;
    /// let recording = pool.record(Vec::new())?; // or a `File`
    /// let id = pool.new_page()?.id();
    /// drop(pool.read(id)?);
    /// let recorded = recording.stop()?;
    /// assert!(recorded.writer.ends_with(b"new,0,0\nread,0,0\n"));
    /// # Ok::<(), pagepool::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`AlreadyRecording`](Error::AlreadyRecording), or that the thread cannot be started.
    pub fn record<W: Write + Send + 'static>(&self, writer: W) -> Result<Recording<W>> {
        self.record_with_max_wait(writer, DEFAULT_MAX_WAIT)
    }

    /// Like [`record`](Self::record), with another limit on how long requests wait for a slow
    /// writer. With [`Duration::ZERO`] they never do, and with [`Duration::MAX`] none is lost.
    pub fn record_with_max_wait<W: Write + Send + 'static>(
        &self,
        writer: W,
        max_wait: Duration,
    ) -> Result<Recording<W>> {
        let core = self.core.enter()?;
        let foreign = core.frames.foreign();
        let queue = Arc::new(Queue::new(max_wait, foreign));
        if !core.instances.set_observer(Some(queue.clone())) {
            return Err(Error::AlreadyRecording);
        }
        let outcome = Arc::new(Mutex::new(None));
        let scribe = Scribe {
            core: Arc::downgrade(&self.core),
            queue: queue.clone(),
            outcome: outcome.clone(),
            foreign,
        };
        let top = text::top(&text::Settings {
            frames: self.frames(),
            instances: self.instances(),
            page_size: self.page_size(),
            policy: self.policy,
        });
        // If the thread cannot start, dropping the scribe ends the observation.
        let thread = foreign.spawn("pagepool-record", move || scribe.run(writer, &top));
        Ok(Recording {
            thread: Some(thread.map_err(|error| Error::io(IoOp::Spawn, None, error))?),
            queue,
            outcome,
            foreign,
        })
    }
}

type Outcome<W> = Arc<Mutex<Option<io::Result<Recorded<W>>>>>;

/// A recording that [`BufferPool::record`] started. It may outlive the pool.
///
/// Dropping it stops it like [`stop`](Self::stop), but cannot report a failure. Neither waits for
/// the writer in code that the pool is running, or in a waker that any pool is running.
#[must_use = "dropping a recording stops it"]
pub struct Recording<W> {
    queue: Arc<Queue>,
    outcome: Outcome<W>,
    /// `None` once it is stopped.
    thread: Option<JoinHandle<()>>,
    foreign: Foreign,
}

/// What a [`Recording`] came to.
#[derive(Debug)]
#[non_exhaustive]
pub struct Recorded<W> {
    /// The writer, flushed.
    pub writer: W,
    /// The requests that were written.
    pub requests: u64,
    /// The requests that were left out because the writer was too slow. The text counts them too.
    pub lost: u64,
}

impl<W> Recording<W> {
    /// Whether the writer has failed, which ends the recording. [`stop`](Self::stop) tells why.
    pub fn has_failed(&self) -> bool {
        !self.foreign.is_forked() && matches!(*self.outcome.lock(), Some(Err(_)))
    }

    /// Ends the recording, and waits until the writer has taken all of it.
    ///
    /// # Errors
    /// The failure of the writer, whenever that was; or [`Reentered`](Error::Reentered) where it
    /// cannot wait.
    pub fn stop(mut self) -> Result<Recorded<W>> {
        self.end()?;
        let outcome = self.outcome.lock().take();
        let outcome = outcome.unwrap_or_else(|| Err(io::Error::other("the recorder panicked")));
        outcome.map_err(|error| Error::io(IoOp::Record, None, error))
    }

    fn end(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else {
            return Ok(());
        };
        if self.foreign.is_forked() {
            // The thread is not in this process, and the writer is the parent's to flush.
            mem::forget((thread, self.outcome.clone()));
            return Err(Error::Forked);
        }
        self.queue.close();
        // Code that the pool is running may hold a lock that the thread needs, or be that thread.
        // Another pool's waker may hold one that the writer needs.
        if Foreign::is_in_waker() {
            return Err(Error::Reentered);
        }
        self.foreign.check()?;
        let _ = thread.join();
        Ok(())
    }
}

impl<W> Drop for Recording<W> {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

impl<W> fmt::Debug for Recording<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Recording");
        fields.field("has_failed", &self.has_failed());
        fields.finish_non_exhaustive()
    }
}

/// The recording's thread. The pool is observed for as long as this lives.
struct Scribe<W> {
    core: Weak<Core>,
    queue: Arc<Queue>,
    outcome: Outcome<W>,
    foreign: Foreign,
}

impl<W: Write> Scribe<W> {
    fn run(self, mut writer: W, top: &str) {
        let (foreign, outcome) = (self.foreign, self.outcome.clone());
        let copied = foreign.call_io("the writer", || self.copy(&mut writer, top));
        // First, so that whoever sees the outcome can start another recording.
        drop(self);
        let recorded = match copied {
            Ok((requests, lost)) => Ok(Recorded {
                writer,
                requests,
                lost,
            }),
            Err(error) => {
                event!(foreign, WARN, %error, "a recording has failed");
                foreign.call(|| drop(writer));
                Err(error)
            }
        };
        *outcome.lock() = Some(recorded);
    }

    /// Writes until the queue is closed, and returns the numbers of requests written and lost.
    fn copy(&self, writer: &mut W, top: &str) -> io::Result<(u64, u64)> {
        writer.write_all(top.as_bytes())?;
        let (mut batch, mut lines) = (Batch::default(), Vec::new());
        let (mut requests, mut lost, mut is_flushed) = (0, 0, false);
        loop {
            let is_open = self.queue.take(&mut batch);
            for part in batch.requests.chunks(REQUESTS_A_WRITE) {
                lines.clear();
                part.iter()
                    .for_each(|request| text::push(&mut lines, request));
                writer.write_all(&lines)?;
                is_flushed = false;
            }
            if batch.lost > 0 {
                writer.write_all(text::gap(batch.lost).as_bytes())?;
            }
            requests += batch.requests.len() as u64;
            lost += batch.lost;
            if !is_flushed && (!is_open || batch.is_short()) {
                writer.flush()?;
                is_flushed = true;
            }
            if !is_open {
                return Ok((requests, lost));
            }
        }
    }
}

impl<W> Drop for Scribe<W> {
    fn drop(&mut self) {
        self.queue.close();
        if let Some(core) = self.core.upgrade() {
            core.instances.set_observer(None);
        }
    }
}
