//! Configuring and opening a pool.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use super::BufferPool;
use super::closing::{Shutdown, Threads};
use super::memory_limit::default_bytes;
use super::offload::Offload;
use crate::error::{Error, IoOp, Result};
use crate::file::{DEFAULT_PAGE_SIZE, FileOptions, Layout, OpenRequest, PageFile, check_page_size};
use crate::foreign::{Foreign, event};
use crate::frame::{Geometry, MAX_FRAMES};
use crate::instance::{Config, Core, LogHook};
use crate::page_id::{FileId, Lsn};
use crate::replacer::{Policy, PolicyKind, PolicySource};
use crate::scheduler::{IoBackend, Scheduler};
use crate::storage::{MemoryStorage, Storage};

const DEFAULT_MAX_FILES: usize = if cfg!(loom) { 2 } else { 256 };
/// Smaller instances cost hit rate, since each policy sees only its own pages.
const MIN_DEFAULT_FRAMES_PER_INSTANCE: usize = 1024;
const MAX_DEFAULT_INSTANCES: usize = 64;
/// The most pairs of a file and an instance. Each has counters of its own.
const MAX_ACCOUNTS: usize = 1 << 26;

#[derive(Clone, Copy, Debug)]
enum Size {
    Frames(usize),
    Bytes(usize),
}

impl Size {
    fn frames(self, page_size: usize) -> usize {
        match self {
            Self::Frames(frames) => frames,
            Self::Bytes(bytes) => bytes / page_size,
        }
    }
}

/// The settings of a [`BufferPool`]. They are checked when it opens.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    size: Option<Size>,
    max_size: Option<Size>,
    instances: Option<usize>,
    page_size: Option<usize>,
    max_files: usize,
    policy: PolicySource,
    background_writer: Option<bool>,
    io_backend: Option<IoBackend>,
    log: Option<LogHook>,
    file_id: Option<FileId>,
    file_options: FileOptions,
    pages_in_core_dumps: bool,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            size: None,
            max_size: None,
            instances: None,
            page_size: None,
            max_files: DEFAULT_MAX_FILES,
            policy: PolicySource::BuiltIn(PolicyKind::default()),
            background_writer: None,
            io_backend: None,
            log: None,
            file_id: None,
            file_options: FileOptions::default(),
            pages_in_core_dumps: false,
        }
    }
}

impl Builder {
    /// The number of frames, of all instances together. By default they take a sixteenth of the
    /// memory of the machine or container, but at least 16 MiB and at most 1 GiB; on other systems
    /// than Linux, 128 MiB. A frame costs nothing until used.
    pub fn frames(mut self, frames: usize) -> Self {
        self.size = Some(Size::Frames(frames));
        self
    }

    /// Like [`frames`](Self::frames), as many as fit in `bytes`.
    pub fn bytes(mut self, bytes: usize) -> Self {
        self.size = Some(Size::Bytes(bytes));
        self
    }

    /// The ceiling for [`BufferPool::resize`]. By default it is the starting size. It costs address
    /// space only, and may exceed the machine's memory.
    pub fn max_frames(mut self, frames: usize) -> Self {
        self.max_size = Some(Size::Frames(frames));
        self
    }

