//! The pinned region in the shape of C's allocator.

use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::{self, NonNull};

use super::region::PinnedRegion;
use crate::error::Error;
use crate::fixed::backing::RAW_BYTES;
use crate::fixed::blocks::Blocks;
use crate::fixed::zeroing::Fill;

/// Calls in the shape of C's. A refusal is a null pointer, and counts in the stats.
impl PinnedRegion<'_> {
    /// Allocates uninitialised bytes. A size of zero gets a block of its own.
    #[must_use]
    #[track_caller]
    pub fn malloc(&self, size: usize) -> *mut c_void {
        match Layout::array::<u8>(size) {
            Ok(layout) => or_null(self.alloc_raw(layout)),
            Err(_) => self.refuse_overflow(),
        }
    }

    /// Allocates zeroed bytes for `count` items, and refuses a product that overflows.
    #[must_use]
    #[track_caller]
    pub fn calloc(&self, count: usize, size: usize) -> *mut c_void {
        match Layout::array::<u8>(count.saturating_mul(size)) {
            Ok(layout) => or_null(self.take(layout, RAW_BYTES, Fill::Zeroes)),
            Err(_) => self.refuse_overflow(),
        }
    }

    /// Resizes a block, in place if it can. A null `block` allocates. A size of zero frees the
    /// block and returns null. A refusal leaves the block as it was, and a shrink is never refused
    /// unless an aid is on.
    ///
    /// # Safety
    /// `block` is null, or a live raw block of this region that on success is not used again.
    #[must_use]
    #[track_caller]
    pub unsafe fn realloc(&self, block: *mut c_void, size: usize) -> *mut c_void {
        if size == 0 {
            // SAFETY: the caller's promise.
            unsafe { self.free(block) };
            return ptr::null_mut();
        }
        match (NonNull::new(block), Layout::array::<u8>(size)) {
            // SAFETY: the caller's promise.
            (Some(block), Ok(layout)) => or_null(unsafe { self.realloc_raw(block.cast(), layout) }),
            (Some(_), Err(_)) => self.refuse_overflow(),
            (None, _) => self.malloc(size),
        }
    }

    /// Frees a block. Null does nothing.
    ///
    /// # Safety
    /// `block` is null, or a live raw block of this region that is not used again.
    pub unsafe fn free(&self, block: *mut c_void) {
        if let Some(block) = NonNull::new(block) {
            // SAFETY: the caller's promise.
            unsafe { self.free_raw(block.cast()) }
        }
    }

    #[cold]
    fn refuse_overflow(&self) -> *mut c_void {
        self.count_refusal();
        ptr::null_mut()
    }
}

/// Callbacks for a C library that passes a context pointer first.
///
/// Damage that an aid finds inside one aborts the process, after the report is printed.
impl PinnedRegion<'_> {
    /// The context pointer for the callbacks. It is valid until the region is moved or dropped.
    #[must_use]
    pub fn context(&self) -> *mut c_void {
        ptr::from_ref(self).cast_mut().cast()
    }

    /// The region behind a [`context`](#method.context), for a callback of another shape.
    ///
    /// # Safety
    /// `context` stays valid for `'a`.
    #[must_use]
    pub unsafe fn from_context<'a>(context: *mut c_void) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*context.cast() }
    }

    /// [`malloc`](#method.malloc) as a callback.
    ///
    /// # Safety
    /// `context` is valid.
    pub unsafe extern "C" fn malloc_callback(context: *mut c_void, size: usize) -> *mut c_void {
        // SAFETY: the caller's promise.
        unsafe { Self::from_context(context).malloc(size) }
    }

    /// [`calloc`](#method.calloc) as a callback.
    ///
    /// # Safety
    /// `context` is valid.
    pub unsafe extern "C" fn calloc_callback(
        context: *mut c_void,
        count: usize,
        size: usize,
    ) -> *mut c_void {
        // SAFETY: the caller's promise.
        unsafe { Self::from_context(context).calloc(count, size) }
    }

    /// [`realloc`](#method.realloc) as a callback.
    ///
    /// # Safety
    /// `context` is valid, and `block` is as `realloc` asks.
    pub unsafe extern "C" fn realloc_callback(
        context: *mut c_void,
        block: *mut c_void,
        size: usize,
    ) -> *mut c_void {
        // SAFETY: the caller's promise.
        unsafe { Self::from_context(context).realloc(block, size) }
    }

    /// [`free`](#method.free) as a callback.
    ///
    /// # Safety
    /// `context` is valid, and `block` is as `free` asks.
    pub unsafe extern "C" fn free_callback(context: *mut c_void, block: *mut c_void) {
        // SAFETY: the caller's promise.
        unsafe { Self::from_context(context).free(block) }
    }
}

fn or_null(block: Result<NonNull<u8>, Error>) -> *mut c_void {
    block.map_or(ptr::null_mut(), |block| block.as_ptr().cast())
}
