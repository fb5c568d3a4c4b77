//! The three calls of an allocator whose blocks are freed one by one. [`Owned`](super::Owned), the
//! collections and the raw calls are each written once, on these.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::zeroing::Fill;
use crate::error::Error;

pub(super) type NewBlock = Result<NonNull<u8>, Error>;

/// It seals [`Owner`](super::Owner).
pub trait TakeBack {
    /// # Safety
    /// `block` is live here, was asked for with `size` bytes, and is not used again.
    unsafe fn take_back(&self, block: NonNull<u8>, size: usize);
}

/// A block that it returns fits its layout, and overlaps no other live one.
pub(super) trait Blocks: TakeBack {
    #[track_caller]
    fn take(&self, layout: Layout, type_name: &'static str, fill: Fill) -> NewBlock;

    /// Gives a block a new layout, and keeps the bytes that both hold. A refusal leaves it as it was.
    ///
    /// # Safety
    /// `block` is live here with `size` bytes, and on success is not used again. With zeroes, `new` is
    /// no smaller.
    #[track_caller]
    #[cfg_attr(not(feature = "allocator-api2"), expect(dead_code))]
    unsafe fn retake(&self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> NewBlock;
}
