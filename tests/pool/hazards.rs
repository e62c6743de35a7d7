//! Faults of concurrency that other buffer pools have had.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use pagepool::{Access, Arrival, Departure, Error, PageId, Policy, Residents, Result, Slot};
use rand::prelude::*;

use crate::rig::*;
use crate::support::{Fault, FaultyDisk, Op, eventually};
use crate::watchdog::Watchdog;

#[test]
fn a_page_changed_during_its_write_stays_dirty() -> Result<()> {
    let pool = Rig::new(1, 1, 2);
    pool.set(0, 1)?;
    thread::scope(|scope| {
        let stall = pool.stall(Op::Write, 0);
        scope.spawn(|| pool.flush(id(0)).unwrap());
        stall.wait_for(1);
        pool.set(0, 2)
    })?;
    assert_eq!((pool.stored(0), pool.state(0)), (1, Some((0, true))));
    visit(&pool, [1])?;
    assert_eq!((pool.state(0), pool.get(0)?), (None, 2));
    Ok(())
}

#[test]
fn a_page_is_not_reloaded_before_its_write_lands() -> Result<()> {
    let writes: [fn(&Rig) -> Result<()>; 2] = [|pool| pool.flush(id(0)), |pool| visit(pool, [1])];
    for write in writes {
        let pool = Rig::new(1, 1, 3);
        pool.set(0, 1)?;
        thread::scope(|scope| {
            let stall = pool.stall(Op::Write, 0);
            scope.spawn(|| when_unpinned(|| write(&pool)));
            stall.wait_for(1);
            scope.spawn(|| when_unpinned(|| visit(&pool, [2])));
            linger();
            scope.spawn(|| assert_eq!(when_unpinned(|| pool.get(0)), 1));
            let checkpoint = scope.spawn(|| pool.checkpoint().unwrap());
            linger();
            assert!(!checkpoint.is_finished());
        });
    }
    Ok(())
}

#[test]
fn no_write_stores_half_a_change() -> Result<()> {
    let _watchdog = Watchdog::start();
    let settings = builder(5, 2).background_writer(true).file_options(PLAIN);
    let pool = settings.open_storage(Watched(FaultyDisk::default(), |page: &[u8]| {
        _ = value(page)
    }))?;
    pool.main_file().set_page_count(8)?;
    let turn = AtomicU64::new(0);
    let change_in_halves = |_| {
        let turn = turn.fetch_add(1, Relaxed);
        let mut page = pool.write(id(turn % 8))?;
        stamp(&mut page[..PAGE / 2], turn);
        thread::yield_now();
        stamp(&mut page[PAGE / 2..], turn);
        Ok(())
    };
    against(3, change_in_halves, || {
        while turn.load(Relaxed) < 1000 {
            pool.flush(id(turn.load(Relaxed) % 8))?;
            pool.checkpoint()?;
        }
        Ok(())
    })?;
    pool.close()
}

#[test]
fn the_one_unpinned_frame_is_found_however_hot_it_is() -> Result<()> {
    let pool = Rig::new(64, 4, 200);
    let _pins = pin_all(&pool, 0..63)?;
    for number in 63..200 {
        make_read_mostly(&pool, id(number))?;
    }
    assert_eq!(pool.stats().misses, 200);
    Ok(())
}

#[test]
fn as_many_threads_as_frames_never_find_the_pool_full() {
    for (frames, instances) in [(2, 1), (3, 3), (4, 7), (8, 2)] {
        let settings = builder(frames, instances).background_writer(frames > 3);
        let pool = Rig::checked(settings, 20);
        on_threads(frames as u64, |thread| {
            let mut rng = StdRng::seed_from_u64(thread);
            (0..10_000).try_for_each(|_| {
                let page = id(rng.random_range(0..20));
                match rng.random_range(0..8) {
                    0..4 => pool.read(page).map(drop),
                    4 | 5 => pool.write(page).map(drop),
                    6 => pool.pin(page).map(drop),
                    _ => pool.delete(pool.new_page().map(|page| page.id())?),
                }
            })
        });
    }
}

/// Never finds a victim, and counts how often it is asked.
struct Helpless(Arc<AtomicU64>);

