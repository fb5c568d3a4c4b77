//! Slots of one layout.
//!
//! Invariant: `grid` lies in the backing, each of its slots fits `slot` with its guards, and
//! `slots` is given only slots that it handed out.

use core::alloc::Layout;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::align::align_up;
use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::any_order::takes_back_raw;
use crate::fixed::backing::{Backing, RAW_BYTES, Records};
use crate::fixed::family::{Core, debug_as_stats, family_methods};
use crate::fixed::place::{Grid, Slots};
use crate::fixed::{Owned, Stats};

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
    grid: Grid,
    slots: Cell<Slots>,
    live: Cell<usize>,
    /// The peak up to when the pool was last empty.
    earlier_peak_bytes: Cell<usize>,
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
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc(&self) -> Result<Owned<'_, [u8], Self>, Error> {
        // SAFETY: the slot is new, and fits its layout.
        Ok(unsafe { Owned::zeroed(self.alloc_raw()?, self.core.slot, self) })
    }

    /// Takes an uninitialised slot. It stays valid until [`free_raw`](Self::free_raw), or until the
    /// pool is dropped.
    ///
    /// # Errors
    /// `OutOfMemory` if every slot is taken.
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc_raw(&self) -> Result<NonNull<u8>, Error> {
        self.core.allocate(RAW_BYTES)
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
        unsafe { self.core.deallocate(slot) }
    }

    /// A pointer that reaches all of a slot, from one that may reach only part of it.
    ///
    /// # Safety
    /// `slot` is live here.
    #[cfg(feature = "allocator-api2")]
    pub(in crate::fixed) unsafe fn whole_slot(&self, slot: NonNull<u8>) -> NonNull<u8> {
        // SAFETY: a live slot is in the region.
        unsafe { self.core.backing.pointer(slot.addr().get()) }
    }

    family_methods!();
}

takes_back_raw!(RawPool);
debug_as_stats!(RawPool);

impl PoolCore<'static> {
    pub(super) fn reserve(slot: Layout, slots: usize) -> Result<Self, Error> {
        let stride = Grid::stride_of(slot);
        let most = Grid::most_slots(stride).min(isize::MAX as usize / stride);
        Error::check_limit("a slot count", slots, most)?;
        let backing = Backing::reserve_aligned(slots * stride, slot.align())?;
        Ok(Self::new(slot, backing))
    }
}

impl<'buf> PoolCore<'buf> {
    pub(super) fn new(slot: Layout, backing: Backing<'buf>) -> Self {
        let grid = grid_in(&backing, slot);
        Self {
            backing,
            slot,
            grid,
            slots: Cell::new(Slots::new(grid.first)),
            live: Cell::new(0),
            earlier_peak_bytes: Cell::new(0),
            refusals: Cell::new(0),
        }
    }

    #[inline]
    fn records(&self) -> Records<'_> {
        // SAFETY: only the slots get the records, and they keep links in free slots alone.
        unsafe { self.backing.records() }
    }

    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn allocate(&self, type_name: &'static str) -> Result<NonNull<u8>, Error> {
        let take = |_| {
            let mut slots = self.slots.get();
            let slot = slots.take(self.records(), self.grid)?;
            self.slots.set(slots);
            self.live.update(|live| live + 1);
            Some(slot)
        };
        // SAFETY: `take` returns a free slot, which fits the layout with its guards.
        match unsafe { self.backing.hand_out(self.slot, type_name, take) } {
            Some(slot) => Ok(slot),
            None => Err(self.refuse()),
        }
    }

    /// # Safety
    /// `slot` is live here, and is not used again.
    #[inline]
    pub(super) unsafe fn deallocate(&self, slot: NonNull<u8>) {
        // SAFETY: the caller's promise.
        let address = unsafe { self.backing.take_back(slot) };
        self.backing.poison(address, self.grid.stride);
        let mut slots = self.slots.get();
        slots.give(self.records(), self.grid, address);
        self.slots.set(slots);
        self.live.update(|live| live - 1);
        if self.live.get() == 0 {
            // Fresh slots come in address order, and with no link to wait for.
            self.earlier_peak_bytes.set(self.peak_bytes());
            self.slots.set(Slots::new(self.grid.first));
        }
    }

    /// A fresh slot is taken only when all below it are live.
    #[inline]
    fn peak_bytes(&self) -> usize {
        (self.slots.get().fresh - self.grid.first).max(self.earlier_peak_bytes.get())
    }

    #[cold]
    fn refuse(&self) -> Error {
        self.refusals.update(|count| count + 1);
        Error::out_of_memory(self.grid.stride, 0)
    }
}

fn grid_in(backing: &Backing<'_>, slot: Layout) -> Grid {
    let range = backing.range();
    let stride = backing.guarded(slot).map_or(usize::MAX, Grid::stride_of);
    let first = align_up(range.start, slot.align()).map_or(range.end, |at| at.min(range.end));
    let slots = ((range.end - first) / stride).min(Grid::most_slots(stride));
    let end = first + slots * stride;
    Grid { first, end, stride }
}

impl Core for PoolCore<'_> {
    fn stats(&self) -> Stats {
        Stats {
            capacity: self.grid.end - self.grid.first,
            used_bytes: self.live.get() * self.grid.stride,
            peak_used_bytes: self.peak_bytes(),
            refusals: self.refusals.get(),
        }
    }

    fn inspect<R>(&self, look: impl FnOnce(&Backing<'_>) -> R) -> R {
        look(&self.backing)
    }

    fn check_records(&self) -> Result<(), CheckError> {
        (self.slots.get()).check(self.records(), self.grid, self.live.get())
    }

    #[cfg(feature = "debug")]
    fn set_aids(&mut self, aids: crate::aids::Aids) {
        self.backing.set_aids(aids);
        self.grid = grid_in(&self.backing, self.slot);
        self.slots.set(Slots::new(self.grid.first));
    }
}
