//! Policies from outside the crate, good and bad.

use std::panic;
use std::sync::{Arc, Mutex};

use pagepool::{Access, Arrival, Departure, PageId, Policy, Residents, Slot};

use crate::every_policy::{check_nothing_is_lost, check_pins_are_respected};
use crate::harness::{counting, eviction_order, read, sized, write};

#[derive(Debug, PartialEq)]
enum Call {
    Admit(u64, Arrival),
    Hit(u64, Access),
    Remove(u64, Departure),
}

/// Evicts the clean page with the highest id, and records what it is told.
#[derive(Default)]
struct HighestClean {
    pages: Vec<(u64, Slot)>,
    calls: Arc<Mutex<Vec<Call>>>,
}

impl HighestClean {
    fn highest_first(&self) -> impl Iterator<Item = Slot> {
        self.pages.iter().rev().map(|&(_, slot)| slot)
    }
}

impl Policy for HighestClean {
    fn admit(&mut self, slot: Slot, page: PageId, arrival: Arrival, _: &Residents<'_>) {
        self.pages.push((page.into(), slot));
        self.pages.sort();
        self.calls
            .lock()
            .unwrap()
            .push(Call::Admit(page.into(), arrival));
    }

    fn hit(&mut self, slot: Slot, access: Access, _: &Residents<'_>) {
        let &(page, _) = self.pages.iter().find(|entry| entry.1 == slot).unwrap();
        self.calls.lock().unwrap().push(Call::Hit(page, access));
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        self.highest_first()
            .find(|&slot| residents.is_evictable(slot) && !residents.is_dirty(slot))
    }

    fn remove(&mut self, slot: Slot, departure: Departure, residents: &Residents<'_>) {
        self.pages.retain(|entry| entry.1 != slot);
        let page = residents.page(slot).unwrap().into();
        self.calls
            .lock()
            .unwrap()
            .push(Call::Remove(page, departure));
    }

    fn eviction_order(&self, _: &Residents<'_>, limit: usize) -> Vec<Slot> {
        self.highest_first().take(limit).collect()
    }
}

#[test]
fn a_custom_policy_is_told_everything_and_obeyed() {
    let calls = Arc::<Mutex<Vec<Call>>>::default();
    let log = calls.clone();
    let pool = counting(sized(3).custom_policy(move || HighestClean {
        pages: Vec::new(),
        calls: log.clone(),
    }));
    read(&pool, [1, 5]);
    write(&pool, [9]);
    drop(pool.read_with(1.into(), Access::Scan).unwrap());
    pool.prefetch([2.into()]);
    read(&pool, [2]);
    assert_eq!(eviction_order(&pool), [9, 2, 1]);
    pool.discard(9.into()).unwrap();

    let demand = Arrival::Demand(Access::Normal);
    let expected = [
        Call::Admit(1, demand),
        Call::Admit(5, demand),
        Call::Admit(9, demand),
        Call::Hit(1, Access::Scan),
        Call::Remove(5, Departure::Evicted),
        Call::Admit(2, Arrival::Prefetch(Access::Normal)),
        Call::Hit(2, Access::Normal),
        Call::Remove(9, Departure::Dropped),
    ];
    assert_eq!(*calls.lock().unwrap(), expected);
}

#[derive(Clone, Copy, PartialEq)]
enum Vice {
    NeverAnswers,
    /// Names slots that are pinned, vacant, repeated or from a larger instance.
    Lies,
    Panics,
}

/// Every slot that a misbehaving policy has been given, in any pool.
static SEEN: Mutex<Vec<Slot>> = Mutex::new(Vec::new());

struct Misbehaving {
    vice: Vice,
    calls: usize,
}

impl Misbehaving {
    fn answer(&self, residents: Option<&Residents<'_>>) -> Option<Slot> {
        if self.vice == Vice::Panics && !self.calls.is_multiple_of(3) {
            // Unwinds as a panic does, without a message for each.
            panic::resume_unwind(Box::new("a faulty policy"));
        }
        let seen = SEEN.lock().unwrap();
        let slot = seen[self.calls * 7 % seen.len()];
        if let Some(residents) = residents {
            residents.page(slot);
            residents.is_dirty(slot);
            residents.is_evictable(slot);
        }
        (self.vice != Vice::NeverAnswers).then_some(slot)
    }

    fn call(&mut self, residents: Option<&Residents<'_>>) -> Option<Slot> {
        self.calls += 1;
        self.answer(residents)
    }
}

impl Policy for Misbehaving {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, residents: &Residents<'_>) {
        SEEN.lock().unwrap().push(slot);
        self.call(Some(residents));
    }

    fn hit(&mut self, _: Slot, _: Access, _: &Residents<'_>) {
        self.call(None);
    }

    fn victim(&mut self, residents: &Residents<'_>) -> Option<Slot> {
        self.call(Some(residents))
    }

    fn remove(&mut self, _: Slot, _: Departure, residents: &Residents<'_>) {
        self.call(Some(residents));
    }

    fn eviction_order(&self, residents: &Residents<'_>, _: usize) -> Vec<Slot> {
        let answer = (self.calls > 0).then(|| self.answer(Some(residents)));
        answer
            .flatten()
            .map_or_else(Vec::new, |slot| vec![slot; 300])
    }
}

#[test]
fn a_misbehaving_policy_cannot_corrupt_or_hang_the_pool() {
    for vice in [Vice::NeverAnswers, Vice::Lies, Vice::Panics] {
        let with_vice =
            |frames| sized(frames).custom_policy(move || Misbehaving { vice, calls: 0 });
        for frames in [500, 10, 1] {
            check_pins_are_respected(with_vice(frames));
        }
        check_nothing_is_lost(with_vice(1));
    }
}
