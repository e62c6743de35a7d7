//! Leaks, panics, and more guards and threads than the fast path has room for.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::{iter, mem, thread};

use pagepool::{Error, FileId, Result};

use crate::isolated::in_own_process;
use crate::rig::*;
use crate::support::{Op, SimDisk};
use crate::watchdog::Watchdog;

#[test]
fn a_leaked_guard_holds_its_own_page_and_nothing_else() -> Result<()> {
    let pool = Rig::new(4, 2, 20);
    make_read_mostly(&pool, id(0))?;
    // The threads that come later take over this one's slots.
    on_threads(1, |_| {
        mem::forget((pool.read(id(0))?, pool.write(id(1))?, pool.pin(id(2))?));
        Ok(())
    });
    on_threads(1, |_| visit(&pool, (3..20).chain([0, 2])));
    assert!(pool.try_write(id(0))?.is_none() && pool.try_read(id(1))?.is_none());
    for number in 0..3 {
        assert_fails!(pool.discard(id(number)), Error::PagePinned(_));
    }
    assert_eq!(pool.snapshot().pinned, 3);
    Ok(())
}

#[test]
fn closing_saves_the_pages_of_leaked_guards() -> Result<()> {
    let (_watchdog, disk) = (Watchdog::start(), SimDisk::default());
    let settings = builder(4, 2).background_writer(true);
    let pool = settings.clone().open_storage(disk.clone())?;
    populate(&pool, FileId::MAIN, 4)?;
    make_read_mostly(&pool, id(0))?;
    mem::forget((pool.read(id(0))?, pool.write(id(1))?, pool.pin(id(2))?));
    on_threads(1, |_| pool.write(id(3)).map(mem::forget));
    pool.close()?;
    visit(&settings.open_storage(disk)?, 0..4)
}

#[test]
fn a_guard_leaked_in_one_pool_does_not_haunt_the_next() -> Result<()> {
    for _ in 0..300 {
        let pool = builder(1, 1).in_memory()?;
        drop(pool.new_page()?);
        make_read_mostly(&pool, id(0))?;
        assert!(pool.try_write(id(0))?.is_some());
        mem::forget(pool.read(id(0))?);
    }
    Ok(())
}

#[test]
fn leaking_without_end_is_an_error_and_not_an_overflow() -> Result<()> {
    let pool = Rig::new(2, 1, 2);
    let leak_pin = || pool.pin(id(0)).map(mem::forget);
    let leak_reader = || pool.read(id(1)).map(mem::forget);
    for leak in [&leak_pin as &dyn Fn() -> Result<()>, &leak_reader] {
        let outcome = (0..1 << 24).try_for_each(|_| leak());
        assert_fails!(outcome, Error::TooManyPins(_));
    }
    assert!(pool.try_write(id(1))?.is_none());
    assert_fails!(pool.new_page(), Error::AllPinned { .. });
    Ok(())
}

#[test]
fn a_panic_releases_its_guards_and_keeps_their_changes() -> Result<()> {
    let pool = Rig::new(3, 1, 3);
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let _held = (pool.read(id(1)).unwrap(), pool.pin(id(2)).unwrap());
        let mut page = pool.write(id(0)).unwrap();
        stamp(&mut page, 1);
        panic!("on purpose");
    }));
    assert!(outcome.is_err());
    assert_eq!(pool.snapshot().pinned, 0);
    pool.checkpoint()?;
    assert_eq!(pool.stored(0), 1);
    Ok(())
}

#[test]
fn a_pool_that_a_panic_drops_saves_its_pages() -> Result<()> {
    let disk = SimDisk::default();
    let pool = builder(4, 1).open_storage(disk.clone())?;
    let owner = thread::spawn(move || {
        populate(&pool, FileId::MAIN, 3).unwrap();
        let _held = pool.write(id(0));
        panic!("on purpose");
    });
    assert!(owner.join().is_err());
    visit(&builder(4, 1).open_storage(disk)?, 0..3)
}

#[test]
fn a_panic_in_the_storage_is_an_error_also_at_close() -> Result<()> {
    let rig = Rig::new(2, 1, 3);
    rig.set(0, 1)?;
    rig.disk
        .set_rule(|call| panic!("on purpose, in {:?}", call.op));
    assert_fails!(rig.read(id(1)), Error::Io { .. });
    assert_fails!(rig.flush(id(0)), Error::Io { .. });
    assert_consistent(&rig);
    let pool = std::sync::Arc::into_inner(rig.pool).unwrap();
    assert_fails!(pool.close(), Error::Io { .. });
    assert_eq!(rig.disk.count(Op::Write), 2);
    Ok(())
}

#[test]
fn one_thread_holds_a_thousand_guards() -> Result<()> {
    let pool = Rig::new(1000, 3, 1001);
    (0..20).try_for_each(|number| make_read_mostly(&pool, id(number)))?;
    let readers = (0..500).map(|number| pool.read(id(number)));
    let readers = readers.collect::<Result<Vec<_>>>()?;
    let writers = (500..1000).map(|number| pool.write(id(number)));
    let writers = writers.collect::<Result<Vec<_>>>()?;
    assert_eq!(pool.snapshot().pinned, 1000);
    assert_consistent(&pool);
    assert_fails!(pool.read(id(1000)), Error::AllPinned { .. });
    for number in 0..1000 {
        assert!(pool.try_write(id(number))?.is_none());
    }
    for number in 0..256 {
        assert_fails!(pool.write(id(number)), Error::WouldDeadlock(_));
    }
    let upgraded = readers.into_iter().map(|page| page.try_upgrade().unwrap());
    for (page, number) in iter::zip(upgraded.chain(writers), 0..) {
        assert_eq!(value(&page.downgrade()), initial(number));
    }
    assert_eq!(pool.snapshot().pinned, 0);
    visit(&pool, [1000])
}

#[test]
fn over_a_thousand_threads_hold_guards_at_once() {
    const THREADS: u64 = 1100;
    in_own_process(|| {
        let pool = Rig::new(4, 2, 2);
        make_read_mostly(&pool, id(0))?;
        let (hits, all) = (pool.stats().hits, Barrier::new(THREADS as usize));
        on_threads(THREADS, |_| {
            let reader = pool.read(id(0));
            let is_leader = all.wait().is_leader();
            let seen = is_leader.then(|| (pool.state(0), pool.snapshot().pinned));
            all.wait();
            let holds = THREADS as usize;
            assert!(seen.is_none_or(|seen| seen == (Some((holds, false)), holds)));
            assert_eq!(value(&reader?), initial(0));
            increment(&mut pool.write(id(0))?);
            Ok(())
        });
        assert_eq!(pool.stats().hits - hits, 2 * THREADS);
        assert_eq!(pool.get(0)?, initial(0) + THREADS);
        assert_consistent(&pool);
        Ok(())
    });
}
