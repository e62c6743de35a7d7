//! The bytes of the frames. Under loom each frame is a checked cell, so that races show.

#[cfg(loom)]
pub(super) use model::{Arena, PageBytes};
#[cfg(not(loom))]
pub(super) use real::{Arena, PageBytes};

// SAFETY: both are pointers to plain bytes; the latches decide who may follow them.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}
// SAFETY: as above.
unsafe impl Send for PageBytes<'_> {}
// SAFETY: as above.
unsafe impl Sync for PageBytes<'_> {}

#[cfg(not(loom))]
mod real {
    use std::marker::PhantomData;
    use std::ptr::NonNull;

    use crate::error::Result;
    use crate::frame::FrameId;
    use crate::frame::region::{Density, Region};

    pub(in crate::frame) struct Arena {
        /// One frame before the region, since frames count from 1.
        origin: *mut u8,
        page_size: usize,
        region: Region,
    }

    impl Arena {
        pub(in crate::frame) fn new(frames: usize, page_size: usize) -> Result<Self> {
            let region = Region::new(frames, page_size, Density::Dense)?;
            Ok(Self {
                origin: region.start().wrapping_sub(page_size),
                page_size,
                region,
            })
        }

        pub(in crate::frame) fn page_size(&self) -> usize {
            self.page_size
        }

        /// The address of the first `len` bytes of a frame.
        #[inline(always)]
        pub(in crate::frame) fn bytes(&self, index: usize, len: usize) -> PageBytes<'_> {
            PageBytes {
                start: self.origin.wrapping_add(index * self.page_size),
                len,
                arena: PhantomData,
            }
        }

        /// The inverse of [`bytes`](Self::bytes).
        #[inline(always)]
        pub(in crate::frame) fn index_of(&self, bytes: PageBytes<'_>) -> usize {
            bytes.start.addr().wrapping_sub(self.origin.addr()) >> self.page_size.trailing_zeros()
        }

        /// Returns the memory of the frames `first..=last` to the system.
        ///
        /// # Safety
        /// The caller owns those frames, and they are empty.
        pub(in crate::frame) unsafe fn release(&self, first: FrameId, last: FrameId) {
            let bytes = (first.index() - 1) * self.page_size..last.index() * self.page_size;
            // SAFETY: nothing refers to an empty frame's bytes (rule 4).
            unsafe { self.region.release(bytes) };
        }

        /// Keeps huge pages away from all but the first `frames`: the kernel would fill released
        /// frames again to assemble them.
        pub(in crate::frame) fn limit_huge_pages(&self, frames: usize) {
            self.region.advise_huge_pages(0, true);
            (self.region).advise_huge_pages(frames * self.page_size, false);
        }
    }

    #[derive(Clone, Copy)]
    pub(in crate::frame) struct PageBytes<'a> {
        start: *mut u8,
        len: usize,
        arena: PhantomData<&'a Arena>,
    }

    impl<'a> PageBytes<'a> {
        /// # Safety
        /// The frame is a real one, the length within it, and nothing writes to it while the
        /// slice is in use.
        #[inline(always)]
        pub(in crate::frame) unsafe fn get(self) -> &'a [u8] {
            // SAFETY: the mapping outlives `'a` and is initialised; the rest is the caller's.
            unsafe { self.slice().as_ref() }
        }

        /// # Safety
        /// As for [`get`](Self::get), and nothing else reads the frame either.
        #[inline(always)]
        pub(in crate::frame) unsafe fn get_mut(self) -> &'a mut [u8] {
            // SAFETY: as in `get`.
            unsafe { self.slice().as_mut() }
        }

        /// # Safety
        /// The frame is a real one.
        #[inline(always)]
        unsafe fn slice(self) -> NonNull<[u8]> {
            // SAFETY: no mapping is at address zero. Saying so spares the caller's code a test.
            unsafe {
                std::hint::assert_unchecked(!self.start.is_null());
                NonNull::slice_from_raw_parts(NonNull::new_unchecked(self.start), self.len)
            }
        }
    }
}

#[cfg(loom)]
mod model {
    use loom::cell::UnsafeCell;

    use crate::error::Result;
    use crate::frame::FrameId;

    pub(in crate::frame) struct Arena {
        pages: Vec<UnsafeCell<Box<[u8]>>>,
        page_size: usize,
    }

    impl Arena {
        pub(in crate::frame) fn new(frames: usize, page_size: usize) -> Result<Self> {
            let page = |_| UnsafeCell::new(vec![0; page_size].into());
            let pages = (0..frames).map(page).collect();
            Ok(Self { pages, page_size })
        }

        pub(in crate::frame) fn page_size(&self) -> usize {
            self.page_size
        }

        pub(in crate::frame) fn bytes(&self, index: usize, len: usize) -> PageBytes<'_> {
            PageBytes(&self.pages[index - 1], len)
        }

        pub(in crate::frame) fn index_of(&self, bytes: PageBytes<'_>) -> usize {
            self.pages
                .element_offset(bytes.0)
                .expect("it is of this arena")
                + 1
        }

        pub(in crate::frame) unsafe fn release(&self, first: FrameId, last: FrameId) {
            for frame in first.0..=last.0 {
                // SAFETY: the caller owns the frame, and loom checks it.
                unsafe { self.bytes(frame as usize, self.page_size).get_mut() }.fill(0);
            }
        }

        pub(in crate::frame) fn limit_huge_pages(&self, _: usize) {}
    }

    #[derive(Clone, Copy)]
    pub(in crate::frame) struct PageBytes<'a>(&'a UnsafeCell<Box<[u8]>>, usize);

    impl<'a> PageBytes<'a> {
        pub(in crate::frame) unsafe fn get(self) -> &'a [u8] {
            // SAFETY: the caller's, and loom checks it.
            self.0.with(|page| unsafe { &(&*page)[..self.1] })
        }

        pub(in crate::frame) unsafe fn get_mut(self) -> &'a mut [u8] {
            // SAFETY: the caller's, and loom checks it.
            self.0
                .with_mut(|page| unsafe { &mut (&mut *page)[..self.1] })
        }
    }
}
