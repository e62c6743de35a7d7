//! A tiny pool whose pages each hold their own number and a counter.

mod disk;
mod signal;

pub use disk::Disk;
pub use pagepool_loom::in_one_step;
pub use signal::{Signal, Task};

use std::cell::Cell;
use std::panic;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};

use loom::thread::{self, JoinHandle};
use pagepool_loom::{BufferPool, Builder, FileOptions, IoBackend, Layout, PageId, Result};

const PAGE_SIZE: usize = 512;
const NUMBER: usize = 0;
const COUNTER: usize = 1;

thread_local! {
    /// Not loom's: all the threads of a model run on the test's own.
    static SPAWNED_GO_FIRST: Cell<bool> = const { Cell::new(false) };
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// The pool contains the panics of a storage or a waker, and so would hide loom's findings there.
fn note_panics() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
    });
    HAS_PANICKED.set(false);
}

/// Runs `body` in the schedules with at most this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
///
/// loom counts it as one if a new thread runs before its parent, so the search is made twice: once
/// with each going first for free.
pub fn model(preemptions: usize, body: impl Fn() + Copy + Send + Sync + 'static) {
    note_panics();
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 5_000;
    // A model that reached either limit would pass unfinished.
    (builder.max_duration, builder.max_permutations) = (None, None);
    let executions = Arc::new(AtomicUsize::new(0));
    for spawned_go_first in [false, true] {
        SPAWNED_GO_FIRST.set(spawned_go_first);
        let executions = executions.clone();
        builder.check(move || {
            executions.fetch_add(1, Relaxed);
            body();
            assert!(!HAS_PANICKED.get(), "the pool contained a panic");
        });
    }
    let executions = executions.load(Relaxed);
    println!("{executions} executions");
    assert!(executions > 2, "nothing in the model races");
}

/// Like [`model`], where releases need no fence of their own, as on Linux. With fewer
/// fences, it also shows missing edges that loom's fences would supply.
pub fn model_with_membarrier(preemptions: usize, body: impl Fn() + Copy + Send + Sync + 'static) {
    pagepool_loom::HAS_MEMBARRIER.set(true);
    model(preemptions, body);
    pagepool_loom::HAS_MEMBARRIER.set(false);
}

pub fn id(page: u8) -> PageId {
    u64::from(page).into()
}

/// The counter in `bytes`, which must be those of `page`.
pub fn counter(bytes: &[u8], page: u8) -> u8 {
    assert_eq!(bytes[NUMBER], page, "the guard is on another page");
    bytes[COUNTER]
}

/// Adds one to the counter, and returns the sum.
pub fn bump(bytes: &mut [u8], page: u8) -> u8 {
    bytes[COUNTER] = counter(bytes, page) + 1;
    bytes[COUNTER]
}

pub fn plain() -> FileOptions {
    FileOptions::new().layout(Layout::Plain)
}

pub fn builder(frames: usize) -> Builder {
    (BufferPool::builder().frames(frames).instances(1))
        .page_size(PAGE_SIZE)
        .io_backend(IoBackend::Workers)
}

#[derive(Clone)]
pub struct Rig {
    pub pool: Arc<BufferPool>,
    pub disk: Arc<Disk>,
}

impl Rig {
    pub fn new(frames: usize) -> Self {
        Self::open(builder(frames))
    }

    pub fn open(builder: Builder) -> Self {
        let disk = Arc::<Disk>::default();
        let pool = builder.file_options(plain()).open_storage(disk.clone());
        let pool = Arc::new(pool.unwrap());
        Self { pool, disk }
    }

    /// A pool over a file that can delete, whose page 0 is dirty and has a count of 1.
    pub fn checked(frames: usize) -> Self {
        // Opening it outgrows loom's default stack.
        let roomy = thread::Builder::new().stack_size(1 << 16);
        let open = move || Arc::new(builder(frames).in_memory().unwrap());
        let pool = in_one_step(|| roomy.spawn(open).unwrap().join().unwrap());
        bump(&mut pool.new_page().unwrap(), 0);
        let disk = Arc::default();
        Self { pool, disk }
    }

    /// Two frames, with pages 0 and 1 after `prepare`. Also returns the next to be evicted.
    pub fn full<T>(prepare: impl Fn(&Self, u8) -> T) -> (Self, u8) {
        let rig = Self::new(2);
        prepare(&rig, 0);
        prepare(&rig, 1);
        let victim = rig.pool.eviction_order()[0].number() as u8;
        (rig, victim)
    }

    pub fn try_read(&self, page: u8) -> Result<u8> {
        Ok(counter(&self.pool.read(id(page))?, page))
    }

    pub fn try_bump(&self, page: u8) -> Result<u8> {
        Ok(bump(&mut self.pool.write(id(page))?, page))
    }

    pub fn read(&self, page: u8) -> u8 {
        self.try_read(page).unwrap()
    }

    pub fn bump(&self, page: u8) -> u8 {
        self.try_bump(page).unwrap()
    }

    /// Loads a page, and reads it until the next reader announces itself.
    pub fn load_biased(&self, page: u8) {
        self.read(page);
        self.bias(page);
    }

    /// Reads a resident page until the next reader announces itself: under loom, twice. In so small
    /// a pool any miss moves the clock on, which sends that reader down the general path instead.
    pub fn bias(&self, page: u8) {
        self.read(page);
        self.read(page);
    }

    /// Reads a page by a path that never waits for its latch.
    pub fn peek(&self, page: u8) -> Option<u8> {
        Some(counter(&self.pool.try_read(id(page)).unwrap()?, page))
    }

    /// Changes a page likewise.
    pub fn poke(&self, page: u8) -> Option<u8> {
        Some(bump(&mut self.pool.try_write(id(page)).unwrap()?, page))
    }

    pub fn discard(&self, page: u8) {
        self.pool.discard(id(page)).unwrap();
    }

    pub fn spawn<T: 'static>(&self, work: impl FnOnce(&Self) -> T + 'static) -> Thread<T> {
        let rig = self.clone();
        Thread(thread::spawn(move || work(&rig)))
    }

    /// Runs `this` on the calling thread beside `other`.
    ///
    /// A thread's first request always takes the general path, so the hit path is `this`'s.
    pub fn race<A, B: 'static>(
        &self,
        this: impl FnOnce(&Self) -> A,
        other: impl FnOnce(&Self) -> B + 'static,
    ) -> (A, B) {
        let other = self.spawn(other);
        if SPAWNED_GO_FIRST.get() {
            thread::yield_now();
        }
        (this(self), other.join())
    }

    /// Checks that no hold or frame has leaked, closes the pool, and compares the counters that the
    /// disk then has for its first pages.
    pub fn finish(self, counters: &[u8]) {
        let pool = Arc::into_inner(self.pool).expect("a thread or a guard is left");
        let end = pool.snapshot();
        assert_eq!(end.pinned, 0, "a hold has leaked");
        let accounted = end.stats.resident + end.free_frames;
        assert_eq!(accounted, end.frames, "a frame has leaked");
        pool.close().unwrap();
        for (page, &expected) in (0..).zip(counters) {
            assert_eq!(self.disk.durable(page), expected, "page {page} on disk");
        }
    }
}

#[must_use]
pub struct Thread<T>(JoinHandle<T>);

impl<T> Thread<T> {
    pub fn join(self) -> T {
        self.0.join().unwrap()
    }
}
