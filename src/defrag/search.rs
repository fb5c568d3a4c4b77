//! Finds the window that is cheapest to clear.
//!
//! A window runs from the hole after one block to the hole after another. Clearing it *costs* the
//! blocks inside. It *gains* its holes, and the blocks that fit a hole outside; the others slide
//! to its bottom. The search starts from the longest holes, and rolls a window across each.
//!
//! Blocks may come and go while a search is paused. The sums are then estimates, which can make
//! the window a poor choice but never a wrong one: clearing trusts only the space.

use super::meter::Paused;
use super::work::{Mobility, Work};
use crate::space::{BlockId, Mark, Offset, Role, Space, Units};

/// How many holes a search starts from.
const SEEDS: usize = 48;
/// A search may always take this many steps.
const FREE_STEPS: i64 = 2048;
/// Past those, it ends once it has taken a step for each so many units of the best cost, since
/// looking on would then take longer than copying.
const UNITS_PER_STEP: i64 = 8;
/// What the bookkeeping of one move costs, in units copied.
const MOVE_COST: i64 = 8;

/// In units. Signed, because padding is a negative gain.
#[derive(Clone, Copy, Default)]
struct Tally {
    cost: i64,
    gain: i64,
}

#[derive(Clone, Copy)]
enum Phase {
    NextSeed,
    ExtendDown,
    RollUp,
}

pub(super) struct Search {
    wanted: i64,
    seeds: [BlockId; SEEDS],
    seeds_used: usize,
    phase: Phase,
    seed_start: Offset,
    /// A block up to this long is expected to find a hole outside the window.
    evacuable: Units,
    window: Tally,
    best_cost: i64,
    steps: i64,
    /// For a growth: what the blocks below and above cost so far, or `None` at a wall.
    sides: [Option<i64>; 2],
}

impl Search {
    pub(super) const fn new() -> Self {
        Self {
            wanted: 0,
            seeds: [BlockId::NONE; SEEDS],
            seeds_used: 0,
            phase: Phase::NextSeed,
            seed_start: Offset(0),
            evacuable: Units::ZERO,
            window: Tally { cost: 0, gain: 0 },
            best_cost: i64::MAX,
            steps: 0,
            sides: [None; 2],
        }
    }

    /// Begins a search for one free range of `wanted`.
    pub(super) fn for_range(space: &Space, wanted: Units) -> Self {
        let mut search = Self {
            wanted: wanted.0.into(),
            ..Self::new()
        };
        for (seed, owner) in search.seeds.iter_mut().zip(space.holes_by_size()) {
            *seed = owner;
        }
        search
    }

    /// Begins a search for `growth` around the block `id`.
    pub(super) fn for_growth(space: &mut Space, id: BlockId, growth: Units) -> Self {
        let below = space[id].prev;
        space.set_mark(Mark::WindowLow, below);
        space.set_mark(Mark::WindowHigh, id);
        let outside = space
            .holes_by_size()
            .find(|&owner| owner != id && owner != below);
        Self {
            wanted: growth.0.into(),
            evacuable: outside.map_or(Units::ZERO, |owner| space.hole_after(owner).len()),
            window: Tally {
                cost: 0,
                gain: hole_gain(space, below) + hole_gain(space, id),
            },
            // Room below is of use only if the block itself slides down.
            sides: [Some(space[id].len().0.into()), Some(0)],
            ..Self::new()
        }
    }

    /// Returns whether there is a window. If so, the window marks are left on it.
    pub(super) fn find_range(&mut self, work: &mut Work<'_>) -> Paused<bool> {
        loop {
            work.meter.step()?;
            self.steps += 1;
            match self.phase {
                Phase::NextSeed => {
                    if !self.take_seed(work.space) {
                        break;
                    }
                }
                Phase::ExtendDown => {
                    if self.is_worth_extending() && self.extend_down(work).is_some() {
                        continue;
                    }
                    self.phase = Phase::RollUp;
                }
                Phase::RollUp => {
                    if !self.roll_up(work) {
                        self.phase = Phase::NextSeed;
                    }
                }
            }
            if self.best_cost == 0 || (self.steps - FREE_STEPS) > self.best_cost / UNITS_PER_STEP {
                break;
            }
        }
        let found = self.best_cost < i64::MAX;
        if found {
            work.space
                .set_mark(Mark::WindowLow, work.space.mark(Mark::BestLow));
            work.space
                .set_mark(Mark::WindowHigh, work.space.mark(Mark::BestHigh));
        }
        Ok(found)
    }

