//! Futures that wait for a latch or a load, and futures that are dropped while they wait.

use crate::latches::written_once;
use crate::rig::{Rig, Task, bump, counter, id, model};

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

/// The first miss starts the thread that loads, and the second may find it asleep.
#[test]
fn a_task_is_woken_when_its_page_is_loaded() {
    model(1, || {
        let rig = Rig::new(1);
        assert_eq!(bump_async(&rig), 1);
        let other = Task::new(rig.pool.read_async(id(1))).finish();
        assert_eq!(counter(&other.unwrap(), 1), 0);
        rig.finish(&[1, 0]);
    });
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
