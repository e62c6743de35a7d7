//! A page that cannot be written, and how little else it holds up.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pagepool::{BufferPool, Error, IoOp, PolicyKind};

use crate::common::*;
use crate::spec::{self, map_offset, page_offset};
use crate::support::{Call, Fault, FaultyDisk, Op, SECTOR};

pub fn refuse_writes(disk: &FaultyDisk, pages: &[u64], kind: ErrorKind) {
    let places = Vec::from_iter(pages.iter().copied().map(page_offset));
    disk.set_rule(move |call| {
        let is_bad = places.iter().any(|place| call.covers(*place));
        (call.op == Op::Write && is_bad).then_some(Fault::Fail(kind))
    });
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
