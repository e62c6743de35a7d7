//! The crash promise while several threads checkpoint and trim, and the long run of power cuts.

use std::thread;

use pagepool::Error;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::common::{builder, get, image_of, open_image};
use crate::crash_model::{Crew, Found, Run, Workload, check_new_pages};
use crate::spec::{BLOCK, map_offset, page_offset};
use crate::support::{Event, Image, PowerCuts, SimDisk};

const STATES_AT_EACH_CUT: usize = 2;

#[derive(Debug, Default)]
struct Tally {
    states: usize,
    /// Those with a flipped bit in a page as well.
    with_damage: usize,
    /// Those that were cut again during their recovery.
    in_recovery: usize,
    discards: usize,
    cut_tails: usize,
}

struct Examiner {
    rng: StdRng,
    tally: Tally,
}

impl Examiner {
    /// Returns also the I/O of the recovery.
    fn recover(
        &mut self,
        run: &Run,
        cut: usize,
        image: Image,
    ) -> Result<(Found, Vec<Event>), String> {
        let disk = SimDisk::recording(image);
        let (pool, found, recovery) = run.recover(&disk, cut, self.rng.random())?;
        if self.rng.random_ratio(1, 8) {
            check_new_pages(&pool, &found)?;
        }
        self.tally.states += 1;
        Ok((found, recovery))
    }

    fn examine_state(&mut self, run: &mut Run, cut: usize, mut image: Image) -> Result<(), String> {
        let (found, recovery) = self.recover(run, cut, image.clone())?;
        let written = found.pages.into_iter().filter(|(_, version)| *version > 0);
        match (self.rng.random_range(0..4), written.choose(&mut self.rng)) {
            // A record that a checkpoint left unretired must never pass for the newest.
            (0, Some((page, _))) if page_offset(page) < image.size() => {
                image.flip_bit(page_offset(page), 0);
                self.tally.with_damage += 1;
                run.allowing_damage_to(page, |run| self.recover(run, cut, image))?;
            }
            (1, _) if !recovery.is_empty() => {
                let mut cuts = PowerCuts::starting_from(image);
                let done = &recovery[..=self.rng.random_range(0..recovery.len())];
                done.iter().for_each(|event| cuts.advance(event));
                self.tally.in_recovery += 1;
                let image = cuts.random(&mut self.rng);
                self.recover(run, cut, image)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Cuts the power after each I/O of one life of a file, and returns what one cut left.
    fn examine_life(&mut self, start: Image, found: &Found) -> (Image, Found) {
        let rng = &mut self.rng;
        let workload = Workload {
            seed: rng.random(),
            steps: 250,
            checkpoint_every: rng.random_range(2..10),
            doublewrite: rng.random_ratio(5, 6),
            concurrent: true,
            failing_writes: rng.random_ratio(1, 5),
        };
        let crew = Crew {
            threads: rng.random_range(1..=4),
            trims: rng.random(),
            mostly_updates: rng.random_ratio(2, 3),
        };
        let mut run = workload.run_by(Some(crew), start.clone(), found);
        let history = run.history.clone();
        // Now and then the file is closed, and not cut.
        let last_cut =
            (rng.random_range(history.len() / 2..history.len() * 9 / 8)).min(history.len());
        let (mut cuts, mut left) = (PowerCuts::starting_from(start), Image::default());
        for (event, cut) in history.iter().zip(1..) {
            self.tally.discards += usize::from(matches!(event, Event::Discard { .. }));
            self.tally.cut_tails += usize::from(matches!(event, Event::SetSize(_)));
            cuts.advance(event);
            for _ in 0..if cuts.has_unsynced() {
                STATES_AT_EACH_CUT
            } else {
                1
            } {
                let image = cuts.random(&mut self.rng);
                if cut == last_cut {
                    left = image.clone();
                }
                // Until the open has ended only the last life's promise holds, as the test below
                // shows. `examine_state` has cut that life's recoveries.
                if cut < run.opened {
                    continue;
                }
                if let Err(error) = self.examine_state(&mut run, cut, image) {
                    panic!("{workload:?}, {crew:?}, after {cut} I/Os: {error}");
                }
            }
        }
        let found = self.recover(&run, last_cut, left.clone()).unwrap().0;
        (left, found)
    }

    fn examine(seed: u64, states: usize) -> Tally {
        let (rng, tally) = (StdRng::seed_from_u64(seed), Tally::default());
        let mut examiner = Self { rng, tally };
        let mut file = <(Image, Found)>::default();
        while examiner.tally.states < states || examiner.tally.cut_tails == 0 {
            if examiner.rng.random_ratio(1, 5) {
                file = Default::default();
            }
            file = examiner.examine_life(file.0, &file.1);
        }
        examiner.tally
    }
}

/// `PAGEPOOL_POWER_CUTS` sets the number of crash states, for a long run.
#[test]
fn the_promise_holds_while_threads_checkpoint_and_trim() {
    let wanted = std::env::var("PAGEPOOL_POWER_CUTS");
    let (states, threads) = match wanted.map(|states| states.parse::<usize>().unwrap()) {
        Ok(states) => (states, thread::available_parallelism().unwrap().get()),
        Err(_) => (6_000, 1),
    };
    thread::scope(|scope| {
        for seed in 0..threads as u64 {
            scope.spawn(move || {
                let tally = Examiner::examine(seed, states.div_ceil(threads));
                println!("{tally:?}");
                assert!(tally.with_damage > 0 && tally.in_recovery > 0 && tally.discards > 0);
            });
        }
    });
}

/// Both outcomes keep the promise, since the checkpoint of the deletion never finished.
#[test]
fn a_repair_that_is_cut_short_can_complete_the_torn_map_that_it_replaces() {
    let (mut image, first_copy) = (image_of(8), map_offset(0));
    let disk = SimDisk::holding(image.clone());
    let pool = builder(8, true).open_storage(disk.clone()).unwrap();
    pool.delete(5.into()).unwrap();
    pool.checkpoint().unwrap();
    let middle = first_copy + BLOCK / 2;
    image.write(&disk.image().bytes(first_copy, BLOCK as usize), first_copy);
    image.flip_bit(middle, 0);

    let disk = SimDisk::recording(image.clone());
    let pool = builder(8, true).open_storage(disk.clone()).unwrap();
    assert_eq!(get(&pool, 5).unwrap(), 1);
    let Event::Write { offset, bytes } = &disk.history()[1] else {
        panic!("the second I/O of the open is no repair");
    };
    assert_eq!(*offset, first_copy);
    image.write(&bytes[BLOCK as usize / 2..][..512], middle);
    let deleted = get(&open_image(image).unwrap(), 5);
    assert!(matches!(deleted, Err(Error::PageNotFound(_))));
}
