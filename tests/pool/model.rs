//! Random operations on a pool and on a plain map, which must agree.

use std::collections::BTreeMap;
use std::sync::Arc;

use pagepool::{Access, BufferPool, Error, FileOptions, OwnedPinGuard, PolicyKind, Result};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::rig::*;
use crate::support::SimDisk;
use crate::watchdog::Watchdog;

const NUMBERS: u64 = 24;
const MAX_FRAMES: usize = 40;

#[derive(Clone, Copy, Debug)]
struct Shape {
    frames: usize,
    instances: usize,
    policy: PolicyKind,
    doublewrite: bool,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Create,
    CreateAt(u64),
    Read(u64, Access),
    Write(u64),
    Overwrite(u64),
    Pin(u64),
    Unpin(u64),
    Flush(u64),
    Discard(u64),
    Delete(u64),
    Prefetch(u64),
    Checkpoint,
    Resize(usize),
    Reopen(Shape),
}

fn frames() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 1..6_usize, 1 => 1..=MAX_FRAMES]
}

fn shape() -> impl Strategy<Value = Shape> {
    let policy = proptest::sample::select(PolicyKind::ALL);
    let parts = (frames(), 1..6_usize, policy, any::<bool>());
    parts.prop_map(|(frames, instances, policy, doublewrite)| Shape {
        frames,
        instances,
        policy,
        doublewrite,
    })
}

fn step() -> impl Strategy<Value = Step> {
    let on = |step: fn(u64) -> Step| (0..NUMBERS).prop_map(step);
    prop_oneof![
        6 => Just(Step::Create),
        2 => on(Step::CreateAt),
        8 => on(|number| Step::Read(number, Access::Normal)),
        2 => on(|number| Step::Read(number, Access::Scan)),
        10 => on(Step::Write),
        2 => on(Step::Overwrite),
        3 => on(Step::Pin),
        6 => on(Step::Unpin),
        2 => on(Step::Flush),
        4 => on(Step::Discard),
        4 => on(Step::Delete),
        2 => on(Step::Prefetch),
        1 => Just(Step::Checkpoint),
        2 => frames().prop_map(Step::Resize),
        1 => shape().prop_map(Step::Reopen),
    ]
}

/// What a page holds, and what the disk holds for it.
#[derive(Clone, Copy, Default)]
struct Page {
    current: u64,
    stored: u64,
}

/// The outcome of a step, without the details.
#[derive(Debug, PartialEq)]
enum Verdict {
    Done,
    NotFound,
    Exists,
    Pinned,
    Full,
}

struct Model {
    pool: Arc<BufferPool>,
    pages: BTreeMap<u64, Page>,
    pins: BTreeMap<u64, OwnedPinGuard>,
    /// A value that no page has had.
    fresh: u64,
}

fn open(disk: &SimDisk, shape: Shape) -> Result<Arc<BufferPool>> {
    let settings = builder(shape.frames, shape.instances).max_frames(MAX_FRAMES);
    let settings = settings.file_options(FileOptions::new().doublewrite(shape.doublewrite));
    (settings.policy(shape.policy).open_storage(disk.clone())).map(Arc::new)
}

impl Model {
    fn predict(&self, step: Step) -> Verdict {
        use Step::*;
        let is_full = self.pins.len() == self.pool.frames();
        let is_pinned = |number| self.pins.contains_key(&number);
        match step {
            CreateAt(number) if self.pages.contains_key(&number) => Verdict::Exists,
            Create | CreateAt(_) if is_full => Verdict::Full,
            Read(n, _) | Write(n) | Overwrite(n) | Pin(n) | Flush(n) | Discard(n) | Delete(n)
                if !self.pages.contains_key(&n) =>
            {
                Verdict::NotFound
            }
            Read(n, _) | Write(n) | Overwrite(n) | Pin(n) if is_full && !is_pinned(n) => {
                Verdict::Full
            }
            Discard(number) | Delete(number) if is_pinned(number) => Verdict::Pinned,
            Resize(frames) if frames < self.pins.len() => Verdict::Full,
            _ => Verdict::Done,
        }
    }

