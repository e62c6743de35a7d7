//! A random workload that keeps a record of what it was promised, and the check of that promise.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::sync::Mutex;
use std::thread;

use pagepool::{BufferPool, Error, IoBackend, Result};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::common::{PAGE, builder, create, fill, put, version_in};
use crate::spec::GROUP;
use crate::support::{Event, Fault, FaultyDisk, Image, Op, SimDisk};

const FRAMES: usize = 8;
const MAX_LIVE: usize = 32;

/// The version of each live page. 0 is a page of zeros.
pub type Versions = BTreeMap<u64, u64>;

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub seed: u64,
    pub steps: usize,
    /// The mean number of steps from one checkpoint to the next.
    pub checkpoint_every: u32,
    pub doublewrite: bool,
    /// Checkpoints and the background writer run beside the other steps.
    pub concurrent: bool,
    /// Some writes stop halfway, with an error.
    pub failing_writes: bool,
}

/// Threads that take turns at the steps, and each checkpoint while the others go on.
#[derive(Clone, Copy, Debug)]
pub struct Crew {
    pub threads: usize,
    /// Some checkpoints are trims, and pages are deleted in runs, so that they have work.
    pub trims: bool,
    /// Few pages come and go, so most checkpoints leave the maps alone.
    pub mostly_updates: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Create,
    Write,
    Delete,
}

struct Change {
    /// The workload's clock. It is also the version that the change wrote, if any.
    time: u64,
    /// The length of the disk's history when the change began.
    io: usize,
    page: u64,
    action: Action,
}

struct Checkpoint {
    /// The workload's clock when it began.
    time: u64,
    /// The length of the disk's history when it returned.
    io: usize,
    pages: Versions,
}

/// What a workload did.
pub struct Run {
    pub workload: Workload,
    pub history: Vec<Event>,
    /// The length of the history when the pool had opened, and so had finished any recovery.
    pub opened: usize,
    changes: Vec<Change>,
    checkpoints: Vec<Checkpoint>,
    /// Pages that were torn before the run began.
    damaged: BTreeSet<u64>,
}

/// What a reopened file holds.
#[derive(Default)]
pub struct Found {
    pub pages: Versions,
    pub damaged: BTreeSet<u64>,
}

struct Driver<'a> {
    pool: &'a BufferPool,
    disk: &'a SimDisk,
    rng: StdRng,
    time: u64,
    live: Versions,
    changes: Vec<Change>,
    may_fail: bool,
    mostly_updates: bool,
}

