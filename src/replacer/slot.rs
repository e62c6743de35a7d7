//! How a policy names its pages.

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

impl From<Slot> for usize {
    #[inline]
    fn from(slot: Slot) -> Self {
        slot.index()
    }
}
