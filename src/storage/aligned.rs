//! Memory that direct I/O accepts.

use std::ops::{Deref, DerefMut, Range};

const ALIGNMENT: usize = 4096;

/// Zeroed bytes at an address that is a multiple of 4,096.
#[derive(Default)]
pub(crate) struct AlignedBuf {
    memory: Memory,
    bytes: Range<usize>,
}

enum Memory {
    Heap(Vec<u8>),
    #[cfg(all(target_os = "linux", not(loom)))]
    Mapped(memmap2::MmapMut),
}

impl Default for Memory {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl AlignedBuf {
    pub(crate) fn zeroed(len: usize) -> Self {
        #[cfg(all(target_os = "linux", not(loom)))]
        if let Some(huge) = Self::in_huge_pages(len) {
            return huge;
        }
        let heap = vec![0; len + ALIGNMENT - 1];
        let start = heap.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Self {
            memory: Memory::Heap(heap),
            bytes: start..start + len,
        }
    }

    /// A huge page takes one fault, and goes to the device as one segment instead of hundreds.
    #[cfg(all(target_os = "linux", not(loom)))]
    fn in_huge_pages(len: usize) -> Option<Self> {
        const HUGE_PAGE: usize = 2 << 20;
        if len < HUGE_PAGE / 2 {
            return None;
        }
        let map = memmap2::MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE) + HUGE_PAGE).ok()?;
        let _ = map.advise(memmap2::Advice::HugePage);
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        Some(Self {
            memory: Memory::Mapped(map),
            bytes: start..start + len,
        })
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(heap) => &heap[self.bytes.clone()],
            #[cfg(all(target_os = "linux", not(loom)))]
            Memory::Mapped(map) => &map[self.bytes.clone()],
        }
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(heap) => &mut heap[self.bytes.clone()],
            #[cfg(all(target_os = "linux", not(loom)))]
            Memory::Mapped(map) => &mut map[self.bytes.clone()],
        }
    }
}
