//! Frames: the memory that holds pages, the table that finds them, and the protocols that guard
//! them.
//!
//! This module turns the numbered access rules of `docs/design.md` into tokens. [`Shared`],
//! [`Exclusive`], [`Pinned`], [`Loading`], [`Claimed`] and [`Copying`] each prove one right to a
//! frame, so the layers above need no `unsafe`. All but `Loading` give it up on drop.

mod hit;
mod hold;
mod save;
mod table;
mod wait;

mod state {
    pub mod descriptor;
    pub mod latch;
    pub mod status;
}

mod threads {
    pub mod counters;
    pub mod rows;
}

pub(crate) use hit::{Hold, Usage};
pub(crate) use hold::acquire::{Refusal, Request};
pub(crate) use hold::lifecycle::{Claimed, EmptyFrame, IfDirty, Loading};
pub(crate) use hold::owned::{FrameOwner, Owned};
pub(crate) use hold::{Exclusive, Obstacle, Pinned, Shared};
pub(crate) use save::{Changes, Copying, SaveAttempt, Saving};
pub(crate) use state::descriptor::PageInfo;
pub(crate) use threads::counters::{Account, Counts, Event, Gauge};
pub(crate) use threads::rows::Holder;
pub(crate) use wait::{Patience, finish_now};

use std::collections::HashMap;

use save::DirtySet;
use state::descriptor::Descriptor;
use table::PageTable;
use threads::counters::Counters;
use threads::rows::{Rows, Slot};
use wait::ParkingLot;

use crate::error::Result;
use crate::foreign::Foreign;
use crate::memory::{Arena, Density, PageBytes, PageStart, ZeroedArray};
use crate::page_id::PageId;
use crate::replacer::Clock;
use crate::sync::atomic::{AtomicU32, Ordering::Relaxed};
use crate::sync::{Mutex, barrier};

/// The most frames that a pool can have.
pub(crate) const MAX_FRAMES: usize = (u32::MAX >> 2) as usize;

/// Names a frame. Real frames count from 1, so that zeroed memory names none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameId(pub(crate) u32);

impl FrameId {
    /// A frame that has a descriptor but never a page.
    pub(crate) const NONE: Self = Self(0);

    #[inline(always)]
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// The sizes that a pool's memory is mapped for.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub(crate) frames: usize,
    /// At most [`MAX_FRAMES`].
    pub(crate) max_frames: usize,
    pub(crate) page_size: usize,
    /// How many bytes of a page that has a trailer are the user's.
    pub(crate) before_trailer: usize,
    pub(crate) accounts: usize,
    pub(crate) in_core_dumps: bool,
}

/// All the frames of a pool.
pub(crate) struct Frames {
    rows: Rows,
    /// Stands in for the slot of a hold that found none. Nothing reads it.
    no_slot: Slot,
    table: PageTable,
    clock: Clock,
    arena: Arena,
    descriptors: ZeroedArray<Descriptor>,
    parking: ParkingLot,
    dirty: DirtySet,
    /// The first LSNs of the saves in flight. They move here and back under this lock.
    lsns_in_flight: Mutex<HashMap<FrameId, u64>>,
    counters: Counters,
    /// The frames up to this one have had a token. The memory of the others is untouched.
    highest_used: AtomicU32,
    /// Whether releases need a real fence, for want of [`barrier::is_asymmetric`].
    fenced: bool,
    foreign: Foreign,
}

