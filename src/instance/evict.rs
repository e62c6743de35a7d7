//! Getting a frame when none is free.

use super::state::{State, View};
use super::{Core, Event};
use crate::error::Result;
use crate::frame::{Claimed, EmptyFrame, Frame, FrameId, IfDirty};
use crate::page_id::FileId;
use crate::replacer::{Departure, Residents};

/// How often a policy may name a page that cannot be taken before the pool looks for itself.
const POLICY_ATTEMPTS: usize = if cfg!(loom) { 1 } else { 4 };
/// How many dirty pages a shrinking pool writes together.
const SHRINK_BATCH: usize = 128;

pub(super) enum Victim<'a> {
    /// It was clean, and this is its frame.
    Gone(EmptyFrame),
    /// It must be written first, with no lock held. The claim keeps it from changing again.
    Dirty(Claimed<'a>),
}

/// What the frame is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Demand,
    /// Not worth waiting for, nor searching for.
    Prefetch,
    /// Many more will follow.
    Shrink,
}

impl Core {
    /// A frame, preferably of the instance `donor` or the `victim` already chosen there. `None`
    /// only for a prefetch.
    pub(super) fn take_frame<'a>(
        &'a self,
        donor: usize,
        mut victim: Option<Victim<'a>>,
        need: Need,
    ) -> Result<Option<EmptyFrame>> {
        let claimed = loop {
            victim = match victim.or_else(|| self.find_victim(donor, IfDirty::Claim, need)) {
                Some(Victim::Gone(empty)) => return Ok(Some(empty)),
                Some(Victim::Dirty(claimed)) => break claimed,
                None if need == Need::Prefetch => return Ok(None),
                None => self.census()?,
            };
        };
        let file = claimed.frame().page().file();
        let error = match self.write_and_evict(claimed, need) {
            Ok(empty) => return Ok(Some(empty)),
            Err(error) => error,
        };
        match self.find_unaffected(file, donor, need) {
            Some(empty) if need == Need::Demand => {
                self.report_later(error);
                Ok(Some(empty))
            }
            Some(empty) => {
                self.spare.put(&self.frames, empty);
                Err(error)
            }
            None => Err(error),
        }
    }

    /// A frame that takes no write to `failing`: one page or file must not stop every miss.
    #[cold]
    fn find_unaffected(&self, failing: FileId, donor: usize, need: Need) -> Option<EmptyFrame> {
        let of_another_file = || {
            let wanted = |frame: Frame<'_>| frame.page().file() != failing;
            let mut instances = self.instances.iter();
            instances.find_map(|one| self.sweep(&mut one.lock(), IfDirty::Claim, wanted))
        };
        let clean = self.find_victim(donor, IfDirty::Refuse, need);
        match clean.or_else(|| (need == Need::Demand).then(of_another_file)?)? {
            Victim::Gone(empty) => Some(empty),
            Victim::Dirty(claimed) => self.write_and_evict(claimed, need).ok(),
        }
    }

    fn find_victim(&self, donor: usize, if_dirty: IfDirty, need: Need) -> Option<Victim<'_>> {
        self.spare.take(&self.frames).map(Victim::Gone).or_else(|| {
            let (before, from_donor) = self.instances.split_at(donor);
            from_donor.iter().chain(before).find_map(|instance| {
                let mut state = instance.lock();
                let chosen = self.ask_policy(&mut state, if_dirty);
                chosen.or_else(|| {
                    (need != Need::Prefetch).then(|| self.sweep(&mut state, if_dirty, |_| true))?
                })
            })
        })
    }

    pub(super) fn ask_policy(&self, state: &mut State, if_dirty: IfDirty) -> Option<Victim<'_>> {
        for attempt in 0..POLICY_ATTEMPTS {
            let mut view = View::new(&self.frames, &state.slots);
            view.if_dirty = if_dirty;
            view.thorough = attempt > 0 || self.policy_locks;
            let slot = state.policy.victim(&Residents::new(&view, &self.clock))?;
            let frame = self.frames.get(view.frame(slot)?.id());
            if let Ok(claimed) = frame.claim(if_dirty) {
                return Some(self.evict_if_clean(state, claimed));
            }
        }
        None
    }

    /// Takes any `wanted` page that can be taken, visiting each at most once.
    fn sweep(
        &self,
        state: &mut State,
        if_dirty: IfDirty,
        wanted: impl Fn(Frame<'_>) -> bool,
    ) -> Option<Victim<'_>> {
        for _ in 0..state.slots.len() {
            state.sweep_hand = (state.sweep_hand + 1) % state.slots.len();
            let id = state.slots[state.sweep_hand];
            let frame = self.frames.get(id);
            if id != FrameId::NONE
                && wanted(frame)
                && (if_dirty == IfDirty::Claim || !frame.is_unsaved())
                && frame.obstacle().is_none()
                && let Ok(claimed) = frame.claim(if_dirty)
            {
                return Some(self.evict_if_clean(state, claimed));
            }
        }
        None
    }

    pub(super) fn evict_if_clean<'a>(&self, state: &mut State, claimed: Claimed<'a>) -> Victim<'a> {
        match claimed.frame().is_unsaved() {
            true => Victim::Dirty(claimed),
            false => Victim::Gone(self.expel(state, claimed, Departure::Evicted)),
        }
    }

    #[inline(always)]
    fn write_and_evict(&self, mut claimed: Claimed<'_>, need: Need) -> Result<EmptyFrame> {
        let frame = claimed.frame();
        let (page, home) = (frame.page(), self.home(frame.page()));
        let files = self.files.current();
        let file = &files.get(page.file())?.pages;
        let together = match need {
            Need::Shrink => Some(SHRINK_BATCH),
            _ => file.eviction_batch(),
        };
        if let Some(together) = together {
            let mut saver = self.saver();
            saver.add(claimed.start_save(), claimed.bytes())?;
            let limit = (together * 2).min(home.residents().div_ceil(2));
            let next = self.next_victims(&home.lock(), limit);
            let same_file = |next: &Frame<'_>| next.page().file() == page.file();
            saver.fill_from(next.into_iter().filter(same_file), together)?;
            saver.write()?;
        } else {
            self.write_in_place(file, &mut claimed)?;
        }
        self.counters.count(frame.account(), Event::DirtyEviction);
        tracing::trace!(%page, "an eviction had to write");
        Ok(self.expel(&mut home.lock(), claimed, Departure::Evicted))
    }
}
