//! An array of atomics that starts as zeroes and never moves. It grows, and its pages go back, while threads
//! look at it.
//!
//! Invariant: the first `len` values are initialised and writable, and belong to `mapping` or else to a `Box`
//! of that length.

use alloc::boxed::Box;
use core::ops::{Deref, Range};
use core::panic::RefUnwindSafe;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use bytemuck::Zeroable;
use spin::mutex::SpinMutex;

use super::array::COMMITTED_AHEAD;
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

/// A long one takes memory only for the pages that were written.
pub(crate) struct Zeroed<T> {
    start: NonNull<T>,
    len: AtomicUsize,
    /// One thread at a time grows the array or discards from it, so nobody waits for this lock.
    mapping: Option<SpinMutex<Mapping>>,
}

// SAFETY: it owns its values, like a `Box`.
unsafe impl<T: Send> Send for Zeroed<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Zeroed<T> {}

// Nothing panics under the lock.
impl<T: RefUnwindSafe> RefUnwindSafe for Zeroed<T> {}

impl<T: Default + Zeroable> Zeroed<T> {
    /// It has at least `len` values, and can grow to `capacity` if the system has the addresses. The default of
    /// `T` is zero.
    pub(crate) fn new(len: usize, capacity: usize) -> Result<Self, Error> {
        let requested = capacity.saturating_mul(size_of::<T>());
        if !CAN_RESERVE || requested <= LARGEST_UNMAPPED {
            let values = Box::leak(try_boxed_slice(capacity, T::default)?);
            return Ok(Self {
                start: NonNull::from_mut(values).cast(),
                len: AtomicUsize::new(capacity),
                mapping: None,
            });
        }
        let halves = core::iter::successors(Some(requested), |bytes| Some(bytes / 2));
        let mapping = (halves.take_while(|&bytes| bytes >= len.max(1) * size_of::<T>()))
            .find_map(|bytes| Mapping::reserve_aligned(bytes, 0, align_of::<T>()));
        let mapping = (mapping.ok_or(Error::SystemMemory { requested })?).with_small_pages();
        let zeroed = Self {
            start: mapping.start().cast(),
            len: AtomicUsize::new(0),
            mapping: Some(SpinMutex::new(mapping)),
        };
        zeroed.grow_to(len).map(|()| zeroed)
    }

    /// Sees to it that it has at least `len` values.
    #[inline]
    pub(crate) fn grow_to(&self, len: usize) -> Result<(), Error> {
        match len <= self.len() {
            true => Ok(()),
            false => self.open(len.saturating_mul(size_of::<T>())),
        }
    }

    #[cold]
    fn open(&self, requested: usize) -> Result<(), Error> {
        let mapping = self.mapping.as_ref().map(SpinMutex::lock);
        let mut mapping = (mapping.filter(|it| requested <= it.len()))
            .ok_or(Error::SystemMemory { requested })?;
        let step = COMMITTED_AHEAD.max(mapping.page_bytes());
        let end = requested.next_multiple_of(step).min(mapping.len());
        (mapping.open_exactly(0..end))
            .then(|| self.len.store(end / size_of::<T>(), Release))
            .ok_or(Error::SystemMemory { requested })
    }

    /// Gives back the whole pages among these values. Until it is next written, each value there reads as it
    /// was or as zero, as if another thread stored zeroes.
    pub(crate) fn discard(&self, values: Range<usize>) {
        if let Some(mapping) = self.mapping.as_ref().map(SpinMutex::lock) {
            let [start, end] =
                [values.start, values.end].map(|it| it.min(self.len()) * size_of::<T>());
            let page = mapping.page_bytes();
            let pages = start.next_multiple_of(page)..align_down(end, page);
            if !pages.is_empty() {
                // SAFETY: the values are atomics, for which zero is as good as any other.
                unsafe { mapping.reset(pages) };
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
        // SAFETY: so many values are initialised, and they are never lent exclusively.
        unsafe { NonNull::slice_from_raw_parts(self.start, self.len.load(Acquire)).as_ref() }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        if self.mapping.is_none() {
            let values = NonNull::slice_from_raw_parts(self.start, *self.len.get_mut());
            // SAFETY: the values came from a `Box`, and nothing borrows them.
            drop(unsafe { Box::from_raw(values.as_ptr()) });
        }
    }
}
