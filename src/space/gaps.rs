//! The free ranges as a user or the planner sees them, which may each span several nodes.

use core::iter::{from_fn, successors};

use super::list::{Node, Occupant, Side, Space};
use super::slot::{Key, SlotIndex};
use super::units::{Extent, Offset, Request, Units};

/// A gap of more nodes than this on one side is left alone until its frames have ended.
const MOST_NODES: usize = 64;

/// A range that will be one hole when the frames in flight have ended. It may have no length.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gap {
    pub(crate) extent: Extent,
    /// The nodes just below and above it, by [`Side`].
    pub(crate) ends: [Node; 2],
}

impl Gap {
    #[inline]
    pub(crate) fn end(self, side: Side) -> Node {
        self.ends[side as usize]
    }
}

/// What a map of the space shows in one place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Piece {
    Block(Key),
    Free,
    InFlight,
}

impl Space {
    #[inline]
    fn is_in_gap(&self, node: Node) -> bool {
        matches!(self.occupant(node), Occupant::Hole | Occupant::InFlight)
    }

    /// The gap that a hole or a range in flight is part of.
    #[inline]
    pub(crate) fn gap_at(&self, node: Node) -> Option<Gap> {
        self.gap_over(node, node)
    }

    /// The gap that has both nodes. It does not visit those between them.
    #[inline]
    pub(crate) fn gap_over(&self, low: Node, high: Node) -> Option<Gap> {
        let mut gap = Gap {
            extent: self.extent(low).hull(self.extent(high)),
            ends: [
                self.neighbour(low, Side::Below),
                self.neighbour(high, Side::Above),
            ],
        };
        if self.accounts.in_flight.len > 0 {
            for side in [Side::Below, Side::Above] {
                let mut nodes = 0..MOST_NODES;
                while self.is_in_gap(gap.end(side)) {
                    nodes.next()?;
                    gap.extent = gap.extent.hull(self.extent(gap.end(side)));
                    gap.ends[side as usize] = self.neighbour(gap.end(side), side);
                }
            }
        }
        Some(gap)
    }

    /// The gap on one side of a block whose range is `extent`.
    #[inline]
    pub(crate) fn gap_beside(&self, index: SlotIndex, extent: Extent, side: Side) -> Option<Gap> {
        let (node, next) = (Node::of(index), self.neighbour(Node::of(index), side));
        if self.is_in_gap(next) {
            return self.gap_at(next);
        }
        let (at, ends) = match side {
            Side::Below => (extent.start, [next, node]),
            Side::Above => (extent.end, [node, next]),
        };
        let extent = Extent::at(at, Units::ZERO);
        Some(Gap { extent, ends })
    }

    /// The nodes on one side of `node`, nearest first, up to the edge.
    pub(crate) fn nodes_from(&self, node: Node, side: Side) -> impl Iterator<Item = Node> {
        let next =
            move |&node: &Node| Some(self.neighbour(node, side)).filter(|&it| it != Node::EDGE);
        successors(next(&node), next)
    }

    /// The gap on one side of a block, or at one end of the space. No frame is in flight.
    pub(crate) fn gap_after(&self, node: Node, side: Side) -> Option<Gap> {
        let next = self.neighbour(node, side);
        if self.is_in_gap(next) {
            return self.gap_at(next);
        }
        let ends = if side == Side::Above {
            [node, next]
        } else {
            [next, node]
        };
        let extent = Extent::at(self.end_of(ends[0]), Units::ZERO);
        Some(Gap { extent, ends })
    }

    /// The gap below the key's block, if that is live and has one.
    pub(crate) fn gap_below_block(&self, key: Key) -> Option<Gap> {
        self.table
            .get(key, None)
            .filter(|block| block.header.flags.is_placed())?;
        let below = self.neighbour(Node::of(key.index), Side::Below);
        self.gap_at(Some(below).filter(|&node| self.is_in_gap(node))?)
    }

    /// The gaps of so many of the longest holes, and of as many ranges in flight.
    pub(crate) fn longest_gaps(&self, count: usize) -> impl Iterator<Item = Gap> {
        let nodes = self
            .holes_by_size()
            .take(count)
            .chain(self.flights().take(count));
        nodes.filter_map(|node| self.gap_at(node))
    }

