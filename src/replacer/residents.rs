//! What a policy may ask about its pages.

use std::fmt;

use super::{Clock, History, Slot};
use crate::page_id::PageId;

/// An instance's side of [`Residents`]. Each call is likely to miss the processor's cache.
pub(crate) trait ResidentSource {
    fn is_evictable(&self, slot: Slot) -> bool;
    fn is_dirty(&self, slot: Slot) -> bool;
    fn page(&self, slot: Slot) -> Option<PageId>;
    /// Only called for a slot that holds a page.
    fn history(&self, slot: Slot) -> &History;
}

/// A [`Policy`](super::Policy)'s view of the pages in its instance.
///
/// Other threads pin and dirty pages meanwhile, so an answer may be out of date at once.
pub struct Residents<'a> {
    source: &'a dyn ResidentSource,
    clock: &'a Clock,
}

impl<'a> Residents<'a> {
    pub(crate) fn new(source: &'a dyn ResidentSource, clock: &'a Clock) -> Self {
        Self { source, clock }
    }

    /// Whether `slot` holds a page that is neither pinned nor being read or written out. A dirty
    /// page also does not count for a while after the write of a victim has failed.
    pub fn is_evictable(&self, slot: Slot) -> bool {
        self.source.is_evictable(slot)
    }

    /// Whether evicting the page in `slot` would cost a write.
    pub fn is_dirty(&self, slot: Slot) -> bool {
        self.source.is_dirty(slot)
    }

    /// The page in `slot`, or `None` if it is vacant.
    pub fn page(&self, slot: Slot) -> Option<PageId> {
        self.source.page(slot)
    }

    pub(super) fn history(&self, slot: Slot) -> &'a History {
        self.source.history(slot)
    }

    pub(super) fn clock(&self) -> &'a Clock {
        self.clock
    }
}

impl fmt::Debug for Residents<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Residents").finish_non_exhaustive()
    }
}
