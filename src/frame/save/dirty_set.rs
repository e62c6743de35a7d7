//! The frames that may be unsaved, so that a checkpoint need not visit the others.
//!
//! A frame joins under its write latch, and leaves only while writers are kept out. That orders the
//! changes for one frame, and a walk only has to find those that happened before it began.
//! Changes are `Release` and a walk is `Acquire`: one that passes over a frame follows its write.

use crate::error::Result;
use crate::frame::FrameId;
use crate::frame::threads::rows::set_bits;
use crate::memory::{Density, ZeroedArray};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicU32, AtomicU64};

const WORD_BITS: usize = u64::BITS as usize;
const BLOCK_WORDS: usize = 16;

pub struct DirtySet {
    /// A bit for each frame. It outlasts an eviction, which keeps these lines unwritten under
    /// steady churn.
    words: ZeroedArray<AtomicU64>,
    /// How many bits are set in each block of words.
    blocks: ZeroedArray<AtomicU32>,
}

impl DirtySet {
    pub fn new(frames: usize) -> Result<Self> {
        let words = frames.div_ceil(WORD_BITS);
        Ok(Self {
            words: ZeroedArray::new(words, Density::Sparse)?,
            blocks: ZeroedArray::new(words.div_ceil(BLOCK_WORDS), Density::Sparse)?,
        })
    }

    pub fn set(&self, frame: FrameId, member: bool) {
        let (index, bit) = (frame.index() / WORD_BITS, 1 << (frame.index() % WORD_BITS));
        if (self.words[index].load(Relaxed) & bit != 0) != member {
            self.words[index].fetch_xor(bit, Release);
            let change: i32 = if member { 1 } else { -1 };
            self.blocks[index / BLOCK_WORDS].fetch_add(change.cast_unsigned(), Release);
        }
    }

    /// Those up to `highest` at least, lowest first.
    pub fn iter(&self, highest: FrameId) -> impl Iterator<Item = FrameId> {
        let blocks = self.blocks[..=highest.index() / WORD_BITS / BLOCK_WORDS].iter();
        let occupied = (blocks.enumerate()).filter(|(_, count)| count.load(Acquire) != 0);
        let words = occupied.flat_map(|(block, _)| {
            block * BLOCK_WORDS..self.words.len().min((block + 1) * BLOCK_WORDS)
        });
        words.flat_map(|index| {
            let bits = set_bits(self.words[index].load(Acquire));
            bits.map(move |bit| FrameId((index * WORD_BITS + bit) as u32))
        })
    }
}
