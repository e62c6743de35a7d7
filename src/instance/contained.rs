//! Keeps a panic in the user's policy from unwinding through the pool's bookkeeping.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::page_id::PageId;
use crate::replacer::{Access, Arrival, Departure, Policy, Residents, Slot};

/// A policy whose panics count as having no answer. The panic hook has reported them already.
pub(super) struct Contained(Box<dyn Policy>);

impl Contained {
    pub(super) fn new(policy: Box<dyn Policy>) -> Self {
        Self(policy)
    }
}

fn or_default<T: Default>(call: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(call)).unwrap_or_default()
}

impl Policy for Contained {
    fn admit(&mut self, slot: Slot, page: PageId, arrival: Arrival, residents: &Residents<'_>) {
        or_default(|| self.0.admit(slot, page, arrival, residents));
    }

    fn hit(&mut self, slot: Slot, access: Access, residents: &Residents<'_>) {
        or_default(|| self.0.hit(slot, access, residents));
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        or_default(|| self.0.victim(residents))
    }

    fn remove(&mut self, slot: Slot, departure: Departure, residents: &Residents<'_>) {
        or_default(|| self.0.remove(slot, departure, residents));
    }

    fn eviction_order(&self, residents: &Residents<'_>, limit: usize) -> Vec<Slot> {
        or_default(|| self.0.eviction_order(residents, limit))
    }
}
