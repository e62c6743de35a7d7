//! What checkpoints and opens cost, and that the syncs and reads that they leave out were needless.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use pagepool::{BufferPool, Error, FileId, FileOptions, Inspector, Layout};

use crate::common::*;
use crate::spec::{self, BLOCK, DOUBLEWRITE, Region, SUMMARY, page_offset, region, u64_at};
use crate::support::{Event, Fault, FaultyDisk, Image, Op, PowerCuts, SimDisk, eventually};

fn commit(pool: &BufferPool, pages: impl IntoIterator<Item = u64>, version: u64) {
    put_all(pool, pages, version);
    pool.checkpoint().unwrap();
}

fn syncs_of(disk: &FaultyDisk, work: impl FnOnce()) -> u64 {
    let before = disk.count(Op::Sync);
    work();
    disk.count(Op::Sync) - before
}

#[test]
fn a_checkpoint_of_existing_pages_takes_one_sync_and_one_more_for_doublewrite() {
    for (doublewrite, syncs) in [(false, 1), (true, 2)] {
        let (pool, disk) = faulty_pool(builder(8, doublewrite), 4);
        commit(&pool, [0], 2);
        assert_eq!(syncs_of(&disk, || commit(&pool, [1, 3], 2)), syncs);
        let many = syncs_of(&disk, || (3..503).for_each(|it| commit(&pool, [0], it)));
        assert!(many <= 500 * syncs * 21 / 20, "{many}");
    }
}

#[test]
fn an_untouched_file_gets_no_sync() {
    for layout in [Layout::Checked, Layout::Plain] {
        let (pool, _) = faulty_pool(builder(8, true), 2);
        let (id, disk) = (FileId::from(1), FaultyDisk::default());
        let options = FileOptions::new().layout(layout);
        let file = pool.attach_storage(id, disk.clone(), options).unwrap();
        let page = file.new_page().unwrap().id();
        pool.checkpoint().unwrap();
        let syncs = syncs_of(&disk, || {
            drop(pool.read(page).unwrap());
            commit(&pool, [0], 2);
            file.checkpoint().unwrap();
            pool.detach(id).unwrap();
        });
        assert_eq!(syncs, 0);
    }
}

#[test]
fn a_plain_file_is_synced_once_for_what_a_killed_process_may_have_left() {
    let disk = FaultyDisk::over(SimDisk::holding(Image::from_bytes(&[1; PAGE])));
    let settings = builder(8, false).file_options(FileOptions::new().layout(Layout::Plain));
    let pool = settings.open_storage(disk.clone()).unwrap();
    (0..3).for_each(|_| pool.checkpoint().unwrap());
    assert_eq!(disk.count(Op::Sync), 1);
}

