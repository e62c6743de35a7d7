//! A shrink that is refused changes nothing, and no other thread notices it.

use std::io::ErrorKind;

use pagepool::{Error, PolicyKind, Result};

use crate::futures::Task;
use crate::rig::*;
use crate::support::{Fault, Op, eventually};

/// Full, with every third page dirty.
fn full_pool(instances: usize) -> Result<Rig> {
    let pool = Rig::new(1000, instances, 2000);
    visit(&pool, 0..1000)?;
    (0..1000)
        .step_by(3)
        .try_for_each(|it| pool.set(it, initial(it)))?;
    Ok(pool)
}

type Holder = for<'a> fn(&'a Rig, u64) -> Box<dyn std::fmt::Debug + 'a>;

#[test]
fn holds_of_any_kind_refuse_it_before_a_page_is_evicted_or_written() -> Result<()> {
    let holders: [Holder; 6] = [
        |pool, number| Box::new(pool.pin(id(number)).unwrap()),
        |pool, number| Box::new(pool.read(id(number)).unwrap()),
        |pool, number| Box::new(pool.write(id(number)).unwrap()),
        |pool, number| Box::new(pool.write_owned(id(number)).unwrap()),
        |pool, number| Box::new(Task::run(pool.read_future(id(number))).unwrap()),
        |pool, number| {
            make_read_mostly(pool, id(number)).unwrap();
            Box::new(pool.read(id(number)).unwrap())
        },
    ];
    for (hold, instances) in holders.into_iter().flat_map(|it| [(it, 1), (it, 4)]) {
        let pool = full_pool(instances)?;
        let _held = Vec::from_iter((0..10).map(|step| hold(&pool, step * 100)));
        let state = || (pool.snapshot(), pool.eviction_order());
        let before = state();
        for frames in [1, 5, 9] {
            assert_fails!(pool.resize(frames), Error::AllPinned { .. });
            assert_eq!(state(), before);
        }
        pool.resize(10)?;
        assert_eq!(
            resident(&pool),
            Vec::from_iter((0..10).map(|it| id(it * 100)))
        );
    }
    Ok(())
}

#[test]
fn writers_that_wait_to_be_polled_refuse_it_before_a_page_is_evicted() -> Result<()> {
    let pool = full_pool(1)?;
    let readers = [pool.read(id(0))?, pool.read(id(1))?];
    let _writers = [0, 1].map(|number| Task::waiting(pool.write_async(id(number))));
    drop(readers);
    assert_fails!(pool.resize(1), Error::AllPinned { .. });
    assert_eq!(pool.stats().resident, 1000);
    Ok(())
}

#[test]
fn a_write_in_flight_that_fails_refuses_it_before_a_page_is_evicted() -> Result<()> {
    let pool = Rig::new(4, 1, 4);
    visit(&pool, 0..4)?;
    (2..4).try_for_each(|number| pool.set(number, 1))?;
    let (go, may_fail) = std::sync::mpsc::channel::<()>();
    let (may_fail, writes) = (std::sync::Mutex::new(may_fail), pool.disk.count(Op::Write));
    pool.disk.set_rule(move |call| {
        let _ = may_fail.lock().unwrap().recv();
        (call.op == Op::Write).then_some(Fault::Fail(ErrorKind::TimedOut))
    });
    std::thread::scope(|scope| {
        scope.spawn(|| pool.flush_all().unwrap_err());
        eventually("it writes", || pool.disk.count(Op::Write) > writes);
        scope.spawn(|| assert_fails!(pool.resize(1), Error::Io { .. }));
        linger();
        drop(go);
    });
    assert_eq!(pool.stats().resident, 4);
    pool.disk.heal();
    Ok(())
}

#[test]
fn a_reader_of_a_page_that_is_being_written_counts_as_holding_it() -> Result<()> {
    let pool = Rig::new(8, 1, 8);
    visit(&pool, 0..8)?;
    pool.set(0, initial(0))?;
    make_read_mostly(&pool, id(0))?;
    let _readers = [pool.read(id(0))?, pool.read(id(1))?];
    let stall = pool.stall(Op::Write, 0);
    std::thread::scope(|scope| {
        scope.spawn(|| pool.flush(id(0)).unwrap());
        stall.wait_for(1);
        assert_fails!(pool.resize(1), Error::AllPinned { .. });
        drop(stall);
    });
    assert_eq!(pool.stats().resident, 8);
    Ok(())
}

#[test]
fn many_holds_on_few_pages_do_not_refuse_it() -> Result<()> {
    let pool = full_pool(2)?;
    let _pins = pin_all(&pool, (0..100).map(|turn| turn % 5))?;
    pool.resize(5)
}

#[test]
fn a_write_that_fails_refuses_it_before_a_page_is_evicted() -> Result<()> {
    for (instances, frames) in [(1, 5), (4, 5), (4, 500), (3, 980)] {
        let pool = full_pool(instances)?;
        let _pins = pin_all(&pool, 0..4)?;
        let before = (pool.snapshot(), resident(&pool));
        pool.disk.fail(Op::Write, ErrorKind::StorageFull);
        assert_fails!(pool.resize(frames), Error::Io { .. });
        assert_eq!((pool.snapshot(), resident(&pool)), before);
        pool.disk.heal();
    }
    Ok(())
}

#[test]
fn a_victim_behind_held_pages_is_written_before_a_page_is_evicted() -> Result<()> {
    let policies = [PolicyKind::Fifo, PolicyKind::Lru, PolicyKind::default()];
    // The front of the one instance is held, or all of one of two.
    for (instances, held) in [(1, [0, 1, 2, 3]), (2, [0, 2, 4, 6]), (2, [1, 3, 5, 7])] {
        for (policy, dirty) in policies
            .iter()
            .flat_map(|it| (0..8).map(move |at| (it, at)))
        {
            let pool = Rig::plain(builder(8, instances).policy(*policy), 8);
            let mut pins = Vec::new();
            for number in 0..8 {
                if number == dirty {
                    pool.set(number, 1)?;
                }
                pins.extend(Some(pool.pin(id(number))?).filter(|_| held.contains(&number)));
            }
            pool.disk.fail(Op::Write, ErrorKind::StorageFull);
            let left = pool.resize(5).map_or(8, |()| 5);
            assert_eq!(pool.stats().resident, left, "{policy:?} {held:?} {dirty}");
            pool.disk.heal();
        }
    }
    Ok(())
}

#[test]
fn other_threads_get_frames_meanwhile() -> Result<()> {
    let pool = full_pool(2)?;
    let _pins = pin_all(&pool, 0..10)?;
    let hold_many =
        |thread| pin_all(&pool, (0..400).map(|it| 10 + thread * 900 + it * 2)).map(drop);
    let shrink = || {
        for _ in 0..300 {
            assert_fails!(pool.resize(5), Error::AllPinned { .. });
            assert_eq!(pool.frames(), 1000);
        }
        Ok(())
    };
    against(2, hold_many, shrink)
}