impl Frames {
    /// Maps room for the ceiling, without touching any of it.
    pub(crate) fn new(geometry: Geometry, foreign: Foreign) -> Result<Self> {
        let (max_frames, fenced) = (geometry.max_frames, !barrier::is_asymmetric());
        let usable = [geometry.page_size, geometry.before_trailer];
        let arena = Arena::new(max_frames, usable, geometry.in_core_dumps)?;
        arena.check_room(geometry.frames)?;
        arena.expect_use_of(geometry.frames);
        let descriptors = ZeroedArray::new(max_frames + 1, Density::Dense)?;
        descriptors.expect_use_of(geometry.frames + 1);
        Ok(Self {
            rows: Rows::new(geometry.accounts)?,
            no_slot: Slot::default(),
            table: PageTable::new(geometry.frames)?,
            clock: Clock::new(geometry.frames),
            arena,
            descriptors,
            parking: ParkingLot::new(max_frames, fenced),
            dirty: DirtySet::new(max_frames + 1)?,
            lsns_in_flight: Mutex::default(),
            counters: Counters::new(geometry.accounts)?,
            highest_used: AtomicU32::new(0),
            fenced,
            foreign,
        })
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: FrameId) -> Frame<'_> {
        Frame {
            frames: self,
            descriptor: &self.descriptors[id.index()],
        }
    }

    /// The usable bytes of a page that is counted in `account`.
    #[inline(always)]
    fn bytes(&self, id: FrameId, account: Account) -> PageBytes<'_> {
        self.arena.bytes(id.index(), account.has_trailer())
    }

    #[inline(always)]
    fn at(&self, start: PageStart) -> Frame<'_> {
        self.get(FrameId(self.arena.frame_at(start) as u32))
    }

    /// Every frame that was ever in use, lowest first.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Frame<'_>> {
        (1..=self.highest_used.load(Relaxed)).map(|id| self.get(FrameId(id)))
    }

    /// The frame of `page`. Without the lock of its instance the answer may be stale, and may be
    /// `None` while the page or the table moves.
    #[inline]
    pub(crate) fn find(&self, page: PageId) -> Option<Frame<'_>> {
        let found = self.table.find(page, |id| self.get(id).page() == page);
        found.map(|id| self.get(id))
    }

    /// Lets [hits](Hold::hit) succeed, or makes them all fail. The caller holds the lock of every
    /// instance.
    pub(crate) fn admit_hits(&self, admitted: bool) {
        self.table.admit_hits(admitted);
    }

    /// Makes room for `count` frames, of which `resident` hold pages. The caller holds the lock of
    /// every instance.
    pub(crate) fn grow_to(
        &self,
        count: usize,
        resident: impl Iterator<Item = FrameId>,
    ) -> Result<()> {
        self.arena.check_room(count)?;
        let entries = resident.map(|id| (self.get(id).page(), id, self.get(id).account()));
        self.table.grow(count, entries)
    }

    /// Tells how many frames are meant to be in use.
    pub(crate) fn expect_use_of(&self, count: usize) {
        self.clock.set_frames(count);
        self.arena.expect_use_of(count);
        self.descriptors.expect_use_of(count + 1);
    }

    /// The most frames that there is room for.
    pub(crate) fn ceiling(&self) -> usize {
        self.descriptors.len() - 1
    }

    pub(crate) fn page_size(&self) -> usize {
        self.arena.page_size()
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub(crate) fn foreign(&self) -> Foreign {
        self.foreign
    }

    /// The guards and pins that are held now.
    pub(crate) fn holds(&self) -> usize {
        self.rows.filled_slots() + self.gauge(Gauge::HoldsWithoutSlot) as usize
    }

    pub(crate) fn gauge(&self, gauge: Gauge) -> u64 {
        self.counters.gauge(gauge)
    }

    /// The sum of the accounts with these indexes.
    pub(crate) fn counts(&self, indexes: impl Iterator<Item = usize> + Clone) -> Counts {
        self.counters.sum(indexes.clone(), self.rows.hits(indexes))
    }
}

/// One frame. It proves nothing: the page in it can change at any time.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    frames: &'a Frames,
    descriptor: &'a Descriptor,
}

impl Frame<'_> {
    #[inline(always)]
    pub(crate) fn id(self) -> FrameId {
        let first = self.frames.descriptors.as_ptr().addr();
        let offset = std::ptr::from_ref(self.descriptor).addr() - first;
        FrameId((offset / size_of::<Descriptor>()) as u32)
    }

    /// Counts an event of the frame's page.
    #[inline]
    pub(crate) fn count(self, event: Event) {
        self.frames.counters.count(self.account(), event);
    }
}
