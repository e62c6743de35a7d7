//! Ways in which real systems have lost data when their storage failed.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use pagepool::{BufferPool, Error, FileOptions, FileProblem, IoOp, PageId, PolicyKind, Result};

use crate::common::*;
use crate::spec::{self, BLOCK, Region, map_offset, page_offset, region};
use crate::support::{Call, Event, Fault, FaultyDisk, Image, Op, PowerCuts, SECTOR, SimDisk};

#[test]
fn after_a_failed_sync_no_checkpoint_succeeds_until_the_file_is_reopened() {
    for (doublewrite, nth) in [(false, 0), (true, 0), (true, 1), (true, 2), (true, 3)] {
        let (pool, disk) = faulty_pool(builder(8, doublewrite), 4);
        let before = disk.disk.image();
        put_all(&pool, 0..4, 2);
        let _ = disk.fault_nth(nth, Fault::Fail(ErrorKind::Other), |call| {
            call.op == Op::Sync
        });
        let failed = pool.checkpoint();
        assert!(matches!(failed, Err(Error::Io { op: IoOp::Sync, .. })));
        // The kernel drops what it could not write, and the next sync would succeed.
        disk.disk.edit(|image| *image = before);

        for _ in 0..3 {
            assert!(matches!(pool.checkpoint(), Err(Error::SyncFailed(_))));
            assert!(matches!(pool.sync(), Err(Error::SyncFailed(_))));
        }
        assert!(matches!(pool.close(), Err(Error::SyncFailed(_))));
        let pool = builder(8, doublewrite).open_storage(disk).unwrap();
        assert_all(&pool, 0..4, 1);
        pool.checkpoint().unwrap();
    }
}

#[test]
fn after_a_failed_sync_no_page_comes_back_older_than_it_left() {
    for doublewrite in [false, true] {
        let (pool, disk) = faulty_pool(builder(2, doublewrite), 4);
        let before = disk.disk.image();
        put(&pool, 0, 2).unwrap();
        pool.flush(0.into()).unwrap();
        pool.discard(0.into()).unwrap();
        put(&pool, 1, 2).unwrap();
        disk.fail(Op::Sync, ErrorKind::Other);
        pool.sync().unwrap_err();
        disk.heal();
        disk.disk.edit(|image| *image = before);

        pool.prefetch([0.into()]);
        assert!(matches!(get(&pool, 0), Err(Error::SyncFailed(_))));
        assert!(matches!(pool.flush(1.into()), Err(Error::SyncFailed(_))));
        assert_eq!(get(&pool, 1).unwrap(), 2);
    }
}

#[test]
fn a_full_disk_is_an_error_and_all_is_stored_once_space_returns() {
    for (doublewrite, frames) in [(false, 32), (true, 32), (false, 16), (true, 16)] {
        let (pool, disk) = faulty_pool(builder(frames, doublewrite), 8);
        let limit = disk.disk.image().size() + PAGE as u64 * 3 / 2;
        disk.set_rule(move |call| {
            let room = limit.saturating_sub(call.offset) as usize;
            let full = Fault::FailAfter(room, ErrorKind::StorageFull);
            (call.op == Op::Write && call.len > room).then_some(full)
        });
        put_all(&pool, 0..8, 2);
        (8..16).for_each(|_| _ = create(&pool, 2).unwrap());
        for _ in 0..3 {
            let error = std::io::Error::from(pool.checkpoint().unwrap_err());
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            assert!(pool.dirty_pages().len() >= 8);
            assert_all(&pool, 0..16, 2);
        }
        disk.heal();
        pool.checkpoint().unwrap();
        assert_eq!(pool.dirty_pages(), []);
        assert_all(&open_image(disk.disk.image()).unwrap(), 0..16, 2);
    }
}

#[test]
fn a_disk_too_full_for_the_allocation_data_fails_the_checkpoint_and_recovers() {
    for copy in [Region::FirstCopy, Region::SecondCopy] {
        let (pool, disk) = faulty_pool(builder(8, true), 2);
        create_pages(&pool, 2);
        let full = Fault::FailAfter(100, ErrorKind::StorageFull);
        disk.set_rule(move |call| {
            (call.op == Op::Write && region(call.offset) == copy).then_some(full)
        });
        for _ in 0..2 {
            assert!(matches!(pool.checkpoint(), Err(Error::Io { .. })));
            assert_all(&open_image(disk.disk.image()).unwrap(), 0..2, 1);
        }
        disk.heal();
        pool.checkpoint().unwrap();
        assert_all(&open_image(disk.disk.image()).unwrap(), 0..4, 1);
    }
}

