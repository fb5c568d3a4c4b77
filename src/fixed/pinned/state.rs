//! Takes a pinned region back to an earlier moment.

use core::ops::Range;

use super::unlocked::PinnedCore;
use crate::fixed::any_order::Counted;
use crate::fixed::checks::BackingChecks;
use crate::fixed::place::{GRAIN, SlabPages};

/// What a pinned region keeps outside its own bytes.
pub(crate) struct PinnedState {
    counted: Counted<SlabPages>,
    checks: Option<BackingChecks>,
}

impl PinnedCore<'_> {
    /// It allocates only while an aid is on.
    pub(crate) fn state(&self) -> PinnedState {
        let (counted, checks) = (self.counted.clone(), self.backing.checks.clone());
        PinnedState { counted, checks }
    }

    /// The addresses that may hold a block or a record. It lifts AddressSanitizer's poison from
    /// them, so that they can be copied.
    pub(crate) fn expose_used(&self) -> [Range<usize>; 2] {
        let (all, unused) = (self.backing.range(), self.counted.never_used());
        let low_end = unused.start.clamp(all.start, all.end);
        // The table of pages reaches a little below the end of the blocks' range.
        let high_start = unused.end.saturating_sub(GRAIN).clamp(low_end, all.end);
        let used = [all.start..low_end, high_start..all.end];
        (used.iter()).for_each(|range| self.backing.unpoison(range.start, range.len()));
        used
    }

    /// # Safety
    /// `state` came from this region, which was made [`from_raw`](PinnedCore::from_raw). Before the
    /// region is used again, the bytes that [`expose_used`](Self::expose_used) named then are put back.
    /// The blocks that were live then are live from now on, and no others.
    pub(crate) unsafe fn set_state(&mut self, state: &PinnedState) {
        self.counted.clone_from(&state.counted);
        self.backing.checks.clone_from(&state.checks);
        self.expose_used();
    }
}
