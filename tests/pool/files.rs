//! Many files in one pool.

use std::io::ErrorKind;
use std::thread;

use pagepool::{Error, FileId, FileOptions, FileProblem, IoOp, PageId, Result};

use crate::rig::*;
use crate::support::{FaultyDisk, Op, SimDisk};

const CHECKED: FileOptions = FileOptions::new();

fn file(number: u16) -> FileId {
    number.into()
}

/// Attaches a new file whose pages have their initial values, and are dirty.
fn attach_new(pool: &Rig, number: u16, options: FileOptions, pages: u64) -> Result<FaultyDisk> {
    let disk = FaultyDisk::default();
    pool.attach_storage(file(number), disk.clone(), options)?;
    populate(pool, file(number), pages).map(|()| disk)
}

#[test]
fn stored_ids_stay_valid_in_another_attach_order() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = |id: FileId| dir.path().join(id.to_string());
    let (a, b, c) = (FileId::MAIN, file(7), FileId::MAX);
    let pool = builder(4, 3).open(path(a))?;
    let mut stored = Vec::new();
    for id in [b, c] {
        pool.attach(id, path(id), CHECKED)?;
    }
    for id in [a, b, c].repeat(10) {
        let mut page = pool.file(id).new_page()?;
        let raw = u64::from(page.id());
        stamp(&mut page, raw);
        stored.push(raw);
    }
    pool.close()?;
    for [main, others @ ..] in [[a, c, b], [c, b, a], [b, a, c]] {
        let pool = builder(5, 2).open(path(main))?;
        assert_eq!(pool.main_file().id(), main);
        for id in others {
            pool.attach(id, path(id), CHECKED)?;
        }
        for &raw in &stored {
            assert_eq!(value(&pool.read(PageId::from(raw))?), raw);
        }
    }
    Ok(())
}

#[test]
fn an_id_of_a_detached_file_is_an_error_and_never_another_files_page() -> Result<()> {
    let pool = Rig::checked(builder(4, 2), 0);
    let (disk, stale) = (attach_new(&pool, 1, CHECKED, 4)?, id_in(file(1), 0));
    make_read_mostly(&pool, stale)?;
    pool.detach(file(1))?;
    assert_eq!(pool.free_frames(), 4);
    attach_new(&pool, 2, CHECKED, 4)?;
    let handle = pool.file(file(1));
    let on_the_file = [
        handle.new_page().map(drop),
        handle.checkpoint(),
        handle.page_count().map(drop),
        handle.set_page_count(1),
        handle.usable_size().map(drop),
        handle.stats().map(drop),
        pool.new_page_at(stale).map(drop),
        pool.detach(file(1)),
    ];
    for outcome in every_operation(&pool, stale).into_iter().chain(on_the_file) {
        assert_fails!(outcome, Error::FileNotAttached(id) if id == file(1));
    }
    assert_eq!(pool.prefetch([stale]), 0);
    pool.attach_storage(file(1), disk, CHECKED)?;
    assert_eq!(value(&pool.read(stale)?), initial(0));
    Ok(())
}

#[test]
fn an_id_names_one_file_for_the_life_of_the_pool() -> Result<()> {
    for options in [CHECKED, PLAIN] {
        let dir = tempfile::tempdir().unwrap();
        let [first, other, missing] = ["first", "other", "missing"].map(|it| dir.path().join(it));
        let settings = builder(1, 1).file_id(file(1)).file_options(options.clone());
        settings.open(&other)?.close()?;
        let pool = builder(4, 1).in_memory()?;
        let attach = |path| pool.attach(file(1), path, options.clone());
        attach(&first)?;
        assert_fails!(attach(&other), Error::FileIdTaken(_));
        pool.detach(file(1))?;
        assert_fails!(attach(&other), Error::FileIdTaken(_));
        assert_fails!(attach(&missing), Error::FileIdTaken(_));
        assert!(!missing.exists());
        attach(&first)?;
    }
    Ok(())
}