    /// Like [`max_frames`](Self::max_frames), as many as fit in `bytes`.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.max_size = Some(Size::Bytes(bytes));
        self
    }

    /// The number of instances, each with its own lock for misses and its own policy. Page `n` of
    /// file `f` belongs to instance `(n + f) % instances`. By default there is one for each core,
    /// but no more than one for each 1,024 of [`max_frames`](Self::max_frames), nor than 64.
    pub fn instances(mut self, instances: usize) -> Self {
        self.instances = Some(instances);
        self
    }

    /// The page size: a power of two from 512 to 65,536. By default it is that of the file, or
    /// 4,096 for a new or plain one.
    pub fn page_size(mut self, bytes: usize) -> Self {
        self.page_size = Some(bytes);
        self
    }

    /// The most files that can be attached at a time, the main file included. The default is 256.
    pub fn max_files(mut self, files: usize) -> Self {
        self.max_files = files;
        self
    }

    /// The replacement policy. Only the default one serves hits without a lock.
    pub fn policy(mut self, policy: PolicyKind) -> Self {
        self.policy = PolicySource::BuiltIn(policy);
        self
    }

    /// A replacement policy of your own. `build` is called once for each instance.
    pub fn custom_policy<P: Policy + 'static>(
        mut self,
        build: impl Fn() -> P + Send + Sync + 'static,
    ) -> Self {
        self.policy = PolicySource::Custom(Arc::new(move || Box::new(build())));
        self
    }

    /// Whether a thread writes dirty pages shortly before they are evicted, so that misses rarely
    /// wait for a write. It is on by default, except for [`in_memory`](Self::in_memory). It sleeps
    /// while it cannot help: with no log hook, and only buffered files without doublewrite.
    pub fn background_writer(mut self, enabled: bool) -> Self {
        self.background_writer = Some(enabled);
        self
    }

    /// What should run queued I/O. By default it is io_uring, or what the environment variable
    /// `PAGEPOOL_IO` names. Where io_uring is refused the workers take over, as
    /// [`BufferPool::io_backend`] then tells.
    pub fn io_backend(mut self, backend: IoBackend) -> Self {
        self.io_backend = Some(backend);
        self
    }

    /// Sets the hook that makes the engine's log durable up to an LSN.
    ///
    /// The pool calls it before every write of a page with an [LSN](crate::WriteGuard::set_lsn),
    /// and does not write the page if it fails. It runs on any thread that uses the pool, maybe
    /// one that holds guards, and on the pool's own. So it must not wait for a lock that is held
    /// across calls of the pool, and [cannot count on](BufferPool#where-it-cannot-wait) its own.
    pub fn write_ahead_log(
        mut self,
        make_durable: impl Fn(Lsn) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.log = Some(Arc::new(make_durable));
        self
    }

    /// The id of the main file. By default it is the one that the file was created with, or
    /// [`FileId::MAIN`] for a new or plain one.
    pub fn file_id(mut self, id: FileId) -> Self {
        self.file_id = Some(id);
        self
    }

    /// How to open the main file.
    pub fn file_options(mut self, options: FileOptions) -> Self {
        self.file_options = options;
        self
    }

    /// Whether a core dump on Linux includes the frames. By default it leaves them out, since they
    /// are large and hold your users' data.
    pub fn pages_in_core_dumps(mut self, included: bool) -> Self {
        self.pages_in_core_dumps = included;
        self
    }

    /// Opens the pool on the file at `path`, creating it if there is none.
    ///
    /// # Errors
    /// [`InvalidConfig`](Error::InvalidConfig), [`OutOfMemory`](Error::OutOfMemory),
    /// [`Open`](Error::Open) or [`Io`](Error::Io).
    pub fn open(self, path: impl AsRef<Path>) -> Result<BufferPool> {
        let has_header = |_| path.as_ref().metadata().is_ok_and(|file| file.len() > 0);
        self.start(has_header, |request| {
            PageFile::open_path(path.as_ref(), request).map(Some)
        })
    }

    /// Opens the pool on a storage of your own. An empty one is formatted.
    ///
    /// # Errors
    /// Those of [`open`](Self::open).
    pub fn open_storage(self, storage: impl Storage) -> Result<BufferPool> {
        let storage = Arc::new(storage);
        let shared = storage.clone();
        let has_header =
            move |foreign: Foreign| !matches!(foreign.call(|| shared.size()), Some(Ok(0)));
        self.start(has_header, |request| {
            PageFile::open_storage(Box::new(storage), request).map(Some)
        })
    }

    /// Opens a pool whose evicted pages go to the heap, and are gone when it closes.
    ///
    /// # Errors
    /// [`InvalidConfig`](Error::InvalidConfig) or [`OutOfMemory`](Error::OutOfMemory).
    pub fn in_memory(mut self) -> Result<BufferPool> {
        self.background_writer.get_or_insert(false);
        self.file_options = self.file_options.in_memory();
        self.open_storage(MemoryStorage::default())
    }

    /// Opens a pool that has no main file, to [attach](BufferPool::attach) files to. Calls that are
    /// for the main file go to the one that is attached under [`file_id`](Self::file_id).
    ///
    /// # Errors
    /// [`InvalidConfig`](Error::InvalidConfig) or [`OutOfMemory`](Error::OutOfMemory).
    pub fn without_file(self) -> Result<BufferPool> {
        self.start(|_| false, |_| Ok(None))
    }

    fn start(
        self,
        has_header: impl FnOnce(Foreign) -> bool,
        open: impl FnOnce(OpenRequest) -> Result<Option<PageFile>>,
    ) -> Result<BufferPool> {
        let scheduler = Scheduler::new(self.io_backend)?;
        let foreign = scheduler.foreign();
        let core_for = |page_size| Core::new(self.config(page_size)?, foreign);
        // The memory comes first, so that settings that cannot work leave no file behind. But only
        // an existing file can tell its page size.
        let early = match self.page_size.is_none() && has_header(foreign) {
            true => None,
            false => Some(core_for(self.page_size.unwrap_or(DEFAULT_PAGE_SIZE))?),
        };
        let file = open(OpenRequest {
            id: self.file_id,
            page_size: self.page_size,
            options: self.file_options.clone(),
            scheduler: scheduler.clone(),
        })?;
        let page_size = (file.as_ref().map(PageFile::page_size)).or(self.page_size);
        let page_size = page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        let core = early.filter(|core| core.frames.page_size() == page_size);
        let pool = (core.map_or_else(|| core_for(page_size), Ok))
            .and_then(|core| self.assemble(core, scheduler, file.as_ref()))
            .inspect_err(|_| file.iter().for_each(PageFile::remove_if_new))?;
        if let Some(file) = file {
            pool.core.files.attach(Some(file.id()), |_, _| Ok(file))?;
        }
        event!(foreign, DEBUG, ?pool, "opened");
        Ok(pool)
    }

    fn assemble(
        &self,
        core: Core,
        scheduler: Arc<Scheduler>,
        file: Option<&PageFile>,
    ) -> Result<BufferPool> {
        let (core, foreign) = (Arc::new(core), scheduler.foreign());
        let background_writer = core.cleaner.has_thread.then(|| {
            let core = core.clone();
            let write = move || core.cleaner.run(&core.instances, &core.writer);
            (foreign.spawn("pagepool-writer", write)).map_err(|it| Error::io(IoOp::Spawn, None, it))
        });
        let threads = Threads {
            scheduler,
            for_frames: Offload::new(foreign),
            for_saves: Offload::new(foreign),
        };
        let layout = file.map_or(self.file_options.chosen_layout(), PageFile::layout);
        Ok(BufferPool {
            shutdown: Some(Shutdown {
                core: core.clone(),
                threads: threads.clone(),
                background_writer: background_writer.transpose()?,
                has_log_hook: self.log.is_some(),
            }),
            frames: core.frames.clone(),
            main_file: file.map_or(self.file_id.unwrap_or_default(), PageFile::id),
            usable_size: layout.usable_size(core.frames.page_size()),
            core,
            threads,
            handoffs: Arc::default(),
            runs: Default::default(),
            policy: self.policy.kind(),
        })
    }

    fn config(&self, page_size: usize) -> Result<Config> {
        check_page_size(page_size)?;
        let ceiling = self.max_size.map(|size| size.frames(page_size));
        let default = || (default_bytes() / page_size).min(ceiling.unwrap_or(usize::MAX));
        let frames = self
            .size
            .map_or_else(default, |size| size.frames(page_size));
        let max_frames = ceiling.unwrap_or(frames);
        let instances = self
            .instances
            .unwrap_or_else(|| default_instances(max_frames));
        for (setting, value) in [
            ("frames", frames),
            ("instances", instances),
            ("max_files", self.max_files),
        ] {
            if value == 0 {
                return Err(Error::config(setting, "a pool needs at least one"));
            }
        }
        if max_frames < frames {
            let reason = format!("{max_frames} is less than the pool's {frames} frames");
            return Err(Error::config("max_frames", reason));
        }
        if max_frames > MAX_FRAMES {
            let reason = format!("a pool has at most {MAX_FRAMES} frames");
            return Err(Error::OutOfMemory {
                bytes: max_frames as u128 * page_size as u128,
                error: io::Error::new(io::ErrorKind::OutOfMemory, reason),
            });
        }
        if instances.saturating_mul(self.max_files) > MAX_ACCOUNTS {
            let reason = format!("instances times max_files must be at most {MAX_ACCOUNTS}");
            return Err(Error::config("instances", reason));
        }
        Ok(Config {
            geometry: Geometry {
                frames,
                max_frames,
                page_size,
                before_trailer: Layout::Checked.usable_size(page_size),
                accounts: self.max_files * instances,
                in_core_dumps: self.pages_in_core_dumps,
            },
            instances,
            max_files: self.max_files,
            policy: self.policy.clone(),
            background_writer: self.background_writer.unwrap_or(!cfg!(loom)),
            log: self.log.clone(),
        })
    }
}

fn default_instances(frames: usize) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (frames / MIN_DEFAULT_FRAMES_PER_INSTANCE).clamp(1, cores.min(MAX_DEFAULT_INSTANCES))
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("size", &self.size)
            .field("max_size", &self.max_size)
            .field("instances", &self.instances)
            .field("page_size", &self.page_size)
            .field("file_options", &self.file_options)
            .finish_non_exhaustive()
    }
}
