//! The plain layout.

use std::fs;
use std::io::ErrorKind;

use pagepool::{Builder, Error, FileOptions, IoOp, Layout};

use crate::common::*;
use crate::support::{FaultyDisk, Image, Op, PowerCuts, SimDisk};

const PLAIN: FileOptions = FileOptions::new().layout(Layout::Plain);

fn plain(frames: usize) -> Builder {
    builder(frames, false).file_options(PLAIN)
}

#[test]
fn page_n_is_at_n_times_the_size_and_every_byte_is_the_engines() {
    let (_directory, path) = scratch();
    let pool = plain(4).open(&path).unwrap();
    assert_eq!(pool.usable_size(), PAGE);
    create_pages(&pool, 10);
    drop(pool.new_page().unwrap());
    pool.close().unwrap();
    let bytes = fs::read(&path).unwrap();
    let versions = bytes
        .chunks(PAGE)
        .zip(0..)
        .map(|(page, number)| version_in(page, number));
    assert!(versions.eq([Some(1); 10].into_iter().chain([Some(0)])));
}

#[test]
fn a_partial_last_page_is_padded_and_kept_as_it_is_unless_written() {
    for (backend, direct) in io_modes() {
        let (_directory, path) = scratch();
        fs::write(&path, [9; 4096 + 100]).unwrap();
        let options = PLAIN.direct_io(direct);
        let pool = plain(4)
            .page_size(4096)
            .io_backend(backend)
            .file_options(options)
            .open(&path)
            .unwrap();
        assert_eq!(pool.prefetch_range(0.into(), 4), 2);
        assert_eq!(
            pool.read(1.into()).unwrap()[..],
            [&[9; 100][..], &[0; 3996]].concat()
        );
        pool.write(0.into()).unwrap()[0] = 1;
        pool.checkpoint().unwrap();
        assert_eq!(fs::metadata(&path).unwrap().len(), 4096 + 100);
        pool.write(1.into()).unwrap()[0] = 1;
        pool.close().unwrap();
        assert_eq!(fs::metadata(&path).unwrap().len(), 2 * 4096);
    }
}

#[test]
fn truncated_pages_are_gone_and_come_back_as_zeros() {
    let (_directory, path) = scratch();
    for pool in [plain(4).open(&path).unwrap(), plain(4).in_memory().unwrap()] {
        create_pages(&pool, 100);
        pool.main_file().set_page_count(3).unwrap();
        assert!(matches!(get(&pool, 3), Err(Error::PageNotFound(_))));
        pool.main_file().set_page_count(101).unwrap();
        assert_all(&pool, 0..3, 1);
        assert_all(&pool, 3..101, 0);
    }
    assert_eq!(fs::metadata(&path).unwrap().len(), 101 * PAGE as u64);
}

#[test]
fn a_failed_truncation_never_brings_old_bytes_back() {
    let disk = FaultyDisk::default();
    let pool = plain(2).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 8);
    disk.fail(Op::SetSize, ErrorKind::Other);
    let file = pool.main_file();
    for failed in [
        file.set_page_count(2),
        file.set_page_count(8),
        pool.new_page().map(drop),
        pool.sync(),
    ] {
        assert!(matches!(
            failed,
            Err(Error::Io {
                op: IoOp::Resize,
                ..
            })
        ));
    }
    disk.heal();
    file.set_page_count(8).unwrap();
    assert_all(&pool, 2..8, 0);
}

#[test]
fn a_checkpoint_makes_the_pages_and_the_length_durable() {
    let disk = SimDisk::recording(Image::default());
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 6);
    drop(pool.new_page_at(9.into()).unwrap());
    pool.discard(9.into()).unwrap();
    pool.checkpoint().unwrap();
    let mut cuts = PowerCuts::default();
    disk.history().iter().for_each(|event| cuts.advance(event));
    let pool = plain(4)
        .open_storage(SimDisk::holding(cuts.everything_lost()))
        .unwrap();
    assert_all(&pool, 0..6, 1);
    assert_all(&pool, 6..10, 0);
}

#[test]
fn what_a_layout_cannot_do_is_refused() {
    let (plain_pool, checked_pool) = (
        plain(4).in_memory().unwrap(),
        builder(4, false).in_memory().unwrap(),
    );
    create_pages(&plain_pool, 1);
    let protected = plain(4).file_options(PLAIN.doublewrite(true));
    for refused in [
        plain_pool.delete(0.into()),
        checked_pool.main_file().set_page_count(1),
    ] {
        assert!(matches!(refused, Err(Error::WrongLayout { .. })));
    }
    for refused in [
        plain_pool.main_file().set_page_count(u64::MAX),
        protected.open_storage(SimDisk::default()).map(drop),
    ] {
        assert!(matches!(refused, Err(Error::InvalidConfig { .. })));
    }
    assert_all(&plain_pool, 0..1, 1);
}

#[test]
fn a_checked_file_is_not_opened_as_a_plain_one() {
    let (_directory, path) = scratch();
    create_pages(&builder(4, true).open(&path).unwrap(), 2);
    let plain = FileOptions::new().layout(Layout::Plain);
    let error = builder(4, true)
        .file_options(plain)
        .open(&path)
        .unwrap_err();
    assert!(
        error.to_string().contains("in the checked layout"),
        "{error}"
    );
    let kind = std::io::Error::from(error).kind();
    assert_eq!(kind, std::io::ErrorKind::InvalidData);
    assert_all(&builder(4, true).open(&path).unwrap(), 0..2, 1);
}

#[test]
fn after_a_failed_sync_the_stored_length_stays() {
    let disk = FaultyDisk::default();
    let pool = plain(4).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 2);
    disk.fail(Op::Sync, ErrorKind::Other);
    pool.checkpoint().unwrap_err();
    let (file, size) = (pool.main_file(), disk.disk.image().size());
    for len in [0, size - 1, size + 1] {
        assert!(matches!(file.set_len(len), Err(Error::SyncFailed(_))));
    }
    assert_eq!(
        (file.len().unwrap(), disk.disk.image().size()),
        (size, size)
    );
    assert_all(&pool, 0..2, 1);
}
