//! Heap memory that direct I/O accepts.

use std::ops::{Deref, DerefMut};

const ALIGNMENT: usize = 4096;

/// Zeroed bytes at an address that is a multiple of 4,096.
#[derive(Default)]
pub(crate) struct AlignedBuf {
    bytes: Vec<u8>,
    start: usize,
}

impl AlignedBuf {
    pub(crate) fn zeroed(len: usize) -> Self {
        let mut bytes = vec![0; len + ALIGNMENT - 1];
        let start = bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        bytes.truncate(start + len);
        Self { bytes, start }
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}