/// Retries each step once, which is enough for one fault.
fn churn(pool: &BufferPool) {
    let twice = |step: &dyn Fn() -> Result<()>| step().or_else(|_| step()).unwrap();
    for page in 0..12 {
        twice(&|| put(pool, page, 2));
        twice(&|| get(pool, (page + 5) % 12).map(drop));
        pool.prefetch([PageId::from((page + 2) % 12)]);
        if page % 5 == 0 {
            twice(&|| create(pool, 2).map(drop));
            twice(&|| pool.checkpoint());
        }
    }
}

#[test]
fn no_io_error_leaks_a_frame_or_a_change() {
    const FRAMES: u64 = 4;
    let faults = [
        Fault::Fail(ErrorKind::Other),
        Fault::FailAfter(700, ErrorKind::Other),
    ];
    for (doublewrite, fault) in [false, true]
        .into_iter()
        .flat_map(|on| faults.map(|fault| (on, fault)))
    {
        for nth in 0.. {
            let (pool, disk) = faulty_pool(builder(FRAMES as usize, doublewrite), 12);
            let struck = disk.fault_nth(nth, fault, |call| call.op != Op::Sync);
            churn(&pool);
            disk.heal();
            let guards: Vec<_> = (0..FRAMES)
                .map(|page| pool.write(page.into()).unwrap())
                .collect();
            drop(guards);
            assert!(matches!(pool.close(), Ok(()) | Err(Error::Background(_))));
            assert_all(&open_image(disk.disk.image()).unwrap(), 0..15, 2);
            if !struck() {
                assert!(nth > 30);
                break;
            }
        }
    }
}

#[test]
fn no_failed_sync_leaks_a_frame() {
    for nth in 0..12 {
        let (pool, disk) = faulty_pool(builder(4, true), 12);
        let struck = disk.fault_nth(nth, Fault::Fail(ErrorKind::Other), |call| {
            call.op == Op::Sync
        });
        for page in (0..12).cycle().take(60) {
            let _ = put(&pool, page, 2);
        }
        assert!(struck());
        let resident: Vec<_> = pool
            .resident_pages()
            .map(|page| pool.write(page.id).unwrap())
            .collect();
        assert_eq!(resident.len() + pool.free_frames(), 4);
    }
}

#[test]
fn a_failed_write_names_its_page_and_leaves_it_dirty_and_resident() {
    for doublewrite in [false, true] {
        let (pool, disk) = faulty_pool(builder(1, doublewrite), 4);
        put(&pool, 2, 2).unwrap();
        disk.fail(Op::Write, ErrorKind::Other);
        for failed in [pool.flush(2.into()), get(&pool, 3).map(drop)] {
            let Err(Error::Io { op, page, .. }) = failed else {
                panic!("{failed:?}");
            };
            assert_eq!((op, page), (IoOp::Write, Some(2.into())));
        }
        assert_eq!(pool.dirty_pages()[0].id, 2.into());
        assert_eq!(get(&pool, 2).unwrap(), 2);
    }
}

#[test]
fn pages_that_cannot_be_written_keep_no_neighbour_from_being_stored() {
    let holes = Vec::from_iter((3..150).step_by(2));
    let cases = [
        (ErrorKind::Other, vec![3, 4, 90], Vec::from_iter(100..150)),
        (ErrorKind::StorageFull, holes.clone(), holes),
    ];
    for ((kind, bad, new), doublewrite) in cases.iter().flat_map(|it| [(it, false), (it, true)]) {
        let (pool, disk) = faulty_pool(builder(150, doublewrite), 150);
        (new.iter()).for_each(|page| pool.delete((*page).into()).unwrap());
        pool.checkpoint().unwrap();
        create_pages(&pool, new.len() as u64);
        put_all(&pool, 0..150, 2);
        refuse_writes(&disk, bad, *kind);
        for failed in [pool.flush_all(), pool.close()] {
            assert!(matches!(failed, Err(Error::Io { page, .. }) if page == Some(3.into())));
        }
        let healthy = (0..150).filter(|page| !bad.contains(page));
        assert_all(&open_image(disk.disk.image()).unwrap(), healthy, 2);
    }
}