    fn change(&mut self, number: u64, bytes: &mut [u8], expected: Option<u64>) {
        let page = self.pages.entry(number).or_default();
        assert_eq!(value(bytes), expected.unwrap_or(page.current));
        self.fresh += 1;
        page.current = self.fresh;
        stamp(bytes, self.fresh);
    }

    fn perform(&mut self, step: Step) -> Result<()> {
        let pool = self.pool.clone();
        match step {
            Step::Create => {
                let lowest_free = (0..).find(|it| !self.pages.contains_key(it)).unwrap();
                let mut page = pool.new_page()?;
                assert_eq!(page.id(), id(lowest_free));
                self.change(lowest_free, &mut page, Some(0));
            }
            Step::CreateAt(n) => self.change(n, &mut pool.new_page_at(id(n))?, Some(0)),
            Step::Read(n, access) => {
                assert_eq!(
                    value(&pool.read_with(id(n), access)?),
                    self.pages[&n].current
                );
            }
            Step::Write(n) => self.change(n, &mut pool.write(id(n))?, None),
            Step::Overwrite(n) => self.change(n, &mut pool.overwrite(id(n))?, Some(0)),
            Step::Pin(n) => drop(self.pins.insert(n, pool.pin_owned(id(n))?)),
            Step::Unpin(n) => drop(self.pins.remove(&n)),
            Step::Flush(n) => {
                pool.flush(id(n))?;
                assert!(pool.dirty_pages().iter().all(|page| page.id != id(n)));
            }
            Step::Discard(n) => {
                pool.discard(id(n))?;
                (self.pages.entry(n)).and_modify(|page| page.current = page.stored);
            }
            Step::Delete(n) => pool.delete(id(n)).map(|()| _ = self.pages.remove(&n))?,
            Step::Prefetch(n) => assert!(pool.prefetch_range(id(n), 4) <= 4),
            Step::Checkpoint => {
                pool.checkpoint()?;
                assert_eq!(pool.snapshot().dirty, 0);
            }
            Step::Resize(frames) => pool.resize(frames)?,
            Step::Reopen(_) => unreachable!("it replaces the pool"),
        }
        Ok(())
    }

    fn check(&mut self, step: Step) {
        let expected = self.predict(step);
        let found = match self.perform(step) {
            Ok(()) => Verdict::Done,
            Err(Error::PageNotFound(_)) => Verdict::NotFound,
            Err(Error::PageExists(_)) => Verdict::Exists,
            Err(Error::PagePinned(_)) => Verdict::Pinned,
            Err(Error::AllPinned { .. }) => Verdict::Full,
            Err(error) => panic!("{step:?}: {error}"),
        };
        assert_eq!(found, expected, "{step:?}");
    }

    /// Takes the pool's word for which pages it has written. A discard or a reopen puts that to
    /// the test.
    fn note_writes(&mut self) {
        let dirty = self.pool.dirty_pages();
        for (number, page) in &mut self.pages {
            if dirty.iter().all(|dirty| dirty.id != id(*number)) {
                page.stored = page.current;
            }
        }
    }
}

fn run(shape: Shape, steps: Vec<Step>) -> Result<()> {
    let (_watchdog, disk) = (Watchdog::start(), SimDisk::default());
    let mut model = Model {
        pool: open(&disk, shape)?,
        pages: BTreeMap::new(),
        pins: BTreeMap::new(),
        fresh: 0,
    };
    for step in steps.into_iter().chain([Step::Reopen(shape)]) {
        if let Step::Reopen(shape) = step {
            model.pins.clear();
            Arc::into_inner(model.pool).unwrap().close()?;
            model.pool = open(&disk, shape)?;
        } else {
            model.check(step);
        }
        model.note_writes();
    }
    (0..NUMBERS).for_each(|number| model.check(Step::Read(number, Access::Normal)));
    assert_consistent(&model.pool);
    Ok(())
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_pool_behaves_like_a_map(shape in shape(), steps in prop::collection::vec(step(), 0..300)) {
        run(shape, steps)?;
    }
}
