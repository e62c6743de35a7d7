//! Deciding whether every frame really is pinned.
//!
//! A search visits frames one by one, so busy threads can make each look held although one was free
//! at every moment. The census locks every instance and halts new hits first. From then on the set
//! of held frames only shrinks, apart from acquisitions that had already begun.

use std::time::{Duration, Instant};

use super::Core;
use super::evict::Victim;
use super::state::State;
use crate::error::{Error, Result};
use crate::frame::{FrameId, HitPath, IfDirty, Obstacle};
use crate::sync::{MutexGuard, Spin, barrier, thread};

/// How long to wait for one frame's I/O before looking at the others again.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(1);

/// Keeps hits halted while it lives.
struct Halt<'a> {
    core: &'a Core,
    states: Vec<MutexGuard<'a, State>>,
}

impl<'a> Halt<'a> {
    fn new(core: &'a Core) -> Self {
        let states = core.lock_all();
        core.frames.set_hit_path(HitPath::Halted);
        // Pairs with the barrier in a release: either that is visible here, or its thread sees the
        // halt before it takes another page. Should the kernel refuse, the second count covers.
        let _ = barrier::heavy();
        Self { core, states }
    }

    /// A victim, or else the number of held frames.
    fn count(&mut self) -> Result<Victim<'a>, usize> {
        let mut held = 0;
        for state in &mut self.states {
            for slot in 0..state.slots.len() {
                let id = state.slots[slot];
                if id == FrameId::NONE {
                    continue;
                }
                let frame = self.core.frames.get(id);
                match frame
                    .obstacle()
                    .map_or_else(|| frame.claim(IfDirty::Claim), Err)
                {
                    Ok(claimed) => return Ok(self.core.evict_if_clean(state, claimed)),
                    Err(obstacle) => held += usize::from(obstacle == Obstacle::Held),
                }
            }
        }
        Err(held)
    }
}

impl Drop for Halt<'_> {
    fn drop(&mut self) {
        self.core.resume_hits();
    }
}

impl Core {
    /// Follows a search that found nothing. `None` means that another search is worthwhile.
    pub(super) fn census(&self) -> Result<Option<Victim<'_>>> {
        let mut frames = self.frames.iter();
        if let Some(busy) = frames.find(|frame| frame.visible_obstacle() == Some(Obstacle::Busy)) {
            let start = Instant::now();
            busy.wait_for_io(|| !cfg!(loom) && start.elapsed() >= LOOK_AGAIN_AFTER);
            thread::yield_now();
            return Ok(None);
        }
        let mut halt = Halt::new(self);
        let counted = halt.count().or_else(|_| {
            // Give guards that are about to end the time to.
            let spin = Spin::default();
            while spin.step() {}
            halt.count()
        });
        let frames = self.spare.capacity();
        drop(halt);
        match counted {
            Ok(victim) => Ok(Some(victim)),
            Err(held) if held >= frames => Err(Error::AllPinned { frames }),
            // A frame is free, in I/O, or between two pages.
            Err(_) => {
                thread::yield_now();
                Ok(None)
            }
        }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Halt, Victim};
    use crate::sync::thread;
    use crate::{BufferPool, FileOptions, Layout};

    /// One thread hops between the two frames, so a plain search could find each held in its turn.
    #[test]
    fn frames_that_are_held_in_turn_are_not_all_pinned() {
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(2);
        model.max_branches = 5_000;
        model.check(|| {
            let builder = BufferPool::builder().frames(2).instances(1).page_size(512);
            let builder = builder.file_options(FileOptions::new().layout(Layout::Plain));
            let pool = Arc::new(builder.in_memory().unwrap());
            pool.main_file().set_page_count(2).unwrap();
            let read = |page: u64| pool.read(page.into()).unwrap();
            let first = read(0);
            drop(read(1));
            let core = pool.core();
            let census = thread::spawn(move || match Halt::new(&core).count() {
                Ok(Victim::Gone(empty)) => core.spare.put(&core.frames, empty),
                Ok(Victim::Dirty(_)) => unreachable!("nothing was written"),
                Err(held) => assert!(held < 2, "one guard counted twice"),
            });
            drop(first);
            let second = read(1);
            census.join().unwrap();
            drop(second);
        });
    }
}
