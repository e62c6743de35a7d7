//! The textbook policies on cases small enough to work by hand, and the names of all policies.

use pagepool::{Error, PolicyKind};

use crate::harness::{counting, eviction_order, is_resident, read, sized};

#[test]
fn each_policy_orders_and_evicts_by_its_definition() {
    let k3 = |kind: PolicyKind| kind.with_k(3).unwrap();
    for (kind, expected) in [
        (PolicyKind::Lru, [2, 3, 1, 4, 0]),
        (PolicyKind::Fifo, [0, 1, 2, 3, 4]),
        (PolicyKind::Clock, [0, 1, 2, 3, 4]),
        (PolicyKind::TwoQ, [3, 4, 2, 1, 0]),
        (PolicyKind::Lfu, [3, 4, 1, 0, 2]),
        (PolicyKind::LRU_K, [3, 4, 0, 1, 2]),
        (k3(PolicyKind::LRU_K), [0, 1, 3, 4, 2]),
        (k3(PolicyKind::LRU_K_RECENT), [3, 1, 4, 0, 2]),
    ] {
        let pool = counting(sized(5).policy(kind));
        read(&pool, [0, 1, 2, 2, 2, 3, 1, 4, 0]);
        assert_eq!(eviction_order(&pool), expected, "{kind:?}");
        read(&pool, [5]);
        assert!(!is_resident(&pool, expected[0]), "{kind:?}");
    }
}

#[test]
fn clock_gives_a_used_page_a_second_chance() {
    let pool = counting(sized(3).policy(PolicyKind::Clock));
    read(&pool, [0, 1, 2, 3, 1]);
    assert_eq!(eviction_order(&pool), [2, 1, 3]);
    read(&pool, [4]);
    assert!(is_resident(&pool, 1) && !is_resident(&pool, 2));
}

#[test]
fn a_prefetch_is_not_a_use() {
    for kind in [PolicyKind::TwoQ, PolicyKind::Lfu, PolicyKind::LRU_K] {
        let pool = counting(sized(3).policy(kind));
        read(&pool, [0, 0]);
        assert_eq!(pool.prefetch_range(1.into(), 1), 1);
        read(&pool, [1, 2]);
        assert_eq!(eviction_order(&pool), [1, 2, 0], "{kind}");
    }
}

#[test]
fn names_round_trip_and_an_unknown_one_lists_them() {
    let error = "arc".parse::<PolicyKind>().unwrap_err().to_string();
    for &kind in PolicyKind::ALL {
        assert_eq!(kind.to_string().parse::<PolicyKind>().unwrap(), kind);
        assert!(error.contains(&kind.to_string()), "{error}");
    }
    assert_eq!(PolicyKind::default().to_string(), "clock-lru-k");
}

#[test]
fn an_impossible_k_is_refused() {
    let mut tampered = PolicyKind::default();
    if let PolicyKind::ClockLruK { k, .. } = &mut tampered {
        *k = 0;
    }
    for outcome in [
        PolicyKind::Lru.with_k(2).map(drop),
        PolicyKind::LRU_K.with_k(0).map(drop),
        PolicyKind::LRU_K_RECENT.with_k(usize::MAX).map(drop),
        PolicyKind::CLOCK_LRU_K.with_k(5).map(drop),
        sized(4).policy(tampered).in_memory().map(drop),
    ] {
        assert!(matches!(
            outcome,
            Err(Error::InvalidConfig { setting: "k", .. })
        ));
    }
}