#[test]
fn a_page_that_was_never_written_needs_no_repair() {
    let (pool, disk) = faulty_pool(builder(10, true), 0);
    create_pages(&pool, 10);
    refuse_writes(&disk, &[5], ErrorKind::Other);
    pool.flush_all().unwrap_err();
    pool.sync().unwrap();
    put_all(&pool, 0..10, 2);
    assert!(matches!(pool.close(), Err(Error::Io { page, .. }) if page == Some(5.into())));
    let healthy = (0..10).filter(|page| *page != 5);
    assert_all(&open_image(disk.disk.image()).unwrap(), healthy, 2);
}

fn refuse_writes(disk: &FaultyDisk, pages: &[u64], kind: ErrorKind) {
    let places = Vec::from_iter(pages.iter().copied().map(page_offset));
    disk.set_rule(move |call| {
        let is_bad = places.iter().any(|place| call.covers(*place));
        (call.op == Op::Write && is_bad).then_some(Fault::Fail(kind))
    });
}

#[test]
fn a_victim_that_cannot_be_written_stops_no_miss() {
    for (doublewrite, instances) in [(false, 1), (true, 1), (false, 2), (true, 2)] {
        let settings = builder(8, doublewrite).instances(instances);
        let (pool, disk) = faulty_pool(settings.policy(PolicyKind::Lru), 40);
        refuse_writes(&disk, &[0, 2], ErrorKind::Other);
        put_all(&pool, 0..40, 2);
        disk.heal();
        assert!(matches!(pool.checkpoint(), Err(Error::Background(_))));
        assert_all(&open_image(disk.disk.image()).unwrap(), 0..40, 2);
    }
}

#[test]
fn a_victim_that_cannot_be_written_is_left_alone_for_a_while_but_not_for_good() {
    let policies = [PolicyKind::Lru, PolicyKind::Fifo, PolicyKind::Lfu];
    for (policy, doublewrite) in policies
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let (pool, disk) = with_a_failed_victim(builder(8, doublewrite).policy(policy));
        let is_retry = |call: &Call| call.op == Op::Write && call.covers(page_offset(0));
        let was_retried = disk.fault_nth(0, Fault::Fail(ErrorKind::Other), is_retry);
        put_all(&pool, 9..60, 2);
        assert!(!was_retried());
        disk.heal();
        assert_all(&pool, 60..200, 1);
        assert_eq!(pool.dirty_pages(), []);
    }
}

/// A pool of 8 frames that has just failed to evict page 0.
fn with_a_failed_victim(settings: pagepool::Builder) -> (BufferPool, FaultyDisk) {
    let (pool, disk) = faulty_pool(settings, 200);
    put(&pool, 0, 2).unwrap();
    refuse_writes(&disk, &[0], ErrorKind::Other);
    assert_all(&pool, 1..9, 1);
    assert_eq!(pool.dirty_pages().len(), 1);
    disk.heal();
    (pool, disk)
}

#[test]
fn a_flush_that_fails_by_misuse_keeps_the_report_of_an_earlier_write() {
    let (pool, _disk) = with_a_failed_victim(builder(8, false).policy(PolicyKind::Lru));
    let guard = pool.write(8.into()).unwrap();
    assert!(matches!(pool.flush_all(), Err(Error::WouldDeadlock(_))));
    drop(guard);
    assert!(matches!(pool.flush_all(), Err(Error::Background(_))));
    pool.flush_all().unwrap();
}

#[test]
fn a_failed_victim_is_tried_again_early_only_if_no_instance_has_another() {
    let settings = builder(4, false).instances(2).policy(PolicyKind::Lru);
    let (pool, disk) = faulty_pool(settings, 20);
    let pin = |page: u64| pool.pin(page.into()).unwrap();
    put(&pool, 0, 2).unwrap();
    let _second = pin(2);
    assert_all(&pool, [1, 3], 1);
    refuse_writes(&disk, &[0], ErrorKind::Other);
    let _third = pin(4);
    let writes = disk.count(Op::Write);
    let _fourth = pin(6);
    assert_eq!(disk.count(Op::Write), writes);
    disk.heal();
    assert_all(&pool, [8], 1);
    assert_eq!(pool.dirty_pages(), []);
}

