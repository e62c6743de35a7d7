//! One instance: its lock, and the pages and policy behind that lock.

use std::collections::BTreeMap;

use super::balance::{Balance, Pressure};
use super::files::AttachedFile;
use crate::frame::{
    Claimed, EmptyFrame, Event, Frame, FrameId, Frames, IfDirty, Loading, Obstacle, PageInfo,
};
use crate::page_id::PageId;
use crate::replacer::{
    Access, Arrival, Departure, History, Policy, ResidentSource, Residents, Slot, Table,
};
use crate::sync::{Mutex, MutexGuard};

/// How often a policy may name a page that cannot be taken before the pool looks for itself.
const POLICY_ATTEMPTS: usize = if cfg!(loom) { 1 } else { 4 };
/// Even a small instance takes in this many pages before it tries a victim's failed write again.
const MIN_POSTPONEMENT: usize = 64;

pub(super) enum Victim<'a> {
    /// It was clean, and this is its frame.
    Gone(EmptyFrame),
    /// It must be written first, with no lock held. The claim keeps it from changing again.
    Dirty(Claimed<'a>),
}

/// Two cache lines apart from the next, since some processors fetch them as a pair.
#[repr(align(128))]
pub(super) struct Instance {
    state: Mutex<State>,
    pub(super) pressure: Pressure,
    pub(super) index: usize,
}

struct State {
    policy: Box<dyn Policy>,
    /// The frame in each slot, or `NONE`.
    slots: Table<FrameId>,
    /// Victims whose write has failed, each with the count of arrivals at which it is due again.
    postponed: BTreeMap<Slot, u64>,
    slot_count: usize,
    vacant: Vec<Slot>,
    /// Where the pool's own search goes on when the policy finds no victim.
    sweep_hand: usize,
    balance: Balance,
}

impl Instance {
    pub(super) fn new(index: usize, policy: Box<dyn Policy>) -> Self {
        let state = State {
            policy,
            slots: Table::default(),
            postponed: BTreeMap::new(),
            slot_count: 0,
            vacant: Vec::new(),
            sweep_hand: 0,
            balance: Balance::new(index),
        };
        Self {
            state: Mutex::new(state),
            pressure: Pressure::default(),
            index,
        }
    }

    #[inline]
    pub(super) fn lock<'a>(&'a self, frames: &'a Frames) -> Locked<'a> {
        Locked {
            instance: self,
            frames,
            state: self.state.lock(),
        }
    }
}

impl AsRef<Pressure> for Instance {
    fn as_ref(&self) -> &Pressure {
        &self.pressure
    }
}

/// An instance's pages as its policy sees them.
struct View<'a> {
    frames: &'a Frames,
    slots: &'a Table<FrameId>,
    may_write: &'a dyn Fn(Slot) -> bool,
    /// Whether to look for announced readers, which is too slow for every candidate of a clock.
    thorough: bool,
}

fn frame_in<'a>(slot: Slot, slots: &Table<FrameId>, frames: &'a Frames) -> Option<Frame<'a>> {
    let id = *slots.get(slot)?;
    (id != FrameId::NONE).then(|| frames.get(id))
}

impl ResidentSource for View<'_> {
    fn is_evictable(&self, slot: Slot) -> bool {
        frame_in(slot, self.slots, self.frames).is_some_and(|frame| {
            let obstacle = match self.thorough {
                true => frame.obstacle(),
                false => frame.visible_obstacle(),
            };
            obstacle.is_none() && (!frame.is_unsaved() || (self.may_write)(slot))
        })
    }

    fn is_dirty(&self, slot: Slot) -> bool {
        frame_in(slot, self.slots, self.frames).is_some_and(Frame::is_unsaved)
    }

    fn page(&self, slot: Slot) -> Option<PageId> {
        frame_in(slot, self.slots, self.frames).map(Frame::page)
    }

    fn history(&self, slot: Slot) -> &History {
        let id = self.slots.get(slot).copied();
        self.frames.get(id.unwrap_or(FrameId::NONE)).history()
    }
}

/// An instance under its lock. None of its pages comes or goes but through this (rule 6).
pub(super) struct Locked<'a> {
    pub(super) instance: &'a Instance,
    frames: &'a Frames,
    state: MutexGuard<'a, State>,
}

impl<'a> Locked<'a> {
    fn consult<T>(
        &mut self,
        if_dirty: IfDirty,
        thorough: bool,
        ask: impl FnOnce(&mut dyn Policy, &Residents<'_>) -> T,
    ) -> T {
        let (frames, state, pressure) = (self.frames, &mut *self.state, &self.instance.pressure);
        let is_due = |slot| state.postponed.get(&slot) <= Some(&pressure.arrivals());
        let view = View {
            frames,
            slots: &state.slots,
            may_write: &|slot| if_dirty == IfDirty::Claim && is_due(slot),
            thorough,
        };
        ask(&mut *state.policy, &Residents::new(&view, frames.clock()))
    }

    fn tell<T>(&mut self, tell: impl FnOnce(&mut dyn Policy, &Residents<'_>) -> T) -> T {
        self.consult(IfDirty::Claim, true, tell)
    }

    fn frame_in(&self, slot: Slot) -> Option<Frame<'a>> {
        frame_in(slot, &self.state.slots, self.frames)
    }

    /// The frames of all its pages.
    pub(super) fn frames(&self) -> impl Iterator<Item = Frame<'a>> {
        (0..self.state.slot_count as u32).filter_map(|slot| self.frame_in(Slot::new(slot)))
    }

