//! Slots for values of one type.

use core::alloc::Layout;
use core::any::type_name;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::raw::PoolCore;
use crate::error::{Error, InsertError};
use crate::fixed::backing::Backing;
use crate::fixed::family::{debug_as_stats, family_methods};
use crate::fixed::owned::{Owned, sealed::TakeBack};

/// A [`RawPool`](super::RawPool) for values of one type. Creating it, inserting and freeing each
/// take O(1).
///
/// ```
/// let bullets = reloc_heap::fixed::Pool::new(2)?;
/// let first = bullets.insert([0.0_f32, 1.0])?;
/// let second = bullets.insert([2.0, 3.0])?;
/// assert_eq!(bullets.insert([4.0, 5.0]).unwrap_err().value, [4.0, 5.0]);
/// drop(first);
/// assert!(bullets.insert([4.0, 5.0]).is_ok());
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct Pool<'buf, T> {
    core: PoolCore<'buf>,
    /// Each value belongs to its `Owned`, and none to the pool.
    values: PhantomData<fn() -> T>,
}

impl<T> Pool<'static, T> {
    /// Runs on `slots` slots of its own, which the system commits as they are touched.
    ///
    /// # Errors
    /// As for [`RawPool::new`](super::RawPool::new).
    pub fn new(slots: usize) -> Result<Self, Error> {
        PoolCore::reserve(Layout::new::<T>(), slots).map(Self::on)
    }
}

impl<'buf, T> Pool<'buf, T> {
    /// Runs on as many slots as fit the caller's buffer, of any length and at any address.
    #[must_use]
    pub fn from_buffer(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::on(PoolCore::new(Layout::new::<T>(), Backing::lent(buffer)))
    }

    fn on(core: PoolCore<'buf>) -> Self {
        let values = PhantomData;
        Self { core, values }
    }

    /// Moves `value` into a slot. Dropping the result drops the value and frees the slot.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken. The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert(&self, value: T) -> Result<Owned<'_, T, Self>, InsertError<T>> {
        // SAFETY: the pool was made for `T`.
        let slot = unsafe {
            self.core
                .allocate(self.core.stride_of::<T>(), type_name::<T>())
        };
        // SAFETY: the slot is new, and fits a `T`.
        unsafe { Owned::filled(slot, value, self) }
    }

    family_methods!();
}

impl<T> TakeBack for Pool<'_, T> {
    #[inline]
    unsafe fn take_back(&self, slot: NonNull<u8>, _size: usize) {
        // SAFETY: the caller's promise, and the pool was made for `T`.
        unsafe { self.core.deallocate(self.core.stride_of::<T>(), slot) }
    }
}

debug_as_stats!(Pool, T);
