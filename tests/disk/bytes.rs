//! A plain file by bytes.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::{fs, thread};

use pagepool::{Builder, Error, FileOptions, Layout, PolicyKind};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::common::*;
use crate::support::{FaultyDisk, Image, Op, PowerCuts, SimDisk, eventually};

const PLAIN: FileOptions = FileOptions::new().layout(Layout::Plain);

fn plain(frames: usize) -> Builder {
    builder(frames, false).file_options(PLAIN)
}

#[test]
fn random_calls_by_bytes_match_a_vector_in_the_pool_and_on_disk() {
    for (seed, (backend, direct)) in (0..).zip(io_modes()) {
        let (_directory, path) = scratch();
        let settings = plain(3).page_size(4096).background_writer(true);
        let settings = (settings.io_backend(backend)).file_options(PLAIN.direct_io(direct));
        let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Vec::<u8>::new());
        for _ in 0..4 {
            let pool = settings.clone().open(&path).unwrap();
            let file = pool.main_file();
            for _ in 0..250 {
                let mut pick = |most: usize| match rng.random_range(0..=most) {
                    at if rng.random_bool(0.3) => at / 4096 * 4096,
                    at => at,
                };
                let (at, count) = (pick(30_000), pick(9_000));
                match rng.random_range(0..10) {
                    0..3 => {
                        let bytes = vec![rng.random_range(0..4); count];
                        file.write_at(&bytes, at as u64).unwrap();
                        if count > 0 {
                            model.resize(model.len().max(at + count), 0);
                            model[at..at + count].copy_from_slice(&bytes);
                        }
                    }
                    3 => {
                        file.set_len(at as u64).unwrap();
                        model.resize(at, 0);
                    }
                    4 => {
                        match rng.random() {
                            true => file.flush().unwrap(),
                            false => pool.flush_all().unwrap(),
                        }
                        assert!(fs::read(&path).unwrap() == model, "seed {seed}");
                    }
                    _ => {
                        let mut buf = vec![9; count];
                        let read = file.read_at(&mut buf, at as u64).unwrap();
                        let within = at.min(model.len())..(at + count).min(model.len());
                        assert!(buf[..read] == model[within], "seed {seed}");
                    }
                }
                assert_eq!(file.len().unwrap(), model.len() as u64);
                let pages = model.len().div_ceil(4096);
                assert_eq!(file.page_count().unwrap(), pages as u64);
            }
            pool.close().unwrap();
            assert!(fs::read(&path).unwrap() == model, "seed {seed}");
        }
    }
}

#[test]
fn a_whole_page_is_not_read_and_a_flush_does_not_sync() {
    let disk = FaultyDisk::over(SimDisk::holding(Image::from_bytes(&[1; 4 * PAGE])));
    let pool = plain(8).open_storage(disk.clone()).unwrap();
    let file = pool.main_file();
    file.write_at(&[2; 5 * PAGE], PAGE as u64).unwrap();
    drop(file.new_page().unwrap());
    pool.discard(6.into()).unwrap();
    file.flush().unwrap();
    assert_eq!((disk.count(Op::Read), disk.count(Op::Sync)), (0, 0));
    let expected = [&[1; PAGE][..], &[2; 5 * PAGE], &[0; PAGE]].concat();
    assert!(disk.disk.image().bytes(0, 99 * PAGE) == expected);
}

#[test]
fn a_checkpoint_makes_the_exact_length_durable() {
    let disk = SimDisk::recording(Image::default());
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    pool.main_file().write_at(&[7; 1500], 0).unwrap();
    pool.checkpoint().unwrap();
    let mut cuts = PowerCuts::default();
    disk.history().iter().for_each(|event| cuts.advance(event));
    assert!(cuts.everything_lost().bytes(0, 9999) == [7; 1500]);
}

#[test]
fn what_a_guard_puts_past_the_end_makes_the_page_whole() {
    let disk = SimDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    let file = pool.main_file();
    file.set_len(100).unwrap();
    for (at, expected) in [(99, 100), (100, PAGE as u64)] {
        pool.write(0.into()).unwrap()[at] = 1;
        file.flush().unwrap();
        assert_eq!(
            (file.len().unwrap(), disk.image().size()),
            (expected, expected)
        );
    }
}

