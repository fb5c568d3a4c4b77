//! The sliding compactor: a cursor goes up the space, and the block above each gap comes down.
//!
//! A block that cannot slide goes down whole if the gap holds it, and else makes a *detour* to another
//! hole, so that the gap grows. Below a block that stays, the gap is filled from the top of the space.
//!
//! A pass starts at the lowest change since the last one. The blocks that it had to leave are noted, so
//! that a look at each of those tells whether another pass would help.

use super::meter::Metered;
use super::mover::Mover;
use super::planner::{Outcome, Work};
use super::step::{Candidate, Keep, Mobility, Rules};
use crate::error::Obstacle;
use crate::space::{Align, Gap, Key, Node, Occupant, Offset, Side, SlotIndex, Space, Spot, Units};

/// How many blocks that stayed are noted.
const NOTED: usize = 32;
/// So many of the highest nodes are tried as fillers for a gap.
const FILLERS: usize = 32;

#[derive(Clone)]
pub(super) struct Sweep {
    stayed: [Key; NOTED],
    len: usize,
    /// More blocks stayed than are noted.
    has_more: bool,
    /// What those may depend on, as it was when they stayed: the longest move, and whether every move was allowed.
    strictest: (Units, bool),
    /// What the last look at the noted blocks found, and under which conditions.
    verdict: Option<(Outcome, (u64, Offset, Rules))>,
}

impl Sweep {
    pub(super) const fn new() -> Self {
        Self {
            stayed: [Key::NULL; _],
            len: 0,
            has_more: false,
            strictest: (Units::MAX, true),
            verdict: None,
        }
    }

    /// Something other than the layout has changed.
    pub(super) fn look_again(&mut self) {
        self.verdict = None;
    }

    /// A block has lost its last pin.
    pub(super) fn note_unpin(&mut self, space: &mut Space, index: SlotIndex) {
        self.look_again();
        if self.has_more && !self.stayed[..self.len].iter().any(|key| key.index == index) {
            space.note_gap_below(index);
        }
    }

    /// A guard has gone, and nobody knows which.
    pub(super) fn note_release(&mut self, space: &mut Space) {
        self.look_again();
        if self.has_more {
            self.start_over(space);
        }
    }

    pub(super) fn start_over(&mut self, space: &mut Space) {
        *self = Self::new();
        space.note_change(space.bounds().start, Node::EDGE);
    }

    pub(super) fn start_over_if_any_stayed(&mut self, space: &mut Space) {
        if self.len > 0 {
            self.start_over(space);
        }
    }

    fn note(&mut self, key: Key, rules: Rules) {
        if self.stayed[..self.len].contains(&key) {
        } else if self.len < NOTED {
            (self.stayed[self.len], self.len) = (key, self.len + 1);
        } else {
            let (longest_move, is_free) = self.strictest;
            (self.has_more, self.strictest) = (
                true,
                (
                    longest_move.min(rules.longest_move),
                    is_free && rules.allow_all(),
                ),
            );
        }
        self.look_again();
    }
}

impl Rules {
    fn allow_all(self) -> bool {
        self.keep == Keep::Nothing && self.may_detour
    }
}

/// What to do about one gap.
enum Plan {
    Move(Candidate, Spot),
    /// Frames have to end, or a freed block has to be merged.
    Wait,
    /// It is padding, or the top.
    Pass,
    Leave(Candidate, Outcome),
}

