//! Finds the values of one map: that of a key, or those of a run of key indices.
//!
//! It gives pointers and makes no reference to a value, so it serves shared and exclusive views.

#![allow(unsafe_code)]

use core::fmt;
use core::ptr::NonNull;

use super::page::{Entries, MapPage};
use super::pages::{MapState, RawKey};
use super::shape::{GROUP, GROUPS, PageHeader, Sizes, rank};
use crate::heap::Heap;
use crate::storage::blocks::{CACHED_BYTES, DirectoryOn, count_ones_unchecked, prefetch};

/// How many entries ahead a join prefetches.
const AHEAD: usize = 2 * GROUP;
/// How many it prefetches at a time. A whole group at once would stall the processor.
pub(super) const STRIDE: usize = 4;

/// The pages of a map, which keep their places, shapes and keys for `'a`.
pub struct Column<'a, T>(DirectoryOn<'a, MapPage<T>>);

/// The entries of up to 64 neighbouring key indices.
pub struct Run<T> {
    /// A bit for each index that has a value.
    mask: u64,
    entries: Entries<T>,
    is_direct: bool,
}

// SAFETY: it only carries pointers, and to follow them is `unsafe`.
unsafe impl<T: Send + Sync> Send for Run<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Sync for Run<T> {}

impl<'a, T: Send + Sync + 'static> Column<'a, T> {
    const SPAN: u64 = Sizes::<T>::SPAN as u64;

    /// A map of fewer pages is likely to be in the cache.
    const PAGES_IN_CACHE: usize = CACHED_BYTES / (Sizes::<T>::SPAN * Sizes::<T>::ENTRY_BYTES);

    /// The most indices in a run, which never crosses a group or a page.
    pub(super) const WIDTH: u64 = if Sizes::<T>::SPAN < GROUP {
        Self::SPAN
    } else {
        GROUP as u64
    };

    #[inline]
    pub(super) fn new(pages: &'a MapState<T>, heap: &'a Heap, may_write: bool) -> Self {
        Self(pages.on(heap).with_writes(may_write))
    }

    /// No value has this index, or a higher one.
    #[inline]
    pub(super) fn end(self) -> u64 {
        self.0.len() as u64 * Self::SPAN
    }

    #[inline]
    pub(super) fn find(self, key: RawKey) -> Option<NonNull<T>> {
        let (number, place) = key.split::<T>();
        let (start, position, shape);
        // SAFETY: the shape is that page's. Its header gives only positions of entries, and each
        // position of a direct page has a generation. A cached pointer shows that the processor counts bits.
        unsafe {
            if let Some(known) = self.0.known_start(number) {
                (start, shape) = (known, self.0.note(number)?);
                position = match shape.covers(place) {
                    true => place,
                    // A direct page has no bit past its capacity, so this finds nothing in one.
                    false => (start.cast::<PageHeader>().as_ref())
                        .packed_position(place, |word| count_ones_unchecked(word))?,
                };
            } else {
                let (found, note) = self.0.start_anew(number)?;
                (start, shape) = (found, *note);
                position = start.cast::<PageHeader>().as_ref().position_apart(place)?;
            }
            let entry = Entries::<T>::of(start, shape).at(position);
            (entry.generation() == key.generation).then(|| entry.value())
        }
    }

    /// `width` is a power of two up to [`WIDTH`](Self::WIDTH), and divides `first`.
    #[inline]
    pub(super) fn run(self, first: u64, width: u64) -> Run<T> {
        let mut run = Run::EMPTY;
        let place = (first % Self::SPAN) as usize;
        let (group, bit) = (
            place / GROUP,
            place % GROUP / width as usize * width as usize,
        );
        if let Some((start, header)) = self.page((first / Self::SPAN) as usize) {
            run.mask = header.mask(group) >> bit & u64::MAX >> (GROUP as u64 - width);
            run.is_direct = header.shape().is_direct();
            let position = if run.is_direct {
                place
            } else {
                header.packed_range(group).start + rank(header.mask(group), bit)
            };
            if run.mask != 0 {
                // SAFETY: an entry lies at that position or after it.
                run.entries = unsafe { Entries::of(start, header.shape()).at(position) };
            }
        }
        run
    }

    /// Near the end of a page, asks for the start of the next, which may lie anywhere in the heap.
    #[inline]
    pub(super) fn prefetch_next_page(self, first: u64) {
        let ahead = first + AHEAD as u64;
        let (number, place) = ((ahead / Self::SPAN) as usize, (ahead % Self::SPAN) as usize);
        if place < AHEAD
            && self.0.len() >= Self::PAGES_IN_CACHE
            && let Some(shape) = self.0.note(number).filter(|shape| shape.is_direct())
            && let Some(start) = self.0.start_to_read(number)
        {
            prefetch(start.addr().get(), size_of::<PageHeader>());
            // SAFETY: the shape is that page's.
            unsafe { Entries::<T>::of(start, shape) }.prefetch(place, GROUP);
        }
    }

    /// Skips from `first` to a run that may have a value, or to `u64::MAX`.
    pub(super) fn seek(self, first: u64) -> u64 {
        let mut next = usize::try_from(first / Self::SPAN).unwrap_or(usize::MAX);
        while let Some(number) = self.0.first_from(next) {
            let start = number as u64 * Self::SPAN;
            let first_group = first.saturating_sub(start) as usize / GROUP;
            if let Some((_, header)) = self.page(number)
                && let Some(group) = (first_group..GROUPS).find(|&group| header.mask(group) != 0)
            {
                return first.max(start + (group * GROUP) as u64);
            }
            next = number + 1;
        }
        u64::MAX
    }

    #[inline]
    fn page(self, number: usize) -> Option<(NonNull<u8>, &'a PageHeader)> {
        let start = self.0.start(number)?;
        // SAFETY: a page starts with its header, which no view changes.
        Some((start, unsafe { start.cast().as_ref() }))
    }
}

impl<T> Run<T> {
    pub(super) const EMPTY: Self = Self {
        mask: 0,
        entries: Entries::DANGLING,
        is_direct: true,
    };

    #[inline]
    pub(super) fn mask(self) -> u64 {
        self.mask
    }

    #[inline]
    pub(super) fn is_direct(self) -> bool {
        self.is_direct
    }

    #[inline]
    pub(super) fn prefetch_ahead(self, bit: usize) {
        self.entries.prefetch(bit + AHEAD, STRIDE);
    }

    /// The generation and the value at a bit. `DIRECT` saves a test.
    ///
    /// # Safety
    /// The bit is in the mask, and the column is still borrowed. If `DIRECT`, the run is direct.
    #[inline]
    pub(super) unsafe fn entry<const DIRECT: bool>(self, bit: usize) -> (u32, NonNull<T>) {
        let skipped = if DIRECT || self.is_direct {
            bit
        } else {
            rank(self.mask, bit)
        };
        // SAFETY: the caller's promise.
        unsafe {
            let entry = self.entries.at(skipped);
            (entry.generation(), entry.value())
        }
    }
}

impl<T> Clone for Column<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Column<'_, T> {}

impl<T> Clone for Run<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Run<T> {}

impl<T> fmt::Debug for Column<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Column").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Run<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").finish_non_exhaustive()
    }
}
