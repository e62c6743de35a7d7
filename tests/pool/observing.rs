//! Counters, gauges and tracing events.

use std::fmt::{self, Write};
use std::io::ErrorKind;
use std::sync::Mutex;
use std::thread;

use pagepool::{FileId, PolicyKind, Result};
use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};

use crate::isolated::in_own_process;
use crate::rig::*;
use crate::support::{Op, SimDisk};

#[test]
fn the_counters_follow_each_step() -> Result<()> {
    let pool = Rig::plain(builder(2, 1).policy(PolicyKind::Lru), 5);
    let figures = || {
        let of = pool.stats();
        let evictions = [of.evictions, of.dirty_evictions];
        ([of.hits, of.misses], [of.reads, of.writes], evictions)
    };
    visit(&pool, [0, 0])?;
    pool.set(1, 1)?;
    assert_eq!(figures(), ([1, 2], [2, 0], [0, 0]));
    visit(&pool, [2])?;
    assert_eq!(figures(), ([1, 3], [3, 0], [1, 0]));
    visit(&pool, [3])?;
    assert_eq!(figures(), ([1, 4], [4, 1], [2, 1]));
    assert_eq!(pool.prefetch([id(3), id(4), id(5)]), 1);
    visit(&pool, [4])?;
    assert_eq!(figures(), ([2, 4], [5, 1], [3, 1]));
    assert_eq!(pool.stats().prefetches, 1);
    drop(pool.overwrite(id(0))?);
    assert_eq!((figures(), pool.get(0)?), (([2, 5], [5, 1], [4, 1]), 0));
    Ok(())
}

#[test]
fn each_instance_counts_its_own_pages() -> Result<()> {
    let pool = Rig::new(9, 3, 9);
    visit(&pool, [0, 3, 6, 1, 1, 1])?;
    make_read_mostly(&pool, id(2))?;
    let instances = pool.instance_stats();
    let figures = instances.iter().map(|of| (of.hits, of.misses));
    assert_eq!(Vec::from_iter(figures), [(0, 3), (2, 1), (999, 1)]);
    Ok(())
}

#[test]
fn the_gauges_and_the_walk_show_what_is_held_and_dirty() -> Result<()> {
    let pool = Rig::new(8, 2, 4);
    let gauges = || {
        let now = pool.snapshot();
        (now.dirty, now.pinned, now.free_frames, now.bytes_in_use)
    };
    assert_eq!(gauges(), (0, 0, 8, 0));
    make_read_mostly(&pool, id(0))?;
    let held = (pool.read(id(0))?, pool.pin(id(0))?, pool.write(id(1))?);
    pool.set(2, 1)?;
    assert_eq!(gauges(), (2, 3, 5, 3 * PAGE));
    let walk = (pool.resident_pages()).map(|page| (page.id.number(), page.pin_count, page.dirty));
    let mut pages = Vec::from_iter(walk);
    pages.sort_unstable();
    assert_eq!(pages, [(0, 2, false), (1, 1, true), (2, 0, true)]);
    assert_eq!(pool.snapshot().latch_waits, 0);
    thread::scope(|scope| {
        spawn_blocked(scope, &pool, || pool.get(1));
        linger();
        drop(held);
    });
    pool.flush_all()?;
    assert_eq!(gauges(), (0, 0, 5, 3 * PAGE));
    assert_eq!(pool.snapshot().latch_waits, 1);
    Ok(())
}

#[test]
fn a_page_counts_as_dirty_until_its_write_lands() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    pool.write(id(0))?.set_lsn(4.into());
    thread::scope(|scope| {
        let stall = pool.stall(Op::Write, 0);
        scope.spawn(|| pool.flush_all().unwrap());
        stall.wait_for(1);
        assert_eq!((pool.snapshot().dirty, pool.state(0)), (1, Some((0, true))));
        pool.write(id(0)).unwrap().set_lsn(7.into());
        assert_eq!(pool.dirty_pages()[0].first_lsn, 4.into());
    });
    assert_eq!(pool.dirty_pages()[0].first_lsn, 7.into());
    assert_consistent(&pool);
    Ok(())
}

static EVENTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Puts each event in [`EVENTS`], as its level and fields.
struct Recorder;

impl Subscriber for Recorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("pagepool")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        EVENTS.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

/// Checks that an event since the last check has all of `parts`.
#[track_caller]
fn assert_traced(parts: &[&str]) {
    let events = std::mem::take(&mut *EVENTS.lock().unwrap());
    let matches = |event: &String| parts.iter().all(|part| event.contains(part));
    assert!(events.iter().any(matches), "no {parts:?} in {events:?}");
}

#[test]
fn events_tell_of_everything_but_hits() {
    in_own_process(|| {
        tracing::subscriber::set_global_default(Recorder).unwrap();
        let pool = Rig::plain(builder(1, 1).max_frames(2), 4);
        assert_traced(&["DEBUG", "opened"]);
        visit(&pool, [3])?;
        assert_traced(&["TRACE", "miss", "page=3"]);
        make_read_mostly(&pool, id(3))?;
        pool.set(3, 1)?;
        drop((pool.pin(id(3))?, pool.read_owned(id(3))?));
        assert_eq!(*EVENTS.lock().unwrap(), [""; 0]);
        visit(&pool, [0])?;
        assert_traced(&["eviction", "page=3"]);
        pool.checkpoint()?;
        assert_traced(&["checkpoint", "succeeded=true"]);
        pool.resize(2)?;
        assert_traced(&["resized", "from=1", "to=2"]);
        pool.attach_storage(FileId::from(5), SimDisk::default(), PLAIN)?;
        assert_traced(&["attached", "file=5"]);
        pool.detach(FileId::from(5))?;
        assert_traced(&["detached", "file=5"]);
        pool.disk.fail(Op::Read, ErrorKind::Other);
        assert!(pool.read(id(2)).is_err());
        assert_traced(&["WARN", "cannot read page 2"]);
        pool.set(0, 1)?;
        pool.disk.fail(Op::Write, ErrorKind::Other);
        drop(pool);
        assert_traced(&["ERROR", "cannot write page 0"]);
        Ok(())
    });
}