#[test]
fn a_file_that_does_not_fit_the_pool_is_refused() -> Result<()> {
    let (large, numbered) = (SimDisk::default(), SimDisk::default());
    let settings = builder(1, 1).file_id(file(1));
    settings.clone().open_storage(numbered.clone())?.close()?;
    (settings.page_size(1024).open_storage(large.clone())?).close()?;
    let pool = builder(4, 1).max_files(2).in_memory()?;
    let attach = |number, disk: &SimDisk| pool.attach_storage(file(number), disk.clone(), CHECKED);
    assert_fails!(attach(1, &large), Error::Open { problem, .. }
        if matches!(problem, FileProblem::PageSizeMismatch { .. }));
    assert_fails!(attach(2, &numbered), Error::Open { problem, .. }
        if matches!(problem, FileProblem::FileIdMismatch { .. }));
    attach(1, &numbered)?;
    assert_fails!(
        attach(2, &SimDisk::default()),
        Error::TooManyFiles { max: 2, .. }
    );
    // The limit is on files at a time, the main one among them.
    pool.detach(FileId::MAIN)?;
    for number in 2..50 {
        drop(attach(number, &SimDisk::default())?.new_page()?);
        pool.detach(file(number))?;
    }
    Ok(())
}

#[test]
fn files_of_both_layouts_take_turns_in_one_frame() -> Result<()> {
    let pool = Rig::checked(builder(1, 1), 1);
    attach_new(&pool, 1, PLAIN, 1)?;
    for (page, len) in [(id(0), PAGE - 16), (id_in(file(1), 0), PAGE)].repeat(2) {
        let guard = pool.write(page)?;
        assert_eq!((guard.len(), value(&guard)), (len, initial(0)));
        assert_eq!(pool.file(page.file()).usable_size()?, len);
    }
    Ok(())
}

#[test]
fn a_files_checkpoint_leaves_the_other_files_alone() -> Result<()> {
    let pool = Rig::new(8, 2, 2);
    let disk = attach_new(&pool, 1, PLAIN, 3)?;
    let _would_block_it = pool.write(id(0))?;
    pool.file(file(1)).checkpoint()?;
    assert_eq!(value(&disk.disk.image().bytes(1024, PAGE)), initial(2));
    assert_eq!((pool.snapshot().dirty, disk.count(Op::Sync)), (1, 1));
    assert_eq!([Op::Write, Op::Sync].map(|op| pool.disk.count(op)), [0, 0]);
    Ok(())
}

#[test]
fn each_file_has_its_own_statistics() -> Result<()> {
    let pool = Rig::new(4, 3, 4);
    let figures = |id| {
        let of = pool.file(id).stats().unwrap();
        (of.hits, of.misses, of.writes, of.evictions, of.resident)
    };
    visit(&pool, [0, 1, 0, 0, 1])?;
    let _pins = pin_all(&pool, 0..2)?;
    attach_new(&pool, 1, CHECKED.doublewrite(false), 3)?;
    make_read_mostly(&pool, id_in(file(1), 2))?;
    assert_eq!(figures(FileId::MAIN), (5, 2, 0, 0, 2));
    assert_eq!(figures(file(1)), (1000, 0, 1, 1, 2));
    pool.detach(file(1))?;
    attach_new(&pool, 2, CHECKED, 1)?;
    assert_eq!(figures(file(2)), (0, 0, 0, 0, 1));
    assert_eq!((pool.stats().hits, pool.stats().writes), (1005, 3));
    assert_consistent(&pool);
    Ok(())
}

