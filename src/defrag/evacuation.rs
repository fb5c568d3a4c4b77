//! Finds the cheapest *evacuation* for a request, and carries it out. That is a gap and the run of blocks on one
//! side of it whose steps would make the gap long enough.
//!
//! Whoever asks says what each block costs to clear, and whether it *leaves* or only crosses the gap.

use super::gain::HOLES;
use super::meter::Metered;
use super::mover::Mover;
use super::planner::Work;
use super::step::{Candidate, Mobility};
use crate::space::{Extent, Gap, Node, Occupant, Offset, Request, Side, SlotIndex, Space, Units};

/// A request looks at one hole for each so many of its bytes, so a small one never pays for a long search.
const BYTES_PER_HOLE: u64 = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Evacuation {
    /// The node behind the gap that it starts with.
    pub(crate) behind: Node,
    pub(crate) side: Side,
    pub(crate) range: Extent,
    pub(crate) price: u64,
}

/// How a block gets out of the way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Crosses,
    /// To the hole that starts there.
    Relocates(Offset),
    /// It is evicted, or is the one that grows.
    Vanishes,
}

/// A block's way, and the price of the evacuation with it.
pub(crate) type Clearing = Option<(Way, u64)>;

/// How much of each hole the first few blocks that relocate would take.
#[derive(Default)]
struct PromisedHoles {
    holes: [(Offset, Units); 8],
    len: usize,
}

impl PromisedHoles {
    fn of(&self, hole: Offset) -> Units {
        let found = self.holes[..self.len]
            .iter()
            .find(|(start, _)| *start == hole);
        found.map_or(Units::ZERO, |&(_, taken)| taken)
    }

    fn add(&mut self, hole: Offset, len: Units) {
        let place = self.holes[..self.len]
            .iter()
            .position(|(start, _)| *start == hole);
        if let Some(entry) = self.holes.get_mut(place.unwrap_or(self.len)) {
            *entry = (hole, entry.1 + len);
            self.len += usize::from(place.is_none());
        }
    }
}

/// An evacuation so far, and the block that is next.
#[derive(Clone, Copy)]
pub(crate) struct Progress<'a> {
    pub(crate) index: SlotIndex,
    pub(crate) price: u64,
    range: Extent,
    /// How far the block would go in crossing the gap.
    shift: Units,
    taken: &'a PromisedHoles,
}

/// A search for an evacuation. It only reads the space.
pub(crate) struct Search<'a, F> {
    space: &'a Space,
    request: Request,
    /// How many more blocks it may look at.
    steps: u64,
    /// Only a lower price is of interest.
    price: u64,
    /// It gives `None` for a block that stays.
    clearing: F,
}

/// Why a walk found no evacuation.
#[derive(Clone, Copy)]
enum Miss {
    /// It met a node that stays, after this last gap that made it any longer.
    Blocked(
        Gap,
        #[cfg_attr(not(feature = "sync"), expect(dead_code))] Node,
    ),
    GaveUp,
}