#[test]
fn the_page_that_follows_a_failed_victim_is_evicted_in_its_turn() {
    let (pool, _disk) = with_a_failed_victim(builder(8, false).policy(PolicyKind::Lru));
    pool.flush(0.into()).unwrap();
    put(&pool, 9, 2).unwrap();
    assert_all(&pool, 10..18, 1);
    assert_eq!(pool.dirty_pages(), []);
}

#[test]
fn a_miss_tries_few_victims_and_none_after_a_timeout() {
    for (later, writes) in [(ErrorKind::Other, 5), (ErrorKind::TimedOut, 2)] {
        let (pool, disk) = faulty_pool(builder(8, false), 9);
        put_all(&pool, 0..8, 2);
        let (is_first, before) = (AtomicBool::new(true), disk.count(Op::Write));
        disk.set_rule(move |call| {
            let kind = || match is_first.swap(false, SeqCst) {
                true => Fault::Fail(ErrorKind::Other),
                false => Fault::Fail(later),
            };
            (call.op == Op::Write).then(kind)
        });
        assert!(matches!(
            get(&pool, 8),
            Err(Error::Io {
                op: IoOp::Write,
                ..
            })
        ));
        assert_eq!(disk.count(Op::Write) - before, writes);
    }
}

#[test]
fn a_victim_is_not_held_back_by_the_new_pages_that_are_written_with_it() {
    let (pool, disk) = faulty_pool(builder(8, true).policy(PolicyKind::Lru), 2);
    refuse_writes(&disk, &Vec::from_iter(2..9), ErrorKind::StorageFull);
    put(&pool, 0, 2).unwrap();
    create_pages(&pool, 7);
    assert_all(&pool, [1], 1);
    assert_all(&open_image(disk.disk.image()).unwrap(), [0], 2);
}

#[test]
fn a_repair_that_keeps_failing_is_tried_once_for_each_batch() {
    let (pool, disk) = faulty_pool(builder(100, true), 100);
    put(&pool, 1, 2).unwrap();
    disk.set_rule(|call| {
        let is_bad = call.op == Op::Write && call.covers(page_offset(1));
        is_bad.then_some(Fault::FailAfter(SECTOR, ErrorKind::Other))
    });
    pool.flush(1.into()).unwrap_err();
    pool.discard(1.into()).unwrap();
    put_all(&pool, 2..30, 2);
    let before = disk.count(Op::Write);
    assert!(matches!(pool.flush_all(), Err(Error::Io { page, .. }) if page == Some(1.into())));
    assert_eq!(disk.count(Op::Write) - before, 1);
}

#[test]
fn a_new_file_on_a_full_disk_is_checkpointed_once_its_pages_are_deleted() {
    let (pool, disk) = faulty_pool(builder(8, true), 0);
    create_pages(&pool, 8);
    pool.flush_all().unwrap();
    disk.set_rule(|call| {
        let is_new = call.op == Op::Write && call.offset >= map_offset(0);
        is_new.then_some(Fault::Fail(ErrorKind::StorageFull))
    });
    assert!(matches!(pool.checkpoint(), Err(Error::Io { .. })));
    (0..8).for_each(|page| pool.delete(page.into()).unwrap());
    pool.checkpoint().unwrap();
    pool.main_file().trim().unwrap();
    assert_eq!(disk.disk.image().size(), map_offset(0));
    assert_eq!(
        create(&open_image(disk.disk.image()).unwrap(), 1).unwrap(),
        0
    );
}

#[test]
fn a_disk_that_fails_every_write_is_not_asked_for_each_page() {
    for (kind, most) in [(ErrorKind::Other, 49), (ErrorKind::TimedOut, 1)] {
        let (pool, disk) = faulty_pool(builder(500, false), 500);
        put_all(&pool, 0..500, 2);
        disk.fail(Op::Write, kind);
        let before = disk.count(Op::Write);
        assert!(matches!(pool.flush_all(), Err(Error::Io { .. })));
        assert_eq!(disk.count(Op::Write) - before, most);
        assert_eq!(pool.dirty_pages().len(), 500);
    }
}

