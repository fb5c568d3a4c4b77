//! Why allocations and frees must leave their fast paths just now, in one word that those paths test.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::space::{Granule, LONGEST_LISTED, SlotList};

/// Each is a bit above any size that the fast paths take.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(super) enum SlowPathFlag {
    Hooks = 1 << 30,
    /// They are freed first. Any thread may drop one.
    DroppedStores = 1 << 31,
}

#[derive(Default)]
pub(super) struct SlowPathFlags(AtomicU32);

impl SlowPathFlags {
    pub(super) fn set(&self, flag: SlowPathFlag, is_needed: bool) {
        match is_needed {
            true => self.0.fetch_or(flag as u32, Relaxed),
            false => self.0.fetch_and(!(flag as u32), Relaxed),
        };
    }

    #[inline]
    pub(super) fn has(&self, flag: SlowPathFlag) -> bool {
        self.0.load(Relaxed) & flag as u32 != 0
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// The list for an ordinary block of `size`, if it has one and no flag is set. One comparison tells both.
    #[inline]
    pub(super) fn fast_list(&self, size: u64) -> Option<SlotList> {
        let size = size | u64::from(self.0.load(Relaxed));
        SlotList::holding(size, Granule::BYTES, LONGEST_LISTED)
    }
}
