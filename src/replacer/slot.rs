//! How a policy names its pages, and keeps a value for each.

use std::ops::{Index, IndexMut};

/// A resident page's place in its instance, fixed for as long as the page stays.
///
/// Slots are numbered densely from 0 and reused, so a policy can keep its state in a `Vec`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u32);

impl Slot {
    pub(crate) const fn new(index: u32) -> Self {
        Self(index)
    }

    /// The slot's number: less than the most pages that the instance has ever held.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A value for each slot, in a table that grows with the slots in use.
#[derive(Debug, Default)]
pub(super) struct PerSlot<T>(Vec<T>);

impl<T: Default> PerSlot<T> {
    /// Sets the value of a slot that may be new.
    pub(super) fn set(&mut self, slot: Slot, value: T) {
        if slot.index() >= self.0.len() {
            self.0.resize_with(slot.index() + 1, T::default);
        }
        self[slot] = value;
    }
}

impl<T> Index<Slot> for PerSlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[slot.index()]
    }
}

impl<T> IndexMut<Slot> for PerSlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot.index()]
    }
}
