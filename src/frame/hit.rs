//! The hit path: one attempt at a resident page, with no lock, no wait and no retry.
//!
//! Every call takes the same steps: find a vacant slot of the thread, look the page up, take the
//! hold, count the hit. After `None` the general path starts again. When pages miss the processor's
//! caches, the instruction count here decides how many of those misses overlap.

use std::hint::cold_path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::hold::acquire::{Refusal, Request};
use super::hold::lifecycle::Loading;
use super::hold::{Exclusive, Pinned, Shared};
use super::state::descriptor::Descriptor;
use super::table::{Entry, Key};
use super::threads::counters::{Account, Event};
use super::threads::rows::{Holder, Mode, Row};
use super::wait::finish_now;
use super::{Frame, Frames};
use crate::memory::PageBytes;
use crate::page_id::PageId;
use crate::replacer::{Access, Clock};

/// What a request means to the policy and the statistics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Usage {
    Access(Access),
    /// Nothing: the caller's pin was the access.
    Uncounted,
}

impl Usage {
    pub(crate) const NORMAL: Self = Self::Access(Access::Normal);
}

/// What a request can end with.
pub(crate) trait Hold<'a>: Sized {
    /// Whether it can change the page.
    const WRITES: bool = false;

    /// The hit path.
    fn hit(frames: &'a Frames, page: PageId, holder: Holder, usage: Usage) -> Option<Self>;

    /// The general path, for a request that does not yield.
    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal>;

    /// Publishes a page that was just loaded, already held.
    fn from_load(loading: Loading<'a>, holder: Holder) -> Self;

    /// Follows the general path, so that the next hits need not take it.
    fn renew_bias(&self) {}

    fn frame(&self) -> Frame<'a>;
}

impl<'a> Hold<'a> for Shared<'a> {
    #[inline(always)]
    fn hit(frames: &'a Frames, page: PageId, holder: Holder, usage: Usage) -> Option<Self> {
        let row = frames.rows.own();
        let slot = row.vacant_reader_slot(holder)?;
        // A normal access also needs the policy to have seen the page in this tick.
        let current = Key::new(page, frames.clock.stamp());
        let admits = |key: Key| match usage {
            Usage::NORMAL => key == current,
            _ => key.is_for(page) && key.is_biased(),
        };
        let (entry, key) = frames.look_up(page, admits)?;

        if let Some(key) = key {
            slot.announce(page, holder);
            if let Some((id, account)) = entry.confirm(key)
                && let Some(hit) = Hit::next(row, account, usage)
            {
                hit.count();
                return Some(Self::announced(frames, slot, frames.bytes(id, account)));
            }
            cold_path();
            frames.withdraw_announcement(slot);
            return None;
        }

        let found = frames.examine(row, entry, (page, usage), |it| it.latch.load())?;
        let (frame, seen) = (found.frame, found.seen);
        // The gate does not matter: a reader keeps no starving waiter from its turn.
        if !seen.admits_counted() || !frame.descriptor.latch.try_add_reader(seen) {
            return None;
        }
        slot.fill(page, Mode::Counted, holder);
        found.hit.count();
        Some(Self::counted(frame, Some(slot), found.bytes))
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        finish_now(frame.read(request))
    }

    fn from_load(loading: Loading<'a>, holder: Holder) -> Self {
        let frame = loading.open_with(|latch| latch.share_loaded(1));
        Self::noted(frame, holder)
    }

    fn renew_bias(&self) {
        let frame = self.frame();
        // A writer may begin to wait just now. It revokes again once it has seen this latch end.
        if self.is_counted() && frame.descriptor.latch.load().admits_bias() {
            let stamp = frame.frames.clock.stamp_for(frame.history());
            frame.frames.table.bias(frame.page(), frame.id(), stamp);
        }
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'a> {
        self.latched_frame()
    }
}

impl<'a> Hold<'a> for Exclusive<'a> {
    const WRITES: bool = true;

    #[inline(always)]
    fn hit(frames: &'a Frames, page: PageId, holder: Holder, usage: Usage) -> Option<Self> {
        let row = frames.rows.own();
        let slot = row.vacant_reader_slot(holder)?;
        let (entry, _) = frames.look_up(page, |_| false)?;
        let found = frames.examine(row, entry, (page, usage), |it| it.latch.load())?;
        let (frame, seen) = (found.frame, found.seen);
        let latch = &frame.descriptor.latch;
        if !seen.is_idle() || !latch.try_lock_idle(seen) {
            return None;
        }
        // Only now, since a save can come and go until the latch is ours.
        if !frame.descriptor.status.peek().is_dirty_and_ungated() {
            cold_path();
            frame.unlock();
            return None;
        }
        slot.fill(page, Mode::Exclusive, holder);
        found.hit.count();
        Some(Self::new(
            frame,
            Some(slot),
            found.bytes,
            seen.after_write(),
        ))
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        finish_now(frame.write(request))
    }

    fn from_load(loading: Loading<'a>, holder: Holder) -> Self {
        Self::noted(loading.open_with(|latch| latch.lock_loaded()), holder)
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'a> {
        self.frame
    }
}

