//! The B+tree example against `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::thread;

use pagepool::{BufferPool, Builder, FileOptions};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::tree::BTree;

type Model = BTreeMap<u64, u64>;

const THREADS: u64 = 16;
/// As few as the threads can hold at once.
const FRAMES: usize = 3 * THREADS as usize;
const KEYS_PER_THREAD: u64 = 1500;

/// Small pages make a deep tree, with many splits and merges.
fn small_pages(frames: usize) -> Builder {
    let options = FileOptions::new().doublewrite(false);
    let builder = BufferPool::builder().page_size(512).frames(frames);
    builder.file_options(options)
}

fn scan(tree: BTree<'_>, keys: impl RangeBounds<u64>) -> Vec<(u64, u64)> {
    tree.range(keys).map(Result::unwrap).collect()
}

/// Works on the keys that are `owner` modulo the thread count. So the threads share every leaf, and
/// yet each knows every answer that it must get.
fn churn(tree: BTree<'_>, owner: u64, model: &mut Model, insert_percent: u32, seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed * THREADS + owner);
    for _ in 0..2 * KEYS_PER_THREAD {
        let key = rng.random_range(0..KEYS_PER_THREAD) * THREADS + owner;
        if rng.random_ratio(insert_percent, 100) {
            let value = rng.random();
            assert_eq!(tree.insert(key, value).unwrap(), model.insert(key, value));
        } else {
            assert_eq!(tree.remove(key).unwrap(), model.remove(&key));
        }
        let key = rng.random_range(0..KEYS_PER_THREAD) * THREADS + owner;
        assert_eq!(tree.get(key).unwrap(), model.get(&key).copied());
        if rng.random_ratio(1, 20) {
            let mut found = scan(tree, key..key + 200);
            assert!(found.is_sorted_by(|a, b| a.0 < b.0));
            found.retain(|(key, _)| key % THREADS == owner);
            let expected = model.range(key..key + 200).map(|(&k, &v)| (k, v));
            assert_eq!(found, Vec::from_iter(expected));
        }
    }
}

#[test]
fn agrees_with_btreemap_under_many_threads_and_across_reopens() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tree.pages");
    let mut models = vec![Model::new(); THREADS as usize];
    let merged =
        |models: &[Model]| Vec::from_iter(Model::from_iter(models.iter().flat_map(Model::clone)));

    // The tree grows, churns, withers and grows again.
    for (seed, (insert_percent, instances)) in (0..).zip([(90, 1), (50, 4), (2, 3), (70, 2)]) {
        let pool = small_pages(FRAMES)
            .instances(instances)
            .open(&path)
            .unwrap();
        let tree = BTree::open(&pool).unwrap();
        assert_eq!(scan(tree, ..), merged(&models));
        thread::scope(|scope| {
            for (owner, model) in (0..).zip(&mut models) {
                scope.spawn(move || churn(tree, owner, model, insert_percent, seed));
            }
        });
        assert!(pool.main_file().page_count().unwrap() >= 10 * FRAMES as u64);
        pool.close().unwrap();
    }
    let pool = small_pages(2).open(&path).unwrap();
    assert_eq!(scan(BTree::open(&pool).unwrap(), ..), merged(&models));
}

#[test]
fn threads_that_race_for_the_same_keys_win_each_once() {
    const KEYS: u64 = 3000;
    let pool = small_pages(FRAMES).in_memory().unwrap();
    let tree = BTree::open(&pool).unwrap();
    let wins = |attempt: &(dyn Fn(u64) -> bool + Sync)| -> usize {
        thread::scope(|scope| {
            let race = |_| scope.spawn(|| (0..KEYS).filter(|&key| attempt(key)).count());
            let racers = Vec::from_iter((0..THREADS).map(race));
            racers.into_iter().map(|racer| racer.join().unwrap()).sum()
        })
    };
    let inserted = wins(&|key| tree.insert(key, key).unwrap().is_none());
    let removed = wins(&|key| tree.remove(key).unwrap().is_some());
    assert_eq!([inserted, removed], [KEYS as usize; 2]);
    assert_eq!(scan(tree, ..), []);
}

#[test]
fn an_emptied_tree_gives_its_pages_back() {
    let pool = small_pages(3).in_memory().unwrap();
    let tree = BTree::open(&pool).unwrap();
    for key in 0..10_000 {
        assert_eq!(tree.insert(key, !key).unwrap(), None);
    }
    let pages = pool.main_file().page_count().unwrap();
    for key in (0..10_000).map(|n| n * 7 % 10_000) {
        assert_eq!(tree.remove(key).unwrap(), Some(!key));
    }
    let live = (0..pages).filter(|&page| pool.resident_page(page.into()).is_ok());
    assert_eq!(live.count(), 2, "a root and a leaf, of {pages} pages");
}

#[test]
fn ranges_honour_every_kind_of_bound() {
    let pool = small_pages(8).in_memory().unwrap();
    let tree = BTree::open(&pool).unwrap();
    let keys = Vec::from_iter((0..200).step_by(2).chain([u64::MAX]));
    for &key in &keys {
        tree.insert(key, key).unwrap();
    }
    let ends =
        [0, 29, 30, 31, 198, u64::MAX].map(|key| [Bound::Included(key), Bound::Excluded(key)]);
    let bounds = [ends.as_flattened(), &[Bound::Unbounded]].concat();
    for &start in &bounds {
        for &end in &bounds {
            let inside = keys.iter().filter(|&key| (start, end).contains(key));
            let expected = Vec::from_iter(inside.map(|&key| (key, key)));
            assert_eq!(scan(tree, (start, end)), expected, "{start:?} to {end:?}");
        }
    }
}
