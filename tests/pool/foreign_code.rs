//! Storages, hooks, policies, wakers and subscribers that call their pool, or end it.
//!
//! A subscriber serves the whole process, so each test has its own.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Wake};
use std::time::Duration;
use std::{fmt, thread};

use pagepool::{
    Access, Arrival, Departure, Error, FileId, OwnedPinGuard, PageId, Policy, Residents, Result,
    Slot,
};
use tracing::{Event, Metadata, Subscriber, field::Field, span};

use crate::calls::{Pool, READS, SLOW, WRITES, look_without_waiting};
use crate::futures::Task;
use crate::isolated::in_own_process;
use crate::rig::*;
use crate::support::{Fault, FaultyDisk, Op, PATIENCE, SimDisk, eventually};

const PAGES: u64 = 64;
const UNREADABLE: u64 = PAGES - 1;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Code {
    Storage,
    Hook,
    Policy,
    Waker,
    Subscriber,
}

/// The work during which the code runs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    BackgroundWrite,
    QueuedRead,
    AsyncEviction,
    AsyncCheckpoint,
}

impl Work {
    fn thread(self) -> &'static str {
        match self {
            Self::BackgroundWrite => "pagepool-writer",
            Self::QueuedRead => "pagepool-io",
            Self::AsyncEviction | Self::AsyncCheckpoint => "pagepool-async",
        }
    }

    fn is_on_this_thread(self) -> bool {
        (thread::current().name()).is_some_and(|name| name.starts_with(self.thread()))
    }
}

fn places() -> impl Iterator<Item = (Work, Code)> {
    use Code::{Hook, Policy, Storage, Subscriber, Waker};
    let all = [
        (Work::BackgroundWrite, [Storage, Hook, Policy, Subscriber]),
        (Work::QueuedRead, [Storage, Policy, Waker, Subscriber]),
        (Work::AsyncEviction, [Storage, Hook, Policy, Subscriber]),
        (Work::AsyncCheckpoint, [Storage, Hook, Waker, Subscriber]),
    ];
    (all.into_iter()).flat_map(|(work, codes)| codes.map(|code| (work, code)))
}

/// All that keeps the pool open.
struct Engine {
    tasks: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
    _pin: OwnedPinGuard,
    pool: Pool,
}

type Action = Box<dyn FnOnce(Engine) + Send>;

static ENGINE: Mutex<Option<Engine>> = Mutex::new(None);
static TRAP: Mutex<Option<(Work, Code, Action)>> = Mutex::new(None);

/// Gives the engine to the trap's action, if this is its place.
fn reach(code: Code) {
    let is_set = |it: &(Work, Code, Action)| it.1 == code && it.0.is_on_this_thread();
    // The test may be waiting for this very thread, and then a later call gets the turn.
    for _ in 0..50 {
        if !TRAP.lock().unwrap().as_ref().is_some_and(is_set) {
            return;
        }
        if let Some(engine) = ENGINE.try_lock().ok().and_then(|mut it| it.take()) {
            let (.., action) = TRAP.lock().unwrap().take().unwrap();
            return action(engine);
        }
        thread::sleep(Duration::from_micros(200));
    }
}

struct TrappedWaker;

impl Wake for TrappedWaker {
    fn wake(self: Arc<Self>) {
        reach(Code::Waker);
    }
}

#[derive(Default)]
struct TrappedFifo(VecDeque<Slot>);

impl Policy for TrappedFifo {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, _: &Residents<'_>) {
        self.0.push_back(slot);
    }

    fn hit(&mut self, _: Slot, _: Access, _: &Residents<'_>) {}

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        (self.0.iter().copied()).find(|slot| residents.is_evictable(*slot))
    }

    fn remove(&mut self, slot: Slot, _: Departure, _: &Residents<'_>) {
        self.0.retain(|other| *other != slot);
        reach(Code::Policy);
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        reach(Code::Policy);
        self.0.iter().copied().take(limit).collect()
    }
}

/// Gives the message of each event to a function.
struct OnEvent(fn(String));

impl OnEvent {
    fn install(self) {
        tracing::subscriber::set_global_default(self).unwrap();
    }
}

