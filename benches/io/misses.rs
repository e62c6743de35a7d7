//! Random blocking misses: each reads a page, and may first have to write one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use memmap2::MmapMut;
use pagepool::BufferPool;
use tempfile::NamedTempFile;

use crate::fixture::{PAGE, Shuffled, builder, mark, page_file};
use crate::measure::{print_row, race, timed};
use crate::{Result, bare};

const PAGES: usize = 32_768;
const FRAMES: usize = 1024;

/// One round of misses.
#[derive(Clone, Copy)]
struct Load {
    requests: usize,
    threads: usize,
    /// Every page is changed, so that every eviction writes.
    dirty: bool,
}

impl Load {
    fn work(self, mode: &str) -> String {
        let kind = if self.dirty { "dirty" } else { "clean" };
        let threads = ["1 thread", "2 threads"][self.threads - 1];
        format!("Misses with {kind} evictions, {mode}, {threads}")
    }

    fn calls(self) -> &'static str {
        ["`pread`", "`pwrite` and `pread`"][usize::from(self.dirty)]
    }
}

fn on_threads(shares: impl Iterator<Item = impl FnOnce() -> Result + Send>) -> Result {
    thread::scope(|scope| {
        let threads: Vec<_> = shares.map(|share| scope.spawn(share)).collect();
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("a thread panicked"))
    })
}

struct Pooled {
    pool: BufferPool,
    order: Shuffled,
    _file: NamedTempFile,
}

impl Pooled {
    fn new(direct: bool, doublewrite: bool, background_writer: bool) -> Result<Self> {
        let file = page_file(PAGES, direct)?;
        let builder = builder(FRAMES, direct, doublewrite).background_writer(background_writer);
        Ok(Self {
            pool: builder.open(file.path())?,
            order: Shuffled::new(PAGES),
            _file: file,
        })
    }

    /// The few hits take time, but are not counted.
    fn round(&mut self, load: Load) -> Result<f64> {
        let (pool, before) = (&self.pool, self.pool.stats().misses);
        let request = |&number: &u64| {
            match load.dirty {
                true => pool.write(number.into())?[1] ^= 1,
                false => assert_eq!(pool.read(number.into())?[0], mark(number)),
            }
            Ok(())
        };
        let shares = (self.order.take(load.requests)).chunks(load.requests / load.threads);
        timed(|| {
            on_threads(shares.map(|share| move || share.iter().try_for_each(request)))?;
            Ok((pool.stats().misses - before) as usize)
        })
    }
}

struct Bare {
    file: File,
    frames: MmapMut,
    order: Shuffled,
}

impl Bare {
    fn new(direct: bool) -> Result<Self> {
        // The kernel caches a file in units as large as its writes, and a small write to a large
        // unit is slow. So this is the bare calls' best case.
        let at_once = if direct { 256 } else { 1 };
        Ok(Self {
            file: bare::written_file(PAGES, at_once, direct)?,
            frames: bare::memory(FRAMES)?,
            order: Shuffled::new(PAGES),
        })
    }

    /// Each thread takes its frames in turn, and writes back the page that it last read there.
    fn round(&mut self, load: Load) -> Result<f64> {
        let file = &self.file;
        let serve = |numbers: &[u64], frames: &mut [u8]| {
            let count = frames.len() / PAGE;
            for (index, number) in numbers.iter().enumerate() {
                let frame = &mut frames[index % count * PAGE..][..PAGE];
                if load.dirty {
                    let evicted = numbers[(index + numbers.len() - count) % numbers.len()];
                    file.write_all_at(frame, evicted * PAGE as u64)?;
                }
                file.read_exact_at(frame, number * PAGE as u64)?;
            }
            Ok(())
        };
        let shares = (self.order.take(load.requests)).chunks(load.requests / load.threads);
        let shares = shares.zip(self.frames.chunks_mut(FRAMES * PAGE / load.threads));
        let shares = shares.map(|(numbers, frames)| move || serve(numbers, frames));
        timed(|| on_threads(shares).map(|()| load.requests))
    }
}

pub fn run_direct() -> Result {
    let mut bare = Bare::new(true)?;
    let mut off = Pooled::new(true, false, false)?;
    let mut on = Pooled::new(true, true, false)?;
    let mut cleaned = Pooled::new(true, true, true)?;
    let mut load = Load {
        requests: 2048,
        threads: 1,
        dirty: false,
    };
    let [theirs, ours] = race([&mut || bare.round(load), &mut || off.round(load)])?;
    print_row(&load.work("direct"), &ours, load.calls(), &theirs, None);

    load.dirty = true;
    let [theirs, off, on, with_writer] = race([
        &mut || bare.round(load),
        &mut || off.round(load),
        &mut || on.round(load),
        &mut || cleaned.round(load),
    ])?;
    let work = |doublewrite| format!("{}, doublewrite {doublewrite}", load.work("direct"));
    print_row(&work("off"), &off, load.calls(), &theirs, None);
    print_row(&work("on"), &on, "doublewrite off", &off, Some(0.4));
    let stats = cleaned.pool.stats();
    let share = 100.0 * stats.dirty_evictions as f64 / stats.evictions as f64;
    let work = format!("The same with the background writer: {share:.1}% of evictions write");
    print_row(&work, &with_writer, "no background writer", &on, None);
    Ok(())
}

/// The file is in the kernel's cache, which leaves the pool's own cost most exposed.
pub fn run_buffered() -> Result {
    let (mut bare, mut pooled) = (Bare::new(false)?, Pooled::new(false, false, false)?);
    for (dirty, threads) in [(false, 1), (false, 2), (true, 1), (true, 2)] {
        let load = Load {
            requests: PAGES,
            threads,
            dirty,
        };
        let [theirs, ours] = race([&mut || bare.round(load), &mut || pooled.round(load)])?;
        let work = load.work("buffered") + if dirty { ", doublewrite off" } else { "" };
        print_row(&work, &ours, load.calls(), &theirs, None);
    }
    Ok(())
}
