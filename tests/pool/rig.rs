//! What the tests share: small pools over a faulty disk, and pages that check themselves.

use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread::{self, Scope, ScopedJoinHandle};

use pagepool::{
    BufferPool, Builder, Error, FileId, FileOptions, Layout, PageId, PinGuard, Result, Storage,
};

use crate::support::{Call, FaultyDisk, Image, Op, SimDisk, Stall, eventually};
use crate::watchdog::Watchdog;

pub const PAGE: usize = 512;
pub const PLAIN: FileOptions = FileOptions::new().layout(Layout::Plain);

macro_rules! assert_fails {
    ($outcome:expr, $error:pat $(if $condition:expr)?) => {
        match $outcome {
            Err($error) $(if $condition)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($error)),
        }
    };
}

pub fn id(number: u64) -> PageId {
    number.into()
}

pub fn id_in(file: FileId, number: u64) -> PageId {
    PageId::new(file, number).unwrap()
}

/// Small pages, and no write that the test did not cause.
pub fn builder(frames: usize, instances: usize) -> Builder {
    let builder = BufferPool::builder().frames(frames).instances(instances);
    builder.page_size(PAGE).background_writer(false)
}

/// Fills a whole page with `value`.
pub fn stamp(page: &mut [u8], value: u64) {
    page.as_chunks_mut().0.fill(value.to_le_bytes());
}

/// The value that fills a page.
#[track_caller]
pub fn value(page: &[u8]) -> u64 {
    let words = page.as_chunks().0;
    let is_whole = words.iter().all(|word| *word == words[0]);
    assert!(is_whole, "the page holds half a change: {words:?}");
    u64::from_le_bytes(words[0])
}

pub fn increment(page: &mut [u8]) {
    stamp(page, value(page) + 1);
}

/// What page `number` holds at first.
pub fn initial(number: u64) -> u64 {
    1000 + number
}

/// Creates pages in an empty file, each with its initial value.
pub fn populate(pool: &BufferPool, file: FileId, pages: u64) -> Result<()> {
    (0..pages).try_for_each(|number| {
        stamp(&mut pool.file(file).new_page()?, initial(number));
        Ok(())
    })
}

/// Reads pages of the main file, which must have their initial values.
#[track_caller]
pub fn visit(pool: &BufferPool, numbers: impl IntoIterator<Item = u64>) -> Result<()> {
    for number in numbers {
        assert_eq!(value(&pool.read(id(number))?), initial(number));
    }
    Ok(())
}

pub fn pin_all(
    pool: &BufferPool,
    numbers: impl IntoIterator<Item = u64>,
) -> Result<Vec<PinGuard<'_>>> {
    let pins = numbers.into_iter().map(|number| pool.pin(id(number)));
    pins.collect()
}

/// Reads a page so often that further readers announce themselves instead of being counted.
pub fn make_read_mostly(pool: &BufferPool, page: PageId) -> Result<()> {
    (0..1000).try_for_each(|_| pool.read(page).map(drop))
}

/// Repeats `attempt` for as long as other threads hold every frame.
pub fn when_unpinned<T>(mut attempt: impl FnMut() -> Result<T>) -> T {
    loop {
        match attempt() {
            Err(Error::AllPinned { .. }) => thread::yield_now(),
            outcome => return outcome.unwrap(),
        }
    }
}

/// Runs `work` on each of `threads` threads, with its number.
pub fn on_threads(threads: u64, work: impl Fn(u64) -> Result<()> + Sync) {
    thread::scope(|scope| {
        for thread in 0..threads {
            let work = &work;
            scope.spawn(move || work(thread).unwrap());
        }
    });
}

/// Repeats `background` on several threads for as long as `foreground` takes, from when all run.
pub fn against(
    threads: u64,
    background: impl Fn(u64) -> Result<()> + Sync,
    foreground: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    let (done, running) = (AtomicBool::new(false), Barrier::new(threads as usize + 1));
    let repeat = |thread| {
        running.wait();
        while !done.load(Relaxed) {
            background(thread)?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        scope.spawn(|| on_threads(threads, repeat));
        running.wait();
        let outcome = scope.spawn(foreground).join();
        done.store(true, Relaxed);
        outcome.unwrap()
    })
}

/// Starts `work`, and returns once it sleeps on a latch.
pub fn spawn_blocked<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    pool: &BufferPool,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let before = pool.snapshot().latch_waits;
    let thread = scope.spawn(work);
    eventually("the thread waits", || pool.snapshot().latch_waits > before);
    thread
}