#[test]
fn deleting_the_pages_that_a_full_disk_has_no_map_for_lets_checkpoints_go_on() {
    for (doublewrite, was_written, kind) in [
        (true, false, ErrorKind::StorageFull),
        (false, false, ErrorKind::FileTooLarge),
        (true, true, ErrorKind::StorageFull),
    ] {
        let (pool, disk) = faulty_pool(builder(8, doublewrite), 2);
        let far = pool.new_page_at(spec::GROUP.into()).unwrap().id();
        if was_written {
            pool.flush(far).unwrap();
        }
        disk.set_rule(move |call| {
            let is_new = call.op == Op::Write && call.offset >= map_offset(1);
            is_new.then_some(Fault::Fail(kind))
        });
        assert!(matches!(pool.checkpoint(), Err(Error::Io { .. })));
        pool.delete(far).unwrap();
        pool.delete(1.into()).unwrap();
        put(&pool, 0, 2).unwrap();
        pool.checkpoint().unwrap();
        let stored = open_image(disk.disk.image()).unwrap();
        assert_eq!(stored.main_file().page_count().unwrap(), 1);
        assert_all(&stored, [0], 2);

        disk.heal();
        fill(&mut pool.new_page_at(far).unwrap(), spec::GROUP, 3);
        pool.checkpoint().unwrap();
        assert_all(&open_image(disk.disk.image()).unwrap(), [spec::GROUP], 3);
    }
}

#[test]
fn a_page_torn_by_a_failed_write_is_whole_again_after_a_discard() {
    let (pool, disk) = faulty_pool(builder(4, true), 2);
    put(&pool, 1, 2).unwrap();
    let torn = Fault::FailAfter(SECTOR, ErrorKind::Other);
    let _ = disk.fault_nth(0, torn, |call| {
        call.op == Op::Write && call.covers(page_offset(1))
    });
    assert!(pool.flush(1.into()).is_err());
    pool.discard(1.into()).unwrap();
    assert_eq!(get(&pool, 1).unwrap(), 2);
}

#[test]
fn a_page_is_not_called_damaged_because_the_repair_of_another_fails() {
    for (bad, good) in [(1, 3), (3, 1)] {
        let (pool, disk) = faulty_pool(builder(4, true), 4);
        put_all(&pool, [1, 3], 2);
        let tear = |pages: Vec<u64>| {
            disk.set_rule(move |call| {
                let is_bad = pages.iter().any(|page| call.covers(page_offset(*page)));
                let torn = Fault::FailAfter(SECTOR, ErrorKind::Other);
                (call.op == Op::Write && is_bad).then_some(torn)
            });
        };
        tear(vec![1, 3]);
        pool.flush_all().unwrap_err();
        tear(vec![bad]);
        pool.discard(good.into()).unwrap();
        match get(&pool, good) {
            Err(Error::Io { page, .. }) => assert!(bad < good && page == Some(bad.into())),
            read => assert_eq!(read.unwrap(), 2),
        }
        pool.delete(bad.into()).unwrap();
        assert_all(&pool, [good], 2);
    }
}

/// A pool whose stored map calls page 1 written. A failed write has torn that page, which was
/// deleted before or after that, and maybe created again.
fn torn_and_deleted(deleted_first: bool, reused: bool) -> (BufferPool, FaultyDisk) {
    let (pool, disk) = faulty_pool(builder(4, true), 2);
    let delete = || {
        pool.delete(1.into()).unwrap();
        assert!(!reused || create(&pool, 2).unwrap() == 1);
    };
    deleted_first.then(delete);
    put(&pool, 1, 2).unwrap();
    let torn = Fault::FailAfter(SECTOR, ErrorKind::Other);
    let _ = disk.fault_nth(0, torn, |call| {
        call.op == Op::Write && call.covers(page_offset(1))
    });
    assert!(pool.flush(1.into()).is_err());
    (!deleted_first).then(delete);
    (pool, disk)
}

#[test]
fn a_torn_page_that_a_crash_would_bring_back_is_mended_before_its_record_goes() {
    for (deleted_first, reused) in [(true, true), (false, true), (false, false)] {
        let (pool, disk) = torn_and_deleted(deleted_first, reused);
        for version in 2..600 {
            put(&pool, 0, version).unwrap();
            pool.flush(0.into()).unwrap();
        }
        assert_all(&open_image(disk.disk.image()).unwrap(), [1], 2);
    }
}

