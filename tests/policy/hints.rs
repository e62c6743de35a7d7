//! Scans and prefetches under the default policy.

use std::ops::Range;
use std::sync::Barrier;
use std::thread;

use pagepool::{Access, BufferPool};

use crate::harness::{counting, is_resident, read, sized, uniform};

const FRAMES: u64 = 2048;
const HOT: Range<u64> = 0..FRAMES * 9 / 10;
const TABLE: Range<u64> = 100_000..100_000 + 10 * FRAMES;

fn with_hot_set(instances: usize) -> BufferPool {
    let pool = counting(sized(FRAMES as usize).instances(instances));
    read(&pool, uniform(HOT, 50_000));
    assert!(HOT.into_iter().all(|page| is_resident(&pool, page)));
    pool
}

fn scan(pool: &BufferPool, pages: impl Iterator<Item = u64>, access: Access) {
    pages.for_each(|page| drop(pool.read_with(page.into(), access).unwrap()));
}

/// The points of hit rate that the hot set loses to a scan on another thread, which reads as many
/// pages as it does.
fn cost_of_scan(pool: &BufferPool, access: Access) -> f64 {
    const ROUND: usize = 256;
    let hot: Vec<_> = uniform(HOT, TABLE.count()).collect();
    let round_start = Barrier::new(2);
    let mut misses = 0;
    thread::scope(|scope| {
        scope.spawn(|| {
            for first in TABLE.step_by(ROUND) {
                round_start.wait();
                scan(pool, (first..).take(ROUND), access);
            }
        });
        for round in hot.chunks(ROUND) {
            round_start.wait();
            for &page in round {
                misses += u32::from(!is_resident(pool, page));
                drop(pool.read(page.into()).unwrap());
            }
        }
    });
    let cost = 100.0 * f64::from(misses) / hot.len() as f64;
    println!(
        "{access:?} on {} instances costs {cost:.2}",
        pool.instances()
    );
    cost
}

#[test]
fn a_hinted_scan_reads_ahead_and_costs_a_hot_set_under_a_point() {
    for instances in [1, 4] {
        let pool = with_hot_set(instances);
        let before = pool.stats();
        assert!(cost_of_scan(&pool, Access::Scan) < 1.0);
        let (after, scanned) = (pool.stats(), TABLE.count() as u64);
        assert!(after.prefetches > scanned * 9 / 10, "{after:?}");
        assert!(
            after.reads - before.reads < scanned * 21 / 20,
            "read twice: {after:?}"
        );
    }
}

#[test]
fn an_unhinted_scan_costs_a_hot_set_under_three_points() {
    for instances in [1, 4] {
        assert!(cost_of_scan(&with_hot_set(instances), Access::Normal) < 3.0);
    }
}

/// Displacing the earlier pages teaches the policy to favour recency, which a scan would exploit.
#[test]
fn an_unhinted_scan_spares_a_hot_set_that_has_just_displaced_other_pages() {
    for (instances, scanned_per_hot_read) in [(1, 1), (4, 1), (1, 4), (4, 4), (1, 16)] {
        let pool = counting(sized(FRAMES as usize).instances(instances));
        read(&pool, 500_000..500_000 + 2 * FRAMES);
        read(&pool, uniform(HOT, 50_000));
        let hot = uniform(HOT, TABLE.count() / scanned_per_hot_read);
        let rates: Vec<_> = (TABLE.step_by(scanned_per_hot_read).zip(hot))
            .map(|(first, page)| {
                scan(&pool, (first..).take(scanned_per_hot_read), Access::Normal);
                read(&pool, [page])
            })
            .collect();
        let cost = 100.0 - rates.iter().sum::<f64>() / rates.len() as f64;
        println!("{scanned_per_hot_read} to 1 on {instances} instances costs {cost:.2}");
        // At 16 to 1, half of the hot pages are never read while the scan lasts.
        let limit = if scanned_per_hot_read < 16 { 3.0 } else { 4.0 };
        assert!(cost < limit, "{cost}");
    }
}

#[test]
fn a_hinted_scan_spares_a_hot_set_that_is_idle_meanwhile() {
    let pool = with_hot_set(1);
    scan(&pool, HOT.chain(TABLE), Access::Scan);
    assert!(read(&pool, HOT) > 99.0);
}

#[test]
fn read_ahead_that_is_never_used_cannot_take_the_pool_and_leaves_in_time() {
    let pool = with_hot_set(1);
    scan(&pool, TABLE.step_by(128), Access::Scan);
    let kept = HOT.filter(|&page| is_resident(&pool, page)).count() as u64;
    assert!(kept > FRAMES / 3, "{kept}");
    read(&pool, uniform(HOT, 50_000));
    assert!(read(&pool, HOT) > 99.0);
}

#[test]
fn a_scanned_page_that_is_then_used_normally_stays() {
    let pool = counting(sized(FRAMES as usize));
    scan(&pool, 0..100, Access::Scan);
    read(&pool, 0..100);
    scan(&pool, TABLE, Access::Scan);
    // One eviction sorts out a bounded number of such pages, and may then have to take one.
    assert!(read(&pool, 0..100) >= 99.0);
}

#[test]
fn prefetched_pages_wait_for_their_use() {
    let pool = with_hot_set(1);
    let wanted = TABLE.start..TABLE.start + FRAMES / 2;
    assert_eq!(
        pool.prefetch(wanted.clone().map(Into::into)),
        wanted.clone().count()
    );
    read(&pool, 50_000..50_200);
    assert_eq!(read(&pool, wanted), 100.0);
}
