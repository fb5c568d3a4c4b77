//! Gathers the free units into one long range.
//!
//! It starts from the longest ranges, and sends the blocks at their ends to other holes. A hop must
//! raise the sum of the squares of the ranges' lengths, which is to say that it must join more than
//! it takes. So the work ends, and a range that long blocks hem in is spent on a longer one.

use core::cmp::Reverse;

use super::diagnosis::Cause;
use super::meter::Paused;
use super::ranges::{
    Ghosts, Hop, better_end, breaks_last, is_wall, pass_ghosts_above, pass_ghosts_below,
    range_around,
};
use super::work::Work;
use crate::space::{BlockId, Extent, Mark, Offset, Request, Space, Units};

/// A pass starts from this many of the longest holes, and as many of the newest ghosts.
const SEEDS: usize = 32;

pub(super) enum Outcome {
    Hop(Hop),
    /// The request fits, once the ghosts are gone.
    Reached,
    Stuck(Cause),
}

/// Where a block may hop to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Heading {
    Anywhere,
    Down,
}

#[derive(Clone)]
pub(super) struct Gathering {
    /// Longest range first, and padded with `NONE`.
    seeds: [(Reverse<Units>, Offset, BlockId); 2 * SEEDS],
    /// `None` before a pass.
    seeds_used: Option<usize>,
    /// Whether the window marks lie on a range.
    has_range: bool,
    has_hopped: bool,
    /// The wall that this pass has met, or else the lack of a hole to hop to.
    cause: Cause,
    /// Whether it keeps new blocks out of the longest range.
    fences: bool,
}

impl Gathering {
    const NO_SEED: (Reverse<Units>, Offset, BlockId) =
        (Reverse(Units::ZERO), Offset::MAX, BlockId::NONE);

    pub(super) const fn new() -> Self {
        Self {
            seeds: [Self::NO_SEED; _],
            seeds_used: None,
            has_range: false,
            has_hopped: false,
            cause: Cause::Size,
            fences: true,
        }
    }

    pub(super) const fn unfenced(self) -> Self {
        Self {
            fences: false,
            ..self
        }
    }

    /// Must be called when anything but its own hops has changed the space.
    pub(super) fn restart(&mut self) {
        (self.seeds_used, self.has_range) = (None, false);
    }

    /// The block `id` has left the hole after `owner`.
    pub(super) fn note_hop(&mut self, space: &mut Space, id: BlockId, owner: BlockId) {
        self.has_hopped = true;
        if self.has_range {
            let (low, high) = (space.mark(Mark::WindowLow), space.mark(Mark::WindowHigh));
            if (space[low].end..=space.hole_after(high).end).contains(&space[id].start) {
                set_window(space, owner);
            }
        }
    }

    /// No hop breaks up the last hole of `spared`.
    pub(super) fn next(
        &mut self,
        work: &mut Work<'_>,
        ghosts: &impl Ghosts,
        wanted: Request,
        spared: Units,
        heading: Heading,
    ) -> Paused<Outcome> {
        loop {
            work.meter.step()?;
            if !self.has_range && !self.take_seed(work.space, ghosts) {
                self.restart();
                if !self.has_hopped {
                    return Ok(Outcome::Stuck(self.cause));
                }
                continue;
            }
            let below = pass_ghosts_below(work, ghosts, Mark::WindowLow)?;
            let above = pass_ghosts_above(work, ghosts, Mark::WindowHigh)?;
            let (start, end) = (work.space[below].end, work.space[above].start);
            let range = Extent { start, end };
            let is_longest = range.len() >= work.space.fence().len() || self.seeds_used == Some(1);
            if self.fences && is_longest {
                work.space.set_fence(range);
            }
            if range.fit(wanted).is_some() {
                return Ok(Outcome::Reached);
            }
            let hops = [below, above].map(|id| {
                (!is_wall(work, id, &mut self.cause)).then_some(())?;
                hop_beside(work.space, ghosts, range, id, spared, heading)
            });
            match hops.into_iter().flatten().max_by_key(|&(worth, _)| worth) {
                Some((_, hop)) => return Ok(Outcome::Hop(hop)),
                None => self.has_range = false,
            }
        }
    }

