//! The write-ahead-log rule: no page reaches the storage before its log record is durable.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use pagepool::{BufferPool, Error, FileId, Lsn, PolicyKind, WriteGuard};

use crate::common::*;
use crate::support::{FaultyDisk, Op, eventually};

const FRAMES: u64 = 16;
const LSN: u64 = 1000;

#[derive(Default)]
struct Log {
    durable: AtomicU64,
    calls: AtomicU64,
    broken: AtomicBool,
    /// Writes that the storage saw while the log was behind [`LSN`].
    early_writes: AtomicU64,
}

fn logged_pool(builder: pagepool::Builder) -> (BufferPool, FaultyDisk, Arc<Log>) {
    let log = Arc::new(Log::default());
    let (hook, watcher) = (Arc::clone(&log), Arc::clone(&log));
    let builder = builder.write_ahead_log(move |lsn| {
        hook.calls.fetch_add(1, SeqCst);
        if hook.broken.load(SeqCst) {
            return Err(io::Error::other("the log is full"));
        }
        hook.durable.fetch_max(lsn.into(), SeqCst);
        Ok(())
    });
    let (pool, disk) = faulty_pool(builder, 4 * FRAMES);
    disk.set_rule(move |call| {
        let is_early = call.op == Op::Write && watcher.durable.load(SeqCst) < LSN;
        watcher.early_writes.fetch_add(is_early.into(), SeqCst);
        None
    });
    (pool, disk, log)
}

fn change(pool: &BufferPool, page: u64, lsn: u64) -> WriteGuard<'_> {
    let mut guard = pool.write(page.into()).unwrap();
    fill(&mut guard, page, 2);
    guard.set_lsn(lsn.into());
    guard
}

type WritePath = fn(&BufferPool) -> pagepool::Result<()>;

/// Each writes pages of a pool that is full of dirty ones.
const PATHS: [(&str, WritePath); 11] = [
    ("flush", |pool| pool.flush(0.into())),
    ("read guard", |pool| pool.read(0.into())?.flush()),
    ("write guard", |pool| pool.write(0.into())?.flush()),
    ("flush_all", BufferPool::flush_all),
    ("checkpoint", BufferPool::checkpoint),
    ("file checkpoint", |pool| pool.main_file().checkpoint()),
    ("miss", |pool| get(pool, FRAMES).map(drop)),
    ("new page", |pool| pool.new_page().map(drop)),
    ("prefetch", |pool| {
        pool.prefetch_range(FRAMES.into(), 4);
        pool.flush_all()
    }),
    ("shrinking", |pool| pool.resize(2)),
    ("detach", |pool| pool.detach(FileId::MAIN)),
];

fn dirty_all(pool: &BufferPool) {
    (0..FRAMES).for_each(|page| drop(change(pool, page, LSN)));
}

#[test]
fn every_write_path_makes_the_log_durable_first_and_stops_if_it_cannot() {
    for (doublewrite, (name, path)) in [false, true]
        .into_iter()
        .flat_map(|on| PATHS.map(|path| (on, path)))
    {
        let (pool, disk, log) = logged_pool(builder(FRAMES as usize, doublewrite));
        dirty_all(&pool);
        log.broken.store(true, SeqCst);
        let stopped = path(&pool);
        assert!(
            matches!(stopped, Err(Error::Log { lsn, .. }) if lsn == LSN.into()),
            "{name}: {stopped:?}"
        );
        assert_eq!(disk.count(Op::Write), 0, "{name}");
        assert_eq!(pool.dirty_pages().len() as u64, FRAMES, "{name}");

        log.broken.store(false, SeqCst);
        path(&pool).unwrap();
        assert!(disk.count(Op::Write) > 0, "{name}");
        assert_eq!(log.early_writes.load(SeqCst), 0, "{name}");
    }
}

#[test]
fn closing_and_dropping_obey_the_log() {
    for (broken, close) in [(false, false), (false, true), (true, false), (true, true)] {
        let (pool, disk, log) = logged_pool(builder(FRAMES as usize, true));
        dirty_all(&pool);
        log.broken.store(broken, SeqCst);
        match close {
            true => assert_eq!(pool.close().is_err(), broken),
            false => drop(pool),
        }
        assert_eq!(log.early_writes.load(SeqCst), 0);
        let stored = open_image(disk.disk.image()).unwrap();
        assert_all(&stored, 0..FRAMES, if broken { 1 } else { 2 });
    }
}

