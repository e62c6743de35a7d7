//! The page table: from a page to its frame, without a lock.
//!
//! Page numbers are dense, so most pages sit in a direct-mapped array. One whose place is taken
//! goes to a hashed bucket, and from a full bucket to an overflow list. An entry never moves, so a
//! lookup finds every page that stays resident meanwhile.
//!
//! An entry names only a frame, whose descriptor says which page it holds. Changes for one page are
//! serialised by the lock of its instance; those for different pages race, and settle it by
//! compare-and-swap.

use crate::error::Result;
use crate::frame::{Density, FrameId, ZeroedArray};
use crate::page_id::PageId;
use crate::sync::EpochList;
use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const BUCKET_WAYS: usize = if cfg!(loom) { 1 } else { 7 };
const FRAMES_PER_BUCKET: usize = 4;
const BUCKETS_PER_OVERFLOW_LIST: usize = 64;
/// 2^64 divided by the golden ratio, which spreads any arithmetic progression evenly.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// Its entries, and last how many more are in the overflow list.
type Bucket = [AtomicU32; BUCKET_WAYS + 1];

pub(super) struct PageTable {
    /// Its length is a power of two.
    direct: ZeroedArray<AtomicU32>,
    buckets: ZeroedArray<Bucket>,
    overflow: Box<[EpochList<(PageId, FrameId)>]>,
}

impl PageTable {
    pub(super) fn new(frames: usize) -> Result<Self> {
        let buckets = frames.div_ceil(FRAMES_PER_BUCKET);
        let lists = 0..buckets.div_ceil(BUCKETS_PER_OVERFLOW_LIST);
        Ok(Self {
            direct: ZeroedArray::new(
                (frames + frames.div_ceil(2)).next_power_of_two(),
                Density::Dense,
            )?,
            buckets: ZeroedArray::new(buckets, Density::Dense)?,
            overflow: lists.map(|_| EpochList::default()).collect(),
        })
    }

    #[inline(always)]
    fn direct(&self, page: PageId) -> &AtomicU32 {
        let file_offset = u32::from(page.file()).wrapping_mul((GOLDEN >> 32) as u32);
        let position = (u64::from(page) as u32).wrapping_add(file_offset);
        self.direct.wrapping(position as usize)
    }

    fn bucket(&self, page: PageId) -> (&[AtomicU32], &AtomicU32, &EpochList<(PageId, FrameId)>) {
        let hash = u64::from(page).wrapping_mul(GOLDEN);
        let hash = (hash ^ hash >> 29).wrapping_mul(GOLDEN);
        let index = ((u128::from(hash) * self.buckets.len() as u128) >> u64::BITS) as usize;
        let [entries @ .., spilled] = &self.buckets[index];
        let list = &self.overflow[index / BUCKETS_PER_OVERFLOW_LIST];
        (entries, spilled, list)
    }

    /// The frame that most likely holds `page`. It may hold another, or be [`FrameId::NONE`]:
    /// taking its latch is what checks and orders.
    #[inline(always)]
    pub(super) fn guess(&self, page: PageId) -> FrameId {
        FrameId(self.direct(page).load(Relaxed))
    }

    #[inline]
    pub(super) fn find(
        &self,
        page: PageId,
        holds_page: impl Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        let is_wanted = |&frame: &FrameId| frame != FrameId::NONE && holds_page(frame);
        // Acquire pairs with `insert`. Without it, another page's new entry could lead to a
        // descriptor that still shows the frame's last page, and that may be the wanted one.
        let frame_of = |entry: &AtomicU32| FrameId(entry.load(Acquire));
        Some(frame_of(self.direct(page)))
            .filter(is_wanted)
            .or_else(|| {
                let (entries, spilled, list) = self.bucket(page);
                entries.iter().map(frame_of).find(is_wanted).or_else(|| {
                    let listed =
                        (spilled.load(Relaxed) > 0).then(|| list.find(|item| item.0 == page));
                    Some(listed??.1)
                })
            })
    }

    pub(super) fn insert(&self, page: PageId, frame: FrameId) {
        let try_fill = |entry: &AtomicU32| {
            entry.load(Relaxed) == 0 && entry.compare_exchange(0, frame.0, Release, Relaxed).is_ok()
        };
        if try_fill(self.direct(page)) {
            return;
        }
        let (entries, spilled, list) = self.bucket(page);
        if !entries.iter().any(try_fill) {
            spilled.fetch_add(1, Relaxed);
            list.edit(|items| items.push((page, frame)));
        }
    }

    pub(super) fn remove(&self, page: PageId, frame: FrameId) {
        let try_clear = |entry: &AtomicU32| {
            let found = entry.load(Relaxed) == frame.0;
            if found {
                entry.store(0, Relaxed);
            }
            found
        };
        if try_clear(self.direct(page)) {
            return;
        }
        let (entries, spilled, list) = self.bucket(page);
        if !entries.iter().any(try_clear) {
            list.edit(|items| items.retain(|&item| item != (page, frame)));
            spilled.fetch_sub(1, Relaxed);
        }
    }
}
