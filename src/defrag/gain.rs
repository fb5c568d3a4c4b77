//! The greedy rule: of the neighbours of the longest holes, move the one that most raises the sum of the
//! squares of the gaps' lengths, for its cost.

use super::meter::Metered;
use super::mover::Mover;
use super::planner::Work;
use super::step::Candidate;
use crate::space::{Extent, Gap, Node, Offset, Side, Space, Spot};

/// How many of the longest holes a search looks at.
pub(super) const HOLES: usize = 32;
/// A search costs as much as a few short moves. So the gap that it finds is widened until the moves have
/// cost this many bytes.
const BYTES_PER_SEARCH: u64 = 16 << 10;

/// Which holes a block may go to.
#[derive(Clone, Copy)]
pub(super) enum Heading {
    Any,
    /// Only those that start below both the block and this.
    Down(Offset),
}

#[derive(Clone, Copy)]
struct Step {
    block: Candidate,
    to: Spot,
    gain: i128,
    cost: u64,
}

impl Step {
    fn beats(&self, best: &Option<Self>) -> bool {
        best.is_none_or(|best| {
            self.gain * i128::from(best.cost) > best.gain * i128::from(self.cost)
        })
    }
}

impl<M: Mover> Work<'_, M> {
    /// Takes steps beside so many `holes` until none gains, or `is_enough`. Returns whether it took any.
    pub(super) fn gain(
        &mut self,
        holes: usize,
        heading: Heading,
        is_enough: impl Fn(&Space) -> bool,
    ) -> Metered<bool> {
        let per_search = u64::from(self.space.table().granule().holding(BYTES_PER_SEARCH).0);
        let (mut has_moved, mut widened, mut cost) = (false, None::<Node>, 0);
        while !is_enough(self.space) {
            self.meter.step()?;
            let mut best = None;
            if let Some(gap) = widened
                .filter(|_| cost < per_search)
                .and_then(|it| self.space.gap_at(it))
            {
                self.try_beside(gap, heading, &mut best);
            }
            if best.is_none() {
                let mut looks = 0;
                for gap in self.space.longest_gaps(holes) {
                    self.try_beside(gap, heading, &mut best);
                    looks += 2;
                }
                self.meter.charge(looks);
                cost = 0;
            }
            let Some(step) = best else { break };
            widened = self.make_move(step.block, step.to)?;
            (has_moved, cost) = (true, cost + step.cost);
        }
        Ok(has_moved)
    }

    fn try_beside(&self, gap: Gap, heading: Heading, best: &mut Option<Step>) {
        for block in gap.ends.into_iter().filter_map(|node| self.candidate(node)) {
            let Some(beside @ [below, above]) =
                block.can_move().then(|| self.gaps_beside(block)).flatten()
            else {
                continue;
            };
            let (fence, cost) = (
                Extent::hull(below.extent, above.extent),
                self.cost_of(block.request.len),
            );
            let (up, ceiling) = match heading {
                Heading::Any => (self.spot_across(block, above, Side::Above), Offset::MAX),
                Heading::Down(ceiling) => (None, ceiling.min(block.from.start)),
            };
            let across = self.spot_across(block, below, Side::Below).or(up);
            for to in [across, self.spot_elsewhere(block, fence, ceiling)]
                .into_iter()
                .flatten()
            {
                if let Some(effect) = self
                    .effect(block, beside, to)
                    .filter(|effect| effect.gain > 0)
                    && let step = (Step {
                        block,
                        to,
                        gain: effect.gain,
                        cost,
                    })
                    && step.beats(best)
                    && self.permits(block, to, &effect)
                {
                    *best = Some(step);
                }
            }
        }
    }
}
