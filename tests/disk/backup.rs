//! Copies of files that are in use.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use pagepool::{
    BufferPool, Builder, Error, FileId, FileOptions, Inspector, IoOp, Layout, PageState,
    PolicyKind, Result,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::common::*;
use crate::support::{Call, Fault, FaultyDisk, Image, Op, PowerCuts, SimDisk};

const PLAIN: FileOptions = FileOptions::new().layout(Layout::Plain);
const LAYOUTS: [FileOptions; 2] = [FileOptions::new(), PLAIN];

fn with(options: &FileOptions, frames: usize) -> Builder {
    builder(frames, true).file_options(options.clone())
}

fn copy_of(pool: &BufferPool) -> Result<SimDisk> {
    let copy = SimDisk::default();
    pool.main_file().backup_to_storage(copy.clone())?;
    Ok(copy)
}

#[track_caller]
fn assert_not_written(outcome: Result<()>, kind: ErrorKind) {
    match outcome {
        Err(Error::Io { op, error, .. }) => assert_eq!((op, error.kind()), (IoOp::Backup, kind)),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_copy_has_the_unsaved_pages_their_lsns_and_the_free_ones_and_takes_the_files_place() {
    const FAR: [u64; 2] = [1 << 24, (1 << 24) + 40_000];
    let (directory, path) = scratch();
    let (pool, id) = (builder(8, false).in_memory().unwrap(), FileId::from(7));
    let page = |number| pagepool::PageId::new(id, number).unwrap();
    let file = pool
        .attach_storage(id, SimDisk::default(), FileOptions::new())
        .unwrap();
    for number in 0..20 {
        let mut new = file.new_page().unwrap();
        fill(&mut new, number, 1);
        new.set_lsn((number + 1).into());
    }
    (FAR.iter()).for_each(|number| drop(pool.new_page_at(page(*number)).unwrap()));
    [3, FAR[0]]
        .iter()
        .for_each(|number| pool.delete(page(*number)).unwrap());
    file.backup_to(&path).unwrap();
    assert_not_written(file.backup_to(&path), ErrorKind::AlreadyExists);
    assert_not_written(
        file.backup_to(path.with_extension("x").join("y")),
        ErrorKind::NotFound,
    );
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);

    let copy = Inspector::open(&path).unwrap();
    assert_eq!(
        (copy.live_pages(), copy.page_state(3)),
        (20, PageState::Free)
    );
    assert_eq!(copy.page_state(FAR[1]), PageState::Blank);
    drop(copy);
    pool.detach(id).unwrap();
    pool.attach(id, &path, FileOptions::new()).unwrap();
    for number in (0..20).filter(|number| *number != 3) {
        let found = pool.read(page(number)).unwrap();
        assert_eq!(
            (version_in(&found, number), found.lsn()),
            (Some(1), (number + 1).into())
        );
    }
}

#[test]
fn a_plain_copy_is_the_same_byte_for_byte_and_as_private() {
    for (page_size, len) in [(512, 0), (512, 700), (4096, 100), (65536, 1_200_001)] {
        let (_directory, path) = scratch();
        let bytes =
            Vec::from_iter((0..len).map(|at: u32| (at / 600 % 251) as u8 | u8::from(at == 0)));
        fs::write(&path, &bytes).unwrap();
        #[cfg(unix)]
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        let reader = with(&PLAIN.read_only(true), 2).page_size(page_size);
        let (pool, copy) = (reader.open(&path).unwrap(), path.with_extension("copy"));
        pool.main_file().backup_to(&copy).unwrap();
        assert!(fs::read(&copy).unwrap() == bytes, "{len} bytes");
        let [first, second] = [&path, &copy].map(|it| it.metadata().unwrap().permissions());
        assert_eq!(first, second);
    }
}

#[test]
fn a_copy_of_a_crashed_read_only_file_is_repaired() {
    let disk = SimDisk::holding(image_of(4));
    let pool = builder(4, true).open_storage(disk.clone()).unwrap();
    put(&pool, 2, 2).unwrap();
    pool.flush_all().unwrap();
    let mut crashed = disk.image();
    let offset = Inspector::open_storage(SimDisk::holding(crashed.clone()))
        .unwrap()
        .page_offset(2);
    crashed.flip_bit(offset.unwrap() + 600, 0);

    let (disk, reader) = (
        SimDisk::holding(crashed.clone()),
        FileOptions::new().read_only(true),
    );
    let pool = with(&reader, 4).open_storage(disk.clone()).unwrap();
    let copy = Inspector::open_storage(copy_of(&pool).unwrap()).unwrap();
    assert_eq!(copy.pending_repairs().count(), 0);
    assert_eq!(version_in(copy.read_page(2).unwrap().bytes(), 2), Some(2));
    assert_eq!(get(&pool, 2).unwrap(), 2);
    pool.close().unwrap();
    assert!(disk.image() == crashed);
}

#[test]
fn copies_under_writers_deletions_and_truncations_keep_the_promise() {
    const KEPT: u64 = 200;
    for options in LAYOUTS {
        // Writes arrive a sector at a time, so that a read can overlap one.
        let disk = FaultyDisk::default();
        let pool = with(&options, 16)
            .background_writer(true)
            .open_storage(disk.clone())
            .unwrap();
        disk.set_rule(|call| {
            thread::yield_now();
            (call.op == Op::Write).then_some(Fault::Short(512))
        });
        create_pages(&pool, KEPT);
        let versions = Vec::from_iter((0..KEPT).map(|_| AtomicU64::new(1)));
        let done = AtomicBool::new(false);
        let write = |half| {
            let mut rng = StdRng::seed_from_u64(half);
            while !done.load(SeqCst) {
                let page = rng.random_range(0..KEPT / 2) * 2 + half;
                let version = &versions[page as usize];
                put(&pool, page, version.load(SeqCst) + 1).unwrap();
                version.fetch_add(1, SeqCst);
            }
        };
        let come_and_go = || {
            while !done.load(SeqCst) {
                create_pages(&pool, 20);
                while pool.main_file().page_count().unwrap() > KEPT {
                    let last = pool.main_file().page_count().unwrap() - 1;
                    let _ = (pool.delete(last.into()))
                        .or_else(|_| pool.main_file().set_page_count(last));
                }
            }
        };
        let copies = thread::scope(|scope| {
            scope.spawn(|| write(0));
            scope.spawn(|| write(1));
            scope.spawn(come_and_go);
            let promised = || Vec::from_iter(versions.iter().map(|it| it.load(SeqCst)));
            let copies = Vec::from_iter((0..12).map(|_| (promised(), copy_of(&pool))));
            done.store(true, SeqCst);
            copies
        });
        for (promised, copy) in copies {
            let copy = with(&options, 4).open_storage(copy.unwrap()).unwrap();
            for (page, version) in (0..).zip(promised) {
                assert!(get(&copy, page).unwrap() >= version, "page {page}");
            }
            for page in KEPT..copy.main_file().page_count().unwrap() {
                assert!(matches!(
                    get(&copy, page),
                    Ok(0 | 1) | Err(Error::PageNotFound(_))
                ));
            }
        }
    }
}

#[test]
fn a_page_whose_write_is_half_done_or_has_failed_is_copied_whole() {
    for (options, fails) in LAYOUTS.iter().flat_map(|it| [(it, false), (it, true)]) {
        let (disk, target) = (FaultyDisk::default(), FaultyDisk::default());
        let pool = with(&options.clone().doublewrite(false), 4)
            .open_storage(disk.clone())
            .unwrap();
        // The copy's first write comes after the flush, and before the last page is read.
        let pages = (1 << 20) / PAGE as u64 + 1;
        create_pages(&pool, pages);
        let before_the_read = target.stall(|call| call.op == Op::Write);
        let second_half = Arc::new(Mutex::new(()));
        thread::scope(|scope| {
            let backup = scope.spawn(|| pool.main_file().backup_to_storage(target.clone()));
            before_the_read.wait_for(1);
            let (held, gate) = (second_half.lock(), Arc::clone(&second_half));
            let (writes, failed) = (disk.count(Op::Write), AtomicBool::new(!fails));
            disk.set_rule(move |call| match (call.op, call.len) {
                (Op::Write, PAGE) => Some(Fault::Short(512)),
                (Op::Write, _) => {
                    drop(gate.lock());
                    (!failed.swap(true, SeqCst)).then_some(Fault::Fail(ErrorKind::Other))
                }
                _ => None,
            });
            put(&pool, pages - 1, 2).unwrap();
            scope.spawn(|| assert_eq!(pool.flush((pages - 1).into()).is_err(), fails));
            crate::support::eventually("half a write", || disk.count(Op::Write) == writes + 2);
            drop(before_the_read);
            // Gives a backup that does not wait the time to read the half.
            thread::sleep(std::time::Duration::from_millis(30));
            drop(held);
            backup.join().unwrap().unwrap();
        });
        assert_all(
            &with(options, 4).open_storage(target).unwrap(),
            [pages - 1],
            2,
        );
    }
}

#[test]
fn a_plain_page_that_is_torn_after_a_failed_read_is_copied_whole() {
    let (disk, target) = (FaultyDisk::default(), SimDisk::default());
    let pool = with(&PLAIN, 4).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 200);
    pool.checkpoint().unwrap();
    let reads = disk.count(Op::Read);
    let (tried, torn) = (Mutex::new(BTreeSet::new()), AtomicBool::new(false));
    disk.set_rule(move |call| match call.op {
        Op::Write if !torn.swap(true, SeqCst) => Some(Fault::FailAfter(PAGE / 2, ErrorKind::Other)),
        Op::Read if tried.lock().unwrap().insert(call.offset) => {
            Some(Fault::Fail(ErrorKind::Other))
        }
        _ => None,
    });
    thread::scope(|scope| {
        let backup = scope.spawn(|| pool.main_file().backup_to_storage(target.clone()));
        while disk.count(Op::Read) == reads {
            thread::yield_now();
        }
        put(&pool, 199, 2).unwrap();
        let flushed = pool.flush(199.into());
        // The write that fails may also be one of the backup's.
        match backup.join().unwrap() {
            Ok(()) => {
                let copy = with(&PLAIN, 4).open_storage(target.clone()).unwrap();
                assert!(matches!(get(&copy, 199), Ok(1 | 2)));
            }
            Err(error) => assert!(flushed.is_ok() && matches!(error, Error::Io { .. })),
        }
    });
}

