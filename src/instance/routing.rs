//! Which instance a page belongs to, without a division.

use crate::frame::Row;
use crate::page_id::PageId;

const COUNTER_BITS: u32 = Row::HIT_COUNTERS.ilog2();

/// Takes remainders by multiplying with a fixed-point reciprocal, which is exact for 32-bit numbers
/// (Lemire, Kaser and Kurz, "Faster remainder by direct computation", 2019).
pub(super) struct Routing {
    instances: u64,
    reciprocal: u64,
    /// The ids below this have a [counter](Self::counter_of).
    counted: u64,
}

impl Routing {
    pub(super) fn new(instances: u32) -> Self {
        let instances = u64::from(instances);
        Self {
            instances,
            reciprocal: (u64::MAX / instances).wrapping_add(1),
            counted: match instances <= Row::HIT_COUNTERS as u64 {
                true => PageId::MAX_NUMBER + 1,
                false => 0,
            },
        }
    }

    /// Whether the page is of the main file, and a row has a counter for each instance.
    #[inline(always)]
    pub(super) fn has_counter_for(&self, page: PageId) -> bool {
        u64::from(page) < self.counted
    }

    /// A place in a [`Row`] that the page shares with just those of its instance: the top bits of
    /// the fraction, which saves the second multiplication.
    #[inline(always)]
    pub(super) fn counter_of(&self, page: PageId) -> usize {
        (self.reciprocal.wrapping_mul(page.into()) >> (u64::BITS - COUNTER_BITS)) as usize
    }

    fn instance_of(&self, position: u32) -> usize {
        let fraction = self.reciprocal.wrapping_mul(position.into());
        ((u128::from(fraction) * u128::from(self.instances)) >> u64::BITS) as usize
    }

    /// Consecutive pages go to consecutive instances, and each file starts at another one.
    pub(super) fn instance_of_page(&self, page: PageId) -> usize {
        let position = page.number() + u64::from(u32::from(page.file()));
        match u32::try_from(position) {
            Ok(position) => self.instance_of(position),
            Err(_) => (position % self.instances) as usize,
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::{PageId, Routing};

    #[test]
    fn pages_share_a_counter_just_if_they_share_an_instance() {
        for instances in 1..=256 {
            let routing = Routing::new(instances);
            let counter = |number: u64| routing.counter_of(number.into());
            let instances = u64::from(instances);
            assert!((1..instances).all(|number| counter(number - 1) < counter(number)));
            for number in PageId::MAX_NUMBER - 300..=PageId::MAX_NUMBER {
                assert_eq!(counter(number), counter(number % instances));
            }
        }
    }

    #[test]
    fn routing_is_the_remainder() {
        for instances in (1..=70).chain([1000, 65_537, 1 << 26]) {
            let routing = Routing::new(instances);
            for position in (0..300).chain(u32::MAX - 300..=u32::MAX) {
                assert_eq!(routing.instance_of(position) as u32, position % instances);
            }
        }
    }
}
