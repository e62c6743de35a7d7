//! The crash promise, with the power cut at every I/O of a workload and of its recovery.

use pagepool::{Error, FileProblem, Inspector};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::common::{builder, image_of, open_image, put_all};
use crate::crash_model::{Found, Run, Workload, check_new_pages};
use crate::spec::{BLOCK, Region, SUMMARY, map_offset, region};
use crate::support::{Event, Image, PowerCuts, SimDisk};

const WORKLOAD: Workload = Workload {
    seed: 0,
    steps: 300,
    checkpoint_every: 30,
    doublewrite: true,
    concurrent: false,
    failing_writes: false,
};

/// Raises the number of seeds for a long run.
fn rounds() -> u64 {
    let rounds = std::env::var("PAGEPOOL_CRASH_ROUNDS");
    rounds.map_or(1, |rounds| rounds.parse().unwrap())
}

/// Checks the crash states of runs, and counts them.
struct Examiner {
    rng: StdRng,
    /// Those with unsynced writes in doubt.
    states: usize,
    states_in_recovery: usize,
    repaired_pages: usize,
    reported_pages: usize,
}

impl Examiner {
    fn new(seed: u64) -> Self {
        Self {
            rng: StdRng::seed_from_u64(seed),
            states: 0,
            states_in_recovery: 0,
            repaired_pages: 0,
            reported_pages: 0,
        }
    }

    /// Recovers `image`, with doublewrite on or off, and returns also the I/O that this took.
    fn recover(
        &mut self,
        run: &Run,
        cut: usize,
        image: Image,
    ) -> Result<(Found, Vec<Event>), String> {
        let disk = SimDisk::recording(image);
        let foreseen = Inspector::open_storage(disk.clone()).ok().map(|inspector| {
            self.repaired_pages += inspector.pending_repairs().count();
            let damaged = inspector.damaged_pages().map(|(page, _)| page.number());
            (inspector.live_pages() as usize, damaged.collect())
        });
        assert_eq!(disk.now(), 0, "the inspector wrote");
        let (pool, found, recovery) = run.recover(&disk, cut, self.rng.random())?;
        check_new_pages(&pool, &found)?;
        let live = found.pages.len() + found.damaged.len();
        assert_eq!(foreseen.unwrap_or_default(), (live, found.damaged.clone()));
        self.reported_pages += found.damaged.len();
        Ok((found, recovery))
    }

    /// Recovers from the state that `cuts` shows a reader, and cuts the power at every I/O of that.
    fn interrupt_recovery(
        &mut self,
        run: &Run,
        cut: usize,
        mut cuts: PowerCuts,
    ) -> Result<(), String> {
        let (_, recovery) = self.recover(run, cut, cuts.everything_kept())?;
        for (index, event) in recovery.iter().enumerate() {
            cuts.advance(event);
            if cuts.has_unsynced() {
                let image = cuts.random(&mut self.rng);
                let recovered = self.recover(run, cut, image);
                recovered.map_err(|error| format!("and {index} into recovery: {error}"))?;
                self.states_in_recovery += 1;
            }
        }
        Ok(())
    }

    /// Damage to one copy of the allocation data, on top of a crash, may stop the open. It must
    /// not bring back an older checkpoint.
    fn add_damage(&mut self, run: &Run, cut: usize, image: &Image) -> Result<(), String> {
        let copies = [SUMMARY, map_offset(0)].map(|first| [first, first + BLOCK]);
        let count = if run.checkpoint_ended_at(cut) { 4 } else { 1 };
        let copies = copies.as_flattened().choose_multiple(&mut self.rng, count);
        copies.into_iter().try_for_each(|copy| {
            let offset = copy + self.rng.random_range(0..BLOCK);
            Self::check_with_damage(run, cut, image.clone(), offset)
        })
    }

    fn check_with_damage(run: &Run, cut: usize, mut image: Image, at: u64) -> Result<(), String> {
        // Until recovery ends, the other copy may rightly hold the last life's checkpoint.
        if cut < run.opened || image.size() < map_offset(0) + 2 * BLOCK {
            return Ok(());
        }
        image.flip_bit(at, 0);
        match open_image(image) {
            Ok(pool) => run.check(&pool, cut).map(drop),
            Err(Error::Open {
                problem: FileProblem::DamagedAllocation { .. },
                ..
            }) => Ok(()),
            Err(error) => Err(error.to_string()),
        }
    }

