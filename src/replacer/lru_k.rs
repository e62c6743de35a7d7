//! `lru-k` and `lru-k-recent`: evict the page whose K-th most recent use is oldest.
//!
//! Pages with fewer than K uses go first. A page's history ends at its eviction.

use std::collections::VecDeque;

use super::Slot;
use super::ordered::Order;
use super::ranking::Ranking;
use super::table::Table;

/// How pages with fewer than K uses are ordered among themselves.
#[derive(Clone, Copy, Debug)]
pub(super) enum Newcomers {
    ByFirstUse,
    ByLastUse,
}

#[derive(Debug)]
pub(super) struct LruK {
    k: usize,
    newcomers: Newcomers,
    by_has_k_uses_then_time: Ranking<(bool, u64)>,
    /// The times of the last K uses, oldest first.
    uses: Table<VecDeque<u64>>,
    now: u64,
}

impl LruK {
    pub(super) fn new(k: usize, newcomers: Newcomers) -> Self {
        Self {
            k,
            newcomers,
            by_has_k_uses_then_time: Ranking::default(),
            uses: Table::default(),
            now: 0,
        }
    }

    fn rank(&mut self, slot: Slot, used: bool) {
        self.now += 1;
        let uses = &mut self.uses[slot];
        if used {
            if uses.len() == self.k {
                uses.pop_front();
            }
            uses.push_back(self.now);
        }
        let has_k_uses = uses.len().max(1) == self.k;
        let deciding_use = match self.newcomers {
            Newcomers::ByLastUse if !has_k_uses => uses.back(),
            _ => uses.front(),
        };
        let rank = (has_k_uses, deciding_use.copied().unwrap_or(self.now));
        self.by_has_k_uses_then_time.insert(slot, rank);
    }
}

impl Order for LruK {
    fn insert(&mut self, slot: Slot, used: bool) {
        self.uses.set(slot, VecDeque::with_capacity(self.k));
        self.rank(slot, used);
    }

    fn record_use(&mut self, slot: Slot) {
        self.by_has_k_uses_then_time.remove(slot);
        self.rank(slot, true);
    }

    fn remove(&mut self, slot: Slot) {
        self.by_has_k_uses_then_time.remove(slot);
    }

    fn iter(&self) -> impl Iterator<Item = Slot> {
        self.by_has_k_uses_then_time.iter()
    }
}
