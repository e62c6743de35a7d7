//! What goes on while the disk is busy.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use pagepool::{Error, FileOptions, IoOp, PolicyKind, Result};

use crate::rig::*;
use crate::support::Op;

#[test]
fn threads_that_miss_the_same_page_share_one_read() {
    let pool = Rig::new(4, 2, 1);
    let before = pool.disk.count(Op::Read);
    thread::scope(|scope| {
        let stall = pool.stall(Op::Read, 0);
        scope.spawn(|| on_threads(8, |_| visit(&pool, [0])));
        stall.wait_for(1);
        linger();
    });
    assert_eq!(pool.disk.count(Op::Read) - before, 1);
    let stats = pool.stats();
    assert_eq!((stats.hits, stats.misses, stats.reads), (7, 1, 1));
}

/// Stalls the `op` on page 0 that `cause` leads to, and meanwhile uses the same instance in full.
fn instance_works_during(op: Op, cause: fn(&Rig) -> Result<()>) -> Result<()> {
    // Under an exact policy even hits need the instance's lock.
    for policy in [PolicyKind::default(), PolicyKind::Lru] {
        let pool = Rig::plain(builder(3, 1).policy(policy), 16);
        thread::scope(|scope| {
            let (stall, other_frames) = (pool.stall(op, 0), pin_all(&pool, 14..16)?);
            let stalled = scope.spawn(|| cause(&pool));
            stall.wait_for(1);
            drop(other_frames);
            for number in 8..16 {
                pool.set(number, 1)?;
                pool.flush(id(number))?;
                pool.discard(id(number))?;
            }
            assert!(!stalled.is_finished());
            drop(stall);
            stalled.join().unwrap()
        })?;
    }
    Ok(())
}

#[test]
fn no_instance_is_locked_during_a_read() -> Result<()> {
    instance_works_during(Op::Read, |pool| visit(pool, [0]))
}

#[test]
fn no_instance_is_locked_during_a_flush() -> Result<()> {
    instance_works_during(Op::Write, |pool| pool.set(0, 1).and(pool.checkpoint()))
}

#[test]
fn no_instance_is_locked_during_an_eviction() -> Result<()> {
    instance_works_during(Op::Write, |pool| {
        pool.set(0, 1)?;
        visit(pool, [1])
    })
}

#[test]
fn no_instance_is_locked_during_a_sync() -> Result<()> {
    let pool = Rig::checked(builder(8, 1), 4);
    pool.set(0, 1)?;
    thread::scope(|scope| {
        let stall = pool.disk.stall(|call| call.op == Op::Sync);
        let checkpoint = scope.spawn(|| pool.checkpoint());
        stall.wait_for(1);
        visit(&pool, 1..4)?;
        pool.delete(pool.new_page().map(|page| page.id())?)?;
        assert!(!checkpoint.is_finished());
        drop(stall);
        checkpoint.join().unwrap()
    })
}

#[test]
fn a_frame_that_is_busy_with_a_write_is_waited_for() -> Result<()> {
    let waiters: [fn(&Rig) -> Result<()>; 3] = [
        |pool| visit(pool, [1]),
        |pool| pool.new_page().map(drop),
        |pool| pool.discard(id(0)),
    ];
    for waiter in waiters {
        let pool = Rig::new(1, 1, 2);
        pool.set(0, 1)?;
        thread::scope(|scope| {
            let stall = pool.stall(Op::Write, 0);
            scope.spawn(|| pool.flush_all().unwrap());
            stall.wait_for(1);
            let waiter = scope.spawn(|| waiter(&pool));
            linger();
            assert!(!waiter.is_finished());
            drop(stall);
            waiter.join().unwrap()
        })?;
        assert_eq!(pool.get(0)?, 1);
    }
    Ok(())
}

#[test]
fn a_failed_read_names_the_page_and_frees_the_frame() -> Result<()> {
    let pool = Rig::new(2, 1, 8);
    pool.disk.fail(Op::Read, ErrorKind::TimedOut);
    let error = pool.read(id(5)).unwrap_err();
    assert!(
        error.to_string().starts_with("cannot read page 5: "),
        "{error}"
    );
    assert_fails!(Err::<(), _>(error), Error::Io { op: IoOp::Read, page, error, .. }
        if page == Some(id(5)) && error.kind() == ErrorKind::TimedOut);
    assert_eq!((pool.free_frames(), pool.state(5)), (2, None));
    pool.disk.heal();
    visit(&pool, [5])
}

#[test]
fn pages_that_collide_in_the_page_table_are_all_found() -> Result<()> {
    let pool = builder(256, 3).in_memory()?;
    let numbers = || (0..256).map(|step| step << 12);
    for number in numbers() {
        stamp(&mut pool.new_page_at(id(number))?, initial(number));
    }
    numbers()
        .step_by(2)
        .try_for_each(|number| pool.delete(id(number)))?;
    visit(&pool, numbers().skip(1).step_by(2))?;
    assert_eq!((pool.stats().hits, pool.stats().misses), (128, 0));
    Ok(())
}

#[test]
fn a_page_does_not_exist_while_its_creation_waits_for_a_frame() -> Result<()> {
    let checked = FileOptions::new().doublewrite(false);
    for is_plain in [true, false] {
        let settings = builder(2, 1).policy(PolicyKind::Fifo);
        let pool = match is_plain {
            true => Rig::plain(settings, 3),
            false => Rig::checked(settings.file_options(checked.clone()), 3),
        };
        pool.set(0, 1)?;
        visit(&pool, [1])?;
        // The write of the creation's victim waits between two meetings.
        let meeting = Arc::new(Barrier::new(2));
        let (theirs, first) = (meeting.clone(), AtomicBool::new(true));
        pool.disk.set_rule(move |call| {
            let is_victim = call.op == Op::Write && first.swap(false, SeqCst);
            let _ = is_victim.then(|| (theirs.wait(), theirs.wait()));
            None
        });
        thread::scope(|scope| {
            let creation = scope.spawn(|| pool.new_page_at(id(9)).map(drop));
            meeting.wait();
            let meanwhile = (pool.get(9), pool.main_file().page_count());
            let rival = pool.new_page_at(id(9)).map(|mut page| stamp(&mut page, 7));
            meeting.wait();
            assert_fails!(meanwhile.0, Error::PageNotFound(_));
            assert_eq!((meanwhile.1?, rival?), (3, ()));
            assert_fails!(creation.join().unwrap(), Error::PageExists(_));
            Ok::<_, Error>(())
        })?;
        assert_eq!((pool.get(9)?, pool.get(0)?), (7, 1));
        assert_consistent(&pool);
    }
    Ok(())
}

#[test]
fn a_creation_that_is_refused_evicts_nothing() -> Result<()> {
    for pool in [Rig::checked(builder(2, 1), 3), Rig::new(2, 1, 3)] {
        visit(&pool, 0..2)?;
        for pinned in [0, 2] {
            let _pins = pin_all(&pool, 0..pinned)?;
            assert_fails!(pool.new_page_at(id(2)), Error::PageExists(_));
            assert_fails!(pool.new_page_at(id(1 << 30)), Error::InvalidConfig { .. });
            assert_eq!(resident(&pool), [id(0), id(1)]);
        }
    }
    Ok(())
}
