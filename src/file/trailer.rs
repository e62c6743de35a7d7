//! The last 16 bytes of every page and block: a stamp, a kind and a checksum.

use super::checksum::crc32c;

pub(super) const TRAILER: usize = 16;
/// The kind and the checksum. The address stands in their place while the checksum is computed.
const SEAL: usize = 8;

/// Keeps an engine's bytes from ever passing for the file's own, and zeros from passing at all.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Page = 1,
    Summary = 2,
    Map = 3,
    Descriptor = 4,
}

/// Which block of which file some bytes are meant to be.
#[derive(Clone, Copy)]
pub(super) struct Address {
    kind: Kind,
    salted_number: u64,
}

impl Address {
    #[inline]
    pub(super) fn new(kind: Kind, number: u64, identity: u128) -> Self {
        let salted_number = number ^ identity as u64;
        Self {
            kind,
            salted_number,
        }
    }

    /// Completes the trailer of a block whose contents and stamp are final.
    #[inline]
    pub(super) fn seal(self, block: &mut [u8]) {
        let at = block.len() - SEAL;
        put_u64(block, at, self.salted_number);
        let seal = u64::from(crc32c(block)) << 32 | self.kind as u64;
        put_u64(block, at, seal);
    }

    /// Whether `block` was sealed for this address and is unchanged. Leaves it as it was.
    #[inline]
    pub(super) fn matches(self, block: &mut [u8]) -> bool {
        let at = block.len() - SEAL;
        let stored = u64_at(block, at);
        if stored as u32 != self.kind as u32 {
            return false;
        }
        self.seal(block);
        let computed = u64_at(block, at);
        put_u64(block, at, stored);
        computed == stored
    }
}

/// A page's LSN, a mirrored block's generation, or a descriptor's sequence number.
#[inline]
pub(super) fn stamp(block: &[u8]) -> u64 {
    u64_at(block, block.len() - TRAILER)
}

#[inline]
pub(super) fn set_stamp(block: &mut [u8], stamp: u64) {
    put_u64(block, block.len() - TRAILER, stamp);
}

pub(super) fn stored_checksum(block: &[u8]) -> u32 {
    u32_at(block, block.len() - size_of::<u32>())
}

#[inline]
pub(super) fn array_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(array_at(bytes, at))
}

#[inline]
pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, at))
}

#[inline]
pub(super) fn put(bytes: &mut [u8], at: usize, field: &[u8]) {
    bytes[at..at + field.len()].copy_from_slice(field);
}

#[inline]
pub(super) fn put_u64(bytes: &mut [u8], at: usize, value: u64) {
    put(bytes, at, &value.to_le_bytes());
}
