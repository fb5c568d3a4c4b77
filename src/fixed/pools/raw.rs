//! Slots of one layout.
//!
//! Invariant: the slots lie in the backing, each fits `slot` with its guards, and they are given
//! back only what they handed out.

use core::alloc::Layout;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Backing, RAW_BYTES, Records};
use crate::fixed::blocks::{Block, Blocks, Fill, HasBlocks};
use crate::fixed::bytes::Untouched;
use crate::fixed::family::{Core, debug_as_stats, family_methods};
use crate::fixed::owned::Owned;
use crate::fixed::place::Slots;
use crate::fixed::stats::Stats;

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
pub struct RawPool<'buf> {
    core: PoolCore<'buf>,
}

pub(super) struct PoolCore<'buf> {
    backing: Backing<'buf>,
    slot: Layout,
    slots: Slots,
    refusals: Cell<u64>,
}

impl RawPool<'static> {
    /// Runs on `slots` slots of its own, which the system commits as they are touched.
    ///
    /// # Errors
    /// `LimitExceeded` if the links cannot count that many, and `SystemMemory`.
    pub fn new(slot: Layout, slots: usize) -> Result<Self, Error> {
        PoolCore::reserve(slot, slots).map(|core| Self { core })
    }
}

impl<'buf> RawPool<'buf> {
    /// Runs on as many slots as fit the caller's buffer, of any length and at any address.
    #[must_use]
    pub fn from_buffer(slot: Layout, buffer: &'buf mut [MaybeUninit<u8>]) -> Self {
        let core = PoolCore::new(slot, Backing::lent(buffer));
        Self { core }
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

    /// Takes an uninitialised slot. It stays valid until [`free_raw`](Self::free_raw), or until the
    /// pool is dropped.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken.
    #[inline]
    #[track_caller]
    pub fn alloc_raw(&self) -> Result<NonNull<u8>, Error> {
        // SAFETY: the stride is the pool's.
        unsafe { self.core.allocate(self.core.slots.stride(), RAW_BYTES) }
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
        unsafe { self.core.deallocate(self.core.slots.stride(), slot) }
    }

    family_methods!();
}

impl HasBlocks for RawPool<'_> {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self
    }
}

impl Blocks for &RawPool<'_> {
    #[inline]
    fn take(self, layout: Layout, _: &'static str, fill: Fill) -> Block {
        self.core.admit(layout)?;
        let untouched = self.core.backing.untouched(self.core.slots.never_used());
        let slot = self.alloc_raw()?;
        // SAFETY: the slot is new, and at least this long.
        unsafe { fill.write(untouched, slot, 0..layout.size()) };
        Ok(slot)
    }

    unsafe fn retake(self, block: NonNull<u8>, size: usize, new: Layout, fill: Fill) -> Block {
        self.core.admit(new)?;
        // SAFETY: a live slot is in the region, and holds the new layout.
        unsafe {
            // The caller's pointer may reach only a part of it.
            let slot = self.core.backing.bytes.pointer(block.addr().get());
            fill.write(Untouched::NOTHING, slot, size..new.size());
            Ok(slot)
        }
    }

    #[inline]
    unsafe fn take_back(self, slot: NonNull<u8>, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.free_raw(slot) }
    }
}

debug_as_stats!(RawPool);

impl PoolCore<'static> {
    pub(super) fn reserve(slot: Layout, slots: usize) -> Result<Self, Error> {
        let stride = Slots::stride_of(slot);
        let most = Slots::most_slots(stride).min(isize::MAX as usize / stride);
        Error::check_limit("a slot count", slots, most)?;
        let backing = Backing::reserve_aligned(slots * stride, slot.align())?;
        Ok(Self::new(slot, backing))
    }
}

impl<'buf> PoolCore<'buf> {
    pub(super) fn new(slot: Layout, backing: Backing<'buf>) -> Self {
        Self {
            slots: slots_in(&backing, slot),
            backing,
            slot,
            refusals: Cell::new(0),
        }
    }

    /// The stride of a pool of `T`. Unless an aid adds guards, the compiler knows it.
    #[inline]
    pub(super) fn stride_of<T>(&self) -> usize {
        match self.backing.is_watched() {
            true => self.slots.stride(),
            false => Slots::stride_of(Layout::new::<T>()),
        }
    }

    #[inline]
    fn records(&self) -> Records<'_> {
        // SAFETY: only the slots get the records, and they keep links in free slots alone.
        unsafe { self.backing.records() }
    }

    /// # Safety
    /// `stride` is this pool's.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn allocate(
        &self,
        stride: usize,
        type_name: &'static str,
    ) -> Result<NonNull<u8>, Error> {
        let take = |_| self.slots.take(self.records(), stride);
        // SAFETY: `take` returns a free slot, which fits the layout with its guards.
        match unsafe { self.backing.hand_out(self.slot, type_name, take) } {
            Some(slot) => Ok(slot),
            None => Err(self.refuse()),
        }
    }

    /// # Safety
    /// `stride` is this pool's. `slot` is live here, and is not used again.
    #[inline]
    pub(super) unsafe fn deallocate(&self, stride: usize, slot: NonNull<u8>) {
        // SAFETY: the caller's promise.
        if let Some(address) = unsafe { self.backing.take_back(slot) } {
            self.backing.bytes.poison(address, stride);
            self.slots.give(self.records(), stride, address);
        }
    }

    #[inline]
    fn admit(&self, layout: Layout) -> Result<(), Error> {
        Error::check_limit("a size", layout.size(), self.slot.size())?;
        Error::check_limit("an alignment", layout.align(), self.slot.align())
    }

    #[cold]
    fn refuse(&self) -> Error {
        self.refusals.update(|count| count + 1);
        Error::out_of_memory(self.slots.stride(), 0)
    }
}

fn slots_in(backing: &Backing<'_>, slot: Layout) -> Slots {
    let stride = backing.guarded(slot).map_or(usize::MAX, Slots::stride_of);
    Slots::new(backing.bytes.range(), stride, slot.align())
}

impl Core for PoolCore<'_> {
    fn stats(&self) -> Stats {
        Stats {
            capacity: self.slots.capacity(),
            used_bytes: self.slots.used_bytes(),
            peak_used_bytes: self.slots.peak_used_bytes(),
            refusals: self.refusals.get(),
        }
    }

    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R {
        look(&self.backing)
    }

    fn check_records(&self) -> Result<(), CheckError> {
        self.slots.check(self.records())
    }

    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.backing
            .set_aids(aids, crate::fixed::watch::Alarm::AtOnce);
        self.slots.regrid(slots_in(&self.backing, self.slot));
    }
}
