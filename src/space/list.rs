//! The list of blocks and holes in address order, and the two steps that change it: to carve a range
//! out of a hole, and to release one.

use super::holes::{Hole, HoleId, Holes};
use super::pinned_end::PinnedEnd;
use super::slot::{Generations, SlotIndex};
use super::table::{Table, slot_count};
use super::units::{Extent, Granule, Offset, Units};
use crate::error::Error;

/// With frames in flight, as many ranges can wait as blocks can be live, and at least this many.
const LEAST_IN_FLIGHT: usize = 1 << 14;
/// The ids of holes and the indices of slots must not meet.
const MOST_HOLES: usize = (1 << 31) - (1 << 16);

/// A member of the list. Slots count up from zero, and the other nodes down from the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Node(u32);

impl Node {
    /// It closes the list into a ring, so it is both below the lowest node and above the highest.
    pub(crate) const EDGE: Self = Self(0);
    pub(super) const NONE: Self = Self::of_hole(HoleId::NONE);
    pub(super) const RESERVED: Self = Self::of_hole(HoleId::RESERVED);

    #[inline]
    pub(crate) const fn of(SlotIndex(index): SlotIndex) -> Self {
        Self(index)
    }

    #[inline]
    pub(super) const fn of_hole(HoleId(id): HoleId) -> Self {
        Self(!id)
    }

    #[inline]
    pub(crate) const fn slot(self) -> SlotIndex {
        SlotIndex(self.0)
    }

    #[inline]
    pub(super) const fn hole(self) -> HoleId {
        HoleId(!self.0)
    }
}

/// What has a node's range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occupant {
    Edge,
    Block(SlotIndex),
    /// A slot on a free list.
    Cached,
    Hole,
    /// A frame in flight, which may still read it.
    InFlight,
    /// A copy in pieces, which is going there.
    Reserved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Below,
    Above,
}

impl Side {
    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Below => Self::Above,
            Self::Above => Self::Below,
        }
    }
}

pub(crate) struct SpaceSettings {
    pub(crate) bounds: Extent,
    /// Where the pinned end grows down from.
    pub(crate) end_of_memory: Offset,
    /// The most that `bounds` can come to hold.
    pub(crate) most_units: Units,
    pub(crate) max_blocks: usize,
    pub(crate) generations: Generations,
    /// The measure of sizes.
    pub(crate) granule: Granule,
    /// A range that a block leaves is not free until so many frames have begun.
    pub(crate) frames_in_flight: u32,
}

/// The ranges in flight, oldest first.
#[derive(Clone, Copy)]
pub(super) struct FlightQueue {
    pub(super) ends: [HoleId; 2],
    pub(super) len: usize,
    pub(super) max_len: usize,
    pub(super) units: Units,
    pub(super) frames: u32,
    /// The count wraps.
    pub(super) frame: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Accounts {
    pub(super) bounds: Extent,
    /// The most that the live blocks have taken since it was last asked for, and before that.
    pub(super) recent_peak: Units,
    pub(super) earlier_peak: Units,
    /// How much less they take now. An allocation learns of a new peak from the borrow.
    pub(super) below_peak: Units,
    /// What the slots' ranges take, whether live or cached.
    pub(super) in_slots: Units,
    /// What rounding each block up to its alignment would add.
    pub(super) padding: u64,
    pub(super) pinned_blocks: usize,
    /// Counts the changes to the list.
    pub(super) edits: u64,
    /// The node below the lowest range that has become free since it was last asked for, and its end.
    pub(super) lowest_change: (Offset, Node),
    /// A place in the list that outlasts the node that it names.
    pub(super) cursor: Node,
    pub(super) in_flight: FlightQueue,
}

pub(crate) struct Space {
    pub(super) table: Table,
    pub(super) holes: Holes,
    pub(super) accounts: Accounts,
    pub(super) pinned_end: PinnedEnd,
}

impl Space {
    pub(crate) fn new(settings: &SpaceSettings) -> Result<Self, Error> {
        let max_in_flight = match settings.frames_in_flight {
            0 => 0,
            _ => settings.max_blocks.max(LEAST_IN_FLIGHT),
        };
        // Every other node can have a hole above it, and so can the edge.
        let most_holes =
            (slot_count(settings.max_blocks) + 1).min(settings.most_units.0 as usize / 2 + 2);
        let most_nodes = match max_in_flight {
            0 => most_holes,
            _ => slot_count(settings.max_blocks)
                .saturating_add(2 * (max_in_flight + settings.max_blocks)),
        };
        let Extent { start, end } = settings.bounds;
        let mut space = Self {
            table: Table::new(settings.max_blocks, settings.generations, settings.granule)?,
            holes: Holes::new(most_nodes.min(MOST_HOLES))?,
            pinned_end: PinnedEnd::new(settings.end_of_memory),
            accounts: Accounts {
                bounds: Extent { start, end: start },
                recent_peak: Units::ZERO,
                earlier_peak: Units::ZERO,
                below_peak: Units::ZERO,
                in_slots: Units::ZERO,
                padding: 0,
                pinned_blocks: 0,
                edits: 0,
                lowest_change: (Offset::MAX, Node::EDGE),
                cursor: Node::NONE,
                in_flight: FlightQueue {
                    ends: [HoleId::NONE; 2],
                    len: 0,
                    max_len: max_in_flight,
                    units: Units::ZERO,
                    frames: settings.frames_in_flight,
                    frame: 0,
                },
            },
        };
        space.reserve_nodes(space.table.slots.len())?;
        space.set_end(end);
        Ok(space)
    }

