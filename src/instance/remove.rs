//! Taking pages out of the pool for another reason than eviction.

use std::collections::BTreeMap;

use super::files::{AttachedFile, FileSet};
use super::free_list::FreeList;
use super::set::{Instances, Operation};
use super::state::Locked;
use crate::error::{Error, Result};
use crate::frame::{Claimed, Exclusive, Frame, Hold, IfDirty, Obstacle};
use crate::page_id::PageId;
use crate::replacer::{Access, Departure};
use crate::sync::Spin;

/// Pages that are in I/O this many times over are in use. Dropped futures can start fewer loads.
const IO_WAITS: usize = 64;

#[derive(Clone, Copy)]
pub(crate) struct Remover<'a> {
    pub(super) instances: &'a Instances,
    pub(super) free: &'a FreeList,
    pub(super) files: &'a FileSet,
}

impl<'a> Remover<'a> {
    pub(crate) fn delete(self, page: PageId) -> Result<()> {
        self.drop_page(page, |file| file.pages.free(page))
    }

    pub(crate) fn discard(self, page: PageId) -> Result<()> {
        self.drop_page(page, |_| Ok(()))
    }

    /// Deletes the page of a write latch, with no other holder in between.
    pub(crate) fn delete_latched(self, latch: Exclusive<'_>) -> Result<()> {
        let page = latch.frame().page();
        let file = self.files.get(page.file())?;
        latch.wait_for_save();
        let mut locked = self.instances.lock_for(page);
        let claimed = latch.into_claim().map_err(|_| Error::PagePinned(page))?;
        file.pages.free(page)?;
        self.drop_claimed(&mut locked, claimed);
        drop(locked);
        self.observe(page);
        Ok(())
    }

    fn observe(self, page: PageId) {
        (self.instances).observe(page, Operation::Drop, Access::Normal);
    }

    /// Drops `page` if `commit` succeeds. No fetch comes between the two.
    fn drop_page(self, page: PageId, commit: impl Fn(&AttachedFile) -> Result<()>) -> Result<()> {
        let (file, spin) = (self.files.get(page.file())?, Spin::default());
        let commit = || commit(&file);
        loop {
            let mut locked = self.instances.lock_for(page);
            file.check_live(page)?;
            let Some(frame) = locked.find(page) else {
                break commit();
            };
            match frame.claim(IfDirty::Claim) {
                Ok(claimed) => break commit().map(|()| self.drop_claimed(&mut locked, claimed)),
                Err(Obstacle::Busy) => drop(locked),
                Err(_) => break Err(Error::PagePinned(page)),
            }
            frame.wait_for_io(|| false);
            spin.relax();
        }
        .map(|()| self.observe(page))
    }

    fn drop_claimed(self, locked: &mut Locked<'_>, claimed: Claimed<'_>) {
        self.free.put(locked.remove(claimed, Departure::Dropped));
    }

    /// Drops all of a file's pages from number `first` on, or none of them. No fetch comes between
    /// that and `commit`.
    pub(crate) fn drop_pages(
        self,
        file: &AttachedFile,
        first: u64,
        if_dirty: IfDirty,
        commit: &mut dyn FnMut(),
    ) -> Result<()> {
        // The claims outlast a wait, so that no further write of their pages prolongs it.
        let (mut claims, mut waits, spin) = (BTreeMap::new(), 0, Spin::default());
        loop {
            let (mut all, mut busy) = (Vec::from_iter(self.instances.lock_each()), Vec::new());
            let mut frames = self.frames_from(&all, file, first);
            frames.retain(|frame| !claims.contains_key(&frame.page()));
            for frame in frames {
                match frame.claim(if_dirty) {
                    Ok(claimed) => drop(claims.insert(frame.page(), claimed)),
                    Err(Obstacle::Busy) if waits < IO_WAITS => busy.push((frame, frame.page())),
                    Err(_) => return Err(Error::PagePinned(frame.page())),
                }
            }
            if busy.is_empty() {
                commit();
                let pages = Vec::from_iter(claims.keys().copied());
                for (page, claimed) in claims {
                    self.drop_claimed(&mut all[self.instances.of(page).index], claimed);
                }
                drop(all);
                pages.into_iter().for_each(|page| self.observe(page));
                return Ok(());
            }
            drop(all);
            waits += usize::from(busy.iter().any(|(frame, _)| frame.is_in_io()));
            (busy.into_iter()).for_each(|(it, page)| it.wait_for_io(|| it.page() != page));
            spin.relax();
        }
    }

    /// Walks whichever is shorter: the range of pages, or the pool.
    fn frames_from(self, all: &[Locked<'a>], file: &AttachedFile, first: u64) -> Vec<Frame<'a>> {
        let (id, end) = (file.pages.id(), file.pages.page_count());
        if end.saturating_sub(first) < self.free.capacity() as u64 {
            let pages = (first..end).filter_map(|number| PageId::new(id, number));
            return (pages.filter_map(|page| self.instances.frames().find(page))).collect();
        }
        let is_doomed = |it: &Frame<'_>| it.page().file() == id && it.page().number() >= first;
        (all.iter().flat_map(Locked::frames).filter(is_doomed)).collect()
    }
}
