//! Which frames the hit path may use.
//!
//! A hit has to check its frame's bounds anyway. Lowering those bounds is how it is turned away, at
//! no further cost. They order nothing: whoever halts hits adds the barrier.

use super::{Frame, FrameId, Frames};
use crate::page_id::PageId;
use crate::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How hits are served.
#[derive(Clone, Copy)]
pub(crate) enum HitPath {
    /// Without a lock, and a page that has a [home](FrameId::home_of) is looked for only there.
    AtHome,
    /// Without a lock, through the page table.
    ByTable,
    /// By the general path.
    Closed,
    /// They wait.
    Halted,
}

#[derive(Default)]
pub(super) struct Reach {
    /// The pages below this are looked for at home. It is less than the number of descriptors.
    homes: AtomicUsize,
    /// The frames below this are open to hits. It is at most the number of descriptors.
    frames: AtomicUsize,
}

impl FrameId {
    /// The frame that a page gets while the main file fits the pool and has it to itself.
    pub(crate) fn home_of(page: PageId) -> Option<Self> {
        let number = u32::try_from(u64::from(page)).ok()?;
        number.checked_add(1).map(Self)
    }
}

/// A page's home frame. Unlike a [`Frame`], it has not looked up the descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Home<'a> {
    pub(super) frames: &'a Frames,
    /// That of a descriptor.
    pub(super) index: usize,
}

impl<'a> Home<'a> {
    #[inline(always)]
    pub(crate) fn frame(self) -> Frame<'a> {
        // SAFETY: the index is that of a descriptor.
        unsafe { self.frames.get_unchecked(self.index) }
    }
}

impl Frames {
    pub(crate) fn set_hit_path(&self, path: HitPath) {
        let all = self.descriptors.len();
        let (homes, frames) = match path {
            HitPath::AtHome => (all - 1, all),
            HitPath::ByTable => (0, all),
            HitPath::Closed => (0, FrameId::NONE.index() + 1),
            HitPath::Halted => (0, 0),
        };
        self.reach.homes.store(homes, Relaxed);
        self.reach.frames.store(frames, Relaxed);
    }

    pub(crate) fn hits_are_halted(&self) -> bool {
        self.reach.frames.load(Relaxed) == 0
    }

    /// The page's home frame, if that is where hits look.
    #[inline(always)]
    pub(crate) fn home_for_hit(&self, page: PageId) -> Option<Home<'_>> {
        let number = u64::from(page);
        (number < self.reach.homes.load(Relaxed) as u64).then(|| Home {
            frames: self,
            index: number as usize + 1,
        })
    }

    /// The frame, if hits may use it.
    #[inline(always)]
    pub(crate) fn get_for_hit(&self, id: FrameId) -> Option<Frame<'_>> {
        // SAFETY: `frames` is at most the number of descriptors.
        (id.index() < self.reach.frames.load(Relaxed))
            .then(|| unsafe { self.get_unchecked(id.index()) })
    }

    /// # Safety
    /// `index` is less than the number of descriptors.
    #[inline(always)]
    unsafe fn get_unchecked(&self, index: usize) -> Frame<'_> {
        Frame {
            frames: self,
            // SAFETY: the caller's.
            descriptor: unsafe { self.descriptors.get_unchecked(index) },
            index,
        }
    }
}
