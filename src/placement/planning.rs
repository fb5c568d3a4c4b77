//! The changes that a layer above the heap may make to its placement.

use super::state::Placement;
use crate::defrag::RoomRequest;
#[cfg(feature = "sync")]
use {crate::defrag::Budget, crate::space::Units};

/// A placement with its mover. No call on it reads, resizes or frees a block, and each move takes its block's
/// lock. So a shared heap can hand it out while guards are alive, as it could not `&mut Heap`.
///
/// The calls that make room for a cache are in [`caching`](super::caching).
pub(crate) struct Planning<'a, M> {
    pub(super) placement: &'a mut Placement,
    #[cfg_attr(not(feature = "sync"), expect(dead_code))]
    pub(super) mover: &'a mut M,
}

impl Placement {
    #[inline]
    pub(crate) fn planning<'a, M>(&'a mut self, mover: &'a mut M) -> Planning<'a, M> {
        let placement = self;
        Planning { placement, mover }
    }
}

impl<M> Planning<'_, M> {
    /// For a caller that was refused, and deals with that itself. The ticks forget the `wanted`.
    pub(crate) fn retract_request(self, wanted: Option<RoomRequest>) {
        self.placement.refusals -= 1;
        wanted.inspect(|&wanted| self.placement.planner.forget(wanted));
    }
}

#[cfg(feature = "sync")]
impl<M> Planning<'_, M> {
    pub(crate) fn set_alloc_budget(self, budget: Budget) {
        self.placement.set_alloc_budget(budget);
    }

    /// The blocks may take this much from now on. After a cut, ticks bring them below it.
    pub(crate) fn set_limit(self, limit: Units) {
        let Placement { space, top, .. } = self.placement;
        space.merge_all();
        top.set_limit(space, limit);
    }

    /// A copy in pieces starts over.
    pub(crate) fn cancel_copy(self) {
        (self.placement.planner).cancel_copy(&mut self.placement.space);
    }

    /// So many live slots wait in the caches of threads, and count as free.
    #[inline]
    pub(crate) fn set_lent(self, slots: u32) {
        self.placement.space.set_lent(slots);
    }

    /// Corrects a peak that counted those slots as used.
    pub(crate) fn limit_peak(self, peak: Units) {
        self.placement.space.limit_peak(peak);
    }
}
