//! Guards and pins: who excludes whom.

use std::thread;

use pagepool::{Error, Result};

use crate::futures::Task;
use crate::rig::*;
use crate::watchdog::Watchdog;

/// Runs `test` on page 0 with each of the two kinds of read latch.
fn with_counted_and_announced_readers(test: impl Fn(&Rig) -> Result<()>) -> Result<()> {
    for (read_mostly, outgrown) in [(false, false), (true, false), (true, true)] {
        let pool = Rig::new(4, 2, 16);
        // Readers may take another path while every page so far has fitted.
        if outgrown {
            visit(&pool, 8..16)?;
        }
        if read_mostly {
            make_read_mostly(&pool, id(0))?;
        }
        test(&pool)?;
        assert_eq!(pool.snapshot().pinned, 0);
        assert_consistent(&pool);
    }
    Ok(())
}

/// Whether another thread could read, and write, page 0 now.
fn others_can(pool: &Rig) -> (bool, bool) {
    let attempt = || {
        let read = pool.try_read(id(0)).unwrap().is_some();
        (read, pool.try_write(id(0)).unwrap().is_some())
    };
    thread::scope(|scope| scope.spawn(attempt).join().unwrap())
}

#[test]
fn readers_share_a_page_and_a_writer_has_it_alone() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        let reader = pool.read(id(0))?;
        assert_eq!(others_can(pool), (true, false));
        assert_eq!(pool.state(0), Some((1, false)), "a refusal dirties nothing");
        drop(reader);
        let writer = pool.write(id(0))?;
        assert_eq!(others_can(pool), (false, false));
        assert_eq!(pool.state(0), Some((1, true)));
        drop(writer);
        assert_eq!(others_can(pool), (true, true));
        Ok(())
    })
}

#[test]
fn trying_loads_a_page_that_is_not_resident() -> Result<()> {
    let pool = Rig::new(4, 1, 2);
    assert_eq!(value(&pool.try_read(id(0))?.unwrap()), initial(0));
    assert_eq!(value(&pool.try_write(id(1))?.unwrap()), initial(1));
    assert_eq!(
        [0, 1].map(|page| pool.state(page)),
        [Some((0, false)), Some((0, true))]
    );
    Ok(())
}

#[test]
fn a_writer_waits_for_readers_and_new_readers_wait_for_it() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        thread::scope(|scope| {
            let first = pool.read(id(0))?;
            let writer = spawn_blocked(scope, pool, || pool.set(0, 7));
            let late = spawn_blocked(scope, pool, || pool.get(0));
            assert_eq!(value(&first), initial(0));
            drop(first);
            assert_eq!(late.join().unwrap()?, 7);
            writer.join().unwrap()
        })
    })
}

#[test]
fn a_held_page_stays_while_all_others_come_and_go() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        let (reader, writer, pin) = (pool.read(id(0))?, pool.write(id(1))?, pool.pin(id(2))?);
        visit(pool, (3..16).cycle().take(200))?;
        assert_eq!((value(&reader), value(&writer)), (initial(0), initial(1)));
        assert_eq!(pool.state(2), Some((1, false)));
        assert_eq!(value(&pin.read()?), initial(2));
        Ok(())
    })
}

#[test]
fn a_pin_blocks_nobody_and_gives_latches() -> Result<()> {
    let pool = Rig::new(4, 1, 1);
    let writer = pool.write(id(0))?;
    let pin = pool.pin(id(0))?;
    assert!(pin.try_read()?.is_none() && pin.try_write()?.is_none());
    drop(writer);
    assert_eq!(others_can(&pool), (true, true));
    let before = pool.stats();
    stamp(&mut pin.write()?, 5);
    increment(&mut pin.try_write()?.unwrap());
    let readers = (pin.read()?, pin.try_read()?.unwrap());
    assert_eq!((pin.id(), pool.state(0)), (id(0), Some((3, true))));
    assert_eq!(pool.stats(), before, "these are not accesses");
    drop(pin);
    assert_eq!((value(&readers.0), value(&readers.1)), (6, 6));
    assert_eq!(pool.state(0), Some((2, true)));
    Ok(())
}

