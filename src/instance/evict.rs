//! Getting a frame when none is free.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::files::FileSet;
use super::free_list::FreeList;
use super::set::Instances;
use super::state::Victim;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::foreign::event;
use crate::frame::{Claimed, EmptyFrame, Event, Frame, IfDirty, Obstacle};
use crate::page_id::PageId;
use crate::replacer::Departure;
use crate::sync::thread;

/// How many dirty pages a shrinking pool writes together.
const SHRINK_BATCH: usize = 128;
/// How many other dirty pages a miss tries when its victim cannot be written.
const OTHER_VICTIMS: usize = 4;
/// How long to wait for one frame's I/O before looking at the others again.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(2);

/// What the frame is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Demand,
    /// A task's demand, on a thread that must not wait for I/O.
    Poll,
    /// Worth a write, but neither a wait nor a search.
    Prefetch,
    /// Many more will follow, and free frames are of no use.
    Shrink,
}

#[derive(Clone, Copy)]
pub(crate) struct Evictor<'a> {
    pub(super) instances: &'a Instances,
    pub(super) free: &'a FreeList,
    pub(super) files: &'a FileSet,
    pub(super) writer: &'a Writer,
}

impl<'a> Evictor<'a> {
    pub(super) fn demand_frame(self, donor: usize) -> Result<EmptyFrame> {
        let empty = self.take_frame(donor, None, Need::Demand)?;
        Ok(empty.expect("a demand waits for its frame"))
    }

    /// A frame, preferably of the instance `donor` or the `victim` already chosen there. Only a
    /// demand is sure to get one.
    pub(super) fn take_frame(
        self,
        donor: usize,
        mut victim: Option<Victim<'a>>,
        need: Need,
    ) -> Result<Option<EmptyFrame>> {
        let claimed = loop {
            victim = match victim.or_else(|| self.find_victim(donor, IfDirty::Claim, need)) {
                Some(Victim::Gone(empty)) => return Ok(Some(empty)),
                Some(Victim::Dirty(claimed)) if need != Need::Poll => break claimed,
                None if need == Need::Demand => self.last_resort()?,
                _ => return Ok(None),
            };
        };
        let page = claimed.frame().page();
        match self.write_and_evict(claimed, (need == Need::Shrink).then_some(SHRINK_BATCH)) {
            Err(error) if need == Need::Demand => {
                self.find_unaffected(page, error, donor).map(Some)
            }
            written => written.map(Some),
        }
    }

    /// A frame instead of that of the `failed` victim: one page or file must not stop every miss.
    #[cold]
    fn find_unaffected(self, failed: PageId, error: Error, donor: usize) -> Result<EmptyFrame> {
        let clean = self.find_victim(donor, IfDirty::Refuse, Need::Demand);
        let mut next = clean.or_else(|| self.free.take_set_aside().map(Victim::Gone));
        let mut failures = vec![(failed, error)];
        while failures.len() <= OTHER_VICTIMS {
            // The pages of other files first, and postponed ones last.
            let sweep = |round| {
                self.sweep(|it, is_due| {
                    (round > 0 || it.page().file() != failed.file())
                        && (round > 1 || is_due)
                        && failures.iter().all(|failure| is_spared(it, failure))
                })
            };
            let taken = match next.take().or_else(|| (0..3).find_map(sweep)) {
                Some(Victim::Gone(empty)) => Ok(empty),
                Some(Victim::Dirty(claimed)) => {
                    let page = claimed.frame().page();
                    (self.write_and_evict(claimed, Some(1))).map_err(|error| (page, error))
                }
                None => break,
            };
            if let Ok(empty) = taken.map_err(|failure| failures.push(failure)) {
                self.writer.report_later(failures.swap_remove(0).1);
                return Ok(empty);
            }
        }
        Err(failures.swap_remove(0).1)
    }

