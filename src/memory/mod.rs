//! Owns or borrows the bytes that an allocator hands out.
//!
//! Invariants:
//! - A [`Region`]'s `len` bytes from `base` are valid for reads and writes until it is dropped,
//!   and nothing else uses them. They never move, even when the `Region` does.
//! - The region makes no reference to those bytes, so pointers derived from `base` stay valid.

#[cfg(feature = "std")]
mod mapping;
mod poison;

use alloc::alloc::{alloc, dealloc};
use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;

use crate::error::Error;
#[cfg(feature = "std")]
use mapping::Mapping;
use poison::Poison;

/// The smallest page of any supported system.
const SMALLEST_PAGE: usize = 4096;

/// Bytes that one allocator has to itself.
pub(crate) struct Region<'buf> {
    base: NonNull<u8>,
    len: usize,
    source: Source,
    poison: Poison,
    lent: PhantomData<&'buf mut [MaybeUninit<u8>]>,
}

enum Source {
    #[cfg(feature = "std")]
    Mapped(Mapping),
    Global(Layout),
    Lent,
}

// SAFETY: a region is the only owner of plain bytes, like a `Box<[MaybeUninit<u8>]>`.
unsafe impl Send for Region<'_> {}
// SAFETY: `&Region` gives out only raw pointers, whose users keep their own accesses apart.
unsafe impl Sync for Region<'_> {}

impl Region<'static> {
    /// Reserves `len` bytes at a multiple of `align`, a power of two: mapped pages that the system
    /// commits when touched, or else memory of the global allocator.
    pub(crate) fn reserve(len: usize, align: usize) -> Result<Self, Error> {
        if len == 0 {
            return Ok(Self::lent(&mut []));
        }
        #[cfg(feature = "std")]
        if let Some(mapped) = Self::map(len, align) {
            return Ok(mapped);
        }
        let refused = Error::SystemMemory { requested: len };
        let layout = Layout::from_size_align(len, align).map_err(|_| refused)?;
        // SAFETY: `len` is not zero.
        let base = NonNull::new(unsafe { alloc(layout) }).ok_or(refused)?;
        Ok(Self::with_source(base, len, Source::Global(layout)))
    }

    /// Maps pages, and never calls the global allocator.
    #[cfg(feature = "std")]
    pub(crate) fn map(len: usize, align: usize) -> Option<Self> {
        let (mapping, base) = Mapping::new(len, align)?;
        Some(Self::with_source(base, len, Source::Mapped(mapping)))
    }
}

impl<'buf> Region<'buf> {
    /// Runs on the caller's buffer, at whatever address it has.
    pub(crate) const fn lent(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        let len = buffer.len();
        Self::with_source(NonNull::from_mut(buffer).cast(), len, Source::Lent)
    }

    /// # Safety
    /// The result is dropped before `'buf` ends.
    pub(crate) unsafe fn forget_lifetime(self) -> Region<'static> {
        // SAFETY: the two types differ only in a lifetime, which the caller keeps.
        unsafe { core::mem::transmute(self) }
    }

    /// Runs on bytes that the caller owns, without making a reference to them.
    ///
    /// # Safety
    /// The `len` bytes from `base` are valid, and used by nothing else, until this is dropped.
    pub(crate) const unsafe fn from_raw(base: NonNull<u8>, len: usize) -> Self {
        Self::with_source(base, len, Source::Lent)
    }

    const fn with_source(base: NonNull<u8>, len: usize, source: Source) -> Self {
        Self {
            base,
            len,
            source,
            poison: Poison::new(),
            lent: PhantomData,
        }
    }

    #[inline]
    pub(crate) const fn base(&self) -> NonNull<u8> {
        self.base
    }

    #[inline]
    pub(crate) const fn len(&self) -> usize {
        self.len
    }

    /// Whether bytes that were never written read as zero.
    pub(crate) fn starts_zeroed(&self) -> bool {
        match self.source {
            #[cfg(feature = "std")]
            Source::Mapped(_) => true,
            Source::Global(_) | Source::Lent => false,
        }
    }

    /// Asks the system for huge pages. It is a hint: most systems and all lent buffers ignore it.
    pub(crate) fn advise_huge_pages(&self) {
        #[cfg(feature = "std")]
        if let Source::Mapped(mapping) = &self.source {
            mapping.advise_huge_pages();
        }
    }

    /// Commits every page now, by writing a zero to each.
    ///
    /// # Safety
    /// No byte is in use yet.
    pub(crate) unsafe fn prefault(&mut self) {
        for offset in (0..self.len).step_by(SMALLEST_PAGE) {
            // SAFETY: `offset` is inside the region.
            unsafe { self.base.add(offset).write_volatile(0) };
        }
    }

    /// Gives the whole pages inside `range` back to the system, and returns their size.
    ///
    /// # Safety
    /// `range` is inside the region, and nobody needs its contents.
    #[cfg_attr(not(feature = "std"), expect(unused_variables))]
    pub(crate) unsafe fn release(&self, range: Range<usize>) -> usize {
        match &self.source {
            #[cfg(feature = "std")]
            // SAFETY: the caller's promise, and the region is inside its mapping.
            Source::Mapped(mapping) => unsafe {
                mapping.release(self.base.add(range.start), range.len())
            },
            Source::Global(_) | Source::Lent => 0,
        }
    }

    /// Makes AddressSanitizer report any access to these bytes of the region. Free otherwise.
    #[inline]
    pub(crate) fn poison(&self, start: NonNull<u8>, len: usize) {
        self.poison.forbid(start, len);
    }

    /// Undoes [`poison`](Self::poison).
    #[inline]
    pub(crate) fn unpoison(&self, start: NonNull<u8>, len: usize) {
        self.poison.allow(start, len);
    }

    /// Runs `access` on poisoned bytes. Threads take turns, or one would poison what another reads.
    #[inline(always)]
    pub(crate) fn behind_poison<R>(
        &self,
        start: NonNull<u8>,
        len: usize,
        access: impl FnOnce() -> R,
    ) -> R {
        self.poison.lift_for(start, len, access)
    }
}

impl Drop for Region<'_> {
    fn drop(&mut self) {
        self.poison.allow_all(self.base);
        if let Source::Global(layout) = self.source {
            // SAFETY: `reserve` got `base` from the global allocator with this layout.
            unsafe { dealloc(self.base.as_ptr(), layout) };
        }
    }
}
