//! A block of packed values, each with the index of the slot that names it.
//!
//! Invariants:
//! - The bytes hold room for `CAPACITY` values, and then for as many slot indices. The first `len`
//!   of each are initialised.
//! - The chunk knows its own length, so whoever drops it drops the right values.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::slice;

use super::slots::SlotIndex;

/// Longer chunks iterate a little faster, but a store with one value takes a whole chunk.
const CHUNK_BYTES: usize = 32 << 10;
const INDEX_BYTES: usize = size_of::<SlotIndex>();
const LARGEST_VALUE: usize = 4 << 10;

#[repr(C)]
pub(super) struct Chunk<T> {
    /// First, where a pass over the values starts anyway.
    len: usize,
    aligned: [T; 0],
    /// In a cell, since a value may change through `&T`.
    bytes: UnsafeCell<[MaybeUninit<u8>; CHUNK_BYTES]>,
    owns: PhantomData<T>,
}

// SAFETY: `&Chunk` gives out only `&T` and copies of indices.
unsafe impl<T: Sync> Sync for Chunk<T> {}

impl<T> Chunk<T> {
    pub(super) const CAPACITY: usize = {
        assert!(
            size_of::<T>() <= LARGEST_VALUE,
            "a component takes at most 4 KiB; store larger values with Heap::insert"
        );
        CHUNK_BYTES / (size_of::<T>() + INDEX_BYTES)
    };

    pub(super) const fn new() -> Self {
        Self {
            aligned: [],
            bytes: UnsafeCell::new([MaybeUninit::uninit(); _]),
            len: 0,
            owns: PhantomData,
        }
    }

    fn first_value(&self) -> *mut T {
        self.bytes.get().cast()
    }

    /// They end where the bytes do, which aligns them.
    fn first_index(&self) -> *mut SlotIndex {
        let offset = CHUNK_BYTES - Self::CAPACITY * INDEX_BYTES;
        self.bytes.get().wrapping_byte_add(offset).cast()
    }

    pub(super) fn values(&self) -> &[T] {
        // SAFETY: so many values are initialised, and `aligned` aligns the bytes.
        unsafe { slice::from_raw_parts(self.first_value(), self.len) }
    }

    pub(super) fn indices(&self) -> &[SlotIndex] {
        // SAFETY: so many indices are initialised.
        unsafe { slice::from_raw_parts(self.first_index(), self.len) }
    }

    pub(super) fn parts_mut(&mut self) -> (&mut [SlotIndex], &mut [T]) {
        // SAFETY: as in `indices`, and the two parts do not overlap.
        let indices = unsafe { slice::from_raw_parts_mut(self.first_index(), self.len) };
        // SAFETY: as in `values`.
        (indices, unsafe {
            slice::from_raw_parts_mut(self.first_value(), self.len)
        })
    }

    pub(super) fn push(&mut self, index: SlotIndex, value: T) {
        assert!(self.len < Self::CAPACITY);
        // SAFETY: there is room for one more of each.
        unsafe {
            self.first_index().add(self.len).write(index);
            self.first_value().add(self.len).write(value);
        }
        self.len += 1;
    }

    pub(super) fn pop(&mut self) -> Option<(SlotIndex, T)> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: both were initialised, and no longer count.
        Some(unsafe {
            (
                self.first_index().add(self.len).read(),
                self.first_value().add(self.len).read(),
            )
        })
    }
}

impl<T> Drop for Chunk<T> {
    fn drop(&mut self) {
        // SAFETY: the chunk owns these values, and is not used again.
        unsafe { core::ptr::drop_in_place(self.parts_mut().1) }
    }
}