/// Runs `work` for pages 1 to `threads - 1`, on threads that begin while a commit of page 0 is in its
/// first sync. Each must change its page, and `meanwhile` runs once all have.
fn behind_a_commit<T: Send>(
    (pool, disk): (&BufferPool, &FaultyDisk),
    threads: u64,
    work: impl Fn(u64) -> T + Sync,
    meanwhile: impl FnOnce(),
) -> Vec<T> {
    let (stall, work) = (disk.stall(|call| call.op == Op::Sync), &work);
    thread::scope(|scope| {
        scope.spawn(|| commit(pool, [0], 2));
        stall.wait_for(1);
        let dirty = pool.snapshot().dirty + threads as usize - 1;
        let others = Vec::from_iter((1..threads).map(|page| scope.spawn(move || work(page))));
        eventually("the pages are changed", || pool.snapshot().dirty == dirty);
        // Long enough, as a rule, that they all wait for the next round.
        thread::sleep(Duration::from_millis(20));
        meanwhile();
        drop(stall);
        others.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

#[test]
fn threads_share_the_syncs_of_their_checkpoints() {
    for (doublewrite, each) in [(false, 1), (true, 2)] {
        let (pool, disk) = faulty_pool(builder(64, doublewrite), 16);
        commit(&pool, [0], 2);
        let changed = Barrier::new(15);
        let work = |page| {
            put_all(&pool, [page], 2);
            changed.wait();
            pool.checkpoint().unwrap();
        };
        let syncs = syncs_of(&disk, || {
            drop(behind_a_commit((&pool, &disk), 16, work, || ()))
        });
        assert_eq!(syncs, 2 * each);
    }
}

#[test]
fn a_shared_checkpoint_that_fails_fails_for_each_of_its_threads() {
    let (pool, disk) = faulty_pool(builder(64, false), 8);
    let work = |page| {
        put_all(&pool, [page], 2);
        pool.checkpoint().is_err() && pool.main_file().checkpoint().is_err()
    };
    let fill_up = || disk.fail(Op::Write, ErrorKind::StorageFull);
    assert_eq!(behind_a_commit((&pool, &disk), 8, work, fill_up), [true; 7]);
    disk.heal();
    pool.checkpoint().unwrap();
    assert_eq!(pool.snapshot().dirty, 0);
}

#[test]
fn a_shared_checkpoint_never_waits_for_a_guard_of_one_of_its_threads() {
    for holder in 1..4 {
        let (pool, disk) = faulty_pool(builder(64, false), 4);
        let work = |page: u64| {
            put_all(&pool, [page], 2);
            let _guard = (page == holder).then(|| pool.write(page.into()).unwrap());
            match pool.checkpoint() {
                Err(Error::WouldDeadlock(_)) => page == holder,
                outcome => outcome.is_ok() && page != holder,
            }
        };
        assert_eq!(behind_a_commit((&pool, &disk), 4, work, || ()), [true; 3]);
    }
}

/// Version 1 of the page stays in the area's last slots, while later records pass over version 2.
#[test]
fn damage_after_a_checkpoint_never_brings_back_an_older_version() {
    for checkpoints_between in [false, true] {
        let (pool, disk) = faulty_pool(builder(128, true), 100);
        let save = |pages, version| {
            put_all(&pool, pages, version);
            pool.flush_all().unwrap();
            if checkpoints_between {
                pool.checkpoint().unwrap();
            }
        };
        for (pages, version) in [(1..81, 2), (1..81, 3), (0..1, 4), (0..10, 5)] {
            save(pages, version);
        }
        (6..9).for_each(|version| save(1..81, version));
        pool.checkpoint().unwrap();
        let mut image = disk.disk.image();
        image.flip_bit(page_offset(0), 0);
        assert!(is_damaged(get(&open_image(image).unwrap(), 0), 0));
    }
}

#[test]
fn damage_to_a_page_and_to_its_newest_image_is_reported() {
    let (pool, disk) = faulty_pool(builder(8, true), 2);
    commit(&pool, [0], 2);
    commit(&pool, [0], 3);
    let mut image = disk.disk.image();
    image.flip_bit(page_offset(0), 0);
    assert_eq!(get(&open_image(image.clone()).unwrap(), 0).unwrap(), 3);
    image.flip_bit(DOUBLEWRITE + 3 * PAGE as u64, 0);
    assert!(is_damaged(get(&open_image(image).unwrap(), 0), 0));
}

/// Opens and closes a file of 4 KiB pages, and returns how much that read.
fn bytes_read_by_reopening(disk: &SimDisk) -> usize {
    let (disk, read) = (
        FaultyDisk::over(disk.clone()),
        Arc::<AtomicUsize>::default(),
    );
    let counter = Arc::clone(&read);
    disk.set_rule(move |call| {
        counter.fetch_add(if call.op == Op::Read { call.len } else { 0 }, SeqCst);
        None
    });
    drop(builder(8, true).page_size(4096).open_storage(disk).unwrap());
    read.load(SeqCst)
}

#[test]
fn only_a_file_that_was_not_closed_has_its_doublewrite_area_read() {
    let disk = SimDisk::default();
    let settings = builder(8, true).page_size(4096);
    let pool = settings.open_storage(disk.clone()).unwrap();
    create_pages(&pool, 3);
    pool.checkpoint().unwrap();
    commit(&pool, [1], 2);
    let crashed = SimDisk::holding(disk.image());
    pool.close().unwrap();

    let closed = disk.image();
    assert!(bytes_read_by_reopening(&disk) <= 32 << 10);
    assert!(disk.image() == closed);
    assert!(bytes_read_by_reopening(&crashed) > 4 << 20);
    assert!(bytes_read_by_reopening(&crashed) <= 32 << 10);
}

/// Such a reader rewrites the second summary from the first, and then writes records as it likes.
#[test]
fn a_writer_that_knows_no_idle_mark_cannot_leave_it_standing() {
    let (pool, disk) = faulty_pool(builder(8, true), 2);
    let closed = disk.disk.image();
    let marks = [0, BLOCK].map(|copy| u64_at(&closed, SUMMARY + copy + 32));
    assert_eq!(marks, [0, 1]);
    put(&pool, 1, 2).unwrap();
    pool.flush_all().unwrap();

    // It takes the second copy instead if the first is damaged.
    for kept in [SUMMARY, SUMMARY + BLOCK] {
        let mut image = disk.disk.image();
        for copy in [SUMMARY, SUMMARY + BLOCK] {
            image.write(&closed.bytes(kept, BLOCK as usize), copy);
        }
        image.flip_bit(page_offset(1), 0);
        assert_eq!(get(&open_image(image).unwrap(), 1).unwrap(), 2);
    }
}

/// From now on the disk takes writes only where it has data.
fn fill_up(disk: &FaultyDisk) {
    let full = disk.disk.image();
    disk.set_rule(move |call| {
        let room = full.bytes_before_a_hole(call.offset);
        let fault = Fault::FailAfter(room, ErrorKind::StorageFull);
        (call.op == Op::Write && call.len > room).then_some(fault)
    });
}

#[test]
fn a_first_record_that_finds_no_space_leaves_no_hole_for_the_next_full_disk() {
    let disk = FaultyDisk::default();
    let pool = builder(4, true).open_storage(disk.clone()).unwrap();
    create_pages(&pool, 1);
    pool.flush_all().unwrap();
    fill_up(&disk);
    put(&pool, 0, 2).unwrap();
    pool.flush_all().unwrap_err();
    disk.heal();
    pool.checkpoint().unwrap();
    fill_up(&disk);
    (3..8).for_each(|version| commit(&pool, 0..1, version));
}

#[test]
fn existing_pages_can_be_updated_on_a_full_disk() {
    for (pages, created_with_doublewrite) in [(1, true), (200, true), (200, false)] {
        let disk = FaultyDisk::default();
        let open = |doublewrite| builder(64, doublewrite).open_storage(disk.clone()).unwrap();
        create_pages(&open(created_with_doublewrite), pages);
        if created_with_doublewrite {
            fill_up(&disk);
        }
        let pool = open(true);
        fill_up(&disk);
        (2..6).for_each(|version| commit(&pool, 0..pages, version));
        put(&pool, 0, 6).unwrap();
        pool.flush_all().unwrap();

        let mut image = disk.disk.image();
        image.flip_bit(page_offset(0), 0);
        let crashed = open_image(image).unwrap();
        assert_all(&crashed, [0], 6);
        assert_all(&crashed, 1..pages, 5);
        pool.close().unwrap();
    }
}

#[test]
fn a_small_file_stays_small_however_often_it_is_checkpointed() {
    let disk = SimDisk::default();
    let settings = builder(8, true).page_size(4096);
    let pool = settings.open_storage(disk.clone()).unwrap();
    create_pages(&pool, 4);
    pool.checkpoint().unwrap();
    assert_eq!(disk.image().space(), (3 + 2 + 2 + 4) * BLOCK);
    (2..200).for_each(|version| commit(&pool, [0], version));
    assert!(disk.image().space() <= 300 << 10);
}

#[test]
fn a_cut_that_keeps_only_the_length_leaves_a_file_that_can_be_formatted() {
    let disk = SimDisk::recording(Image::default());
    drop(builder(8, true).open_storage(disk.clone()).unwrap());
    let (mut cuts, mut zeros) = (PowerCuts::default(), 0);
    for event in disk.history() {
        cuts.advance(&event);
        let image = cuts.only_lengths_kept();
        let bytes = image.bytes(0, image.size() as usize);
        zeros += usize::from(bytes == [0; BLOCK as usize]);
        let (_directory, path) = scratch();
        std::fs::write(&path, bytes).unwrap();
        create_pages(&builder(8, true).open(&path).unwrap(), 1);
        assert_eq!(Inspector::open(&path).unwrap().live_pages(), 1);
    }
    assert_eq!(zeros, 1);
}

#[test]
fn the_idle_mark_is_durably_gone_before_the_first_record() {
    let disk = SimDisk::recording(image_of(2));
    let pool = builder(8, true).open_storage(disk.clone()).unwrap();
    let mut cuts = PowerCuts::starting_from(disk.image());
    commit(&pool, [0], 2);
    let is_record = |event: &Event| matches!(event, Event::Write { offset, .. } if region(*offset) == Region::Doublewrite);
    let history = disk.history();
    let first = history.iter().position(is_record).unwrap();
    history[..first].iter().for_each(|it| cuts.advance(it));
    assert_eq!(
        u64_at(&cuts.everything_lost(), spec::SUMMARY + BLOCK + 32),
        0
    );
}
