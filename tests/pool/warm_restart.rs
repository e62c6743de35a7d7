//! Saving the list of resident pages, and loading them again.

use std::io::{self, ErrorKind, Read};

use pagepool::{Error, FileId, FileOptions, IoOp, PolicyKind, Result};
use rand::prelude::*;

use crate::rig::*;
use crate::support::{Fault, Op, SimDisk};

/// The list of a pool that has read these pages, the hottest last.
fn list_of(numbers: impl IntoIterator<Item = u64>) -> Result<Vec<u8>> {
    let pool = Rig::plain(builder(100, 1).policy(PolicyKind::Lru), 100);
    visit(&pool, numbers)?;
    let mut list = Vec::new();
    pool.save_warm_list(&mut list).map(|()| list)
}

#[test]
fn a_restarted_pool_has_the_pages_of_all_its_files_again() -> Result<()> {
    let (main, other) = (SimDisk::default(), SimDisk::default());
    let open = |instances| {
        let pool = builder(5000, instances).open_storage(main.clone())?;
        pool.attach_storage(FileId::MAX, other.clone(), FileOptions::new())?;
        Ok::<_, Error>(pool)
    };
    let (pool, mut list) = (open(3)?, Vec::new());
    populate(&pool, FileId::MAIN, 5500)?;
    populate(&pool, FileId::MAX, 500)?;
    pool.save_warm_list(&mut list)?;
    let before = resident(&pool);
    pool.close()?;

    let pool = open(2)?;
    assert_eq!(pool.load_warm_list(&list[..])?, 5000);
    assert_eq!(resident(&pool), before);
    for page in before {
        assert_eq!(value(&pool.read(page)?), initial(page.number()));
    }
    assert_eq!(pool.stats().misses, 0);
    Ok(())
}

#[test]
fn a_smaller_pool_takes_the_hottest_and_evicts_nothing() -> Result<()> {
    let (list, pool) = (list_of((0..100).rev())?, Rig::new(10, 3, 100));
    pool.set(50, 1)?;
    pool.set(2, 1)?;
    assert_eq!(pool.load_warm_list(&list[..])?, 8);
    assert_eq!(resident(&pool), Vec::from_iter((0..9).chain([50]).map(id)));
    assert_eq!(pool.load_warm_list(&list[..])?, 0);
    assert_eq!((pool.stats().evictions, pool.get(2)?), (0, 1));
    Ok(())
}

#[test]
fn a_stale_list_is_harmless() -> Result<()> {
    let (mut list, pool) = (list_of(0..100)?, Rig::checked(builder(8, 2), 6));
    list.extend(u64::from(id_in(FileId::MAX, 0)).to_le_bytes());
    pool.delete(id(1))?;
    pool.set(2, 1)?;
    assert_eq!(pool.load_warm_list(&list[..])?, 4);
    assert_eq!(resident(&pool), [0, 2, 3, 4, 5].map(id));
    assert_eq!(pool.get(2)?, 1);
    assert_consistent(&pool);
    pool.checkpoint()
}

#[test]
fn a_page_that_cannot_be_read_is_passed_over() -> Result<()> {
    let pool = Rig::new(8, 2, 100);
    let fault = Fault::Fail(ErrorKind::Other);
    (pool.disk).set_rule(move |call| is_on_page(call, Op::Read, 20).then_some(fault));
    assert_eq!(pool.load_warm_list(&list_of([10, 20, 30])?[..])?, 2);
    assert_eq!(resident(&pool), [10, 30].map(id));
    assert_fails!(pool.read(id(20)), Error::Io { .. });
    assert_consistent(&pool);
    Ok(())
}

#[test]
fn a_cut_or_garbled_list_loads_only_true_pages() -> Result<()> {
    let (list, pool) = (list_of(0..10)?, Rig::checked(builder(16, 2), 100));
    let load = |list: &[u8]| {
        let loaded = pool.load_warm_list(list)?;
        assert_eq!(pool.stats().resident, loaded);
        for page in resident(&pool) {
            visit(&pool, [page.number()])?;
            pool.discard(page)?;
        }
        Ok::<_, Error>(loaded)
    };
    for len in 0..=list.len() {
        assert_eq!(load(&list[..len])?, len.saturating_sub(8) / 8);
    }
    let mut rng = StdRng::seed_from_u64(5);
    for at in 0..list.len() {
        let mut garbled = list.clone();
        garbled[at] ^= rng.random_range(1..=255);
        if at < 8 {
            assert_fails!(load(&garbled), Error::Io { op: IoOp::LoadWarmList, error, .. }
                if error.kind() == ErrorKind::InvalidData);
        } else {
            assert!((9..=10).contains(&load(&garbled)?));
        }
    }
    Ok(())
}

#[test]
fn a_failure_of_the_list_itself_is_reported() -> Result<()> {
    struct Broken;

    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(ErrorKind::TimedOut.into())
        }
    }

    let (list, pool) = (list_of(0..2)?, Rig::new(4, 1, 4));
    assert_fails!(pool.load_warm_list(list.chain(Broken)), Error::Io { op, .. }
        if op == IoOp::LoadWarmList);
    visit(&pool, [0])?;
    assert_fails!(pool.save_warm_list(&mut [0; 12][..]), Error::Io { op, .. }
        if op == IoOp::SaveWarmList);
    Ok(())
}
