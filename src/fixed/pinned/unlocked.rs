//! The pinned region without a lock, for owners that bring their own exclusion.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::any_order::{Counted, Exclusive};
use crate::fixed::backing::{Address, Backing, RAW_BYTES};
use crate::fixed::place::{GRAIN, SlabPages};
use crate::fixed::stats::Stats;
use crate::fixed::zeroing::Fill;
use crate::memory::Region;

/// Below this capacity, half-empty pages would cost more than a header on each block.
const POOLED_FROM: usize = 64 << 10;

/// Blocks that never move, aligned to at least 16 and freed by pointer alone.
///
/// Its records live in its own bytes, so it never calls the global allocator. It poisons what is
/// free for AddressSanitizer, and lifts that when dropped.
pub(crate) struct PinnedCore<'buf> {
    pub(super) backing: Backing<'buf>,
    pub(super) counted: Counted<SlabPages>,
}

impl PinnedCore<'static> {
    /// Runs on bytes that the caller owns, at any alignment.
    ///
    /// # Safety
    /// The `len` bytes from `base` are valid, and used by nothing else, until this is dropped.
    pub(crate) unsafe fn from_raw(base: NonNull<u8>, len: usize) -> Self {
        // SAFETY: the caller's promise.
        Self::on(unsafe { Region::from_raw(base, len) })
    }
}

impl<'buf> PinnedCore<'buf> {
    pub(super) fn on(region: Region<'buf>) -> Self {
        let backing = Backing::new(region);
        let counted = empty_pages(backing.range());
        Self { backing, counted }
    }

    /// Layouts that go this way must be [`c_aligned`].
    #[inline]
    pub(super) fn exclusive(&mut self) -> Exclusive<'_, &mut Counted<SlabPages>> {
        let (backing, counted) = (&self.backing, &mut self.counted);
        Exclusive { backing, counted }
    }

    /// Refuses with `OutOfMemory` or `NoRange`. A size of zero gets a block of its own.
    #[inline]
    #[track_caller]
    pub(crate) fn allocate(&mut self, layout: Layout) -> Result<NonNull<u8>, Error> {
        (self.exclusive()).allocate(c_aligned(layout), RAW_BYTES, Fill::Anything)
    }

    /// # Safety
    /// `block` is live here, and is not used again.
    #[inline]
    pub(crate) unsafe fn deallocate(&mut self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { self.exclusive().deallocate(block) }
    }

    /// The error for a request that is too large even to ask for.
    pub(crate) fn refuse(&mut self, layout: Layout) -> Error {
        self.counted.refuse(layout)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counted.stats
    }

    /// Walks every header and link.
    pub(crate) fn check(&self) -> Result<(), CheckError> {
        self.counted.check(&self.backing)
    }

    /// Turns the fill on. Called only while no block is live.
    #[cfg(feature = "debug")]
    pub(crate) fn fill_freed_blocks(&mut self) -> Result<(), Error> {
        self.backing.checks = Some(crate::fixed::checks::BackingChecks::try_filling()?);
        Ok(())
    }
}

pub(super) fn empty_pages(range: Range<Address>) -> Counted<SlabPages> {
    let capacity = range.len();
    Counted::new(capacity, SlabPages::new(range, capacity >= POOLED_FROM))
}

/// A size too large to round up is too large to place, so it can keep its alignment.
#[inline]
pub(super) fn c_aligned(layout: Layout) -> Layout {
    layout.align_to(GRAIN).unwrap_or(layout)
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn records_stay_whole_under_churn_and_all_space_returns() {
        let mut rng = fastrand::Rng::with_seed(1);
        for capacity in [2 << 10, 100 << 10, 600 << 10] {
            let mut core = PinnedCore::on(Region::reserve(capacity, 64).unwrap());
            let mut live = Vec::new();
            for step in 0..20_000 {
                let largest = 1 << rng.u32(..14);
                let layout = Layout::from_size_align(rng.usize(..largest), 1 << rng.u32(..7));
                let layout = layout.unwrap();
                match rng.u32(..10) {
                    0..5 => live.extend(core.allocate(layout)),
                    _ if live.is_empty() => {}
                    5 => {
                        let index = rng.usize(..live.len());
                        let (held, layout) = (core.exclusive(), c_aligned(layout));
                        // SAFETY: the block is live, and is replaced on success.
                        let moved = unsafe { held.reallocate(live[index], layout) };
                        live[index] = moved.unwrap_or(live[index]);
                    }
                    // SAFETY: the block is live, and leaves the list.
                    _ => unsafe { core.deallocate(live.swap_remove(rng.usize(..live.len()))) },
                }
                if step % 64 == 0 {
                    core.check().unwrap();
                }
            }
            for block in live {
                assert!(block.addr().get().is_multiple_of(GRAIN));
                // SAFETY: the block is live, and the list is consumed.
                unsafe { core.deallocate(block) };
            }
            assert_eq!(core.stats().used_bytes, 0);
            let nearly_all = Layout::array::<u8>(capacity - capacity / 512 - 48).unwrap();
            core.allocate(nearly_all).unwrap();
            core.check().unwrap();
        }
    }
}
