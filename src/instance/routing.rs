//! Which instance a page belongs to, without a division.

use crate::page_id::PageId;

/// Takes remainders by multiplying with a fixed-point reciprocal, which is exact for 32-bit numbers
/// (Lemire, Kaser and Kurz, "Faster remainder by direct computation", 2019).
pub(super) struct Routing {
    instances: u64,
    reciprocal: u64,
}

impl Routing {
    pub(super) fn new(instances: u32) -> Self {
        let instances = u64::from(instances);
        Self {
            instances,
            reciprocal: (u64::MAX / instances).wrapping_add(1),
        }
    }

    #[inline(always)]
    pub(super) fn instance_of(&self, position: u32) -> usize {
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
    use super::Routing;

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