    fn examine_cut(&mut self, run: &Run, cut: usize, cuts: &PowerCuts) -> Result<(), String> {
        let mut image = cuts.everything_lost();
        self.recover(run, cut, image.clone())?;
        if run.checkpoint_ended_at(cut) {
            self.add_damage(run, cut, &image)?;
        }
        for _ in 0..if cuts.has_unsynced() { 3 } else { 0 } {
            image = cuts.random(&mut self.rng);
            self.recover(run, cut, image.clone())?;
            self.states += 1;
        }
        self.add_damage(run, cut, &image)?;
        match self.rng.random_range(0..5) {
            0 => self.interrupt_recovery(run, cut, PowerCuts::starting_from(image)),
            // Only the process dies at first, so recovery reads writes that are not durable.
            1 => self.interrupt_recovery(run, cut, cuts.clone()),
            _ => Ok(()),
        }
    }

    /// Cuts the power after each event of `run`, on a disk that ignores the syncs in `skipped`.
    fn examine(&mut self, run: &Run, start: Image, skipped: &[usize]) -> Result<(), String> {
        let mut cuts = PowerCuts::starting_from(start);
        for (index, event) in run.history.iter().enumerate() {
            if !skipped.contains(&index) {
                cuts.advance(event);
            }
            let examined = self.examine_cut(run, index + 1, &cuts);
            examined.map_err(|error| format!("{:?}, after I/O {index}: {error}", run.workload))?;
        }
        Ok(())
    }

    /// Examines a run on a new file, then one on what a crash of that left, and so on.
    fn examine_lives(&mut self, lives: &[Workload]) {
        let (mut image, mut found) = (Image::default(), Found::default());
        for workload in lives {
            let seed = self.rng.random();
            let run = Workload { seed, ..*workload }.run(image.clone(), &found);
            self.examine(&run, image.clone(), &[]).unwrap();

            let cut = self
                .rng
                .random_range(run.history.len() / 2..run.history.len());
            let mut cuts = PowerCuts::starting_from(image);
            run.history[..cut]
                .iter()
                .for_each(|event| cuts.advance(event));
            image = cuts.random(&mut self.rng);
            found = self.recover(&run, cut, image.clone()).unwrap().0;
        }
    }
}

fn examine_rounds(seed: u64, lives: &[Workload]) -> Examiner {
    let mut examiner = Examiner::new(seed);
    (0..rounds()).for_each(|_| examiner.examine_lives(lives));
    let (states, in_recovery) = (examiner.states, examiner.states_in_recovery);
    println!("{states} crash states, and {in_recovery} during recovery");
    assert!(in_recovery > 50);
    examiner
}

const UNPROTECTED: Workload = Workload {
    doublewrite: false,
    ..WORKLOAD
};

#[test]
fn with_doublewrite_no_power_cut_loses_or_tears_a_page() {
    // Long enough between checkpoints for the ring to wrap many times.
    let wrapping = Workload {
        steps: 900,
        checkpoint_every: 500,
        ..WORKLOAD
    };
    let examiner = examine_rounds(1, &[WORKLOAD, wrapping, WORKLOAD, WORKLOAD]);
    assert!(examiner.states >= 4_000);
    assert!(examiner.repaired_pages > 100);
    assert_eq!(examiner.reported_pages, 0);
}

#[test]
fn without_doublewrite_a_power_cut_at_worst_leaves_a_torn_page_reported() {
    let examiner = examine_rounds(2, &[UNPROTECTED; 4]);
    assert!(examiner.states >= 2_000);
    assert!(examiner.reported_pages > 100);
}

#[test]
fn doublewrite_can_be_switched_at_each_open() {
    let examiner = examine_rounds(3, &[WORKLOAD, UNPROTECTED, WORKLOAD, UNPROTECTED]);
    assert!(examiner.states >= 2_000);
}

#[test]
fn the_promise_holds_when_writes_fail_halfway() {
    let lives = [WORKLOAD, WORKLOAD, UNPROTECTED].map(|workload| Workload {
        failing_writes: true,
        ..workload
    });
    assert!(examine_rounds(4, &lives).states >= 1_000);
}

