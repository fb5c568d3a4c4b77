//! A growable array that never moves, and takes memory only for what it holds.
//!
//! Invariants:
//! - `len <= usable <= capacity`.
//! - The first `usable` values from `start` can be written, and the first `len` are initialised. In
//!   a mapping, each of the others is zero or was a value.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;
use core::slice;

use bytemuck::Pod;

use super::mapping::Mapping;
use super::system::{CAN_RESERVE, RELEASE_CLOSES, RELEASE_REPLACES};
use crate::error::Error;
use crate::fallible::try_vec;

/// Up to this size, a mapping would cost more than it saves.
const LARGEST_UNMAPPED: usize = 64 << 10;

/// Pages are committed this many bytes ahead, which spares calls to the system.
const COMMITTED_AHEAD: usize = 64 << 10;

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

    /// The memory that its values take.
    pub(crate) const fn footprint_bytes(&self) -> usize {
        match &self.store {
            Store::Allocated(_) => self.reserved_bytes(),
            Store::Mapped { mapping, .. } => {
                (self.len * size_of::<T>()).next_multiple_of(mapping.page_bytes())
            }
        }
    }

    /// Makes sure that it can grow to `len`, which is at most its capacity.
    #[inline]
    pub(crate) fn reserve_for(&mut self, len: usize) -> Result<(), Error> {
        if len <= self.usable {
            Ok(())
        } else {
            self.commit(len)
        }
    }

    #[cold]
    fn commit(&mut self, len: usize) -> Result<(), Error> {
        Error::check_limit("a table's length", len, self.capacity)?;
        if let Store::Mapped { mapping, committed } = &mut self.store {
            let end =
                (len * size_of::<T>()).next_multiple_of(COMMITTED_AHEAD.max(mapping.page_bytes()));
            let end = end.min(mapping.len());
            if !mapping.open_exactly(*committed..end) {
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

    /// Replaces the values.
    ///
    /// # Panics
    /// If no room was reserved.
    pub(crate) fn copy_from(&mut self, values: &[T]) {
        assert!(values.len() <= self.usable, "no room was reserved");
        // SAFETY: that many places are usable, and `values` cannot borrow them.
        unsafe { (self.start.as_ptr()).copy_from_nonoverlapping(values.as_ptr(), values.len()) };
        self.len = values.len();
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives back the pages above the first `len` values, or above those that it has if they are more.
    pub(crate) fn trim(&mut self, len: usize) {
        let Store::Mapped { mapping, committed } = &mut self.store else {
            return;
        };
        let kept = (len.max(self.len) * size_of::<T>()).next_multiple_of(mapping.page_bytes());
        // SAFETY: these pages are above every value.
        if kept < *committed && unsafe { mapping.release(kept..*committed) } {
            // SAFETY: as above.
            unsafe { mapping.close_above(kept) };
            *committed = kept;
            self.usable = kept / size_of::<T>();
        }
    }
}

impl<T: Pod> Array<T> {
    /// Grows or shrinks to `len`, and touches no page for that. Each new value is zero, or what was
    /// last in its place.
    ///
    /// # Panics
    /// If no room was reserved.
    pub(crate) fn set_len(&mut self, len: usize) {
        assert!(len <= self.usable, "no room was reserved");
        if matches!(self.store, Store::Allocated(_)) && len > self.len {
            // SAFETY: the places are usable.
            unsafe { self.start.add(self.len).write_bytes(0, len - self.len) };
        }
        self.len = len;
    }

    /// Gives back the memory of values that fill whole pages, where the system lets those be read as
    /// zero afterwards. Returns whether it did.
    pub(crate) fn discard(&mut self, values: Range<usize>) -> bool {
        assert!(values.end <= self.len);
        let bytes = values.start * size_of::<T>()..values.end * size_of::<T>();
        match &mut self.store {
            Store::Mapped { mapping, .. } if !RELEASE_CLOSES && !RELEASE_REPLACES => {
                // SAFETY: the pages stay usable, and zeroes are values.
                unsafe { mapping.release(bytes) }
            }
            _ => false,
        }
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