#[test]
fn a_failed_cut_is_reported_and_made_up_for() {
    let disk = FaultyDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    let file = pool.main_file();
    file.write_at(&[7; 100], 0).unwrap();
    disk.fail(Op::SetSize, ErrorKind::Other);
    for failed in [file.flush(), file.set_len(50), file.checkpoint()] {
        assert!(matches!(failed, Err(Error::Io { .. })));
    }
    disk.heal();
    file.flush().unwrap();
    assert!(disk.disk.image().bytes(0, PAGE) == [7; 100]);
}

#[test]
fn padding_that_could_not_be_cut_off_goes_even_if_its_page_is_discarded() {
    let disk = FaultyDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    let file = pool.main_file();
    file.set_len(100).unwrap();
    file.write_at(&[7; 10], 0).unwrap();
    disk.fail(Op::SetSize, ErrorKind::Other);
    assert!(matches!(file.flush(), Err(Error::Io { .. })));
    disk.heal();
    pool.discard(0.into()).unwrap();
    file.checkpoint().unwrap();
    assert_eq!(disk.disk.image().size(), 100);
}

#[test]
fn a_last_page_whose_cut_fails_stops_no_miss() {
    let disk = FaultyDisk::default();
    let settings = plain(4).policy(PolicyKind::Lru);
    let pool = settings.open_storage(disk.clone()).unwrap();
    let (file, size) = (pool.main_file(), PAGE as u64);
    file.set_len(9 * size + 100).unwrap();
    put_all(&pool, 0..3, 1);
    disk.fail(Op::SetSize, ErrorKind::Other);
    put_all(&pool, 3..9, 1);
    disk.heal();
    assert_all(&pool, 0..9, 1);
}

#[test]
fn a_write_past_the_end_that_finds_no_frame_adds_no_page() {
    let pool = plain(1).in_memory().unwrap();
    let (file, first) = (pool.main_file(), pool.new_page().unwrap());
    let far = file.write_at(b"x", 1000 * PAGE as u64);
    assert!(matches!(far, Err(Error::AllPinned { .. })));
    drop(first);
    assert_eq!(file.len().unwrap(), PAGE as u64);
    assert_eq!(pool.new_page().unwrap().id(), 1.into());
}

#[test]
fn a_write_in_flight_does_not_undo_a_cut() {
    let disk = FaultyDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    let file = pool.main_file();
    file.write_at(&[7; PAGE], 0).unwrap();
    let stall = disk.stall(|call| call.op == Op::Write);
    thread::scope(|scope| {
        scope.spawn(|| file.flush().unwrap());
        stall.wait_for(1);
        scope.spawn(|| file.set_len(10).unwrap());
        // Gives a cut that does not wait the time to overtake the write.
        thread::sleep(std::time::Duration::from_millis(20));
        drop(stall);
    });
    assert_eq!(disk.disk.image().size(), 10);
    file.set_len(20).unwrap();
    file.flush().unwrap();
    assert!(disk.disk.image().bytes(0, PAGE) == [[7; 10], [0; 10]].concat());
}

#[test]
fn a_save_that_waits_for_the_log_does_not_undo_a_longer_length() {
    let log = Arc::new(Barrier::new(2));
    let (hook, first) = (Arc::clone(&log), AtomicBool::new(true));
    let settings = plain(4).write_ahead_log(move |_| {
        if first.swap(false, SeqCst) {
            hook.wait();
            hook.wait();
        }
        Ok(())
    });
    let pool = settings.open_storage(SimDisk::default()).unwrap();
    let file = pool.main_file();
    file.set_len(100).unwrap();
    let mut page = pool.write(0.into()).unwrap();
    page[200] = 7;
    page.set_lsn(1.into());
    drop(page);
    thread::scope(|scope| {
        scope.spawn(|| pool.flush(0.into()).unwrap());
        log.wait();
        scope.spawn(|| file.set_len(110).unwrap());
        // Gives a call that does not wait the time to overtake the save.
        thread::sleep(std::time::Duration::from_millis(20));
        log.wait();
    });
    assert_eq!(file.len().unwrap(), 110);
}

