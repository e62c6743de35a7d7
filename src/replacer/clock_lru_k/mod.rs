//! `clock-lru-k`: a clock over each page's last K uses.

mod clock;

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use clock::{Clock, History};

use super::list::Queues;
use super::{Access, Arrival, Departure, Policy, Residents, Slot};
use crate::page_id::PageId;

pub(super) const MAX_K: usize = 4;
const REACH: usize = 16;

#[derive(Debug)]
pub(super) struct ClockLruK {
    k: usize,
    ring: Queues<1>,
    misses: u32,
}

impl ClockLruK {
    pub(super) fn new(k: usize) -> Self {
        Self {
            k,
            ring: Queues::default(),
            misses: 0,
        }
    }

    fn value(&self, slot: Slot, residents: &Residents<'_>) -> f32 {
        let now = residents.clock().now();
        let ticks = residents.history(slot)[..self.k]
            .iter()
            .map(|tick| tick.load(Relaxed));
        let uses = ticks.take_while(|&tick| tick != 0).enumerate();
        uses.map(|(i, tick)| (i as f32).max(0.02) / (now.wrapping_sub(tick) as f32 + 1.0))
            .fold(0.0, f32::max)
    }
}

impl Policy for ClockLruK {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, residents: &Residents<'_>) {
        let clock = residents.clock();
        self.misses += 1;
        if self.misses > clock.misses_per_tick() {
            self.misses = 0;
            clock.tick();
        }
        let history = residents.history(slot);
        history.iter().for_each(|tick| tick.store(0, Relaxed));
        clock.touch(history);
        self.ring.push_back(0, slot);
    }

    fn hit(&mut self, _: Slot, _: Access) {}

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        let mut best = (f32::INFINITY, None);
        for _ in 0..REACH {
            let slot = self.ring.front(0)?;
            self.ring.move_back(0, slot);
            let value = self.value(slot, residents);
            if value < best.0 && residents.is_evictable(slot) {
                best = (value, Some(slot));
            }
        }
        best.1
    }

    fn remove(&mut self, slot: Slot, _: Departure, _: &Residents<'_>) {
        self.ring.remove(slot);
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        self.ring.iter(0).take(limit).collect()
    }
}
