//! An array of atomics that starts as zeroes, and whose pages can go back while threads look at it.
//!
//! Invariant: `values` are initialised and writable, and belong to `mapping` or else to a `Box`.

use alloc::boxed::Box;
use core::ops::{Deref, Range};
use core::ptr::NonNull;

use bytemuck::Zeroable;

use super::mapping::Mapping;
use super::system::CAN_RESERVE;
use crate::align::align_down;
use crate::error::Error;
use crate::fallible::try_boxed_slice;

/// Up to this size, there is too little to give back.
const LARGEST_UNMAPPED: usize = if cfg!(all(test, loom)) {
    usize::MAX
} else {
    16 << 10
};

/// Like a `Box<[T]>`, but a long one takes memory only for the pages that were written.
pub(crate) struct Zeroed<T> {
    values: NonNull<[T]>,
    mapping: Option<Mapping>,
}

// SAFETY: it owns its values, like a `Box`.
unsafe impl<T: Send> Send for Zeroed<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Zeroed<T> {}

impl<T: Default + Zeroable> Zeroed<T> {
    /// The default of `T` is zero.
    pub(crate) fn new(len: usize) -> Result<Self, Error> {
        let requested = len.saturating_mul(size_of::<T>());
        if !CAN_RESERVE || requested <= LARGEST_UNMAPPED {
            let values = NonNull::from_mut(Box::leak(try_boxed_slice(len, T::default)?));
            return Ok(Self {
                values,
                mapping: None,
            });
        }
        let mapping = Mapping::reserve_aligned(requested, 0, align_of::<T>());
        let mut mapping = mapping.map(Mapping::with_small_pages);
        let open = mapping.take_if(|it| it.open_exactly(0..it.len()));
        let mapping = open.ok_or(Error::SystemMemory { requested })?;
        Ok(Self {
            values: NonNull::slice_from_raw_parts(mapping.start().cast(), len),
            mapping: Some(mapping),
        })
    }

    /// Gives back the whole pages among these values. Until it is next written, each value there reads as it
    /// was or as zero, as if another thread stored zeroes.
    pub(crate) fn discard(&self, values: Range<usize>) {
        if let Some(mapping) = &self.mapping {
            let page = mapping.page_bytes();
            let start = (values.start * size_of::<T>()).next_multiple_of(page);
            let end = align_down(values.end * size_of::<T>(), page);
            if start < end {
                // SAFETY: the values are atomics, for which zero is as good as any other.
                unsafe { mapping.reset(start..end) };
            }
        }
    }

    /// What it has of the global allocator, and so cannot give back.
    pub(crate) fn allocated_bytes(&self) -> usize {
        usize::from(self.mapping.is_none()) * size_of_val(&**self)
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the values are initialised, and are never lent exclusively.
        unsafe { self.values.as_ref() }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        if self.mapping.is_none() {
            // SAFETY: the values came from a `Box`, and nothing borrows them.
            drop(unsafe { Box::from_raw(self.values.as_ptr()) });
        }
    }
}
