//! Giving back disk space. `commit_cuts` cuts the power during it.

use std::io::{self, ErrorKind};
use std::thread;

use pagepool::{BufferPool, Error, FileOptions, Layout, Storage};

use crate::common::*;
use crate::spec::{BLOCK, GROUP, page_offset};
use crate::support::{Call, Fault, Op, SimDisk};

fn delete(pool: &BufferPool, pages: impl IntoIterator<Item = u64>) {
    for page in pages {
        pool.delete(page.into()).unwrap();
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_file_gives_back_its_tail_and_its_gaps() {
    use std::os::unix::fs::MetadataExt;
    for direct in [false, true] {
        let (_directory, path) = scratch();
        let options = FileOptions::new().direct_io(direct);
        let settings = builder(256, true).page_size(4096).file_options(options);
        let pool = settings.clone().open(&path).unwrap();
        create_pages(&pool, 1000);
        drop(pool.new_page_at((2 * GROUP).into()).unwrap());
        pool.checkpoint().unwrap();
        put_all(&pool, 0..1000, 2);
        delete(&pool, (1..500).chain(501..1000).chain([2 * GROUP]));
        pool.main_file().trim().unwrap();
        let file = path.metadata().unwrap();
        assert_eq!(file.len(), 4_214_784 + 501 * BLOCK);
        assert!(file.blocks() * 512 <= 64 << 10, "{}", file.blocks());

        create_pages(&pool, 600);
        drop(pool.new_page_at((2 * GROUP + 1).into()).unwrap());
        pool.close().unwrap();
        let pool = settings.open(&path).unwrap();
        assert_all(&pool, [0, 500], 2);
        assert_all(&pool, (1..500).chain(501..602), 1);
        assert!(matches!(get(&pool, 2 * GROUP), Err(Error::PageNotFound(_))));
    }
}

#[test]
fn small_pages_go_only_in_whole_blocks() {
    let (pool, disk) = faulty_pool(builder(8, true), 16);
    let before = disk.disk.image().space();
    delete(&pool, 3..9);
    pool.main_file().trim().unwrap();
    assert_eq!(disk.disk.image().space(), before - BLOCK);
    assert_all(
        &open_image(disk.disk.image()).unwrap(),
        (0..3).chain(9..16),
        1,
    );
}

#[test]
fn a_page_that_is_reused_during_a_trim_keeps_its_bytes() {
    // A hole, and the tail.
    for free in [4..8, 4..16] {
        let (pool, disk) = faulty_pool(builder(8, true), 16);
        delete(&pool, free);
        let stall = disk.stall(|call| call.op == Op::Discard && call.covers(page_offset(4)));
        thread::scope(|scope| {
            scope.spawn(|| pool.main_file().trim().unwrap());
            stall.wait_for(1);
            assert_eq!(create(&pool, 2).unwrap(), 4);
            scope.spawn(|| pool.flush(4.into()).unwrap());
            thread::sleep(std::time::Duration::from_millis(50));
            drop(stall);
        });
        pool.close().unwrap();
        assert_all(&open_image(disk.disk.image()).unwrap(), [4], 2);
    }
}

#[test]
fn a_page_whose_deletion_is_not_durable_yet_keeps_its_bytes() {
    let (pool, disk) = faulty_pool(builder(8, true), 16);
    delete(&pool, 0..4);
    let stall = disk.stall(|call| call.op == Op::Discard && call.covers(page_offset(0)));
    thread::scope(|scope| {
        scope.spawn(|| pool.main_file().trim().unwrap());
        stall.wait_for(1);
        delete(&pool, 8..12);
        drop(stall);
    });
    assert_all(&open_image(disk.disk.image()).unwrap(), 4..16, 1);
}

#[test]
fn a_trim_that_fails_at_any_call_loses_nothing_and_can_be_repeated() {
    for nth in 0.. {
        let (pool, disk) = faulty_pool(builder(8, true), 32);
        drop(pool.new_page_at(GROUP.into()).unwrap());
        pool.checkpoint().unwrap();
        delete(&pool, (4..8).chain(12..32).chain([GROUP]));
        let fault = Fault::FailAfter(600, ErrorKind::Other);
        // The read of a map would be repeated.
        let counts = |call: &Call| !matches!(call.op, Op::Sync | Op::Read);
        let struck = disk.fault_nth(nth, fault, counts);
        let trimmed = pool.main_file().trim();
        if !struck() {
            assert!(nth > 7 && trimmed.is_ok());
            break;
        }
        assert!(matches!(trimmed, Err(Error::Io { .. })));
        assert_all(
            &open_image(disk.disk.image()).unwrap(),
            (0..4).chain(8..12),
            1,
        );
        pool.main_file().trim().unwrap();
        assert_eq!(disk.disk.image().size(), page_offset(12));
        assert_all(
            &open_image(disk.disk.image()).unwrap(),
            (0..4).chain(8..12),
            1,
        );
    }
}

/// Written for a checked layout that never set a size.
struct NeverCut(SimDisk);

impl Storage for NeverCut {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.0.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        unimplemented!()
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

#[test]
fn a_storage_that_cannot_discard_is_left_as_large_as_it_is() {
    let disk = SimDisk::holding(image_of(32));
    let pool = builder(8, true)
        .open_storage(NeverCut(disk.clone()))
        .unwrap();
    delete(&pool, (4..8).chain(12..32));
    pool.main_file().trim().unwrap();
    assert_eq!(disk.image().size(), page_offset(32));
    create_pages(&pool, 8);
    pool.close().unwrap();
    assert_all(&open_image(disk.image()).unwrap(), 0..16, 1);
}

#[test]
fn a_plain_or_read_only_file_is_refused() {
    let trim = |options| {
        let settings = builder(8, true).file_options(options);
        let pool = settings.open_storage(SimDisk::holding(image_of(1)));
        pool.unwrap().main_file().trim()
    };
    let plain = trim(FileOptions::new().layout(Layout::Plain));
    assert!(matches!(plain, Err(Error::WrongLayout { .. })));
    let read_only = trim(FileOptions::new().read_only(true));
    assert!(matches!(read_only, Err(Error::ReadOnly(_))));
}