#[test]
fn a_partial_last_page_is_copied_with_the_length_that_goes_with_it() {
    let pool = with(&PLAIN, 4).open_storage(SimDisk::default()).unwrap();
    let (file, last) = (pool.main_file(), (1 << 20) / PAGE as u64 + 1);
    let start = last * PAGE as u64;
    let tail_of = |copy: &FaultyDisk| {
        let image = copy.disk.image();
        image.bytes(start, (image.size() - start) as usize)
    };

    file.write_at(&vec![1; start as usize + 100], 0).unwrap();
    pool.write(last.into()).unwrap().fill(7);
    let copy = FaultyDisk::default();
    file.backup_to_storage(copy.clone()).unwrap();
    assert!(tail_of(&copy) == [7; PAGE]);

    file.set_len(start + 100).unwrap();
    let copy = FaultyDisk::default();
    let before_the_read = copy.stall(|call| call.op == Op::Write);
    thread::scope(|scope| {
        scope.spawn(|| file.backup_to_storage(copy.clone()).unwrap());
        before_the_read.wait_for(1);
        file.write_at(&[8; 100], start + 50).unwrap();
        file.flush().unwrap();
        drop(before_the_read);
    });
    assert!(tail_of(&copy) == [&[7; 50][..], &[8; 100]].concat());
}

