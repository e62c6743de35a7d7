//! Reading a page without looking at its descriptor.
//!
//! A biased page in its home frame can carry an *invitation*: two bytes in a packed array, which
//! stays in the processor's cache when the descriptors do not. A reader announces itself and checks
//! that the invitation still stands. A writer withdraws it before it looks for announced readers
//! (rule 3).
//!
//! An invitation bears the policy's time, so that the first hit of each tick takes the long way,
//! records the access, and renews it.

use super::region::{Density, ZeroedArray};
use super::threads::{Entry, Row};
use super::{Frame, FrameId, Home, Shared};
use crate::error::Result;
use crate::sync::atomic::AtomicU16;
use crate::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
// Every invitation of a file stores the same value here, so loom has nothing to explore.
use std::sync::atomic::AtomicUsize;

const WITHDRAWN: u16 = 0;

/// The value of an invitation: the policy's time, in a form that is never [`WITHDRAWN`].
#[derive(Clone, Copy)]
pub(crate) struct Stamp(pub(crate) u16);

pub(super) struct Invitations {
    /// One for each descriptor. Made under a read latch on a biased page, and withdrawn only by the
    /// pending writer.
    stamps: ZeroedArray<AtomicU16>,
    /// The usable size of the pages that have a home, all of which are of the main file. It comes
    /// from a descriptor, so it is within a frame.
    usable: AtomicUsize,
}

impl Invitations {
    pub(super) fn new(descriptors: usize) -> Result<Self> {
        Ok(Self {
            stamps: ZeroedArray::new(descriptors, Density::Dense)?,
            usable: AtomicUsize::new(0),
        })
    }
}

impl<'a> Home<'a> {
    #[inline(always)]
    fn invitation(self) -> &'a AtomicU16 {
        // SAFETY: the index is that of a descriptor, and there are as many stamps.
        unsafe { self.frames.invitations.stamps.get_unchecked(self.index) }
    }

    /// Only a hint.
    #[inline(always)]
    pub(super) fn invites(self, stamp: Stamp) -> bool {
        self.invitation().load(Relaxed) == stamp.0
    }

    /// The read latch on the page whose home this is.
    #[inline(always)]
    pub(super) fn accept_invitation(self, row: &'a Row) -> Option<Shared<'a>> {
        let (frames, invitation) = (self.frames, self.invitation());
        let slot = row.vacant_near()?;
        slot.announce(Entry::invited(self.index));
        // Also pairs with the store in `invite`, which orders this reader after the last writer.
        if invitation.load(SeqCst) == WITHDRAWN {
            std::hint::cold_path();
            frames.end_announcement(slot, self.frame().all_bytes());
            return None;
        }
        let usable = frames.invitations.usable.load(Relaxed);
        Some(Shared::announced(
            frames,
            slot,
            frames.arena.bytes(self.index, usable),
        ))
    }
}

impl<'a> Frame<'a> {
    fn invitation(self) -> &'a AtomicU16 {
        &self.frames.invitations.stamps[self.index]
    }

    pub(super) fn is_home(self) -> bool {
        FrameId::home_of(self.page()) == Some(self.id())
    }

    /// Whether there was an invitation. The caller is the pending writer, and adds the fence.
    pub(super) fn withdraw_invitation(self) -> bool {
        let stood = self.invitation().load(Relaxed) != WITHDRAWN;
        if stood {
            self.invitation().store(WITHDRAWN, Relaxed);
        }
        stood
    }
}

impl Shared<'_> {
    /// Invites readers, if the page qualifies. A writer may have begun to wait just now; it sees
    /// the invitation once it has seen this latch end.
    pub(super) fn invite(&self, stamp: Stamp) {
        let frame = self.latched_frame();
        if frame.invitation().load(Relaxed) != stamp.0
            && frame.descriptor.latch.load().admits_announced()
            && frame.is_home()
        {
            let (usable, len) = (
                &frame.frames.invitations.usable,
                frame.tenant().usable as usize,
            );
            if usable.load(Relaxed) != len {
                usable.store(len, Relaxed);
            }
            frame.invitation().store(stamp.0, Release);
        }
    }
}
