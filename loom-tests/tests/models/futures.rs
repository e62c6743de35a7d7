//! Futures that wait for a latch or a load, and futures that are dropped while they wait.

use std::task::Poll;

use pagepool_loom::{Error, IoOp, OwnedReadGuard, Result};

use crate::latches::written_once;
use crate::rig::{Rig, Task, bump, counter, id, in_one_step, model};

fn read_async(rig: &Rig) -> u8 {
    counter(&Task::new(rig.pool.read_async(id(0))).finish().unwrap(), 0)
}

fn bump_async(rig: &Rig) -> u8 {
    let task = Task::new(rig.pool.write_async(id(0)));
    bump(&mut task.finish().unwrap(), 0)
}

#[test]
fn a_reading_task_and_a_writing_task_wake_each_other() {
    model(2, || {
        let rig = written_once();
        rig.race(read_async, bump_async);
        rig.finish(&[2]);
    });
}

#[test]
fn a_write_future_that_is_dropped_lets_readers_in_again() {
    model(2, || {
        let rig = written_once();
        let guard = rig.pool.read(id(0)).unwrap();
        let mut writer = Task::new(rig.pool.write_async(id(0)));
        assert!(writer.poll().is_pending());
        rig.race(|_| drop(writer), |rig| rig.read(0));
        drop(guard);
        rig.finish(&[1]);
    });
}

/// The scheduler reads the page, and answers through the future's mailbox.
#[test]
fn a_task_is_woken_when_its_page_is_loaded() {
    model(2, || {
        let rig = Rig::new(1);
        assert_eq!(bump_async(&rig), 1);
        assert_eq!(rig.disk.reads(0), 1);
        in_one_step(|| rig.finish(&[1]));
    });
}

#[test]
fn a_task_that_is_polled_during_its_load_gets_the_error() {
    model(2, || {
        let rig = Rig::new(1);
        rig.disk.fail_next_read(0);
        let mut task = Task::new(rig.pool.read_async(id(0)));
        assert!(task.poll().is_pending());
        let outcome = match task.poll() {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => task.finish(),
        };
        assert!(matches!(outcome, Err(Error::Io { op: IoOp::Read, .. })));
        assert_eq!(rig.read(0), 0);
        in_one_step(|| rig.finish(&[0]));
    });
}

/// A thread writes the victim. The first miss starts that thread, and the second finds it asleep.
#[test]
fn a_task_is_woken_when_a_thread_has_found_it_a_frame() {
    model(1, || {
        let rig = written_once();
        let other = in_one_step(|| Task::new(rig.pool.write_async(id(1))).finish());
        bump(&mut other.unwrap(), 1);
        assert_eq!(read_async(&rig), 1);
        in_one_step(|| rig.finish(&[1, 1]));
    });
}

#[test]
fn a_task_is_woken_by_each_flush_and_closing_ends_the_thread() {
    model(2, || {
        let rig = written_once();
        for count in [1, 2] {
            Task::new(rig.pool.flush_async(id(0))).finish().unwrap();
            assert_eq!(rig.disk.written(0), count);
            rig.bump(0);
        }
        rig.finish(&[3]);
    });
}

/// A read of page 0 that lost its page before it was polled, so that its next load is pinned for it.
fn robbed_reader(rig: &Rig) -> Task<Result<OwnedReadGuard>> {
    let mut task = Task::new(rig.pool.read_async(id(0)));
    task.step();
    rig.discard(0);
    task
}

#[test]
fn a_task_that_lost_its_page_is_handed_the_next_pinned() {
    model(2, || {
        let rig = Rig::new(1);
        let mut task = in_one_step(|| robbed_reader(&rig));
        assert!(task.poll().is_pending());
        assert!(matches!(rig.pool.discard(id(0)), Err(Error::PagePinned(_))));
        assert_eq!(counter(&task.finish().unwrap(), 0), 0);
        assert_eq!(rig.disk.reads(0), 2);
        in_one_step(|| rig.finish(&[0]));
    });
}

/// The drop falls before, inside or after each step of the load.
#[test]
fn a_page_can_be_deleted_once_its_future_is_dropped() {
    for is_handed_a_pin in [false, true] {
        model(2, move || {
            let rig = Rig::checked(1);
            rig.pool.flush(id(0)).unwrap();
            rig.discard(0);
            let mut task = match is_handed_a_pin {
                true => in_one_step(|| robbed_reader(&rig)),
                false => Task::new(rig.pool.read_async(id(0))),
            };
            assert!(task.poll().is_pending());
            drop(task);
            rig.pool.delete(id(0)).unwrap();
            in_one_step(|| rig.finish(&[]));
        });
    }
}

#[test]
fn a_future_that_is_dropped_during_its_load_leaves_nothing_behind() {
    model(2, || {
        let rig = Rig::new(1);
        drop(Task::new(rig.pool.read_async(id(0))).poll());
        rig.bump(0);
        // The load may still be running, so only closing can tell that it has let go.
        let Rig { pool, disk } = rig;
        std::sync::Arc::into_inner(pool).unwrap().close().unwrap();
        assert_eq!((disk.reads(0), disk.durable(0)), (1, 1));
    });
}
