//! A tree node as the bytes of a page: its level, its length, and sorted pairs of 64-bit words.
//!
//! A leaf pairs keys with values. An inner node pairs the lowest key that a child may hold with
//! that child's page, so both kinds split and merge in the same way.

use std::ops::{Deref, DerefMut};

use pagepool::PageId;

/// Two little-endian words. The header has this shape too.
type Cell = [u8; 16];

/// A key with its value, or with its child's page.
pub type Entry = (u64, u64);

#[inline]
fn decode(cell: &Cell) -> Entry {
    let both = u128::from_le_bytes(*cell);
    (both as u64, (both >> 64) as u64)
}

fn encode((low, high): Entry) -> Cell {
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

/// A node in any page guard. A zeroed page is an empty leaf.
pub struct Node<G>(pub G);

impl<G: Deref<Target = [u8]>> Node<G> {
    fn cells(&self) -> &[Cell] {
        self.0.as_chunks().0
    }

    fn used(&self) -> &[Cell] {
        &self.cells()[1..=self.len()]
    }

    /// The height above the leaves.
    pub fn level(&self) -> u64 {
        decode(&self.cells()[0]).0
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        decode(&self.cells()[0]).1 as usize
    }

    /// The most entries that fit.
    pub fn capacity(&self) -> usize {
        self.cells().len() - 1
    }

    /// Whether it must split before it takes another entry.
    pub fn is_full(&self) -> bool {
        self.len() == self.capacity()
    }

    /// Whether it should merge with a sibling, or borrow from one.
    pub fn is_sparse(&self) -> bool {
        self.len() < self.capacity() / 4
    }

    /// The entries, by rising key.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.used().iter().map(decode)
    }

    /// The entry at `index`.
    pub fn entry(&self, index: usize) -> Entry {
        decode(&self.used()[index])
    }

    /// Where `key` is, or else where it would go.
    pub fn search(&self, key: u64) -> Result<usize, usize> {
        (self.used()).binary_search_by_key(&key, |cell| decode(cell).0)
    }

    /// In a leaf, the value of `key`.
    pub fn value(&self, key: u64) -> Option<u64> {
        self.search(key).ok().map(|index| self.entry(index).1)
    }

    /// In an inner node, the index of the child that covers `key`.
    pub fn route(&self, key: u64) -> usize {
        self.search(key).unwrap_or_else(|after| after - 1)
    }

    /// In an inner node, the page of the child at `index`.
    pub fn child(&self, index: usize) -> PageId {
        self.entry(index).1.into()
    }
}

impl<G: DerefMut<Target = [u8]>> Node<G> {
    fn cells_mut(&mut self) -> &mut [Cell] {
        self.0.as_chunks_mut().0
    }

    fn set_len(&mut self, len: usize) {
        self.cells_mut()[0] = encode((self.level(), len as u64));
    }

    /// Replaces all that the node holds.
    pub fn fill(&mut self, level: u64, entries: &[Entry]) {
        self.cells_mut()[0] = encode((level, entries.len() as u64));
        for (index, &entry) in entries.iter().enumerate() {
            self.set(index, entry);
        }
    }

    /// Replaces the entry at `index`.
    pub fn set(&mut self, index: usize, entry: Entry) {
        self.cells_mut()[index + 1] = encode(entry);
    }

    /// Adds an entry at `index`. The node must not be full.
    pub fn insert(&mut self, index: usize, entry: Entry) {
        let len = self.len();
        self.cells_mut().copy_within(index + 1..=len, index + 2);
        self.set(index, entry);
        self.set_len(len + 1);
    }

    /// Takes out the entry at `index`.
    pub fn remove(&mut self, index: usize) -> Entry {
        let (len, entry) = (self.len(), self.entry(index));
        self.cells_mut().copy_within(index + 2..=len, index + 1);
        self.set_len(len - 1);
        entry
    }
}