#[test]
fn only_a_sole_reader_upgrades() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        let (first, second) = (pool.read(id(0))?, pool.read(id(0))?);
        let first = first.try_upgrade().unwrap_err();
        assert_eq!(pool.state(0), Some((2, false)));
        assert_eq!(others_can(pool), (true, false));
        drop(second);
        let _pins_do_not_count = pool.pin(id(0))?;
        let mut writer = first.try_upgrade().unwrap();
        assert_eq!(others_can(pool), (false, false));
        assert_fails!(pool.read(id(0)), Error::WouldDeadlock(_));
        stamp(&mut writer, 3);
        drop(writer);
        pool.flush_all()?;
        assert_eq!(pool.stored(0), 3);
        Ok(())
    })
}

#[test]
fn an_upgrade_yields_to_a_waiting_writer() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        thread::scope(|scope| {
            let reader = pool.read(id(0))?;
            let writer = spawn_blocked(scope, pool, || pool.set(0, 7));
            assert_eq!(value(&reader.try_upgrade().unwrap_err()), initial(0));
            writer.join().unwrap()
        })
    })
}

#[test]
fn a_downgrade_lets_readers_in_but_no_writer() -> Result<()> {
    let pool = Rig::new(4, 1, 1);
    thread::scope(|scope| {
        let mut page = pool.write(id(0))?;
        let reader = spawn_blocked(scope, &pool, || pool.get(0));
        stamp(&mut page, 1);
        let page = page.downgrade();
        assert_eq!(reader.join().unwrap()?, 1);

        let page = page.try_upgrade().unwrap();
        let writer = spawn_blocked(scope, &pool, || pool.set(0, 2));
        let page = page.downgrade();
        linger();
        assert_eq!(value(&page), 1);
        drop(page);
        writer.join().unwrap()
    })
}

#[test]
fn a_second_latch_that_would_wait_for_the_first_is_an_error() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        let (reader, pin) = (pool.read(id(0))?, pool.pin(id(0))?);
        assert_fails!(pool.write(id(0)), Error::WouldDeadlock(page) if page == id(0));
        assert_fails!(pool.write_owned(id(0)), Error::WouldDeadlock(_));
        assert_fails!(pin.write(), Error::WouldDeadlock(_));
        assert!(pool.try_write(id(0))?.is_none());
        drop(reader);
        let _writer = pool.write(id(0))?;
        assert_fails!(pool.read(id(0)), Error::WouldDeadlock(_));
        assert_fails!(pool.write(id(0)), Error::WouldDeadlock(_));
        assert_fails!(pin.read(), Error::WouldDeadlock(_));
        assert!(pool.try_read(id(0))?.is_none());
        Ok(())
    })
}

#[test]
fn a_second_read_passes_a_waiting_writer() -> Result<()> {
    with_counted_and_announced_readers(|pool| {
        thread::scope(|scope| {
            let first = pool.read(id(0))?;
            let writers = [1, 2].map(|new| spawn_blocked(scope, pool, move || pool.set(0, new)));
            linger();
            assert_eq!(pool.get(0)?, initial(0));
            drop(first);
            (writers.into_iter()).try_for_each(|writer| writer.join().unwrap())
        })
    })
}

#[cfg(target_os = "linux")]
#[test]
fn waiters_use_no_processor_time() -> Result<()> {
    use crate::support::Op;

    /// Of the calling thread, in hundredths of a second.
    fn processor_time() -> u64 {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        let user_and_system = fields.skip(11).take(2);
        user_and_system
            .map(|time| time.parse::<u64>().unwrap())
            .sum()
    }

    let pool = &Rig::new(3, 1, 4);
    thread::scope(|scope| {
        let guards = (pool.write(id(0))?, pool.read(id(1))?);
        let stall = pool.stall(Op::Read, 2);
        scope.spawn(|| pool.get(2));
        stall.wait_for(1);
        // For a writer, for a reader, for another's read, and for a frame.
        let waiters = [0, 1, 2, 3].map(|number| {
            scope.spawn(move || {
                when_unpinned(|| pool.set(number, 1));
                processor_time()
            })
        });
        thread::sleep(std::time::Duration::from_secs(1));
        drop((guards, stall));
        let times = waiters.map(|waiter| waiter.join().unwrap());
        assert!(times.iter().all(|&time| time < 10), "{times:?}");
        Ok(())
    })
}

#[test]
fn a_task_gets_its_turn_among_threads_that_starve() -> Result<()> {
    let (_watchdog, pool) = (Watchdog::start(), Rig::new(1, 1, 1));
    let hold_long = |_| {
        let _guard = pool.write(id(0))?;
        thread::sleep(std::time::Duration::from_millis(10));
        Ok(())
    };
    against(4, hold_long, || {
        linger();
        (0..3).try_for_each(|_| Task::run(pool.write_async(id(0))).map(drop))
    })
}
