//! Where an instance gets its policy.

use std::sync::Arc;

use super::{Access, Arrival, Departure, Policy, PolicyKind, Residents, Slot};
use crate::error::Result;
use crate::foreign::Foreign;
use crate::page_id::PageId;

#[derive(Clone)]
pub(crate) enum PolicySource {
    BuiltIn(PolicyKind),
    Custom(Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>),
}

impl PolicySource {
    pub(crate) fn build(&self, foreign: Foreign) -> Result<Box<dyn Policy>> {
        match self {
            Self::BuiltIn(kind) => kind.build(),
            Self::Custom(build) => Ok(Box::new(Contained(build(), foreign))),
        }
    }

    pub(crate) fn kind(&self) -> Option<PolicyKind> {
        match self {
            Self::BuiltIn(kind) => Some(*kind),
            Self::Custom(_) => None,
        }
    }

    pub(crate) fn locks_on_hit(&self) -> bool {
        match self {
            Self::BuiltIn(kind) => kind.locks_on_hit(),
            Self::Custom(_) => true,
        }
    }
}

/// The user's policy, whose panics count as having no answer.
struct Contained(Box<dyn Policy>, Foreign);

impl Policy for Contained {
    fn admit(&mut self, slot: Slot, page: PageId, arrival: Arrival, residents: &Residents<'_>) {
        self.1.call(|| self.0.admit(slot, page, arrival, residents));
    }

    fn hit(&mut self, slot: Slot, access: Access, residents: &Residents<'_>) {
        self.1.call(|| self.0.hit(slot, access, residents));
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        self.1.call(|| self.0.victim(residents))?
    }

    fn remove(&mut self, slot: Slot, departure: Departure, residents: &Residents<'_>) {
        self.1.call(|| self.0.remove(slot, departure, residents));
    }

    fn eviction_order(&self, residents: &Residents<'_>, limit: usize) -> Vec<Slot> {
        (self.1.call(|| self.0.eviction_order(residents, limit))).unwrap_or_default()
    }
}
