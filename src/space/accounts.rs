//! Counts what is used, free and in flight, and the peaks.

use super::list::Space;
use super::units::{Request, Units};

impl Space {
    /// What the live blocks take.
    #[inline]
    pub(crate) fn used(&self) -> Units {
        self.accounts.recent_peak - self.accounts.below_peak
    }

    /// All that is neither used nor in flight.
    #[inline]
    pub(crate) fn free(&self) -> Units {
        self.bounds().len() - self.used() - self.in_flight()
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> Units {
        self.accounts.in_flight.units
    }

    #[inline]
    pub(crate) fn frames_in_flight(&self) -> u32 {
        self.accounts.in_flight.frames
    }

    #[inline]
    pub(crate) fn has_cached(&self) -> bool {
        self.accounts.in_slots != self.used()
    }

    /// What rounding each block up to its alignment would add. Where the blocks are aligned alike, no
    /// move can win that back.
    pub(crate) fn padding(&self) -> u64 {
        self.accounts.padding
    }

    pub(crate) fn peak_used(&self) -> Units {
        self.accounts.earlier_peak.max(self.accounts.recent_peak)
    }

    /// The most that was used since [`take_recent_peak`](Self::take_recent_peak).
    pub(crate) fn recent_peak(&self) -> Units {
        self.accounts.recent_peak
    }

    pub(crate) fn take_recent_peak(&mut self) -> Units {
        let (peak, used) = (self.recent_peak(), self.used());
        self.accounts.earlier_peak = self.peak_used();
        (self.accounts.recent_peak, self.accounts.below_peak) = (used, Units::ZERO);
        peak
    }

    #[inline]
    pub(crate) fn pinned_blocks(&self) -> usize {
        self.accounts.pinned_blocks
    }

    #[inline]
    pub(super) fn count_used(&mut self, len: Units) {
        let accounts = &mut self.accounts;
        let (below_peak, is_new_peak) = accounts.below_peak.0.overflowing_sub(len.0);
        accounts.below_peak = Units(below_peak);
        if is_new_peak {
            core::hint::cold_path();
            accounts.recent_peak += Units(below_peak.wrapping_neg());
            accounts.below_peak = Units::ZERO;
        }
    }

    #[inline]
    pub(super) fn count_placed(&mut self, request: Request) {
        self.count_used(request.len);
        self.accounts.in_slots += request.len;
        self.accounts.padding += request.padding();
    }

    #[inline]
    pub(super) fn count_unplaced(&mut self, request: Request) {
        self.accounts.below_peak += request.len;
        self.accounts.in_slots -= request.len;
        self.accounts.padding -= request.padding();
    }
}