    /// Sees to it that a table of so many slots can free them all, and can still move or cut one.
    pub(super) fn reserve_nodes(&mut self, slots: usize) -> Result<(), Error> {
        self.holes.reserve_for(self.nodes_for(slots))
    }

    pub(super) fn nodes_for(&self, slots: usize) -> usize {
        match &self.accounts.in_flight {
            FlightQueue { frames: 0, .. } => slots + 1,
            FlightQueue { len, .. } => 2 * (slots + len + 2),
        }
    }
}

/// Reading the list.
impl Space {
    #[inline]
    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub(crate) fn neighbour(&self, node: Node, side: Side) -> Node {
        self.links(node)[side as usize]
    }

    #[inline]
    pub(super) fn links(&self, node: Node) -> [Node; 2] {
        match self.table.links.get(node.0 as usize) {
            Some(links) => links.map(Node),
            None => self.holes[node.hole()].links,
        }
    }

    #[inline]
    pub(crate) fn occupant(&self, node: Node) -> Occupant {
        if node.0 as usize >= self.table.slots.len() {
            return match self.holes[node.hole()].is_free() {
                true => Occupant::Hole,
                false if node == Node::RESERVED => Occupant::Reserved,
                false => Occupant::InFlight,
            };
        }
        match self.table.slot(SlotIndex(node.0)).is_live() {
            true => Occupant::Block(SlotIndex(node.0)),
            false if node == Node::EDGE => Occupant::Edge,
            false => Occupant::Cached,
        }
    }

    /// For any node but the edge.
    #[inline]
    pub(crate) fn extent(&self, node: Node) -> Extent {
        match (node.0 as usize) < self.table.slots.len() {
            true => self.table.extent(SlotIndex(node.0)),
            false => self.holes[node.hole()].extent,
        }
    }

    #[inline]
    pub(super) fn as_hole(&self, node: Node) -> Option<&Hole> {
        (self.holes.nodes.get(node.hole().0 as usize)).filter(|hole| hole.is_free())
    }

    #[inline]
    pub(crate) fn bounds(&self) -> Extent {
        self.accounts.bounds
    }

    /// Where the hole at the top starts, or the end if there is none.
    #[inline]
    pub(crate) fn high_water(&self) -> Offset {
        let top = self.as_hole(self.neighbour(Node::EDGE, Side::Below));
        top.map_or(self.bounds().end, |hole| hole.extent.start)
    }

    /// Changes whenever the list does.
    #[inline]
    pub(crate) fn edits(&self) -> u64 {
        self.accounts.edits
    }
}

/// Changing the list.
impl Space {
    #[inline(always)]
    pub(super) fn set_link(&mut self, node: Node, side: Side, to: Node) {
        match self.table.links.get_mut(node.0 as usize) {
            Some(links) => links[side as usize] = to.0,
            None => self.holes[node.hole()].links[side as usize] = to,
        }
    }

