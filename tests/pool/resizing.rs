//! Changing the pool's size while it runs.

use std::io::ErrorKind;

use pagepool::{Error, Lsn, PolicyKind, Result};

use crate::rig::*;
use crate::support::Op;
use crate::watchdog::Watchdog;

/// Checks that exactly `frames` pages fit.
#[track_caller]
fn assert_holds(pool: &Rig, frames: usize) -> Result<()> {
    assert_eq!(pool.frames(), frames);
    let _pins = pin_all(pool, 0..frames as u64)?;
    assert_fails!(pool.pin(id(frames as u64)), Error::AllPinned { .. });
    assert_consistent(pool);
    Ok(())
}

#[test]
fn any_size_up_to_the_ceiling_holds_exactly_that_many_pages() -> Result<()> {
    let pool = Rig::plain(builder(10, 3).max_frames(64), 65);
    // Before any frame is used too.
    pool.resize(4)?;
    for frames in [20, 1, 64, 64, 7, 8, 63, 2] {
        pool.resize(frames)?;
        assert_holds(&pool, frames)?;
        visit(&pool, 0..65)?;
    }
    for frames in [0, 65, usize::MAX] {
        assert_fails!(pool.resize(frames), Error::InvalidConfig { .. });
    }
    assert_fails!(pool.resize_bytes(PAGE - 1), Error::InvalidConfig { .. });
    assert_holds(&pool, 2)
}

#[test]
fn growing_keeps_every_page() -> Result<()> {
    let pool = Rig::plain(builder(8, 2).max_frames(32), 32);
    visit(&pool, 0..8)?;
    pool.resize_bytes(32 * PAGE)?;
    visit(&pool, (0..32).chain(0..32))?;
    assert_eq!((pool.stats().misses, pool.stats().evictions), (32, 0));
    Ok(())
}

#[test]
fn shrinking_writes_dirty_pages_back() -> Result<()> {
    let pool = Rig::new(300, 3, 300);
    (0..300).try_for_each(|number| pool.set(number, number))?;
    pool.resize(10)?;
    assert_consistent(&pool);
    for number in 0..300 {
        let is_dirty = pool.state(number).is_some_and(|(_, dirty)| dirty);
        assert!(is_dirty || pool.stored(number) == number);
    }
    assert!((0..300).all(|number| pool.get(number).unwrap() == number));
    Ok(())
}

#[test]
fn the_pages_that_the_policy_prefers_survive_a_shrink_whole() -> Result<()> {
    let pool = Rig::plain(builder(64, 1).policy(PolicyKind::Lru), 64);
    for number in 0..64 {
        pool.write(id(number))?.set_lsn(Lsn::from(number));
    }
    pool.resize(8)?;
    assert_eq!(pool.eviction_order(), Vec::from_iter((56..64).map(id)));
    for number in 56..64 {
        let page = pool.read(id(number))?;
        assert_eq!((value(&page), page.lsn()), (initial(number), number.into()));
    }
    assert_eq!(pool.stats().misses, 64);
    Ok(())
}

#[test]
fn held_pages_stay_where_they_are() -> Result<()> {
    // Pages as large as the system's, so that the memory of their neighbours is given back.
    let pool = builder(64, 2).page_size(4096).in_memory()?;
    populate(&pool, pagepool::FileId::MAIN, 64)?;
    make_read_mostly(&pool, id(63))?;
    let (announced, counted) = (pool.read(id(63))?, pool.read(id(61))?);
    let (mut writer, pin) = (pool.write(id(50))?, pool.pin(id(40))?);
    pool.resize(4)?;
    increment(&mut writer);
    assert_fails!(pool.read(id(0)), Error::AllPinned { frames: 4, .. });
    let values = [&*announced, &counted, &writer, &pin.read()?].map(value);
    assert_eq!(values, [63, 61, 51, 40].map(initial));
    drop((announced, counted, writer, pin));
    visit(&pool, (0..50).chain(51..64))?;
    assert_eq!(value(&pool.read(id(50))?), initial(51));
    Ok(())
}

#[test]
fn a_shrink_that_cannot_be_done_leaves_the_size_and_the_pages() -> Result<()> {
    let pool = Rig::new(16, 2, 17);
    let pins = pin_all(&pool, 0..5)?;
    assert_fails!(pool.resize(4), Error::AllPinned { .. });
    drop(pins);
    assert_holds(&pool, 16)?;
    (0..12).try_for_each(|number| pool.set(number, number))?;
    pool.disk.fail(Op::Write, ErrorKind::StorageFull);
    assert_fails!(pool.resize(4), Error::Io { .. });
    assert_holds(&pool, 16)?;
    pool.disk.heal();
    pool.resize(4)?;
    assert!((0..12).all(|number| pool.get(number).unwrap() == number));
    Ok(())
}

#[test]
fn threads_go_on_while_the_size_changes() -> Result<()> {
    let pool = Rig::plain(builder(8, 3).max_frames(64), 48);
    let increment_own = |thread: u64| {
        for number in (thread..48).step_by(3) {
            let before = pool.get(number)?;
            increment(&mut pool.write(id(number))?);
            assert_eq!(pool.get(number)?, before + 1);
        }
        Ok(())
    };
    // With a frame for each thread, no request may find the pool full.
    let mut sizes = [64, 3, 40, 20, 4].into_iter().cycle().take(500);
    against(3, increment_own, || {
        sizes.try_for_each(|frames| {
            std::thread::yield_now();
            pool.resize(frames)
        })
    })?;
    assert_holds(&pool, 4)
}

#[test]
fn a_shrink_ends_though_more_misses_are_in_flight_than_it_leaves_frames() -> Result<()> {
    let (_watchdog, pool) = (Watchdog::start(), Rig::new(64, 2, 3200));
    pool.disk.set_rule(|_| {
        std::thread::sleep(std::time::Duration::from_millis(1));
        None
    });
    let miss = |thread: u64| {
        (thread * 100..)
            .take(100)
            .try_for_each(|number| match pool.read(id(number)) {
                Err(Error::AllPinned { .. }) => Ok(()),
                guard => guard.map(drop),
            })
    };
    against(32, miss, || {
        linger();
        // The threads' guards may refuse it now and then.
        while pool.resize(4).is_err() {}
        Ok(())
    })?;
    assert_holds(&pool, 4)
}
