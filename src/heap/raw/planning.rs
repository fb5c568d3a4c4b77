//! The calls that plan and make moves, for a layer that cannot have `&mut Heap`.

use core::alloc::Layout;

use crate::defrag::{Budget, Report, RoomRequest};
use crate::error::Error;
use crate::heap::contents::Contents;
use crate::heap::state::Heap;
use crate::placement::RangePlan;
use crate::space::{Extent, Key, Units};

/// None of its calls reads, resizes or frees a block that a guard can have, and
/// each move takes its block's lock, so they are safe while guards are out.
///
/// Each does what the call of that name on [`Heap`] or [`Placement`](crate::placement::Placement) does.
pub(crate) struct Planning<'heap>(pub(super) &'heap mut Heap);

impl Planning<'_> {
    pub(crate) fn defrag(self, budget: Budget) -> Report {
        self.0.defrag(budget)
    }

    pub(crate) fn make_room(self, layout: Layout, budget: Budget) -> Report {
        self.0.make_room(layout, budget)
    }

    pub(crate) fn compact(self) -> Report {
        self.0.compact()
    }

    pub(crate) fn trim(self) -> usize {
        self.0.trim()
    }

    pub(crate) fn try_moves(self, wanted: RoomRequest, budget: Budget, spared: Extent) {
        (self.0.placement).try_moves(&mut self.0.contents, wanted, budget, spared);
    }

    pub(crate) fn follow(self, wanted: RoomRequest, plan: RangePlan, evacuee: Option<Key>) {
        (self.0.placement).follow(&mut self.0.contents, wanted, plan, evacuee);
    }

    pub(crate) fn longest_move(self, budget: Budget) -> Units {
        self.0.placement.longest_move::<Contents>(budget)
    }

    pub(crate) fn has_room(self, wanted: RoomRequest) -> bool {
        self.0.placement.has_room(wanted)
    }

    pub(crate) fn open_all_room(self) {
        self.0.placement.open_all_room();
    }

    pub(crate) fn cancel_copy(self) {
        self.0.placement.cancel_copy();
    }

    pub(crate) fn waive_headroom(self) {
        self.0.placement.waive_headroom();
    }

    pub(crate) fn set_alloc_budget(self, budget: Budget) {
        self.0.placement.set_alloc_budget(budget);
    }

    pub(crate) fn set_limit(self, limit: Units) {
        self.0.placement.set_limit(limit);
    }

    pub(crate) fn retract_request(self, wanted: Option<RoomRequest>) {
        self.0.placement.retract_request(wanted);
    }

    pub(crate) fn refuse_for_budget(self, size: usize, free: usize) -> Error {
        self.0.placement.refuse_for_budget(size, free)
    }
}