#[test]
fn a_page_that_a_cut_makes_partial_is_copied_with_the_length_that_goes_with_it() {
    let pool = Arc::new(with(&PLAIN, 4).open_storage(SimDisk::default()).unwrap());
    pool.main_file().write_at(&vec![1; 5 << 20], 0).unwrap();
    let (copy, start) = (FaultyDisk::default(), 4 << 20);
    let writer = Arc::clone(&pool);
    let change = move |call: &Call| match call.offset >> 20 {
        0 => writer.main_file().set_len(start + 100),
        2 => (writer.main_file().write_at(&[8; 100], start + 50)).and(writer.flush_all()),
        _ => Ok(()),
    };
    let done = Mutex::new(BTreeSet::new());
    copy.set_rule(move |call| {
        if call.op == Op::Write && done.lock().unwrap().insert(call.offset >> 20) {
            // A storage may not call the pool itself.
            thread::scope(|scope| drop(scope.spawn(|| change(call).unwrap())));
        }
        None
    });
    pool.main_file().backup_to_storage(copy.clone()).unwrap();
    let image = copy.disk.image();
    assert_eq!(image.size(), start + 150);
    assert!(image.bytes(start, 150) == [&[1; 50][..], &[8; 100]].concat());
}

#[test]
fn a_power_cut_leaves_a_whole_copy_or_none() {
    let pool = open_image(image_of(40)).unwrap();
    let target = SimDisk::recording(Image::default());
    pool.main_file().backup_to_storage(target.clone()).unwrap();
    let (mut cuts, mut rng) = (PowerCuts::default(), StdRng::seed_from_u64(1));
    let open =
        |image| with(&FileOptions::new().create(false), 4).open_storage(SimDisk::holding(image));
    for event in target.history() {
        cuts.advance(&event);
        for image in (0..20).map(|_| cuts.random(&mut rng)) {
            if let Ok(copy) = open(image) {
                assert_all(&copy, 0..40, 1);
            }
        }
    }
    assert_all(&open(cuts.everything_lost()).unwrap(), 0..40, 1);
}