impl Driver<'_> {
    fn step(&mut self) {
        self.time += 1;
        match self.try_step() {
            Err(Error::Io { .. } | Error::Background(_)) if self.may_fail => {}
            result => result.unwrap(),
        }
    }

    fn try_step(&mut self) -> Result<()> {
        let (pool, time, io) = (self.pool, self.time, self.disk.now());
        let known = self.live.keys().copied().choose(&mut self.rng);
        let has_room = self.live.len() < MAX_LIVE;
        let far = self.rng.random_range(1..3) * GROUP + self.rng.random_range(0..2);
        let settled = self.mostly_updates && self.live.len() > 12 && self.rng.random_ratio(49, 50);
        let kinds = if settled { 35..100 } else { 0..100 };
        let (page, action, version) = match (self.rng.random_range(kinds), known) {
            (0..2, _) if !self.live.contains_key(&far) => {
                fill(&mut pool.new_page_at(far.into())?, far, time);
                (far, Action::Create, time)
            }
            (2..7, _) if has_room => (pool.new_page()?.id().number(), Action::Create, 0),
            (7..25, _) if has_room => (create(pool, time)?, Action::Create, time),
            (_, None) => return Ok(()),
            (25..35, Some(page)) => {
                pool.delete(page.into())?;
                (page, Action::Delete, 0)
            }
            (35..40, Some(page)) => return pool.flush(page.into()),
            (40..42, _) => return pool.sync(),
            (42..50, Some(page)) => {
                let found = version_in(&pool.read(page.into())?, page);
                assert_eq!(found, Some(self.live[&page]), "page {page}");
                return Ok(());
            }
            (_, Some(page)) => {
                put(pool, page, time)?;
                (page, Action::Write, time)
            }
        };
        let before = match action {
            Action::Delete => self.live.remove(&page),
            _ => self.live.insert(page, version),
        };
        assert_eq!(before.is_none(), action == Action::Create, "page {page}");
        self.changes.push(Change {
            time,
            io,
            page,
            action,
        });
        Ok(())
    }

    /// Deletes eight numbers in a row, and the far pages.
    fn delete_a_run(&mut self) {
        self.time += 1;
        let (time, io, action) = (self.time, self.disk.now(), Action::Delete);
        let first = self.rng.random_range(0..MAX_LIVE as u64);
        let goes = |page: &u64, _: &mut u64| (first..first + 8).contains(page) || *page >= GROUP;
        for (page, _) in self.live.extract_if(.., goes) {
            self.pool.delete(page.into()).unwrap();
            self.changes.push(Change {
                time,
                io,
                page,
                action,
            });
        }
    }

    /// One thread's share of a crew's work.
    fn take_turns(driver: &Mutex<&mut Self>, workload: Workload, crew: Crew) -> Vec<Checkpoint> {
        let mut checkpoints = Vec::new();
        for _ in 0..workload.steps / crew.threads {
            let mut this = driver.lock().unwrap();
            this.step();
            if !this.rng.random_ratio(1, workload.checkpoint_every) {
                continue;
            }
            let trims = crew.trims && this.rng.random_ratio(1, 6);
            if trims {
                this.delete_a_run();
            }
            let (pool, disk, time, pages) = (this.pool, this.disk, this.time, this.live.clone());
            drop(this);
            let finished = match trims {
                true => pool.main_file().trim(),
                false => pool.checkpoint(),
            };
            let io = disk.now();
            assert!(finished.is_ok() || workload.failing_writes, "{finished:?}");
            checkpoints.extend(finished.ok().map(|()| Checkpoint { time, io, pages }));
        }
        checkpoints
    }

    fn checkpoint(&mut self, concurrent: bool) -> Option<Checkpoint> {
        let (pool, disk, time, pages) = (self.pool, self.disk, self.time, self.live.clone());
        let checkpoint = move || pool.checkpoint().map(|()| disk.now());
        let finished = match concurrent {
            false => checkpoint(),
            true => thread::scope(|scope| {
                let running = scope.spawn(checkpoint);
                for _ in 0..12 {
                    thread::yield_now();
                    self.step();
                }
                running.join().unwrap()
            }),
        };
        assert!(finished.is_ok() || self.may_fail, "{finished:?}");
        finished.ok().map(|io| Checkpoint { time, io, pages })
    }
}

impl Workload {
    /// Runs on `image`, which recovery turns into `start`. The pool is closed at the end.
    pub fn run(self, image: Image, start: &Found) -> Run {
        self.run_by(None, image, start)
    }

    pub fn run_by(self, crew: Option<Crew>, image: Image, start: &Found) -> Run {
        let disk = FaultyDisk::over(SimDisk::recording(image));
        let builder = builder(FRAMES, self.doublewrite).background_writer(self.concurrent);
        let pool = builder.open_storage(disk.clone()).unwrap();
        let opened = disk.disk.now();
        let faults = Mutex::new(StdRng::seed_from_u64(!self.seed));
        disk.set_rule(move |call| {
            if self.concurrent {
                thread::yield_now();
            }
            let mut rng = faults.lock().unwrap();
            (self.failing_writes && call.op == Op::Write && rng.random_ratio(1, 12))
                .then(|| Fault::FailAfter(rng.random_range(0..2 * PAGE), ErrorKind::StorageFull))
        });
        let time = start.pages.values().copied().max().unwrap_or(0);
        let mut driver = Driver {
            pool: &pool,
            disk: &disk.disk,
            rng: StdRng::seed_from_u64(self.seed),
            time,
            live: start.pages.clone(),
            changes: Vec::new(),
            may_fail: self.failing_writes,
            mostly_updates: crew.is_some_and(|crew| crew.mostly_updates),
        };
        for page in &start.damaged {
            pool.delete((*page).into()).unwrap();
        }
        let pages = start.pages.clone();
        let mut checkpoints = vec![Checkpoint { time, io: 0, pages }];
        if let Some(crew) = crew {
            let driver = Mutex::new(&mut driver);
            thread::scope(|scope| {
                let start = |_| scope.spawn(|| Driver::take_turns(&driver, self, crew));
                let threads: Vec<_> = (0..crew.threads).map(start).collect();
                checkpoints.extend(threads.into_iter().flat_map(|it| it.join().unwrap()));
            });
        } else {
            for _ in 0..self.steps {
                driver.step();
                if driver.rng.random_ratio(1, self.checkpoint_every) {
                    checkpoints.extend(driver.checkpoint(self.concurrent));
                }
            }
        }
        assert!(pool.stats().evictions > 0 && disk.disk.now() > opened);

        let (time, pages, changes) = (driver.time, driver.live, driver.changes);
        disk.heal();
        match pool.close() {
            Err(Error::Background(_)) if self.failing_writes => {}
            closed => closed.unwrap(),
        }
        let io = disk.disk.now();
        checkpoints.push(Checkpoint { time, io, pages });
        Run {
            workload: self,
            history: disk.disk.history(),
            opened,
            changes,
            checkpoints,
            damaged: start.damaged.clone(),
        }
    }
}

