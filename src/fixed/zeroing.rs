//! Zeroes a new block, and skips the pages that the system has zeroed already, as `calloc` does.

use core::ops::Range;
use core::ptr::NonNull;

use super::backing::Address;

/// Addresses that still hold the system's zeroes. Zeroing them again would make them resident.
pub(super) struct Untouched(pub(super) Range<Address>);

impl Untouched {
    pub(super) const NOTHING: Self = Self(0..0);

    /// Fewer bytes than this are simply written, since skipping them could not spare a page.
    pub(super) const WORTH_SKIPPING: usize = 4096;

    /// What stays untouched once the bytes below `address` may have been written.
    pub(super) fn above(self, address: Address) -> Self {
        Self(self.0.start.max(address)..self.0.end)
    }
}

/// What the bytes that are new to a block must hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fill {
    Anything,
    Zeroes,
}

impl Fill {
    /// # Safety
    /// With zeroes, `part` is in the block, and was not written since `untouched` was made.
    #[inline]
    pub(super) unsafe fn write(self, untouched: Untouched, block: NonNull<u8>, part: Range<usize>) {
        if self == Self::Anything {
            return;
        }
        // SAFETY: each range that it is given lies in `part`.
        let zero = |from: usize, to: usize| unsafe { block.add(from).write_bytes(0, to - from) };
        if part.end - part.start < Untouched::WORTH_SKIPPING {
            return zero(part.start, part.end);
        }
        let offset_of = |at: Address| at.saturating_sub(block.addr().get()).min(part.end);
        let skip_from = offset_of(untouched.0.start).max(part.start);
        zero(part.start, skip_from);
        zero(offset_of(untouched.0.end).max(skip_from), part.end);
    }
}