#[test]
fn a_page_that_cannot_be_mended_stops_no_write_if_it_is_deleted_or_lacks_space() {
    for (reused, kind, stops) in [
        (false, ErrorKind::Other, false),
        (true, ErrorKind::StorageFull, false),
        (true, ErrorKind::Other, true),
    ] {
        let (pool, disk) = torn_and_deleted(false, reused);
        refuse_writes(&disk, &[1], kind);
        put(&pool, 0, 2).unwrap();
        match pool.flush(0.into()) {
            Err(Error::Io { page, .. }) => assert!(stops && page == Some(1.into())),
            outcome => assert!(!stops && outcome.is_ok()),
        }
    }
}

#[test]
fn a_file_whose_repair_keeps_failing_is_saved_by_a_read_only_backup() {
    let (pool, disk) = torn_and_deleted(false, false);
    let crashed = FaultyDisk::over(SimDisk::holding(disk.disk.image()));
    drop(pool);
    crashed.fail(Op::Write, ErrorKind::Other);
    let refused = problem(builder(4, true).open_storage(crashed.clone()));
    assert!(matches!(refused, FileProblem::Io(_)));
    let reader = builder(4, true).file_options(FileOptions::new().read_only(true));
    let (pool, copy) = (reader.open_storage(crashed).unwrap(), SimDisk::default());
    pool.main_file().backup_to_storage(copy.clone()).unwrap();
    assert_all(&open_image(copy.image()).unwrap(), [1], 2);
}

#[test]
fn a_storage_that_panics_or_makes_no_progress_gives_an_error() {
    let (pool, disk) = faulty_pool(builder(8, true), 8);
    put_all(&pool, [0, 2, 4], 2);
    for fault in [
        None,
        Some(Fault::Short(0)),
        Some(Fault::Fail(ErrorKind::Interrupted)),
    ] {
        disk.set_rule(move |call| match call.op {
            Op::Sync => None,
            _ => fault.or_else(|| std::panic::resume_unwind(Box::new("a bug in the storage"))),
        });
        assert!(matches!(get(&pool, 1), Err(Error::Io { .. })));
        assert!(matches!(pool.checkpoint(), Err(Error::Io { .. })));
    }
    disk.heal();
    pool.close().unwrap();
    assert_all(&open_image(disk.disk.image()).unwrap(), [0, 2, 4], 2);
}

#[test]
fn short_and_interrupted_transfers_are_continued() {
    let disk = FaultyDisk::default();
    let calls = AtomicU64::new(0);
    disk.set_rule(move |_| match calls.fetch_add(1, SeqCst) as usize {
        call if call % 3 == 0 => Some(Fault::Fail(ErrorKind::Interrupted)),
        call => Some(Fault::Short(1 + call * 37 % 700)),
    });
    let pool = builder(8, true).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 40);
    pool.checkpoint().unwrap();
    put_all(&pool, (0..40).rev(), 2);
    pool.close().unwrap();
    let pool = builder(64, true).open_storage(disk).unwrap();
    pool.prefetch_range(0.into(), 20);
    assert_all(&pool, 0..40, 2);
}

#[test]
fn the_end_of_the_file_inside_a_page_is_an_error() {
    for (backend, direct) in io_modes() {
        let (_directory, path) = scratch();
        let options = FileOptions::new().direct_io(direct);
        let open = || {
            builder(8, true)
                .page_size(4096)
                .io_backend(backend)
                .file_options(options.clone())
                .open(&path)
        };
        create_pages(&open().unwrap(), 4);
        let pool = open().unwrap();
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        file.set_len(file.metadata().unwrap().len() - 100).unwrap();

        pool.prefetch_range(0.into(), 4);
        assert_all(&pool, 0..3, 1);
        let Err(Error::Io { page, error, .. }) = get(&pool, 3) else {
            panic!("a part of a page passed");
        };
        assert_eq!(
            (page, error.kind()),
            (Some(3.into()), ErrorKind::UnexpectedEof)
        );
    }
}

