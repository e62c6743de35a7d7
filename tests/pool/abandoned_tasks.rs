//! Futures that are left unpolled, or dropped where the pool is at work.

use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::{Arc, Barrier, Mutex};
use std::task::{Context, Poll, Wake};

use pagepool::{Error, OwnedReadGuard, OwnedWriteGuard, Result};

use crate::futures::Task;
use crate::rig::*;
use crate::support::{Fault, Op, SimDisk, eventually};
use crate::watchdog::Watchdog;

#[test]
fn a_checkpoint_that_waits_for_a_leaked_guard_does_not_hold_up_the_end() -> Result<()> {
    let (_watchdog, disk) = (Watchdog::start(), SimDisk::default());
    let pool = Arc::new(builder(2, 1).open_storage(disk.clone())?);
    populate(&pool, pool.main_file().id(), 1)?;
    std::mem::forget(pool.write(id(0))?);
    let checkpoint = Task::waiting(pool.checkpoint_async());
    eventually("it waits", || pool.snapshot().latch_waits > 0);
    linger();
    drop(checkpoint);
    Arc::into_inner(pool).unwrap().close()?;
    visit(&builder(2, 1).open_storage(disk)?, [0])
}

#[test]
fn new_pages_that_wait_for_their_tasks_do_not_fill_the_pool() -> Result<()> {
    let pool = Rig::checked(builder(4, 1), 4);
    (0..4).try_for_each(|number| pool.set(number, 1))?;
    let stall = pool.disk.stall(|call| call.op == Op::Write);
    let tasks = [0; 6].map(|_| Task::waiting(pool.new_page_async()));
    drop(stall);
    tasks.iter().for_each(Task::await_wake);
    assert_eq!(pool.get(0)?, 1);
    for task in tasks {
        assert_eq!(value(&task.finish()?), 0);
    }
    assert_eq!(pool.main_file().page_count()?, 10);
    Ok(())
}

#[test]
fn a_writer_that_waits_to_be_polled_counts_as_holding_its_page() -> Result<()> {
    let pool = Rig::new(2, 1, 3);
    let reader = pool.read(id(0))?;
    let _writer = Task::waiting(pool.write_async(id(0)));
    drop(reader);
    let _pin = pool.pin(id(1))?;
    assert_fails!(pool.resize(1), Error::AllPinned { .. });
    assert_fails!(Task::run(pool.read_async(id(2))), Error::AllPinned { .. });
    Ok(())
}

type Boxed<T> = Pin<Box<dyn Future<Output = Result<T>> + Send>>;

/// A task of an executor that has shut down: waking it drops it.
#[derive(Default)]
struct Orphan(Mutex<Option<Orphaned>>);

type Orphaned = (Task<Boxed<OwnedWriteGuard>>, Boxed<OwnedReadGuard>);

impl Wake for Orphan {
    fn wake(self: Arc<Self>) {
        drop(self.0.lock().unwrap().take());
    }
}

/// In a pool of 2 frames over 3 pages, a task for which a thread has freed a frame.
fn task_with_a_frame(pool: &Rig) -> Result<Task<Boxed<OwnedWriteGuard>>> {
    (0..2).try_for_each(|number| pool.set(number, 1))?;
    let create = Task::waiting(Box::pin(pool.new_page_async()) as Boxed<_>);
    create.await_wake();
    assert_eq!((pool.stats().resident, pool.free_frames()), (1, 0));
    Ok(create)
}

#[test]
fn misses_leave_a_waiting_new_page_its_frame() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 3);
    let mut create = task_with_a_frame(&pool)?;
    (0..3).try_for_each(|number| pool.set(number, 2))?;
    assert!(matches!(create.poll(), Poll::Ready(Ok(page)) if page.id() == id(3)));
    Ok(())
}

#[test]
fn a_miss_whose_victim_cannot_be_written_takes_the_frame_of_a_waiting_new_page() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 3);
    let _create = task_with_a_frame(&pool)?;
    pool.set(resident(&pool)[0].number(), 2)?;
    pool.disk.fail(Op::Write, std::io::ErrorKind::StorageFull);
    visit(&pool, [2])
}

#[test]
fn a_new_page_that_is_set_aside_holds_up_no_checkpoint_and_no_frame() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 3);
    let mut create = task_with_a_frame(&pool)?;
    for round in 0..3 {
        Task::run(pool.checkpoint_async())?;
        let first = pool.write(id(0))?;
        let second = Task::run(pool.new_page_async())?;
        assert_eq!(second.id(), id(3 + round));
        assert_fails!(Task::run(pool.new_page_async()), Error::AllPinned { .. });
        drop((first, second));
        assert!(create.poll().is_pending());
        create.await_wake();
    }
    pool.resize(1)?;
    assert_eq!(create.finish()?.id(), id(6));
    assert_consistent(&pool);
    Ok(())
}

#[test]
fn a_new_page_waits_for_a_detach_on_a_thread() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 1);
    pool.set(0, 1)?;
    let stall = pool.disk.stall(|call| call.op == Op::Write);
    std::thread::scope(|scope| {
        scope.spawn(|| pool.detach(pool.main_file().id()).unwrap());
        stall.wait_for(1);
        let create = Task::waiting(pool.new_page_async());
        drop(stall);
        assert_fails!(create.finish(), Error::FileNotAttached(_));
    });
    Ok(())
}

