//! Log hooks and policies that fail, panic or talk nonsense.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pagepool::{Access, Arrival, Departure, Error, Lsn, PageId, Policy, Residents, Result, Slot};

use crate::futures::Task;
use crate::rig::*;
use crate::support::{Op, eventually};

/// Unwinds like a panic, but prints nothing.
fn unwind() -> ! {
    std::panic::resume_unwind(Box::new("on purpose"))
}

#[test]
fn a_hook_that_fails_or_panics_stops_the_write_on_every_path() -> Result<()> {
    let paths: [fn(&Rig) -> Result<()>; 9] = [
        |pool| pool.flush(id(0)),
        |pool| pool.read(id(0))?.flush(),
        |pool| pool.write(id(0))?.flush(),
        |pool| pool.checkpoint(),
        |pool| pool.read(id(2)).map(drop),
        |pool| pool.new_page().map(drop),
        |pool| Task::run(pool.read_async(id(2))).map(drop),
        |pool| pool.resize(1),
        |pool| pool.detach(pool.main_file().id()),
    ];
    for panics in [false, true] {
        let broken = Arc::new(AtomicBool::new(true));
        let is_broken = broken.clone();
        let settings = builder(2, 1).write_ahead_log(move |_| match is_broken.load(SeqCst) {
            true if panics => unwind(),
            true => Err(ErrorKind::StorageFull.into()),
            false => Ok(()),
        });
        let pool = Rig::plain(settings, 3);
        let _pin = pool.pin(id(1))?;
        pool.set(0, 1)?;
        pool.write(id(0))?.set_lsn(Lsn::from(5));
        for path in paths {
            assert_fails!(path(&pool), Error::Log { lsn, .. } if lsn == Lsn::from(5));
            assert_eq!(pool.dirty_pages()[0].first_lsn, Lsn::from(5));
        }
        assert_eq!(pool.disk.count(Op::Write), 0);
        broken.store(false, SeqCst);
        pool.checkpoint()?;
        assert_eq!(pool.stored(0), 1);
        assert_consistent(&pool);
    }
    Ok(())
}

#[test]
fn a_panic_in_the_storage_does_not_end_the_pools_threads() -> Result<()> {
    let pool = Rig::plain(builder(8, 1).background_writer(true), 64);
    pool.disk.set_rule(|_| unwind());
    assert_eq!(pool.prefetch_range(id(0), 8), 8);
    eventually("the frames come back", || pool.free_frames() == 8);
    pool.disk.heal();
    assert_eq!(pool.prefetch_range(id(0), 8), 8);
    visit(&pool, 0..8)?;
    assert_eq!(pool.stats().misses, 0);

    let writer_calls = Arc::new(std::sync::atomic::AtomicU64::new(0));
    let calls = writer_calls.clone();
    pool.disk.set_rule(move |_| {
        let by_writer = std::thread::current().name() == Some("pagepool-writer");
        (by_writer && calls.fetch_add(1, SeqCst) == 0).then(|| unwind())
    });
    let mut numbers = (0..64).cycle();
    eventually("the writer writes again", || {
        pool.set(numbers.next().unwrap(), 1).unwrap();
        writer_calls.load(SeqCst) > 1
    });
    assert_fails!(pool.checkpoint(), Error::Background(_));
    pool.checkpoint()
}

/// Names every slot that it has ever seen, whether vacant or held, or panics in every method.
struct Wayward {
    seen: Vec<Slot>,
    panics: bool,
}

impl Wayward {
    fn slots(&self) -> &[Slot] {
        if self.panics { unwind() } else { &self.seen }
    }
}

impl Policy for Wayward {
    fn admit(&mut self, slot: Slot, _: PageId, _: Arrival, _: &Residents<'_>) {
        if !self.slots().contains(&slot) {
            self.seen.push(slot);
        }
    }

    fn hit(&mut self, _: Slot, _: Access, _: &Residents<'_>) {
        self.slots();
    }

    fn victim(&mut self, _: &Residents<'_>) -> Option<Slot> {
        let first = *self.slots().first()?;
        self.seen.rotate_left(1);
        Some(first)
    }

    fn remove(&mut self, _: Slot, _: Departure, _: &Residents<'_>) {
        self.slots();
    }

    fn eviction_order(&self, _: &Residents<'_>, _: usize) -> Vec<Slot> {
        self.slots().repeat(2)
    }
}

#[test]
fn a_policy_that_panics_or_names_wrong_victims_costs_no_data() -> Result<()> {
    for panics in [false, true] {
        let settings = builder(12, 2).background_writer(true);
        let seen = Vec::new;
        let settings = settings.custom_policy(move || Wayward {
            seen: seen(),
            panics,
        });
        let pool = Rig::checked(settings, 30);
        let held = (pool.read(id(28))?, pool.write(id(29))?);
        for frames in [12, 6] {
            pool.resize(frames)?;
            on_threads(4, |_| {
                (0..280)
                    .try_for_each(|turn| pool.write(id(turn % 28)).map(|mut it| increment(&mut it)))
            });
        }
        assert_eq!((value(&held.0), value(&held.1)), (initial(28), initial(29)));
        assert!((0..28).all(|number| pool.get(number).unwrap() == initial(number) + 80));
    }
    Ok(())
}
