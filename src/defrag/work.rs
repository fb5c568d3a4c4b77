//! The moves that both movers are made of.

use alloc::vec::Vec;

use super::copier::Copier;
use super::gate::Warden;
use super::meter::{Meter, Paused, Quota};
use super::moves::Move;
use crate::space::{BlockId, Extent, Mark, Offset, Request, Space, Spot, Units};

/// How a block can move under the present budget.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mobility {
    /// At once, to anywhere.
    Whole,
    /// In pieces, to a range that does not overlap it.
    Pieces,
    /// Not at all.
    Wall,
}

/// What one slice of planning works on.
pub(super) struct Work<'a> {
    pub(super) space: &'a mut Space,
    pub(super) meter: &'a mut Meter,
    pub(super) copier: &'a mut Copier,
    pub(super) warden: Warden<'a>,
    pub(super) moves: &'a mut Vec<Move>,
    /// The shortest block met that the budget could not move whole.
    pub(super) too_long: Units,
}

impl Work<'_> {
    #[inline]
    pub(super) fn mobility(&mut self, id: BlockId) -> Mobility {
        let record = &self.space[id];
        if !record.is_movable() || self.copier.has_balked(id) || self.warden.is_held(id) {
            return Mobility::Wall;
        }
        if record.len() <= self.meter.longest_whole_move() {
            return Mobility::Whole;
        }
        self.too_long = self.too_long.min(record.len());
        if !self.copier.is_allowed || self.copier.is_restless(self.space, id) {
            Mobility::Wall
        } else {
            Mobility::Pieces
        }
    }

    /// Whether later calls may move a block that this one had to go around.
    pub(super) fn awaits_restless(&self) -> bool {
        let reach = self.meter.longest_whole_move();
        self.meter.can_move() && self.copier.is_waiting(self.space, reach)
    }

    /// Shifts a block of [`Mobility::Whole`] into the holes beside it, unless it balks.
    #[inline]
    pub(super) fn slide(&mut self, id: BlockId, to: Offset) -> Paused<()> {
        let block = self.space[id];
        if self.warden.moves_alone(block.len())
            && !block.extent().overlaps(Extent::at(to, block.len()))
        {
            let owner = if to < block.start { block.prev } else { id };
            return self.relocate(id, Spot { owner, start: to });
        }
        if self.plan_whole(id, to)? {
            self.space.slide(id, to);
        }
        Ok(())
    }

    /// Slides the blocks above the sweep down, until one cannot or need not move, or `wanted` fits
    /// the hole that they leave. The first block moves even so.
    pub(super) fn slide_run(&mut self, wanted: Option<Request>) -> Paused<()> {
        if wanted.is_none() && !self.warden.terms.has_gates && self.slide_within_quota() {
            return Ok(());
        }
        let sweep = self.space.mark(Mark::Sweep);
        let (floor, first) = (self.space[sweep].end, self.space[sweep].next);
        if self.warden.moves_alone(self.space[first].len()) {
            return self.slide(first, floor.align_up(self.space[first].align));
        }
        let mut outcome = Ok(());
        let last = self.space.carry_hole(sweep, |space, below| {
            let id = space[below].next;
            let (block, floor) = (&space[id], space[below].end);
            let to = floor.align_up(block.align);
            let is_over = !block.is_movable()
                || to == block.start
                || block.len() > self.meter.longest_whole_move()
                || self.warden.moves_alone(block.len())
                || below != sweep
                    && wanted.is_some_and(|request| space.spot_after(below, request).is_some());
            if is_over {
                return None;
            }
            outcome = self.meter.afford(block.len());
            outcome.as_ref().ok()?;
            if !self.warden.admit(Move::whole(space, id, to), self.moves) {
                self.copier.balk(id);
                return None;
            }
            self.meter.pay(block.len(), true);
            Some(to)
        });
        self.space.set_mark(Mark::Sweep, last);
        outcome
    }

    /// The part of such a run that raises no question for the meter or the keeper. Returns whether
    /// any block moved.
    #[inline(never)]
    fn slide_within_quota(&mut self) -> bool {
        let (quota, ready_below) = (self.meter.quota(), self.warden.terms.ready_below);
        let (mut left, sweep, list) = (quota, self.space.mark(Mark::Sweep), &mut *self.moves);
        let last = self.space.carry_hole(sweep, |space, below| {
            let id = space[below].next;
            let block = Some(&space[id]).filter(|block| block.is_movable())?;
            let (to, len) = (space[below].end.align_up(block.align), block.len());
            if left.moves == 0 || len > left.units || to == block.start || to + len > ready_below {
                return None;
            }
            (left.moves, left.units) = (left.moves - 1, left.units - len);
            list.push(Move::whole(space, id, to));
            Some(to)
        });
        self.space.set_mark(Mark::Sweep, last);
        let (moves, units) = (quota.moves - left.moves, quota.units - left.units);
        self.meter.pay_for(Quota { moves, units });
        moves > 0
    }

    /// Moves a block that is no wall to `spot`, in pieces if it must. If it balks, it stays, and
    /// is a wall when its mobility is next asked.
    pub(super) fn relocate(&mut self, id: BlockId, spot: Spot) -> Paused<()> {
        let len = self.space[id].len();
        if len <= self.meter.longest_whole_move() {
            if !self.warden.moves_alone(len) || !self.copier.is_allowed {
                return self.relocate_whole(id, spot).map(drop);
            }
            // It is copied in the open, but within this call.
            self.meter.afford(len)?;
        }
        self.copier.start(self.space, &mut self.warden, id, spot);
        self.finish_copy()
    }

    /// Moves a block of [`Mobility::Whole`] in one step, and so without the copier. Returns `false`
    /// if it balks.
    pub(super) fn relocate_whole(&mut self, id: BlockId, spot: Spot) -> Paused<bool> {
        let is_planned = self.plan_whole(id, spot.start)?;
        if is_planned {
            self.space.relocate(id, spot);
        }
        Ok(is_planned)
    }

    /// The same, into the holes beside the block.
    pub(super) fn shift_whole(&mut self, id: BlockId, to: Offset) -> Paused<bool> {
        let is_planned = self.plan_whole(id, to)?;
        if is_planned {
            self.space.slide(id, to);
            self.note_gaps_beside(id);
        }
        Ok(is_planned)
    }

    pub(super) fn note_gaps_beside(&mut self, id: BlockId) {
        for owner in [self.space[id].prev, id] {
            if self.space.has_gap_after(owner) {
                self.space.note_gap(owner);
            }
        }
    }

    /// Goes on with the copy in pieces, if there is one. Nothing else moves until it ends.
    pub(super) fn finish_copy(&mut self) -> Paused<()> {
        while let Some(piece) = self
            .copier
            .next_piece(self.space, self.meter, &self.warden)?
        {
            self.moves.push(piece);
        }
        Ok(())
    }

    /// Returns whether the move is on the list.
    #[inline]
    fn plan_whole(&mut self, id: BlockId, to: Offset) -> Paused<bool> {
        let planned = Move::whole(self.space, id, to);
        if self.warden.moves_alone(planned.len) {
            self.meter.begin_alone()?;
        }
        self.meter.afford(planned.len)?;
        let is_admitted = self.warden.admit(planned, self.moves);
        if is_admitted {
            self.meter.pay(planned.len, true);
        } else {
            self.copier.balk(id);
        }
        Ok(is_admitted)
    }
}