    /// The frame of one of its pages, for certain.
    pub(super) fn find(&self, page: PageId) -> Option<Frame<'a>> {
        self.frames.find(page)
    }

    /// Enters `page`, for the caller to load.
    pub(super) fn admit(
        &mut self,
        empty: EmptyFrame,
        file: &AttachedFile,
        page: PageId,
        arrival: Arrival,
    ) -> Loading<'a> {
        let state = &mut *self.state;
        let slot = state.vacant.pop().unwrap_or_else(|| {
            state.slot_count += 1;
            Slot::new(state.slot_count as u32 - 1)
        });
        state.slots.set(slot, empty.id());
        let info = PageInfo {
            page,
            account: file.account(self.instance.index),
            slot: slot.index() as u32,
            read_only: file.pages.is_read_only(),
        };
        let loading = self.frames.start_load(empty, info);
        self.tell(|policy, residents| policy.admit(slot, page, arrival, residents));
        loading.frame().count(Event::Arrival);
        self.instance.pressure.count_arrival();
        loading
    }

    /// Undoes [`admit`](Self::admit). The caller keeps the frame reserved, and vacates it next.
    fn forget(&mut self, frame: Frame<'_>, departure: Departure) {
        let slot = Slot::new(frame.slot());
        self.tell(|policy, residents| policy.remove(slot, departure, residents));
        self.state.slots[slot] = FrameId::NONE;
        self.state.vacant.push(slot);
        self.state.postponed.remove(&slot);
        frame.count(Event::Departure);
        if departure == Departure::Evicted {
            frame.count(Event::Eviction);
        }
        self.instance.pressure.count_departure();
    }

    pub(super) fn remove(&mut self, claimed: Claimed<'_>, departure: Departure) -> EmptyFrame {
        self.forget(claimed.frame(), departure);
        claimed.vacate()
    }

    pub(super) fn abandon(&mut self, loading: Loading<'_>) -> EmptyFrame {
        self.forget(loading.frame(), Departure::Dropped);
        loading.abandon()
    }

    /// Moves a page to `to`, and returns its old frame.
    pub(super) fn relocate(&mut self, claimed: Claimed<'_>, to: EmptyFrame) -> EmptyFrame {
        self.state.slots[Slot::new(claimed.frame().slot())] = to.id();
        claimed.move_to(to)
    }

    /// Follows a victim's failed write, which each miss would repeat while others wait for the page.
    pub(super) fn postpone(&mut self, frame: Frame<'_>) {
        let (pressure, slot) = (&self.instance.pressure, Slot::new(frame.slot()));
        let lap = pressure.residents().max(MIN_POSTPONEMENT) as u64;
        self.state.postponed.insert(slot, pressure.arrivals() + lap);
    }

    pub(super) fn tell_of_hit(&mut self, frame: Frame<'_>, access: Access) {
        self.tell(|policy, residents| policy.hit(Slot::new(frame.slot()), access, residents));
    }

    pub(super) fn next_donor(&mut self, all: &[Instance]) -> usize {
        self.state.balance.next_donor(all)
    }

    /// Up to `limit` frames, the next to be evicted first.
    pub(super) fn next_victims(&mut self, limit: usize) -> Vec<Frame<'a>> {
        let slots = self.tell(|policy, residents| policy.eviction_order(residents, limit));
        slots.iter().filter_map(|it| self.frame_in(*it)).collect()
    }

    /// Those of the next victims that are worth writing ahead of their turn.
    pub(super) fn victims_to_clean(&mut self, limit: usize) -> Vec<Frame<'a>> {
        let limit = limit.min(self.instance.pressure.residents().div_ceil(2));
        let next = self.next_victims(limit).into_iter();
        next.filter(|frame| self.is_due(*frame)).collect()
    }

    /// False for a postponed victim that is still dirty.
    fn is_due(&self, frame: Frame<'_>) -> bool {
        let due_at = self.state.postponed.get(&Slot::new(frame.slot()));
        due_at <= Some(&self.instance.pressure.arrivals()) || !frame.is_unsaved()
    }

    /// The policy's victim.
    pub(super) fn choose_victim(&mut self, if_dirty: IfDirty) -> Option<Victim<'a>> {
        for attempt in 0..POLICY_ATTEMPTS {
            let slot = self.consult(if_dirty, attempt > 0, |policy, pages| policy.victim(pages))?;
            if let Ok(claimed) = self.frame_in(slot)?.claim(if_dirty) {
                return Some(self.evict_if_clean(claimed));
            }
        }
        None
    }

    /// Takes any page that can be taken and is `wanted`, given whether it is due. It visits each at
    /// most once. The error counts those that guards and pins hold.
    pub(super) fn sweep(
        &mut self,
        if_dirty: IfDirty,
        wanted: impl Fn(Frame<'_>, bool) -> bool,
    ) -> Result<Victim<'a>, usize> {
        let mut held = 0;
        for _ in 0..self.state.slot_count {
            self.state.sweep_hand = (self.state.sweep_hand + 1) % self.state.slot_count;
            if let Some(frame) = self.frame_in(Slot::new(self.state.sweep_hand as u32))
                && wanted(frame, self.is_due(frame))
                && (if_dirty == IfDirty::Claim || !frame.is_unsaved())
            {
                match frame.obstacle().map_or_else(|| frame.claim(if_dirty), Err) {
                    Ok(claimed) => return Ok(self.evict_if_clean(claimed)),
                    Err(obstacle) => held += usize::from(obstacle == Obstacle::Held),
                }
            }
        }
        Err(held)
    }

    fn evict_if_clean(&mut self, claimed: Claimed<'a>) -> Victim<'a> {
        match claimed.frame().is_unsaved() {
            true => Victim::Dirty(claimed),
            false => Victim::Gone(self.remove(claimed, Departure::Evicted)),
        }
    }
}