#[test]
fn a_slow_cut_to_an_old_length_does_not_take_a_later_page() {
    let disk = FaultyDisk::default();
    let pool = plain(2).open_storage(disk.clone()).unwrap();
    let (file, size) = (pool.main_file(), PAGE as u64);
    file.set_len(2 * size).unwrap();
    file.write_at(&[7; 100], 2 * size).unwrap();

    let stall = disk.stall(|call| call.op == Op::SetSize && call.offset % PAGE as u64 != 0);
    thread::scope(|scope| {
        scope.spawn(|| pool.flush(2.into()).unwrap());
        stall.wait_for(1);
        scope.spawn(|| {
            file.write_at(&[8; PAGE], 3 * size).unwrap();
            pool.flush(3.into()).unwrap();
        });
        // Gives a write that does not wait the time to overtake the cut.
        thread::sleep(std::time::Duration::from_millis(20));
        drop(stall);
    });
    file.checkpoint().unwrap();
    assert_eq!(disk.disk.image().size(), 4 * size);
    assert!(disk.disk.image().bytes(3 * size, PAGE) == [8; PAGE]);
}

#[test]
fn a_read_that_a_cut_overtakes_ends_with_the_file() {
    let pool = plain(4).open_storage(SimDisk::default()).unwrap();
    let file = pool.main_file();
    file.write_at(&[7; 2 * PAGE], 0).unwrap();
    let first_page = pool.write(0.into()).unwrap();
    thread::scope(|scope| {
        let read = scope.spawn(|| file.read_at(&mut [0; 2 * PAGE], 0).unwrap());
        eventually("the read waits", || pool.snapshot().latch_waits > 0);
        file.set_len(PAGE as u64 + 10).unwrap();
        drop(first_page);
        assert_eq!(read.join().unwrap(), PAGE + 10);
    });
}

#[test]
fn a_reader_never_finds_the_length_ahead_of_an_append() {
    let disk = SimDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    let (file, done) = (pool.main_file(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                let (at, mut buf) = (file.len().unwrap().saturating_sub(100), [0; 300]);
                let read = file.read_at(&mut buf, at).unwrap();
                assert!(buf[..read].iter().all(|byte| *byte == 7));
                file.flush().unwrap();
            }
        });
        let appended = (0..3000).try_for_each(|index| file.write_at(&[7; 333], index * 333));
        done.store(true, SeqCst);
        appended.unwrap();
    });
    file.flush().unwrap();
    assert!(disk.image().bytes(0, 1 << 20) == vec![7; 3000 * 333]);
}

#[test]
fn misuse_of_the_calls_by_bytes_is_refused() {
    let pool = builder(4, false).in_memory().unwrap();
    create_pages(&pool, 1);
    let file = pool.main_file();
    for refused in [
        file.read_at(&mut [0; 8], 0).map(drop),
        file.read_at(&mut [0; 8], 1 << 20).map(drop),
        file.write_at(&[0; PAGE], 0),
        file.len().map(drop),
        file.set_len(0),
    ] {
        assert!(matches!(refused, Err(Error::WrongLayout { .. })));
    }
    assert_all(&pool, 0..1, 1);

    let pool = plain(4).in_memory().unwrap();
    let file = pool.main_file();
    file.write_at(&[1; 2 * PAGE], 0).unwrap();
    for refused in [
        file.write_at(b"xy", u64::MAX),
        file.write_at(b"xy", 1 << 50),
        file.set_len(u64::MAX),
    ] {
        assert!(matches!(refused, Err(Error::InvalidConfig { .. })));
    }
    assert_eq!(file.read_at(&mut [0; 8], u64::MAX).unwrap(), 0);
    let pin = pool.pin(1.into()).unwrap();
    assert!(matches!(file.set_len(5), Err(Error::PagePinned(_))));
    drop(pin);
    assert_eq!(file.len().unwrap(), 2 * PAGE as u64);
}