    /// Widens the window on its cheaper side until it gains enough, or walls close both sides.
    /// Returns whether it gains enough.
    pub(super) fn find_growth(&mut self, work: &mut Work<'_>) -> Paused<bool> {
        while self.window.gain < self.wanted {
            work.meter.step()?;
            self.sides = match self.sides {
                [Some(below), above] if above.is_none_or(|above| below < above) => {
                    [self.extend_down(work).map(|cost| below + cost), above]
                }
                [below, Some(above)] => [below, self.extend_up(work).map(|cost| above + cost)],
                _ => return Ok(false),
            };
        }
        Ok(true)
    }

    fn take_seed(&mut self, space: &mut Space) -> bool {
        let is_linked = |id: BlockId| {
            id == BlockId::EDGE || id != BlockId::NONE && space[id].role == Role::Placed
        };
        let Some(&seed) = self
            .seeds
            .get(self.seeds_used)
            .filter(|&&seed| seed != BlockId::NONE)
        else {
            return false;
        };
        self.seeds_used += 1;
        if is_linked(seed) {
            // The longest hole is not counted on, since filling it would cost more than it saves.
            let longest_other = self.seeds[1..]
                .iter()
                .find(|&&other| other != seed && is_linked(other));
            self.evacuable =
                longest_other.map_or(Units::ZERO, |&other| space.hole_after(other).len());
            self.seed_start = space[seed].end;
            self.window = Tally {
                cost: 0,
                gain: hole_gain(space, seed),
            };
            self.phase = Phase::ExtendDown;
            space.set_mark(Mark::WindowLow, seed);
            space.set_mark(Mark::WindowHigh, seed);
        }
        true
    }

    fn is_worth_extending(&self) -> bool {
        self.window.gain < self.wanted && self.window.cost < self.best_cost
    }

    /// Takes one step of rolling the window up. Returns `false` once it would leave the seed.
    fn roll_up(&mut self, work: &mut Work<'_>) -> bool {
        if self.is_worth_extending() {
            return self.extend_up(work).is_some();
        }
        let (low, high) = (
            work.space.mark(Mark::WindowLow),
            work.space.mark(Mark::WindowHigh),
        );
        if self.window.cost < self.best_cost {
            self.best_cost = self.window.cost.max(0);
            work.space.set_mark(Mark::BestLow, low);
            work.space.set_mark(Mark::BestHigh, high);
        }
        if low == high || work.space[low].end >= self.seed_start {
            return false;
        }
        let dropped = work.space[low].next;
        let Some(tally) = self.tally(work, dropped) else {
            return false;
        };
        self.window.cost -= tally.cost;
        self.window.gain -= tally.gain + hole_gain(work.space, low);
        work.space.set_mark(Mark::WindowLow, dropped);
        true
    }

    /// Takes in the block below and its hole, unless it is a wall, and returns its cost.
    fn extend_down(&mut self, work: &mut Work<'_>) -> Option<i64> {
        let id = work.space.mark(Mark::WindowLow);
        self.take_in(work, id, Mark::WindowLow, work.space[id].prev)
    }

    fn extend_up(&mut self, work: &mut Work<'_>) -> Option<i64> {
        let id = work.space[work.space.mark(Mark::WindowHigh)].next;
        self.take_in(work, id, Mark::WindowHigh, id)
    }

    fn take_in(
        &mut self,
        work: &mut Work<'_>,
        id: BlockId,
        end: Mark,
        owner: BlockId,
    ) -> Option<i64> {
        let tally = self.tally(work, id)?;
        self.window.cost += tally.cost;
        self.window.gain += tally.gain + hole_gain(work.space, owner);
        work.space.set_mark(end, owner);
        Some(tally.cost)
    }

    /// What having the block in the window costs and gains, or `None` if it cannot be there.
    fn tally(&self, work: &mut Work<'_>, id: BlockId) -> Option<Tally> {
        let mobility = work.mobility(id);
        if mobility == Mobility::Wall {
            return None;
        }
        let block = &work.space[id];
        let len = i64::from(block.len().0);
        let (gain, scarcity) = if block.request().padded_len() <= self.evacuable {
            // The nearer a block is to the longest hole, the likelier that another takes it first.
            (
                len,
                2 * (len * (len * 256 / i64::from(self.evacuable.0)) / 256),
            )
        } else if mobility == Mobility::Whole {
            let floor = work.space[block.prev].end;
            (-i64::from((floor.align_up(block.align) - floor).0), 0)
        } else {
            return None;
        };
        Some(Tally {
            cost: len + scarcity + MOVE_COST + i64::from(work.meter.block_cost().0),
            gain,
        })
    }
}

fn hole_gain(space: &Space, owner: BlockId) -> i64 {
    space.hole_after(owner).len().0.into()
}
