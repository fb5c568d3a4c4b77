//! `malloc`, `realloc` and `free` over any [`Strategy`]. The free list, the small-object pools and the
//! pinned region all run on these.
//!
//! Invariant: the strategy was made for the backing's range, and is given only blocks that it
//! placed and has not freed. On those terms it keeps what [`Backing::records`] and
//! [`Backing::hand_out`] ask.

use core::alloc::Layout;
use core::ops::{DerefMut, Range};
use core::ptr::NonNull;

use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Address, Backing, RAW_BYTES, Records};
use crate::fixed::blocks::NewBlock;
use crate::fixed::place::{Fit, Strategy, TaggedHoles};
use crate::fixed::stats::Stats;
use crate::fixed::zeroing::{Fill, Untouched};

/// A strategy and its stats: all of an allocator that is not in its bytes.
#[derive(Clone)]
pub struct Counted<P> {
    strategy: P,
    pub(in crate::fixed) stats: Stats,
}

impl<P: Strategy> Counted<P> {
    /// `strategy` is empty, and has `capacity` bytes.
    pub(in crate::fixed) fn new(capacity: usize, strategy: P) -> Self {
        let stats = Stats {
            capacity,
            ..Stats::default()
        };
        Self { strategy, stats }
    }

    #[inline]
    pub(in crate::fixed) fn never_used(&self) -> Range<Address> {
        self.strategy.never_used()
    }

    #[cold]
    pub(in crate::fixed) fn refuse(&mut self, layout: Layout) -> Error {
        self.stats.refusals += 1;
        self.stats.refusal(layout)
    }

    /// `backing` is the one that the strategy was made for.
    pub(in crate::fixed) fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        backing.check()?;
        // SAFETY: only the strategy gets the records.
        let found = self.strategy.check(unsafe { backing.records() })?;
        let invariant = "the blocks do not add up to the used bytes";
        (found == self.stats.used_bytes)
            .then_some(())
            .ok_or(CheckError::Records { invariant })
    }

    #[inline]
    fn set_used_bytes(&mut self, used_bytes: usize) {
        self.stats.used_bytes = used_bytes;
        if used_bytes > self.stats.peak_used_bytes {
            core::hint::cold_path();
            self.stats.peak_used_bytes = used_bytes;
        }
    }
}

/// An allocator that is held for one call. `G` is a `&mut`, or the guard of a cell or a lock.
///
/// Each call lets go before it zeroes a block, and before a debug check panics, since a panic hook may
/// use the allocator.
pub(in crate::fixed) struct Exclusive<'a, G> {
    pub(in crate::fixed) backing: &'a Backing<'a>,
    pub(in crate::fixed) counted: G,
}

impl<'a, P: Strategy, G: DerefMut<Target = Counted<P>>> Exclusive<'a, G> {
    #[inline]
    #[track_caller]
    pub(in crate::fixed) fn allocate(
        mut self,
        layout: Layout,
        type_name: &'static str,
        fill: Fill,
    ) -> NewBlock {
        let untouched = self.untouched();
        let block = self.place(layout, type_name);
        self.unlock();
        // SAFETY: the block is new, and this long.
        block.inspect(|&block| unsafe { fill.write(untouched, block, 0..layout.size()) })
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    pub(in crate::fixed) unsafe fn deallocate(mut self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.free(block) };
        self.unlock();
    }

    /// Gives `block` a new layout, in place if it can, and keeps the bytes that both hold. A refusal
    /// leaves it as it was.
    ///
    /// # Safety
    /// `block` is live here, and on success is not used again.
    #[track_caller]
    pub(in crate::fixed) unsafe fn reallocate(
        mut self,
        block: NonNull<u8>,
        new: Layout,
    ) -> NewBlock {
        let (block, address) = (self.backing.rebase(block), block.addr().get());
        let moved = match self.usable_size(address) {
            Some(room) if !self.resize(address, room, new) => {
                self.place(new, RAW_BYTES).inspect(|moved| {
                    self.backing.unpoison(address, room);
                    // SAFETY: two live blocks do not overlap, and the caller is done with the old one.
                    unsafe {
                        moved.copy_from_nonoverlapping(block, room.min(new.size()));
                        self.free(block);
                    }
                })
            }
            _ => Ok(block),
        };
        self.unlock();
        moved
    }

    #[inline]
    fn unlock(self) {
        if let Some(checks) = &self.backing.checks {
            checks.unlock_and_report(self.counted);
        }
    }

    #[inline]
    fn records(&self) -> Records<'a> {
        // SAFETY: only the strategy gets the records.
        unsafe { self.backing.records() }
    }

    /// What the next block, or the next growth of one, need not zero.
    #[inline]
    pub(in crate::fixed) fn untouched(&self) -> Untouched {
        self.backing.untouched(self.counted.never_used())
    }

    #[inline]
    #[track_caller]
    fn place(&mut self, layout: Layout, type_name: &'static str) -> NewBlock {
        let (records, counted) = (self.records(), &mut *self.counted);
        let mut cost = 0;
        let place = |layout| {
            let placed = counted.strategy.place(records, layout)?;
            cost = placed.cost.get();
            Some(placed.block)
        };
        // SAFETY: the strategy returns free bytes of this backing.
        let Some(block) = (unsafe { self.backing.hand_out(layout, type_name, place) }) else {
            return Err(counted.refuse(layout));
        };
        counted.set_used_bytes(counted.stats.used_bytes + cost);
        Ok(block)
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    unsafe fn free(&mut self, block: NonNull<u8>) {
        let (records, counted) = (self.records(), &mut *self.counted);
        // SAFETY: the caller's promise.
        let Some(address) = (unsafe { self.backing.take_back(block) }) else {
            return;
        };
        if cfg!(asan) {
            (self.backing).poison(address, counted.strategy.usable_size(records, address));
        }
        counted.stats.used_bytes -= counted.strategy.free(records, address);
    }

    /// Returns whether the live block at `address`, which holds `room` bytes, now has `layout`.
    #[inline]
    fn resize(&mut self, address: Address, room: usize, layout: Layout) -> bool {
        let (records, counted) = (self.records(), &mut *self.counted);
        if !self.backing.is_checked()
            && address.is_multiple_of(layout.align())
            && let Some(change) = counted.strategy.resize(records, address, layout.size())
        {
            self.backing.poison(address, room);
            self.backing.unpoison(address, layout.size());
            counted.set_used_bytes(counted.stats.used_bytes.wrapping_add_signed(change));
            return true;
        }
        false
    }

    /// The bytes that the live block at `address` holds. `None` means that a debug check objects, and
    /// that unlocking will panic.
    #[inline]
    pub(super) fn usable_size(&self, address: Address) -> Option<usize> {
        match &self.backing.checks {
            Some(checks) => checks.size_of(address),
            None => Some(self.counted.strategy.usable_size(self.records(), address)),
        }
    }
}

impl<G: DerefMut<Target = Counted<TaggedHoles>>> Exclusive<'_, G> {
    pub(super) fn set_fit(mut self, fit: Fit) {
        let records = self.records();
        self.counted.strategy.set_fit(records, fit);
    }
}
