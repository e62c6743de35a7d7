//! The header, which never changes, and the positions that follow from it.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use super::checksum::crc32c;
use super::options::check_page_size;
use super::trailer::{Address, Kind, TRAILER, array_at, put, u32_at, u64_at};
use crate::error::FileProblem;
use crate::page_id::{FileId, PageId};
use crate::storage::AlignedBuf;

/// The size of the header and of each copy of the summary or a map, at every page size.
pub(super) const BLOCK: usize = 4096;
pub(super) const SUMMARY_OFFSET: u64 = BLOCK as u64;
/// The length of a new file: the header and the summary's two copies.
pub(super) const NEW_FILE_SIZE: u64 = 3 * BLOCK as u64;

/// Under loom each word is an object of the model, so groups are tiny there.
pub(super) const WORDS_PER_GROUP: usize = if cfg!(loom) { 1 } else { (BLOCK - TRAILER) / 8 };
pub(super) const PAGES_PER_WORD: u64 = 32;
pub(super) const PAGES_PER_GROUP: u64 = WORDS_PER_GROUP as u64 * PAGES_PER_WORD;
pub(super) const MAX_GROUPS: u64 = (PageId::MAX_NUMBER + 1) / PAGES_PER_GROUP;

pub(super) const VERSION: u32 = 1;
const MAGIC: &[u8] = b"pagepool";
/// Bounds what an open reads into memory, whatever the header says.
const MAX_DOUBLEWRITE_BYTES: u64 = 64 << 20;
const MIN_DOUBLEWRITE_SLOTS: u32 = 4;

const VERSION_AT: usize = 8;
const PAGE_SIZE_AT: usize = 12;
const REQUIRED_FEATURES_AT: usize = 16;
const IDENTITY_AT: usize = 32;
const FILE_ID_AT: usize = 48;
const SLOTS_AT: usize = 52;
/// In the first sector, so that the header appears all at once.
const CHECKSUM_AT: usize = 508;

/// Where a doublewrite descriptor's entries begin, after their count.
pub(super) const ENTRIES_AT: usize = 8;
/// A page number and the image's checksum.
pub(super) const ENTRY: usize = 12;
/// Long enough that a record's sync costs little beside the transfer.
const RECORD_BYTES: usize = 1 << 20;

pub(super) fn max_entries(page_size: usize) -> usize {
    (page_size - TRAILER - ENTRIES_AT) / ENTRY
}

/// The slots of the longest record that is written.
fn full_record(page_size: usize) -> usize {
    (RECORD_BYTES / page_size).min(max_entries(page_size) + 1)
}

/// The size of a new file's area. With two records, the sync of one frees the other. With four,
/// the same holds for each of the two threads of a large checkpoint.
fn slots_for(page_size: usize) -> u32 {
    let records = if page_size < BLOCK { 2 } else { 4 };
    records * full_record(page_size) as u32
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) id: FileId,
    pub(super) identity: u128,
    pub(super) page_size: usize,
    pub(super) doublewrite_slots: u32,
}

impl Header {
    pub(super) fn new(id: FileId, page_size: usize) -> Self {
        // The standard hasher's keys come from the system's random source.
        let random = || RandomState::new().hash_one((SystemTime::now(), std::process::id()));
        Self {
            id,
            identity: u128::from(random()) << 64 | u128::from(random()),
            page_size,
            doublewrite_slots: slots_for(page_size),
        }
    }

    pub(super) fn encode(&self) -> AlignedBuf {
        let mut block = AlignedBuf::zeroed(BLOCK);
        put(&mut block, 0, MAGIC);
        put(&mut block, IDENTITY_AT, &self.identity.to_le_bytes());
        for (at, value) in [
            (VERSION_AT, VERSION),
            (PAGE_SIZE_AT, self.page_size as u32),
            (FILE_ID_AT, self.id.into()),
            (SLOTS_AT, self.doublewrite_slots),
        ] {
            put(&mut block, at, &value.to_le_bytes());
        }
        let checksum = crc32c(&block[..CHECKSUM_AT]);
        put(&mut block, CHECKSUM_AT, &checksum.to_le_bytes());
        block
    }