/// Remembers that a job could not go on, and what would have to differ for another try to help.
#[derive(Clone, Copy)]
pub(super) struct Impasse {
    /// The space's count of changes, or its revision.
    pub(super) at: u64,
    pub(super) too_long: Units,
}

impl Impasse {
    pub(super) fn still_holds(self, now: u64, meter: &Meter) -> bool {
        self.at == now && !self.is_within_reach(meter)
    }

    /// Whether this call can move a block that was too long.
    pub(super) fn is_within_reach(self, meter: &Meter) -> bool {
        self.too_long != Units::MAX && meter.longest_whole_move() >= self.too_long
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::rig::{Rig, units};
    use crate::space::Granule;

    #[test]
    fn run_ends_at_a_block_that_cannot_or_need_not_slide() {
        for picture in ["_1 1 1! 1", "_1 1 2@2 1", "_1 1 9 1"] {
            let mut rig = Rig::new(picture);
            rig.space.set_mark(Mark::Sweep, BlockId::EDGE);
            assert_eq!(rig.call(units(8), |work| work.slide_run(None)), Some(()));
            assert_eq!(rig.moves.len(), 1, "{picture}");
        }
    }

    #[test]
    fn impasse_ends_with_a_change_or_a_budget_that_moves_the_block() {
        let impasse = Impasse {
            at: 1,
            too_long: Units(9),
        };
        let holds =
            |(now, reach)| impasse.still_holds(now, &Meter::new(units(reach), Granule::BYTES));
        assert_eq!([(1, 8), (2, 8), (1, 9)].map(holds), [true, false, false]);
    }
}
