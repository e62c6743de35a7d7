//! The set of attached files.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::{Core, Counts};
use crate::error::{Error, Result};
use crate::file::PageFile;
use crate::frame::IfDirty;
use crate::page_id::{FileId, PageId};
use crate::sync::{Mutex, Published, RwLock};

/// How often a detach writes a file's pages before it concludes that the file is still in use.
const DETACH_ATTEMPTS: usize = 4;

/// The place kept for [`FileId::MAIN`], so that the hit path knows its accounts.
const MAIN_PLACE: usize = 0;

/// One attachment of a file. Attaching the file again makes a new one.
pub(crate) struct AttachedFile {
    pub(crate) pages: Arc<PageFile>,
    /// Which group of accounts is its own.
    pub(super) place: usize,
    pub(super) counts_at_attach: Counts,
    /// Raised under `tenure` and the locks of all instances, and read under one of those.
    detached: AtomicBool,
    /// A detach has it alone. Whatever changes the file without having a frame of it shares it, and
    /// waits for no latch meanwhile. It comes before the locks of the instances.
    tenure: RwLock<()>,
}

impl AttachedFile {
    /// Keeps the file from being detached while the result lives. Afterwards it may be another's.
    pub(super) fn keep_attached(&self) -> Result<impl Sized> {
        let tenure = self.tenure.read();
        match self.detached.load(Relaxed) {
            true => Err(Error::FileNotAttached(self.pages.id())),
            false => Ok(tenure),
        }
    }

    /// Makes the file's finished writes durable, unless a detach has done so meanwhile.
    pub(crate) fn sync(&self) -> Result<()> {
        match self.keep_attached() {
            Ok(_attached) => self.pages.sync(),
            Err(_) if self.pages.has_failed_sync() => Err(Error::SyncFailed(self.pages.id())),
            Err(_) => Ok(()),
        }
    }

    pub(super) fn check_live(&self, page: PageId) -> Result<()> {
        if self.detached.load(Relaxed) {
            Err(Error::FileNotAttached(page.file()))
        } else if self.pages.is_live(page) {
            Ok(())
        } else {
            Err(Error::PageNotFound(page))
        }
    }
}

/// The attached files, by id.
#[derive(Clone, Default)]
pub(crate) struct FileSet(Vec<Arc<AttachedFile>>);

impl FileSet {
    fn position(&self, id: FileId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id, |file| file.pages.id())
    }

    pub(super) fn get(&self, id: FileId) -> Result<&Arc<AttachedFile>> {
        let position = self.position(id).map_err(|_| Error::FileNotAttached(id))?;
        Ok(&self.0[position])
    }
}

pub(super) struct Files {
    current: Published<FileSet>,
    /// Held throughout an attach or a detach, neither of which waits for a latch.
    registry: Mutex<Registry>,
    places_used: AtomicUsize,
    max_files: usize,
}

#[derive(Default)]
struct Registry {
    /// The file that each id has named, so that an old page id never leads into another file.
    identities: HashMap<FileId, Option<u128>>,
    free_places: Vec<usize>,
}

impl Files {
    pub(super) fn new(max_files: usize) -> Self {
        Self {
            current: Published::default(),
            registry: Mutex::default(),
            places_used: AtomicUsize::new(MAIN_PLACE + 1),
            max_files,
        }
    }

    pub(super) fn current(&self) -> impl Deref<Target = Arc<FileSet>> + use<> {
        self.current.load()
    }

    pub(super) fn places_used(&self) -> usize {
        self.places_used.load(Relaxed)
    }

    /// The caller holds the registry's lock.
    fn edit(&self, change: impl FnOnce(&mut Vec<Arc<AttachedFile>>)) {
        let mut files = FileSet::clone(&self.current());
        change(&mut files.0);
        self.current.store(files);
    }
}

impl Core {
    pub(crate) fn attached(&self, id: FileId) -> Result<Arc<AttachedFile>> {
        self.files.current().get(id).cloned()
    }

    pub(crate) fn attached_files(&self) -> Vec<Arc<AttachedFile>> {
        self.files.current().0.clone()
    }

    /// Attaches the file that `open` returns. Its argument tells whether `id` has named a file
    /// before, so that a new one would be refused.
    pub(crate) fn attach(
        &self,
        id: FileId,
        open: impl FnOnce(bool) -> Result<PageFile>,
    ) -> Result<()> {
        let mut registry = self.files.registry.lock();
        let Err(position) = self.files.current().position(id) else {
            return Err(Error::FileIdTaken(id));
        };
        let max = self.files.max_files;
        if self.files.current().0.len() == max {
            return Err(Error::TooManyFiles { max });
        }
        let pages = open(matches!(registry.identities.get(&id), Some(Some(_))))?;
        if *registry.identities.entry(id).or_insert(pages.identity()) != pages.identity() {
            return Err(Error::FileIdTaken(id));
        }
        let place = match id {
            FileId::MAIN => MAIN_PLACE,
            _ => (registry.free_places.pop())
                .unwrap_or_else(|| self.files.places_used.fetch_add(1, Relaxed)),
        };
        let file = AttachedFile {
            pages: Arc::new(pages),
            place,
            counts_at_attach: self.place_counts(place),
            detached: AtomicBool::new(false),
            tenure: RwLock::default(),
        };
        self.files.edit(|files| files.insert(position, file.into()));
        tracing::debug!(file = %id, "attached");
        Ok(())
    }

    /// Saves a file's pages and takes it out of the pool. On failure it stays attached, unless a
    /// failed sync leaves reopening as the only way on.
    pub(crate) fn detach(&self, id: FileId) -> Result<()> {
        let mut registry = self.files.registry.lock();
        let file = self.attached(id)?;
        let _tenure = file.tenure.write();
        let saved = self
            .save_and_shut_out(&file)
            .and_then(|()| file.pages.sync());
        if saved.is_err() {
            file.detached.store(false, Relaxed);
            if !file.pages.has_failed_sync() {
                return saved;
            }
            self.shut_out(&file, IfDirty::Claim)?;
        }
        (self.files).edit(|files| files.retain(|other| !Arc::ptr_eq(other, &file)));
        if file.place != MAIN_PLACE {
            registry.free_places.push(file.place);
        }
        file.pages.release();
        tracing::debug!(file = %id, "detached");
        saved
    }

    fn save_and_shut_out(&self, file: &AttachedFile) -> Result<()> {
        let mut outcome = Ok(());
        for _ in 0..DETACH_ATTEMPTS {
            self.save_unblocked(self.unsaved_in(Some(file.pages.id())))
                .1?;
            outcome = self.shut_out(file, IfDirty::Refuse);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn shut_out(&self, file: &AttachedFile, if_dirty: IfDirty) -> Result<()> {
        self.drop_pages(file, 0, if_dirty, &mut || {
            file.detached.store(true, Relaxed)
        })
    }
}
