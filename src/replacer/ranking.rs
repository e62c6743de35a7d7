//! Slots kept in order of a key, at logarithmic cost.

use std::collections::BTreeSet;

use super::Slot;
use super::table::Table;

/// Slots sorted by rank. Equal ranks sort by slot.
#[derive(Debug, Default)]
pub(super) struct Ranking<R> {
    ranks: Table<R>,
    sorted: BTreeSet<(R, Slot)>,
}

impl<R: Copy + Default + Ord> Ranking<R> {
    /// Adds a slot that has no rank.
    pub(super) fn insert(&mut self, slot: Slot, rank: R) {
        self.ranks.set(slot, rank);
        self.sorted.insert((rank, slot));
    }

    /// Takes a ranked slot out.
    pub(super) fn remove(&mut self, slot: Slot) {
        self.sorted.remove(&(self.ranks[slot], slot));
    }

    /// The slots, lowest rank first.
    pub(super) fn iter(&self) -> impl Iterator<Item = Slot> {
        self.sorted.iter().map(|&(_, slot)| slot)
    }
}
