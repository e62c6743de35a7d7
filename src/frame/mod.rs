//! Frames: the memory that holds pages, and the protocols that guard it.
//!
//! This module turns the numbered access rules of `docs/design.md` into tokens. [`Shared`],
//! [`Exclusive`], [`Pinned`], [`Loading`], [`Claimed`] and [`Copying`] each prove one right to a
//! frame and give it up on drop, so the layers above need no `unsafe`.

mod acquire;
mod arena;
mod descriptor;
mod hold;
mod invitation;
mod latch;
mod lifecycle;
mod mint;
mod owned;
mod parking;
mod pending;
mod quick;
mod reach;
mod region;
mod save;
mod status;
mod suspects;
mod thread_index;
mod threads;
mod wait_queue;
mod waking;

pub(crate) use acquire::{Refusal, Request};
pub(crate) use descriptor::{History, Tenant};
pub(crate) use hold::{Exclusive, Pinned, Shared, Tracking};
pub(crate) use invitation::Stamp;
pub(crate) use lifecycle::{Claimed, IfDirty, Loading, Obstacle};
pub(crate) use mint::EmptyFrame;
pub(crate) use owned::{ExclusiveKind, FrameOwner, LoadingKind, Owned, PinnedKind, SharedKind};
pub(crate) use parking::Patience;
pub(crate) use quick::Hold;
pub(crate) use reach::{HitPath, Home};
pub(crate) use region::{Density, ZeroValid, ZeroedArray};
pub(crate) use save::{Copying, SaveAttempt, Saving};
pub(crate) use thread_index::{MAX_THREADS, ThreadIndex};
pub(crate) use threads::Row;
pub(crate) use waking::is_waking;

use arena::{Arena, PageBytes};
use descriptor::Descriptor;
use invitation::Invitations;
use mint::Mint;
use parking::ParkingLot;
use reach::Reach;
use save::DirtyTracker;
use threads::Threads;

use crate::error::Result;
use crate::sync::barrier;

/// The most frames that a pool can have.
pub(crate) const MAX_FRAMES: usize = (u32::MAX >> 2) as usize;

/// Names a frame. Real frames count from 1, so that zeroed memory names none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameId(pub(crate) u32);

impl FrameId {
    /// A frame that has a descriptor but never a page, which spares the hit path a test.
    pub(crate) const NONE: Self = Self(0);

    #[inline(always)]
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// All the frames of a pool, with what hits read first and together.
#[repr(C)]
pub(crate) struct Frames {
    descriptors: ZeroedArray<Descriptor>,
    reach: Reach,
    invitations: Invitations,
    arena: Arena,
    threads: Threads,
    parking: ParkingLot,
    dirty: DirtyTracker,
    mint: Mint,
    /// Whether releases need a real fence, for want of [`barrier::is_asymmetric`].
    fenced: bool,
}

impl Frames {
    /// Maps room for `count` frames, at most [`MAX_FRAMES`], without touching any.
    pub(crate) fn new(count: usize, page_size: usize) -> Result<Self> {
        let fenced = !barrier::is_asymmetric();
        Ok(Self {
            arena: Arena::new(count, page_size)?,
            descriptors: ZeroedArray::new(count + 1, Density::Dense)?,
            threads: Threads::new()?,
            reach: Reach::default(),
            invitations: Invitations::new(count + 1)?,
            parking: ParkingLot::new(count, fenced),
            dirty: DirtyTracker::new(count + 1)?,
            mint: Mint::new(count)?,
            fenced,
        })
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: FrameId) -> Frame<'_> {
        Frame {
            frames: self,
            descriptor: &self.descriptors[id.index()],
            index: id.index(),
        }
    }

    #[inline(always)]
    fn frame_of(&self, bytes: PageBytes<'_>) -> Frame<'_> {
        self.get(FrameId(self.arena.index_of(bytes) as u32))
    }

    #[inline(always)]
    pub(crate) fn row(&self, thread: ThreadIndex) -> &Row {
        self.threads.row(thread)
    }

    /// The rows that threads have had to themselves.
    pub(crate) fn rows(&self) -> &[Row] {
        self.threads.rows()
    }

    /// Every frame up to the highest that was ever in use, lowest first.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Frame<'_>> {
        (1..=self.mint.highest().0).map(|id| self.get(FrameId(id)))
    }

    pub(crate) fn page_size(&self) -> usize {
        self.arena.page_size()
    }

    /// The guards and pins that are held now.
    pub(crate) fn holds(&self) -> usize {
        self.threads.holds()
    }

    /// How often a thread or task has gone to sleep on a latch.
    pub(crate) fn latch_waits(&self) -> u64 {
        self.threads.latch_waits()
    }
}

/// One frame. It proves nothing: the page in it can change at any time.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    frames: &'a Frames,
    descriptor: &'a Descriptor,
    /// A whole word, as padding would cost the hit path instructions to carry along.
    index: usize,
}

impl Frame<'_> {
    #[inline(always)]
    pub(crate) fn id(self) -> FrameId {
        FrameId(self.index as u32)
    }
}