#[test]
fn a_page_torn_at_any_sector_is_repaired_or_reported() {
    for (page_size, doublewrite) in [(4096, true), (4096, false), (65536, true), (65536, false)] {
        let disk = SimDisk::recording(Image::default());
        let open = |disk| {
            builder(4, doublewrite)
                .page_size(page_size)
                .open_storage(disk)
        };
        let pool = open(disk.clone()).unwrap();
        create_pages(&pool, 3);
        pool.checkpoint().unwrap();
        put(&pool, 1, 2).unwrap();
        pool.flush(1.into()).unwrap();
        let mut history = disk.history();
        let Some(Event::Write { offset, bytes }) = history.pop() else {
            panic!("a flush ends with the page's own write");
        };
        let mut cuts = PowerCuts::default();
        history.iter().for_each(|event| cuts.advance(event));

        for boundary in (SECTOR..page_size).step_by(SECTOR) {
            for part in [0..boundary, boundary..page_size] {
                let mut image = cuts.everything_lost();
                image.write(&bytes[part.clone()], offset + part.start as u64);
                let pool = open(SimDisk::holding(image)).unwrap();
                match doublewrite {
                    true => assert_eq!(get(&pool, 1).unwrap(), 2),
                    false => assert!(is_damaged(get(&pool, 1), 1)),
                }
                assert_all(&pool, [0, 2], 1);
            }
        }
    }
}

#[test]
fn a_double_free_is_refused_and_frees_nothing_twice() {
    let (pool, _) = faulty_pool(builder(8, true), 4);
    pool.delete(1.into()).unwrap();
    for page in [1, 4, PageId::MAX_NUMBER] {
        assert!(matches!(
            pool.delete(page.into()),
            Err(Error::PageNotFound(_))
        ));
    }
    assert_eq!([(); 2].map(|()| create(&pool, 2).unwrap()), [1, 4]);
}

#[test]
fn damaged_allocation_data_is_mended_from_its_copy_or_refused() {
    let whole = image_of(20);
    for first in [spec::SUMMARY, map_offset(0)] {
        for within in [0, 1, 8, 2000, BLOCK - 16, BLOCK - 8, BLOCK - 1] {
            for copy in [first, first + BLOCK] {
                let disk = SimDisk::holding(whole.clone());
                disk.edit(|image| image.flip_bit(copy + within, 0));
                let pool = builder(8, true).open_storage(disk.clone()).unwrap();
                assert!(disk.image() == whole, "the open did not mend the copy");
                assert_eq!(create(&pool, 2).unwrap(), 20);
                assert_all(&pool, 0..20, 1);
            }
            let mut image = whole.clone();
            image.flip_bit(first + within, 0);
            image.flip_bit(first + BLOCK + within, 0);
            let problem = problem(open_image(image));
            assert!(
                matches!(problem, FileProblem::DamagedAllocation { offset, .. } if offset == first)
            );
        }
    }
}

