//! Blocks that are stored twice: the summary and the maps.
//!
//! The copies are written one after the other, with a sync between, so a crash tears at most one.
//! A checkpoint ends only when both are durable, so damage to one rolls nothing back.

use std::io;

use super::header::{BLOCK, Header, SUMMARY_OFFSET};
use super::trailer::{self, Address, Kind, put_u64, u64_at};
use crate::error::FileProblem;
use crate::storage::{AlignedBuf, Device};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    First,
    Second,
}

/// The sealed contents of a mirrored block.
pub(super) struct Mirrored {
    /// Of the first copy. The second follows it.
    offset: u64,
    block: Box<[u8]>,
}

impl Mirrored {
    fn seal(offset: u64, address: Address, generation: u64, words: &[u64]) -> Self {
        let mut block: Box<[u8]> = vec![0; BLOCK].into();
        for (index, word) in words.iter().enumerate() {
            put_u64(&mut block, 8 * index, *word);
        }
        trailer::set_stamp(&mut block, generation);
        address.seal(&mut block);
        Self { offset, block }
    }

    pub(super) fn map(header: &Header, group: u64, generation: u64, words: &[u64]) -> Self {
        let address = header.address(Kind::Map, group);
        Self::seal(header.map_offset(group), address, generation, words)
    }

    /// Returns the newest intact copy, and the other side if that differs.
    pub(super) fn read(
        device: &Device,
        offset: u64,
        address: Address,
    ) -> Result<(Self, Option<Side>), FileProblem> {
        let mut both = AlignedBuf::zeroed(2 * BLOCK);
        device.read(&mut both, offset).map_err(FileProblem::Io)?;
        let (first, second) = both.split_at_mut(BLOCK);
        let generation = |copy: &mut [u8]| address.matches(copy).then(|| trailer::stamp(copy));
        let (newest, outdated) = match (generation(first), generation(second)) {
            (None, None) => return Err(FileProblem::DamagedAllocation { offset }),
            (of_first, of_second) if of_first < of_second => (&*second, Some(Side::First)),
            _ => (&*first, (first != second).then_some(Side::Second)),
        };
        let block = newest.into();
        Ok((Self { offset, block }, outdated))
    }

    pub(super) fn write(&self, device: &Device, side: Side) -> io::Result<()> {
        let mut aligned = AlignedBuf::zeroed(BLOCK);
        aligned.copy_from_slice(&self.block);
        device.write(&aligned, self.offset + side as u64 * BLOCK as u64)
    }

    pub(super) fn generation(&self) -> u64 {
        trailer::stamp(&self.block)
    }

    pub(super) fn word(&self, index: usize) -> u64 {
        u64_at(&self.block, 8 * index)
    }
}

/// What the file as a whole held at a checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Summary {
    /// How many groups have a map.
    pub(super) groups: u64,
    /// One more than the highest page ever written.
    pub(super) written_end: u64,
    /// Doublewrite records up to this sequence number are void.
    pub(super) retired: u64,
}

impl Summary {
    pub(super) fn address(header: &Header) -> Address {
        header.address(Kind::Summary, 0)
    }

    pub(super) fn encode(&self, header: &Header, generation: u64) -> Mirrored {
        let words = [self.groups, self.written_end, self.retired];
        Mirrored::seal(SUMMARY_OFFSET, Self::address(header), generation, &words)
    }

    pub(super) fn decode(block: &Mirrored) -> Self {
        Self {
            groups: block.word(0),
            written_end: block.word(1),
            retired: block.word(2),
        }
    }
}
