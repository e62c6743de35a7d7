//! The set of attached files.

use std::collections::HashMap;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, IoOp, Result};
use crate::file::{Layout, PageFile};
use crate::foreign::event;
use crate::frame::{Account, Counts, Frames, IfDirty};
use crate::page_id::{FileId, PageId};
use crate::sync::{CommitGroup, Mutex, Published, RwLock};

/// How often a detach writes a file's pages before it concludes that the file is still in use.
const DETACH_ATTEMPTS: usize = 4;

/// One attachment of a file. Attaching the file again makes a new one.
pub(crate) struct AttachedFile {
    pub(crate) pages: Arc<PageFile>,
    /// The indexes of its accounts, one for each instance. Earlier files may have had them.
    accounts: Range<usize>,
    counts_at_attach: Counts,
    /// Raised under `in_use` and the locks of all instances. So it stays down for whoever has one
    /// of those, or a latch of a page with this file's id. A detach that fails lowers it again.
    detached: AtomicBool,
    /// A detach has it alone. Whatever changes the file without having a frame of it shares it, and
    /// waits for no latch meanwhile. It comes before the locks of the instances.
    in_use: RwLock<()>,
    /// Those who checkpoint this file alone.
    pub(super) commits: CommitGroup,
}

impl AttachedFile {
    pub(super) fn account(&self, instance: usize) -> Account {
        let has_trailer = self.pages.usable_size() < self.pages.page_size();
        Account::new(self.accounts.start + instance, has_trailer)
    }

    /// Keeps the file from being detached while the result lives. Afterwards it may be another's.
    pub(crate) fn keep_attached(&self) -> Result<impl Sized> {
        self.unless_detached(self.in_use.read())
    }

    /// The same, or `None` while a detach is under way.
    pub(super) fn try_keep_attached(&self) -> Result<Option<impl Sized>> {
        (self.in_use.try_read().map(|it| self.unless_detached(it))).transpose()
    }

    fn unless_detached<G>(&self, in_use: G) -> Result<G> {
        match self.is_detached() {
            true => Err(Error::FileNotAttached(self.pages.id())),
            false => Ok(in_use),
        }
    }

    pub(crate) fn is_detached(&self) -> bool {
        self.detached.load(Relaxed)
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
        if self.is_detached() {
            Err(Error::FileNotAttached(page.file()))
        } else if self.pages.is_live(page) {
            Ok(())
        } else {
            Err(Error::PageNotFound(page))
        }
    }
}

/// The files that are attached at one moment, by id.
#[derive(Clone, Default)]
pub(crate) struct Attached(Vec<Arc<AttachedFile>>);

impl Attached {
    fn position(&self, id: FileId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id, |file| file.pages.id())
    }

    pub(crate) fn get(&self, id: FileId) -> Result<&Arc<AttachedFile>> {
        let position = self.position(id).map_err(|_| Error::FileNotAttached(id))?;
        Ok(&self.0[position])
    }
}

pub(crate) struct FileSet {
    frames: Arc<Frames>,
    current: Published<Attached>,
    /// Held throughout an attach or a detach, neither of which waits for a latch.
    registry: Mutex<Registry>,
    /// How many account indexes files have had.
    accounts_used: AtomicUsize,
    instances: usize,
    max_files: usize,
}

#[derive(Default)]
struct Registry {
    /// The file that each id has named, so that an old page id never leads into another file.
    identities: HashMap<FileId, Option<u128>>,
    free_accounts: Vec<usize>,
    /// How far below the highest id the next search for a free one starts.
    next_pick: u32,
}

impl Registry {
    /// Goes round the upper half of the ids, so that one comes back as late as possible.
    fn pick_id(&mut self, attached: &Attached) -> Option<FileId> {
        let half = u32::from(FileId::MAX) / 2;
        (0..half).find_map(|_| {
            let id = FileId::new(u32::from(FileId::MAX) - self.next_pick)?;
            self.next_pick = (self.next_pick + 1) % half;
            (!self.identities.contains_key(&id) && attached.position(id).is_err()).then_some(id)
        })
    }
}

impl FileSet {
    pub(super) fn new(frames: Arc<Frames>, max_files: usize, instances: usize) -> Self {
        Self {
            frames,
            current: Published::default(),
            registry: Mutex::default(),
            accounts_used: AtomicUsize::new(0),
            instances,
            max_files,
        }
    }

    #[inline]
    pub(crate) fn current(&self) -> impl Deref<Target = Arc<Attached>> + use<> {
        self.current.load()
    }