#[test]
fn a_bad_sector_under_a_copy_or_a_recorded_page_is_damage_that_an_open_mends() {
    let (pool, disk) = faulty_pool(builder(8, true), 4);
    put(&pool, 1, 2).unwrap();
    pool.checkpoint().unwrap();
    let crashed = disk.disk.image();
    let copies = [spec::SUMMARY, map_offset(0)].map(|first| [first, first + BLOCK]);
    for place in copies.into_iter().flatten().chain([page_offset(1)]) {
        for read_only in [true, false] {
            let disk = FaultyDisk::over(SimDisk::holding(crashed.clone()));
            let is_bad = AtomicBool::new(true);
            disk.set_rule(move |call| {
                is_bad.fetch_and(call.op != Op::Write || !call.covers(place), SeqCst);
                let fails = call.op == Op::Read && call.covers(place) && is_bad.load(SeqCst);
                fails.then_some(Fault::Fail(ErrorKind::Other))
            });
            let settings = builder(8, true).file_options(FileOptions::new().read_only(read_only));
            let pool = settings.open_storage(disk).unwrap();
            assert_all(&pool, [0, 2, 3], 1);
            assert_all(&pool, [1], 2);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_medium_error_as_linux_reports_it_is_damage_too() {
    struct BadSector(SimDisk, i32);
    impl pagepool::Storage for BadSector {
        fn read_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<usize> {
            match (offset..offset + buf.len() as u64).contains(&spec::SUMMARY) {
                true => Err(std::io::Error::from_raw_os_error(self.1)),
                false => self.0.read_at(buf, offset),
            }
        }
        fn write_at(&self, buf: &[u8], offset: u64) -> std::io::Result<usize> {
            self.0.write_at(buf, offset)
        }
        fn size(&self) -> std::io::Result<u64> {
            self.0.size()
        }
        fn set_size(&self, size: u64) -> std::io::Result<()> {
            self.0.set_size(size)
        }
        fn sync(&self) -> std::io::Result<()> {
            self.0.sync()
        }
    }
    for code in [libc::EIO, libc::ENODATA] {
        let disk = BadSector(SimDisk::holding(image_of(2)), code);
        assert_all(&builder(4, true).open_storage(disk).unwrap(), 0..2, 1);
    }
}

#[test]
fn a_read_that_fails_once_or_not_for_its_place_makes_an_open_repair_nothing() {
    let (pool, disk) = faulty_pool(builder(8, true), 4);
    put(&pool, 1, 2).unwrap();
    pool.checkpoint().unwrap();
    for place in [spec::SUMMARY, map_offset(0), page_offset(1)] {
        let is_there = move |call: &Call| call.op == Op::Read && call.covers(place);
        let disk = FaultyDisk::over(SimDisk::holding(disk.disk.image()));
        let lost = Fault::Fail(ErrorKind::ConnectionReset);
        disk.set_rule(move |call| is_there(call).then_some(lost));
        let refused = problem(builder(8, true).open_storage(disk.clone()));
        assert!(matches!(refused, FileProblem::Io(_)) && disk.count(Op::Write) == 0);

        let struck = disk.fault_nth(0, Fault::Fail(ErrorKind::Other), is_there);
        let _pool = builder(8, true).open_storage(disk.clone()).unwrap();
        // The two copies of the summary, which retire the record.
        assert!(struck() && disk.count(Op::Write) == 2);
    }
}

#[test]
fn a_page_that_is_reused_beside_a_commit_is_never_repaired_with_its_earlier_life() {
    let (pool, disk) = faulty_pool(builder(8, true), 2);
    create_pages(&pool, 1);
    pool.flush(2.into()).unwrap();
    put(&pool, 0, 2).unwrap();
    let stall = disk.stall(|call| call.op == Op::Write && call.covers(page_offset(0)));
    std::thread::scope(|scope| {
        scope.spawn(|| pool.flush(0.into()).unwrap());
        stall.wait_for(1);
        scope.spawn(|| pool.sync().unwrap());
        // Gives the commit the time to begin to wait for that write.
        std::thread::sleep(std::time::Duration::from_millis(50));
        put(&pool, 2, 2).unwrap();
        pool.flush(2.into()).unwrap();
        pool.delete(2.into()).unwrap();
        create(&pool, 3).unwrap();
        pool.flush(2.into()).unwrap();
        drop(stall);
    });
    pool.checkpoint().unwrap();
    let mut image = disk.disk.image();
    image.flip_bit(page_offset(2), 0);
    let found = get(&open_image(image).unwrap(), 2);
    assert!(
        matches!(found, Ok(3) | Err(Error::PageDamaged(_))),
        "{found:?}"
    );
}

#[test]
fn every_transfer_is_aligned_for_direct_io() {
    for page_size in [512, 1024, 4096, 65536] {
        let disk = FaultyDisk::default();
        let unit = page_size.min(4096);
        disk.set_rule(move |call| {
            let is_aligned = (call.offset as usize | call.len | call.address).is_multiple_of(unit);
            (call.len > 0 && !is_aligned).then_some(Fault::Fail(ErrorKind::InvalidInput))
        });
        let open = |disk| {
            builder(8, true)
                .page_size(page_size)
                .open_storage(disk)
                .unwrap()
        };
        let pool = open(disk.clone());
        create_pages(&pool, 20);
        pool.checkpoint().unwrap();
        put_all(&pool, (0..20).rev(), 2);
        pool.flush_all().unwrap();
        std::mem::forget(pool);

        // With a page to repair, so that recovery's transfers are seen too.
        disk.disk.edit(|image| image.flip_bit(image.size() - 1, 0));
        let pool = open(disk);
        pool.prefetch_range(0.into(), 8);
        assert_all(&pool, 0..19, 2);
        pool.close().unwrap();
    }
}

#[test]
#[cfg(target_os = "linux")]
fn direct_io_where_it_is_refused_is_a_clear_error() {
    // A regular file that its owner may write, on a file system without direct I/O.
    let options = FileOptions::new().direct_io(true).create(false);
    let opened = builder(8, true)
        .file_options(options)
        .open("/proc/thread-self/comm");
    assert!(matches!(
        problem(opened),
        FileProblem::DirectIoUnsupported(_)
    ));
}