impl<'a, F: FnMut(Progress<'_>) -> Clearing> Search<'a, F> {
    pub(crate) fn new(space: &'a Space, request: Request, steps: u64, clearing: F) -> Self {
        Self {
            space,
            request,
            steps,
            price: u64::MAX,
            clearing,
        }
    }

    /// Whether it may have overlooked an evacuation for want of steps.
    pub(crate) fn has_given_up(&self) -> bool {
        self.steps == 0
    }

    /// The cheapest evacuation that has one of the `seeds`.
    pub(crate) fn cheapest(&mut self, seeds: impl Iterator<Item = Gap>) -> Option<Evacuation> {
        let mut best = None;
        for seed in seeds {
            let (up, down) = (self.walk(seed, Side::Above), self.walk(seed, Side::Below));
            // Where both ways end at a block that stays, the gaps on both sides may be enough.
            let both = match (up, down) {
                (Err(Miss::Blocked(..)), Err(Miss::Blocked(lowest, _)))
                    if lowest.extent != seed.extent =>
                {
                    self.walk(lowest, Side::Above).ok()
                }
                _ => None,
            };
            best = both.or(down.ok()).or(up.ok()).or(best);
        }
        best
    }

    /// The first evacuation from the bottom of the space, whatever its price.
    #[cfg(feature = "sync")]
    pub(crate) fn lowest(&mut self) -> Option<Evacuation> {
        let mut behind = Node::EDGE;
        loop {
            behind = match self.walk(self.space.gap_after(behind, Side::Above)?, Side::Above) {
                Err(Miss::Blocked(_, node)) if node != Node::EDGE => node,
                outcome => return outcome.ok(),
            };
        }
    }

    /// Walks from `seed` until the gap would be long enough.
    fn walk(&mut self, seed: Gap, side: Side) -> Result<Evacuation, Miss> {
        let (mut gap, mut range, mut len, mut price) = (seed, seed.extent, seed.extent.len(), 0);
        let (space, mut taken, mut last_of_use) = (self.space, PromisedHoles::default(), seed);
        while price < self.price {
            let widened = match side {
                Side::Above => Extent::at(range.end - len, len),
                Side::Below => Extent::at(range.start, len),
            };
            if widened.fit(self.request).is_some() {
                self.price = price;
                return Ok(Evacuation {
                    behind: seed.end(side.opposite()),
                    side,
                    range,
                    price,
                });
            }
            self.steps = self.steps.checked_sub(1).ok_or(Miss::GaveUp)?;
            let (node, blocked) = (gap.end(side), Miss::Blocked(last_of_use, gap.end(side)));
            let Occupant::Block(index) = space.occupant(node) else {
                return Err(blocked);
            };
            let (_, from, request) = space.table().placement(index);
            let shift = Units(len.0 & !request.align.slack().0);
            let way;
            (way, price) = (self.clearing)(Progress {
                index,
                price,
                range,
                shift,
                taken: &taken,
            })
            .ok_or(blocked)?;
            if let Way::Relocates(hole) = way {
                taken.add(hole, request.len);
            }
            gap = space.gap_beside(index, from, side).ok_or(Miss::GaveUp)?;
            if way != Way::Crosses || !gap.extent.is_empty() {
                last_of_use = gap;
            }
            let rest = gap.extent.len().saturating_sub(taken.of(gap.extent.start));
            len = if way == Way::Crosses {
                shift
            } else {
                len + request.len
            } + rest;
            range = range.hull(gap.extent);
        }
        Err(Miss::GaveUp)
    }
}

