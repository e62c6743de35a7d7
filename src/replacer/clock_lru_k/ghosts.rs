//! A lossy memory of evicted pages.

use super::history::Summary;
use super::split::Exit;
use crate::page_id::PageId;
use crate::replacer::table::Table;

const WAYS: usize = 4;
const GHOSTS_PER_PAGE: usize = 3;

/// The tag of no page.
const VACANT: u16 = 0;

/// What is remembered of an evicted page.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ghost {
    pub(super) uses: Summary,
    pub(super) exit: Exit,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(align(8))]
struct Entry {
    /// Part of the page's hash. A rare false match only misjudges one page.
    tag: u16,
    ghost: Ghost,
}

/// The ghosts of the pages that hash here, newest first.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(32))]
struct Bucket([Entry; WAYS]);

/// A table of ghosts that follows the instance's size a bucket at a time, by linear hashing.
#[derive(Debug, Default)]
pub(super) struct Ghosts {
    buckets: Table<Bucket>,
    len: usize,
}

impl Ghosts {
    /// Takes one step toward the size that suits `pages` resident pages.
    #[inline]
    pub(super) fn fit(&mut self, pages: usize) {
        let wanted = (pages * GHOSTS_PER_PAGE).div_ceil(WAYS);
        if self.len < wanted {
            self.split_bucket();
        } else if self.len > wanted + wanted / 16 + 1 {
            self.len -= 1;
            self.buckets.shrink_to(self.len);
        }
    }

    /// Tags do not say which half a ghost belongs in. Both get all of them, and the strays are
    /// replaced in time.
    #[cold]
    fn split_bucket(&mut self) {
        let inherited = match self.len.checked_ilog2() {
            Some(level) => self.buckets[self.len - (1 << level)],
            None => Bucket::default(),
        };
        self.buckets.set(self.len, inherited);
        self.len += 1;
    }

    /// Remembers `page`, in place of the oldest ghost if its bucket is full.
    #[inline]
    pub(super) fn insert(&mut self, page: PageId, ghost: Ghost) {
        let (bucket, tag) = self.locate(page);
        let mut carried = Entry { tag, ghost };
        for entry in &mut bucket.0 {
            std::mem::swap(entry, &mut carried);
            if carried.tag == VACANT {
                break;
            }
        }
    }

    /// Forgets `page`, and returns what was remembered of it.
    pub(super) fn take(&mut self, page: PageId) -> Option<Ghost> {
        let (bucket, tag) = self.locate(page);
        let entry = bucket.0.iter_mut().find(|entry| entry.tag == tag)?;
        Some(std::mem::take(entry).ghost)
    }

    /// The table must have been fitted to at least one page.
    fn locate(&mut self, page: PageId) -> (&mut Bucket, u16) {
        let hash = mix(page.into());
        let span = self.len.next_power_of_two();
        let mut index = hash as usize & (span - 1);
        if index >= self.len {
            index -= span / 2;
        }
        (
            &mut self.buckets[index],
            ((hash >> 48) as u16).max(VACANT + 1),
        )
    }
}

/// Spreads ids evenly, although an instance sees only every n-th of them.
fn mix(id: u64) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
    let round = |value: u64| {
        let product = value.wrapping_mul(GOLDEN_RATIO);
        product ^ (product >> 32)
    };
    round(round(id))
}
