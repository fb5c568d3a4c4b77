//! Slots for values of one type.

use core::alloc::Layout;
use core::any::type_name;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::pool_core::PoolCore;
use crate::error::{Error, InsertError};
use crate::fixed::backing::Backing;
use crate::fixed::blocks::TakeBack;
use crate::fixed::owned::Owned;
use crate::fixed::place::Slots;
use crate::fixed::wrapper::Fixed;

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
// Each value belongs to its `Owned`, and none to the pool.
pub type Pool<'buf, T> = Fixed<Backing<'buf>, PoolCore, fn() -> T>;

impl<T> Pool<'static, T> {
    /// Runs on `slots` slots of its own, which the system commits as they are touched.
    ///
    /// # Errors
    /// As for [`RawPool::new`](super::RawPool#method.new).
    pub fn new(slots: usize) -> Result<Self, Error> {
        Self::reserve_slots(Layout::new::<T>(), slots)
    }
}

impl<'buf, T> Pool<'buf, T> {
    /// Runs on as many slots as fit the caller's buffer, of any length and at any address.
    #[must_use]
    pub fn from_buffer(buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::with_slots(Layout::new::<T>(), Backing::lent(buffer))
    }

    /// Moves `value` into a slot. Dropping the result drops the value and frees the slot.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken. The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert(&self, value: T) -> Result<Owned<'_, T, Self>, InsertError<T>> {
        // SAFETY: the stride is the pool's, and a slot of this pool fits a `T`.
        unsafe { Owned::filled(self.take_slot(self.stride(), type_name::<T>()), value, self) }
    }

    /// Unless a debug check adds red zones, the compiler knows it.
    #[inline]
    fn stride(&self) -> usize {
        match self.backing.is_checked() {
            true => self.core.slots.stride(),
            false => Slots::stride_of(Layout::new::<T>()),
        }
    }
}

impl<T> TakeBack for Pool<'_, T> {
    #[inline]
    unsafe fn take_back(&self, slot: NonNull<u8>, _size: usize) {
        // SAFETY: the caller's promise, and the pool was made for `T`.
        unsafe { self.free_slot(self.stride(), slot) }
    }
}

impl<T> fmt::Debug for Pool<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Pool", f)
    }
}
