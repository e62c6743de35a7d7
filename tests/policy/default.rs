//! The default policy on generated workloads.

use pagepool::{BufferPool, PolicyKind};

use crate::harness::{counting, eviction_order, is_resident, read, sized, uniform, write};

/// The hit rates of the default policy and of LRU on 1,000 frames.
fn against_lru(workload: impl Fn(&BufferPool) -> f64) -> (f64, f64) {
    let kinds = [PolicyKind::default(), PolicyKind::Lru];
    let [ours, lru] = kinds.map(|kind| workload(&counting(sized(1000).policy(kind))));
    println!("{ours:.2} against LRU's {lru:.2}");
    (ours, lru)
}

#[test]
fn it_follows_a_working_set_that_jumps() {
    let phase = |phase: u64| uniform(phase * 800..(phase + 1) * 800, 20_000);
    let (ours, lru) = against_lru(|pool| read(pool, (0..10).flat_map(phase)));
    assert!(ours > lru - 1.0);
}

#[test]
fn it_follows_a_working_set_that_slides() {
    let pages = || {
        uniform(0..800, 200_000)
            .zip(0..)
            .map(|(page, step)| page + step / 20)
    };
    let (ours, lru) = against_lru(|pool| read(pool, pages()));
    assert!(ours > lru - 1.0);
}

#[test]
fn it_keeps_most_of_a_loop_that_does_not_fit() {
    let (ours, _) = against_lru(|pool| read(pool, (0..40).flat_map(|_| 0..1500)));
    assert!(ours > 60.0, "at best two thirds can hit");
}

/// Ten laps over each of several ranges of `len` pages in turn.
fn loops(len: u64) -> impl Iterator<Item = u64> {
    (0..8).flat_map(move |nth| (0..10).flat_map(move |_| nth * len..(nth + 1) * len))
}

#[test]
fn a_new_loop_displaces_an_old_one_within_a_few_laps() {
    let (ours, _) = against_lru(|pool| read(pool, loops(1500)));
    assert!(ours > 45.0, "two thirds of seven laps in ten is 47%");
}

#[test]
fn a_new_loop_that_fits_is_not_taken_for_a_scan() {
    let (ours, lru) = against_lru(|pool| read(pool, loops(800)));
    assert!(ours > lru - 4.0, "a lap of misses is 10 points");
}

#[test]
fn old_favourites_leave_after_a_long_spell_with_no_misses() {
    let (ours, _) = against_lru(|pool| {
        read(pool, 0..1000);
        assert_eq!(read(pool, uniform(0..1000, 3_000_000)), 100.0);
        read(pool, uniform(5000..5900, 9000));
        read(pool, uniform(5000..5900, 10_000))
    });
    assert!(ours > 97.0);
}

#[test]
fn pages_that_fell_idle_during_a_spell_with_no_misses_go_first() {
    let pool = counting(sized(1000));
    read(&pool, uniform(0..1000, 1_000_000));
    read(&pool, uniform(0..500, 2_000_000));
    read(&pool, uniform(5000..5400, 4000));
    let kept = (0..500).filter(|&page| is_resident(&pool, page)).count();
    assert!(kept >= 490, "{kept}");
    assert!(read(&pool, 5000..5400) > 97.0);
}

#[test]
fn a_larger_k_is_quicker_to_trust_a_page_that_has_become_popular() {
    let [short, long] = [1, 4].map(|k| {
        let pool = counting(sized(1000).policy(PolicyKind::CLOCK_LRU_K.with_k(k).unwrap()));
        read(&pool, uniform(0..2000, 100_000));
        let pages = uniform(0..2000, 2000).zip(uniform(5000..5200, 2000));
        read(&pool, pages.flat_map(<[_; 2]>::from))
    });
    assert!(long > short + 1.0, "{long} against {short}");
}

/// A full pool in which every other page is dirty.
fn half_dirty() -> BufferPool {
    let pool = counting(sized(1000));
    for page in (0..1000).step_by(2) {
        write(&pool, [page]);
        read(&pool, [page + 1]);
    }
    pool
}

#[test]
fn among_pages_used_once_the_clean_ones_go() {
    let pool = half_dirty();
    write(&pool, 1000..1100);
    let stats = pool.stats();
    assert_eq!((stats.evictions, stats.writes), (100, 0));
}

#[test]
fn among_pages_used_equally_often_the_clean_ones_go() {
    let pool = half_dirty();
    read(&pool, uniform(0..1000, 1_000_000));
    read(&pool, uniform(5000..5100, 2000));
    let stats = pool.stats();
    assert!(stats.writes <= 5, "{stats:?}");
    assert_eq!(read(&pool, 5000..5100), 100.0);
}

#[test]
fn the_eviction_order_starts_with_the_next_victims_and_ends_with_hot_pages() {
    let pool = counting(sized(1000));
    for page in 100..3000 {
        read(&pool, [page, page % 100]);
    }
    let order = eviction_order(&pool);
    assert!(order[900..].iter().all(|&page| page < 100));
    read(&pool, 5000..5003);
    assert!(order[..3].iter().all(|&page| !is_resident(&pool, page)));
}
