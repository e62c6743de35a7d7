//! All the instances of a pool: which one a page belongs to, and whether hits may pass them by.
//!
//! An instance has its own lock, policy and share of the frames. The page table and the frames
//! themselves are common, so that a hit needs no routing and frames can change hands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool as PlainBool, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::state::{Instance, Locked, Victim};
use crate::error::Result;
use crate::frame::{Frame, Frames, IfDirty, Obstacle};
use crate::page_id::PageId;
use crate::replacer::{Access, PolicySource};
use crate::sync::atomic::{AtomicBool, Ordering::Relaxed};
use crate::sync::{Published, Spin, barrier};

/// What was done with a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    /// Or pinned.
    Read,
    Write,
    Create,
    Overwrite,
    /// Its load was started ahead of need.
    Prefetch,
    /// It was deleted or discarded, or went with its part of a file.
    Drop,
}

/// Hears of every request that is granted, with no instance locked.
pub(crate) trait Observer: Send + Sync {
    fn request(&self, page: PageId, operation: Operation, access: Access);
}

pub(crate) struct Instances {
    frames: Arc<Frames>,
    all: Box<[Instance]>,
    /// Whether the policy must hear of each hit, under its instance's lock.
    locks_on_hit: bool,
    /// This and `is_observed` change under the locks of all instances.
    halted: AtomicBool,
    is_observed: PlainBool,
    observer: Published<Option<Arc<dyn Observer>>>,
    turns: CachePadded<AtomicUsize>,
}

impl Instances {
    pub(super) fn new(frames: Arc<Frames>, count: usize, policy: &PolicySource) -> Result<Self> {
        let one = |index| Ok(Instance::new(index, policy.build(frames.foreign())?));
        let instances = Self {
            all: (0..count).map(one).collect::<Result<_>>()?,
            frames,
            locks_on_hit: policy.locks_on_hit(),
            halted: AtomicBool::new(false),
            is_observed: PlainBool::new(false),
            observer: Published::default(),
            turns: CachePadded::default(),
        };
        instances.resume_hits();
        Ok(instances)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn all(&self) -> &[Instance] {
        &self.all
    }

    pub(super) fn frames(&self) -> &Frames {
        &self.frames
    }

    /// Consecutive pages go to consecutive instances, and each file starts at another one.
    #[inline]
    pub(super) fn of(&self, page: PageId) -> &Instance {
        let position = page.number() + u64::from(u32::from(page.file()));
        &self.all[(position % self.all.len() as u64) as usize]
    }

    /// Each index in turn, for a frame that may come from any.
    pub(super) fn next_in_turn(&self) -> usize {
        self.turns.fetch_add(1, Relaxed) % self.all.len()
    }

    #[inline]
    pub(super) fn lock_for(&self, page: PageId) -> Locked<'_> {
        self.of(page).lock(&self.frames)
    }

    /// Locks one after the other as it is iterated, in the order of their indexes.
    pub(super) fn lock_each(&self) -> impl Iterator<Item = Locked<'_>> {
        self.all.iter().map(|instance| instance.lock(&self.frames))
    }

    /// The same from `first` on and round, for a caller that holds one at a time.
    pub(super) fn lock_each_from(&self, first: usize) -> impl Iterator<Item = Locked<'_>> {
        let (before, after) = self.all.split_at(first);
        after.iter().chain(before).map(|it| it.lock(&self.frames))
    }

    /// Stops every miss and eviction, and makes every hit wait.
    pub(super) fn halt(&self) -> Halt<'_> {
        let locked = self.lock_each().collect();
        self.halted.store(true, Relaxed);
        self.frames.admit_hits(false);
        // Pairs with the barrier in a release: either that is visible here, or its thread sees the
        // halt before it takes another page. Should the kernel refuse, a second count covers.
        let _ = barrier::heavy();
        Halt {
            instances: self,
            locked,
        }
    }

    fn resume_hits(&self) {
        self.halted.store(false, Relaxed);
        (self.frames).admit_hits(!self.locks_on_hit && !self.is_observed.load(Relaxed));
    }

    /// Locking any instance waits for the end of a halt.
    #[inline]
    pub(super) fn is_halted(&self) -> bool {
        self.halted.load(Relaxed)
    }

    /// Tells the policy of a hit of the general path. Only the built-in clock hears of one that may
    /// take no lock.
    pub(super) fn tell_of_hit(&self, frame: Frame<'_>, access: Access) {
        if !self.locks_on_hit {
            self.frames.clock().touch(frame.history(), access);
        } else if self.frames.foreign().check().is_ok() {
            self.lock_for(frame.page()).tell_of_hit(frame, access);
        }
    }

    /// Whether some hits pass the general path by.
    pub(crate) fn has_hit_path(&self) -> bool {
        !self.locks_on_hit
    }

    /// Sets or removes the observer. False, with no change, if there is one already.
    pub(crate) fn set_observer(&self, observer: Option<Arc<dyn Observer>>) -> bool {
        let _halt = self.halt();
        if observer.is_some() && self.is_observed.load(Relaxed) {
            return false;
        }
        self.is_observed.store(observer.is_some(), Relaxed);
        self.observer.store(observer);
        true
    }

    #[inline]
    pub(crate) fn observe(&self, page: PageId, operation: Operation, access: Access) {
        if self.is_observed.load(Relaxed)
            && !self.frames.foreign().is_forked()
            && let Some(observer) = &**self.observer.load()
        {
            observer.request(page, operation, access);
        }
    }

    /// Each instance's pages, the next to be evicted first.
    pub(crate) fn eviction_orders(&self) -> Vec<Vec<PageId>> {
        let pages = |mut one: Locked<'_>| {
            Vec::from_iter(one.next_victims(usize::MAX).into_iter().map(Frame::page))
        };
        self.lock_each().map(pages).collect()
    }
}

