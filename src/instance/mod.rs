//! The instances of a pool, and the paths that a page takes through them.
//!
//! [`Core`] joins five parts, each of which owns its state: the [`Frames`] with their page table,
//! the [`Instances`], the [`FreeList`], the [`FileSet`] and the [`Writer`]. Eviction, removal and
//! resizing borrow the parts that they need.

mod balance;
mod cleaner;
mod create;
mod evict;
mod fetch;
mod files;
mod free_list;
mod load;
mod remove;
mod resize;
mod set;
mod state;
mod writer;

pub(crate) use evict::Need;
pub(crate) use fetch::Lookup;
pub(crate) use files::AttachedFile;
pub(crate) use load::Reservation;
pub(crate) use set::{Observer, Operation};
pub(crate) use writer::LogHook;

use std::sync::Arc;

use cleaner::Cleaner;
use evict::Evictor;
use files::FileSet;
use free_list::FreeList;
use remove::Remover;
use set::Instances;
use writer::Writer;

use crate::error::Result;
use crate::foreign::Foreign;
use crate::frame::{FrameOwner, Frames, Geometry};
use crate::page_id::FileId;
use crate::replacer::PolicySource;
use crate::sync::InFlight;

/// The settings of a pool, checked and with the defaults filled in.
pub(crate) struct Config {
    pub(crate) geometry: Geometry,
    pub(crate) instances: usize,
    pub(crate) max_files: usize,
    pub(crate) policy: PolicySource,
    pub(crate) background_writer: bool,
    pub(crate) log: Option<LogHook>,
}

/// Everything that the front end and the pool's own threads share.
pub(crate) struct Core {
    pub(crate) frames: Arc<Frames>,
    pub(crate) instances: Instances,
    pub(crate) free: FreeList,
    pub(crate) files: Arc<FileSet>,
    pub(crate) writer: Writer,
    pub(crate) cleaner: Cleaner,
    pub(crate) prefetches: Arc<InFlight>,
}

impl Core {
    pub(crate) fn new(config: Config, foreign: Foreign) -> Result<Self> {
        let frames = Arc::new(Frames::new(config.geometry, foreign)?);
        let files = FileSet::new(frames.clone(), config.max_files, config.instances);
        let files = Arc::new(files);
        Ok(Self {
            instances: Instances::new(frames.clone(), config.instances, &config.policy)?,
            free: FreeList::new(frames.clone(), config.geometry.frames),
            cleaner: Cleaner::new(config.background_writer, config.log.is_some()),
            writer: Writer::new(frames.clone(), files.clone(), config.log),
            prefetches: Arc::default(),
            files,
            frames,
        })
    }

    /// Comes first in every call that takes a lock or waits. See [`Foreign::check`].
    #[inline]
    pub(crate) fn enter(&self) -> Result<&Self> {
        self.frames.foreign().check().map(|()| self)
    }

    /// [Enters](Self::enter), for work on one file.
    pub(crate) fn attached(&self, id: FileId) -> Result<Arc<AttachedFile>> {
        self.enter()?.files.get(id)
    }

    pub(crate) fn evictor(&self) -> Evictor<'_> {
        Evictor {
            instances: &self.instances,
            free: &self.free,
            files: &self.files,
            writer: &self.writer,
        }
    }

    pub(crate) fn remover(&self) -> Remover<'_> {
        Remover {
            instances: &self.instances,
            free: &self.free,
            files: &self.files,
        }
    }

    pub(crate) fn resize(&self, count: usize) -> Result<()> {
        resize::resize(self.enter()?.evictor(), count)
    }
}

impl FrameOwner for Core {
    #[inline(always)]
    fn all_frames(&self) -> &Frames {
        &self.frames
    }
}
