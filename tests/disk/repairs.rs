//! Repairing what a failed write has torn, or a bad sector has taken.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pagepool::{BufferPool, Error, FileOptions, FileProblem};

use crate::common::*;
use crate::failed_writes::refuse_writes;
use crate::spec::{self, BLOCK, map_offset, page_offset};
use crate::support::{Call, Fault, FaultyDisk, Op, SECTOR, SimDisk};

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
    for code in [libc::EIO, libc::ENODATA] {
        let disk = FaultyDisk::over(SimDisk::holding(image_of(2)));
        disk.set_rule(move |call| {
            (call.op == Op::Read && call.covers(spec::SUMMARY)).then_some(Fault::Os(code))
        });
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