/// Checks that the counters and gauges of a pool that no other thread is using agree.
#[track_caller]
pub fn assert_consistent(pool: &BufferPool) {
    let (snapshot, stats) = (pool.snapshot(), pool.stats());
    let pages: Vec<_> = pool.resident_pages().collect();
    assert_eq!(snapshot.stats, stats);
    assert_eq!(stats.resident, pages.len());
    assert_eq!(snapshot.frames, pool.frames());
    assert_eq!(snapshot.free_frames, pool.free_frames());
    assert_eq!(snapshot.free_frames + pages.len(), snapshot.frames);
    assert_eq!(snapshot.bytes_in_use, pages.len() * pool.page_size());
    let pins: usize = pages.iter().map(|page| page.pin_count).sum();
    assert_eq!(snapshot.pinned, pins);
    assert!(stats.dirty_evictions <= stats.evictions.min(stats.writes));
    assert!(stats.reads <= stats.misses + stats.prefetches);

    let dirty = sorted(pages.iter().filter(|page| page.dirty).map(|page| page.id));
    assert_eq!(snapshot.dirty, dirty.len());
    assert_eq!(sorted(pool.dirty_pages().iter().map(|page| page.id)), dirty);
    assert_eq!(sorted(pool.eviction_order()), resident(pool));
    for page in pages {
        assert_eq!(pool.resident_page(page.id).unwrap(), Some(page));
    }

    let figures = |of: &pagepool::Stats| [of.hits, of.misses, of.reads, of.writes, of.evictions];
    let parts: Vec<_> = pool.instance_stats().iter().map(figures).collect();
    let sums: [u64; 5] = std::array::from_fn(|at| parts.iter().map(|part| part[at]).sum());
    assert_eq!(figures(&stats), sums);
}

pub fn resident(pool: &BufferPool) -> Vec<PageId> {
    sorted(pool.resident_pages().map(|page| page.id))
}

fn sorted(ids: impl IntoIterator<Item = PageId>) -> Vec<PageId> {
    let mut ids = Vec::from_iter(ids);
    ids.sort_unstable();
    ids
}

/// An empty pool over a disk whose pages have their initial values.
pub struct Rig {
    pub pool: Arc<BufferPool>,
    pub disk: FaultyDisk,
    _watchdog: Watchdog,
}

impl Rig {
    pub fn new(frames: usize, instances: usize, pages: u64) -> Self {
        Self::plain(builder(frames, instances), pages)
    }

    /// In the plain layout, where each call to the disk shows which page it is for.
    pub fn plain(settings: Builder, pages: u64) -> Self {
        let mut bytes = vec![0; pages as usize * PAGE];
        for (page, number) in bytes.chunks_mut(PAGE).zip(0..) {
            stamp(page, initial(number));
        }
        let disk = SimDisk::holding(Image::from_bytes(&bytes));
        Self::over(disk, settings.file_options(PLAIN))
    }

    pub fn checked(settings: Builder, pages: u64) -> Self {
        let disk = SimDisk::default();
        let pool = builder(64, 1).open_storage(disk.clone()).unwrap();
        populate(&pool, FileId::MAIN, pages).unwrap();
        pool.close().unwrap();
        Self::over(disk, settings)
    }

    fn over(disk: SimDisk, settings: Builder) -> Self {
        let disk = FaultyDisk::over(disk);
        Self {
            _watchdog: Watchdog::start(),
            pool: Arc::new(settings.open_storage(disk.clone()).unwrap()),
            disk,
        }
    }

    /// The value that a plain disk has for a page.
    pub fn stored(&self, number: u64) -> u64 {
        value(&self.disk.disk.image().bytes(number * PAGE as u64, PAGE))
    }

    /// Holds every `op` on one page of a plain disk.
    pub fn stall(&self, op: Op, number: u64) -> Stall {
        (self.disk).stall(move |call| is_on_page(call, op, number))
    }

    pub fn set(&self, number: u64, value: u64) -> Result<()> {
        stamp(&mut self.write(id(number))?, value);
        Ok(())
    }

    pub fn get(&self, number: u64) -> Result<u64> {
        Ok(value(&self.read(id(number))?))
    }

    /// A page's pin count and whether it is dirty, if it is resident.
    pub fn state(&self, number: u64) -> Option<(usize, bool)> {
        let state = self.resident_page(id(number)).unwrap();
        state.map(|state| (state.pin_count, state.dirty))
    }
}

impl Deref for Rig {
    type Target = Arc<BufferPool>;

    fn deref(&self) -> &Self::Target {
        &self.pool
    }
}

/// A plain disk that shows each page to a function before it stores it.
pub struct Watched<F>(pub FaultyDisk, pub F);

impl<F: Fn(&[u8]) + Send + Sync + 'static> Storage for Watched<F> {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        // What is left of a short write starts inside a page.
        if offset.is_multiple_of(PAGE as u64) {
            buf.chunks(PAGE).for_each(&self.1);
        }
        self.0.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

pub fn is_on_page(call: &Call, op: Op, number: u64) -> bool {
    call.op == op && call.covers(number * PAGE as u64)
}

/// The outcomes of all the blocking calls that take a page id.
pub fn every_operation(pool: &Arc<BufferPool>, page: PageId) -> [Result<()>; 13] {
    [
        pool.read(page).map(drop),
        pool.write(page).map(drop),
        pool.try_read(page).map(drop),
        pool.try_write(page).map(drop),
        pool.read_with(page, pagepool::Access::Scan).map(drop),
        pool.pin(page).map(drop),
        pool.read_owned(page).map(drop),
        pool.write_owned(page).map(drop),
        pool.pin_owned(page).map(drop),
        pool.resident_page(page).map(drop),
        pool.flush(page),
        pool.discard(page),
        pool.delete(page),
    ]
}

/// Gives other threads the time to do what they must not. A busy machine can only make a test that
/// relies on this miss a fault, never fail.
pub fn linger() {
    thread::sleep(std::time::Duration::from_millis(30));
}
