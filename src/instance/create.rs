//! Making a new page, for a caller that blocks and for a task.

use std::sync::Arc;

use super::Core;
use super::evict::Need;
use super::fetch::zeroed;
use super::files::AttachedFile;
use super::load::Reservation;
use crate::error::Result;
use crate::file::Layout;
use crate::frame::{EmptyFrame, Exclusive, Hold, Holder, IfDirty};
use crate::page_id::{FileId, PageId};
use crate::replacer::{Access, Arrival};

/// A page that has just been allocated.
pub(crate) enum Creation<'a> {
    Latched(Exclusive<'a>),
    /// A prefetch, or a caller that knew its id, was faster to give it a frame.
    Resident(PageId),
}

/// Stands for one of the frames that are set aside, which may have been taken meanwhile. Dropping it
/// makes one of them free.
pub(crate) struct Earmark(Arc<Core>);

impl Drop for Earmark {
    fn drop(&mut self) {
        if let Some(empty) = self.0.free.take_set_aside() {
            self.0.free.put(empty);
        }
    }
}

impl Core {
    /// Allocates a page, `wanted` or else the lowest free one, and returns it zeroed and latched.
    pub(crate) fn create(
        &self,
        file: FileId,
        wanted: Option<PageId>,
        holder: Holder,
    ) -> Result<Exclusive<'_>> {
        let files = self.files.current();
        let file = files.get(file)?;
        let attached = file.keep_attached()?;
        // A plain file cannot take a page back, so there the frame comes first.
        let mut at_hand = None;
        if file.pages.layout() == Layout::Plain {
            let donor = self.instances.of(file.pages.next_appended()?).index;
            at_hand = self.evictor().take_frame(donor, None, Need::Demand)?;
        }
        let creation = self.allocate(file, wanted, holder, at_hand)?;
        drop(attached);
        match creation {
            Creation::Latched(latch) => Ok(latch),
            Creation::Resident(page) => self
                .fetch_new(page, holder)
                .inspect_err(|_| self.abandon(page)),
        }
    }

    /// A task's [`create`](Self::create). `None`, with nothing allocated, if it would have to wait.
    pub(crate) fn try_create(&self, file: FileId) -> Result<Option<Creation<'_>>> {
        let files = self.files.current();
        let file = files.get(file)?;
        file.pages.check_writable()?;
        let Some(_attached) = file.try_keep_attached()? else {
            return Ok(None);
        };
        let donor = self.instances.next_in_turn();
        let at_hand = self.evictor().take_frame(donor, None, Need::Poll)?;
        (at_hand.map(|empty| self.allocate(file, None, Holder::Anyone, Some(empty)))).transpose()
    }

    /// Waits for what [`try_create`](Self::try_create) would not: a detach, and a frame.
    pub(crate) fn prepare_to_create(self: &Arc<Self>, file: FileId) -> Result<Earmark> {
        drop(self.files.get(file)?.keep_attached()?);
        let donor = self.instances.next_in_turn();
        if let Some(empty) = self.evictor().take_frame(donor, None, Need::Demand)? {
            self.free.set_aside(empty);
        }
        Ok(Earmark(self.clone()))
    }

    /// The caller keeps the file attached. It waits for no latch, and only for a frame that is not
    /// `at_hand`.
    fn allocate(
        &self,
        file: &AttachedFile,
        wanted: Option<PageId>,
        holder: Holder,
        mut at_hand: Option<EmptyFrame>,
    ) -> Result<Creation<'_>> {
        let allocated = match wanted {
            Some(page) => file.pages.allocate_at(page).map(|()| page),
            None => file.pages.allocate(),
        };
        let give_back = |empty: EmptyFrame| self.free.put(empty);
        let page = allocated.inspect_err(|_| at_hand.take().into_iter().for_each(give_back))?;

        let arrival = Arrival::Demand(Access::Normal);
        let reserved = self.reserve(file, page, arrival, Need::Demand, at_hand);
        let reserved = reserved.inspect_err(|_| self.abandon(page))?;
        let creation = match reserved {
            // Another thread may have used the page, from its allocation until it had this frame.
            Reservation::Ours(loading) if !file.pages.is_blank(page) => {
                self.abandon_load(loading);
                Creation::Resident(page)
            }
            Reservation::Ours(loading) => {
                Creation::Latched(Exclusive::from_load(zeroed(loading), holder))
            }
            Reservation::Theirs(_) => Creation::Resident(page),
            Reservation::NoFrame => unreachable!("a demand waits for its frame"),
        };
        if let Creation::Latched(_) = creation {
            self.observe_new(page);
        }
        Ok(creation)
    }

    /// Frees a new page that its caller never got. One that another has changed stays, and one
    /// that cannot be freed stays zeroed.
    pub(crate) fn abandon(&self, page: PageId) {
        if let Ok(file) = self.files.get(page.file()) {
            let free = || match file.pages.is_blank(page) {
                true => file.pages.free(page),
                false => Ok(()),
            };
            let _ = (self.remover()).drop_page(&file, page, IfDirty::Refuse, free);
        }
    }
}
