//! Reads and writes from async code.

use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake};
use std::thread;

use pagepool::{Error, FileId, Result};
use tokio::task::{JoinSet, yield_now};

use crate::rig::*;
use crate::support::{Fault, Op, eventually};

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A future that the test polls by hand, with no runtime.
pub struct Task<F>(Pin<Box<F>>, Arc<Woken>);

impl<F: Future> Task<F> {
    pub fn new(future: F) -> Self {
        Self(Box::pin(future), Arc::default())
    }

    /// Polls a future that has to wait.
    #[track_caller]
    pub fn waiting(future: F) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    pub fn poll(&mut self) -> Poll<F::Output> {
        self.1.0.store(false, SeqCst);
        let waker = self.1.clone().into();
        self.0.as_mut().poll(&mut Context::from_waker(&waker))
    }

    #[track_caller]
    pub fn await_wake(&self) {
        eventually("the task is woken", || self.1.0.load(SeqCst));
    }

    /// Polls after each wake-up, and only then.
    #[track_caller]
    pub fn finish(mut self) -> F::Output {
        loop {
            self.await_wake();
            if let Poll::Ready(output) = self.poll() {
                return output;
            }
        }
    }

    #[track_caller]
    pub fn run(future: F) -> F::Output {
        let task = Self::new(future);
        task.1.wake_by_ref();
        task.finish()
    }
}

#[test]
fn a_hit_is_ready_at_once_and_each_request_counts_once() -> Result<()> {
    let pool = Rig::new(4, 2, 2);
    stamp(&mut Task::run(pool.write_async(id(0)))?, 1);
    let Poll::Ready(page) = Task::new(pool.read_async(id(0))).poll() else {
        panic!("a hit was pending");
    };
    assert_eq!(value(&page?), 1);
    assert_eq!((pool.stats().hits, pool.stats().misses), (1, 1));
    assert_eq!(pool.state(0), Some((0, true)));
    Ok(())
}

#[test]
fn errors_reach_the_future() -> Result<()> {
    let pool = Rig::new(1, 1, 2);
    let read = |page| Task::run(pool.read_async(page));
    assert_fails!(read(id(2)), Error::PageNotFound(_));
    assert_fails!(read(id_in(FileId::MAX, 0)), Error::FileNotAttached(_));
    pool.disk.fail(Op::Read, ErrorKind::Other);
    assert_fails!(read(id(0)), Error::Io { .. });
    pool.disk.set_rule(|_| panic!("on purpose"));
    assert_fails!(read(id(0)), Error::Io { .. });
    pool.disk.heal();
    let _held = read(id(0))?;
    assert_fails!(read(id(1)), Error::AllPinned { .. });
    Ok(())
}

#[tokio::test]
async fn the_executor_runs_on_while_the_disk_stalls() -> Result<()> {
    let pool = Rig::new(1, 1, 2);
    pool.set(0, 1)?;
    // The write that frees the frame, and then the read of a page.
    for (op, stalled, wanted, expected) in [(Op::Write, 0, 1, initial(1)), (Op::Read, 0, 0, 1)] {
        let stall = pool.stall(op, stalled);
        let task = tokio::spawn(pool.read_async(id(wanted)));
        while stall.held() == 0 {
            yield_now().await;
        }
        let behind_that_io = Task::waiting(pool.write_async(id(stalled)));
        assert!(!task.is_finished());
        drop((behind_that_io, stall));
        assert_eq!(value(&task.await.unwrap()?), expected);
    }
    Ok(())
}