impl Run {
    pub fn checkpoint_ended_at(&self, cut: usize) -> bool {
        self.checkpoints.iter().any(|done| done.io == cut)
    }

    /// Lets `check` find `page` damaged, though not at a version that breaks the promise.
    pub fn allowing_damage_to<T>(&mut self, page: u64, check: impl FnOnce(&Self) -> T) -> T {
        let added = self.damaged.insert(page);
        let outcome = check(self);
        self.damaged.retain(|other| !(added && *other == page));
        outcome
    }

    /// Opens a recording `disk` as it was after `cut` I/Os, and checks it. Returns also the I/O of
    /// the recovery.
    pub fn recover(
        &self,
        disk: &SimDisk,
        cut: usize,
        doublewrite: bool,
    ) -> Result<(BufferPool, Found, Vec<Event>), String> {
        let builder = builder(8, doublewrite).io_backend(IoBackend::Workers);
        let pool = (builder.open_storage(disk.clone())).map_err(|error| error.to_string())?;
        let recovery = disk.history();
        let found = self.check(&pool, cut)?;
        Ok((pool, found, recovery))
    }

    /// Holds a reopened file against the promise, for a crash after `cut` events of the history.
    pub fn check(&self, pool: &BufferPool, cut: usize) -> Result<Found, String> {
        let finished = self.checkpoints.iter().filter(|done| done.io <= cut);
        let last = finished.max_by_key(|done| done.time).unwrap();
        let is_since = |change: &&Change| change.time > last.time && change.io <= cut;
        let since: Vec<_> = self.changes.iter().filter(is_since).collect();
        let mut found = Found::default();
        for page in (0..MAX_LIVE as u64 + 8).chain([GROUP, GROUP + 1, 2 * GROUP, 2 * GROUP + 1]) {
            let changes = || since.iter().filter(|change| change.page == page);
            let any = |action| changes().any(|change| change.action == action);
            let promised = last.pages.get(&page).copied();
            let was_damaged = self.damaged.contains(&page);
            let allowed = match pool.read(page.into()) {
                Ok(guard) => {
                    let version = version_in(&guard, page).ok_or(format!("{page} is mixed"))?;
                    found.pages.insert(page, version);
                    Some(version) == promised
                        || changes().any(|change| change.time == version)
                        || version == 0 && any(Action::Create)
                }
                Err(Error::PageNotFound(_)) => promised.is_none() || any(Action::Delete),
                Err(Error::PageDamaged(named)) if named.number() == page => {
                    found.damaged.insert(page);
                    let is_unprotected = !self.workload.doublewrite
                        || self.workload.failing_writes && any(Action::Delete);
                    was_damaged || is_unprotected && changes().next().is_some()
                }
                Err(error) => return Err(format!("page {page}: {error}")),
            };
            if !allowed {
                let (version, damaged) = (found.pages.get(&page), found.damaged.contains(&page));
                return Err(format!(
                    "page {page}: promised {promised:?}, found {version:?}, damaged: {damaged}"
                ));
            }
        }
        Ok(found)
    }
}

/// Takes the lowest free numbers, to see that none of them is live.
pub fn check_new_pages(pool: &BufferPool, found: &Found) -> Result<(), String> {
    for _ in 0..4 {
        let page = pool.new_page().map_err(|error| error.to_string())?.id();
        // So that closing has no page to write.
        pool.discard(page).unwrap();
        let number = page.number();
        if found.pages.contains_key(&number) || found.damaged.contains(&number) {
            return Err(format!("page {number} was handed out again"));
        }
    }
    Ok(())
}