impl<M: Mover> Work<'_, M> {
    /// The gaps that a quick search for `request` starts from.
    pub(super) fn seeds_for(&self, request: Request) -> impl Iterator<Item = Gap> {
        let holes = self.space.table().granule().measure(request.len) / BYTES_PER_HOLE;
        self.space
            .longest_gaps(holes.clamp(1, HOLES as u64) as usize)
    }

    /// Prices the blocks that cross the gap. An evacuation at this price is sure to be enough.
    pub(super) fn by_crossing(&self, at: Progress<'_>) -> Clearing {
        let block = self.candidate(Node::of(at.index))?;
        Some((
            crossing(block, at)?,
            at.price + self.cost_of(block.request.len),
        ))
    }

    /// The same, but a block for which there is a hole is expected to go there.
    pub(super) fn by_relocating(&self, at: Progress<'_>) -> Clearing {
        let block = self.candidate(Node::of(at.index))?;
        let (fence, spared) = (at.range.hull(block.from), self.rules.spared);
        let accept = |hole: Extent| {
            let is_apart = hole.end < fence.start || fence.end < hole.start;
            is_apart
                && !hole.overlaps(spared)
                && hole.len().saturating_sub(at.taken.of(hole.start)) >= block.request.len
        };
        let way = match block
            .can_move()
            .then(|| self.space.find_where(block.request, accept))?
        {
            Some(spot) => Way::Relocates(self.space.extent(spot.hole).start),
            None => crossing(block, at)?,
        };
        Some((
            way,
            at.price.saturating_add(self.cost_of(block.request.len)),
        ))
    }

    /// The evacuations above and below a block whose gaps, once they have come to it, let it grow to
    /// `request`. Each starts at its far end.
    pub(super) fn cheapest_around(
        &self,
        index: SlotIndex,
        request: Request,
        steps: u64,
    ) -> Option<[Evacuation; 2]> {
        let room = self.space.room_around(index);
        let lacking = request
            .len
            .saturating_sub(room.end - room.start.align_up(request.align));
        let mut best: Option<[Evacuation; 2]> = None;
        for first in [Side::Above, Side::Below] {
            let most = best.map_or(u64::MAX, |[near, far]| near.price + far.price);
            let push = |side, lacking| self.push(index, side, lacking, steps, most);
            let plan = push(first, lacking).and_then(|(near, lacking)| {
                let (far, lacking) = push(first.opposite(), lacking)?;
                let range = near.range.hull(far.range);
                (lacking == Units::ZERO && near.price + far.price < most).then_some(
                    [near, far].map(|evacuation| Evacuation {
                        range,
                        ..evacuation
                    }),
                )
            });
            best = plan.or(best);
        }
        best
    }

    /// Walks away from a block, until the others would have given it `lacking` by sliding away. It also
    /// returns what is still lacking where it had to stop.
    fn push(
        &self,
        index: SlotIndex,
        side: Side,
        mut lacking: Units,
        steps: u64,
        most: u64,
    ) -> Option<(Evacuation, Units)> {
        let own = self.candidate(Node::of(index))?;
        let mut gap = self.space.gap_beside(index, own.from, side)?;
        let evacuation = |gap: Gap, price| {
            let range = own.from.hull(gap.extent);
            Evacuation {
                behind: gap.end(side),
                side: side.opposite(),
                range,
                price,
            }
        };
        let (mut best, mut price) = ((evacuation(gap, 0), lacking), 0);
        let mut align = if side == Side::Below {
            own.request.align
        } else {
            Default::default()
        };
        for _ in 0..steps {
            let block = self
                .candidate(gap.end(side))
                .filter(|it| it.mobility == Mobility::Slides);
            let Some(block) = block.filter(|_| lacking > Units::ZERO && price < most) else {
                break;
            };
            for align in [core::mem::take(&mut align), block.request.align] {
                lacking = Units(lacking.0.checked_next_multiple_of(align.units().0)?);
            }
            gap = self.space.gap_beside(block.index, block.from, side)?;
            (lacking, price) = (
                lacking.saturating_sub(gap.extent.len()),
                price + self.cost_of(block.request.len),
            );
            if lacking < best.1 {
                best = (evacuation(gap, price), lacking);
            }
        }
        Some(best)
    }

    /// Widens the evacuation's gap until `is_enough`, or up to its end or to the block `goal`. No frame is
    /// in flight.
    pub(super) fn clear(
        &mut self,
        evacuation: Evacuation,
        goal: Option<SlotIndex>,
        is_enough: impl Fn(&Space, Extent) -> bool,
    ) -> Metered<()> {
        let (side, mut gap) = (
            evacuation.side,
            self.space.gap_after(evacuation.behind, evacuation.side),
        );
        while let Some(widened) = gap.filter(|gap| !is_enough(self.space, gap.extent))
            && let Some(block) = self.candidate(widened.end(side))
            && block.can_move()
            && Some(block.index) != goal
            && evacuation.range.contains(block.from)
        {
            let elsewhere = self.spot_elsewhere(block, evacuation.range, Offset::MAX);
            gap = match elsewhere.or_else(|| self.spot_across(block, widened, side.opposite())) {
                Some(to) => self
                    .make_move(block, to)?
                    .and_then(|left| self.space.gap_at(left)),
                // The gap is padding, or has no length.
                None => self.space.gap_beside(block.index, block.from, side),
            };
            self.meter.step()?;
        }
        Ok(())
    }
}

fn crossing(block: Candidate, at: Progress<'_>) -> Option<Way> {
    let fits_the_gap = block.mobility == Mobility::Relocates && at.shift >= block.request.len;
    (block.mobility == Mobility::Slides || fits_the_gap).then_some(Way::Crosses)
}