impl Subscriber for OnEvent {
    fn event(&self, event: &Event<'_>) {
        event.record(&mut |field: &Field, text: &dyn fmt::Debug| {
            if field.name() == "message" {
                self.0(format!("{text:?}"));
            }
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        unreachable!("the pool has no spans")
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
}

/// Changes pages until `action` has run in the given place. It must end the engine, and every change
/// must then reach the disk.
fn run_inside(work: Work, code: Code, action: fn(Engine)) -> Result<()> {
    println!("{code:?} during {work:?}");
    let owned_by_hook = Arc::new(());
    let is_open = Arc::downgrade(&owned_by_hook);
    let settings = builder(16, 1).background_writer(work == Work::BackgroundWrite);
    let settings = settings.write_ahead_log(move |_| {
        let _ = &owned_by_hook;
        reach(Code::Hook);
        Ok(())
    });
    let rig = match code {
        Code::Policy => Rig::plain(settings.custom_policy(TrappedFifo::default), PAGES),
        _ => Rig::plain(settings, PAGES),
    };
    // The background writer has an event only for a failure.
    let writer_fails = (work, code) == (Work::BackgroundWrite, Code::Subscriber);
    rig.disk.set_rule(move |call| {
        reach(Code::Storage);
        let fails = writer_fails && work.is_on_this_thread();
        (fails || is_on_page(call, Op::Read, UNREADABLE)).then_some(Fault::Fail(ErrorKind::Other))
    });
    let (disk, (ended, has_ended)) = (rig.disk.clone(), mpsc::channel());
    let action = move |engine| {
        action(engine);
        ended.send(()).unwrap();
    };
    *TRAP.lock().unwrap() = Some((work, code, Box::new(action)));
    let (tasks, _pin, pool) = (Vec::new(), rig.pin_owned(id(0))?, rig.pool.clone());
    drop(rig);
    *ENGINE.lock().unwrap() = Some(Engine { tasks, _pin, pool });

    let mut expected = Vec::from_iter((0..PAGES).map(initial));
    let mut numbers = (1..UNREADABLE).cycle();
    eventually("the trap is sprung", || {
        let Some(Engine { tasks, pool, .. }) = &mut *ENGINE.lock().unwrap() else {
            return true;
        };
        for number in numbers.by_ref().take(20) {
            let mut page = pool.write(id(number)).unwrap();
            increment(&mut page);
            page.set_lsn(1.into());
            expected[number as usize] += 1;
        }
        if work == Work::QueuedRead {
            pool.flush_all().unwrap();
            increment(&mut pool.write(id(1)).unwrap());
            expected[1] += 1;
        }
        let (read, checkpoint) = (pool.read_async(id(UNREADABLE)), pool.checkpoint_async());
        tasks.push(Box::pin(async move {
            match work {
                Work::BackgroundWrite => {}
                Work::QueuedRead | Work::AsyncEviction => drop(read.await),
                Work::AsyncCheckpoint => drop(checkpoint.await),
            }
        }));
        let (task, waker) = (tasks.last_mut().unwrap(), Arc::new(TrappedWaker).into());
        let _ = task.as_mut().poll(&mut Context::from_waker(&waker));
        false
    });
    (has_ended.recv_timeout(PATIENCE)).expect("the action neither panics nor hangs");
    eventually("the pool has ended", || is_open.strong_count() == 0);
    let stored = disk.disk.image().bytes(0, PAGES as usize * PAGE);
    assert_eq!(Vec::from_iter(stored.chunks(PAGE).map(value)), expected);
    assert!(disk.count(Op::Sync) > 0);
    Ok(())
}

fn run_in_every_place(action: fn(Engine)) {
    in_own_process(|| {
        OnEvent(|_| reach(Code::Subscriber)).install();
        places().try_for_each(|(work, code)| run_inside(work, code, action))
    });
}

#[test]
fn dropping_the_last_arc_inside_foreign_code_loses_nothing() {
    run_in_every_place(|engine| {
        let pool = Arc::downgrade(&engine.pool);
        drop(engine);
        assert_eq!(pool.strong_count(), 0);
    });
}

#[test]
fn closing_inside_foreign_code_is_refused_and_loses_nothing() {
    run_in_every_place(|engine| {
        let pool = engine.pool.clone();
        drop(engine);
        assert_fails!(Arc::into_inner(pool).unwrap().close(), Error::Reentered);
    });
}

/// Page 0 is pinned, and the last one is not resident.
fn call_back(pool: &Pool) {
    for (name, read) in READS {
        assert_eq!(value(&read(pool, id(0)).expect(name)), initial(0));
        assert_fails!(read(pool, id(UNREADABLE)), Error::Reentered);
    }
    for (_, write) in WRITES {
        assert_fails!(write(pool, id(UNREADABLE), &|_| ()), Error::Reentered);
    }
    drop(pool.write(id(0)).unwrap());
    let directory = tempfile::tempdir().unwrap();
    for (name, call) in SLOW {
        let outcome = call(pool, id(0), directory.path());
        assert!(
            matches!(outcome, Err(Error::Reentered)),
            "{name}: {outcome:?}"
        );
    }
    look_without_waiting(pool, id(UNREADABLE));
}

#[test]
fn foreign_code_on_the_pools_threads_gets_hits_and_otherwise_reentered() {
    run_in_every_place(|engine| call_back(&engine.pool));
}

#[test]
fn a_storage_on_the_callers_thread_gets_hits_and_otherwise_reentered() -> Result<()> {
    let causes: [fn(&Rig) -> Result<()>; 4] = [
        |pool| pool.get(2).map(drop),
        |pool| pool.flush(id(1)),
        |pool| pool.checkpoint(),
        |pool| pool.main_file().set_page_count(PAGES + 1),
    ];
    for cause in causes {
        let pool = Rig::new(8, 1, PAGES);
        let _pin = pool.pin(id(0))?;
        pool.set(1, 1)?;
        let (weak, called) = (Arc::downgrade(&pool.pool), Arc::new(AtomicBool::new(false)));
        let was_called = called.clone();
        pool.disk.set_rule(move |_| {
            weak.upgrade().iter().for_each(call_back);
            called.store(true, SeqCst);
            None
        });
        cause(&pool)?;
        assert!(was_called.load(SeqCst));
        pool.disk.heal();
        pool.checkpoint()?;
    }
    Ok(())
}

/// Runs a function as it is dropped.
struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn a_storage_is_dropped_by_the_call_that_ends_its_use_and_may_call_the_pool_then() -> Result<()> {
    let (pool, file) = (Rig::new(4, 1, 1), FileId::MAX);
    let (sender, outcomes) = mpsc::channel();
    let storage = || {
        let (pool, sender) = (pool.pool.clone(), sender.clone());
        let last_act = OnDrop(move || sender.send(pool.detach(file)).unwrap());
        Watched(FaultyDisk::default(), move |_: &[u8]| {
            let _kept = &last_act;
        })
    };
    let page = pool
        .attach_storage(file, storage(), PLAIN)?
        .new_page()?
        .id();
    pool.discard(page)?;
    let unpolled = Task::waiting(pool.read_async(page));
    pool.detach(file)?;
    assert_fails!(outcomes.try_recv().unwrap(), Error::FileNotAttached(_));
    assert_fails!(unpolled.finish(), Error::FileNotAttached(_));

    let refused = pool.attach_storage(FileId::MAIN, storage(), PLAIN);
    assert_fails!(refused, Error::FileIdTaken(_));
    assert_fails!(outcomes.try_recv().unwrap(), Error::FileNotAttached(_));
    Ok(())
}

#[test]
fn a_failed_close_is_logged_even_if_its_future_is_dropped() {
    static LOGGED: AtomicBool = AtomicBool::new(false);
    in_own_process(|| {
        OnEvent(|message| _ = LOGGED.fetch_or(message.contains("saving its pages"), SeqCst))
            .install();
        let disk = FaultyDisk::default();
        let pool = builder(4, 1).open_storage(disk.clone())?;
        drop(pool.new_page()?);
        disk.fail(Op::Write, ErrorKind::StorageFull);
        drop(pool.close_async());
        eventually("it is logged", || LOGGED.load(SeqCst));
        Ok(())
    });
}

/// A miss is refused for the subscriber's panic, with its page loaded.
fn despite_the_subscriber<T>(request: impl Fn() -> Result<T>) -> Result<T> {
    request().or_else(|error| {
        assert!(error.to_string().contains("subscriber panicked"), "{error}");
        request()
    })
}

#[test]
fn a_subscriber_that_panics_at_every_event_costs_no_data_and_strands_nothing() {
    static SEEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let has_seen = |text| SEEN.lock().unwrap().iter().any(|it| it.contains(text));
    in_own_process(|| {
        OnEvent(|message| {
            SEEN.lock().unwrap().insert(message);
            resume_unwind(Box::new("on purpose"));
        })
        .install();
        let pool = Rig::plain(builder(4, 1).max_frames(8), PAGES);
        for (number, (_, write)) in (0..40).zip(WRITES.iter().cycle()) {
            despite_the_subscriber(|| write(&pool, id(number), &|it| stamp(it, number)))?;
        }
        for (number, (_, read)) in (0..40).zip(READS.iter().cycle()) {
            assert_eq!(
                value(&despite_the_subscriber(|| read(&pool, id(number)))?),
                number
            );
        }
        // An error here would leave zeros in the page's place.
        stamp(&mut pool.overwrite(id(0))?, 0);
        pool.resize(8)?;
        pool.checkpoint()?;
        Task::run(pool.checkpoint_async())?;
        assert!((0..40).all(|number| pool.stored(number) == number));
        pool.detach(
            pool.attach_storage(FileId::MAX, SimDisk::default(), PLAIN)?
                .id(),
        )?;
        assert_fails!(
            pool.record(io::Cursor::new([0; 0]))?.stop(),
            Error::Io { .. }
        );

        pool.disk.fail(Op::Read, ErrorKind::TimedOut);
        pool.prefetch([id(50)]);
        for (_, read) in READS {
            assert_fails!(read(&pool, id(50)), Error::Io { error, .. } if error.kind() == ErrorKind::TimedOut);
        }
        pool.disk.fail(Op::Write, ErrorKind::StorageFull);
        (0..8).try_for_each(|number| despite_the_subscriber(|| pool.set(number, 7)))?;
        pool.prefetch([id(50)]);
        pool.disk.heal();
        assert_fails!(pool.checkpoint(), Error::Background(_));
        assert!((0..8).all(|number| pool.stored(number) == 7));
        assert_consistent(&pool);

        let disk = FaultyDisk::default();
        let doomed = builder(4, 1).open_storage(disk.clone())?;
        drop(doomed.new_page()?);
        disk.fail(Op::Sync, ErrorKind::Other);
        drop(doomed);
        let events = "opened,attached,detached,resized,checkpoint,miss,had to write,not be read,\
            background write,sync failed,recording,was dropped";
        events
            .split(',')
            .for_each(|text| assert!(has_seen(text), "{text}"));
        Ok(())
    });
}
