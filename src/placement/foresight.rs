//! Answers a cache, which has to know what a request would take before it evicts for it.

use super::state::Placement;
use super::table::Key;
use crate::defrag::{Budget, Need};
use crate::error::Error;
use crate::space::{BlockId, Extent, Record, Request, Role, Units};

impl Placement {
    /// The longest block that a call with this budget moves whole.
    pub(crate) fn reach(&self, budget: Budget) -> Units {
        self.defrag.reach(budget)
    }

    /// A copy in pieces starts over.
    pub(crate) fn cancel_copy(&mut self) {
        self.defrag.cancel_copy(&mut self.ledger.space);
    }

    pub(crate) fn waive_headroom(&mut self) {
        self.defrag.waive_headroom();
    }

    pub(crate) fn has_slot(&mut self) -> bool {
        self.ledger.reserve_slot().is_ok()
    }

    /// Whether a new block, or the one that is `growing`, gets `request` without a move. In O(1), so
    /// it may overlook a hole that only just fits.
    pub(crate) fn has_room(&mut self, growing: Option<Key>, request: Request) -> bool {
        self.ledger.release_all_parked();
        request.len == Units::ZERO || self.need(growing, request).is_met(&self.ledger.space)
    }

    /// For a caller that was refused, and deals with that itself.
    pub(crate) fn retract_request(&mut self, growing: Option<Key>, request: Request) {
        self.totals.refusals -= 1;
        let need = self.need(growing, request);
        self.defrag.forget_need(&mut self.ledger.space, need);
    }

    /// The moves for this request only slide blocks, which the caller knows to be enough.
    pub(crate) fn slide_for(&mut self, growing: Option<Key>, request: Request) {
        let need = self.need(growing, request);
        self.defrag.slide_for(&mut self.ledger.space, need);
    }

    /// Refuses a request of `size` that takes longer moves than were allowed so far.
    pub(crate) fn refuse_for_budget(&mut self, size: usize, free: usize) -> Error {
        self.refuse(Error::Fragmented {
            obstacle: None,
            requested: size,
            free,
            largest_free: self.granule.size(self.ledger.survey().largest_free),
        })
    }

    /// The live blocks in address order, from `first` or from the bottom, and the range that they and
    /// the free units around them cover.
    pub(crate) fn map_from(
        &self,
        first: Option<Key>,
    ) -> (Extent, impl Iterator<Item = (Key, &Record)>) {
        let (ledger, space) = (&self.ledger, &self.ledger.space);
        let first = first
            .map(Key::id)
            .filter(|&id| space[id].role == Role::Placed);
        let below = first.map_or(BlockId::EDGE, |id| space[id].prev);
        let range = Extent {
            start: space[below].end,
            end: space.bounds().end.max(self.top.limit()),
        };
        let ids = core::iter::successors(Some(space[below].next), |&id| Some(space[id].next));
        let live = (ids.take_while(|&id| id != BlockId::EDGE))
            .filter(|&id| space[id].role == Role::Placed && !ledger.is_parked(id));
        (range, live.map(|id| (ledger.key(id), &space[id])))
    }

    pub(super) fn need(&self, growing: Option<Key>, request: Request) -> Need {
        let placed = growing.filter(|&key| self.ledger.record(key).role == Role::Placed);
        placed.map_or(Need::Range(request), |key| Need::Growth {
            block: key.id(),
            len: request.len,
        })
    }
}
