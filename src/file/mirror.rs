//! Blocks that are stored twice: the summary and the maps.
//!
//! The copies are written one after the other, with a sync between, so a crash tears at most one.
//! A checkpoint ends only when both are durable, so damage to one rolls nothing back.

use std::io;

use super::channel::read_unless_bad;
use super::header::{BLOCK, Header, SUMMARY_OFFSET};
use super::trailer::{self, Address, Kind, put_u64, u64_at};
use crate::error::FileProblem;
use crate::storage::{AlignedBuf, Device};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    First,
    Second,
}

impl Side {
    pub(super) fn other(self) -> Self {
        match self {
            Self::First => Self::Second,
            Self::Second => Self::First,
        }
    }
}

/// The sealed contents of a mirrored block.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Mirrored {
    /// Of the first copy. The second follows it.
    offset: u64,
    block: Box<[u8]>,
}

/// The two copies of a block, as they were read.
pub(super) struct Pair {
    /// The one that counts.
    pub(super) newest: Mirrored,
    pub(super) twin_side: Side,
    /// `None` unless it is intact.
    pub(super) twin: Option<Mirrored>,
}

impl Pair {
    pub(super) fn agrees(&self) -> bool {
        self.twin.as_ref() == Some(&self.newest)
    }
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

    /// Fails unless a copy is intact.
    pub(super) fn read(
        device: &Device,
        offset: u64,
        address: Address,
    ) -> Result<Pair, FileProblem> {
        let mut both = AlignedBuf::zeroed(2 * BLOCK);
        let failure = device.read(&mut both, offset).err();
        let (first, second) = both.split_at_mut(BLOCK);
        if failure.is_some() {
            // A bad sector under one copy is damage to that one.
            for (copy, at) in [(&mut *first, offset), (&mut *second, offset + BLOCK as u64)] {
                let count = read_unless_bad(device, copy, at).map_err(FileProblem::Io)?;
                copy[count.unwrap_or(0)..].fill(0);
            }
        }
        let intact = |copy: &mut [u8]| {
            let block = address.matches(copy).then(|| Box::from(&*copy))?;
            Some(Self { offset, block })
        };
        let (newest, twin_side, twin) = match (intact(first), intact(second)) {
            (Some(first), Some(second)) if first.generation() < second.generation() => {
                (second, Side::First, Some(first))
            }
            (Some(first), second) => (first, Side::Second, second),
            (None, Some(second)) => (second, Side::First, None),
            (None, None) => {
                return Err(
                    failure.map_or(FileProblem::DamagedAllocation { offset }, FileProblem::Io)
                );
            }
        };
        Ok(Pair {
            newest,
            twin_side,
            twin,
        })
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
    pub(super) area: Area,
}

/// What the summary says of the doublewrite area.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Area {
    /// Records up to this sequence number are void.
    pub(super) retired: u64,
    /// There is no later record, so an open need not look.
    ///
    /// Only the second copy says so. A release that does not know the mark takes that copy for out
    /// of date, and so erases the mark before it writes a record.
    pub(super) idle: bool,
    /// The slots below this have disk space.
    pub(super) backed: u32,
}

impl Summary {
    pub(super) fn address(header: &Header) -> Address {
        header.address(Kind::Summary, 0)
    }

    pub(super) fn encode(&self, header: &Header, generation: u64, side: Side) -> Mirrored {
        let words = [
            self.groups,
            self.written_end,
            self.area.retired,
            self.area.backed.into(),
            (self.area.idle && side == Side::Second).into(),
        ];
        Mirrored::seal(SUMMARY_OFFSET, Self::address(header), generation, &words)
    }

    /// What one copy says, apart from the idle mark, which counts only beside an unmarked twin.
    pub(super) fn decode(header: &Header, block: &Mirrored) -> Self {
        Self {
            groups: block.word(0),
            written_end: block.word(1),
            area: Area {
                retired: block.word(2),
                idle: false,
                backed: block.word(3).min(header.doublewrite_slots.into()) as u32,
            },
        }
    }

    pub(super) fn marked_idle(mut self) -> Self {
        self.area.idle = true;
        self
    }
}
