//! Queues of slots with constant-time removal from the middle.

use std::iter;

use super::slot::{PerSlot, Slot};

/// Stands for "no slot", in half the space of an `Option`.
const END: Slot = Slot::new(u32::MAX);

#[derive(Clone, Copy, Debug)]
struct Link {
    previous: Slot,
    next: Slot,
    queue: u8,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            previous: END,
            next: END,
            queue: 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Ends {
    front: Slot,
    back: Slot,
}

/// `N` doubly linked queues over one table of links. A slot is in at most one of them.
#[derive(Debug)]
pub(super) struct Queues<const N: usize> {
    links: PerSlot<Link>,
    ends: [Ends; N],
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        let empty = Ends {
            front: END,
            back: END,
        };
        Self {
            links: PerSlot::default(),
            ends: [empty; N],
        }
    }
}

impl<const N: usize> Queues<N> {
    /// Appends a slot that is in no queue.
    pub(super) fn push_back(&mut self, queue: usize, slot: Slot) {
        let ends = &mut self.ends[queue];
        let link = Link {
            previous: ends.back,
            next: END,
            queue: queue as u8,
        };
        self.links.set(slot, link);
        match ends.back {
            END => ends.front = slot,
            back => self.links[back].next = slot,
        }
        ends.back = slot;
    }

    /// Takes a slot out of the queue that it is in.
    pub(super) fn remove(&mut self, slot: Slot) {
        let link = self.links[slot];
        let ends = &mut self.ends[usize::from(link.queue)];
        match link.previous {
            END => ends.front = link.next,
            previous => self.links[previous].next = link.next,
        }
        match link.next {
            END => ends.back = link.previous,
            next => self.links[next].previous = link.previous,
        }
    }

    /// Moves a queued slot to the back of `queue`.
    pub(super) fn move_back(&mut self, queue: usize, slot: Slot) {
        self.remove(slot);
        self.push_back(queue, slot);
    }

    pub(super) fn front(&self, queue: usize) -> Option<Slot> {
        present(self.ends[queue].front)
    }

    /// One queue, front first.
    pub(super) fn iter(&self, queue: usize) -> impl Iterator<Item = Slot> {
        iter::successors(self.front(queue), |&slot| present(self.links[slot].next))
    }

    /// Every queue in turn.
    pub(super) fn iter_all(&self) -> impl Iterator<Item = Slot> {
        (0..N).flat_map(|queue| self.iter(queue))
    }
}

fn present(slot: Slot) -> Option<Slot> {
    (slot != END).then_some(slot)
}
