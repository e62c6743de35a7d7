//! `2q`: evicts the oldest page that was used once, or else the least recently used page.

use std::mem;

use super::Slot;
use super::list::Queues;
use super::ordered::Order;
use super::table::Table;

const USED_ONCE: usize = 0;
const USED_AGAIN: usize = 1;

#[derive(Debug, Default)]
pub(super) struct TwoQ {
    queues: Queues<2>,
    used: Table<bool>,
}

impl Order for TwoQ {
    fn insert(&mut self, slot: Slot, used: bool) {
        self.used.set(slot, used);
        self.queues.push_back(USED_ONCE, slot);
    }

    fn record_use(&mut self, slot: Slot) {
        let used_before = mem::replace(&mut self.used[slot], true);
        let queue = if used_before { USED_AGAIN } else { USED_ONCE };
        self.queues.move_back(queue, slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    fn iter(&self) -> impl Iterator<Item = Slot> {
        self.queues.iter_all()
    }
}
