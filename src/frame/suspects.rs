//! The frames that may be unsaved, so that a checkpoint need not visit the others.
//!
//! A frame joins under its write latch, and leaves only while writers are kept out. That orders the
//! changes for one frame, and a walk only has to find those that happened before it began.

use super::FrameId;
use super::region::{Density, ZeroedArray};
use crate::error::Result;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU32, AtomicU64};

const WORD_BITS: usize = u64::BITS as usize;
const BLOCK_WORDS: usize = 16;

pub(super) struct Suspects {
    /// A bit for each frame. It outlasts an eviction, which keeps these lines unwritten under
    /// steady churn.
    words: ZeroedArray<AtomicU64>,
    /// How many bits are set in each block of words.
    blocks: ZeroedArray<AtomicU32>,
}

impl Suspects {
    pub(super) fn new(frames: usize) -> Result<Self> {
        let words = frames.div_ceil(WORD_BITS);
        Ok(Self {
            words: ZeroedArray::new(words, Density::Sparse)?,
            blocks: ZeroedArray::new(words.div_ceil(BLOCK_WORDS), Density::Sparse)?,
        })
    }

    pub(super) fn set(&self, frame: FrameId, suspect: bool) {
        let (index, bit) = (frame.index() / WORD_BITS, 1 << (frame.index() % WORD_BITS));
        if (self.words[index].load(Relaxed) & bit != 0) != suspect {
            self.words[index].fetch_xor(bit, Relaxed);
            let change: i32 = if suspect { 1 } else { -1 };
            self.blocks[index / BLOCK_WORDS].fetch_add(change.cast_unsigned(), Relaxed);
        }
    }

    /// Those up to `highest` at least, lowest first.
    pub(super) fn iter(&self, highest: FrameId) -> impl Iterator<Item = FrameId> {
        let blocks = self.blocks[..=highest.index() / WORD_BITS / BLOCK_WORDS].iter();
        let occupied = (blocks.enumerate()).filter(|(_, count)| count.load(Relaxed) != 0);
        let words = occupied.flat_map(|(block, _)| {
            block * BLOCK_WORDS..self.words.len().min((block + 1) * BLOCK_WORDS)
        });
        words.flat_map(|index| {
            let mut bits = self.words[index].load(Relaxed);
            std::iter::from_fn(move || {
                let bit = (bits != 0).then(|| bits.trailing_zeros())?;
                bits &= bits - 1;
                Some(FrameId((index * WORD_BITS) as u32 + bit))
            })
        })
    }
}
