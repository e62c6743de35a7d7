//! `fifo`: evicts the page that was loaded earliest.

use super::Slot;
use super::list::Queues;
use super::ordered::Order;

#[derive(Debug, Default)]
pub(super) struct Fifo {
    by_arrival: Queues<1>,
}

impl Order for Fifo {
    fn insert(&mut self, slot: Slot, _: bool) {
        self.by_arrival.push_back(0, slot);
    }

    fn record_use(&mut self, _: Slot) {}

    fn remove(&mut self, slot: Slot) {
        self.by_arrival.remove(slot);
    }

    fn iter(&self) -> impl Iterator<Item = Slot> {
        self.by_arrival.iter_all()
    }
}
