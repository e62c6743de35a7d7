//! Making a new page, for a caller that blocks and for a task.
//!
//! The frame comes first, and the page becomes live under the lock with which it enters that frame.
//! So nobody uses a page before its creator, and a creation that fails has allocated nothing.

use std::sync::Arc;

use super::evict::Need;
use super::files::AttachedFile;
use super::{Core, Operation};
use crate::error::Result;
use crate::file::NewPage;
use crate::frame::{EmptyFrame, Exclusive, Hold, Holder};
use crate::page_id::FileId;
use crate::replacer::{Access, Arrival};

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
    /// Allocates a page, and returns it zeroed and latched.
    pub(crate) fn create(
        &self,
        file: FileId,
        wanted: NewPage,
        holder: Holder,
    ) -> Result<Exclusive<'_>> {
        let files = self.enter()?.files.current();
        let file = files.get(file)?;
        let _attached = file.keep_attached()?;
        let empty = match self.free.take() {
            Some(empty) => empty,
            None => {
                // This also spares a victim if the request will be refused.
                let likely = file.pages.next_free(wanted)?;
                let donor = (self.instances.lock_for(likely)).next_donor(self.instances.all());
                self.evictor().demand_frame(donor)?
            }
        };
        self.create_in(empty, file, wanted, holder)
    }

    /// A task's [`create`](Self::create). `None`, with nothing allocated, if it would have to wait.
    pub(crate) fn try_create(&self, file: FileId) -> Result<Option<Exclusive<'_>>> {
        let files = self.files.current();
        let file = files.get(file)?;
        file.pages.check_writable()?;
        let Some(_attached) = file.try_keep_attached()? else {
            return Ok(None);
        };
        let donor = self.instances.next_in_turn();
        let empty = self.evictor().take_frame(donor, None, Need::Poll)?;
        (empty.map(|empty| self.create_in(empty, file, NewPage::Lowest, Holder::Anyone)))
            .transpose()
    }

    /// Waits for what [`try_create`](Self::try_create) would not: a detach, and a frame.
    pub(crate) fn prepare_to_create(self: &Arc<Self>, file: FileId) -> Result<Earmark> {
        drop(self.files.get(file)?.keep_attached()?);
        let donor = self.instances.next_in_turn();
        self.free.set_aside(self.evictor().demand_frame(donor)?);
        Ok(Earmark(self.clone()))
    }

    /// The caller keeps the file attached.
    fn create_in(
        &self,
        empty: EmptyFrame,
        file: &AttachedFile,
        wanted: NewPage,
        holder: Holder,
    ) -> Result<Exclusive<'_>> {
        let lock = |page| (page, self.instances.lock_for(page));
        let (page, locked) = match file.pages.allocate(wanted, lock) {
            Ok(allocated) => allocated,
            Err(error) => {
                self.free.put(empty);
                return Err(error);
            }
        };
        let loading = self.admit(locked, empty, file, page, Arrival::Demand(Access::Normal));
        Ok(self.blank(Exclusive::from_load(loading, holder), Operation::Create))
    }
}
