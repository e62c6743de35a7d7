//! Batched writes and syncs, beside other work.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use pagepool::Error;

use crate::common::*;
use crate::spec::{self, Region, page_offset, region};
use crate::support::{Fault, Op, eventually};

/// Enough for a flush to use two threads.
const MANY: u64 = 5000;

#[test]
fn a_checkpoint_merges_its_writes_while_readers_and_writers_go_on() {
    let (pool, disk) = faulty_pool(builder(64, false), 64);
    put_all(
        &pool,
        (0..60).map(|page| page * 7 % 60).filter(|page| *page != 30),
        2,
    );
    let writes = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&writes);
    let stall = disk.stall(move |call| {
        let is_pages = call.op == Op::Write && region(call.offset) == Region::Pages;
        seen.lock()
            .unwrap()
            .extend(is_pages.then_some((call.offset, call.len / PAGE)));
        is_pages
    });
    thread::scope(|scope| {
        scope.spawn(|| pool.checkpoint().unwrap());
        stall.wait_for(2);
        put(&pool, 5, 3).unwrap();
        assert_all(&pool, 60..64, 1);
        drop(stall);
    });
    let mut writes = writes.lock().unwrap().clone();
    writes.sort_unstable();
    assert_eq!(writes, [(page_offset(0), 30), (page_offset(31), 29)]);
    assert_eq!(pool.dirty_pages().len(), 1);
}

#[test]
fn a_large_flush_has_two_batches_under_way() {
    let (pool, disk) = faulty_pool(builder(MANY as usize, false), 0);
    create_pages(&pool, MANY);
    let stall = disk.stall(|call| call.op == Op::Write);
    thread::scope(|scope| {
        scope.spawn(|| pool.checkpoint().unwrap());
        stall.wait_for(2);
        drop(stall);
    });
    assert_eq!(pool.stats().writes, MANY);
    assert_all(&open_image(disk.disk.image()).unwrap(), 0..MANY, 1);
}

#[test]
fn a_large_flush_reports_whichever_batch_fails_or_is_latched() {
    let (pool, disk) = faulty_pool(builder(MANY as usize, false), 0);
    create_pages(&pool, MANY);
    // A page of each batch.
    for page in (100..MANY).step_by(1024) {
        put_all(&pool, 0..MANY, page);
        let fault = Fault::Fail(ErrorKind::Other);
        disk.set_rule(move |call| call.covers(page_offset(page)).then_some(fault));
        assert!(matches!(pool.flush_all(), Err(Error::Io { .. })));
        let dirty = pool.dirty_pages();
        assert!(dirty.len() <= 1024 && dirty.iter().any(|dirty| dirty.id == page.into()));
        disk.heal();

        put_all(&pool, 0..MANY, page);
        let _guard = pool.write(page.into()).unwrap();
        assert!(matches!(pool.flush_all(), Err(Error::WouldDeadlock(id)) if id == page.into()));
        assert_eq!(pool.dirty_pages().len(), 1);
    }
}

#[test]
fn a_stalled_sync_holds_up_no_read_allocation_or_deletion() {
    let (pool, disk) = faulty_pool(builder(8, false), 8);
    create(&pool, 1).unwrap();
    let stall = disk.stall(|call| call.op == Op::Sync);
    thread::scope(|scope| {
        let checkpoint = scope.spawn(|| pool.checkpoint());
        stall.wait_for(1);
        pool.delete(0.into()).unwrap();
        create_pages(&pool, 10);
        put_all(&pool, 0..18, 2);
        assert!(!checkpoint.is_finished());
        drop(stall);
        checkpoint.join().unwrap().unwrap();
    });
    pool.close().unwrap();
    assert_all(&open_image(disk.disk.image()).unwrap(), 0..18, 2);
}

#[test]
fn a_doublewrite_slot_is_not_reused_while_its_page_is_on_its_way_home() {
    let (pool, disk) = faulty_pool(builder(8, true), 2);
    put(&pool, 0, 2).unwrap();
    let stall = disk.stall(|call| call.op == Op::Write && call.covers(page_offset(0)));
    let flushes = AtomicU64::new(0);
    thread::scope(|scope| {
        scope.spawn(|| pool.flush(0.into()).unwrap());
        stall.wait_for(1);
        scope.spawn(|| {
            for version in 2..2 + spec::SLOTS {
                put(&pool, 1, version).unwrap();
                pool.flush(1.into()).unwrap();
                flushes.fetch_add(1, SeqCst);
            }
        });
        eventually("the ring fills", || {
            flushes.load(SeqCst) >= spec::SLOTS / 2 - 1
        });
        thread::sleep(std::time::Duration::from_millis(50));
        let mut image = disk.disk.image();
        drop(stall);
        image.flip_bit(page_offset(0), 0);
        assert_eq!(get(&open_image(image).unwrap(), 0).unwrap(), 2);
    });
}
