//! What the typed pool and the raw one share: a free list of slots, joined to its bytes.
//!
//! Invariant: the slots lie in the backing, each fits `slot` with its red zones, and they are given
//! back only what they handed out.

use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::NonNull;

use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Backing, Records};
use crate::fixed::blocks::NewBlock;
use crate::fixed::place::Slots;
use crate::fixed::stats::Stats;
use crate::fixed::wrapper::{Core, Fixed};

pub struct PoolCore {
    pub(super) slot: Layout,
    pub(super) slots: Slots,
    refusals: Cell<u64>,
}

impl<'buf, S> Fixed<Backing<'buf>, PoolCore, S> {
    pub(super) fn reserve_slots(slot: Layout, slots: usize) -> Result<Self, Error> {
        let stride = Slots::stride_of(slot);
        let most = Slots::most_slots(stride).min(isize::MAX as usize / stride);
        Error::check_limit("a slot count", slots, most)?;
        let backing = Backing::reserve(slots * stride, slot.align())?;
        Ok(Self::with_slots(slot, backing))
    }

    pub(super) fn with_slots(slot: Layout, backing: Backing<'buf>) -> Self {
        let core = PoolCore {
            slot,
            slots: slots_in(&backing, slot),
            refusals: Cell::new(0),
        };
        Self::join(backing, core)
    }

    /// # Safety
    /// `stride` is this pool's.
    #[inline]
    #[track_caller]
    pub(super) unsafe fn take_slot(&self, stride: usize, type_name: &'static str) -> NewBlock {
        let Self { backing, core, .. } = self;
        let take = |_| core.slots.take(core.records(backing), stride);
        // SAFETY: `take` returns a free slot, which fits the layout with its red zones.
        let slot = unsafe { backing.hand_out(core.slot, type_name, take) };
        slot.ok_or_else(|| core.refuse())
    }

    /// # Safety
    /// `stride` is this pool's. `slot` is live here, and is not used again.
    #[inline]
    pub(super) unsafe fn free_slot(&self, stride: usize, slot: NonNull<u8>) {
        let Self { backing, core, .. } = self;
        // SAFETY: the caller's promise.
        if let Some(address) = unsafe { backing.take_back(slot) } {
            backing.poison(address, stride);
            core.slots.give(core.records(backing), stride, address);
        }
    }
}

impl PoolCore {
    #[inline]
    fn records<'a>(&self, backing: &'a Backing<'a>) -> Records<'a> {
        // SAFETY: only the slots get the records, and they keep links in free slots alone.
        unsafe { backing.records() }
    }

    #[cold]
    fn refuse(&self) -> Error {
        self.refusals.update(|count| count + 1);
        Error::out_of_memory(self.slots.stride(), 0)
    }
}

fn slots_in(backing: &Backing<'_>, slot: Layout) -> Slots {
    let stride = backing.guarded(slot).map_or(usize::MAX, Slots::stride_of);
    Slots::new(backing.range(), stride, slot.align())
}

impl Core for PoolCore {
    fn stats(&self) -> Stats {
        Stats {
            capacity: self.slots.capacity(),
            used_bytes: self.slots.used_bytes(),
            peak_used_bytes: self.slots.peak_used_bytes(),
            refusals: self.refusals.get(),
        }
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        backing.check()?;
        self.slots.check(self.records(backing))
    }

    fn fit_red_zones(&mut self, backing: &Backing<'_>) {
        self.slots.regrid(slots_in(backing, self.slot));
    }
}