impl Policy for Helpless {
    fn admit(&mut self, _: Slot, _: PageId, _: Arrival, _: &Residents<'_>) {}

    fn hit(&mut self, _: Slot, _: Access, _: &Residents<'_>) {}

    fn victim(&mut self, _: &Residents<'_>) -> Option<Slot> {
        self.0.fetch_add(1, Relaxed);
        None
    }

    fn remove(&mut self, _: Slot, _: Departure, _: &Residents<'_>) {}

    fn eviction_order(&self, _: &Residents<'_>, _: usize) -> Vec<Slot> {
        Vec::new()
    }
}

#[test]
fn a_nearly_or_fully_pinned_pool_does_bounded_work_and_recovers() -> Result<()> {
    let searches = Arc::new(AtomicU64::new(0));
    let counter = searches.clone();
    let counting = builder(1000, 4).custom_policy(move || Helpless(counter.clone()));
    for settings in [builder(1000, 4), counting] {
        let pool = Rig::plain(settings, 2000);
        let most = pin_all(&pool, 0..990)?;
        visit(&pool, 1000..2000)?;
        let rest = pin_all(&pool, 990..1000)?;
        for number in 1000..1100 {
            assert_fails!(pool.read(id(number)), Error::AllPinned { frames: 1000, .. });
        }
        visit(&pool, 0..1000)?;
        drop((most, rest));
        visit(&pool, 1000..1100)?;
    }
    // Each of the 1,210 requests for a frame may ask its own instance, and then each once.
    assert!(
        (1210..=1210 * 5).contains(&searches.load(Relaxed)),
        "{searches:?}"
    );
    Ok(())
}

#[test]
fn a_hit_never_gets_the_page_that_took_over_its_frame() -> Result<()> {
    let pool = Rig::new(1, 1, 2);
    let read_again_and_again = |number| {
        for _ in 0..20 {
            let page = when_unpinned(|| pool.read(id(number % 2)));
            assert_eq!(
                (page.id(), value(&page)),
                (id(number % 2), initial(number % 2))
            );
        }
        Ok(())
    };
    against(3, read_again_and_again, || {
        (0..5000).try_for_each(read_again_and_again)
    })
}

#[test]
fn a_guard_holder_gets_a_frame_while_a_checkpoint_waits_for_it() -> Result<()> {
    let pool = Rig::checked(builder(2, 1), 8);
    pool.set(1, 1)?;
    thread::scope(|scope| {
        let held = pool.write(id(0))?;
        let checkpoint = spawn_blocked(scope, &pool, || pool.checkpoint());
        (2..8).try_for_each(|number| pool.set(number, 1))?;
        drop(held);
        checkpoint.join().unwrap()
    })?;
    let couple_latches = || {
        (0..3000).try_for_each(|turn| {
            let _parent = pool.write(id(turn % 3))?;
            pool.set(3 + turn % 5, turn)
        })
    };
    against(2, |_| pool.checkpoint(), couple_latches)
}

/// Holds page 0 so that the holds of several threads overlap.
fn hold_a_while<T>(guard: Result<T>) -> Result<()> {
    guard.map(|_guard| thread::sleep(std::time::Duration::from_micros(100)))
}

#[test]
fn constant_readers_do_not_starve_a_writer() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    let write = || {
        (0..100).try_for_each(|round| {
            let hits = pool.stats().hits;
            eventually("readers are back", || pool.stats().hits > hits + 8);
            pool.set(0, round)
        })
    };
    against(6, |_| hold_a_while(pool.read(id(0))), write)
}

#[test]
fn constant_writers_starve_neither_a_checkpoint_nor_a_reader() -> Result<()> {
    let pool = Rig::new(2, 1, 1);
    let write = |_| {
        hold_a_while(
            pool.write(id(0))
                .map(|mut page| (increment(&mut page), page)),
        )
    };
    against(6, write, || {
        for _ in 0..30 {
            let before = pool.get(0)?;
            pool.checkpoint()?;
            assert!(pool.stored(0) >= before);
            eventually("writers are back", || pool.get(0).unwrap() > before);
        }
        Ok(())
    })
}

#[test]
fn a_working_set_that_routes_to_one_instance_gets_the_whole_pool() -> Result<()> {
    for (frames, instances) in [(1000, 4), (1000, 16), (100, 2), (10, 16)] {
        let pool = Rig::new(frames, instances, (frames * instances) as u64);
        visit(&pool, 0..frames as u64)?;
        let working_set = (0..frames * 9 / 10).map(|step| (step * instances) as u64);
        let working_set: Vec<_> = working_set.collect();
        let mut rng = StdRng::seed_from_u64(9);
        let mut requests = std::iter::repeat_with(|| *working_set.choose(&mut rng).unwrap());
        visit(&pool, requests.by_ref().take(20_000))?;
        let misses = pool.stats().misses;
        visit(&pool, requests.take(10_000))?;
        let misses = pool.stats().misses - misses;
        assert!(misses <= 100, "{misses} misses in {:?}", pool.pool);
    }
    Ok(())
}

#[test]
fn one_instance_can_pin_every_frame_of_the_pool() -> Result<()> {
    for (frames, instances) in [(16, 4), (3, 8)] {
        let pool = Rig::new(frames, instances, 100);
        (0..frames as u64).try_for_each(|number| pool.set(number, initial(number)))?;
        let mut pins = pin_all(&pool, (0..).step_by(instances).take(frames))?;
        assert_eq!(pool.instance_stats()[0].resident, frames);
        assert_fails!(pool.read(id(1)), Error::AllPinned { .. });
        pins.pop();
        visit(&pool, 0..100)?;
    }
    Ok(())
}

#[test]
fn the_waiters_of_a_failed_load_get_the_page_or_an_error() {
    for failures in [1, 3, 8] {
        let pool = Rig::new(2, 1, 2);
        let reads = AtomicU64::new(0);
        pool.disk.set_rule(move |_| {
            linger();
            (reads.fetch_add(1, Relaxed) < failures).then_some(Fault::Fail(ErrorKind::Other))
        });
        let errors = AtomicU64::new(0);
        on_threads(8, |_| match visit(&pool, [0]) {
            Err(Error::Io { page: Some(_), .. }) => {
                errors.fetch_add(1, Relaxed);
                Ok(())
            }
            outcome => outcome,
        });
        assert_eq!(errors.into_inner(), failures);
        assert_consistent(&pool);
    }
}