    #[inline(always)]
    pub(super) fn link(&mut self, below: Node, above: Node) {
        self.set_link(below, Side::Above, above);
        self.set_link(above, Side::Below, below);
    }

    /// Gives `range`, which is part of the hole `id`, to a node that is not in the list.
    #[inline(always)]
    pub(super) fn carve(&mut self, id: HoleId, range: Extent, node: Node) {
        let Hole {
            extent,
            links: [below, above],
            ..
        } = self.holes[id];
        self.accounts.edits += 1;
        if range.start > extent.start {
            return self.carve_above_padding(id, range, node);
        }
        self.link(below, node);
        if range.end < extent.end {
            let start = range.end;
            self.holes.set_extent(id, Extent { start, ..extent });
            self.set_link(node, Side::Above, Node::of_hole(id));
            self.holes[id].links[Side::Below as usize] = node;
        } else {
            self.holes.unbin(id);
            self.holes.remove(id);
            self.link(node, above);
        }
    }

    #[inline(never)]
    fn carve_above_padding(&mut self, id: HoleId, range: Extent, node: Node) {
        let Hole {
            extent,
            links: [below, above],
            ..
        } = self.holes[id];
        let (start, end) = (range.end, range.start);
        self.holes.set_extent(id, Extent { end, ..extent });
        self.link(Node::of_hole(id), node);
        self.link(node, above);
        if start < extent.end {
            self.add_hole(Extent { start, ..extent }, [node, above]);
        }
        self.note_change(extent.start, below);
    }

    /// Takes a node out of the list, and returns the hole that its `range` has become part of.
    #[inline(always)]
    pub(super) fn release(&mut self, node: Node, range: Extent) -> HoleId {
        let [mut below, mut above] = self.links(node);
        let (mut extent, mut joined) = (range, None);
        if let Some(hole) = self.as_hole(above) {
            (joined, extent.end) = (Some(above.hole()), hole.extent.end);
            above = hole.links[Side::Above as usize];
        }
        if let Some(&hole) = self.as_hole(below) {
            if let Some(upper) = joined.replace(below.hole()) {
                self.holes.unbin(upper);
                self.holes.remove(upper);
            }
            (extent.start, below) = (hole.extent.start, hole.links[Side::Below as usize]);
        }
        self.note_removal(node, extent.start, below);
        let Some(id) = joined else {
            return self.add_hole(extent, [below, above]);
        };
        self.holes.set_extent(id, extent);
        self.attach(id, [below, above]);
        id
    }

    /// Puts `heir` in the place of `node`.
    pub(super) fn replace(&mut self, node: Node, heir: Node, start: Offset) {
        let [below, above] = self.links(node);
        self.link(below, heir);
        self.link(heir, above);
        let (start, below) = match self.as_hole(below) {
            Some(hole) => (hole.extent.start, hole.links[Side::Below as usize]),
            None => (start, below),
        };
        self.note_removal(node, start, below);
    }

    #[inline(always)]
    fn add_hole(&mut self, extent: Extent, links: [Node; 2]) -> HoleId {
        let id = self.holes.add(extent);
        self.holes.bin(id);
        self.attach(id, links);
        id
    }

    #[inline(always)]
    pub(super) fn attach(&mut self, id: HoleId, links: [Node; 2]) {
        self.holes[id].links = links;
        self.set_link(links[Side::Below as usize], Side::Above, Node::of_hole(id));
        self.set_link(links[Side::Above as usize], Side::Below, Node::of_hole(id));
    }

    /// Moves the end to `end`, or to the high-water mark if that is higher.
    pub(crate) fn set_end(&mut self, end: Offset) {
        let (start, top) = (self.high_water(), self.neighbour(Node::EDGE, Side::Below));
        let extent = Extent {
            start,
            end: end.max(start),
        };
        match (self.as_hole(top).is_some(), extent.is_empty()) {
            (true, false) => self.holes.set_extent(top.hole(), extent),
            (false, false) => _ = self.add_hole(extent, [top, Node::EDGE]),
            (true, true) => {
                self.link(self.neighbour(top, Side::Below), Node::EDGE);
                self.holes.unbin(top.hole());
                self.holes.remove(top.hole());
            }
            (false, true) => {}
        }
        self.accounts.bounds.end = extent.end;
    }
}
