//! Statistics. They order nothing, so they are `Relaxed`, and out of loom's sight.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::error::Result;
use crate::memory::{Density, ZeroedArray};
use crate::sync::thread_index;

const GAUGE_SHARDS: usize = 64;

/// Where a page's events are counted: there is an index for each pair of an attached file and an
/// instance. The lowest bit tells whether the page has a trailer, so that a hit loads one word.
#[derive(Clone, Copy)]
pub(crate) struct Account(u32);

impl Account {
    pub(crate) fn new(index: usize, has_trailer: bool) -> Self {
        Self((index as u32) << 1 | u32::from(has_trailer))
    }

    #[inline(always)]
    pub(in crate::frame) fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub(in crate::frame) fn bits(self) -> u32 {
        self.0
    }

    #[inline(always)]
    pub(in crate::frame) fn has_trailer(self) -> bool {
        self.0 & 1 != 0
    }

    /// The values of [`bits`](Self::bits) that an index can have.
    pub(super) fn counters(index: usize) -> Range<usize> {
        Self::counters_for(index)..Self::counters_for(index + 1)
    }

    pub(super) fn counters_for(indexes: usize) -> usize {
        indexes << 1
    }
}

/// Something that is counted.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// Counted in the thread's row, if it has one.
    Hit,
    Miss,
    Read,
    Write,
    DirtyEviction,
    Prefetch,
    // The rest happen only under the lock of the account's instance.
    Arrival,
    Departure,
    Eviction,
}

/// The counts of some accounts, added up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts([u64; Event::Eviction as usize + 1]);

impl Counts {
    pub(crate) fn of(&self, event: Event) -> u64 {
        self.0[event as usize]
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at].saturating_sub(earlier.0[at])
        }))
    }
}

/// A figure of the whole pool.
#[derive(Clone, Copy)]
pub(crate) enum Gauge {
    HoldsWithoutSlot,
    UnsavedPages,
    LatchWaits,
}

pub struct Counters {
    /// Two cache lines for each account, since some processors fetch them as a pair.
    events: ZeroedArray<[AtomicU64; 16]>,
    /// Sharded by thread. The parts wrap: one thread can undo another's.
    gauges: Box<[CachePadded<[AtomicU64; Gauge::LatchWaits as usize + 1]>]>,
}

impl Counters {
    pub fn new(accounts: usize) -> Result<Self> {
        Ok(Self {
            events: ZeroedArray::new(accounts, Density::Sparse)?,
            gauges: (0..GAUGE_SHARDS).map(|_| Default::default()).collect(),
        })
    }

    pub fn has(&self, account: Account) -> bool {
        (account.0 as usize >> 1) < self.events.len()
    }

    #[inline]
    pub fn count(&self, account: Account, event: Event) {
        let counter = &self.events[account.0 as usize >> 1][event as usize];
        if event as usize >= Event::Arrival as usize {
            counter.store(counter.load(Relaxed) + 1, Relaxed);
        } else {
            counter.fetch_add(1, Relaxed);
        }
    }

    pub fn sum(&self, indexes: impl Iterator<Item = usize>, hits_in_rows: u64) -> Counts {
        let mut counts = Counts::default();
        counts.0[Event::Hit as usize] = hits_in_rows;
        for index in indexes {
            for (sum, part) in counts.0.iter_mut().zip(&self.events[index]) {
                *sum += part.load(Relaxed);
            }
        }
        counts
    }

    #[inline(never)]
    pub fn add(&self, gauge: Gauge, amount: i64) {
        let shard = &self.gauges[thread_index::current() % GAUGE_SHARDS];
        shard[gauge as usize].fetch_add(amount.cast_unsigned(), Relaxed);
    }

    /// The parts are read one by one, so under load the sum is approximate.
    pub fn gauge(&self, gauge: Gauge) -> u64 {
        let parts = self.gauges.iter().map(|shard| &shard[gauge as usize]);
        let sum = parts.fold(0, |sum, part| part.load(Relaxed).wrapping_add(sum));
        sum.cast_signed().max(0) as u64
    }
}
