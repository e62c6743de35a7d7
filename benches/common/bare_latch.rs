//! The baseline: vmcache's technique (Leis et al., SIGMOD 2023), with no page table and no policy.

use std::hint::spin_loop;
use std::slice;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use memmap2::{MmapMut, MmapRaw};

use super::{PAGE_SIZE, Pages};

/// Any other value of a latch is its number of readers.
const WRITER: u64 = 1 << 63;

/// One packed word a page, over an anonymous mapping without huge pages. Waiters spin.
pub struct BareLatch {
    latches: Box<[AtomicU64]>,
    memory: MmapRaw,
}

impl BareLatch {
    pub fn new(pages: u32) -> Self {
        let memory = MmapMut::map_anon(pages as usize * PAGE_SIZE).unwrap();
        // vmcache frees single pages. This fails only where there are no huge pages anyway.
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::NoHugePage);
        Self {
            latches: (0..pages).map(|_| AtomicU64::new(0)).collect(),
            memory: memory.into(),
        }
    }

    /// The page's latch, and its first byte.
    #[inline(always)]
    fn locate(&self, page: u32) -> (&AtomicU64, *mut u8) {
        let (page, base) = (page as usize, self.memory.as_mut_ptr());
        (&self.latches[page], base.wrapping_add(page * PAGE_SIZE))
    }
}

/// Every acquisition pairs with the release that ended the last conflicting access.
impl Pages for BareLatch {
    #[inline(always)]
    fn read<T>(&self, page: u32, see: impl FnOnce(&[u8]) -> T) -> T {
        let (latch, bytes) = self.locate(page);
        let join = |word| (word != WRITER).then(|| word + 1);
        while latch.fetch_update(Acquire, Relaxed, join).is_err() {
            spin_loop();
        }
        // SAFETY: a page that has a latch lies in the mapping, and the latch keeps writers out.
        let seen = see(unsafe { slice::from_raw_parts(bytes, PAGE_SIZE) });
        let _ = latch.fetch_update(Release, Relaxed, |word| Some(word - 1));
        seen
    }

    #[inline(always)]
    fn write(&self, page: u32, change: impl FnOnce(&mut [u8])) {
        let (latch, bytes) = self.locate(page);
        let take = |word| (word == 0).then_some(WRITER);
        while latch.fetch_update(Acquire, Relaxed, take).is_err() {
            spin_loop();
        }
        // SAFETY: a page that has a latch lies in the mapping, and the latch keeps all others out.
        change(unsafe { slice::from_raw_parts_mut(bytes, PAGE_SIZE) });
        latch.store(0, Release);
    }
}
