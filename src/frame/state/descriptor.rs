//! What the pool knows about one frame: one cache line that lives as long as the pool.

// Fields that are set once a page, before it is published, and advisory ones stay out of loom's
// sight: each would multiply the states of every model.
use std::sync::atomic::AtomicU32;

use super::latch::Latch;
use super::status::Status;
use crate::frame::{Account, Frame};
use crate::memory::{PageBytes, ZeroValid};
use crate::page_id::{Lsn, PageId};
use crate::replacer::History;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Default)]
#[repr(C, align(64))]
pub struct Descriptor {
    pub latch: Latch,
    pub status: Status,
    /// Set, like `account` and `slot`, while the frame is empty. A reader loads it after `latch` or
    /// `status` and trusts it if that word's version still stands afterwards.
    page: AtomicU64,
    account: AtomicU32,
    slot: AtomicU32,
    /// Protected by the latch.
    pub lsn: AtomicU64,
    /// The first LSN that was set since the last save began, or 0.
    pub first_lsn: AtomicU64,
    history: History,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Descriptor>() == 64);

// SAFETY: it consists of atomic integers. Zero is an empty frame.
unsafe impl ZeroValid for Descriptor {}

/// What stays the same while a page is in a frame.
#[derive(Clone, Copy)]
pub(crate) struct PageInfo {
    pub(crate) page: PageId,
    pub(crate) account: Account,
    /// Its place in its instance.
    pub(crate) slot: u32,
    pub(crate) read_only: bool,
}

impl<'a> Frame<'a> {
    /// The page that the frame holds, or held last.
    #[inline(always)]
    pub(crate) fn page(self) -> PageId {
        // Pairs with `store_info`: a checkpoint that finds another page follows the last one's write.
        self.descriptor.page.load(Acquire).into()
    }

    #[inline(always)]
    pub(in crate::frame) fn account(self) -> Account {
        Account::from_bits(self.descriptor.account.load(Relaxed))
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

    pub(in crate::frame) fn store_info(self, info: PageInfo) {
        // Counting a hit relies on this.
        assert!(self.frames.counters.has(info.account));
        self.descriptor.page.store(info.page.into(), Release);
        self.descriptor.account.store(info.account.bits(), Relaxed);
        self.descriptor.slot.store(info.slot, Relaxed);
    }

    #[inline(always)]
    pub(in crate::frame) fn usable_bytes(self) -> PageBytes<'a> {
        self.frames.bytes(self.id(), self.account())
    }

    /// With the file's trailer.
    pub(in crate::frame) fn all_bytes(self) -> PageBytes<'a> {
        self.frames.bytes(self.id(), Account::new(0, false))
    }

    /// Whether the storage lacks some change of the page.
    pub(crate) fn is_unsaved(self) -> bool {
        self.descriptor.status.load().is_unsaved()
    }

    /// Whether the pool is loading, writing or evicting the page.
    pub(crate) fn is_in_io(self) -> bool {
        self.descriptor.status.load().is_busy()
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
        (latch.readers() + status.pins() + u32::from(writer)) as usize + self.announced_readers()
    }

    /// Costs a cache line for each thread, if the page is biased.
    pub(in crate::frame) fn announced_readers(self) -> usize {
        match self.descriptor.latch.load().is_biased() {
            true => self.frames.rows.announcements(self.page()).count(),
            false => 0,
        }
    }
}
