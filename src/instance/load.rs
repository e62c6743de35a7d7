//! The miss path: find a frame, publish it as loading, unlock, and only then read, on this thread
//! or through the disk scheduler.

use std::mem;
use std::sync::Arc;

use super::evict::Need;
use super::files::AttachedFile;
use super::state::{Locked, Victim};
use super::{Core, Operation};
use crate::error::{Error, Result};
use crate::file::PageSink;
use crate::foreign::event;
use crate::frame::{EmptyFrame, Event, Frame, IfDirty, Loading, Owned};
use crate::page_id::{Lsn, PageId};
use crate::replacer::{Access, Arrival};

/// Prefetches are queued this many at a time, so that the disk starts before all have their frames.
const SUBMIT_EVERY: usize = 64;

pub(crate) enum Reservation<'a> {
    /// The caller loads the page.
    Ours(Loading<'a>),
    /// The page is in this frame, or on its way in or out.
    Theirs(Frame<'a>),
    /// A poll or a prefetch would have had to wait for a frame.
    NoFrame,
}

impl Core {
    /// Gives `page` a frame, unless it has one already.
    pub(crate) fn reserve(
        &self,
        file: &AttachedFile,
        page: PageId,
        arrival: Arrival,
        need: Need,
    ) -> Result<Reservation<'_>> {
        let (instance, mut at_hand) = (self.instances.of(page), None);
        loop {
            let mut locked = instance.lock(&self.frames);
            // The lock makes these answers final, since deletion and detachment take it too.
            let found = file.check_live(page).map(|()| locked.find(page));
            if let Some(settled) = found.transpose() {
                at_hand.into_iter().for_each(|empty| self.free.put(empty));
                return settled.map(Reservation::Theirs);
            }
            let mut donor = instance.index;
            let empty = at_hand.or_else(|| self.free.take());
            let victim = empty.map(Victim::Gone).or_else(|| {
                donor = locked.next_donor(self.instances.all());
                (donor == instance.index).then(|| locked.choose_victim(IfDirty::Claim))?
            });
            if let Some(Victim::Gone(empty)) = victim {
                let loading = self.admit(locked, empty, file, page, arrival);
                return Ok(Reservation::Ours(loading));
            }
            drop(locked);
            match self.evictor().take_frame(donor, victim, need)? {
                Some(empty) => at_hand = Some(empty),
                None => return Ok(Reservation::NoFrame),
            }
        }
    }

    /// Enters `page` for the caller to fill, and unlocks its instance.
    #[inline]
    pub(super) fn admit<'a>(
        &'a self,
        mut locked: Locked<'a>,
        empty: EmptyFrame,
        file: &AttachedFile,
        page: PageId,
        arrival: Arrival,
    ) -> Loading<'a> {
        let (instance, loading) = (locked.instance, locked.admit(empty, file, page, arrival));
        drop(locked);
        (self.cleaner).consider(&file.pages, &instance.pressure, &self.free, &self.frames);
        loading
    }

    /// The frame of a page that exists, or `None` if it is not resident.
    pub(crate) fn frame_of(&self, page: PageId) -> Result<Option<Frame<'_>>> {
        let (file, locked) = (self.files.get(page.file())?, self.instances.lock_for(page));
        file.check_live(page).map(|()| locked.find(page))
    }

    /// Inlined, like the calls below it: after a system call, every return is mispredicted.
    #[inline(always)]
    pub(super) fn load<'a>(
        &'a self,
        file: &AttachedFile,
        mut loading: Loading<'a>,
    ) -> Result<Loading<'a>> {
        let outcome = file.pages.read(loading.frame().page(), loading.buffer());
        self.finish_load(loading, outcome)
    }

    /// Ends a read. After a failure, those who waited for the page try for themselves.
    #[inline]
    fn finish_load<'a>(&self, mut loading: Loading<'a>, read: Result<Lsn>) -> Result<Loading<'a>> {
        match read {
            Ok(lsn) => {
                loading.set_lsn(lsn);
                loading.frame().count(Event::Read);
                Ok(loading)
            }
            Err(error) => {
                self.abandon_load(loading);
                event!(self.frames.foreign(), WARN, %error, "a page could not be read");
                Err(error)
            }
        }
    }

    fn abandon_load(&self, loading: Loading<'_>) {
        let mut locked = self.instances.lock_for(loading.frame().page());
        self.free.put(locked.abandon(loading));
    }

    /// A read for the scheduler, after which `done` publishes the page on whatever thread.
    pub(crate) fn queued_read(
        self: &Arc<Self>,
        loading: Loading<'_>,
        done: impl for<'a> FnOnce(&'a Arc<Self>, Result<Loading<'a>>) + Send + 'static,
    ) -> Box<dyn PageSink> {
        let page = loading.frame().page();
        let unfinished = Some((Owned::new(self.clone(), loading), done));
        Box::new(QueuedRead { page, unfinished })
    }

    /// Starts to load those of `pages` that exist and are not resident, for as long as frames are
    /// at hand. Returns how many.
    pub(crate) fn prefetch(self: &Arc<Self>, pages: &[PageId], access: Access) -> usize {
        let mut started = 0;
        for run in pages.chunk_by(|one, next| one.file() == next.file()) {
            let Ok(file) = self.attached(run[0].file()) else {
                continue;
            };
            let (mut reads, mut has_frames) = (Vec::new(), true);
            let ticket = Arc::new(self.prefetches.begin());
            for &page in run.iter().filter(|&&page| self.frames.find(page).is_none()) {
                match self.reserve(&file, page, Arrival::Prefetch(access), Need::Prefetch) {
                    Ok(Reservation::Ours(loading)) => {
                        loading.frame().count(Event::Prefetch);
                        // Whoever asks for a page that fails here reads it again, and gets the error.
                        let ticket = ticket.clone();
                        reads.push(self.queued_read(loading, move |_, loaded| {
                            drop(loaded.map(Loading::publish));
                            drop(ticket);
                        }));
                        self.instances.observe(page, Operation::Prefetch, access);
                        started += 1;
                    }
                    Ok(Reservation::Theirs(_))
                    | Err(Error::PageNotFound(_) | Error::FileNotAttached(_)) => {}
                    no_frame => {
                        let _ = no_frame.map_err(|error| self.writer.report_later(error));
                        has_frames = false;
                        break;
                    }
                }
                if reads.len() == SUBMIT_EVERY {
                    file.pages.read_many(mem::take(&mut reads));
                }
            }
            file.pages.read_many(reads);
            if !has_frames {
                break;
            }
        }
        started
    }
}

/// A frame on its way through the scheduler.
struct QueuedRead<F> {
    page: PageId,
    unfinished: Option<(Owned<Loading<'static>, Core>, F)>,
}

impl<F> PageSink for QueuedRead<F>
where
    F: for<'a> FnOnce(&'a Arc<Core>, Result<Loading<'a>>) + Send + 'static,
{
    fn page(&self) -> PageId {
        self.page
    }

    fn buffer(&mut self) -> &mut [u8] {
        (self.unfinished.as_mut()).map_or(&mut [], |(loading, _)| loading.buffer())
    }

    fn complete(mut self: Box<Self>, outcome: Result<Lsn>) {
        if let Some((loading, done)) = self.unfinished.take() {
            loading.consume(|core, loading| done(core, core.finish_load(loading, outcome)));
        }
    }
}

impl<F> Drop for QueuedRead<F> {
    fn drop(&mut self) {
        if let Some((loading, _done)) = self.unfinished.take() {
            loading.consume(|core, loading| core.abandon_load(loading));
        }
    }
}