    /// Whether `request` will fit once the frames in flight have ended, as far as the oldest ranges show.
    #[inline]
    pub(crate) fn has_gap_in_flight_for(&self, request: Request) -> bool {
        let mut gaps = self
            .flights()
            .take(MOST_NODES)
            .filter_map(|node| self.gap_at(node));
        gaps.any(|gap| gap.extent.fit(request).is_some())
    }

    /// Whether all that no block has is one hole at the top.
    #[inline]
    pub(crate) fn is_packed(&self) -> bool {
        self.high_water() - self.bounds().start == self.used()
    }

    /// The highest block, unless something other than a hole lies above it.
    pub(crate) fn highest_block(&self) -> Option<SlotIndex> {
        self.nodes_from(Node::EDGE, Side::Below)
            .take(2)
            .find_map(|node| match self.occupant(node) {
                Occupant::Block(index) => Some(index),
                _ => None,
            })
    }

    fn counts_as_free(&self, node: Node) -> bool {
        use Occupant::{Cached, Hole, Reserved};
        matches!(self.occupant(node), Hole | Cached | Reserved)
    }

    /// The reserved range, with the holes beside it.
    pub(crate) fn room_around_reserved(&self) -> Option<Extent> {
        let reserved = self.reserved()?;
        let holes = self.links(Node::RESERVED).map(|node| self.as_hole(node));
        Some((holes.into_iter().flatten()).fold(reserved, |room, it| room.hull(it.extent)))
    }

    /// The longest free range, and the number of those that are not at the top. It costs a step for
    /// each cached range.
    pub(crate) fn survey(&self) -> (Units, usize) {
        let (mut longest, mut ranges) = (self.longest_hole(), self.holes.summary.len as usize);
        let reserved = self.reserved().map(|_| Node::RESERVED);
        for node in self.table.cached().map(Node::of).chain(reserved) {
            // The lowest such node of a free range speaks for it.
            let (mut first, mut below) = (node, self.neighbour(node, Side::Below));
            if self.occupant(below) == Occupant::Hole {
                (first, below) = (below, self.neighbour(below, Side::Below));
            }
            if self.counts_as_free(below) {
                continue;
            }
            let (mut len, all) = (Units::ZERO, self.nodes_from(below, Side::Above));
            debug_assert_eq!(self.neighbour(below, Side::Above), first);
            ranges += 1;
            for part in all.take_while(|&node| self.counts_as_free(node)) {
                len += self.extent(part).len();
                ranges -= usize::from(self.occupant(part) == Occupant::Hole);
            }
            longest = longest.max(len);
        }
        let has_top = self.counts_as_free(self.neighbour(Node::EDGE, Side::Below));
        (longest, ranges - usize::from(has_top))
    }

    /// Each live block, range in flight and free range, in address order.
    pub(crate) fn walk(&self) -> impl Iterator<Item = (Piece, Extent)> {
        let mut nodes = self.nodes_from(Node::EDGE, Side::Above).peekable();
        from_fn(move || {
            let node = nodes.next()?;
            let mut extent = self.extent(node);
            let piece = match self.occupant(node) {
                Occupant::Block(index) => Piece::Block(self.table.key(index)),
                Occupant::InFlight => Piece::InFlight,
                _ => Piece::Free,
            };
            while let Some(next) =
                nodes.next_if(|&it| piece == Piece::Free && self.counts_as_free(it))
            {
                extent.end = self.extent(next).end;
            }
            Some((piece, extent))
        })
    }

    /// The blocks of the space in address order, and then the empty ones.
    pub(crate) fn movable_keys(&self) -> impl Iterator<Item = Key> {
        let placed = self.walk().filter_map(|(piece, _)| match piece {
            Piece::Block(key) => Some(key),
            _ => None,
        });
        let is_empty =
            |flags: super::Flags| !flags.is_placed() && !flags.has(super::Flags::OUTSIDE);
        let empty = self
            .table
            .iter()
            .filter(move |(_, block)| is_empty(block.header.flags));
        placed.chain(empty.map(|(key, _)| key))
    }

    /// Where a node's range ends. For the edge, that is the start of the space.
    pub(crate) fn end_of(&self, node: Node) -> Offset {
        match node {
            Node::EDGE => self.bounds().start,
            _ => self.extent(node).end,
        }
    }
}
