//! What each thread holds, on cache lines of its own.
//!
//! Every borrowed guard fills a slot of its thread. For an announced reader the slot is the latch
//! itself. For the others it is a note, by which a thread finds that it would wait for itself.
//! Only the owning thread fills a slot, and only the guard empties it.

use super::latch::{self, VERSION_SHIFT};
use super::region::{Density, ZeroValid, ZeroedArray};
use super::{Frame, MAX_FRAMES, MAX_THREADS, ThreadIndex};
use crate::error::Result;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

/// The slots in which writers look for announced readers: one cache line.
const NEAR_SLOTS: usize = if cfg!(loom) { 1 } else { 8 };
const SLOTS: usize = if cfg!(loom) { 3 } else { 256 };
const MODE_BITS: u32 = 2;
const MODE: u64 = (1 << MODE_BITS) - 1;

const _: () = assert!((MAX_FRAMES as u64) << MODE_BITS < 1 << VERSION_SHIFT);

/// How a guard holds its frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Announced = 1,
    Counted = 2,
    Exclusive = 3,
}

/// The content of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Entry(u64);

impl Entry {
    /// The latch word's `version` keeps a stale reader from passing for one of a later page.
    #[inline(always)]
    pub(super) fn announcing(frame: Frame<'_>, version: u64) -> Self {
        Self(version + Self::noting(frame, Mode::Announced).0)
    }

    /// An invited reader needs none: it can only be after the page whose home the frame is.
    #[inline(always)]
    pub(super) fn invited(frame_index: usize) -> Self {
        Self((frame_index as u64) << MODE_BITS)
    }

    /// Nor does a latch that shows in the latch word, and so keeps its page in the frame.
    #[inline(always)]
    pub(super) fn noting(frame: Frame<'_>, mode: Mode) -> Self {
        Self(((frame.index as u64) << MODE_BITS) + mode as u64)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Slot<'a>(&'a AtomicU64);

impl Slot<'_> {
    /// Release, like `clear`, since a writer that sees this entry learns that the last is gone.
    #[inline(always)]
    pub(super) fn fill(self, entry: Entry) {
        self.0.store(entry.0, Release);
    }

    /// Fills the slot before the caller's next `SeqCst` load (rule 3). Pairs with the fence in
    /// `Pending::try_new`: either that writer sees the entry, or that load sees the writer.
    #[inline(always)]
    pub(super) fn announce(self, entry: Entry) {
        self.0.swap(entry.0, SeqCst);
        // loom takes `SeqCst` accesses for `AcqRel`, so it needs the same order spelled out.
        #[cfg(loom)]
        crate::sync::atomic::fence(SeqCst);
    }

    /// Release pairs with the load in `announcements`: the reads end before a writer begins.
    #[inline(always)]
    pub(super) fn clear(self) {
        self.0.store(0, Release);
    }

    #[inline(always)]
    pub(super) fn is(self, other: Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

/// Sums that each thread keeps its own part of. They wrap: one thread can undo another's.
#[derive(Clone, Copy)]
pub(super) enum Tally {
    /// Guards and pins that have no slot.
    LooseHolds,
    UnsavedPages,
    LatchWaits,
    /// How many slots beyond the near ones the thread has ever used.
    FarSlots,
}

const TALLIES: usize = Tally::FarSlots as usize + 1;

/// What one thread has to itself. A hit finds all of it from one address.
#[repr(C)]
pub(crate) struct Row {
    slots: [AtomicU64; SLOTS],
    /// For the layer above. Statistics order nothing, so they stay out of loom's sight.
    pub(crate) hits: [std::sync::atomic::AtomicU64; Self::HIT_COUNTERS],
    /// Keeps the rows' first lines, which a writer reads in turn, out of each other's cache sets.
    _skew: [std::sync::atomic::AtomicU64; 16],
}

// SAFETY: it consists of atomic integers.
unsafe impl ZeroValid for Row {
    #[cfg(loom)]
    fn zero() -> Self {
        let (slots, hits, _skew) = (ZeroValid::zero(), ZeroValid::zero(), ZeroValid::zero());
        Self { slots, hits, _skew }
    }
}

impl Row {
    pub(crate) const HIT_COUNTERS: usize = 256;

    /// A vacant slot that writers can see.
    #[inline(always)]
    pub(super) fn vacant_near(&self) -> Option<Slot<'_>> {
        first_vacant(&self.slots[..NEAR_SLOTS])
    }
}

pub(super) struct Threads {
    rows: ZeroedArray<Row>,
    /// Only statistics and hints, so loom need not explore them. Each row fills two cache lines.
    tallies: Box<[crossbeam_utils::CachePadded<[std::sync::atomic::AtomicU64; TALLIES]>]>,
}

impl Threads {
    const TALLY_ROWS: usize = 64;

    pub(super) fn new() -> Result<Self> {
        let threads = Self {
            rows: ZeroedArray::new(MAX_THREADS, Density::Sparse)?,
            tallies: (0..Self::TALLY_ROWS).map(|_| Default::default()).collect(),
        };
        // Threads without an index of their own find no vacant slot.
        for slot in threads.slots(0) {
            slot.store(MODE, Relaxed);
        }
        Ok(threads)
    }

