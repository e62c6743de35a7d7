//! What must hold whichever policy is chosen.

use std::thread;

use pagepool::{Access, BufferPool, Builder, Error, PageId, PolicyKind};

use crate::harness::{counting, eviction_order, is_resident, read, sized, uniform};

/// Pins all frames but one, churns through that one, and then pins it too.
pub fn check_pins_are_respected(builder: Builder) {
    let pool = counting(builder);
    let frames = pool.frames() as u64;
    let pin = |page: u64| pool.read(page.into()).unwrap();
    let mut guards: Vec<_> = (1..frames).map(pin).collect();
    read(&pool, uniform(1000..1020, 300));
    assert!((1..frames).all(|page| is_resident(&pool, page)));

    guards.push(pin(0));
    assert!(matches!(
        pool.read(2000.into()),
        Err(Error::AllPinned { .. })
    ));
    drop(guards.swap_remove(0));
    read(&pool, 2000..2010);
}

/// Counts in pages from several threads, with hints, prefetches, deletions and resizing.
pub fn check_nothing_is_lost(builder: Builder) {
    const PAGES: u64 = 200;
    const THREADS: usize = 4;
    const UPDATES: usize = 1500;
    let builder = builder.frames(48).max_frames(64).instances(3);
    let pool = &builder.background_writer(true).in_memory().unwrap();
    (0..PAGES).for_each(|_| drop(pool.new_page().unwrap()));
    thread::scope(|scope| {
        for thread in 0..THREADS {
            scope.spawn(move || {
                for (step, page) in uniform(0..PAGES, UPDATES + thread).skip(thread).enumerate() {
                    update(pool, page.into(), step);
                }
            });
        }
    });
    let count = |page: u64| usize::from(pool.read(page.into()).unwrap()[0]);
    assert_eq!((0..PAGES).map(count).sum::<usize>(), THREADS * UPDATES);
}

fn update(pool: &BufferPool, page: PageId, step: usize) {
    let access = if step.is_multiple_of(7) {
        Access::Scan
    } else {
        Access::Normal
    };
    pool.write_with(page, access).unwrap()[0] += 1;
    match step % 100 {
        0 => drop(pool.prefetch_range(page, 8)),
        30 => pool.resize(32 + step % 33).unwrap(),
        60 => {
            let scratch = pool.new_page().unwrap().id();
            // Another thread's read-ahead may hold it for a moment.
            assert!(matches!(
                pool.delete(scratch),
                Ok(()) | Err(Error::PagePinned(_))
            ));
        }
        _ => {}
    }
}

#[test]
fn pinned_pages_stay_and_the_last_unpinned_frame_is_found() {
    for &kind in PolicyKind::ALL {
        for (frames, instances) in [(1, 1), (2, 1), (100, 1), (100, 3)] {
            check_pins_are_respected(sized(frames).instances(instances).policy(kind));
        }
    }
}

#[test]
fn no_update_is_lost() {
    for &kind in PolicyKind::ALL {
        check_nothing_is_lost(sized(1).policy(kind));
    }
}

#[test]
fn the_eviction_order_lists_each_resident_page_once() {
    for &kind in PolicyKind::ALL {
        let pool = counting(sized(100).instances(3).policy(kind));
        read(&pool, uniform(0..300, 3000));
        let mut listed = eviction_order(&pool);
        listed.sort_unstable();
        let resident: Vec<_> = (0..300).filter(|&page| is_resident(&pool, page)).collect();
        assert_eq!((listed.len(), listed), (100, resident), "{kind}");
    }
}