#[tokio::test]
async fn tasks_on_one_thread_wait_for_each_others_latches() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    let mut tasks = JoinSet::new();
    for _ in 0..50 {
        let (read, write) = (pool.read_async(id(0)), pool.write_async(id(0)));
        tasks.spawn(async move {
            let mut page = write.await?;
            let before = value(&page);
            yield_now().await;
            stamp(&mut page, before + 1);
            drop(page);
            let page = read.await?;
            yield_now().await;
            assert!(value(&page) > before);
            Ok::<_, Error>(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    assert_eq!(pool.get(0)?, initial(0) + 50);
    assert!(pool.snapshot().latch_waits > 0);
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn counters_add_up_with_far_more_tasks_than_frames() -> Result<()> {
    let pool = Rig::new(16, 2, 100);
    let mut tasks = JoinSet::new();
    for task in 0..300 {
        let pool = pool.clone();
        tasks.spawn(async move {
            // No guard lives across an await, so the pool is never full.
            for step in 0..10 {
                increment(&mut pool.write_async(id((task + step * 7) % 100)).await?);
            }
            Ok::<_, Error>(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    assert!((0..100).all(|number| pool.get(number).unwrap() == initial(number) + 30));
    Ok(())
}

#[test]
fn tasks_that_wait_to_be_polled_do_not_fill_the_pool() -> Result<()> {
    for frames in [2, 4, 8] {
        let pool = Rig::new(frames, 1, 40);
        let read = |number| (number, Task::waiting(pool.read_async(id(number))));
        let mut tasks: Vec<_> = (0..40).map(read).collect();
        // An executor so busy that every load ends before any task runs again.
        while !tasks.is_empty() {
            tasks.iter().for_each(|(_, task)| task.await_wake());
            tasks.retain_mut(|(number, task)| {
                let outcome = task.poll().map(|page| value(&page.unwrap()));
                assert!(outcome.is_pending() || outcome == Poll::Ready(initial(*number)));
                outcome.is_pending()
            });
        }
    }
    Ok(())
}

#[test]
fn a_dropped_loader_does_not_strand_its_waiters() -> Result<()> {
    let pool = Rig::new(8, 1, 1);
    let stall = pool.stall(Op::Read, 0);
    let loader = Task::waiting(pool.write_async(id(0)));
    stall.wait_for(1);
    let task = Task::waiting(pool.read_async(id(0)));
    thread::scope(|scope| {
        scope.spawn(|| visit(&pool, [0]).unwrap());
        linger();
        drop((loader, stall));
    });
    assert_eq!(value(&task.finish()?), initial(0));
    eventually("nothing is held", || pool.state(0) == Some((0, false)));
    assert_eq!(pool.stats().reads, 1);
    Ok(())
}

#[test]
fn a_dropped_writer_lets_the_readers_behind_it_in() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    make_read_mostly(&pool, id(0))?;
    let _first = pool.read(id(0))?;
    let writer = Task::waiting(pool.write_async(id(0)));
    let task = Task::waiting(pool.read_async(id(0)));
    thread::scope(|scope| {
        let thread = spawn_blocked(scope, &pool, || visit(&pool, [0]));
        drop(writer);
        assert_eq!(value(&task.finish()?), initial(0));
        thread.join().unwrap()
    })?;
    assert_eq!(pool.state(0), Some((1, false)));
    Ok(())
}

#[test]
fn a_dropped_waiter_passes_its_turn_on() -> Result<()> {
    for dropped_after_its_wake_up in [false, true] {
        let pool = Rig::new(2, 1, 1);
        let holder = pool.write(id(0))?;
        let [mut first, mut second] = [0; 2].map(|_| Task::waiting(pool.write_async(id(0))));
        // Long enough that they take turns.
        linger();
        assert!(first.poll().is_pending() && second.poll().is_pending());
        if dropped_after_its_wake_up {
            drop(holder);
            first.await_wake();
            drop(first);
        } else {
            drop((first, holder));
        }
        drop(second.finish()?);
        assert!(pool.try_write(id(0))?.is_some());
    }
    Ok(())
}

#[test]
fn a_future_that_is_dropped_at_any_point_leaves_nothing_held() -> Result<()> {
    let pool = Rig::new(2, 1, 3);
    // Each round takes the page away again, which leads the future through all its states.
    for rounds in 0..5 {
        for wait_for_the_load in [false, true] {
            let mut task = Task::new(pool.write_async(id(0)));
            for round in 0..rounds {
                let _unless_pinned = pool.discard(id(0));
                if task.poll().is_ready() {
                    break;
                }
                if wait_for_the_load || round + 1 < rounds {
                    task.await_wake();
                }
            }
            drop(task);
            eventually("every frame can be pinned", || pin_all(&pool, 1..3).is_ok());
            assert_eq!(Arc::strong_count(&pool), 1);
        }
    }
    visit(&pool, 0..3)
}

#[test]
fn a_future_keeps_the_pool_open_and_a_dropped_one_lets_it_close() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("data.pages");
    populate(&builder(4, 1).open(&path)?, FileId::MAIN, 20)?;
    for round in 0..10 {
        let pool = Arc::new(builder(8, 2).open(&path)?);
        let abandoned: Vec<_> = (1..20)
            .map(|it| Task::new(pool.read_async(id(it))))
            .collect();
        let write = pool.write_async(id(0));
        drop(pool);
        abandoned.into_iter().for_each(|mut task| drop(task.poll()));
        let mut page = Task::run(write)?;
        assert_eq!(value(&page), initial(0) + round);
        increment(&mut page);
    }
    Ok(())
}

#[test]
fn a_starving_future_holds_up_no_later_page_of_its_frame() -> Result<()> {
    let pool = Rig::new(1, 1, 2);
    let holder = pool.write(id(0))?;
    let mut starving = Task::waiting(pool.write_async(id(0)));
    linger();
    assert!(starving.poll().is_pending());
    drop(holder);
    visit(&pool, [1])?;
    assert!(pool.try_write(id(1))?.is_some());
    assert_eq!(value(&starving.finish()?), initial(0));
    Ok(())
}

#[test]
fn a_flush_does_not_queue_behind_writers_that_wait_for_a_reader() -> Result<()> {
    let pool = Rig::new(1, 1, 1);
    let mut holder = pool.write(id(0))?;
    stamp(&mut holder, 7);
    let mut writers = [0; 2].map(|_| Task::waiting(pool.write_async(id(0))));
    linger();
    assert!(writers.iter_mut().all(|it| it.poll().is_pending()));
    thread::scope(|scope| {
        let flush = spawn_blocked(scope, &pool, || pool.flush(id(0)));
        linger();
        let _reader = holder.downgrade();
        eventually("the flush ends", || flush.is_finished());
        flush.join().unwrap()
    })?;
    assert_eq!(pool.stored(0), 7);
    Ok(())
}

#[test]
fn a_future_mends_a_page_that_a_failed_write_tore() -> Result<()> {
    let pool = Rig::checked(builder(4, 1), 2);
    pool.checkpoint()?;
    pool.set(1, 7)?;
    // Only a page's own place is written alone: a record has its descriptor too.
    let (torn, size) = (Fault::FailAfter(100, ErrorKind::Other), pool.page_size());
    let struck = (pool.disk).fault_nth(0, torn, move |it| it.op == Op::Write && it.len == size);
    assert!(pool.flush(id(1)).is_err() && struck());
    pool.discard(id(1))?;
    assert_eq!(value(&Task::run(pool.read_async(id(1)))?), 7);
    Ok(())
}
