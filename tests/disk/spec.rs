//! `docs/format.md`, for pages of [`PAGE`] bytes, with none of the crate's own code.

use crate::common::PAGE;
use crate::support::Image;

pub const BLOCK: u64 = 4096;
pub const GROUP: u64 = 16_320;
pub const SUMMARY: u64 = BLOCK;
pub const DOUBLEWRITE: u64 = 3 * BLOCK;
pub const SLOTS: u64 = 168;

pub const PAGE_KIND: u32 = 1;
pub const SUMMARY_KIND: u32 = 2;
pub const MAP_KIND: u32 = 3;
pub const DESCRIPTOR_KIND: u32 = 4;

pub const fn map_offset(group: u64) -> u64 {
    DOUBLEWRITE + SLOTS * PAGE as u64 + group * (2 * BLOCK + GROUP * PAGE as u64)
}

pub const fn page_offset(page: u64) -> u64 {
    map_offset(page / GROUP) + 2 * BLOCK + page % GROUP * PAGE as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    Header,
    FirstCopy,
    SecondCopy,
    Doublewrite,
    Pages,
}

pub fn region(offset: u64) -> Region {
    let mirrored = match offset.checked_sub(map_offset(0)) {
        Some(past) => past % (map_offset(1) - map_offset(0)),
        None if offset >= DOUBLEWRITE => return Region::Doublewrite,
        None if offset >= SUMMARY => offset - SUMMARY,
        None => return Region::Header,
    };
    match mirrored / BLOCK {
        0 => Region::FirstCopy,
        1 => Region::SecondCopy,
        _ => Region::Pages,
    }
}

pub fn crc32c(bytes: &[u8]) -> u32 {
    let bit = |crc: u32, _| crc >> 1 ^ if crc & 1 == 1 { 0x82F6_3B78 } else { 0 };
    !(bytes.iter()).fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), bit))
}

pub fn u64_at(image: &Image, offset: u64) -> u64 {
    u64::from_le_bytes(image.bytes(offset, 8).try_into().unwrap())
}

/// Gives the block at `offset` the kind and checksum that go with its contents.
pub fn seal(image: &mut Image, offset: u64, len: usize, kind: u32, number: u64) {
    let mut block = image.bytes(offset, len - 8);
    block.extend((number ^ u64_at(image, 32)).to_le_bytes());
    let seal = [kind.to_le_bytes(), crc32c(&block).to_le_bytes()].concat();
    image.write(&seal, offset + len as u64 - 8);
}

/// Changes a field of the header, checksum and all.
pub fn forge_header(image: &mut Image, at: u64, field: &[u8]) {
    image.write(field, at);
    image.write(&crc32c(&image.bytes(0, 508)).to_le_bytes(), 508);
}

/// Changes a word in both copies of the summary or of the first map, checksums and all.
pub fn forge_mirrored(image: &mut Image, kind: u32, word: u64, value: u64) {
    let first = if kind == MAP_KIND {
        map_offset(0)
    } else {
        SUMMARY
    };
    for copy in [first, first + BLOCK] {
        image.write(&value.to_le_bytes(), copy + 8 * word);
        seal(image, copy, BLOCK as usize, kind, 0);
    }
}
