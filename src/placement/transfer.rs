//! Gives a fixed space another capacity, for blocks that are about to be copied to other memory.

use alloc::vec::Vec;

use super::packing::{GapChoice, Packer};
use super::state::Placement;
use super::top::Top;
use crate::error::Error;
use crate::fallible::try_vec;
use crate::space::{Extent, Flags, Key, Node, Offset, Piece, Side, Spot, Units};

/// Where a block goes. It is never higher than it was.
#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub(crate) key: Key,
    pub(crate) from: Extent,
    pub(crate) to: Offset,
    /// The node that is to be below it.
    below: Node,
}

impl Placement {
    /// Where each block would go in a space that ends at `end`, in address order. They stay where
    /// they are if that is below it, and else pack around the pins.
    ///
    /// # Errors
    /// If the blocks do not fit.
    pub(crate) fn plan_transfer(&self, end: Offset) -> Result<Vec<Transfer>, Error> {
        let mut blocks = try_vec(self.table().len())?;
        blocks.extend(self.space.walk().filter_map(|(piece, from)| match piece {
            Piece::Block(key) => Some(Transfer {
                key,
                from,
                to: from.start,
                below: Node::EDGE,
            }),
            Piece::Free | Piece::InFlight => None,
        }));
        if blocks.last().is_none_or(|block| block.from.end <= end) {
            return Ok(blocks);
        }

        let mut least = Offset::MAX;
        for choice in [GapChoice::WorstFit, GapChoice::BestFit] {
            least = least.min(self.pack_for_transfer(&mut blocks, choice, end)?);
            if least <= end {
                return Ok(blocks);
            }
        }
        let size = |end: Offset| self.size_of(end - self.space.bounds().start);
        Err(Error::out_of_memory(size(least), size(end)))
    }

    /// Returns where the highest block would end.
    fn pack_for_transfer(
        &self,
        blocks: &mut [Transfer],
        choice: GapChoice,
        end: Offset,
    ) -> Result<Offset, Error> {
        let mut packer = Packer::new(self.space.bounds().start, choice);
        for block in blocks {
            let (flags, from, request) = self.table().placement(block.key.index);
            let node = Node::of(block.key.index);
            if !flags.has(Flags::PINNED) {
                let (to, below) = packer.place(request, node)?;
                (block.to, block.below) = (Offset(to as u32), below);
            } else if from.end <= end {
                packer.keep(from, node)?;
            } else {
                return Err(Error::Pinned);
            }
        }
        Ok(Offset(packer.top() as u32))
    }

    /// Follows a plan. If the space shrinks, its ranges in flight stay behind in the old memory.
    pub(crate) fn transfer(&mut self, plan: &[Transfer], end: Offset) {
        let space = &mut self.space;
        self.planner.start_over(space);
        space.merge_all();
        if end < space.bounds().end {
            space.release_flights();
            for block in plan.iter().filter(|block| block.to != block.from.start) {
                let hole = space.neighbour(block.below, Side::Above);
                space.relocate_at_once(
                    block.key.index,
                    block.from,
                    Spot {
                        hole,
                        start: block.to,
                    },
                );
                self.planner.totals.blocks_moved += 1;
            }
        }
        self.top = Top::new(
            Extent {
                end,
                ..space.bounds()
            },
            Units::MAX,
            None,
        );
        space.set_end(end);
    }
}