/// A task that has lost page 0 once, and now has it pinned.
fn task_with_a_pin(pool: &Rig) -> Result<Task<Boxed<OwnedReadGuard>>> {
    let mut task = Task::waiting(Box::pin(pool.read_async(id(0))) as Boxed<_>);
    task.await_wake();
    pool.discard(id(0))?;
    assert!(task.poll().is_pending());
    task.await_wake();
    assert_eq!(pool.state(0), Some((1, false)));
    Ok(task)
}

#[test]
fn a_task_that_is_set_aside_does_not_keep_the_pin_that_another_needs() -> Result<()> {
    let pool = Rig::new(2, 1, 2);
    let _aside = task_with_a_pin(&pool)?;
    let mut loser = Task::waiting(pool.read_async(id(1)));
    eventually("it is handed a pin", || {
        loser.await_wake();
        let is_pinned = pool.discard(id(1)).is_err();
        assert_eq!(loser.poll().is_ready(), is_pinned);
        is_pinned
    });
    Ok(())
}

#[test]
fn a_page_that_is_pinned_for_a_task_that_is_set_aside_gives_way_to_others() -> Result<()> {
    for creates in [false, true] {
        let pool = Rig::checked(builder(1, 1), 2);
        let aside = task_with_a_pin(&pool)?;
        match creates {
            true => assert_eq!(Task::run(pool.new_page_async())?.id(), id(2)),
            false => assert_eq!(value(&Task::run(pool.read_async(id(1)))?), initial(1)),
        }
        assert_eq!(value(&aside.finish()?), initial(0));
    }
    Ok(())
}

#[test]
fn a_new_page_whose_task_is_dropped_under_a_lock_frees_its_frame() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 3);
    let create = task_with_a_frame(&pool)?;
    pool.flush_all()?;

    // A load fails, and wakes its waiter under the instance's lock.
    let (go, may_fail) = std::sync::mpsc::channel::<()>();
    let (may_fail, reads) = (Mutex::new(may_fail), pool.disk.count(Op::Read));
    pool.disk.set_rule(move |call| {
        (call.op == Op::Read).then(|| {
            let _ = may_fail.lock().unwrap().recv();
            Fault::Fail(std::io::ErrorKind::Other)
        })
    });
    std::thread::scope(|scope| {
        scope.spawn(|| pool.get(2).unwrap_err());
        eventually("it reads", || pool.disk.count(Op::Read) > reads);
        let (orphan, mut read) = (Arc::<Orphan>::default(), Box::pin(pool.read_async(id(2))));
        let waker = orphan.clone().into();
        assert!((read.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
        *orphan.0.lock().unwrap() = Some((create, read));
        drop(go);
    });
    assert_eq!((pool.free_frames(), pool.main_file().page_count()?), (2, 3));
    Ok(())
}

#[test]
fn a_failed_write_whose_future_is_dropped_is_reported_later() -> Result<()> {
    type Call = Pin<Box<dyn Future<Output = Result<()>>>>;
    fn erased<T>(future: impl Future<Output = Result<T>> + 'static) -> Call {
        Box::pin(async { future.await.map(drop) })
    }
    let calls: [fn(&Rig) -> Call; 4] = [
        |pool| erased(pool.flush_async(id(0))),
        |pool| erased(pool.checkpoint_async()),
        |pool| erased(pool.read_async(id(1))),
        |pool| erased(pool.new_page_async()),
    ];
    for (call, is_answered) in calls.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (pool, meeting) = (Rig::new(1, 1, 2), Arc::new(Barrier::new(2)));
        pool.set(0, 7)?;
        let write = meeting.clone();
        let _ = (pool.disk).fault_nth(0, Fault::Fail(ErrorKind::Other), move |call| {
            if call.op == Op::Write {
                write.wait();
                write.wait();
            }
            call.op == Op::Write
        });
        let task = Task::waiting(call(&pool));
        meeting.wait();
        pool.disk.heal();
        let task = is_answered.then_some(task);
        meeting.wait();
        task.inspect(Task::await_wake);

        // This one takes the report, and must put it back.
        let mut report = Ok(());
        eventually("it is reported", || {
            Task::waiting(pool.flush_all_async()).await_wake();
            report = pool.flush_all();
            report.is_err()
        });
        assert_fails!(report, Error::Background(cause) if matches!(*cause, Error::Io { .. }));
        pool.checkpoint()?;
        assert_eq!(pool.stored(0), 7);
    }
    Ok(())
}

#[test]
fn a_dropped_save_is_reported_whichever_step_of_it_has_failed() -> Result<()> {
    for step in [Op::Read, Op::Sync] {
        let pool = Rig::checked(builder(4, 1), 1);
        pool.set(0, 7)?;
        // The page's own write fails, so the next save has to read its record.
        let fault = Fault::Fail(ErrorKind::Other);
        let _ = (pool.disk).fault_nth(0, fault, |it| it.op == Op::Write && it.len == PAGE);
        pool.flush(id(0)).unwrap_err();
        pool.disk.fail(step, ErrorKind::Other);
        Task::waiting(pool.flush_async(id(0))).await_wake();
        pool.disk.heal();
        pool.discard(id(0))?;
        assert_fails!(pool.flush_all(), Error::Background(_));
    }
    Ok(())
}