#[test]
fn the_promise_holds_when_checkpoints_run_beside_writers() {
    let lives = [false, true].map(|failing_writes| Workload {
        concurrent: true,
        failing_writes,
        ..WORKLOAD
    });
    assert!(examine_rounds(5, &lives).states >= 1_000);
}

/// The syncs of a history, each with where the writes just before and after it went.
fn syncs_of(history: &[Event]) -> Vec<(usize, Option<Region>, Option<Region>)> {
    let written = |index: usize| match history.get(index) {
        Some(Event::Write { offset, .. }) => Some(region(*offset)),
        _ => None,
    };
    let syncs = (1..history.len()).filter(|at| matches!(history[*at], Event::Sync));
    syncs
        .map(|at| (at, written(at - 1), written(at + 1)))
        .collect()
}

#[test]
fn the_check_fails_when_any_kind_of_sync_is_removed() {
    use Region::{Doublewrite, FirstCopy, Pages, SecondCopy};
    // `later` picks the sync that follows the one between those writes.
    for (name, before, after, later) in [
        ("of a doublewrite record", Doublewrite, Pages, 0),
        ("of the pages before their map", Pages, FirstCopy, 0),
        ("between the two copies", FirstCopy, SecondCopy, 0),
        ("that ends a checkpoint", FirstCopy, SecondCopy, 1),
    ] {
        // Which pages a sync protects depends on the victims, so one workload may not need it.
        let error = (0..8).find_map(|seed| {
            let run = Workload { seed, ..WORKLOAD }.run(Image::default(), &Found::default());
            let syncs = syncs_of(&run.history);
            let pairs = syncs.windows(2);
            let chosen = pairs.filter(|pair| (pair[0].1, pair[0].2) == (Some(before), Some(after)));
            let skipped: Vec<_> = chosen.map(|pair| pair[later].0).collect();
            (Examiner::new(6).examine(&run, Image::default(), &skipped)).err()
        });
        let error = error.unwrap_or_else(|| panic!("the sync {name} was not missed"));
        println!("without the sync {name}: {error}");
    }
}

/// Whether `holds` of many states at each point of `history`, without the sync at `skipped`.
fn at_every_cut(
    start: &Image,
    history: &[Event],
    skipped: Option<usize>,
    holds: fn(Image) -> bool,
) -> bool {
    let (mut cuts, mut rng) = (
        PowerCuts::starting_from(start.clone()),
        StdRng::seed_from_u64(7),
    );
    let events = history.iter().enumerate();
    events
        .filter(|(at, _)| Some(*at) != skipped)
        .all(|(_, event)| {
            cuts.advance(event);
            (0..60).all(|_| holds(cuts.random(&mut rng)))
        })
}

#[test]
fn formatting_needs_its_syncs_and_survives_any_cut() {
    let (start, disk) = (Image::default(), SimDisk::recording(Image::default()));
    drop(builder(8, true).open_storage(disk.clone()).unwrap());
    let history = disk.history();
    let always_opens =
        |skipped| at_every_cut(&start, &history, skipped, |image| open_image(image).is_ok());
    assert!(always_opens(None));
    for (at, ..) in &syncs_of(&history)[..2] {
        assert!(!always_opens(Some(*at)));
    }
}

#[test]
fn a_record_that_wraps_onto_the_last_one_needs_a_sync_first() {
    let start = image_of(170);
    let disk = SimDisk::recording(start.clone());
    let pool = builder(256, true).open_storage(disk.clone()).unwrap();
    for pages in [0..9, 9..89, 89..170] {
        put_all(&pool, pages, 2);
        pool.flush_all().unwrap();
    }
    let history = disk.history();
    let is_whole = |image| {
        let file = Inspector::open_storage(SimDisk::holding(image)).unwrap();
        file.damaged_pages().count() == 0
    };
    assert!(at_every_cut(&start, &history, None, is_whole));
    let syncs = syncs_of(&history);
    let wrap = syncs
        .iter()
        .find(|sync| (sync.1, sync.2) == (Some(Region::Pages), Some(Region::Doublewrite)));
    assert!(!at_every_cut(
        &start,
        &history,
        Some(wrap.unwrap().0),
        is_whole
    ));
}
