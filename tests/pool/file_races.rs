//! One file's detachment or failure, met by operations that are under way.

use std::io::ErrorKind;
use std::sync::{Arc, Barrier, mpsc};
use std::task::{Context, Wake};
use std::thread;
use std::time::Duration;

use pagepool::{Error, FileId, FileOptions, PolicyKind, PoolFile, Result};

use crate::rig::*;
use crate::support::{FaultyDisk, Op, PATIENCE, eventually};

const OTHER: FileId = FileId::MAX;

#[test]
fn a_checkpoint_that_outlasts_a_detach_leaves_that_file_alone() -> Result<()> {
    for options in [PLAIN, FileOptions::new()] {
        let (pool, disk) = (Rig::new(4, 1, 1), FaultyDisk::default());
        pool.attach_storage(OTHER, disk.clone(), options.clone())?;
        pool.set(0, 1)?;
        thread::scope(|scope| {
            let slow_main_file = pool.disk.stall(|call| call.op == Op::Sync);
            let checkpoint = scope.spawn(|| pool.checkpoint());
            slow_main_file.wait_for(1);

            populate(&pool, OTHER, 1)?;
            pool.flush(id_in(OTHER, 0))?;
            let slow_detach = disk.stall(|call| call.op == Op::Sync);
            let detach = scope.spawn(|| pool.detach(OTHER));
            slow_detach.wait_for(1);
            let too_late = scope.spawn(|| pool.file(OTHER).new_page().map(drop));
            linger();
            drop(slow_detach);
            detach.join().unwrap()?;
            assert_fails!(too_late.join().unwrap(), Error::FileNotAttached(_));

            // The file's next user.
            let settings = builder(4, 1).file_id(OTHER).file_options(options.clone());
            let next = settings.open_storage(disk.clone())?;
            populate(&next, OTHER, 5)?;
            next.close()?;
            let image = disk.disk.image();
            drop(slow_main_file);
            checkpoint.join().unwrap()?;
            assert!(disk.disk.image() == image, "changed after its detach");
            Ok::<_, Error>(())
        })?;
    }
    Ok(())
}

#[test]
fn a_flush_does_not_succeed_because_a_detach_has_dropped_its_changes() -> Result<()> {
    for round in 0..40 {
        let (pool, disk) = (Rig::new(4, 1, 1), FaultyDisk::default());
        let other = pool.attach_storage(OTHER, disk.clone(), PLAIN)?;
        let page = other.new_page()?.id();
        disk.fail(Op::Sync, ErrorKind::Other);
        other.checkpoint().unwrap_err();
        let guard = pool.write(page)?;
        thread::scope(|scope| {
            let flush = scope.spawn(|| match round % 2 {
                0 => pool.flush(page),
                _ => other.flush(),
            });
            eventually("it waits", || pool.snapshot().latch_waits > 0);
            drop(guard);
            assert_fails!(pool.detach(OTHER), Error::SyncFailed(_));
            assert_fails!(flush.join().unwrap(), Error::SyncFailed(_));
        });
    }
    Ok(())
}

#[test]
fn a_new_page_that_loses_to_a_detach_is_not_left_in_the_file() -> Result<()> {
    for options in [PLAIN, FileOptions::new()] {
        let (pool, disk) = (Rig::new(1, 1, 1), FaultyDisk::default());
        let other = pool.attach_storage(OTHER, disk.clone(), options.clone())?;
        pool.set(0, 1)?;
        let created = thread::scope(|scope| {
            let slow_eviction = pool.stall(Op::Write, 0);
            let creation = scope.spawn(|| other.new_page().map(drop));
            slow_eviction.wait_for(1);
            let detach = scope.spawn(|| pool.detach(OTHER));
            linger();
            drop(slow_eviction);
            let created = creation.join().unwrap().is_ok();
            (detach.join().unwrap()).or_else(|_| pool.detach(OTHER))?;
            Ok::<_, Error>(created)
        })?;
        let pages = pool.attach_storage(OTHER, disk, options)?.page_count()?;
        assert_eq!(pages, u64::from(created));
    }
    Ok(())
}

#[test]
fn a_file_that_cannot_be_written_does_not_stop_the_others() -> Result<()> {
    for policy in [PolicyKind::default(), PolicyKind::Lru] {
        let pool = Rig::plain(builder(16, 1).policy(policy), 100);
        let full = FaultyDisk::default();
        pool.attach_storage(OTHER, full.clone(), PLAIN)?;
        populate(&pool, OTHER, 8)?;
        full.fail(Op::Write, ErrorKind::StorageFull);
        // Every frame is dirty from here on.
        (0..100).try_for_each(|number| pool.set(number, number))?;
        pool.main_file().checkpoint()?;
        assert!((0..100).all(|number| pool.stored(number) == number));
        assert_fails!(pool.checkpoint(), Error::Io { page: Some(page), .. } if page.file() == OTHER);
        full.heal();
        pool.checkpoint()?;
        assert_eq!(value(&full.disk.image().bytes(0, PAGE)), initial(0));
    }
    Ok(())
}

