//! Ways in which real systems have lost data when their storage failed.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use pagepool::{BufferPool, Error, FileOptions, FileProblem, IoOp, PageId, Result};

use crate::common::*;
use crate::spec::{self, BLOCK, Region, map_offset, page_offset, region};
use crate::support::{Event, Fault, FaultyDisk, Image, Op, PowerCuts, SECTOR, SimDisk};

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