#[test]
fn the_background_writer_obeys_the_log() {
    // The next victim must be a page that is dirty already when the last miss wakes the writer.
    let settings = builder(FRAMES as usize, true).policy(PolicyKind::Fifo);
    let (pool, disk, log) = logged_pool(settings.background_writer(true));
    log.broken.store(true, SeqCst);
    dirty_all(&pool);
    eventually("the writer asks the log", || log.calls.load(SeqCst) > 0);
    assert_eq!(disk.count(Op::Write), 0);
}

#[test]
fn a_batch_waits_for_its_newest_page_and_the_lsn_is_stored() {
    let (pool, disk, log) = logged_pool(builder(8, true));
    for (page, lsn) in [(0, 5), (1, LSN), (2, 7)] {
        drop(change(&pool, page, lsn));
    }
    pool.checkpoint().unwrap();
    assert_eq!(log.early_writes.load(SeqCst), 0);
    let stored = open_image(disk.disk.image()).unwrap();
    let lsns = [0, 1, 2, 3].map(|page| stored.read(page.into()).unwrap().lsn());
    assert_eq!(lsns, [5.into(), LSN.into(), 7.into(), Lsn::NONE]);
}

#[test]
fn dirty_pages_tell_the_lsn_that_first_dirtied_each() {
    let (pool, disk) = faulty_pool(builder(8, true), 4);
    let listed = || {
        let pages = pool.dirty_pages().into_iter();
        let mut pages: Vec<_> = pages
            .map(|page| (page.id.number(), u64::from(page.first_lsn)))
            .collect();
        pages.sort_unstable();
        pages
    };
    for (page, lsn) in [(0, 10), (1, 11), (0, 12)] {
        drop(change(&pool, page, lsn));
    }
    assert_eq!(listed(), [(0, 10), (1, 11)]);

    disk.fail(Op::Write, io::ErrorKind::Other);
    assert!(pool.flush_all().is_err());
    assert_eq!(listed(), [(0, 10), (1, 11)]);

    let stall = disk.stall(|call| call.op == Op::Write);
    std::thread::scope(|scope| {
        scope.spawn(|| pool.flush(0.into()).unwrap());
        stall.wait_for(1);
        drop(change(&pool, 0, 13));
        // The log from 10 on is needed until the write has landed.
        assert_eq!(listed(), [(0, 10), (1, 11)]);
        drop(stall);
    });
    assert!(matches!(listed()[..], [(0, 10..=13), (1, 11)]));

    pool.flush_all().unwrap();
    assert_eq!(listed(), []);
    drop(change(&pool, 0, 14));
    assert_eq!(listed(), [(0, 14)]);
}

#[test]
fn a_miss_needs_no_more_of_the_log_than_one_page_does() {
    for (early, doublewrite) in [(0, true), (5, true), (5, false)] {
        let settings = builder(8, doublewrite).policy(PolicyKind::Lru);
        let settings = settings.write_ahead_log(|lsn| match u64::from(lsn) {
            1 => Ok(()),
            _ => Err(io::ErrorKind::StorageFull.into()),
        });
        let (pool, disk) = faulty_pool(settings, 9);
        for page in 0..8 {
            let mut guard = pool.write(page.into()).unwrap();
            fill(&mut guard, page, 2);
            guard.set_lsn(if page == early { 1 } else { 2 }.into());
        }
        assert_all(&pool, [8], 1);
        let stored = open_image(disk.disk.image()).unwrap();
        assert_all(&stored, [early], 2);
        assert_all(&stored, (0..8).filter(|page| *page != early), 1);
    }
}

#[test]
fn a_detach_that_drops_changes_says_so_whatever_else_has_failed() {
    let (pool, disk, log) = logged_pool(builder(FRAMES as usize, false));
    put(&pool, 1, 2).unwrap();
    disk.fail(Op::Sync, io::ErrorKind::Other);
    pool.checkpoint().unwrap_err();
    drop(change(&pool, 1, LSN));
    log.broken.store(true, SeqCst);
    assert!(matches!(
        pool.detach(FileId::MAIN),
        Err(Error::SyncFailed(_))
    ));
    assert!(matches!(get(&pool, 0), Err(Error::FileNotAttached(_))));
}