#[test]
fn a_failed_copy_names_its_cause_and_leaves_nothing() {
    for options in LAYOUTS {
        let pool = with(&options, 4).open_storage(SimDisk::default()).unwrap();
        create_pages(&pool, 10);
        for nth in 0.. {
            let target = FaultyDisk::default();
            let full = Fault::Fail(ErrorKind::StorageFull);
            let struck = target.fault_nth(nth, full, |call| call.op != Op::Read);
            let outcome = pool.main_file().backup_to_storage(target.clone());
            if !struck() {
                assert!(nth > 3 && outcome.is_ok());
                let again = pool.main_file().backup_to_storage(target);
                assert_not_written(again, ErrorKind::AlreadyExists);
                break;
            }
            assert_not_written(outcome, ErrorKind::StorageFull);
            assert_eq!(target.disk.image().size(), 0);
        }
    }
    let ((directory, path), mut image) = (scratch(), image_of(3));
    image.flip_bit(image.size() - 100, 0);
    assert!(is_damaged(
        open_image(image).unwrap().main_file().backup_to(path),
        2
    ));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_copy_evicts_nothing_and_is_never_ahead_of_the_log() {
    let logged = Arc::new(AtomicU64::new(0));
    let log = Arc::clone(&logged);
    let settings = builder(8, true)
        .policy(PolicyKind::Lru)
        .write_ahead_log(move |lsn| {
            log.fetch_max(lsn.into(), SeqCst);
            Ok(())
        });
    let (pool, _) = faulty_pool(settings, 100);
    assert_all(&pool, 0..8, 1);
    pool.write(3.into()).unwrap().set_lsn(77.into());
    let copy = Inspector::open_storage(copy_of(&pool).unwrap()).unwrap();
    assert_eq!(
        (copy.read_page(3).unwrap().lsn(), logged.load(SeqCst)),
        (77.into(), 77)
    );
    assert_eq!((pool.stats().misses, pool.stats().evictions), (8, 0));
}

#[test]
fn a_detach_waits_for_the_read_of_a_backup_and_so_drops_the_storage_itself() {
    let disk = Arc::new(FaultyDisk::over(SimDisk::holding(image_of(4))));
    let pool = builder(4, true).open_storage(disk.clone()).unwrap();
    thread::scope(|scope| {
        let stall = disk.stall(|call| call.op == Op::Read);
        scope.spawn(|| pool.main_file().backup_to_storage(SimDisk::default()));
        stall.wait_for(1);
        let detach = scope.spawn(|| pool.detach(FileId::MAIN).map(|()| Arc::strong_count(&disk)));
        // Time for it to go ahead, which it must not.
        thread::sleep(std::time::Duration::from_millis(30));
        drop(stall);
        assert_eq!(detach.join().unwrap().unwrap(), 1);
    });
}
