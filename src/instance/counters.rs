//! Statistics, by *account*: one for each pair of an attached file and an instance.
//!
//! They order nothing, so they are `Relaxed`, and out of loom's sight.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{AttachedFile, Core};
use crate::error::Result;
use crate::frame::{Density, MAX_THREADS, ThreadIndex, ZeroedArray};

/// Counters in two cache lines, which some processors fetch as a pair.
const LINE_PAIR: usize = 16;

/// Something that is counted.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    Hit,
    Miss,
    Read,
    Write,
    Eviction,
    DirtyEviction,
    Prefetch,
    Arrival,
    Departure,
}

const EVENTS: usize = Event::Departure as usize + 1;

/// The counts of some accounts, added up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts([u64; EVENTS]);

impl Counts {
    pub(crate) fn of(&self, event: Event) -> u64 {
        self.0[event as usize]
    }

    fn since(self, earlier: Self) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at].saturating_sub(earlier.0[at])
        }))
    }
}

pub(super) struct Counters {
    /// A row of accounts for each thread, so that a hit writes nothing shared. Hits on the main
    /// file mostly go to the thread's [`Row`](crate::frame::Row) instead.
    hits: ZeroedArray<AtomicU64>,
    row_len: usize,
    others: ZeroedArray<[AtomicU64; LINE_PAIR]>,
}

impl Counters {
    pub(super) fn new(files: usize, instances: usize) -> Result<Self> {
        let accounts = files * instances;
        let row_len = accounts.next_multiple_of(LINE_PAIR);
        Ok(Self {
            hits: ZeroedArray::new(row_len.saturating_mul(MAX_THREADS), Density::Sparse)?,
            row_len,
            others: ZeroedArray::new(accounts, Density::Sparse)?,
        })
    }

    /// The hits of a thread that has an index of its own. No other thread writes them.
    #[inline(always)]
    pub(super) fn hits(&self, thread: ThreadIndex, account: u32) -> &AtomicU64 {
        &self.hits[thread.get() * self.row_len + account as usize]
    }

    #[inline]
    pub(super) fn count(&self, account: u32, event: Event) {
        self.others[account as usize][event as usize].fetch_add(1, Relaxed);
    }

    /// For the events that only ever happen under the lock of the account's instance.
    #[inline]
    pub(super) fn count_locked(&self, account: u32, event: Event) {
        let counter = &self.others[account as usize][event as usize];
        counter.store(counter.load(Relaxed) + 1, Relaxed);
    }
}

impl Core {
    fn sum(&self, accounts: impl Iterator<Item = usize>) -> Counts {
        let mut counts = Counts::default();
        for account in accounts {
            for (sum, part) in counts.0.iter_mut().zip(&self.counters.others[account]) {
                *sum += part.load(Relaxed);
            }
            counts.0[Event::Hit as usize] += self.hits_of_threads(account);
        }
        counts
    }

    fn hits_of_threads(&self, account: usize) -> u64 {
        // The main file's accounts come first, and page `n` of it is the first of instance `n`.
        let first_page = (account as u64).into();
        if account < self.instances.len() && self.routing.has_counter_for(first_page) {
            let (rows, counter) = (self.frames.rows(), self.routing.counter_of(first_page));
            return rows.iter().map(|row| row.hits[counter].load(Relaxed)).sum();
        }
        let rows = self.counters.hits.chunks(self.counters.row_len);
        let rows = rows.take(ThreadIndex::bound());
        rows.map(|row| row[account].load(Relaxed)).sum()
    }

    fn accounts(&self) -> std::ops::Range<usize> {
        0..self.files.places_used() * self.instances.len()
    }

    pub(crate) fn counts(&self) -> Counts {
        self.sum(self.accounts())
    }

    pub(crate) fn instance_counts(&self, instance: usize) -> Counts {
        let accounts = self.accounts().skip(instance).step_by(self.instances.len());
        self.sum(accounts)
    }

    /// The counts of all the files that have had this place.
    pub(super) fn place_counts(&self, place: usize) -> Counts {
        let first = place * self.instances.len();
        self.sum(first..first + self.instances.len())
    }

    pub(crate) fn file_counts(&self, file: &AttachedFile) -> Counts {
        self.place_counts(file.place).since(file.counts_at_attach)
    }
}
