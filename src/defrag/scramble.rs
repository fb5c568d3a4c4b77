//! Gives every block that is not held another address, whatever it costs.

use alloc::vec::Vec;

use super::meter::Metered;
use super::mover::Mover;
use super::planner::{Outcome, Work};
use super::step::Candidate;
use crate::space::{Node, Offset, Piece, Side, SlotIndex, Spot};

impl<M: Mover> Work<'_, M> {
    /// Only a block with no free unit to move into, given the pins, guards and its alignment, stays.
    pub(crate) fn scramble(&mut self) -> Metered<Outcome> {
        self.planner.cancel_copy(self.space);
        self.space.merge_all();
        let blocks = self.space.walk().filter_map(|(piece, extent)| match piece {
            Piece::Block(key) => Some((key.index, extent.start)),
            _ => None,
        });
        let mut blocks: Vec<_> = blocks.collect();
        if !self.relocate_each(&blocks)? {
            blocks.sort_unstable_by_key(|&(index, _)| self.space.table().extent(index).start);
            self.shift_each(&blocks)?;
        }
        Ok(Outcome::Reached)
    }

    fn movable(&self, index: SlotIndex) -> Option<Candidate> {
        self.candidate(Node::of(index))
            .filter(|block| block.can_move())
    }

    /// Returns whether every block found a hole. The longest hole comes first: no block was there, so
    /// a stale pointer finds freed memory and not another block.
    fn relocate_each(&mut self, blocks: &[(SlotIndex, Offset)]) -> Metered<bool> {
        let mut unused = self
            .space
            .holes_by_size()
            .next()
            .map(|hole| (hole, self.space.extent(hole)));
        let mut all_moved = true;
        for &(index, _) in blocks {
            let Some(block) = self.movable(index) else {
                continue;
            };
            let spot = unused.and_then(|(hole, range)| {
                Some(Spot {
                    hole,
                    start: range.fit(block.request)?,
                })
            });
            let Some(to) = spot.or_else(|| self.space.find_surely(block.request)) else {
                (unused, all_moved) = (None, false);
                continue;
            };
            if self.make_move(block, to)?.is_some() {
                let rest = self.space.neighbour(Node::of(index), Side::Above);
                unused = unused.filter(|_| spot.is_some()).map(|(_, mut range)| {
                    range.start = to.start + block.request.len;
                    (rest, range)
                });
            }
        }
        Ok(all_moved)
    }

    /// Slides everything up as far as it goes, and then down to anywhere but where it was.
    fn shift_each(&mut self, blocks: &[(SlotIndex, Offset)]) -> Metered<()> {
        let up = blocks.iter().rev().map(|block| (block, Side::Above));
        for (&(index, was), side) in up.chain(blocks.iter().map(|block| (block, Side::Below))) {
            if let Some(block) = self.movable(index)
                && let Some(gap) = self.space.gap_beside(index, block.from, side)
                && let Some(mut to) = self.spot_across(block, gap, side)
            {
                if side == Side::Below && to.start == was {
                    to.start = was + block.request.align.units();
                }
                if to.start != block.from.start {
                    self.make_move(block, to)?;
                }
            }
        }
        Ok(())
    }
}