/// Holds up the release that wakes it, and so the waiters behind it, between two meetings.
struct Dawdler(Barrier);

impl Wake for Dawdler {
    fn wake(self: Arc<Self>) {
        self.0.wait();
        self.0.wait();
    }
}

#[test]
fn a_call_by_bytes_that_outlasts_an_attachment_sets_the_length_of_the_next() -> Result<()> {
    let calls: [fn(PoolFile<'_>) -> Result<()>; 2] =
        [|it| it.write_at(&[1; 10], 100), |it| it.set_len(110)];
    for call in calls {
        let (pool, disk) = (Rig::new(4, 1, 1), FaultyDisk::default());
        let file = pool.attach_storage(OTHER, disk.clone(), PLAIN)?;
        file.set_len(100)?;
        let reader = pool.read_owned(id_in(OTHER, 0))?;
        let dawdler = Arc::new(Dawdler(Barrier::new(2)));
        let mut writer = Box::pin(pool.write_async(reader.id()));
        let waker = dawdler.clone().into();
        let poll = writer.as_mut().poll(&mut Context::from_waker(&waker));
        assert!(poll.is_pending());
        let outcome = thread::scope(|scope| {
            let call = spawn_blocked(scope, &pool, || call(file));
            // By then it no longer wakes on a timer.
            linger();
            scope.spawn(|| drop(reader));
            dawdler.0.wait();
            drop(writer);
            when_unpinned(|| pool.detach(OTHER));
            let attached = pool.attach_storage(OTHER, disk.clone(), PLAIN);
            dawdler.0.wait();
            attached.and(call.join().unwrap())
        });
        match outcome {
            Ok(()) => assert_eq!(file.len()?, 110),
            refused => assert_fails!(refused, Error::FileNotAttached(_)),
        }
    }
    Ok(())
}

/// Starts the next load whenever one is about to end, so that the file is never at rest.
fn under_endless_loads(call: fn(&Rig) -> Result<()>) -> Result<()> {
    const LOADS: u64 = 10_000;
    let pool = Rig::new(LOADS as usize, 1, 2 * LOADS);
    let (arrive, arrivals) = mpsc::channel();
    pool.disk.set_rule(move |call| {
        let (release, released) = mpsc::channel::<()>();
        if call.op == Op::Read && arrive.send(release).is_ok() {
            let _ = released.recv();
        }
        None
    });
    let load = |number| {
        pool.prefetch([id(number)]);
        arrivals.recv_timeout(PATIENCE).unwrap()
    };
    let outcome = thread::scope(|scope| {
        let (mut number, mut stalled) = (0, load(0));
        let call = scope.spawn(|| call(&pool));
        while !call.is_finished() && number < 2 * LOADS - 2 {
            thread::sleep(Duration::from_millis(1));
            number += 2;
            stalled = load(number);
        }
        drop(stalled);
        call.join().unwrap()
    });
    pool.disk.heal();
    visit(&pool, [0, 1]).and(outcome)
}

#[test]
fn a_file_whose_pages_keep_being_loaded_is_in_use() {
    let detach = under_endless_loads(|pool| pool.detach(FileId::MAIN));
    assert_fails!(detach, Error::PagePinned(_));
    let truncation = under_endless_loads(|pool| pool.main_file().set_page_count(0));
    assert_fails!(truncation, Error::PagePinned(_));
}

#[test]
fn an_announced_reader_refuses_a_removal_without_a_wait_for_the_pages_write() -> Result<()> {
    let pool = Rig::new(4, 1, 1);
    pool.set(0, 1)?;
    make_read_mostly(&pool, id(0))?;
    let _reader = pool.read(id(0))?;
    thread::scope(|scope| {
        let stall = pool.stall(Op::Write, 0);
        scope.spawn(|| pool.flush(id(0)).unwrap());
        stall.wait_for(1);
        assert_fails!(pool.main_file().set_page_count(0), Error::PagePinned(_));
        assert_fails!(pool.discard(id(0)), Error::PagePinned(_));
        assert_eq!(pool.stored(0), initial(0), "it has waited");
    });
    Ok(())
}

#[test]
fn a_truncation_is_not_refused_for_a_long_flush() -> Result<()> {
    let pool = Rig::new(400, 1, 400);
    (0..400).try_for_each(|number| pool.set(number, 1))?;
    pool.disk.set_rule(|_| {
        thread::sleep(Duration::from_millis(1));
        None
    });
    thread::scope(|scope| {
        for part in 0..4 {
            let mut pages = (0..100).map(move |number| id(4 * number + part));
            let pool = &pool;
            scope.spawn(move || pages.try_for_each(|page| pool.flush(page)));
        }
        eventually("the flush is under way", || pool.disk.count(Op::Write) > 4);
        pool.main_file().set_page_count(0)
    })?;
    assert_eq!(pool.disk.disk.image().size(), 0);
    assert_consistent(&pool);
    Ok(())
}
