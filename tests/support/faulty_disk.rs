//! A storage that fails, falls short or stalls when a test tells it to.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};

use pagepool::Storage;

use super::{PATIENCE, SimDisk, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    SetSize,
    Sync,
    Discard,
}

/// A call that the storage is about to serve.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub op: Op,
    pub offset: u64,
    pub len: usize,
    /// Of the buffer.
    pub address: usize,
}

impl Call {
    pub fn covers(&self, offset: u64) -> bool {
        (self.offset..self.offset + self.len as u64).contains(&offset)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Does nothing, and fails.
    Fail(ErrorKind),
    /// The same with an error number of the system.
    Os(i32),
    /// Moves at most this many bytes, and says so.
    Short(usize),
    /// Moves at most this many bytes, and fails.
    FailAfter(usize, ErrorKind),
}

type Rule = Arc<dyn Fn(&Call) -> Option<Fault> + Send + Sync>;

/// A [`SimDisk`] behind a rule. Clones share the disk, the rule and the counts.
#[derive(Clone, Default)]
pub struct FaultyDisk {
    pub disk: SimDisk,
    rule: Arc<Mutex<Option<Rule>>>,
    counts: Arc<[AtomicU64; 5]>,
}

impl FaultyDisk {
    pub fn over(disk: SimDisk) -> Self {
        Self {
            disk,
            ..Self::default()
        }
    }

    /// Replaces the rule. It runs before each call, on the calling thread, and may block or panic.
    pub fn set_rule(&self, rule: impl Fn(&Call) -> Option<Fault> + Send + Sync + 'static) {
        *self.rule.lock().unwrap() = Some(Arc::new(rule));
    }

    pub fn heal(&self) {
        *self.rule.lock().unwrap() = None;
    }

    /// Fails every `op` until [`heal`](Self::heal).
    pub fn fail(&self, op: Op, kind: ErrorKind) {
        self.set_rule(move |call| (call.op == op).then_some(Fault::Fail(kind)));
    }

    /// Lets `n` of the calls that `counts` accepts pass, and gives the next one `fault`. The
    /// function that is returned tells whether that has happened.
    pub fn fault_nth<C>(&self, n: u64, fault: Fault, counts: C) -> impl Fn() -> bool + use<C>
    where
        C: Fn(&Call) -> bool + Send + Sync + 'static,
    {
        let seen = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&seen);
        self.set_rule(move |call| {
            (counts(call) && counter.fetch_add(1, SeqCst) == n).then_some(fault)
        });
        move || seen.load(SeqCst) > n
    }

    /// Holds each call that `holds` accepts, before it acts, until the result is dropped.
    #[must_use]
    pub fn stall(&self, holds: impl Fn(&Call) -> bool + Send + Sync + 'static) -> Stall {
        let gate = Arc::new(Gate::default());
        let stall = Stall(Arc::clone(&gate));
        self.set_rule(move |call| {
            if holds(call) {
                gate.arrived.fetch_add(1, SeqCst);
                let open = gate.open.lock().unwrap();
                drop(
                    gate.opened
                        .wait_timeout_while(open, PATIENCE, |open| !*open),
                );
            }
            None
        });
        stall
    }

    /// How many calls of `op` have begun.
    pub fn count(&self, op: Op) -> u64 {
        self.counts[op as usize].load(SeqCst)
    }

    /// Runs `action` on as many of the call's bytes as the rule allows.
    fn serve<T>(
        &self,
        (op, offset, buf): (Op, u64, *const [u8]),
        action: impl FnOnce(usize) -> io::Result<T>,
    ) -> io::Result<T> {
        self.counts[op as usize].fetch_add(1, SeqCst);
        let (len, address) = (buf.len(), buf.addr());
        let call = Call {
            op,
            offset,
            len,
            address,
        };
        let rule = self.rule.lock().unwrap().clone();
        match rule.and_then(|rule| rule(&call)) {
            None => action(len),
            Some(Fault::Short(limit)) => action(len.min(limit)),
            Some(Fault::Fail(kind)) => Err(kind.into()),
            Some(Fault::Os(code)) => Err(io::Error::from_raw_os_error(code)),
            Some(Fault::FailAfter(limit, kind)) => action(len.min(limit)).and(Err(kind.into())),
        }
    }
}

impl Storage for FaultyDisk {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let call = (Op::Read, offset, &raw const *buf);
        self.serve(call, |len| self.disk.read_at(&mut buf[..len], offset))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let write = |len| self.disk.write_at(&buf[..len], offset);
        self.serve((Op::Write, offset, buf), write)
    }

    fn size(&self) -> io::Result<u64> {
        self.disk.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.serve((Op::SetSize, size, &[]), |_| self.disk.set_size(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.serve((Op::Sync, 0, &[]), |_| self.disk.sync())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let range = std::ptr::slice_from_raw_parts(std::ptr::null(), len as usize);
        let discard = |len| self.disk.discard(offset, len as u64);
        self.serve((Op::Discard, offset, range), discard)
    }
}

#[derive(Default)]
struct Gate {
    open: Mutex<bool>,
    opened: Condvar,
    arrived: AtomicU64,
}

/// Calls are held for as long as this lives.
pub struct Stall(Arc<Gate>);

impl Stall {
    pub fn held(&self) -> u64 {
        self.0.arrived.load(SeqCst)
    }

    /// Waits until `calls` calls are held.
    #[track_caller]
    pub fn wait_for(&self, calls: u64) {
        eventually("a call reaches the stall", || self.held() >= calls);
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        *self.0.open.lock().unwrap() = true;
        self.0.opened.notify_all();
    }
}
