//! Two bits for each page, in a table that grows and is read without a lock.

use std::array;
use std::sync::OnceLock;

use super::header::{MAX_GROUPS, PAGES_PER_GROUP, PAGES_PER_WORD, WORDS_PER_GROUP};
use crate::sync::atomic::{AtomicU64, Ordering};

/// The low bit of each page's pair.
pub(super) const LIVE_BITS: u64 = 0x5555_5555_5555_5555;
const LEVELS: usize = MAX_GROUPS.ilog2() as usize + 1;

/// What a file records of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PageState {
    /// Never allocated, or deleted.
    Free = 0b00,
    /// Allocated and never written: it reads as zeros, whatever is stored in its place.
    Blank = 0b01,
    /// Allocated and written: it must match its checksum.
    Written = 0b11,
}

type Words = Box<[AtomicU64; WORDS_PER_GROUP]>;

/// Level `n` lists 2ⁿ groups, so nothing ever moves. Only one thread at a time may change states.
pub(super) struct StateTable {
    levels: [OnceLock<Box<[OnceLock<Words>]>>; LEVELS],
}

/// The level of a group, and its index there.
#[inline]
fn place(group: u64) -> (usize, usize) {
    let level = (group + 1).ilog2();
    (level as usize, (group + 1 - (1 << level)) as usize)
}

/// The group of a page, its word there, and the shift of its bits.
#[inline]
pub(super) fn locate(number: u64) -> (u64, usize, u64) {
    let word = number % PAGES_PER_GROUP / PAGES_PER_WORD;
    let shift = number % PAGES_PER_WORD * 2;
    (number / PAGES_PER_GROUP, word as usize, shift)
}

impl StateTable {
    pub(super) fn new() -> Self {
        let levels = array::from_fn(|_| OnceLock::new());
        let table = Self { levels };
        // Made before any other thread can look, since loom does not see through a `OnceLock`.
        table.words(0);
        table
    }

    /// The words of a group, which are made on first use.
    fn words(&self, group: u64) -> &Words {
        let (level, index) = place(group);
        let list = || (0..1_usize << level).map(|_| OnceLock::new()).collect();
        self.levels[level].get_or_init(list)[index]
            .get_or_init(|| Box::new(array::from_fn(|_| AtomicU64::new(0))))
    }

    #[inline]
    pub(super) fn get(&self, number: u64) -> PageState {
        let (group, word, shift) = locate(number);
        let (level, index) = place(group);
        let list = self.levels.get(level).and_then(OnceLock::get);
        let words = list.and_then(|list| list[index].get());
        // Acquire pairs with `set_word`: who sees a page as written also sees the write.
        match words.map_or(0, |words| words[word].load(Ordering::Acquire)) >> shift & 0b11 {
            0b00 => PageState::Free,
            0b01 => PageState::Blank,
            _ => PageState::Written,
        }
    }

    pub(super) fn set(&self, number: u64, state: PageState) {
        let (group, word, shift) = locate(number);
        let others = self.word(group, word) & !(0b11 << shift);
        self.set_word(group, word, others | (state as u64) << shift);
    }

    /// For the thread that may change states, which is ordered after the last one by a lock.
    pub(super) fn word(&self, group: u64, word: usize) -> u64 {
        self.words(group)[word].load(Ordering::Relaxed)
    }

    pub(super) fn set_word(&self, group: u64, word: usize, bits: u64) {
        self.words(group)[word].store(bits, Ordering::Release);
    }
}
