//! Finds the hole for a request: TLSF's good fit, which also looks into the request's own bin.

use core::iter::successors;

use super::holes::{HoleId, SizeClass};
use super::list::{Node, Occupant, Side, Space};
use super::slot::{Key, SlotIndex};
use super::units::{Align, Extent, Offset, Request, Units};

/// A search gives up on a bin after this many holes,
const LOOKS_PER_CLASS: usize = 4;
/// leaves the bins that may lack room for padding after this many bins,
const DOUBTFUL_CLASSES: usize = 4;
/// and ends after this many.
const CLASSES_SEARCHED: usize = 16;
/// Before an aligned request is refused, this many of the longest holes are tried.
const LAST_LOOKS: usize = 64;

/// A position inside a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spot {
    pub(crate) hole: Node,
    pub(crate) start: Offset,
}

impl Space {
    /// A near-best fit, in O(1).
    #[inline(always)]
    pub(crate) fn find(&self, request: Request) -> Option<Spot> {
        if request.align != Align::UNIT {
            return self.find_where(request, |_| true);
        }
        let holes = &self.holes;
        let class = holes.first_from(holes.least_class_for(request.len))?;
        let (mut id, mut looks) = (holes.first(class), LOOKS_PER_CLASS);
        while holes[id].extent.len() < request.len {
            (id, looks) = (holes[id].after, looks - 1);
            if id == HoleId::NONE || looks == 0 {
                id = holes.first(holes.first_from(class.next())?);
            }
        }
        Some(Spot {
            hole: Node::of_hole(id),
            start: holes[id].extent.start,
        })
    }

    /// A near-best fit among the holes whose ranges `accept` takes, in O(1).
    #[inline]
    pub(crate) fn find_where(
        &self,
        request: Request,
        accept: impl Fn(Extent) -> bool,
    ) -> Option<Spot> {
        let mut least = self.holes.least_class_for(request.len);
        for searched in 0..CLASSES_SEARCHED {
            if searched == DOUBTFUL_CLASSES {
                least = least.max(SizeClass::of(request.padded_len()));
            }
            let class = self.holes.first_from(least)?;
            for id in self.holes.in_class(class).take(LOOKS_PER_CLASS) {
                let (hole, extent) = (Node::of_hole(id), self.holes[id].extent);
                if let Some(start) = extent.fit(request)
                    && accept(extent)
                {
                    return Some(Spot { hole, start });
                }
            }
            least = class.next();
        }
        None
    }

    /// Like [`find`](Self::find), but overlooks no hole that is surely long enough.
    pub(crate) fn find_surely(&self, request: Request) -> Option<Spot> {
        self.find(request).or_else(|| {
            let longest = Node::of_hole(self.holes.longest_in(self.holes.highest_class()?));
            let looks = match request.align {
                _ if self.extent(longest).len() < request.len => return None,
                Align::UNIT => 0,
                _ => LAST_LOOKS,
            };
            let mut holes = [longest]
                .into_iter()
                .chain(self.holes_by_size().take(looks));
            holes.find_map(|hole| self.spot_in(hole, request))
        })
    }

    /// The same, for a new block or for one that is `growing`, which prefers the holes beside it.
    pub(crate) fn find_for(&self, request: Request, growing: Option<Key>) -> Option<Spot> {
        let in_place = growing.and_then(|Key { index, .. }| {
            let (room, start) = (self.room_around(index), self.table.extent(index).start);
            let start = Extent { start, ..room }
                .fit(request)
                .or_else(|| room.fit(request))?;
            Some(Spot {
                hole: Node::NONE,
                start,
            })
        });
        in_place.or_else(|| self.find_surely(request))
    }

    /// The lowest position of `request` in a hole.
    #[inline]
    pub(crate) fn spot_in(&self, hole: Node, request: Request) -> Option<Spot> {
        let start = self.as_hole(hole)?.extent.fit(request)?;
        Some(Spot { hole, start })
    }

    /// Moves a spot to the top of its hole if that keeps it from splitting a range that is about to be
    /// free.
    #[inline]
    pub(crate) fn away_from_flights(&self, spot: Spot, request: Request) -> Spot {
        let is_in_flight =
            |side| self.occupant(self.neighbour(spot.hole, side)) == Occupant::InFlight;
        if self.accounts.in_flight.len > 0
            && is_in_flight(Side::Below)
            && !is_in_flight(Side::Above)
            && let Some(start) = self.extent(spot.hole).fit_high(request)
        {
            return Spot { start, ..spot };
        }
        spot
    }

    /// The range that a block and the holes beside it cover.
    pub(crate) fn room_around(&self, index: SlotIndex) -> Extent {
        let holes = self.links(Node::of(index)).map(|node| self.as_hole(node));
        (holes.into_iter().flatten())
            .fold(self.table.extent(index), |room, it| room.hull(it.extent))
    }

    /// The length of the longest hole.
    #[inline]
    pub(crate) fn longest_hole(&self) -> Units {
        let longest = self
            .holes
            .highest_class()
            .map(|it| self.holes.longest_in(it));
        longest.map_or(Units::ZERO, |id| self.holes[id].extent.len())
    }

    /// Whether a hole has at least this length.
    #[inline]
    pub(crate) fn has_hole_of(&self, len: Units) -> bool {
        let own = SizeClass::of(len);
        self.holes.first_from(own.next()).is_some() || self.longest_hole() >= len
    }

    /// The holes, those of the longest class first.
    pub(crate) fn holes_by_size(&self) -> impl Iterator<Item = Node> {
        successors(self.next_by_size(None), |&hole| {
            self.next_by_size(Some(hole))
        })
    }

    /// What [`holes_by_size`](Self::holes_by_size) gives after `hole`. If that is no hole any more, it
    /// starts again.
    #[inline]
    pub(crate) fn next_by_size(&self, hole: Option<Node>) -> Option<Node> {
        let class = match hole.and_then(|hole| self.as_hole(hole)) {
            Some(hole) if hole.after != HoleId::NONE => return Some(Node::of_hole(hole.after)),
            Some(hole) => self.holes.last_below(SizeClass::of(hole.extent.len())),
            None => self.holes.highest_class(),
        };
        Some(Node::of_hole(self.holes.first(class?)))
    }
}
