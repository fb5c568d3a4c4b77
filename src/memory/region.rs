//! Owns or borrows the bytes that an allocator hands out.
//!
//! Invariants:
//! - A [`Region`]'s committed bytes are valid for reads and writes until they are released or it is
//!   dropped, and nothing else uses them. They never move, even when the `Region` does.
//! - Only a lazily reserved region has bytes that are not committed, and none below
//!   `committed_below`.
//! - The region makes no reference to its bytes, so pointers derived from `base` stay valid.

use alloc::alloc::{alloc, dealloc};
use core::alloc::Layout;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;
#[cfg(feature = "std")]
use std::alloc::{GlobalAlloc, System};

use super::mapping::Mapping;
use super::pages::Pages;
use super::poison::Poison;
use super::system::{self, CAN_RESERVE};
use crate::align::align_down;
use crate::error::Error;

/// Bytes that one allocator has to itself.
pub(crate) struct Region<'buf> {
    base: NonNull<u8>,
    len: usize,
    committed_below: usize,
    source: Source,
    poison: Poison,
    lent: PhantomData<&'buf mut [MaybeUninit<u8>]>,
}

enum Source {
    Lazy(Pages),
    Mapped(#[expect(dead_code, reason = "it unmaps the bytes")] Mapping),
    Global(Layout),
    #[cfg(feature = "std")]
    System(Layout),
    Lent,
}

// SAFETY: a region is the only owner of plain bytes, like a `Box<[MaybeUninit<u8>]>`.
unsafe impl Send for Region<'_> {}
// SAFETY: `&Region` gives out only raw pointers, whose users keep their own accesses apart.
unsafe impl Sync for Region<'_> {}

impl Region<'static> {
    /// Takes `len` bytes at a multiple of `align`, a power of two, all usable at once: mapped pages
    /// that take memory when they are touched, or else memory of the global allocator.
    pub(crate) fn reserve(len: usize, align: usize) -> Result<Self, Error> {
        if len == 0 {
            return Ok(Self::lent(&mut []));
        }
        if let Some(mapped) = Self::map_pages(len, align) {
            return Ok(mapped);
        }
        let refused = Error::SystemMemory { requested: len };
        let layout = Layout::from_size_align(len, align).map_err(|_| refused)?;
        // SAFETY: `len` is not zero.
        let base = NonNull::new(unsafe { alloc(layout) }).ok_or(refused)?;
        Ok(Self::with_source(base, len, Source::Global(layout)))
    }

    /// As [`reserve`](Self::reserve), but it never calls the global allocator.
    #[cfg(feature = "std")]
    pub(crate) fn map(len: usize, align: usize) -> Option<Self> {
        if CAN_RESERVE || len == 0 {
            return Self::map_pages(len, align);
        }
        let layout = Layout::from_size_align(len, align).ok()?;
        // SAFETY: `len` is not zero.
        let base = NonNull::new(unsafe { System.alloc(layout) })?;
        Some(Self::with_source(base, len, Source::System(layout)))
    }

    fn map_pages(len: usize, align: usize) -> Option<Self> {
        let mut mapping = Mapping::reserve_aligned(len, 0, align)?;
        let base = mapping.start();
        let opened = mapping.open(0..mapping.len());
        opened.then(|| Self::with_source(base, len, Source::Mapped(mapping)))
    }

    /// Takes addresses only, which must be [committed](Self::commit) before they are used. Without
    /// virtual memory, this is [`reserve`](Self::reserve).
    pub(crate) fn reserve_lazily(len: usize, align: usize) -> Result<Self, Error> {
        if !CAN_RESERVE || len == 0 {
            return Self::reserve(len, align);
        }
        let pages = Pages::reserve(len, align).ok_or(Error::SystemMemory { requested: len })?;
        let mut region = Self::with_source(pages.base(), len, Source::Lazy(pages));
        region.committed_below = 0;
        Ok(region)
    }

    /// Reserves `most` bytes lazily. Where addresses are scarce it takes fewer, a multiple of
    /// `align`, and leaves the process as many as it takes. It never takes fewer than `least`.
    pub(crate) fn reserve_up_to(most: usize, least: usize, align: usize) -> Result<Self, Error> {
        let mut len = most;
        while len > least {
            let leaves_as_much = Mapping::reserve(len.saturating_mul(2)).is_some();
            if leaves_as_much && let Ok(region) = Self::reserve_lazily(len, align) {
                return Ok(region);
            }
            len = align_down(len / 4 * 3, align);
        }
        Self::reserve_lazily(least.min(most), align)
    }
}

