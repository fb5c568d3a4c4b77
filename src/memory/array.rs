//! A growable array that never moves, and takes memory only for what it holds.
//!
//! Invariants:
//! - `len <= usable <= capacity`.
//! - The first `usable` values from `start` can be written, and the first `len` are initialised.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::mapping::Mapping;
use super::system::CAN_RESERVE;
use crate::align::align_down;
use crate::error::Error;
use crate::fallible::try_vec;
use crate::mirror::Mirror;

/// Up to this size, a mapping would cost more than it saves.
const LARGEST_UNMAPPED: usize = 64 << 10;

/// Like a `Vec` of fixed capacity, whose pages are committed as it grows.
pub(crate) struct Array<T: Copy> {
    start: NonNull<T>,
    len: usize,
    usable: usize,
    capacity: usize,
    store: Store<T>,
}

enum Store<T> {
    /// Stays empty: only its buffer is used.
    Allocated(#[expect(dead_code, reason = "it frees the buffer")] Vec<T>),
    Mapped {
        mapping: Mapping,
        committed: usize,
    },
}

// SAFETY: the array owns its values, like a `Vec`.
unsafe impl<T: Copy + Send> Send for Array<T> {}
// SAFETY: as above.
unsafe impl<T: Copy + Sync> Sync for Array<T> {}

impl<T: Copy> Array<T> {
    pub(crate) fn with_capacity(capacity: usize) -> Result<Self, Error> {
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= 4096) };
        let requested = capacity.saturating_mul(size_of::<T>());
        let (start, usable, store) = if CAN_RESERVE && requested > LARGEST_UNMAPPED {
            let mapping = Mapping::reserve(requested).ok_or(Error::SystemMemory { requested })?;
            let mapping = mapping.with_small_pages();
            let (start, committed) = (mapping.start().cast(), 0);
            (start, 0, Store::Mapped { mapping, committed })
        } else {
            let mut buffer = try_vec(capacity)?;
            let start = NonNull::from_mut(buffer.spare_capacity_mut()).cast();
            (start, capacity, Store::Allocated(buffer))
        };
        Ok(Self {
            start,
            len: 0,
            usable,
            capacity,
            store,
        })
    }

    #[inline]
    pub(crate) const fn capacity(&self) -> usize {
        self.capacity
    }

    /// The size of a full array.
    pub(crate) const fn reserved_bytes(&self) -> usize {
        self.capacity * size_of::<T>()
    }

    /// What the array holds of the system's memory.
    pub(crate) const fn footprint_bytes(&self) -> usize {
        match self.store {
            Store::Allocated(_) => self.reserved_bytes(),
            Store::Mapped { committed, .. } => committed,
        }
    }

    /// Makes sure that the next [`push`](Self::push) has room. A full array is an error too.
    #[inline]
    pub(crate) fn reserve_one(&mut self) -> Result<(), Error> {
        self.reserve(1)
    }

    /// Makes sure that the next `more` pushes have room.
    #[inline]
    pub(crate) fn reserve(&mut self, more: usize) -> Result<(), Error> {
        if more <= self.usable - self.len {
            Ok(())
        } else {
            self.commit(self.len.saturating_add(more))
        }
    }

    #[cold]
    fn commit(&mut self, len: usize) -> Result<(), Error> {
        Error::check_limit("a table's length", len, self.capacity)?;
        if let Store::Mapped { mapping, committed } = &mut self.store {
            let end = (len * size_of::<T>()).next_multiple_of(mapping.page_bytes());
            if !mapping.open(*committed..end) {
                let requested = end - *committed;
                return Err(Error::SystemMemory { requested });
            }
            *committed = end;
            self.usable = self.capacity.min(end / size_of::<T>());
        }
        Ok(())
    }

    /// # Panics
    /// If no room was reserved.
    #[inline]
    pub(crate) fn push(&mut self, value: T) {
        assert!(self.len < self.usable, "no room was reserved");
        // SAFETY: the place is usable.
        unsafe { self.start.add(self.len).write(value) };
        self.len += 1;
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives back pages above the values, up to `at_most_bytes`, and returns their size. Room that
    /// was reserved may go with them.
    pub(crate) fn trim(&mut self, at_most_bytes: usize) -> usize {
        let Store::Mapped { mapping, committed } = &mut self.store else {
            return 0;
        };
        let page = mapping.page_bytes();
        let spare = align_down(*committed - self.len * size_of::<T>(), page);
        let released = spare.min(align_down(at_most_bytes, page));
        let kept = *committed - released;
        // SAFETY: these pages are above every value.
        if released == 0 || !unsafe { mapping.release(kept..*committed) } {
            return 0;
        }
        // SAFETY: as above.
        unsafe { mapping.close_above(kept) };
        *committed = kept;
        self.usable = kept / size_of::<T>();
        released
    }
}

impl<T: Copy> Mirror for Array<T> {
    fn blank(&self) -> Result<Self, Error> {
        Self::with_capacity(0)
    }

    /// Only a mirror can lack the capacity, so the original never moves.
    fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        if self.capacity < source.len {
            *self = Self::with_capacity(source.len.saturating_add(source.len / 2))?;
        }
        self.reserve(source.len.saturating_sub(self.len))
    }

    fn copy_from(&mut self, source: &Self) {
        assert!(source.len <= self.usable, "no room was reserved");
        // SAFETY: that many places are usable, and two arrays do not overlap.
        unsafe {
            self.start
                .copy_from_nonoverlapping(source.start, source.len)
        };
        self.len = source.len;
    }
}

impl<T: Copy> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` values are initialised.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for Array<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}