    fn take_seed(&mut self, space: &mut Space, ghosts: &impl Ghosts) -> bool {
        let mut used = self.seeds_used.unwrap_or_else(|| {
            self.begin_pass(space, ghosts);
            0
        });
        let start_of = |index: usize| self.seeds.get(index).map(|&(_, start, _)| start);
        while used > 0 && used < self.seeds.len() && start_of(used) == start_of(used - 1) {
            used += 1;
        }
        let (_, _, seed) = *self.seeds.get(used).unwrap_or(&Self::NO_SEED);
        (self.seeds_used, self.has_range) = (Some(used + 1), seed != BlockId::NONE);
        if self.has_range {
            set_window(space, seed);
        }
        self.has_range
    }

    fn begin_pass(&mut self, space: &Space, ghosts: &impl Ghosts) {
        (self.seeds, self.has_hopped, self.cause) = ([Self::NO_SEED; _], false, Cause::Size);
        let owners = (space.holes_by_size().take(SEEDS)).chain(ghosts.ids().take(SEEDS));
        for (seed, owner) in self.seeds.iter_mut().zip(owners) {
            let (range, _) = range_around(space, ghosts, owner);
            *seed = (Reverse(range.len()), range.start, owner);
        }
        self.seeds
            .sort_unstable_by_key(|&(len, start, _)| (len, start));
    }
}

fn set_window(space: &mut Space, owner: BlockId) {
    space.set_mark(Mark::WindowLow, owner);
    space.set_mark(Mark::WindowHigh, owner);
}

/// A hop that helps for the block `id`, which is next to `range`, and what it gains for each unit.
fn hop_beside(
    space: &Space,
    ghosts: &impl Ghosts,
    range: Extent,
    id: BlockId,
    spared: Units,
    heading: Heading,
) -> Option<(u64, Hop)> {
    let block = &space[id];
    let request = block.request();
    let far_side = if block.end <= range.start {
        block.prev
    } else {
        id
    };
    let (beyond, _) = range_around(space, ghosts, far_side);
    let joined = range.hull(beyond).hull(block.extent());
    let landing = |owner| {
        let spot = space.spot_after(owner, request)?;
        let before = square(range) + square(beyond);
        let (taken, before, after) = if space.hole_after(owner).overlaps(joined) {
            (joined, before, 0)
        } else {
            let (taken, is_whole) = range_around(space, ghosts, owner);
            is_whole.then_some(())?;
            (taken, before + square(taken), square(joined))
        };
        let spot = better_end(space, spot, request, taken);
        (heading == Heading::Anywhere || spot.start < block.start).then_some(())?;
        let rest = taken.outside(Extent::at(spot.start, request.len));
        let gain = (after + rest.map(square).sum::<u64>()).checked_sub(before + 1)?;
        (!breaks_last(space, owner, request.len, spared)).then_some((gain, spot))
    };
    // A hop into a range of the length `t` takes `len * (2t - len)` from the sum.
    let (len, won) = (
        u64::from(request.len.0),
        square(joined) - square(range) - square(beyond),
    );
    let longest = Units(u32::try_from((won / len + len) / 2).unwrap_or(u32::MAX));
    let own = [
        block.prev,
        id,
        space.mark(Mark::WindowLow),
        space.mark(Mark::WindowHigh),
    ];
    let mut owners = space.holes_between(request.len, longest).chain(own);
    let (gain, spot) = owners.find_map(landing)?;
    Some((gain / len, Hop { block: id, spot }))
}

/// Those of disjoint ranges add up to less than 2⁶⁴.
fn square(range: Extent) -> u64 {
    u64::from(range.len().0).pow(2)
}