#[test]
fn a_file_in_use_stays_attached() -> Result<()> {
    let pool = Rig::checked(builder(4, 2), 1);
    attach_new(&pool, 1, CHECKED, 3)?;
    let held = id_in(file(1), 1);
    let refused_while = |_hold: &dyn std::fmt::Debug| {
        assert_fails!(pool.detach(file(1)), Error::PagePinned(page) if page == held);
        assert_eq!(pool.stats().resident, 3);
    };
    refused_while(&pool.write(held)?);
    refused_while(&pool.pin(held)?);
    make_read_mostly(&pool, held)?;
    refused_while(&pool.read(held)?);
    let _of_another_file = pool.write(id(0))?;
    pool.detach(file(1))
}

#[test]
fn a_failed_write_keeps_the_file_attached_and_a_failed_sync_lets_it_reopen() -> Result<()> {
    let pool = Rig::checked(builder(4, 2), 0);
    let disk = attach_new(&pool, 1, CHECKED, 2)?;
    disk.fail(Op::Write, ErrorKind::StorageFull);
    assert_fails!(pool.detach(file(1)), Error::Io { op, .. } if op == IoOp::Write);
    assert_eq!(pool.snapshot().dirty, 2);
    disk.heal();
    pool.checkpoint()?;
    drop(pool.write(id_in(file(1), 0))?);
    disk.fail(Op::Sync, ErrorKind::Other);
    assert!(pool.detach(file(1)).is_err());
    disk.heal();
    assert_eq!((pool.free_frames(), pool.snapshot().dirty), (4, 0));
    pool.attach_storage(file(1), disk, CHECKED)?;
    assert_eq!(value(&pool.read(id_in(file(1), 1))?), initial(1));
    pool.checkpoint()
}

#[test]
fn other_files_work_while_one_is_attached_or_detached() -> Result<()> {
    let (pool, disk) = (Rig::checked(builder(4, 2), 10), FaultyDisk::default());
    let attach = || (pool.attach_storage(file(1), disk.clone(), CHECKED)).map(drop);
    let detach = || populate(&pool, file(1), 1).and_then(|()| pool.detach(file(1)));
    for step in [&attach as &(dyn Fn() -> Result<()> + Sync), &detach] {
        thread::scope(|scope| {
            let stall = disk.stall(|call| call.op == Op::Sync);
            let step = scope.spawn(step);
            stall.wait_for(1);
            (0..10).try_for_each(|number| pool.set(number, initial(number)))?;
            pool.main_file().checkpoint()?;
            assert!(!step.is_finished());
            drop(stall);
            step.join().unwrap()
        })?;
    }
    Ok(())
}

#[test]
fn a_detach_waits_for_the_files_prefetches() -> Result<()> {
    let pool = Rig::new(4, 2, 4);
    thread::scope(|scope| {
        let stall = pool.disk.stall(|call| call.op == Op::Read);
        assert_eq!(pool.prefetch_range(id(0), 4), 4);
        let detach = scope.spawn(|| pool.detach(FileId::MAIN));
        linger();
        assert!(!detach.is_finished());
        drop(stall);
        detach.join().unwrap()
    })?;
    assert_eq!(pool.free_frames(), 4);
    Ok(())
}

#[test]
fn a_plain_file_truncates_all_or_nothing_and_grows_back_zeroed() -> Result<()> {
    let pool = Rig::new(4, 2, 8);
    (4..8).try_for_each(|number| pool.set(number, 1))?;
    let pin = pool.pin(id(6))?;
    assert_fails!(pool.main_file().set_page_count(5), Error::PagePinned(page) if page == id(6));
    assert_eq!((pool.main_file().page_count()?, pool.get(7)?), (8, 1));
    drop(pin);
    pool.main_file().set_page_count(5)?;
    assert_fails!(pool.read(id(5)), Error::PageNotFound(_));
    assert_fails!(pool.delete(id(4)), Error::WrongLayout { .. });
    pool.main_file().set_page_count(7)?;
    assert_eq!([pool.get(4)?, pool.get(5)?, pool.get(6)?], [1, 0, 0]);
    assert_consistent(&pool);
    Ok(())
}
