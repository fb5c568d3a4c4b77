//! Marks free memory, so that its use is caught: poison for AddressSanitizer, and the fill byte.
//!
//! Under the fill aid, every free byte below `untouched` holds the fill byte, except in the range
//! that an unfinished copy has written.

use super::bytes::Bytes;
use crate::space::Extent;
#[cfg(feature = "debug")]
use {
    crate::aids::{Corruption, Damage, FREED_BYTE},
    core::ptr::NonNull,
};

#[derive(Default)]
pub(super) struct Shadow {
    /// The destination of the last copy in pieces, unless it was finished. The planner may have
    /// given the copy up; that shows when the range is next claimed.
    pieces: Extent,
    #[cfg(feature = "debug")]
    pub(super) fill: bool,
    /// Kept until the heap is whole again, and a panic is safe.
    #[cfg(feature = "debug")]
    pub(super) found: Option<Corruption>,
}

impl Shadow {
    pub(super) fn finish_pieces(&mut self) {
        self.pieces = Extent::EMPTY;
    }
}

impl Bytes {
    /// Returns whether the range now holds something other than the system's zeroes.
    #[inline]
    pub(super) fn claim_in_shadow(&mut self, extent: Extent) -> bool {
        if extent.overlaps(self.shadow.pieces) {
            self.hold_for_pieces(Extent::EMPTY);
        }
        self.region
            .unpoison(self.pointer(extent.start), extent.len().bytes());
        #[cfg(feature = "debug")]
        if self.shadow.fill {
            self.claim_filled(extent);
            return true;
        }
        false
    }

    /// # Safety
    /// The range is inside the region, and nobody needs its contents.
    #[inline]
    pub(super) unsafe fn vacate_in_shadow(&mut self, extent: Extent) {
        let (start, len) = (self.pointer(extent.start), extent.len().bytes());
        #[cfg(feature = "debug")]
        if self.shadow.fill {
            // SAFETY: the caller's promise.
            unsafe { start.write_bytes(FREED_BYTE, len) };
        }
        self.region.poison(start, len);
    }

    pub(super) fn hold_for_pieces(&mut self, destination: Extent) {
        let given_up = core::mem::replace(&mut self.shadow.pieces, destination);
        if !given_up.is_empty() {
            // SAFETY: any claim of this range comes here first, so no block lies in it.
            unsafe { self.vacate_in_shadow(given_up) };
        }
    }
}

#[cfg(feature = "debug")]
impl Bytes {
    fn claim_filled(&mut self, extent: Extent) {
        if let Err(damage) = self.check_filled(extent) {
            self.shadow.found.get_or_insert(damage);
            // SAFETY: the range is free. Mending it reports each stray write once.
            unsafe { self.vacate_in_shadow(extent) };
        }
        if self.untouched < extent.end {
            // SAFETY: no block has been here yet. This includes any padding below the range.
            unsafe {
                self.vacate_in_shadow(Extent {
                    start: self.untouched,
                    end: extent.end,
                })
            };
        }
        self.region
            .unpoison(self.pointer(extent.start), extent.len().bytes());
    }

    /// Looks for a write to a free range. It leaves the range poisoned.
    pub(super) fn check_filled(&self, free: Extent) -> Result<(), Corruption> {
        let filled = Extent {
            start: free.start,
            end: self.untouched.clamp(free.start, free.end),
        };
        for part in filled.outside(self.shadow.pieces) {
            let (start, len) = (self.pointer(part.start), part.len().bytes());
            // AddressSanitizer has reported any write already, and would report this read.
            if cfg!(asan) {
                continue;
            }
            // SAFETY: the part is inside the region, and was filled.
            if let Some(address) = unsafe { first_other_than(FREED_BYTE, start, len) } {
                return Err(Corruption::at(Damage::WriteAfterFree, address));
            }
        }
        Ok(())
    }
}

/// The address of the first byte that is not `expected`.
///
/// # Safety
/// The `len` bytes from `start` are readable and initialised.
#[cfg(feature = "debug")]
pub(super) unsafe fn first_other_than(
    expected: u8,
    start: NonNull<u8>,
    len: usize,
) -> Option<usize> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { NonNull::slice_from_raw_parts(start, len).as_ref() };
    // The fold has no early exit, so it is vectorised.
    let differs = bytes
        .iter()
        .fold(0, |differs, &byte| differs | (byte ^ expected))
        != 0;
    let index = differs.then(|| bytes.iter().position(|&byte| byte != expected))??;
    Some(start.addr().get() + index)
}
