//! One instance: its lock, and the pages and policy behind that lock.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::balance::Balance;
use super::{AttachedFile, Core, Event};
use crate::frame::{
    Claimed, EmptyFrame, Frame, FrameId, Frames, History, IfDirty, Loading, Tenant,
};
use crate::page_id::PageId;
use crate::replacer::{Access, Arrival, Departure, Policy, ResidentSource, Residents, Slot};
use crate::sync::{Mutex, MutexGuard};

pub(super) struct Instance {
    pub(super) index: usize,
    state: Mutex<State>,
    /// Copies of figures in `state`, as hints for the other instances.
    arrivals: AtomicU64,
    residents: AtomicUsize,
}

pub(super) struct State {
    pub(super) policy: Box<dyn Policy>,
    /// The frame in each slot, or `NONE`.
    pub(super) slots: Vec<FrameId>,
    vacant: Vec<Slot>,
    /// Where the pool's own search goes on when the policy finds no victim.
    pub(super) sweep_hand: usize,
    pub(super) balance: Balance,
}

impl Instance {
    pub(super) fn new(index: usize, policy: Box<dyn Policy>) -> Self {
        let state = State {
            policy,
            slots: Vec::new(),
            vacant: Vec::new(),
            sweep_hand: 0,
            balance: Balance::new(index),
        };
        Self {
            index,
            state: Mutex::new(state),
            arrivals: AtomicU64::new(0),
            residents: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn arrivals(&self) -> u64 {
        self.arrivals.load(Relaxed)
    }

    pub(super) fn residents(&self) -> usize {
        self.residents.load(Relaxed)
    }
}

impl State {
    pub(super) fn frame_ids(&self) -> impl Iterator<Item = FrameId> {
        (self.slots.iter().copied()).filter(|&id| id != FrameId::NONE)
    }

    fn take_slot(&mut self, frame: FrameId) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            // Doubling would leave up to half of this unused.
            if self.slots.len() == self.slots.capacity() {
                self.slots.reserve_exact(self.slots.len() / 4 + 16);
            }
            self.slots.push(FrameId::NONE);
            Slot::new(self.slots.len() as u32 - 1)
        });
        self.slots[slot.index()] = frame;
        slot
    }
}

/// An instance's pages as its policy sees them.
pub(super) struct View<'a> {
    frames: &'a Frames,
    slots: &'a [FrameId],
    pub(super) if_dirty: IfDirty,
    /// Whether to look for announced readers, which is too slow for every candidate of a clock.
    pub(super) thorough: bool,
}

impl<'a> View<'a> {
    pub(super) fn new(frames: &'a Frames, slots: &'a [FrameId]) -> Self {
        Self {
            frames,
            slots,
            if_dirty: IfDirty::Claim,
            thorough: true,
        }
    }

    pub(super) fn frame(&self, slot: Slot) -> Option<Frame<'a>> {
        let id = *self.slots.get(slot.index())?;
        (id != FrameId::NONE).then(|| self.frames.get(id))
    }
}

impl ResidentSource for View<'_> {
    fn is_evictable(&self, slot: Slot) -> bool {
        self.frame(slot).is_some_and(|frame| {
            let obstacle = match self.thorough {
                true => frame.obstacle(),
                false => frame.visible_obstacle(),
            };
            obstacle.is_none() && (self.if_dirty == IfDirty::Claim || !frame.is_unsaved())
        })
    }

    fn is_dirty(&self, slot: Slot) -> bool {
        self.frame(slot).is_some_and(Frame::is_unsaved)
    }

    fn page(&self, slot: Slot) -> Option<PageId> {
        self.frame(slot).map(Frame::page)
    }

    fn history(&self, slot: Slot) -> &History {
        let id = self.slots.get(slot.index()).copied();
        self.frames.get(id.unwrap_or(FrameId::NONE)).history()
    }
}

impl Core {
    /// Enters `page` in its instance and in the table, for the caller to load.
    pub(super) fn enter(
        &self,
        state: &mut State,
        empty: EmptyFrame,
        file: &AttachedFile,
        page: PageId,
        arrival: Arrival,
    ) -> Loading<'_> {
        let home = self.home(page);
        self.note_placement(page, empty.id());
        let slot = state.take_slot(empty.id());
        let tenant = Tenant {
            page,
            usable: file.pages.usable_size() as u32,
            account: (file.place * self.instances.len() + home.index) as u32,
            slot: slot.index() as u32,
        };
        let loading = self.frames.start_load(empty, tenant);
        let view = View::new(&self.frames, &state.slots);
        (state.policy).admit(slot, page, arrival, &Residents::new(&view, &self.clock));
        self.table.insert(page, loading.frame().id());
        self.counters.count_locked(tenant.account, Event::Arrival);
        home.arrivals.store(home.arrivals() + 1, Relaxed);
        home.residents.store(home.residents() + 1, Relaxed);
        loading
    }

    /// Undoes [`enter`](Self::enter). The caller keeps the frame reserved, and vacates it next.
    pub(super) fn leave(&self, state: &mut State, frame: Frame<'_>, departure: Departure) {
        let (page, slot) = (frame.page(), Slot::new(frame.slot()));
        let view = View::new(&self.frames, &state.slots);
        (state.policy).remove(slot, departure, &Residents::new(&view, &self.clock));
        state.slots[slot.index()] = FrameId::NONE;
        state.vacant.push(slot);
        self.table.remove(page, frame.id());
        self.counters
            .count_locked(frame.account(), Event::Departure);
        if departure == Departure::Evicted {
            self.counters.count_locked(frame.account(), Event::Eviction);
        }
        let home = self.home(page);
        home.residents.store(home.residents() - 1, Relaxed);
    }

    pub(super) fn tell_policy_of_hit(&self, frame: Frame<'_>, access: Access) {
        let state = &mut *self.home(frame.page()).lock();
        let view = View::new(&self.frames, &state.slots);
        let residents = Residents::new(&view, &self.clock);
        (state.policy).hit(Slot::new(frame.slot()), access, &residents);
    }

    pub(super) fn expel(
        &self,
        state: &mut State,
        claimed: Claimed<'_>,
        departure: Departure,
    ) -> EmptyFrame {
        self.leave(state, claimed.frame(), departure);
        claimed.vacate()
    }

    /// Up to `limit` frames, the next to be evicted first.
    pub(super) fn next_victims(&self, state: &State, limit: usize) -> Vec<Frame<'_>> {
        let view = View::new(&self.frames, &state.slots);
        let slots = (state.policy).eviction_order(&Residents::new(&view, &self.clock), limit);
        let ids = slots.into_iter().filter_map(|slot| view.frame(slot));
        ids.map(|frame| self.frames.get(frame.id())).collect()
    }

    /// Stops every miss and eviction. Instances are locked in the order of their indexes.
    pub(super) fn lock_all(&self) -> Vec<MutexGuard<'_, State>> {
        (self.instances.iter().map(|instance| instance.lock())).collect()
    }
}
