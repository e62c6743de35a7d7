//! Queues of slots with constant-time removal from the middle.

use std::iter;

use super::Slot;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)]
struct Link {
    previous: u32,
    next: u32,
    queue: u8,
}

#[derive(Clone, Copy, Debug, Default)]
struct Ring {
    /// Means nothing while `len` is 0.
    front: u32,
    len: u32,
}

/// `N` queues, each a doubly linked ring, over one table of links. A slot is in at most one.
#[derive(Debug)]
pub(super) struct Queues<const N: usize> {
    links: Vec<Link>,
    rings: [Ring; N],
    total_len: usize,
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        Self {
            links: Vec::new(),
            rings: [Ring::default(); N],
            total_len: 0,
        }
    }
}

impl<const N: usize> Queues<N> {
    /// Appends a slot that is in no queue.
    #[inline]
    pub(super) fn push_back(&mut self, queue: usize, slot: Slot) {
        if slot.index() >= self.links.len() {
            self.make_room_for(slot);
        }
        let (links, ring) = (self.links.as_mut_slice(), &mut self.rings[queue]);
        let added = slot.index() as u32;
        let mut previous = added;
        if ring.len == 0 {
            ring.front = added;
        } else {
            previous = links[ring.front as usize].previous;
            links[ring.front as usize].previous = added;
            links[previous as usize].next = added;
        }
        links[slot.index()] = Link {
            previous,
            next: ring.front,
            queue: queue as u8,
        };
        ring.len += 1;
        self.total_len += 1;
    }

    /// Grows by an eighth, since doubling would leave up to half of the table unused.
    #[cold]
    fn make_room_for(&mut self, slot: Slot) {
        let len = slot.index() + 1;
        if len > self.links.capacity() {
            self.links.reserve_exact(len / 8 + 16);
        }
        self.links.resize(len, Link::default());
    }

    /// Takes a slot out of the queue that it is in, and returns that queue.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) -> usize {
        let links = self.links.as_mut_slice();
        let link = links[slot.index()];
        links[link.previous as usize].next = link.next;
        links[link.next as usize].previous = link.previous;
        let ring = &mut self.rings[usize::from(link.queue)];
        ring.len -= 1;
        if Slot::new(ring.front) == slot {
            ring.front = link.next;
        }
        self.total_len -= 1;
        link.queue.into()
    }

    /// Moves a queued slot to the back of `queue`.
    pub(super) fn move_back(&mut self, queue: usize, slot: Slot) {
        self.remove(slot);
        self.push_back(queue, slot);
    }

    /// Makes the front of `queue` its back, as the hand of a clock does, and returns it.
    #[inline]
    pub(super) fn rotate(&mut self, queue: usize) -> Option<Slot> {
        let passed = self.front(queue)?;
        self.rings[queue].front = self.links[passed.index()].next;
        Some(passed)
    }

    pub(super) fn len(&self, queue: usize) -> usize {
        self.rings[queue].len as usize
    }

    pub(super) fn total_len(&self) -> usize {
        self.total_len
    }

    pub(super) fn front(&self, queue: usize) -> Option<Slot> {
        let ring = self.rings[queue];
        (ring.len > 0).then_some(Slot::new(ring.front))
    }

    /// One queue, front first.
    pub(super) fn iter(&self, queue: usize) -> impl Iterator<Item = Slot> {
        let next = |&slot: &Slot| Some(Slot::new(self.links[slot.index()].next));
        iter::successors(self.front(queue), next).take(self.len(queue))
    }

    /// Every queue in turn.
    pub(super) fn iter_all(&self) -> impl Iterator<Item = Slot> {
        (0..N).flat_map(|queue| self.iter(queue))
    }
}
