//! Answers a cache, which has to know what a request would take before it evicts for it.

use super::planning::Planning;
use super::state::Placement;
use crate::defrag::{
    Budget, Evacuation, Mover, Outcome, Progress, RoomRequest, Search, Way, long_search,
};
use crate::error::Error;
use crate::space::{Extent, Key, Node, Occupant, Request, Side, Units};

/// How many of the longest holes a search for the cheapest range starts from.
const HOLES: usize = 8;

/// What it takes to get a block out of a range.
#[derive(Clone, Copy)]
pub(crate) enum Clearance {
    /// It goes, at this price for each of its units. To slide one costs 1.
    Goes(u32),
    Slides,
    Stays,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Any range will do.
    First,
    Cheapest,
}

/// A range that holds a request, once the blocks in it have gone or slid aside.
#[derive(Clone, Copy)]
pub(crate) struct RangePlan {
    evacuation: Evacuation,
    /// The block behind it, if there is one.
    behind: Option<Key>,
}

impl RangePlan {
    pub(crate) fn range(self) -> Extent {
        self.evacuation.range
    }
}

/// What a search has found.
#[derive(Clone, Copy)]
pub(crate) enum Survey {
    Found(RangePlan),
    Absent,
    /// There were too many blocks to look at.
    Unknown,
}

impl Survey {
    pub(crate) fn plan(self) -> Option<RangePlan> {
        match self {
            Self::Found(plan) => Some(plan),
            Self::Absent | Self::Unknown => None,
        }
    }
}

impl Placement {
    pub(crate) fn has_slot(&self) -> bool {
        self.table().len() < self.table().max_blocks()
    }

    /// Whether a range is held for a copy in pieces. A survey takes that for a block that stays.
    pub(crate) fn is_copying(&self) -> bool {
        self.space.reserved().is_some()
    }

    /// Looks for a range around the `seeds`, and then from the bottom. Its time is in proportion to the
    /// request, and not to the blocks.
    pub(crate) fn survey(
        &self,
        request: Request,
        effort: Effort,
        seeds: impl Iterator<Item = Key>,
        mut clearance: impl FnMut(Key, Extent) -> Clearance,
    ) -> Survey {
        let (space, table) = (&self.space, self.table());
        let clearing = |at: Progress<'_>| {
            let range = table.extent(at.index);
            let (way, price) = match clearance(table.key(at.index), range) {
                Clearance::Goes(price) => (Way::Vanishes, price),
                Clearance::Slides => (Way::Crosses, 1),
                Clearance::Stays => return None,
            };
            let price =
                u64::from(price) * u64::from(range.len().0) * u64::from(effort == Effort::Cheapest);
            Some((way, at.price.saturating_add(price)))
        };
        let mut search = Search::new(space, request, long_search(space, request), clearing);
        let seeds = seeds.filter(|key| table.flags(key.index).is_placed());
        let seeds = seeds
            .filter_map(|key| space.gap_beside(key.index, table.extent(key.index), Side::Below));
        let found = search.cheapest(seeds.chain(space.longest_gaps(HOLES)));
        match found.or_else(|| search.lowest()) {
            Some(evacuation) => Survey::Found(RangePlan {
                evacuation,
                behind: self.key_at(evacuation.behind),
            }),
            None if search.has_given_up() => Survey::Unknown,
            None => Survey::Absent,
        }
    }

    fn key_at(&self, node: Node) -> Option<Key> {
        match self.space.occupant(node) {
            Occupant::Block(index) => Some(self.table().key(index)),
            _ => None,
        }
    }

    /// The blocks in the range of a plan that was just made.
    pub(crate) fn blocks_in(
        &self,
        RangePlan { evacuation, .. }: RangePlan,
    ) -> impl Iterator<Item = Key> {
        let nodes = self.space.nodes_from(evacuation.behind, evacuation.side);
        let inside =
            nodes.take_while(move |&node| evacuation.range.contains(self.space.extent(node)));
        inside.filter_map(|node| self.key_at(node))
    }
}

impl<M: Mover> Planning<'_, M> {
    /// The longest block that a call with this budget moves whole.
    pub(crate) fn longest_move(self, budget: Budget) -> Units {
        (self.placement.planner).longest_move::<M>(budget, self.placement.table().granule())
    }

    pub(crate) fn waive_headroom(self) {
        self.placement.planner.waive_headroom();
    }

    /// Whether the request is met without a move.
    pub(crate) fn has_room(self, wanted: RoomRequest) -> bool {
        let space = &mut self.placement.space;
        space.merge_all();
        wanted.request.len == Units::ZERO || wanted.is_met(space)
    }

    /// Makes all that is free, up to the limit, into holes for [`survey`](Placement::survey) to see.
    pub(crate) fn open_all_room(self) {
        let Placement { space, top, .. } = self.placement;
        space.merge_all();
        top.rise_to_limit(space);
    }

    /// Makes the moves of a plan whose other blocks have gone. First it takes `evacuee` out of the range.
    pub(crate) fn follow(self, wanted: RoomRequest, plan: RangePlan, evacuee: Option<Key>) {
        let budget = self.placement.alloc_budget;
        let Placement { space, planner, .. } = self.placement;
        space.merge_all();
        let behind = (plan.behind).filter(|&key| space.table().get(key, None).is_some());
        let behind = behind.map_or(Node::EDGE, |key| Node::of(key.index));
        let work = planner.begin(space, self.mover, budget);
        let mut work = work.for_allocation().sparing(plan.range());
        let outcome = evacuee
            .map_or(Ok(()), |key| work.relocate(key.index))
            .and_then(|()| {
                let seed = work.space.gap_after(behind, plan.evacuation.side);
                Ok(wanted.is_met(work.space) || work.clear_surely(wanted, seed)?)
            });
        work.end(outcome.map(|_| Outcome::Reached));
    }

    /// Tries for the request with a few cheap moves, none of which goes into `spared`.
    pub(crate) fn try_moves(self, wanted: RoomRequest, budget: Budget, spared: Extent) {
        let Placement { space, planner, .. } = self.placement;
        space.merge_all();
        let work = planner.begin(space, self.mover, budget);
        let mut work = work.for_allocation().sparing(spared);
        let outcome = work.clear_optimistically(wanted);
        work.end(outcome.map(|()| Outcome::Reached));
    }

    /// Refuses a request of `size` that takes longer moves than were allowed so far.
    pub(crate) fn refuse_for_budget(self, size: usize, free: usize) -> Error {
        let largest_free = self.placement.size_of(self.placement.space.survey().0);
        self.placement.refuse(Error::Fragmented {
            obstacle: None,
            requested: size,
            free,
            largest_free,
        })
    }
}
