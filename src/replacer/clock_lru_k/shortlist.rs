//! The weakest pages that the main hand has passed.

use crate::replacer::Slot;

pub(super) const LEN: usize = 4;

/// A page of the main ring, as it was when last looked at.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rated {
    pub(super) slot: Slot,
    pub(super) score: f32,
    pub(super) dirty: bool,
    pub(super) reused: bool,
}

/// A few pages, lowest score first.
#[derive(Debug, Default)]
pub(super) struct Shortlist([Option<Rated>; LEN]);

impl Shortlist {
    /// Whether a page with this score would make the list.
    pub(super) fn wants(&self, score: f32) -> bool {
        self.0[LEN - 1].is_none_or(|last| score < last.score)
    }

    /// Lists a page at its new score, unless the list is full of weaker ones.
    pub(super) fn offer(&mut self, page: Rated) {
        self.remove(page.slot);
        let mut carried = page;
        for place in &mut self.0 {
            match place {
                Some(listed) if listed.score < carried.score => {}
                Some(listed) => std::mem::swap(listed, &mut carried),
                None => {
                    *place = Some(carried);
                    return;
                }
            }
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) {
        let holds_slot = |place: &Option<Rated>| place.is_some_and(|listed| listed.slot == slot);
        if let Some(place) = self.0.iter().position(holds_slot) {
            for later in place + 1..LEN {
                self.0[later - 1] = self.0[later];
            }
            self.0[LEN - 1] = None;
        }
    }

    pub(super) fn first(&self) -> Option<Rated> {
        self.0[0]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Rated> + use<> {
        self.0.into_iter().map_while(|listed| listed)
    }
}