    #[inline(always)]
    pub(super) fn row(&self, thread: ThreadIndex) -> &Row {
        // SAFETY: the array has `MAX_THREADS` rows, and this is the offset of one of them.
        unsafe { &*self.rows.as_ptr().byte_add(thread.row_offset()) }
    }

    /// The rows that threads have had to themselves.
    pub(super) fn rows(&self) -> &[Row] {
        &self.rows[1..ThreadIndex::bound()]
    }

    fn slots(&self, thread: usize) -> &[AtomicU64] {
        &self.rows[thread].slots
    }

    #[inline]
    pub(super) fn vacant(&self, thread: ThreadIndex) -> Option<Slot<'_>> {
        self.row(thread).vacant_near().or_else(|| {
            let far = &self.slots(thread.get())[NEAR_SLOTS..];
            let (used, slot) = (1..).zip(far).find(|(_, slot)| is_vacant(slot))?;
            self.part(thread.get(), Tally::FarSlots)
                .fetch_max(used, Relaxed);
            Some(Slot(slot))
        })
    }

    /// Stands in where a hold has no slot. It is never written.
    #[inline(always)]
    pub(super) fn no_slot(&self) -> Slot<'_> {
        Slot(&self.rows.wrapping(0).slots[0])
    }

    fn entries(&self, thread: usize) -> impl Iterator<Item = Entry> {
        let far = self.part(thread, Tally::FarSlots).load(Relaxed) as usize;
        let slots = self.slots(thread)[..NEAR_SLOTS + far].iter();
        let entries = slots.map(|slot| Entry(slot.load(Relaxed)));
        entries.filter(|entry| entry.0 > MODE)
    }

    fn part(&self, thread: usize, tally: Tally) -> &std::sync::atomic::AtomicU64 {
        &self.tallies[thread % Self::TALLY_ROWS][tally as usize]
    }

    pub(super) fn add(&self, tally: Tally, amount: i64) {
        let part = self.part(ThreadIndex::current().get(), tally);
        part.fetch_add(amount.cast_unsigned(), Relaxed);
    }

    /// The parts are read one by one, so under load the sum is approximate.
    pub(super) fn sum(&self, tally: Tally) -> u64 {
        let rows = 0..ThreadIndex::bound().min(Self::TALLY_ROWS);
        let parts = rows.map(|row| self.part(row, tally).load(Relaxed));
        parts.fold(0, u64::wrapping_add).cast_signed().max(0) as u64
    }

    pub(super) fn holds(&self) -> usize {
        let in_slots = (1..ThreadIndex::bound()).flat_map(|thread| self.entries(thread));
        in_slots.count() + self.sum(Tally::LooseHolds) as usize
    }

    pub(super) fn latch_waits(&self) -> u64 {
        self.sum(Tally::LatchWaits)
    }
}

/// Acquire pairs with `clear`, should a guard have ended on another thread than it began.
#[inline(always)]
fn is_vacant(slot: &AtomicU64) -> bool {
    slot.load(Acquire) == 0
}

#[inline(always)]
fn first_vacant(slots: &[AtomicU64]) -> Option<Slot<'_>> {
    let (first, rest) = slots.split_first()?;
    if is_vacant(first) {
        return Some(Slot(first));
    }
    std::hint::cold_path();
    rest.iter().find(|slot| is_vacant(slot)).map(Slot)
}

impl<'a> Frame<'a> {
    /// The slots of the page's announced readers. Complete only after the fence of rule 3.
    pub(super) fn announcements(self, latch: latch::Snapshot) -> impl Iterator<Item = Slot<'a>> {
        let wanted = Entry::announcing(self, latch.version());
        let invited = match self.is_home() {
            true => Entry::invited(self.index),
            false => wanted,
        };
        let rows = match latch.is_biased() {
            true => self.frames.threads.rows(),
            false => &[],
        };
        (rows.iter().flat_map(|row| &row.slots[..NEAR_SLOTS]))
            // Acquire pairs with `Slot::clear` and `Slot::fill`.
            .filter(move |slot| [wanted, invited].contains(&Entry(slot.load(Acquire))))
            .map(Slot)
    }

    /// How a borrowed guard of the calling thread holds the page, if one does.
    pub(super) fn own_guard(self, latch: latch::Snapshot) -> Option<Mode> {
        let thread = ThreadIndex::current().get();
        let wanted = [
            (Mode::Announced, Entry::announcing(self, latch.version())),
            (Mode::Announced, Entry::invited(self.index)),
            (Mode::Counted, Entry::noting(self, Mode::Counted)),
            (Mode::Exclusive, Entry::noting(self, Mode::Exclusive)),
        ];
        let mut entries = self.frames.threads.entries(thread);
        entries.find_map(|entry| Some(wanted.iter().find(|one| one.1 == entry)?.0))
    }
}