impl<'buf> Region<'buf> {
    /// Runs on the caller's buffer, at whatever address it has.
    pub(crate) const fn lent(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        let len = buffer.len();
        Self::with_source(NonNull::from_mut(buffer).cast(), len, Source::Lent)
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
            committed_below: len,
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

    /// Whether bytes read as zero if they were never written, or were released since.
    #[inline]
    pub(crate) const fn starts_zeroed(&self) -> bool {
        matches!(self.source, Source::Lazy(_) | Source::Mapped(_))
    }

    /// Every byte below this offset is committed.
    #[inline]
    pub(crate) const fn committed_below(&self) -> usize {
        self.committed_below
    }

    /// The committed bytes, from the lowest up.
    pub(crate) fn committed_runs(&self) -> impl Iterator<Item = Range<usize>> {
        let run_from = |from| match &self.source {
            Source::Lazy(pages) => pages.committed_run(from),
            _ => (from < self.len).then_some(0..self.len),
        };
        let runs = core::iter::successors(run_from(0), move |run| run_from(run.end));
        runs.map(|run| run.start..run.end.min(self.len))
    }

    /// The size of the committed pages. A region that is not lazy counts in full.
    pub(crate) const fn footprint_bytes(&self) -> usize {
        match &self.source {
            Source::Lazy(pages) => pages.committed_bytes(),
            _ => self.len,
        }
    }

    /// Asks for huge pages in a lazy region, before anything is committed. Most systems ignore it.
    pub(crate) fn advise_huge_pages(&mut self) {
        if let Source::Lazy(pages) = &mut self.source {
            pages.use_huge_pages();
        }
    }

    /// Makes the bytes of `range` usable. If the system refuses, nothing has changed.
    ///
    /// # Panics
    /// If `range` ends outside the region.
    #[inline]
    pub(crate) fn commit(&mut self, range: Range<usize>) -> Result<(), Error> {
        if range.end <= self.committed_below {
            Ok(())
        } else {
            self.commit_pages(range)
        }
    }

    #[inline(never)]
    fn commit_pages(&mut self, range: Range<usize>) -> Result<(), Error> {
        assert!(range.end <= self.len, "the range is outside the region");
        if let Source::Lazy(pages) = &mut self.source
            && !range.is_empty()
        {
            let requested = range.len();
            if !pages.commit(range) {
                return Err(Error::SystemMemory { requested });
            }
            self.committed_below = pages.committed_below().min(self.len);
        }
        Ok(())
    }

    /// Commits every page and backs it with memory now. It is for a region that is not in use yet.
    pub(crate) fn prefault(&mut self) -> Result<(), Error> {
        self.commit(0..self.len)?;
        if matches!(&self.source, Source::Lazy(pages) if pages.populate(0..self.len)) {
            return Ok(());
        }
        for offset in (0..self.len).step_by(system::page_bytes()) {
            // SAFETY: the byte is committed, and keeps whatever it held.
            unsafe {
                let byte = self.base.add(offset).cast::<MaybeUninit<u8>>();
                byte.write_volatile(byte.read_volatile());
            }
        }
        Ok(())
    }

    /// Gives back committed pages that lie wholly in `range`, from the highest down, up to
    /// `at_most_bytes`. Returns their size. Only a lazy region has any to give.
    ///
    /// # Safety
    /// Nobody needs the contents of `range`, or uses it again before it is committed.
    pub(crate) unsafe fn release(&mut self, range: Range<usize>, at_most_bytes: usize) -> usize {
        let Source::Lazy(pages) = &mut self.source else {
            return 0;
        };
        // SAFETY: the caller's promise.
        let released = unsafe { pages.release(range, at_most_bytes) };
        self.committed_below = pages.committed_below().min(self.len);
        released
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
    #[inline]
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
        match self.source {
            // SAFETY: `reserve` got `base` from the global allocator with this layout.
            Source::Global(layout) => unsafe { dealloc(self.base.as_ptr(), layout) },
            #[cfg(feature = "std")]
            // SAFETY: `map` got `base` from the system's allocator with this layout.
            Source::System(layout) => unsafe { System.dealloc(self.base.as_ptr(), layout) },
            Source::Lazy(_) | Source::Mapped(_) | Source::Lent => {}
        }
    }
}
