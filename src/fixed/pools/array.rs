//! A growing array on owned or lent bytes.
//!
//! Invariant: `capacity` entries fit from `start`, which is aligned, and the first `len` are valid.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::align::padding_for;
use crate::error::Error;
use crate::memory::Region;

/// `E` is not zero-sized.
pub(super) struct GrowingArray<'buf, E> {
    /// Keeps the bytes alive.
    _region: Region<'buf>,
    is_lent: bool,
    start: NonNull<E>,
    len: usize,
    capacity: usize,
    owns: PhantomData<E>,
}

// SAFETY: it owns its entries, like a `Vec`.
unsafe impl<E: Send> Send for GrowingArray<'_, E> {}
// SAFETY: `&GrowingArray` gives only `&E`.
unsafe impl<E: Sync> Sync for GrowingArray<'_, E> {}

impl<'buf, E> GrowingArray<'buf, E> {
    pub(super) fn reserve(capacity: usize) -> Result<Self, Error> {
        let region = Region::reserve(capacity.saturating_mul(size_of::<E>()), align_of::<E>())?;
        Ok(Self::on(region, false))
    }

    pub(super) fn lent(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::on(Region::lent(buffer), true)
    }

    fn on(region: Region<'buf>, is_lent: bool) -> Self {
        let padding = padding_for(region.base().addr().get(), align_of::<E>());
        let capacity = region.len().saturating_sub(padding) / size_of::<E>();
        let start = match capacity {
            0 => NonNull::dangling(),
            // SAFETY: an entry fits after the padding.
            _ => unsafe { region.base().add(padding).cast() },
        };
        Self {
            _region: region,
            is_lent,
            start,
            len: 0,
            capacity,
            owns: PhantomData,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Adds the entry that `make` returns. Owned bytes double when they are full.
    pub(super) fn push(&mut self, make: impl FnOnce() -> E) -> Result<(), Error> {
        if self.len == self.capacity {
            if self.is_lent {
                return Err(Error::out_of_memory(size_of::<E>(), 0));
            }
            let mut larger = Self::reserve((2 * self.capacity).max(4))?;
            // SAFETY: the larger array has room for the entries, and this one forgets them.
            unsafe { larger.start.copy_from_nonoverlapping(self.start, self.len) };
            larger.len = core::mem::take(&mut self.len);
            *self = larger;
        }
        // SAFETY: there is room for one more.
        unsafe { self.start.add(self.len).write(make()) };
        self.len += 1;
        Ok(())
    }
}

impl<E> Deref for GrowingArray<'_, E> {
    type Target = [E];

    fn deref(&self) -> &[E] {
        // SAFETY: the invariant.
        unsafe { NonNull::slice_from_raw_parts(self.start, self.len).as_ref() }
    }
}

impl<E> DerefMut for GrowingArray<'_, E> {
    fn deref_mut(&mut self) -> &mut [E] {
        // SAFETY: the invariant.
        unsafe { NonNull::slice_from_raw_parts(self.start, self.len).as_mut() }
    }
}

impl<E> Drop for GrowingArray<'_, E> {
    fn drop(&mut self) {
        // SAFETY: the entries are valid and are not used again.
        unsafe { NonNull::slice_from_raw_parts(self.start, self.len).drop_in_place() }
    }
}
