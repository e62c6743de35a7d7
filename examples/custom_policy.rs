//! Plugs in a replacement policy: most recently used, the best one for a loop that does not fit.
//!
//! Run it with `cargo run --example custom_policy`.

use std::collections::BTreeMap;

use pagepool::{
    Access, Arrival, BufferPool, Builder, Departure, PageId, Policy, PolicyKind, Residents, Slot,
};

/// Evicts the page that was used last, since a loop needs that one latest.
#[derive(Default)]
struct MostRecentlyUsed {
    by_time: BTreeMap<u64, Slot>,
    /// The time of each slot's last use. Slots are dense, so they index a `Vec`.
    times: Vec<u64>,
    now: u64,
}

impl MostRecentlyUsed {
    fn stamp(&mut self, slot: Slot) {
        self.now += 1;
        self.times[slot.index()] = self.now;
        self.by_time.insert(self.now, slot);
    }

    fn forget(&mut self, slot: Slot) {
        self.by_time.remove(&self.times[slot.index()]);
    }

    fn newest_first(&self) -> impl Iterator<Item = Slot> {
        self.by_time.values().rev().copied()
    }
}

impl Policy for MostRecentlyUsed {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, _: &Residents<'_>) {
        if slot.index() >= self.times.len() {
            self.times.resize(slot.index() + 1, 0);
        }
        self.stamp(slot);
    }

    fn hit(&mut self, slot: Slot, _: Access, _: &Residents<'_>) {
        self.forget(slot);
        self.stamp(slot);
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        self.newest_first()
            .find(|&slot| residents.is_evictable(slot))
    }

    fn remove(&mut self, slot: Slot, _: Departure, _: &Residents<'_>) {
        self.forget(slot);
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        self.newest_first().take(limit).collect()
    }
}

/// Reads 120 pages in order, 50 times over, through 100 frames.
fn hit_rate_on_a_loop(builder: Builder) -> pagepool::Result<f64> {
    let pool = builder.frames(100).instances(1).in_memory()?;
    let pages = (0..120).map(|_| Ok(pool.new_page()?.id()));
    let pages = pages.collect::<pagepool::Result<Vec<_>>>()?;
    for _ in 0..50 {
        for &page in &pages {
            drop(pool.read(page)?);
        }
    }
    let stats = pool.stats();
    Ok(100.0 * stats.hits as f64 / (stats.hits + stats.misses) as f64)
}

fn main() -> pagepool::Result<()> {
    let lru = BufferPool::builder().policy(PolicyKind::Lru);
    // The pool calls this once for each of its instances.
    let mru = BufferPool::builder().custom_policy(MostRecentlyUsed::default);
    println!(
        "least recently used: {:4.1}% hits",
        hit_rate_on_a_loop(lru)?
    );
    println!(
        "most recently used:  {:4.1}% hits",
        hit_rate_on_a_loop(mru)?
    );
    Ok(())
}
