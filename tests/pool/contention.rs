//! Far more threads than frames, where the counters in the pages must add up.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pagepool::{BufferPool, Error, PageId, PolicyKind, Result};
use rand::prelude::*;

use crate::rig::*;

const THREADS: u64 = 32;
const PAGES: u64 = 13;

/// Increments a page in one of the ways there are. False if that way was refused.
fn try_increment(pool: &BufferPool, page: PageId, way: u32) -> Result<bool> {
    let guard = match way {
        0 => pool.try_write(page)?,
        1 => pool.read(page)?.try_upgrade().ok(),
        2 => Some(pool.pin(page)?.write()?),
        _ => Some(pool.write(page)?),
    };
    let Some(mut guard) = guard else {
        return Ok(false);
    };
    increment(&mut guard);
    let written = value(&guard);
    assert_eq!(value(&guard.downgrade()), written);
    Ok(true)
}

fn counters_add_up(pool: &Rig) -> Result<()> {
    let increments = [const { AtomicU64::new(0) }; PAGES as usize];
    on_threads(THREADS, |thread| {
        let mut rng = StdRng::seed_from_u64(thread);
        for _ in 0..1000 {
            let (number, way) = (rng.random_range(0..PAGES), rng.random_range(0..4));
            let count = &increments[number as usize];
            for _ in 0..rng.random_range(0..8) {
                let at_least = initial(number) + count.load(Relaxed);
                assert!(when_unpinned(|| pool.get(number)) >= at_least);
            }
            let done = when_unpinned(|| try_increment(pool, id(number), way));
            count.fetch_add(done.into(), Relaxed);
            if rng.random_ratio(1, 100) {
                pool.flush_all()?;
            }
        }
        Ok(())
    });
    for (count, number) in increments.into_iter().zip(0..) {
        assert_eq!(pool.get(number)?, initial(number) + count.into_inner());
    }
    assert_consistent(pool);
    Ok(())
}

#[test]
fn counters_add_up_in_one_frame() -> Result<()> {
    counters_add_up(&Rig::new(1, 1, PAGES))
}

#[test]
fn counters_add_up_with_more_instances_than_frames() -> Result<()> {
    counters_add_up(&Rig::new(3, 5, PAGES))
}

#[test]
fn counters_add_up_under_an_exact_policy() -> Result<()> {
    counters_add_up(&Rig::plain(builder(4, 2).policy(PolicyKind::Lru), PAGES))
}

#[test]
fn counters_add_up_with_doublewrite_and_the_background_writer() -> Result<()> {
    counters_add_up(&Rig::checked(builder(8, 2).background_writer(true), PAGES))
}

#[test]
fn every_request_counts_as_one_hit_or_one_miss() {
    let pool = Rig::new(8, 3, PAGES);
    on_threads(8, |thread| visit(&pool, (thread..PAGES).cycle().take(5000)));
    let stats = pool.stats();
    assert_eq!(stats.hits + stats.misses, 8 * 5000);
    assert_eq!(stats.reads, stats.evictions + stats.resident as u64);
}

#[test]
fn no_id_has_two_owners_while_threads_create_and_delete() {
    let (pool, owned) = (Rig::checked(builder(4, 3), 0), Mutex::new(HashSet::new()));
    on_threads(THREADS, |thread| {
        for _ in 0..300 {
            let mut guard = when_unpinned(|| pool.new_page());
            let page = guard.id();
            assert!(owned.lock().unwrap().insert(page));
            assert!(page.number() < THREADS && value(&guard) == 0);
            stamp(&mut guard, initial(thread));
            drop(guard);
            std::thread::yield_now();
            assert_eq!(when_unpinned(|| pool.get(page.number())), initial(thread));
            owned.lock().unwrap().remove(&page);
            pool.delete(page)?;
        }
        Ok(())
    });
    assert_eq!(pool.free_frames(), 4);
    assert_fails!(pool.read(id(0)), Error::PageNotFound(_));
}
