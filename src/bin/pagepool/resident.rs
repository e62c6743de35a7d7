//! Pools whose working set is resident, for measuring hits. The benchmarks include this file, so
//! it names no other module.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, bail};
use clap::ValueEnum;
use pagepool::{BufferPool, Builder, FileId, FileOptions, Layout, PageId, Storage};

pub const PAGE_SIZE: usize = 4096;
/// The working set of a lived-in pool, however few of its pages a workload asks for.
const LIVED_IN_PAGES: u32 = 65_536;
/// Passes over the working set that a policy gets to settle on it.
const PASSES: usize = 8;

/// Writes the first contents of a page, given its number.
pub type Fill = &'static (dyn Fn(u32, &mut [u8]) + Sync);

/// What a pool has been through, and how its working set lies in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum PoolState {
    /// It has evicted before, and holds 65,536 pages scattered over a second file 16 times as large
    #[default]
    LivedIn,
    /// Its one file fits, and it has never evicted
    Fitting,
}

impl PoolState {
    pub fn name(self) -> &'static str {
        match self {
            Self::LivedIn => "lived-in",
            Self::Fitting => "fitting",
        }
    }

    /// The file has this many pages for each one of the working set.
    pub fn spread(self) -> u32 {
        match self {
            Self::LivedIn => 16,
            Self::Fitting => 1,
        }
    }

    /// The page number of the working set's `index`th page: a random place in its own run.
    pub fn number(self, index: u32) -> u32 {
        let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let random = mix(mix(mix(u64::from(index) + 1))) >> 32;
        index * self.spread() + random as u32 % self.spread()
    }

    /// The size of the working set, for a workload of `pages` pages.
    pub fn working_set(self, pages: u32) -> u32 {
        match self {
            Self::LivedIn => pages.max(LIVED_IN_PAGES),
            Self::Fitting => pages,
        }
    }

    /// The size of the pool, for a workload of `pages` pages.
    pub fn frames(self, pages: u32) -> usize {
        let pages = self.working_set(pages) as usize;
        match self {
            Self::LivedIn => pages / 8 * 9,
            Self::Fitting => pages.next_multiple_of(1024),
        }
    }
}

/// A pool, and the file whose pages it holds.
pub struct Resident {
    pub pool: Arc<BufferPool>,
    /// The id of the file's page 0.
    first: u64,
}

impl Resident {
    /// Brings a pool into `state`, with the working set for a workload of `pages` pages resident.
    pub fn open(builder: Builder, state: PoolState, pages: u32, fill: Fill) -> Result<Self> {
        let (pages, frames) = (state.working_set(pages), state.frames(pages));
        // The plain layout has no header or checksum that the storage would have to keep.
        let plain = FileOptions::new().layout(Layout::Plain);
        let builder = builder.page_size(PAGE_SIZE).frames(frames);
        let pool = (builder.file_options(plain.clone())).open_storage(Generated::new(fill))?;
        let (file, earlier_pages) = match state {
            PoolState::Fitting => (pool.main_file(), 0),
            PoolState::LivedIn => (
                pool.attach_storage(FileId::from(1), Generated::new(fill), plain)?,
                frames as u64 * 9 / 8,
            ),
        };
        pool.main_file().set_page_count(earlier_pages)?;
        file.set_page_count(u64::from(pages) * u64::from(state.spread()))?;
        let resident = Self {
            first: PageId::new(file.id(), 0).map_or(0, u64::from),
            pool: Arc::new(pool),
        };
        let earlier = || (0..earlier_pages).map(PageId::from);
        let working_set = || (0..pages).map(|index| resident.id(state.number(index)));
        resident.misses_of(earlier())?;
        for pass in 1..=PASSES {
            if resident.misses_of(working_set())? == 0 {
                return Ok(resident);
            }
            // Some policies, and very small instances, would keep the earlier pages for good.
            if pass == PASSES / 2 {
                earlier().try_for_each(|id| resident.pool.discard(id))?;
            }
        }
        bail!("the pool does not keep {pages} pages in its {frames} frames")
    }

    fn misses_of(&self, mut pages: impl Iterator<Item = PageId>) -> Result<u64> {
        let before = self.pool.stats().misses;
        pages.try_for_each(|id| self.pool.read(id).map(drop))?;
        Ok(self.pool.stats().misses - before)
    }

    #[inline(always)]
    pub fn id(&self, page: u32) -> PageId {
        (self.first | u64::from(page)).into()
    }
}

/// Fills a page with words that hold its number in the low half. The high half counts writes.
pub fn stamp(page: u32, bytes: &mut [u8]) {
    (bytes.as_chunks_mut().0).fill(u64::from(page).to_ne_bytes());
}

/// What a write adds to a [stamped](stamp) word.
pub const ONE_WRITE: u64 = 1 << 32;

/// The word that requests for `page` touch. Its cache line varies with the page: the same one in
/// every page would crowd a few sets of the processor's cache.
#[inline(always)]
fn word_index(page: u32) -> usize {
    (page.wrapping_mul(0x9E37_79B9) >> 26) as usize * 8
}

#[inline(always)]
pub fn word(page: u32, bytes: &[u8]) -> u64 {
    u64::from_ne_bytes(bytes.as_chunks().0[word_index(page)])
}

#[inline(always)]
pub fn count_write(page: u32, bytes: &mut [u8]) {
    let counted = word(page, bytes).wrapping_add(ONE_WRITE);
    bytes.as_chunks_mut().0[word_index(page)] = counted.to_ne_bytes();
}

/// Reads give each page its first contents, and writes are forgotten.
pub struct Generated {
    fill: Fill,
    /// Set before any page is used.
    size: AtomicU64,
}

impl Generated {
    pub fn new(fill: Fill) -> Self {
        let size = AtomicU64::new(0);
        Self { fill, size }
    }
}

impl Storage for Generated {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let first = (offset / PAGE_SIZE as u64) as u32;
        for (bytes, page) in buf.chunks_mut(PAGE_SIZE).zip(first..) {
            (self.fill)(page, bytes);
        }
        Ok(buf.len())
    }

    fn write_at(&self, buf: &[u8], _: u64) -> io::Result<usize> {
        Ok(buf.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size.load(Relaxed))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.size.store(size, Relaxed);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
