//! `lfu`: evicts the page with the fewest uses since loading, the least recently used on a tie.

use super::Slot;
use super::ordered::Order;
use super::ranking::Ranking;
use super::table::Table;

#[derive(Debug, Default)]
pub(super) struct Lfu {
    by_uses_then_time: Ranking<(u64, u64)>,
    uses: Table<u64>,
    now: u64,
}

impl Lfu {
    fn rank(&mut self, slot: Slot) {
        self.now += 1;
        let rank = (self.uses[slot].max(1), self.now);
        self.by_uses_then_time.insert(slot, rank);
    }
}

impl Order for Lfu {
    fn insert(&mut self, slot: Slot, used: bool) {
        self.uses.set(slot, used.into());
        self.rank(slot);
    }

    fn record_use(&mut self, slot: Slot) {
        self.uses[slot] += 1;
        self.by_uses_then_time.remove(slot);
        self.rank(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.by_uses_then_time.remove(slot);
    }

    fn iter(&self) -> impl Iterator<Item = Slot> {
        self.by_uses_then_time.iter()
    }
}
