//! The common part of the policies that keep their pages in eviction order at all times.

use super::{Access, Arrival, Departure, Policy, Residents, Slot};
use crate::page_id::PageId;

/// An exact order of pages. Hints play no part in it.
pub(super) trait Order: Send {
    /// Adds a page that was `used` as it arrived, or else prefetched. Until its first use, a
    /// prefetched page ranks as if its arrival had been that use.
    fn insert(&mut self, slot: Slot, used: bool);
    fn record_use(&mut self, slot: Slot);
    fn remove(&mut self, slot: Slot);
    /// Every page, the next victim first.
    fn iter(&self) -> impl Iterator<Item = Slot>;
}

/// Evicts the first unpinned page of an [`Order`].
#[derive(Debug)]
pub(super) struct Ordered<O>(pub(super) O);

impl<O: Order> Policy for Ordered<O> {
    fn admit(&mut self, slot: Slot, _: PageId, arrival: Arrival, _: &Residents<'_>) {
        self.0.insert(slot, matches!(arrival, Arrival::Demand(_)));
    }

    fn hit(&mut self, slot: Slot, _: Access, _: &Residents<'_>) {
        self.0.record_use(slot);
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        self.0.iter().find(|&slot| residents.is_evictable(slot))
    }

    fn remove(&mut self, slot: Slot, _: Departure, _: &Residents<'_>) {
        self.0.remove(slot);
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        self.0.iter().take(limit).collect()
    }
}
