//! Taking pages out of the pool for another reason than eviction.

use super::state::State;
use super::{AttachedFile, Core};
use crate::error::{Error, Result};
use crate::frame::{Claimed, Frame, IfDirty, Obstacle};
use crate::page_id::{FileId, PageId};
use crate::replacer::Departure;
use crate::sync::{MutexGuard, Spin};

impl Core {
    pub(crate) fn delete(&self, page: PageId) -> Result<()> {
        self.delete_from(&*self.attached(page.file())?, page)
    }

    pub(super) fn delete_from(&self, file: &AttachedFile, page: PageId) -> Result<()> {
        self.drop_page(file, page, || file.pages.free(page))
    }

    pub(crate) fn discard(&self, page: PageId) -> Result<()> {
        self.drop_page(&*self.attached(page.file())?, page, || Ok(()))
    }

    /// Drops `page`, with any changes, if `commit` succeeds. No fetch comes between the two.
    fn drop_page(
        &self,
        file: &AttachedFile,
        page: PageId,
        commit: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let spin = Spin::default();
        loop {
            let mut state = self.home(page).lock();
            file.check_live(page)?;
            let Some(frame) = self.find(page) else {
                return commit();
            };
            match frame.claim(IfDirty::Claim) {
                Ok(claimed) => {
                    commit()?;
                    self.drop_claimed(&mut state, claimed);
                    return Ok(());
                }
                Err(Obstacle::Busy) => drop(state),
                Err(_) => return Err(Error::PagePinned(page)),
            }
            frame.wait_for_io(|| false);
            spin.relax();
        }
    }

    fn drop_claimed(&self, state: &mut State, claimed: Claimed<'_>) {
        let empty = self.expel(state, claimed, Departure::Dropped);
        self.spare.put(&self.frames, empty);
    }

    pub(crate) fn set_page_count(&self, id: FileId, pages: u64) -> Result<()> {
        let file = self.attached(id)?;
        let _attached = file.keep_attached()?;
        let drop_cached =
            |commit: &mut dyn FnMut()| self.drop_pages(&file, pages, IfDirty::Claim, commit);
        file.pages.set_page_count(pages, drop_cached)
    }

    /// Drops all of a file's pages from number `first` on, or none of them. No fetch comes between
    /// that and `commit`.
    pub(super) fn drop_pages(
        &self,
        file: &AttachedFile,
        first: u64,
        if_dirty: IfDirty,
        commit: &mut dyn FnMut(),
    ) -> Result<()> {
        let spin = Spin::default();
        loop {
            let mut states = self.lock_all();
            let (mut claims, mut busy) = (Vec::new(), Vec::new());
            for frame in self.frames_from(&states, file, first) {
                match frame.claim(if_dirty) {
                    Ok(claimed) => claims.push(claimed),
                    Err(Obstacle::Busy) => busy.push(frame),
                    Err(_) => return Err(Error::PagePinned(frame.page())),
                }
            }
            if busy.is_empty() {
                commit();
                for claimed in claims {
                    let home = self.home(claimed.frame().page());
                    self.drop_claimed(&mut states[home.index], claimed);
                }
                return Ok(());
            }
            drop((claims, states));
            busy.into_iter()
                .for_each(|frame| frame.wait_for_io(|| false));
            spin.relax();
        }
    }

    /// Walks whichever is shorter: the range of pages, or the pool.
    fn frames_from(
        &self,
        states: &[MutexGuard<'_, State>],
        file: &AttachedFile,
        first: u64,
    ) -> Vec<Frame<'_>> {
        let (id, end) = (file.pages.id(), file.pages.page_count());
        if end.saturating_sub(first) < self.spare.capacity() as u64 {
            let pages = (first..end).filter_map(|number| PageId::new(id, number));
            return pages.filter_map(|page| self.find(page)).collect();
        }
        let ids = states.iter().flat_map(|state| state.frame_ids());
        ids.map(|frame| self.frames.get(frame))
            .filter(|frame| frame.page().file() == id && frame.page().number() >= first)
            .collect()
    }
}