impl<M: Mover> Work<'_, M> {
    /// Makes passes until `is_enough`, or until nothing is left that another could move.
    pub(super) fn sweep(&mut self, is_enough: impl Fn(&Space) -> bool) -> Metered<Outcome> {
        loop {
            if let Some(outcome) = self.finish_pass(&is_enough)? {
                return Ok(outcome);
            }
            if !self.space.rewind_cursor()
                && let Some(outcome) = self.review()
            {
                return Ok(outcome);
            }
        }
    }

    /// Makes passes until nothing is left that another could move.
    pub(super) fn sweep_all(&mut self) -> Metered<Outcome> {
        self.run_until = Units::MAX;
        let outcome = self.sweep(|_| false);
        self.run_until = Units::ZERO;
        outcome
    }

    /// Returns an outcome if it stops short of the top.
    pub(super) fn finish_pass(
        &mut self,
        is_enough: impl Fn(&Space) -> bool,
    ) -> Metered<Option<Outcome>> {
        // With frames in flight a gap can have many nodes. This is the highest of the one at hand.
        let mut top_node = None;
        while let Some(cursor) = self.space.cursor().filter(|_| !self.space.is_packed()) {
            self.meter.step()?;
            let next = self.space.neighbour(cursor, Side::Above);
            if self.space.occupant(next) == Occupant::Hole
                && !matches!(self.rules.keep, Keep::Room(_))
                && let start = self.space.extent(next).start
                && let Some(below) = self.slide_run(next, self.run_until)
            {
                self.space.drop_change_from(start);
                self.space.set_cursor(Some(below));
                if is_enough(self.space) {
                    return Ok(Some(Outcome::Reached));
                }
                continue;
            }
            let gap = match self.space.occupant(next) {
                Occupant::Edge => break,
                Occupant::Block(_) => {
                    self.space.set_cursor(Some(next));
                    continue;
                }
                Occupant::Cached | Occupant::Reserved => None,
                Occupant::Hole | Occupant::InFlight => {
                    self.space.gap_over(next, top_node.take().unwrap_or(next))
                }
            };
            let Some(gap) = gap else {
                return Ok(Some(Outcome::Waiting));
            };
            let above = gap.end(Side::Above);
            match self.plan(gap) {
                Plan::Move(block, to) => {
                    let left = self.make_move(block, to)?;
                    self.space.drop_change_from(gap.extent.start);
                    let is_neighbour = Node::of(block.index) == above;
                    if left.is_some()
                        && is_neighbour
                        && to.start < block.from.start
                        && to.start >= gap.extent.start
                    {
                        self.space.set_cursor(Some(above));
                    }
                    top_node = left.filter(|_| is_neighbour && self.space.frames_in_flight() > 0);
                    if is_enough(self.space) {
                        return Ok(Some(Outcome::Reached));
                    }
                }
                Plan::Wait => return Ok(Some(Outcome::Waiting)),
                Plan::Pass if above == Node::EDGE => break,
                Plan::Pass => self.space.set_cursor(Some(above)),
                // The ticks may get past it, and should find the cursor here.
                Plan::Leave(block, _)
                    if self.is_allocation && block.mobility == Mobility::TooLong =>
                {
                    return Ok(Some(Outcome::Waiting));
                }
                Plan::Leave(block, _) => {
                    self.planner
                        .sweep
                        .note(self.space.table().key(block.index), self.rules);
                    self.space.set_cursor(Some(above));
                }
            }
        }
        self.space.set_cursor(None);
        if self.space.is_packed() {
            self.space.drop_change_from(Offset(0));
            (self.planner.sweep.len, self.planner.sweep.has_more) = (0, false);
        }
        Ok(None)
    }

    #[inline]
    fn plan(&self, gap: Gap) -> Plan {
        let Some(block) = self.candidate(gap.end(Side::Above)) else {
            return if gap.end(Side::Above) == Node::EDGE {
                Plan::Pass
            } else {
                Plan::Wait
            };
        };
        if gap.extent.start.align_up(block.request.align) >= block.from.start {
            return Plan::Pass;
        }
        let down = block
            .can_move()
            .then(|| self.spot_across(block, gap, Side::Below))
            .flatten();
        // A plain slide only shifts a gap, or joins it to the next.
        let is_plain = block.mobility == Mobility::Slides && block.request.align == Align::UNIT;
        match down {
            Some(to) if is_plain && !matches!(self.rules.keep, Keep::Room(_)) => {
                Plan::Move(block, to)
            }
            _ => self.plan_slowly(gap, block, down),
        }
    }

    #[inline(never)]
    fn plan_slowly(&self, gap: Gap, block: Candidate, down: Option<Spot>) -> Plan {
        let lowest = self.space.neighbour(gap.end(Side::Below), Side::Above);
        let is_one_hole = self.space.occupant(lowest) == Occupant::Hole
            && self.space.extent(lowest) == gap.extent;
        if down.is_none()
            && !is_one_hole
            && block.can_move()
            && gap.extent.fit(block.request).is_some()
        {
            return Plan::Wait;
        }
        let ceiling = if self.rules.may_detour {
            Offset::MAX
        } else {
            block.from.start
        };
        let away = || {
            block
                .can_move()
                .then(|| self.spot_elsewhere(block, gap.extent, ceiling))
                .flatten()
        };
        let highest = self.space.nodes_from(Node::EDGE, Side::Below).take(FILLERS);
        let fillers = (highest.take_while(|&node| is_one_hole && node != gap.end(Side::Above)))
            .filter_map(|node| self.candidate(node).filter(|filler| filler.can_move()))
            .filter_map(|filler| Some((filler, self.space.spot_in(lowest, filler.request)?)));
        let mut is_forbidden = false;
        for (block, to) in down
            .or_else(away)
            .map(|to| (block, to))
            .into_iter()
            .chain(fillers)
        {
            let effect = || self.effect(block, self.gaps_beside(block)?, to);
            if self.rules.keep == Keep::Nothing
                || effect().is_some_and(|it| self.permits(block, to, &it))
            {
                return Plan::Move(block, to);
            }
            is_forbidden = true;
        }
        let is_deferred = is_forbidden && !matches!(self.rules.keep, Keep::Room(_));
        let awaits_frames = block.can_move() && self.space.in_flight() > Units::ZERO;
        if (is_deferred || awaits_frames) && !self.planner.demand.is_streaming() {
            // The space will soon be at rest, and what moved until then would have to move again.
            return Plan::Wait;
        }
        let may_settle = block.mobility == Mobility::TooLong && self.may_settle(block.index);
        let outcome = match (self.rules.keep, is_forbidden) {
            (Keep::Room(_), true) if down.is_some() => Outcome::Reached,

            _ if is_deferred || may_settle => Outcome::Waiting,
            _ => Outcome::Blocked(self.obstacle(block)),
        };
        Plan::Leave(block, outcome)
    }

    /// Looks at the blocks that stayed. Returns `None` if it has begun a pass.
    fn review(&mut self) -> Option<Outcome> {
        let conditions = (self.space.edits(), self.space.bounds().end, self.rules);
        let sweep = &mut self.planner.sweep;
        if let Some((verdict, _)) = sweep.verdict.filter(|(_, then)| *then == conditions) {
            return Some(verdict);
        }
        let (longest_move, was_free) = sweep.strictest;
        // A timed call's longest move wavers.
        let is_looser =
            self.rules.longest_move.0 / 2 > longest_move.0 || !was_free && self.rules.allow_all();
        if sweep.has_more && (is_looser && !self.is_allocation || sweep.len == 0) {
            sweep.start_over(self.space);
            return None;
        }
        let is_pending = self.space.has_cached() || self.space.in_flight() > Units::ZERO;
        let mut verdict = if is_pending {
            Outcome::Waiting
        } else {
            Outcome::Reached
        };
        let mut place = 0;
        while let Some(&key) = self.planner.sweep.stayed[..self.planner.sweep.len].get(place) {
            let gap = self.space.gap_below_block(key);
            match gap.map_or(Plan::Pass, |gap| self.plan(gap)) {
                Plan::Leave(_, outcome) => {
                    (verdict, place) = (verdict.or_worse(outcome), place + 1)
                }
                Plan::Wait => (verdict, place) = (Outcome::Waiting, place + 1),
                plan => {
                    let sweep = &mut self.planner.sweep;
                    sweep.stayed.copy_within(place + 1.., place);
                    sweep.len -= 1;
                    if let (Plan::Move(..), Some(gap)) = (plan, gap) {
                        self.space.set_cursor(Some(gap.end(Side::Below)));
                        return None;
                    }
                }
            }
        }
        let sweep = &mut self.planner.sweep;
        if sweep.has_more && verdict == Outcome::Reached {
            sweep.start_over(self.space);
            return None;
        }
        sweep.verdict = Some((verdict, conditions));
        Some(verdict)
    }
}

impl Outcome {
    /// A wait hides every obstacle, the first pin hides the others, and a longer block a shorter one.
    fn or_worse(self, other: Self) -> Self {
        let rank = |outcome| match outcome {
            Self::Reached => (0, 0),
            Self::Blocked(Obstacle::Budget { least_bytes }) => (2, least_bytes),
            Self::Blocked(Obstacle::Pin { .. }) => (3, 0),
            Self::Blocked(_) => (1, 0),
            Self::Waiting => (4, 0),
        };
        if rank(other) > rank(self) {
            other
        } else {
            self
        }
    }
}
