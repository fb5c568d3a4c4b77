//! The smart pointer that makes blocks safe to free in any order.
//!
//! Invariant: an [`Owned`] is the only holder of a live block of its owner, which holds a valid `T`.

use core::alloc::Layout;
use core::any::type_name;
use core::fmt;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::backing::RAW_BYTES;
use super::blocks::{Blocks, TakeBack};
use super::zeroing::Fill;
use crate::error::{Error, InsertError};

/// An allocator that an [`Owned`] can give its block back to. Only this crate implements it.
pub trait Owner: TakeBack {}

impl<A: TakeBack> Owner for A {}

/// A value in a fixed allocator `A`. Like a `Box`, it drops the value and frees the block when it
/// goes out of scope.
///
/// ```
/// use reloc_heap::fixed::{Owned, Pool};
///
/// let names = Pool::new(8)?;
/// let mut name = names.insert(String::from("Tux"))?;
/// name.push('!');
/// assert_eq!(Owned::into_inner(name), "Tux!");
/// assert_eq!(names.stats().used_bytes, 0);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
#[must_use = "dropping it frees the block"]
pub struct Owned<'a, T: ?Sized, A: Owner> {
    value: NonNull<T>,
    owner: &'a A,
    owns: PhantomData<T>,
}

// SAFETY: it holds a `T` and a `&A`, and nothing else.
unsafe impl<T: ?Sized + Send, A: Owner + Sync> Send for Owned<'_, T, A> {}
// SAFETY: `&Owned` reaches the value and never the owner.
unsafe impl<T: ?Sized + Sync, A: Owner> Sync for Owned<'_, T, A> {}

/// Frees a block when dropped, so that a panic in `Drop` or `Clone` does not leak it.
struct FreeOnDrop<'a, A: Owner> {
    start: NonNull<u8>,
    size: usize,
    owner: &'a A,
}

impl<A: Owner> Drop for FreeOnDrop<'_, A> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a `FreeOnDrop` is made only of a live block whose holder is done with it by now.
        unsafe { self.owner.take_back(self.start, self.size) }
    }
}

impl<'a, T: ?Sized, A: Owner> Owned<'a, T, A> {
    /// # Safety
    /// The invariant at the top of this file holds.
    #[inline]
    unsafe fn from_raw(value: NonNull<T>, owner: &'a A) -> Self {
        let owns = PhantomData;
        Self { value, owner, owns }
    }

    #[inline]
    fn block(&self) -> FreeOnDrop<'a, A> {
        FreeOnDrop {
            start: self.value.cast(),
            size: size_of_val::<T>(self),
            owner: self.owner,
        }
    }
}

impl<'a, T, A: Owner> Owned<'a, T, A> {
    /// Moves the value out and frees its block.
    #[must_use]
    pub fn into_inner(this: Self) -> T {
        let this = ManuallyDrop::new(this);
        let _block = this.block();
        // SAFETY: the value is valid, and `this` never drops it.
        unsafe { this.value.read() }
    }

    #[inline]
    #[track_caller]
    pub(super) fn insert(owner: &'a A, value: T) -> Result<Self, InsertError<T>>
    where
        A: Blocks,
    {
        let block = owner.take(Layout::new::<T>(), type_name::<T>(), Fill::Anything);
        // SAFETY: the block is new, and fits a `T`.
        unsafe { Self::filled(block, value, owner) }
    }

    /// # Safety
    /// `block` is a refusal, or a new block of `owner` that fits a `T`.
    #[inline]
    pub(super) unsafe fn filled(
        block: Result<NonNull<u8>, Error>,
        value: T,
        owner: &'a A,
    ) -> Result<Self, InsertError<T>> {
        // SAFETY: the caller's promise, and the block then holds the value.
        unsafe { write_value(block, value).map(|value| Self::from_raw(value, owner)) }
    }
}

impl<'a, A: Owner> Owned<'a, [u8], A> {
    #[inline]
    #[track_caller]
    pub(super) fn zeroed(owner: &'a A, layout: Layout) -> Result<Self, Error>
    where
        A: Blocks,
    {
        let start = owner.take(layout, RAW_BYTES, Fill::Zeroes)?;
        // SAFETY: the block is new, and holds this many zeroes.
        Ok(unsafe { Self::from_raw(NonNull::slice_from_raw_parts(start, layout.size()), owner) })
    }
}

impl<'a, T: Clone, A: Owner> Owned<'a, [T], A> {
    #[track_caller]
    pub(super) fn cloned(owner: &'a A, values: &[T]) -> Result<Self, Error>
    where
        A: Blocks,
    {
        let (layout, size) = (Layout::for_value(values), size_of_val(values));
        let start = owner.take(layout, type_name::<[T]>(), Fill::Anything)?;
        let if_clone_panics = FreeOnDrop { start, size, owner };
        // SAFETY: the block is new and fits the values, and then holds their clones.
        let clones = unsafe { Self::from_raw(write_clones(start, values), owner) };
        core::mem::forget(if_clone_panics);
        Ok(clones)
    }
}

/// # Safety
/// `block` is a refusal, or unused bytes that fit a `T`.
#[inline]
pub(super) unsafe fn write_value<T>(
    block: Result<NonNull<u8>, Error>,
    value: T,
) -> Result<NonNull<T>, InsertError<T>> {
    match block {
        Ok(start) => {
            // SAFETY: the caller's promise.
            unsafe { start.cast().write(value) };
            Ok(start.cast())
        }
        Err(error) => Err(InsertError { error, value }),
    }
}

/// A panic in `clone` drops the clones made so far.
///
/// # Safety
/// `start` is unused bytes that fit `values`.
#[inline]
pub(super) unsafe fn write_clones<T: Clone>(start: NonNull<u8>, values: &[T]) -> NonNull<[T]> {
    let mut room = NonNull::slice_from_raw_parts(start.cast(), values.len());
    // SAFETY: the caller's promise.
    let room: &mut [core::mem::MaybeUninit<T>] = unsafe { room.as_mut() };
    NonNull::from_mut(room.write_clone_of_slice(values))
}

impl<T: ?Sized, A: Owner> Drop for Owned<'_, T, A> {
    #[inline]
    fn drop(&mut self) {
        let _block = self.block();
        // SAFETY: the value is valid and is not used again.
        unsafe { self.value.drop_in_place() }
    }
}

impl<T: ?Sized, A: Owner> Deref for Owned<'_, T, A> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `self` is the only holder of a valid value.
        unsafe { self.value.as_ref() }
    }
}

impl<T: ?Sized, A: Owner> DerefMut for Owned<'_, T, A> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: `self` is the only holder of a valid value.
        unsafe { self.value.as_mut() }
    }
}

impl<T: ?Sized + fmt::Debug, A: Owner> fmt::Debug for Owned<'_, T, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
