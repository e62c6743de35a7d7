//! Files that fit their pool, where readers take the shortest paths, and what disturbs those.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use pagepool::{Error, FileId, Result};

use crate::futures::Task;
use crate::rig::*;
use crate::support::{SimDisk, eventually};

const PAGES: u64 = 4;

/// Reads in long runs, while `disturb` is called `rounds` times with a page to increment.
fn readers_see_only_whole_changes(
    rounds: u64,
    disturb: impl Fn(&Rig, u64, &dyn Fn(&mut [u8])) -> Result<()> + Sync,
) -> Result<()> {
    let pool = Rig::plain(builder(16, 2).max_frames(32), PAGES);
    // Only the latches order these.
    let expected = [0, 1, 2, 3].map(|number| AtomicU64::new(initial(number)));
    let read = |thread| {
        for turn in 0..400 {
            let number = turn % PAGES;
            let page = pool.read(id(number))?;
            let before = expected[number as usize].load(Relaxed);
            // Others get to run while a guard is held, also on one core.
            if turn == thread {
                thread::yield_now();
            }
            assert_eq!((page.id(), value(&page)), (id(number), before));
        }
        Ok(())
    };
    against(PAGES, read, || {
        (0..rounds).try_for_each(|round| {
            let (number, hits) = (round % PAGES, pool.stats().hits);
            eventually("readers are back", || pool.stats().hits > hits + 400);
            disturb(&pool, number, &|page| {
                increment(page);
                expected[number as usize].fetch_add(1, Relaxed);
            })
        })
    })?;
    for (expected, number) in expected.into_iter().zip(0..) {
        assert_eq!(pool.get(number)?, expected.into_inner());
    }
    assert_consistent(&pool);
    Ok(())
}

#[test]
fn every_kind_of_writer_waits_for_them() -> Result<()> {
    let turn = AtomicU64::new(0);
    readers_see_only_whole_changes(300, |pool, number, change| {
        let page = id(number);
        match turn.fetch_add(1, Relaxed) % 5 {
            0 => change(&mut pool.write(page)?),
            1 => change(&mut pool.write_owned(page)?),
            2 => change(&mut Task::run(pool.write_async(page))?),
            3 => drop(pool.try_write(page)?.map(|mut it| change(&mut it))),
            _ => drop(pool.read(page)?.try_upgrade().map(|mut it| change(&mut it))),
        }
        Ok(())
    })
}

#[test]
fn their_pages_are_not_dropped_under_them() -> Result<()> {
    readers_see_only_whole_changes(200, |pool, number, change| {
        match pool.discard(id(number)) {
            Ok(()) | Err(Error::PagePinned(_)) => {}
            failure => return failure,
        }
        change(&mut pool.write(id(number))?);
        pool.flush(id(number))
    })
}

#[test]
fn they_go_on_while_the_pool_is_outgrown() -> Result<()> {
    for _ in 0..10 {
        readers_see_only_whole_changes(10, |pool, number, change| {
            pool.resize([32, 16, 6, 8][number as usize])?;
            for _ in 0..2 {
                stamp(&mut pool.new_page()?, 1);
            }
            change(&mut pool.write(id(number))?);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_much_read_page_that_is_gone_is_not_found_in_its_old_frame() -> Result<()> {
    let removals: [fn(&Rig) -> Result<()>; 2] = [
        |pool| pool.main_file().set_page_count(0),
        |pool| pool.detach(FileId::MAIN),
    ];
    for remove in removals {
        let pool = Rig::new(1, 1, 1);
        make_read_mostly(&pool, id(0))?;
        remove(&pool)?;
        assert!(pool.read(id(0)).is_err());
        let other = pool.attach_storage(FileId::MAX, SimDisk::default(), PLAIN)?;
        let successor = other.new_page()?.id();
        make_read_mostly(&pool, successor)?;
        assert!(pool.read(id(0)).is_err());
    }
    Ok(())
}

#[test]
fn hits_are_counted_with_any_instance_count() -> Result<()> {
    for instances in [1, 3, 255, 256, 257, 1000] {
        let pool = Rig::new(1000, instances, 1000);
        visit(&pool, (0..1000).cycle().take(10_000))?;
        for (instance, stats) in pool.instance_stats().iter().enumerate() {
            let pages = (1000 - instance).div_ceil(instances) as u64;
            assert_eq!((stats.hits, stats.misses), (9 * pages, pages));
        }
    }
    Ok(())
}
