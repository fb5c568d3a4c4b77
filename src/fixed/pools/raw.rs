//! Slots of one layout, which is chosen at run time.

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::pool_core::PoolCore;
use crate::error::Error;
use crate::fixed::backing::{Backing, RAW_BYTES};
use crate::fixed::blocks::{Blocks, NewBlock, TakeBack};
use crate::fixed::owned::Owned;
use crate::fixed::wrapper::Fixed;
use crate::fixed::zeroing::{Fill, Untouched};

/// Slots of one size and alignment. Creating the pool, allocating and freeing each take O(1).
///
/// The list of free slots lives inside them, so a slot costs no bytes but its own. A slot smaller
/// than a pointer uses a 32-bit link, or a 16-bit one below 4 bytes. The least slot is therefore
/// 2 bytes, and a pool of 2- or 3-byte slots holds at most 65,535.
///
/// ```
/// let packets = reloc_heap::fixed::RawPool::new(std::alloc::Layout::new::<[u8; 1500]>(), 64)?;
/// let mut packet = packets.alloc()?;
/// packet[..5].copy_from_slice(b"hello");
/// assert_eq!(packets.stats().used_bytes, 1500);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub type RawPool<'buf> = Fixed<Backing<'buf>, PoolCore, Layout>;

impl RawPool<'static> {
    /// Runs on `slots` slots of its own, which the system commits as they are touched.
    ///
    /// # Errors
    /// `LimitExceeded` if the links cannot count that many, and `SystemMemory`.
    pub fn new(slot: Layout, slots: usize) -> Result<Self, Error> {
        Self::reserve_slots(slot, slots)
    }
}

impl<'buf> RawPool<'buf> {
    /// Runs on as many slots as fit the caller's buffer, of any length and at any address.
    #[must_use]
    pub fn from_buffer(slot: Layout, buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        Self::with_slots(slot, Backing::lent(buffer))
    }

    /// The size and alignment that every slot fits.
    #[must_use]
    pub fn slot_layout(&self) -> Layout {
        self.core.slot
    }

    /// Takes a zeroed slot, which is freed when the result is dropped.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken.
    #[inline]
    #[track_caller]
    pub fn alloc(&self) -> Result<Owned<'_, [u8], Self>, Error> {
        Owned::zeroed(self, self.core.slot)
    }

    /// Takes an uninitialised slot. It stays valid until [`free_raw`](#method.free_raw), or until the
    /// pool is dropped.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken.
    #[inline]
    #[track_caller]
    pub fn alloc_raw(&self) -> Result<NonNull<u8>, Error> {
        // SAFETY: the stride is the pool's.
        unsafe { self.take_slot(self.core.slots.stride(), RAW_BYTES) }
    }

    /// Frees a slot.
    ///
    /// Any aid but `scramble` turns a double or foreign free into a panic, unless the address has
    /// been handed out again.
    ///
    /// # Safety
    /// `slot` is a live raw slot of this pool, and is not used again.
    #[inline]
    pub unsafe fn free_raw(&self, slot: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.free_slot(self.core.slots.stride(), slot) }
    }

    #[inline]
    fn admit(&self, layout: Layout) -> Result<(), Error> {
        Error::check_limit("a size", layout.size(), self.core.slot.size())?;
        Error::check_limit("an alignment", layout.align(), self.core.slot.align())
    }
}

impl Blocks for RawPool<'_> {
    #[inline]
    fn take(&self, layout: Layout, _: &'static str, fill: Fill) -> NewBlock {
        self.admit(layout)?;
        let untouched = self.backing.untouched(self.core.slots.never_used());
        let slot = self.alloc_raw()?;
        // SAFETY: the slot is new, and at least this long.
        unsafe { fill.write(untouched, slot, 0..layout.size()) };
        Ok(slot)
    }

    unsafe fn retake(&self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> NewBlock {
        self.admit(new)?;
        let slot = self.backing.rebase(block);
        // SAFETY: the slot is live, and holds the new layout.
        unsafe { fill.write(Untouched::NOTHING, slot, size..new.size()) };
        Ok(slot)
    }
}

impl TakeBack for RawPool<'_> {
    #[inline]
    unsafe fn take_back(&self, slot: NonNull<u8>, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.free_raw(slot) }
    }
}

impl fmt::Debug for RawPool<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("RawPool", f)
    }
}
