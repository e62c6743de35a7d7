//! The bytes on disk are those of `docs/format.md`, and a version-1 file always opens.

use pagepool::{BufferPool, Error, FileId, Inspector, PageId, PageState};

use crate::common::*;
use crate::spec::{self, BLOCK, GROUP, map_offset, page_offset, seal, u64_at};
use crate::support::SimDisk;

#[test]
fn the_bytes_are_those_of_the_document() {
    assert_eq!(spec::crc32c(b"123456789"), 0xE306_9283);
    let (pool, disk) = faulty_pool(builder(8, true), 3);
    pool.delete(1.into()).unwrap();
    fill(
        &mut pool.new_page_at((GROUP + 1).into()).unwrap(),
        GROUP + 1,
        1,
    );
    pool.checkpoint().unwrap();
    pool.write(2.into()).unwrap().set_lsn(99.into());
    pool.close().unwrap();
    let image = disk.disk.image();

    assert_eq!(image.bytes(0, 16), b"pagepool\x01\0\0\0\0\x04\0\0");
    assert_eq!(u64_at(&image, 48), spec::SLOTS << 32);
    let summary = [0, 8, 16].map(|at| u64_at(&image, spec::SUMMARY + at));
    assert_eq!(summary, [2, GROUP + 2, 1]);
    assert_eq!(
        [0, 1].map(|group| u64_at(&image, map_offset(group))),
        [0b11_00_11, 0b11_00]
    );
    assert_eq!(
        [0, 8].map(|at| u64_at(&image, spec::DOUBLEWRITE + at)),
        [1, 2]
    );
    let page = image.bytes(page_offset(2), PAGE);
    assert_eq!(image.bytes(spec::DOUBLEWRITE + 16, 4), page[PAGE - 4..]);
    assert_eq!(image.bytes(spec::DOUBLEWRITE + PAGE as u64, PAGE), page);
    assert_eq!(u64_at(&image, page_offset(3) - 16), 99);
    assert_eq!(image.size(), page_offset(GROUP + 2));

    let mut resealed = image.clone();
    spec::forge_header(&mut resealed, 0, b"p");
    for copy in [0, BLOCK] {
        seal(
            &mut resealed,
            spec::SUMMARY + copy,
            4096,
            spec::SUMMARY_KIND,
            0,
        );
        seal(&mut resealed, map_offset(1) + copy, 4096, spec::MAP_KIND, 1);
    }
    seal(
        &mut resealed,
        spec::DOUBLEWRITE,
        PAGE,
        spec::DESCRIPTOR_KIND,
        0,
    );
    seal(
        &mut resealed,
        page_offset(GROUP + 1),
        PAGE,
        spec::PAGE_KIND,
        GROUP + 1,
    );
    assert!(resealed == image);
}

/// File 7, with 512-byte pages, as a crash left it. Pages 0, 1 and 4 have version 1 and LSN 100
/// plus their number; 2 is free and 3 blank. Page 5 is torn, with version 2 and LSN 200 in the
/// doublewrite area. Never regenerate it.
const VERSION_1: &[u8] = include_bytes!("../fixtures/version-1.pages");

#[test]
fn the_version_1_fixture_opens() {
    let (_directory, path) = scratch();
    std::fs::write(&path, VERSION_1).unwrap();
    let inspector = Inspector::open(&path).unwrap();
    assert_eq!(
        (inspector.format_version(), inspector.page_size()),
        (1, 512)
    );
    assert_eq!(inspector.page_state(3), PageState::Blank);
    assert_eq!(inspector.pending_repairs().count(), 1);
    assert_eq!(inspector.damaged_pages().count(), 0);
    drop(inspector);
    assert!(std::fs::read(&path).unwrap() == VERSION_1);

    let pool = BufferPool::builder().frames(4).open(&path).unwrap();
    let id = |number| PageId::new(FileId::from(7), number).unwrap();
    for (number, version, lsn) in [
        (0, 1, 100),
        (1, 1, 101),
        (3, 0, 0),
        (4, 1, 104),
        (5, 2, 200),
    ] {
        let page = pool.read(id(number)).unwrap();
        assert_eq!(
            (version_in(&page, number), page.lsn()),
            (Some(version), lsn.into())
        );
    }
    assert!(matches!(pool.read(id(2)), Err(Error::PageNotFound(_))));
    assert_eq!(pool.new_page().unwrap().id(), id(2));
}

#[test]
fn every_page_size_survives_a_reopen() {
    for page_size in (9..=16).map(|bits| 1 << bits) {
        let disk = SimDisk::default();
        let open = || {
            builder(300, true)
                .page_size(page_size)
                .open_storage(disk.clone())
                .unwrap()
        };
        create_pages(&open(), 300);
        put_all(&open(), 0..300, 2);
        assert_all(&open(), 0..300, 2);
    }
}
