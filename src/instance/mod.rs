//! The instances of a pool, and the paths that a page takes through them.
//!
//! An instance has its own lock, policy and share of the frames. The page table and the frames
//! themselves are common, so that a hit needs no routing and frames can change hands. A page
//! enters and leaves the table only under the lock of its instance.

mod balance;
mod census;
mod cleaning;
mod contained;
mod counters;
mod evict;
mod fetch;
mod files;
mod load;
mod prefetch;
mod remove;
mod resize;
mod routing;
mod spare;
mod state;
mod table;
mod write_back;

pub(crate) use counters::{Counts, Event};
pub(crate) use fetch::Lookup;
pub(crate) use files::AttachedFile;
pub(crate) use write_back::LogHook;

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use cleaning::Doorbell;
use contained::Contained;
use counters::Counters;
use files::Files;
use routing::Routing;
use spare::SpareFrames;
use state::Instance;
use table::PageTable;

use crate::error::{Error, Result};
use crate::frame::{Frame, FrameOwner, Frames};
use crate::page_id::PageId;
use crate::replacer::{Clock, Policy, PolicyKind};
use crate::sync::Mutex;

/// Where an instance gets its policy.
#[derive(Clone)]
pub(crate) enum PolicySource {
    BuiltIn(PolicyKind),
    Custom(Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>),
}

impl PolicySource {
    fn build(&self) -> Result<Box<dyn Policy>> {
        match self {
            Self::BuiltIn(kind) => kind.build(),
            Self::Custom(build) => Ok(Box::new(Contained::new(build()))),
        }
    }

    fn locks_on_hit(&self) -> bool {
        match self {
            Self::BuiltIn(kind) => kind.locks_on_hit(),
            Self::Custom(_) => true,
        }
    }
}

/// The settings of a pool, checked and with the defaults filled in.
pub(crate) struct Config {
    pub(crate) frames: usize,
    pub(crate) max_frames: usize,
    pub(crate) instances: usize,
    pub(crate) page_size: usize,
    pub(crate) max_files: usize,
    pub(crate) policy: PolicySource,
    pub(crate) log: Option<LogHook>,
}

/// Everything that the front end and the pool's own threads share. The order is fixed, since
/// a hit takes an extra instruction to load a field that lies at the struct's own address.
#[repr(C)]
pub(crate) struct Core {
    frames: Frames,
    table: PageTable,
    counters: Counters,
    /// Whether the policy must hear of each hit, under its instance's lock.
    policy_locks: bool,
    routing: Routing,
    clock: Clock,
    instances: Box<[CachePadded<Instance>]>,
    spare: CachePadded<SpareFrames>,
    files: Files,
    log: Option<LogHook>,
    doorbell: CachePadded<Doorbell>,
    /// The first failure of a write that no caller was waiting for.
    unreported: Mutex<Option<Error>>,
}

impl Core {
    pub(crate) fn new(config: Config) -> Result<Self> {
        let frames = Frames::new(config.max_frames, config.page_size)?;
        let routing = Routing::new(config.instances as u32);
        let policy_locks = config.policy.locks_on_hit();
        let give_homes = !policy_locks && routing.has_counter_for(PageId::from(0));
        let instance = |index| Ok(Instance::new(index, config.policy.build()?).into());
        let core = Self {
            table: PageTable::new(config.max_frames)?,
            counters: Counters::new(config.max_files + 1, config.instances)?,
            policy_locks,
            routing,
            clock: Clock::new(config.frames),
            instances: (0..config.instances).map(instance).collect::<Result<_>>()?,
            spare: SpareFrames::new(config.frames, config.max_frames, give_homes).into(),
            files: Files::new(config.max_files),
            log: config.log,
            doorbell: CachePadded::default(),
            unreported: Mutex::default(),
            frames,
        };
        core.resume_hits();
        Ok(core)
    }

    pub(crate) fn instance_count(&self) -> usize {
        self.instances.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.spare.capacity()
    }

    pub(crate) fn max_capacity(&self) -> usize {
        self.spare.max_capacity()
    }

    pub(crate) fn free_frames(&self) -> usize {
        self.spare.available()
    }

    fn home(&self, page: PageId) -> &Instance {
        &self.instances[self.routing.instance_of_page(page)]
    }

    /// The frame of `page`. Without the lock of its instance the answer may already be stale.
    #[inline]
    pub(crate) fn find(&self, page: PageId) -> Option<Frame<'_>> {
        let found = (self.table).find(page, |id| self.frames.get(id).page() == page);
        found.map(|id| self.frames.get(id))
    }

    /// Each instance's pages, the next to be evicted first.
    pub(crate) fn eviction_orders(&self) -> Vec<Vec<PageId>> {
        let pages = |instance: &CachePadded<Instance>| {
            let state = instance.lock();
            let frames = self.next_victims(&state, usize::MAX);
            frames.into_iter().map(Frame::page).collect()
        };
        self.instances.iter().map(pages).collect()
    }
}

impl FrameOwner for Core {
    #[inline(always)]
    fn all_frames(&self) -> &Frames {
        &self.frames
    }
}
