//! `clock`: evicts the first page under the hand that was not used since the hand last passed.

use std::mem;

use super::list::Queues;
use super::table::Table;
use super::{Access, Arrival, Departure, Policy, Residents, Slot};
use crate::page_id::PageId;

const RING: usize = 0;

/// The ring is a queue with the hand at its front.
#[derive(Debug, Default)]
pub(super) struct SecondChance {
    ring: Queues<1>,
    referenced: Table<bool>,
}

impl Policy for SecondChance {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, _: &Residents<'_>) {
        self.referenced.set(slot, true);
        self.ring.push_back(RING, slot);
    }

    fn hit(&mut self, slot: Slot, _: Access, _: &Residents<'_>) {
        self.referenced[slot] = true;
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        // One turn clears every bit, so a second finds any page that is not pinned.
        for _ in 0..2 * self.ring.len(RING) {
            let slot = self.ring.front(RING)?;
            if !mem::take(&mut self.referenced[slot]) && residents.is_evictable(slot) {
                return Some(slot);
            }
            self.ring.rotate(RING);
        }
        None
    }

    fn remove(&mut self, slot: Slot, _: Departure, _: &Residents<'_>) {
        self.ring.remove(slot);
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        let with_bit = |bit| {
            let ahead = self.ring.iter(RING).take(limit.saturating_mul(8));
            ahead.filter(move |&slot| self.referenced[slot] == bit)
        };
        with_bit(false).chain(with_bit(true)).take(limit).collect()
    }
}
