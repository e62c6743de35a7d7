//! Executors whose wakers panic, or own the pool.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Barrier, Mutex};
use std::task::{Context, Wake};

use pagepool::{BufferPool, Error, FileId, OwnedWriteGuard, PolicyKind, Result};

use crate::futures::Task;
use crate::rig::*;
use crate::support::{Op, SimDisk, eventually};
use crate::watchdog::Watchdog;

struct Broken;

impl Wake for Broken {
    fn wake(self: Arc<Self>) {
        panic!("on purpose");
    }
}

#[test]
fn a_waker_that_panics_does_not_strand_other_loads() -> Result<()> {
    let pool = Arc::new(builder(2, 1).open_storage(SimDisk::default())?);
    let waker = Arc::new(Broken).into();
    let _broken = [0; 5].map(|_| {
        let mut future = Box::pin(pool.read_async(id(0)));
        let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
        assert!(poll.is_pending());
        future
    });
    assert_fails!(Task::run(pool.read_async(id(0))), Error::PageNotFound(_));
    Ok(())
}

#[test]
fn a_waker_that_panics_does_not_strand_other_waiters_for_a_latch() -> Result<()> {
    let pool = Rig::new(1, 1, 1);
    let holder = pool.write(id(0))?;
    let waker = Arc::new(Broken).into();
    let mut broken = Box::pin(pool.read_async(id(0)));
    let poll = broken.as_mut().poll(&mut Context::from_waker(&waker));
    assert!(poll.is_pending());
    let task = Task::waiting(pool.read_async(id(0)));
    drop(holder.downgrade());
    assert_eq!(value(&task.finish()?), initial(0));
    assert_eq!(pool.state(0), Some((0, true)));
    Ok(())
}

/// Asks for the write latch of page 0 as it is woken, and keeps the answer.
struct Writer(Arc<BufferPool>, Mutex<Option<Result<bool>>>);

impl Wake for Writer {
    fn wake(self: Arc<Self>) {
        let latched = self.0.try_write(id(0)).map(|guard| guard.is_some());
        self.1.lock().unwrap().get_or_insert(latched);
    }
}

#[test]
fn a_waker_does_not_wait_for_the_copy_that_its_own_thread_is_making() -> Result<()> {
    let (_watchdog, pool) = (Watchdog::start(), Rig::new(1, 1, 1));
    let writer = Arc::new(Writer(pool.pool.clone(), Mutex::default()));
    let (holder, mut read) = (pool.write(id(0))?, Box::pin(pool.read_async(id(0))));
    std::thread::scope(|scope| {
        // It starves, so it has the next turn, and wakes the task as it takes that.
        scope.spawn(|| pool.flush(id(0)).unwrap());
        eventually("it waits", || pool.snapshot().latch_waits > 0);
        linger();
        let waker = writer.clone().into();
        assert!((read.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
        drop(holder);
    });
    assert!(matches!(*writer.1.lock().unwrap(), Some(Ok(_))));
    Ok(())
}

type Write = Pin<Box<dyn Future<Output = Result<OwnedWriteGuard>> + Send>>;

/// A task of an executor that has shut down: waking it drops it.
struct Orphan<T>(Mutex<Option<T>>);

impl<T> Wake for Orphan<T> {
    fn wake(self: Arc<Self>) {
        drop(self.0.lock().unwrap().take());
    }
}

#[test]
fn a_pool_that_a_waker_drops_on_the_background_writer_is_saved() -> Result<()> {
    let settings = builder(4, 1).policy(PolicyKind::Fifo);
    let rig = Rig::plain(settings.background_writer(true), 5);
    // The writer takes the first page, and is held up in its write.
    let stall = rig.stall(Op::Write, 0);
    rig.set(0, 1)?;
    visit(&rig, 1..4)?;
    stall.wait_for(1);
    rig.set(3, 2)?;
    // The end of that write wakes a writer that waits for a leaked reader.
    std::mem::forget(rig.read(id(0))?);
    let mut write: Write = Box::pin(rig.write_async(id(0)));
    let orphan = Arc::new(Orphan(Mutex::default()));
    let waker = orphan.clone().into();
    let poll = write.as_mut().poll(&mut Context::from_waker(&waker));
    assert!(poll.is_pending());
    *orphan.0.lock().unwrap() = Some(write);
    let disk = rig.disk.clone();
    drop((rig, stall));
    let stored = || value(&disk.disk.image().bytes(3 * PAGE as u64, PAGE));
    eventually("the last change is saved", || stored() == 2);
    Ok(())
}

/// Drops a pool as it is woken, once another waker has come as far.
struct Heir(Mutex<Option<Arc<BufferPool>>>, Arc<Barrier>);

impl Wake for Heir {
    fn wake(self: Arc<Self>) {
        self.1.wait();
        drop(self.0.lock().unwrap().take());
    }
}

#[test]
fn two_pools_whose_wakers_drop_each_other_are_both_closed() -> Result<()> {
    let (directory, meeting) = (tempfile::tempdir().unwrap(), Arc::new(Barrier::new(3)));
    let open = |name: &str| builder(4, 1).open(directory.path().join(name));
    for name in ["a", "b"] {
        populate(&open(name)?, FileId::MAIN, 1)?;
    }
    let pools = [Arc::new(open("a")?), Arc::new(open("b")?)];
    for other in [1, 0] {
        let heir = Arc::new(Heir(
            Mutex::new(Some(pools[other].clone())),
            meeting.clone(),
        ));
        let mut read = Box::pin(pools[1 - other].read_future(id(0)));
        let waker = heir.into();
        assert!((read.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
        // Dropping it would take the waker along.
        std::mem::forget(read);
    }
    drop(pools);
    meeting.wait();
    for name in ["a", "b"] {
        eventually("the file is free", || open(name).is_ok());
    }
    Ok(())
}

/// Takes its first bytes only after a meeting.
struct SlowWriter(Option<Arc<Barrier>>);

impl io::Write for SlowWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.take().map(|meeting| meeting.wait());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_recording_that_another_pools_waker_drops_does_not_wait_for_its_writer() -> Result<()> {
    let (recorded, other) = (Rig::new(1, 1, 1), Rig::new(1, 1, 1));
    let meeting = Arc::new(Barrier::new(2));
    let recording = recorded.record(SlowWriter(Some(meeting.clone())))?;
    let waker = Arc::new(Orphan(Mutex::new(Some(recording)))).into();
    let (holder, mut read) = (other.write(id(0))?, Box::pin(other.read_async(id(0))));
    assert!((read.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
    drop(holder);
    meeting.wait();
    eventually("it has ended", || recorded.record(io::sink()).is_ok());
    Ok(())
}