    /// Whether a whole block is the header of some version, even a damaged one. Text that happens
    /// to start with the magic is not: it has no zeros where a version's high bytes are.
    pub(super) fn is_recognizable(block: &[u8]) -> bool {
        block.starts_with(MAGIC)
            && ((1..=u16::MAX.into()).contains(&u32_at(block, VERSION_AT))
                || u32_at(block, CHECKSUM_AT) == crc32c(&block[..CHECKSUM_AT]))
    }

    /// Reads the first block of a file, or all of a shorter one.
    pub(super) fn decode(block: &[u8]) -> Result<Self, FileProblem> {
        if !MAGIC.iter().zip(block).all(|(magic, byte)| magic == byte) {
            return Err(FileProblem::Foreign);
        }
        if block.len() < BLOCK {
            let (expected, found) = (NEW_FILE_SIZE, block.len() as u64);
            return Err(FileProblem::Truncated { expected, found });
        }
        // Before the checksum, which a later version may compute otherwise.
        let version = u32_at(block, VERSION_AT);
        if version > VERSION {
            return Err(FileProblem::NewerVersion { version });
        }
        if version != VERSION || u32_at(block, CHECKSUM_AT) != crc32c(&block[..CHECKSUM_AT]) {
            return Err(FileProblem::DamagedHeader);
        }
        let flags = u64_at(block, REQUIRED_FEATURES_AT);
        if flags != 0 {
            return Err(FileProblem::UnknownFeatures { flags });
        }
        let header = Self {
            id: FileId::new(u32_at(block, FILE_ID_AT)).ok_or(FileProblem::DamagedHeader)?,
            identity: u128::from_le_bytes(array_at(block, IDENTITY_AT)),
            page_size: u32_at(block, PAGE_SIZE_AT) as usize,
            doublewrite_slots: u32_at(block, SLOTS_AT),
        };
        let possible = check_page_size(header.page_size).is_ok()
            && header.doublewrite_slots >= MIN_DOUBLEWRITE_SLOTS
            && header.bytes(header.doublewrite_slots.into()) <= MAX_DOUBLEWRITE_BYTES;
        possible.then_some(header).ok_or(FileProblem::DamagedHeader)
    }

    #[inline]
    pub(super) fn address(&self, kind: Kind, number: u64) -> Address {
        Address::new(kind, number, self.identity)
    }

    pub(super) fn page_id(&self, number: u64) -> PageId {
        PageId::new(self.id, number).expect("MAX_GROUPS keeps page numbers in range")
    }

    /// The most pages that go in one doublewrite record.
    pub(super) fn record_capacity(&self) -> usize {
        full_record(self.page_size).min(self.doublewrite_slots as usize / 2) - 1
    }

    #[inline]
    fn bytes(&self, pages: u64) -> u64 {
        pages * self.page_size as u64
    }

    /// Rounds up to a whole number of pages and of blocks.
    #[inline]
    fn pad(&self, bytes: u64) -> u64 {
        let mask = self.page_size.max(BLOCK) as u64 - 1;
        (bytes + mask) & !mask
    }

    #[inline]
    pub(super) fn slot_offset(&self, slot: u32) -> u64 {
        self.pad(NEW_FILE_SIZE) + self.bytes(slot.into())
    }

    #[inline]
    fn map_room(&self) -> u64 {
        self.pad(2 * BLOCK as u64)
    }

    /// Where a group starts, with the two copies of its map.
    #[inline]
    pub(super) fn map_offset(&self, group: u64) -> u64 {
        let first = self.pad(self.slot_offset(self.doublewrite_slots));
        first + group * (self.map_room() + self.bytes(PAGES_PER_GROUP))
    }

    #[inline]
    pub(super) fn page_offset(&self, number: u64) -> u64 {
        let within = self.map_room() + self.bytes(number % PAGES_PER_GROUP);
        self.map_offset(number / PAGES_PER_GROUP) + within
    }

    /// The length that holds the maps of `groups` groups, and the pages below `written_end`.
    pub(super) fn required_size(&self, groups: u64, written_end: u64) -> u64 {
        let maps = groups.checked_sub(1);
        let maps = maps.map_or(0, |last| self.map_offset(last) + 2 * BLOCK as u64);
        let pages = written_end.checked_sub(1);
        let pages = pages.map_or(0, |last| self.page_offset(last) + self.bytes(1));
        NEW_FILE_SIZE.max(maps).max(pages)
    }
}
