//! Counters, gauges, and what is resident.

use super::BufferPool;
use crate::error::Result;
use crate::frame::{Counts, Event, Frame, Gauge};
use crate::page_id::PageId;

/// The counters of a pool, an instance or a file. Under load they are read one after another, not
/// at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests that found their page resident, or shared another's read of it.
    pub hits: u64,
    /// Requests that had to bring their page in. A future that must read it again, as when it was
    /// evicted before the next poll, counts again. A new page is neither a hit nor a miss.
    pub misses: u64,
    /// Pages read, for misses and prefetches.
    pub reads: u64,
    /// Pages written, not counting their doublewrite copies, or those that stay dirty with a batch
    /// that failed.
    pub writes: u64,
    /// Pages that gave up their frame.
    pub evictions: u64,
    /// Evictions that had to write the page first.
    pub dirty_evictions: u64,
    /// Reads that a prefetch or a scan's read-ahead started.
    pub prefetches: u64,
    /// The pages in memory now.
    pub resident: usize,
}

impl Stats {
    pub(super) fn new(counts: Counts) -> Self {
        let resident = (counts.of(Event::Arrival)).saturating_sub(counts.of(Event::Departure));
        Self {
            hits: counts.of(Event::Hit),
            misses: counts.of(Event::Miss),
            reads: counts.of(Event::Read),
            writes: counts.of(Event::Write),
            evictions: counts.of(Event::Eviction),
            dirty_evictions: counts.of(Event::DirtyEviction),
            prefetches: counts.of(Event::Prefetch),
            resident: resident as usize,
        }
    }
}

/// A pool's counters and gauges.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The counters.
    pub stats: Stats,
    /// How often a thread or task has gone to sleep on a latch.
    pub latch_waits: u64,
    /// The size of the pool.
    pub frames: usize,
    /// See [`BufferPool::free_frames`].
    pub free_frames: usize,
    /// The pages with changes that have not been written.
    pub dirty: usize,
    /// The guards and pins that are held. Several can be on one page.
    pub pinned: usize,
    /// The size of the frames that hold a page.
    pub bytes_in_use: usize,
}

/// A resident page at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResidentPage {
    /// The page.
    pub id: PageId,
    /// The guards and pins on it. An eviction that begins or gives up just then can count as one.
    pub pin_count: usize,
    /// Whether it has changes that have not been written.
    pub dirty: bool,
}

impl ResidentPage {
    fn of(frame: Frame<'_>) -> Option<Self> {
        Some(Self {
            id: frame.resident()?,
            pin_count: frame.holds(),
            dirty: frame.is_unsaved(),
        })
    }
}

impl BufferPool {
    /// The counters since the pool was opened.
    pub fn stats(&self) -> Stats {
        Stats::new(self.core.files.counts(None))
    }

    /// The counters of each instance.
    pub fn instance_stats(&self) -> Vec<Stats> {
        let counts = (0..self.instances()).map(|index| self.core.files.counts(Some(index)));
        counts.map(Stats::new).collect()
    }

    /// The counters and gauges. It takes no lock, and its cost does not grow with the frames.
    pub fn snapshot(&self) -> Snapshot {
        let (stats, frames) = (self.stats(), &self.frames);
        Snapshot {
            stats,
            latch_waits: frames.gauge(Gauge::LatchWaits),
            frames: self.frames(),
            free_frames: self.free_frames(),
            dirty: frames.gauge(Gauge::UnsavedPages) as usize,
            pinned: frames.holds(),
            bytes_in_use: stats.resident * self.page_size(),
        }
    }

    /// A page's pin count and dirty state, or `None` if it is not in memory. This is not an access.
    ///
    /// # Errors
    /// [`PageNotFound`](crate::Error::PageNotFound).
    pub fn resident_page(&self, id: PageId) -> Result<Option<ResidentPage>> {
        let state = self.core.enter()?.frame_of(id)?.and_then(ResidentPage::of);
        Ok(state.filter(|state| state.id == id))
    }

    /// Walks the resident pages without a lock. One that comes, goes or moves meanwhile may be
    /// missed or seen twice.
    pub fn resident_pages(&self) -> impl Iterator<Item = ResidentPage> + Send + '_ {
        self.frames.iter().filter_map(ResidentPage::of)
    }

    /// The resident pages, the next to be evicted first. Instances evict independently, so their
    /// lists are interleaved. It is empty [where the pool cannot wait](Self#where-it-cannot-wait).
    pub fn eviction_order(&self) -> Vec<PageId> {
        let orders = self.core.enter().map(|it| it.instances.eviction_orders());
        let orders = orders.unwrap_or_default();
        let longest = orders.iter().map(Vec::len).max().unwrap_or(0);
        let ranks =
            (0..longest).flat_map(|rank| orders.iter().filter_map(move |one| one.get(rank)));
        ranks.copied().collect()
    }
}
