//! Anonymous memory that costs nothing until it is touched.

use std::io;
use std::ops::Deref;

use crate::error::{Error, Result};
use crate::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

/// How much of a region will be touched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Density {
    /// All of it: reserve it, and ask for huge pages.
    Dense,
    /// A little here and there.
    Sparse,
}

/// A zeroed mapping, aligned to a page of the system at least.
#[cfg(not(loom))]
pub(super) struct Region {
    map: memmap2::MmapRaw,
    /// Where the aligned part begins.
    offset: usize,
    len: usize,
}

fn out_of_memory(count: usize, size: usize, error: io::Error) -> Error {
    let bytes = count as u128 * size as u128;
    Error::OutOfMemory { bytes, error }
}

#[cfg(not(loom))]
impl Region {
    const HUGE_PAGE: usize = 2 << 20;

    pub(super) fn new(count: usize, size: usize, density: Density) -> Result<Self> {
        let len = (count.checked_mul(size))
            .filter(|&len| len < isize::MAX as usize - Self::HUGE_PAGE)
            .ok_or_else(|| out_of_memory(count, size, io::ErrorKind::OutOfMemory.into()))?;
        let huge = density == Density::Dense && len >= Self::HUGE_PAGE;
        let align = if huge { Self::HUGE_PAGE } else { 1 };
        let mut options = memmap2::MmapOptions::new();
        if density == Density::Sparse {
            options.no_reserve_swap();
        }
        let map = (options.len(len + align).map_anon())
            .map_err(|error| out_of_memory(count, size, error))?;
        let offset = map.as_ptr().addr().wrapping_neg() % align;
        let map = map.into();
        let region = Self { map, offset, len };
        region.advise_huge_pages(0, huge);
        Ok(region)
    }

    #[inline(always)]
    pub(super) fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.offset)
    }

    /// Asks for huge pages, or for none, from byte `from` on. It is only advice.
    pub(super) fn advise_huge_pages(&self, from: usize, wanted: bool) {
        #[cfg(target_os = "linux")]
        {
            use memmap2::Advice::{HugePage, NoHugePage};
            let advice = if wanted { HugePage } else { NoHugePage };
            let _ = (self.map).advise_range(advice, self.offset + from, self.len - from);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (from, wanted, self.len);
    }

    /// Gives the whole system pages within `bytes` back.
    ///
    /// # Safety
    /// Nothing may refer to those bytes: their content changes.
    pub(super) unsafe fn release(&self, bytes: std::ops::Range<usize>) {
        #[cfg(unix)]
        {
            let page = rustix::param::page_size();
            let (start, end) = (bytes.start.next_multiple_of(page), bytes.end / page * page);
            if start < end {
                let advice = memmap2::UncheckedAdvice::DontNeed;
                // SAFETY: the range lies within the caller's, which nothing refers to. A refusal
                // only leaves the memory resident.
                let _ = unsafe {
                    (self.map).unchecked_advise_range(advice, self.offset + start, end - start)
                };
            }
        }
        #[cfg(not(unix))]
        let _ = bytes;
    }
}

/// A type that can live in a [`ZeroedArray`].
///
/// # Safety
/// Outside loom, all zero bytes must be a valid value, the alignment at most 4096, and the type
/// free of drop glue.
pub(crate) unsafe trait ZeroValid: Sync + Send + Sized {
    /// That value, for loom, whose atomics have to be constructed.
    #[cfg(loom)]
    fn zero() -> Self;
}

/// Implements [`ZeroValid`] through `Default`. The caller vouches for the trait's conditions.
macro_rules! zero_valid {
    (unsafe $name:ty) => {
        // SAFETY: stated where the macro is used.
        unsafe impl $crate::frame::ZeroValid for $name {
            #[cfg(loom)]
            fn zero() -> Self {
                Self::default()
            }
        }
    };
}
pub(super) use zero_valid;

// SAFETY: an atomic integer has the layout of its integer.
zero_valid!(unsafe AtomicU16);
// SAFETY: as above.
zero_valid!(unsafe AtomicU32);
// SAFETY: as above.
zero_valid!(unsafe AtomicU64);
// SAFETY: as above. Outside loom it is the same type.
#[cfg(loom)]
zero_valid!(unsafe std::sync::atomic::AtomicU64);

// SAFETY: an array is its elements.
unsafe impl<T: ZeroValid, const N: usize> ZeroValid for [T; N] {
    #[cfg(loom)]
    fn zero() -> Self {
        std::array::from_fn(|_| T::zero())
    }
}

/// A fixed array of atomics that starts out zeroed and untouched.
#[cfg(not(loom))]
pub(crate) struct ZeroedArray<T> {
    items: std::ptr::NonNull<T>,
    /// The highest index, which [`wrapping`](Self::wrapping) needs rather than the length.
    last: usize,
    _region: Region,
}

// SAFETY: the array owns its items like a `Box<[T]>`, and `ZeroValid` types are `Send + Sync`.
#[cfg(not(loom))]
unsafe impl<T: ZeroValid> Send for ZeroedArray<T> {}
// SAFETY: as above.
#[cfg(not(loom))]
unsafe impl<T: ZeroValid> Sync for ZeroedArray<T> {}

#[cfg(not(loom))]
impl<T: ZeroValid> ZeroedArray<T> {
    pub(crate) fn new(len: usize, density: Density) -> Result<Self> {
        let len = len.max(1);
        let region = Region::new(len, size_of::<T>(), density)?;
        let items = std::ptr::NonNull::new(region.start().cast());
        Ok(Self {
            items: items.expect("a mapping is never at address zero"),
            last: len - 1,
            _region: region,
        })
    }
}

impl<T: ZeroValid> ZeroedArray<T> {
    /// Item `index % len`, if the length is a power of two, and some item otherwise.
    #[inline(always)]
    pub(crate) fn wrapping(&self, index: usize) -> &T {
        // SAFETY: no array is empty, and the mask is the highest index.
        unsafe { self.get_unchecked(index & (self.len() - 1)) }
    }
}

#[cfg(not(loom))]
impl<T: ZeroValid> Deref for ZeroedArray<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the region is aligned, large enough, zeroed, which is a valid `T`, and lives as
        // long as `self`. No `&mut` to it is ever made.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.last + 1) }
    }
}

#[cfg(loom)]
pub(crate) struct ZeroedArray<T>(Box<[T]>);

#[cfg(loom)]
impl<T: ZeroValid> ZeroedArray<T> {
    pub(crate) fn new(len: usize, _: Density) -> Result<Self> {
        if len > 1 << 16 {
            let error = io::ErrorKind::OutOfMemory.into();
            return Err(out_of_memory(len, size_of::<T>(), error));
        }
        Ok(Self((0..len.max(1)).map(|_| T::zero()).collect()))
    }
}

#[cfg(loom)]
impl<T> Deref for ZeroedArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}
