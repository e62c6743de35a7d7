//! The miss path: find a frame, publish it as loading, unlock, and only then read.

use super::evict::{Need, Victim};
use super::state::State;
use super::{AttachedFile, Core, Event};
use crate::error::Result;
use crate::file::Layout;
use crate::frame::{EmptyFrame, Exclusive, Frame, Hold, IfDirty, Loading, Request, Tracking};
use crate::page_id::{FileId, Lsn, PageId};
use crate::replacer::{Access, Arrival, Departure};

pub(super) enum Reservation<'a> {
    /// The caller loads the page.
    Ours(Loading<'a>),
    /// The page is in this frame, or on its way in or out.
    Theirs(Frame<'a>),
    /// A prefetch would have had to wait for a frame.
    NoFrame,
}

impl Core {
    /// Gives `page` a frame, `at_hand` if there is one, unless it has a frame already.
    pub(super) fn reserve(
        &self,
        file: &AttachedFile,
        page: PageId,
        arrival: Arrival,
        mut at_hand: Option<EmptyFrame>,
    ) -> Result<Reservation<'_>> {
        let home = self.home(page);
        loop {
            let mut state = home.lock();
            if let Some(settled) = self.without_loading(&state, file, page) {
                if let Some(empty) = at_hand {
                    self.spare.put(&self.frames, empty);
                }
                return settled;
            }
            let mut donor = home.index;
            let empty = at_hand.or_else(|| self.spare.take_for(&self.frames, page));
            let victim = empty.map(Victim::Gone).or_else(|| {
                donor = state.balance.next_donor(home, &self.instances);
                (donor == home.index).then(|| self.ask_policy(&mut state, IfDirty::Claim))?
            });
            let victim = match victim {
                Some(Victim::Gone(empty)) => {
                    let loading = self.enter(&mut state, empty, file, page, arrival);
                    drop(state);
                    self.consider_cleaning(home);
                    return Ok(Reservation::Ours(loading));
                }
                dirty_or_none => dirty_or_none,
            };
            drop(state);
            let need = match arrival {
                Arrival::Demand(_) => Need::Demand,
                Arrival::Prefetch(_) => Need::Prefetch,
            };
            match self.take_frame(donor, victim, need)? {
                Some(empty) => at_hand = Some(empty),
                None => return Ok(Reservation::NoFrame),
            }
        }
    }

    /// The outcome for a page that must not, or need not, be loaded. The instance's lock makes it
    /// final, since deletion and detachment take that lock too.
    fn without_loading(
        &self,
        _locked: &State,
        file: &AttachedFile,
        page: PageId,
    ) -> Option<Result<Reservation<'_>>> {
        match file.check_live(page) {
            Ok(()) => self.find(page).map(Reservation::Theirs).map(Ok),
            Err(error) => Some(Err(error)),
        }
    }

    /// Inlined, like the calls below it: after a system call, every return is mispredicted.
    #[inline(always)]
    pub(super) fn load<'a>(
        &'a self,
        file: &AttachedFile,
        mut loading: Loading<'a>,
    ) -> Result<Loading<'a>> {
        let (page, account) = (loading.frame().page(), loading.frame().account());
        let outcome = file.pages.read(page, loading.buffer());
        self.counters.count(account, Event::Miss);
        self.finish_load(loading, outcome)
    }

    /// Ends a read. After a failure, those who waited for the page try for themselves.
    #[inline]
    pub(super) fn finish_load<'a>(
        &'a self,
        mut loading: Loading<'a>,
        outcome: Result<Lsn>,
    ) -> Result<Loading<'a>> {
        let frame = loading.frame();
        match outcome {
            Ok(lsn) => {
                loading.set_lsn(lsn);
                self.counters.count(frame.account(), Event::Read);
                Ok(loading)
            }
            Err(error) => {
                self.abandon_load(loading);
                tracing::warn!(%error, "a page could not be read");
                Err(error)
            }
        }
    }

    pub(super) fn abandon_load(&self, loading: Loading<'_>) {
        let mut state = self.home(loading.frame().page()).lock();
        self.leave(&mut state, loading.frame(), Departure::Dropped);
        self.spare.put(&self.frames, loading.abandon());
    }

    /// Allocates a page, `wanted` or else the lowest free one, and returns it zeroed and latched.
    pub(crate) fn create(
        &self,
        file: FileId,
        wanted: Option<PageId>,
        tracking: Tracking,
    ) -> Result<Exclusive<'_>> {
        let files = self.files.current();
        let file = files.get(file)?;
        let attached = file.keep_attached()?;
        // A plain file cannot take a page back, so there the frame comes first.
        let at_hand = match file.pages.layout() {
            Layout::Plain => self.frame_for_append(file)?,
            _ => None,
        };
        let allocated = match wanted {
            Some(page) => file.pages.allocate_at(page).map(|()| page),
            None => file.pages.allocate(),
        };
        match (allocated, at_hand) {
            (Ok(page), at_hand) => self.hold_new(file, attached, page, at_hand, tracking),
            (Err(error), at_hand) => {
                at_hand
                    .into_iter()
                    .for_each(|empty| self.spare.put(&self.frames, empty));
                Err(error)
            }
        }
    }

    fn frame_for_append(&self, file: &AttachedFile) -> Result<Option<EmptyFrame>> {
        let next = file.pages.next_appended()?;
        let spare = self.spare.take_for(&self.frames, next).map(Victim::Gone);
        self.take_frame(self.home(next).index, spare, Need::Demand)
    }

    /// Latches a page that was just allocated, or else frees it again.
    fn hold_new(
        &self,
        file: &AttachedFile,
        attached: impl Sized,
        page: PageId,
        at_hand: Option<EmptyFrame>,
        tracking: Tracking,
    ) -> Result<Exclusive<'_>> {
        let latch = match self.reserve(file, page, Arrival::Demand(Access::Normal), at_hand) {
            Ok(Reservation::Ours(loading)) => Ok(Exclusive::from_load(zeroed(loading), tracking)),
            // A prefetch, or a reader of a stale id, was faster.
            Ok(_) => {
                drop(attached);
                self.fetch_blocking(page, tracking, Access::Normal)
            }
            Err(error) => Err(error),
        };
        latch.inspect_err(|_| drop(self.delete_from(file, page)))
    }

    /// Latches a page and zeroes it, without reading it.
    pub(crate) fn overwrite(&self, page: PageId) -> Result<Exclusive<'_>> {
        let request = Request::blocking(page, Tracking::Thread);
        loop {
            let mut was_resident = true;
            let latch = self.fetch_or::<Exclusive<'_>>(request, Access::Normal, |_, loading| {
                self.counters.count(loading.frame().account(), Event::Miss);
                was_resident = false;
                Ok(zeroed(loading))
            })?;
            if let Some(mut latch) = latch {
                if was_resident {
                    latch.blank();
                }
                return Ok(latch);
            }
        }
    }
}

fn zeroed(mut loading: Loading<'_>) -> Loading<'_> {
    loading.buffer().fill(0);
    loading.set_lsn(Lsn::NONE);
    loading
}
