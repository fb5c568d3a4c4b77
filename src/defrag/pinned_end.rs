//! The moves for the pinned end: they clear the top of the space so that it can grow, and take back the blocks
//! that have lost their pins.
//!
//! Both come to an end. Clearing moves blocks only down, and each block comes back once.

use super::evacuation::Evacuation;
use super::meter::Metered;
use super::mover::Mover;
use super::planner::{Outcome, Work};
use super::step::Mobility;
use crate::error::Obstacle;
use crate::space::{Extent, Node, Occupant, Offset, Side, SlotIndex, Space, Units};

/// So many of the highest nodes are searched for holes that would be enough.
const NODES_SEARCHED: usize = 512;
/// A tick with a limit looks at so many blocks of the pinned end, and leaves the rest of its budget to its goal.
const LOOKS_PER_TICK: usize = 256;

/// A space's blocks are to end at `ceiling`, but for one that is `leaving` for the pinned end.
#[derive(Clone, Copy)]
pub(crate) struct Ceiling {
    pub(crate) end: Offset,
    pub(crate) leaving: Option<SlotIndex>,
}

impl Ceiling {
    /// How far they reach above it.
    fn excess(self, space: &Space) -> Units {
        let leaving = self.leaving.filter(|&it| space.highest_block() == Some(it));
        let room = leaving.map(|index| space.room_around(index));
        let top = room.filter(|room| room.end == space.bounds().end);
        top.map_or(space.high_water(), |room| room.start)
            .max(self.end)
            - self.end
    }

    pub(crate) fn is_met(self, space: &Space) -> bool {
        self.excess(space) == Units::ZERO
    }
}

impl<M: Mover> Work<'_, M> {
    /// Relocates the highest blocks, then slides those above the nearest holes, and only then sweeps.
    pub(crate) fn lower_to(&mut self, ceiling: Ceiling) -> Metered<Outcome> {
        self.rules.may_detour = false;
        while !ceiling.is_met(self.space)
            && let Some(index) = self.space.highest_block()
            && let Some(block) = self.candidate(Node::of(index))
        {
            self.meter.step()?;
            let is_high = block.from.end > ceiling.end;
            if block.mobility == Mobility::Held && is_high {
                return Ok(Outcome::Blocked(self.obstacle(block)));
            }
            let below = ceiling.end.min(block.from.start);
            let to = self.spot_elsewhere(block, Extent::EMPTY, below);
            match to.filter(|_| is_high && block.can_move()) {
                Some(to) if self.make_move(block, to)?.is_some() => {}
                _ => break,
            }
        }
        if let Some(evacuation) = self.highest_evacuation(ceiling.excess(self.space)) {
            self.clear(evacuation, None, |space, _| ceiling.is_met(space))?;
        }
        let mut outcome = Outcome::Reached;
        if !ceiling.is_met(self.space) {
            self.space.rewind_cursor();
            outcome = self.sweep(|space| ceiling.is_met(space))?;
        }
        Ok(match outcome {
            _ if ceiling.is_met(self.space) => Outcome::Reached,
            Outcome::Waiting => outcome,
            _ => outcome.blocked_or(Obstacle::Alignment),
        })
    }

    /// The shortest range up to the top whose blocks all slide, and whose holes add up to `lacking`.
    fn highest_evacuation(&self, mut lacking: Units) -> Option<Evacuation> {
        let (space, end) = (&*self.space, self.space.bounds().end);
        (lacking > Units::ZERO).then_some(())?;
        for node in space
            .nodes_from(Node::EDGE, Side::Below)
            .take(NODES_SEARCHED)
        {
            let range = space.extent(node);
            if space.occupant(node) != Occupant::Hole {
                self.candidate(node)
                    .filter(|block| block.mobility == Mobility::Slides)?;
            } else if range.end < end {
                lacking = lacking.saturating_sub(range.len());
            }
            if lacking == Units::ZERO {
                return Some(Evacuation {
                    behind: space.neighbour(node, Side::Below),
                    side: Side::Above,
                    range: Extent { end, ..range },
                    price: 0,
                });
            }
        }
        None
    }

    /// Whether an unpinned block may be able to come back. None takes room that a caller has asked for.
    pub(super) fn has_unpinned_to_try(&self) -> bool {
        let (edits, longest_move) = self.planner.unpinned_tried;
        // A timed call's longest move wavers.
        let is_new = edits != self.space.edits() || self.rules.longest_move.0 / 2 > longest_move.0;
        self.space.pinned_end().unpinned > 0
            && (self.planner.pending.is_none() && self.planner.granted.is_none())
            && (is_new || self.space.unpinned_search().is_some())
    }

    /// Relocates the unpinned blocks for which the space has holes.
    pub(crate) fn take_back_unpinned(&mut self) -> Metered<()> {
        if self.is_unlimited || self.space.unpinned_search().is_none() {
            self.planner.unpinned_tried = (self.space.edits(), self.rules.longest_move);
            self.space.begin_unpinned_search();
        }
        for _ in 0..if self.is_unlimited {
            usize::MAX
        } else {
            LOOKS_PER_TICK
        } {
            let Some((node, is_unpinned)) = self.space.unpinned_search() else {
                break;
            };
            self.meter.step()?;
            if let Some(block) = self
                .candidate(node)
                .filter(|it| is_unpinned && it.can_move())
                && let Some(to) = self.space.find_surely(block.request)
            {
                self.make_move(block, to)?;
            }
            self.space.pass_in_unpinned_search(node);
        }
        Ok(())
    }
}
