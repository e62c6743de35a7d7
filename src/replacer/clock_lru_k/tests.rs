//! What cannot be seen through a pool: the work of one eviction, and the policy's own bookkeeping.

use std::cell::Cell;
use std::collections::BTreeSet;

use rand::prelude::*;

use super::*;
use crate::replacer::History;
use crate::replacer::ResidentSource;

#[derive(Default)]
struct Frame {
    page: Option<PageId>,
    pinned: bool,
    dirty: bool,
    history: History,
}

/// Stands in for an instance, and counts the looks at its descriptors.
#[derive(Default)]
struct Frames {
    frames: Vec<Frame>,
    looks: Cell<usize>,
}

impl Frames {
    fn new(count: usize) -> Self {
        let mut frames = Self::default();
        frames.frames.resize_with(count, Frame::default);
        frames
    }

    fn look(&self, slot: Slot) -> &Frame {
        self.looks.update(|looks| looks + 1);
        &self.frames[slot.index()]
    }

    fn occupied(&self) -> impl Iterator<Item = Slot> {
        let slots = (0..self.frames.len() as u32).map(Slot::new);
        slots.filter(|slot| self.frames[slot.index()].page.is_some())
    }
}

impl ResidentSource for Frames {
    fn is_evictable(&self, slot: Slot) -> bool {
        !self.look(slot).pinned
    }

    fn is_dirty(&self, slot: Slot) -> bool {
        self.look(slot).dirty
    }

    fn page(&self, slot: Slot) -> Option<PageId> {
        self.look(slot).page
    }

    fn history(&self, slot: Slot) -> &History {
        &self.look(slot).history
    }
}

const ARRIVALS: [Arrival; 4] = [
    Arrival::Demand(Access::Normal),
    Arrival::Demand(Access::Scan),
    Arrival::Prefetch(Access::Normal),
    Arrival::Prefetch(Access::Scan),
];

/// Runs random calls on `size` frames, checking every answer, and returns the most looks that one
/// search for a victim took.
fn churn(size: usize, pinned: f64, steps: usize) -> usize {
    let mut random = StdRng::seed_from_u64(size as u64);
    let (mut frames, clock) = (Frames::new(size), Clock::new(size));
    let mut policy = ClockLruK::new(random.random_range(1..=MAX_K));
    let mut most_looks = 0;
    for step in 0..steps {
        let slot = Slot::new(random.random_range(0..size as u32));
        let frame = &mut frames.frames[slot.index()];
        frame.pinned = random.random_bool(pinned);
        frame.dirty = random.random();
        if frame.page.is_none() {
            let page = PageId::from(random.random_range(0..4 * size as u64));
            frame.page = Some(page);
            let arrival = ARRIVALS[random.random_range(0..8usize).saturating_sub(4)];
            policy.admit(slot, page, arrival, &Residents::new(&frames, &clock));
            continue;
        }
        let residents = Residents::new(&frames, &clock);
        let leaving = match random.random_range(0..16) {
            0 => Some((slot, Departure::Dropped)),
            1..=3 => {
                frames.looks.set(0);
                let victim = policy.victim(&residents);
                most_looks = most_looks.max(frames.looks.get());
                assert!(victim.is_some() || pinned > 0.0, "no victim at step {step}");
                victim.map(|victim| (victim, Departure::Evicted))
            }
            4 => {
                clock.touch(frames.history(slot), Access::Scan);
                None
            }
            _ => {
                clock.touch(frames.history(slot), Access::Normal);
                None
            }
        };
        if let Some((slot, departure)) = leaving {
            assert!(departure == Departure::Dropped || frames.is_evictable(slot));
            policy.remove(slot, departure, &residents);
            assert!(frames.frames[slot.index()].page.take().is_some());
        }
        if step % size == 0 {
            check_order(&policy, &frames, &clock, random.random_range(0..=size));
        }
    }
    most_looks
}

fn check_order(policy: &ClockLruK, frames: &Frames, clock: &Clock, limit: usize) {
    let residents = Residents::new(frames, clock);
    let mut all = policy.eviction_order(&residents, usize::MAX);
    all.sort();
    assert_eq!(all, frames.occupied().collect::<Vec<_>>());

    let some = policy.eviction_order(&residents, limit);
    assert!(some.len() <= limit);
    assert_eq!(some.iter().collect::<BTreeSet<_>>().len(), some.len());
}

#[test]
fn random_calls_keep_every_page_accounted_for() {
    for size in [1, 2, 3, 7, 64, 65, 500] {
        for pinned in [0.0, 0.3] {
            churn(size, pinned, 20_000);
        }
    }
}

#[test]
fn the_work_of_an_eviction_is_bounded_at_any_size_however_much_is_pinned() {
    // Each challenge, a suspected scan and one last search move the hand and check the shortlist.
    let search = 1 + MAX_CANDIDATES + shortlist::LEN + 1;
    let pages = (MAX_CANDIDATES + 2) * search + 6 * MAX_CANDIDATES + 2 * passing::MAX_SCAN_MOVES;
    for size in [100, 50_000] {
        for pinned in [0.0, 0.99, 1.0] {
            let looks = churn(size, pinned, 400_000.min(size * 100));
            assert!(looks <= 3 * pages, "{looks} looks among {size} frames");
        }
    }
}

#[test]
fn scores_do_not_notice_the_clock_wrapping() {
    let score_from = |start: u32| {
        let history = History::default();
        Uses::first(start).store(&history);
        for tick in [10, 30, 70] {
            history::touch(&history, start.wrapping_add(tick));
        }
        let worth = Uses::load(&history).worth(start.wrapping_add(100), MAX_K);
        (worth.latest, worth.earlier)
    };
    for short_of_zero in [0, 10, 50, 90] {
        assert_eq!(
            score_from(0u32.wrapping_sub(short_of_zero)),
            score_from(1000)
        );
    }
}

#[test]
fn ghosts_survive_the_growth_of_their_table() {
    let mut ghosts = Ghosts::default();
    (1..=1000).for_each(|pages| ghosts.fit(pages));
    let pages = || (0..100).map(|number| PageId::from(number * 4));
    pages().for_each(|page| ghosts.insert(page, Ghost::default()));
    (1000..5000).for_each(|pages| ghosts.fit(pages));
    assert!(pages().all(|page| ghosts.take(page).is_some()));
    assert!(pages().all(|page| ghosts.take(page).is_none()));
}

#[test]
fn with_no_misses_time_moves_but_less_than_once_in_2000_hits_a_frame() {
    const HITS_PER_FRAME: u64 = 100_000;
    for frames in [1, 100, 1024, 65_536] {
        let clock = Clock::new(frames as usize);
        let notes = 0..HITS_PER_FRAME * frames / Clock::HITS_PER_NOTE;
        let moves = notes.filter(|_| {
            let before = clock.now();
            clock.note_hits();
            clock.now() != before
        });
        let moves = moves.count() as u64;
        assert!((1..HITS_PER_FRAME / 2000).contains(&moves), "{moves}");
    }
}

#[test]
fn a_bucket_forgets_its_oldest_ghost_and_reuses_the_place_of_one_taken() {
    let mut ghosts = Ghosts::default();
    ghosts.fit(1);
    for page in 1..=5 {
        ghosts.insert(page.into(), Ghost::default());
    }
    assert!(ghosts.take(4.into()).is_some());
    ghosts.insert(6.into(), Ghost::default());
    let kept = (1..=6).filter(|&page| ghosts.take(page.into()).is_some());
    assert_eq!(kept.collect::<Vec<_>>(), [2, 3, 5, 6]);
}