impl<'a> Hold<'a> for Pinned<'a> {
    #[inline(always)]
    fn hit(frames: &'a Frames, page: PageId, holder: Holder, usage: Usage) -> Option<Self> {
        let row = frames.rows.own();
        let slot = row.vacant_reader_slot(holder)?;
        let (entry, _) = frames.look_up(page, |_| false)?;
        let found = frames.examine(row, entry, (page, usage), |it| it.status.load())?;
        if !found.seen.admits_pin() || !found.frame.descriptor.status.try_pin(found.seen) {
            return None;
        }
        slot.fill(page, Mode::Pinned, holder);
        found.hit.count();
        Some(Self::new(found.frame, Some(slot)))
    }

    fn acquire(frame: Frame<'a>, request: Request) -> Result<Self, Refusal> {
        frame.try_pin(request.page)?;
        Ok(Self::new(frame, frame.note(Mode::Pinned, request.holder)))
    }

    fn from_load(loading: Loading<'a>, _: Holder) -> Self {
        let pin = loading.pin();
        loading.publish();
        pin
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'a> {
        self.frame
    }
}

impl Frames {
    /// The page's entry, and its key if that `admits` an announced reader.
    #[inline(always)]
    fn look_up(
        &self,
        page: PageId,
        admits: impl Fn(Key) -> bool,
    ) -> Option<(Entry<'_>, Option<Key>)> {
        let buckets = self.table.for_hits();
        let entry = buckets.likely_entry(page);
        let key = entry.key();
        if admits(key) {
            return Some((entry, Some(key)));
        } else if key.is_for(page) {
            return Some((entry, None));
        }
        cold_path();
        let entry = buckets.nearby_entry(page)?;
        Some((entry, Some(entry.key()).filter(|key| admits(*key))))
    }

    /// Loads a `word` of the entry's descriptor, and then checks the rest.
    #[inline(always)]
    fn examine<'a, W>(
        &'a self,
        row: &'a Row,
        entry: Entry<'_>,
        (page, usage): (PageId, Usage),
        word: impl Fn(&Descriptor) -> W,
    ) -> Option<Found<'a, W>> {
        let id = entry.frame();
        // SAFETY: an entry names only frames that have a descriptor.
        let descriptor = unsafe { self.descriptors.get_unchecked(id.index()) };
        let frame = Frame {
            frames: self,
            descriptor,
        };
        let seen = word(descriptor);
        if frame.page() != page {
            return None;
        }
        if let Usage::Access(access) = usage
            && !self.clock.has_seen(frame.history(), access)
        {
            return None;
        }
        let account = frame.account();
        let (hit, bytes) = (Hit::next(row, account, usage)?, self.bytes(id, account));
        Some(Found {
            frame,
            seen,
            hit,
            bytes,
        })
    }
}

/// A frame that held the page, which the policy had seen, if the word's version still stands.
struct Found<'a, W> {
    frame: Frame<'a>,
    seen: W,
    hit: Hit<'a>,
    bytes: PageBytes<'a>,
}

/// A hit that is about to be counted, in a counter that only the calling thread writes.
struct Hit<'a>(Option<(&'a AtomicU64, u64)>);

impl<'a> Hit<'a> {
    /// `None` for the one in many that the clock must hear of. `row` has had a vacant slot.
    #[inline(always)]
    fn next(row: &'a Row, account: Account, usage: Usage) -> Option<Self> {
        if usage == Usage::Uncounted {
            return Some(Self(None));
        }
        // SAFETY: only a row that was once registered has a vacant slot, and accounts come from descriptors.
        let counter = unsafe { row.hit_counter(account) };
        let count = counter.load(Relaxed) + 1;
        (count % Clock::HITS_PER_NOTE != 0).then_some(Self(Some((counter, count))))
    }

    #[inline(always)]
    fn count(self) {
        if let Some((counter, count)) = self.0 {
            counter.store(count, Relaxed);
        }
    }
}

impl Frame<'_> {
    /// Counts a hit of the general path.
    pub(crate) fn count_hit(self) {
        let Some(row) = self.frames.rows.registered() else {
            return self.count(Event::Hit);
        };
        // SAFETY: the row is registered, and the account is a descriptor's.
        let counter = unsafe { row.hit_counter(self.account()) };
        let count = counter.load(Relaxed) + 1;
        counter.store(count, Relaxed);
        if count % Clock::HITS_PER_NOTE == 0 {
            self.frames.clock.note_hits();
        }
    }
}
