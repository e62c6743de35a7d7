//! Handing out each frame for the first time. Until then its memory is untouched.

use std::borrow::Borrow;

use super::region::{Density, ZeroedArray};
use super::{FrameId, Frames};
use crate::error::Result;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU32, AtomicU64};

/// The ownership of a frame that holds no page. There is one such token for each (rule 4).
#[derive(PartialEq, Eq, PartialOrd, Ord)]
#[must_use = "a dropped frame is lost to the pool"]
pub(crate) struct EmptyFrame(pub(super) FrameId);

impl EmptyFrame {
    pub(crate) fn id(&self) -> FrameId {
        self.0
    }
}

impl Borrow<FrameId> for EmptyFrame {
    fn borrow(&self) -> &FrameId {
        &self.0
    }
}

pub(super) struct Mint {
    /// A bit for each frame that has a token.
    minted: ZeroedArray<AtomicU64>,
    /// All frames up to this one have. Protected by the lock of the spare frames.
    dense: AtomicU32,
    highest: AtomicU32,
}

impl Mint {
    pub(super) fn new(frames: usize) -> Result<Self> {
        Ok(Self {
            minted: ZeroedArray::new(frames / u64::BITS as usize + 1, Density::Sparse)?,
            dense: AtomicU32::new(0),
            highest: AtomicU32::new(0),
        })
    }

    pub(super) fn highest(&self) -> FrameId {
        FrameId(self.highest.load(Relaxed))
    }
}

impl Frames {
    /// The frame `id`, if there is one and it was never used.
    pub(crate) fn mint(&self, id: FrameId) -> Option<EmptyFrame> {
        if !(1..self.descriptors.len()).contains(&id.index()) {
            return None;
        }
        let (word, bit) = ((id.0 / u64::BITS) as usize, 1 << (id.0 % u64::BITS));
        (self.mint.minted[word].fetch_or(bit, Relaxed) & bit == 0).then(|| {
            self.mint.highest.fetch_max(id.0, Relaxed);
            EmptyFrame(id)
        })
    }

    /// The lowest frame that was never used.
    pub(crate) fn mint_lowest(&self) -> Option<EmptyFrame> {
        self.mint_lowest_below(self.descriptors.len() as u32)
    }

    /// A frame that was never used although a higher one was.
    pub(crate) fn mint_gap(&self) -> Option<EmptyFrame> {
        self.mint_lowest_below(self.mint.highest().0)
    }

    fn mint_lowest_below(&self, end: u32) -> Option<EmptyFrame> {
        (self.mint.dense.load(Relaxed) + 1..end).find_map(|id| {
            self.mint.dense.store(id, Relaxed);
            self.mint(FrameId(id))
        })
    }
}
