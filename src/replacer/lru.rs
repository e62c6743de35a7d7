//! `lru`: evicts the least recently used page.

use super::Slot;
use super::list::Queues;
use super::ordered::Order;

#[derive(Debug, Default)]
pub(super) struct Lru {
    by_last_use: Queues<1>,
}

impl Order for Lru {
    fn insert(&mut self, slot: Slot, _: bool) {
        self.by_last_use.push_back(0, slot);
    }

    fn record_use(&mut self, slot: Slot) {
        self.by_last_use.move_back(0, slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.by_last_use.remove(slot);
    }

    fn iter(&self) -> impl Iterator<Item = Slot> {
        self.by_last_use.iter_all()
    }
}