    pub(crate) fn get(&self, id: FileId) -> Result<Arc<AttachedFile>> {
        self.current().get(id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<AttachedFile>> {
        self.current().0.clone()
    }

    /// Makes the finished writes of every file durable. One's failure does not stop the others.
    pub(crate) fn sync(&self) -> Result<()> {
        (self.all().iter().map(|file| file.sync())).fold(Ok(()), Result::and)
    }

    /// The counts of one instance, or of all, in all the files there have been.
    pub(crate) fn counts(&self, instance: Option<usize>) -> Counts {
        let step = instance.map_or(1, |_| self.instances);
        let accounts = instance.unwrap_or(0)..self.accounts_used.load(Relaxed);
        self.frames.counts(accounts.step_by(step))
    }

    pub(crate) fn counts_of(&self, file: &AttachedFile) -> Counts {
        (self.frames.counts(file.accounts.clone())).since(file.counts_at_attach)
    }

    /// The caller holds the registry's lock.
    fn edit(&self, change: impl FnOnce(&mut Vec<Arc<AttachedFile>>)) {
        let mut files = Attached::clone(&self.current());
        change(&mut files.0);
        self.current.store(files);
    }

    /// Attaches the file that `open` returns, under `wanted` or else a free id. Its arguments are
    /// the id, and whether that has named a file before, so that a new one would be refused.
    pub(crate) fn attach(
        &self,
        wanted: Option<FileId>,
        open: impl FnOnce(FileId, bool) -> Result<PageFile>,
    ) -> Result<FileId> {
        let (mut registry, max) = (self.registry.lock(), self.max_files);
        let id = wanted.or_else(|| registry.pick_id(&self.current()));
        let id = id.ok_or(Error::FileIdTaken(FileId::MAX))?;
        let Err(position) = self.current().position(id) else {
            return Err(Error::FileIdTaken(id));
        };
        if self.current().0.len() == max {
            return Err(Error::TooManyFiles { max });
        }
        let known = registry.identities.get(&id).copied();
        let pages = open(id, known.flatten().is_some())?;
        if known.is_some_and(|known| !pages.is_same_as(known)) {
            pages.remove_if_new();
            return Err(Error::FileIdTaken(id));
        }
        // An id that neither the caller nor the file keeps is free again after the detach.
        if wanted.is_some() || pages.layout() == Layout::Checked && !pages.is_temporary() {
            registry.identities.insert(id, pages.identity());
        }
        let first = (registry.free_accounts.pop())
            .unwrap_or_else(|| self.accounts_used.fetch_add(self.instances, Relaxed));
        let file = AttachedFile {
            pages: Arc::new(pages),
            accounts: first..first + self.instances,
            counts_at_attach: self.frames.counts(first..first + self.instances),
            detached: AtomicBool::new(false),
            in_use: RwLock::default(),
            commits: CommitGroup::default(),
        };
        self.edit(|files| files.insert(position, file.into()));
        event!(self.frames.foreign(), DEBUG, file = %id, "attached");
        Ok(id)
    }

    /// Takes a file out of the pool, with `save` to write its pages and `drop_pages` to drop them
    /// all at the moment of a commit. On failure it stays attached, unless a failed sync leaves
    /// reopening as the only way on.
    pub(crate) fn detach(
        &self,
        id: FileId,
        save: impl Fn() -> Result<()>,
        drop_pages: impl Fn(&AttachedFile, IfDirty, &mut dyn FnMut()) -> Result<()>,
    ) -> Result<()> {
        let mut registry = self.registry.lock();
        let file = self.get(id)?;
        let alone = file.in_use.write();
        let shut_out =
            |if_dirty| drop_pages(&file, if_dirty, &mut || file.detached.store(true, Relaxed));
        let save_and_shut_out = || {
            for _ in 1..DETACH_ATTEMPTS {
                save()?;
                if shut_out(IfDirty::Refuse).is_ok() {
                    return Ok(());
                }
            }
            save().and_then(|()| shut_out(IfDirty::Refuse))
        };
        let mut saved = match file.pages.is_temporary() {
            true => shut_out(IfDirty::Claim),
            false => save_and_shut_out().and_then(|()| file.pages.sync()),
        };
        if saved.is_err() {
            if !file.pages.has_failed_sync() {
                file.detached.store(false, Relaxed);
                return saved;
            }
            shut_out(IfDirty::Claim)?;
            // Any other error would say that the file is still attached, with its changes.
            if !matches!(saved, Err(Error::Io { op, .. }) if op == IoOp::Sync) {
                saved = Err(Error::SyncFailed(id));
            }
        }
        self.edit(|files| files.retain(|other| !Arc::ptr_eq(other, &file)));
        registry.free_accounts.push(file.accounts.start);
        let _dropped_unlocked = file.pages.release();
        drop((alone, registry));
        event!(self.frames.foreign(), DEBUG, file = %id, "detached");
        saved
    }
}