/// All the instances locked, and no new hits.
///
/// A search visits frames one by one, so busy threads can make each look held although one was free
/// at every moment. Under a halt the set of held frames only shrinks, apart from acquisitions that
/// had already begun.
pub(super) struct Halt<'a> {
    instances: &'a Instances,
    locked: Vec<Locked<'a>>,
}

impl<'a> Halt<'a> {
    pub(super) fn frames(&self) -> impl Iterator<Item = Frame<'a>> {
        self.locked.iter().flat_map(Locked::frames)
    }

    /// A victim, or else the number of held frames.
    pub(super) fn victim(&mut self) -> Result<Victim<'a>, usize> {
        twice(|| {
            let mut held = 0;
            for instance in &mut self.locked {
                match instance.sweep(IfDirty::Claim, |_, _| true) {
                    Err(count) => held += count,
                    victim => return victim,
                }
            }
            Err(held)
        })
    }

    pub(super) fn holds_more_than(&self, limit: usize) -> bool {
        let is_held = |frame: &Frame<'_>| frame.obstacle() == Some(Obstacle::Held);
        twice(|| self.frames().filter(is_held).nth(limit).map_or(Ok(()), Err)).is_err()
    }
}

/// Gives guards that are about to end the time to, before a count is believed.
fn twice<T, E>(mut count: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    count().or_else(|_| {
        let spin = Spin::default();
        while spin.step() {}
        count()
    })
}

impl Drop for Halt<'_> {
    fn drop(&mut self) {
        self.instances.resume_hits();
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{IfDirty, Victim};
    use crate::sync::thread;
    use crate::{BufferPool, FileOptions, Layout};

    /// One thread hops between the two frames, so a plain search could find each held in its turn.
    #[test]
    fn frames_that_are_held_in_turn_are_not_all_pinned() {
        // The hop takes the general path after one more read, and is announced after several.
        [1, 4].into_iter().for_each(hop_beside_a_search);
    }

    fn hop_beside_a_search(reads: usize) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(2);
        model.max_branches = 5_000;
        model.check(move || {
            let builder = BufferPool::builder().frames(2).instances(1).page_size(512);
            let builder = builder.file_options(FileOptions::new().layout(Layout::Plain));
            let pool = Arc::new(builder.in_memory().unwrap());
            pool.main_file().set_page_count(2).unwrap();
            let read = |page: u64| pool.read(page.into()).unwrap();
            // The search starts at the second frame.
            drop(read(0));
            let first = read(1);
            (0..reads).for_each(|_| drop(read(0)));
            let core = pool.core();
            // One sweep, since the second of `victim` would hide a wrong count.
            let search = thread::spawn(move || {
                match core.instances.halt().locked[0].sweep(IfDirty::Claim, |_, _| true) {
                    Ok(Victim::Gone(empty)) => core.free.put(empty),
                    Ok(Victim::Dirty(_)) => unreachable!("nothing was written"),
                    Err(held) => assert!(held < 2, "one guard counted twice"),
                }
            });
            drop(first);
            let second = read(0);
            search.join().unwrap();
            drop(second);
        });
    }
}
