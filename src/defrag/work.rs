//! The moves that both movers are made of.

use alloc::vec::Vec;

use super::copier::Copier;
use super::meter::{Meter, Paused};
use crate::space::{BlockId, Extent, Mark, Offset, Request, Space, Spot, Tag, Units};

/// A block's move, or one piece of it. The space already shows the outcome; the bytes must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub(crate) block: BlockId,
    pub(crate) tag: Tag,
    pub(crate) from: Offset,
    pub(crate) to: Offset,
    pub(crate) len: Units,
    /// What earlier pieces copied.
    pub(crate) skipped: Units,
    /// What to copy now.
    pub(crate) copied: Units,
}

impl Move {
    #[inline]
    pub(super) fn whole(space: &Space, block: BlockId, to: Offset) -> Self {
        let record = &space[block];
        let len = record.len();
        Self {
            block,
            tag: record.tag,
            from: record.start,
            to,
            len,
            skipped: Units::ZERO,
            copied: len,
        }
    }

    #[inline]
    pub(crate) fn is_whole(&self) -> bool {
        self.copied == self.len
    }

    /// Whether the block is at its new address after this.
    #[inline]
    pub(crate) fn arrives(&self) -> bool {
        self.skipped + self.copied == self.len
    }

    /// Whether one copy can serve this move and the next. The next block must be the neighbour on
    /// the side that the moves leave, so that neither move reads what the other wrote.
    #[inline]
    pub(crate) fn runs_on_into(&self, next: &Self) -> bool {
        let (lower, upper) = if self.to < self.from {
            (self, next)
        } else {
            (next, self)
        };
        lower.source().end == upper.from
            && lower.destination().end == upper.to
            && self.is_whole()
            && next.is_whole()
    }

    #[inline]
    pub(crate) fn source(&self) -> Extent {
        Extent::at(self.from, self.len)
    }

    #[inline]
    pub(crate) fn destination(&self) -> Extent {
        Extent::at(self.to, self.len)
    }
}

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
    pub(super) moves: &'a mut Vec<Move>,
    /// The shortest block met that the budget could not move whole.
    pub(super) too_long: Units,
}

impl Work<'_> {
    #[inline]
    pub(super) fn mobility(&mut self, id: BlockId) -> Mobility {
        let record = &self.space[id];
        if !record.is_movable() {
            return Mobility::Wall;
        }
        if record.len() <= self.meter.longest_whole_move() {
            return Mobility::Whole;
        }
        self.too_long = self.too_long.min(record.len());
        if self.copier.is_restless(id) {
            Mobility::Wall
        } else {
            Mobility::Pieces
        }
    }

    /// Shifts a block of [`Mobility::Whole`] into the holes beside it.
    #[inline(always)]
    pub(super) fn slide(&mut self, id: BlockId, to: Offset) -> Paused<()> {
        self.plan_whole(id, to)?;
        self.space.slide(id, to);
        Ok(())
    }

    /// Slides the blocks above the sweep down, until one cannot or need not move, or `wanted` fits.
    pub(super) fn slide_run(&mut self, wanted: Option<Request>) -> Paused<()> {
        let mut outcome = Ok(());
        let last = self
            .space
            .carry_hole(self.space.mark(Mark::Sweep), |space, below| {
                let id = space[below].next;
                let (block, floor) = (&space[id], space[below].end);
                let to = floor.align_up(block.align);
                let is_over = !block.is_movable()
                    || to == block.start
                    || block.len() > self.meter.longest_whole_move()
                    || wanted.is_some_and(|request| space.spot_after(below, request).is_some());
                if is_over {
                    return None;
                }
                outcome = self.meter.whole_move(block.len());
                outcome.as_ref().ok()?;
                self.moves.push(Move::whole(space, id, to));
                Some(to)
            });
        self.space.set_mark(Mark::Sweep, last);
        outcome
    }

    /// Moves a block that is no wall to `spot`, in pieces if it must.
    pub(super) fn relocate(&mut self, id: BlockId, spot: Spot) -> Paused<()> {
        if self.mobility(id) == Mobility::Whole {
            self.plan_whole(id, spot.start)?;
            self.space.relocate(id, spot);
            return Ok(());
        }
        self.copier.start(self.space, id, spot);
        self.finish_copy()
    }

    /// Goes on with the copy in pieces, if there is one. Nothing else moves until it ends.
    pub(super) fn finish_copy(&mut self) -> Paused<()> {
        while let Some(piece) = self.copier.next_piece(self.space, self.meter)? {
            self.moves.push(piece);
        }
        Ok(())
    }

    #[inline(always)]
    fn plan_whole(&mut self, id: BlockId, to: Offset) -> Paused<()> {
        let planned = Move::whole(self.space, id, to);
        self.meter.whole_move(planned.len)?;
        self.moves.push(planned);
        Ok(())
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
        self.at == now
            && (self.too_long == Units::MAX || meter.longest_whole_move() < self.too_long)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::rig::{Rig, units};
    use crate::space::picture::block;

    #[test]
    fn neighbours_share_a_copy_only_in_the_order_that_reads_nothing_overwritten() {
        let space = Space::drawn("_1 2 2 _1");
        let [low, high] = [0, 1].map(|index| move |to| (block(index), Offset(to)));
        let runs_on = |[first, next]: [(BlockId, Offset); 2]| {
            Move::whole(&space, first.0, first.1).runs_on_into(&Move::whole(&space, next.0, next.1))
        };
        assert!(runs_on([low(0), high(2)]) && runs_on([high(4), low(2)]));
        assert!(!runs_on([high(2), low(0)]) && !runs_on([low(2), high(4)]));
        assert!(!runs_on([low(0), high(4)]));
    }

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
        let holds = |(now, reach)| impasse.still_holds(now, &Meter::new(units(reach)));
        assert_eq!([(1, 8), (2, 8), (1, 9)].map(holds), [true, false, false]);
    }
}
