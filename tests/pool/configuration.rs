//! Settings, possible and impossible.

use pagepool::{BufferPool, Builder, Error, FileId, PolicyKind, Result};

use crate::rig::*;
use crate::support::SimDisk;

#[test]
fn the_defaults_give_a_working_pool() -> Result<()> {
    let pool = BufferPool::builder().in_memory()?;
    assert_eq!(pool.page_size(), 4096);
    assert!((16 << 20..=1 << 30).contains(&(pool.frames() * 4096)));
    let cores = std::thread::available_parallelism().unwrap().get();
    assert!((1..=cores).contains(&pool.instances()));
    assert_eq!(pool.new_page()?.len(), pool.usable_size());
    Ok(())
}

#[test]
fn every_page_size_works_and_is_remembered_by_the_file() -> Result<()> {
    for size in (9..=16).map(|bits| 1 << bits) {
        let disk = SimDisk::default();
        let pool = builder(3, 2).page_size(size).open_storage(disk.clone())?;
        populate(&pool, FileId::MAIN, 10)?;
        pool.close()?;
        let pool = BufferPool::builder().bytes(1 << 18).open_storage(disk)?;
        assert_eq!((pool.page_size(), pool.frames()), (size, (1 << 18) / size));
        assert_eq!(pool.read(id(0))?.len(), size - 16);
        visit(&pool, 0..10)?;
    }
    Ok(())
}

#[test]
fn a_budget_below_the_default_page_size_reopens_a_file_of_small_pages() -> Result<()> {
    let disk = SimDisk::default();
    builder(1, 1).open_storage(disk.clone())?.close()?;
    let pool = BufferPool::builder().bytes(4 * PAGE).open_storage(disk)?;
    assert_eq!(pool.frames(), 4);
    Ok(())
}

#[test]
fn frames_is_the_total_with_any_instance_count() -> Result<()> {
    for (frames, instances) in [(1, 1), (1, 9), (7, 3), (10, 4), (5, 64), (33, 1000)] {
        let pool = Rig::checked(builder(frames, instances), 100);
        assert_eq!((pool.frames(), pool.instances()), (frames, instances));
        assert_eq!(pool.instance_stats().len(), instances);
        visit(&pool, 0..100)?;
        let _pins = pin_all(&pool, 0..frames as u64)?;
        assert_fails!(pool.read(id(99)), Error::AllPinned { frames: all, .. } if all == frames);
        assert_consistent(&pool);
    }
    Ok(())
}

#[test]
fn sizes_in_bytes_round_down_to_frames() -> Result<()> {
    let settings = builder(1, 1)
        .bytes(10 * PAGE + 511)
        .max_bytes(20 * PAGE + 1);
    let pool = settings.in_memory()?;
    assert_eq!((pool.frames(), pool.max_frames()), (10, 20));
    pool.resize_bytes(16 * PAGE - 1)?;
    assert_eq!(pool.frames(), 15);
    assert_eq!(BufferPool::builder().max_frames(9).in_memory()?.frames(), 9);
    Ok(())
}

/// Why a pool does not open. It must not leave a file behind.
fn refusal(settings: Builder) -> Result<BufferPool> {
    let dir = tempfile::tempdir().unwrap();
    let outcome = settings.open(dir.path().join("data.pages"));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0, "{outcome:?}");
    outcome
}

#[test]
fn an_impossible_configuration_names_the_setting() {
    let good = || builder(8, 2);
    let page_sizes = [0, 1, 256, 513, 3000, 1 << 17, usize::MAX];
    let cases = [
        ("frames", good().frames(0)),
        ("frames", good().bytes(PAGE - 1)),
        ("frames", BufferPool::builder().bytes(4095)),
        ("instances", good().instances(0)),
        ("instances", good().instances(usize::MAX)),
        ("max_frames", good().max_frames(7)),
        ("max_frames", good().max_bytes(0)),
        ("max_files", good().max_files(0)),
        ("doublewrite", good().file_options(PLAIN.doublewrite(true))),
    ];
    let page_sizes = page_sizes.map(|size| ("page_size", good().page_size(size)));
    for (wrong, settings) in cases.into_iter().chain(page_sizes) {
        assert_fails!(refusal(settings), Error::InvalidConfig { setting, .. } if setting == wrong);
    }
    assert_fails!(
        refusal(good().max_files(usize::MAX)),
        Error::InvalidConfig { .. }
    );
}

#[test]
fn a_pool_larger_than_memory_can_map_is_an_error() {
    for settings in [
        builder(usize::MAX, 1),
        builder(1, 1).bytes(usize::MAX),
        builder(1, 1).max_frames(usize::MAX),
        builder(i32::MAX as usize, 1).page_size(1 << 16),
    ] {
        assert_fails!(refusal(settings), Error::OutOfMemory { bytes, .. } if bytes > 1 << 46);
    }
}

#[test]
fn the_default_policy_is_clock_lru_k_with_a_configurable_k() -> Result<()> {
    assert_eq!(PolicyKind::default().to_string(), "clock-lru-k");
    assert_fails!(PolicyKind::default().with_k(0), Error::InvalidConfig { .. });
    for k in 1..=3 {
        let policy = PolicyKind::default().with_k(k)?;
        assert_eq!(policy.k(), Some(k));
        visit(&Rig::plain(builder(4, 1).policy(policy), 20), 0..20)?;
    }
    Ok(())
}
