//! What the pool knows about one frame: one cache line that lives as long as the pool.

use super::Frame;
use super::arena::PageBytes;
use super::latch::Latch;
use super::region::zero_valid;
use super::status::Status;
use crate::page_id::{Lsn, PageId};
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::Relaxed;
// Fields that are set once a page, before it is published, and advisory ones stay out of loom's
// sight: each would multiply the states of every model.
use std::sync::atomic::AtomicU32;

/// The replacement policy's record of a page's accesses.
pub(crate) type History = [AtomicU32; 4];

#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct Descriptor {
    pub(super) latch: Latch,
    pub(super) status: Status,
    /// Set, like the fields of [`Tenant`], while the frame is empty. A reader loads it after
    /// `latch` or `status` and trusts it if that word's version still stands afterwards.
    page: AtomicU64,
    usable: AtomicU32,
    account: AtomicU32,
    slot: AtomicU32,
    /// Protected by the latch.
    lsn: AtomicU64,
    history: History,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Descriptor>() == 64);

// SAFETY: it consists of atomic integers and padding. Zero is an empty frame.
zero_valid!(unsafe Descriptor);

/// What stays the same while a page is in a frame.
#[derive(Clone, Copy)]
pub(crate) struct Tenant {
    pub(crate) page: PageId,
    /// How many of the page's bytes are the user's.
    pub(crate) usable: u32,
    /// Which counters its accesses go to.
    pub(crate) account: u32,
    /// Its place in its instance.
    pub(crate) slot: u32,
}

impl<'a> Frame<'a> {
    /// The page that the frame holds, or held last.
    #[inline(always)]
    pub(crate) fn page(self) -> PageId {
        self.descriptor.page.load(Relaxed).into()
    }

    #[inline(always)]
    pub(crate) fn account(self) -> u32 {
        self.descriptor.account.load(Relaxed)
    }

    pub(crate) fn slot(self) -> u32 {
        self.descriptor.slot.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn history(self) -> &'a History {
        &self.descriptor.history
    }

    pub(crate) fn lsn(self) -> Lsn {
        self.descriptor.lsn.load(Relaxed).into()
    }

    pub(super) fn store_lsn(self, lsn: Lsn) {
        self.descriptor.lsn.store(lsn.into(), Relaxed);
    }

    pub(super) fn tenant(self) -> Tenant {
        Tenant {
            page: self.page(),
            usable: self.descriptor.usable.load(Relaxed),
            account: self.account(),
            slot: self.slot(),
        }
    }

    pub(super) fn store_tenant(self, tenant: Tenant) {
        // Every slice of the frame relies on this.
        assert!(tenant.usable as usize <= self.frames.page_size());
        self.descriptor.page.store(tenant.page.into(), Relaxed);
        self.descriptor.usable.store(tenant.usable, Relaxed);
        self.descriptor.account.store(tenant.account, Relaxed);
        self.descriptor.slot.store(tenant.slot, Relaxed);
    }

    #[inline(always)]
    pub(super) fn usable_bytes(self) -> PageBytes<'a> {
        let len = self.descriptor.usable.load(Relaxed) as usize;
        self.frames.arena.bytes(self.index, len)
    }

    pub(super) fn all_bytes(self) -> PageBytes<'a> {
        self.frames.arena.bytes(self.index, self.frames.page_size())
    }

    /// Whether the storage lacks some change of the page.
    pub(crate) fn is_unsaved(self) -> bool {
        self.descriptor.status.load().is_unsaved()
    }

    /// The page, if the frame holds one. Only a hint while it may be evicted: then this can also
    /// be the frame's next page.
    pub(crate) fn resident(self) -> Option<PageId> {
        let before = self.descriptor.latch.load();
        let page = self.page();
        let unchanged = self.descriptor.latch.load().version() == before.version();
        (before.is_ready() && unchanged).then_some(page)
    }

    /// The guards and pins on the page.
    pub(crate) fn holds(self) -> usize {
        let (latch, status) = (self.descriptor.latch.load(), self.descriptor.status.load());
        let writer = latch.is_exclusive() && status.is_open();
        let counted = latch.readers() + status.pins() + u32::from(writer);
        counted as usize + self.announcements(latch).count()
    }
}