    pub(super) fn find_victim(
        self,
        donor: usize,
        if_dirty: IfDirty,
        need: Need,
    ) -> Option<Victim<'a>> {
        let searches = matches!(need, Need::Demand | Need::Shrink);
        let free = (need != Need::Shrink).then(|| self.free.take());
        let passed_over = Cell::new(false);
        let if_due = |_: Frame<'_>, is_due: bool| {
            passed_over.update(|any| any || !is_due && if_dirty == IfDirty::Claim);
            is_due
        };
        let victim = free.flatten().map(Victim::Gone).or_else(|| {
            self.instances.lock_each_from(donor).find_map(|mut locked| {
                let chosen = locked.choose_victim(if_dirty);
                chosen.or_else(|| searches.then(|| locked.sweep(if_dirty, if_due))?.ok())
            })
        });
        victim.or_else(|| passed_over.get().then(|| self.sweep(|_, _| true))?)
    }

    fn sweep(self, wanted: impl Fn(Frame<'_>, bool) -> bool) -> Option<Victim<'a>> {
        let mut each = self.instances.lock_each_from(self.instances.next_in_turn());
        each.find_map(|mut locked| locked.sweep(IfDirty::Claim, &wanted).ok())
    }

    /// Follows a search that found nothing. `None` means that another search is worthwhile.
    #[cold]
    fn last_resort(self) -> Result<Option<Victim<'a>>> {
        // A shrink would never end if each miss that finds the others in I/O took a frame back.
        let has_waited = self.free.is_shrinking() && self.wait_for_io();
        if !has_waited && let Some(empty) = self.free.take_set_aside() {
            return Ok(Some(Victim::Gone(empty)));
        }
        if !has_waited && !self.wait_for_io() {
            let mut halt = self.instances.halt();
            match (halt.victim(), self.free.capacity()) {
                (Ok(victim), _) => return Ok(Some(victim)),
                (Err(held), frames) if held >= frames => return Err(Error::AllPinned { frames }),
                // A frame is free, in I/O, or between two pages.
                _ => {}
            }
        }
        thread::yield_now();
        Ok(None)
    }

    /// Waits a little for a frame that is busy with I/O. False if there is none.
    pub(super) fn wait_for_io(self) -> bool {
        let is_busy = |frame: &Frame<'_>| frame.visible_obstacle() == Some(Obstacle::Busy);
        let (busy, start) = (self.instances.frames().iter().find(is_busy), Instant::now());
        let is_late = || !cfg!(loom) && start.elapsed() >= LOOK_AGAIN_AFTER;
        busy.map(|frame| frame.wait_for_io(is_late)).is_some()
    }

    /// With the next victims, up to `batch` pages in all, or else as many as suit its file.
    #[inline(always)]
    fn write_and_evict(self, mut claimed: Claimed<'_>, batch: Option<usize>) -> Result<EmptyFrame> {
        let (frame, page) = (claimed.frame(), claimed.frame().page());
        let files = self.files.current();
        let file = &files.get(page.file())?.pages;
        let written = if let Some(batch) = batch.or_else(|| file.eviction_batch()) {
            let next = self.instances.lock_for(page).victims_to_clean(batch * 2);
            self.writer.write_victim_with(&claimed, next, batch)
        } else {
            self.writer.write_victim(file, &mut claimed)
        };
        written.inspect_err(|_| self.instances.lock_for(page).postpone(frame))?;
        frame.count(Event::DirtyEviction);
        event!(self.instances.frames().foreign(), TRACE, %page, "an eviction had to write");
        Ok((self.instances.lock_for(page)).remove(claimed, Departure::Evicted))
    }
}

/// Whether the write of the page in `frame` may succeed, after that of another has failed so.
fn is_spared(frame: Frame<'_>, (failed, error): &(PageId, Error)) -> bool {
    match error {
        Error::Log { lsn, .. } => frame.lsn() < *lsn,
        _ if frame.page().file() != failed.file() => true,
        _ => frame.page() != *failed && error.may_be_of_one_place(),
    }
}
