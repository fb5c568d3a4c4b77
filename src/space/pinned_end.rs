//! The blocks that must stay put for long. They grow down from the end of the memory, as the far side of a
//! double-ended stack does, so that they never lie between blocks that move.
//!
//! They have a list of their own, on the same links and hole nodes as the space's, and a small TLSF for
//! its holes. The lowest node is always a block: the *bottom* rises as soon as the range above it is free.
//!
//! A block that came here for a pin is *unpinned* once it has lost its last. It waits for the planner to
//! take it back, so that unpinning moves nothing.

use core::iter::successors;

use super::check::{Broken, ensure};
use super::fit::Spot;
use super::free_lists::SlotList;
use super::holes::{Hole, HoleId};
use super::list::{Node, Side, Space};
use super::slot::{Flags, Header, Key, SlotIndex};
use super::units::{Extent, Offset, Request, Units};

const SUBCLASS_BITS: u32 = 2;
const CLASSES: usize = (u32::BITS << SUBCLASS_BITS) as usize;
/// A search gives up on a bin after this many holes.
const LOOKS_PER_CLASS: usize = 8;

fn class_of(len: Units) -> usize {
    let shift = (len.0 | 1 << SUBCLASS_BITS).ilog2() - SUBCLASS_BITS;
    ((shift << SUBCLASS_BITS) + (len.0 >> shift)) as usize
}

/// The list ends with [`Node::EDGE`] on both sides, but the edge's own links are the space's.
#[derive(Clone, Copy)]
pub(crate) struct PinnedEnd {
    pub(crate) extent: Extent,
    pub(crate) used: Units,
    pub(crate) peak_used: Units,
    /// The most that was used since it was last asked for.
    pub(crate) recent_peak: Units,
    pub(crate) unpinned: usize,
    lowest: Node,
    /// No unpinned block lies below this one.
    first_unpinned: Node,
    /// The block that a search for unpinned ones has got to.
    cursor: Node,
    /// To the space, these holes are in no bin.
    bins: [HoleId; CLASSES],
    /// A bit for each bin that has a hole.
    classes: u128,
    pub(super) holes: u32,
}

impl PinnedEnd {
    pub(super) fn new(end: Offset) -> Self {
        Self {
            extent: Extent::at(end, Units::ZERO),
            used: Units::ZERO,
            peak_used: Units::ZERO,
            recent_peak: Units::ZERO,
            unpinned: 0,
            lowest: Node::EDGE,
            first_unpinned: Node::EDGE,
            cursor: Node::EDGE,
            bins: [HoleId::NONE; _],
            classes: 0,
            holes: 0,
        }
    }
}

/// Reading the list.
impl Space {
    #[inline]
    pub(crate) fn pinned_end(&self) -> &PinnedEnd {
        &self.pinned_end
    }

    pub(crate) fn take_recent_pinned_peak(&mut self) -> Units {
        core::mem::replace(&mut self.pinned_end.recent_peak, self.pinned_end.used)
    }

    /// No frame is ever in flight here, so a node that has a range and is in none of the space's bins is ours.
    fn as_pinned_hole(&self, node: Node) -> Option<Hole> {
        let hole = *self.holes.nodes.get(node.hole().0 as usize)?;
        let is_ours = node.hole().0 >= HoleId::FIRST.0 && !hole.is_free();
        (is_ours && !hole.extent.is_empty()).then_some(hole)
    }

    fn pinned_nodes(&self) -> impl Iterator<Item = Node> {
        let lowest = Some(self.pinned_end.lowest).filter(|&node| node != Node::EDGE);
        (lowest.into_iter())
            .flat_map(|node| [node].into_iter().chain(self.nodes_from(node, Side::Above)))
    }

    /// In address order.
    pub(crate) fn pinned_holes(&self) -> impl Iterator<Item = Extent> {
        (self.pinned_nodes()).filter_map(|node| Some(self.as_pinned_hole(node)?.extent))
    }

    /// As [`next_by_size`](Self::next_by_size).
    pub(crate) fn next_pinned_by_size(&self, hole: Option<Node>) -> Option<Node> {
        let shorter = match hole.and_then(|hole| self.as_pinned_hole(hole)) {
            Some(hole) if hole.after != HoleId::NONE => return Some(Node::of_hole(hole.after)),
            Some(hole) => !(!0 << class_of(hole.extent.len())),
            None => !0,
        };
        let class = (self.pinned_end.classes & shorter).checked_ilog2()?;
        Some(Node::of_hole(self.pinned_end.bins[class as usize]))
    }

    fn pinned_bin(&self, class: usize) -> impl Iterator<Item = HoleId> {
        let ids = successors(Some(self.pinned_end.bins[class]), |&id| {
            Some(self.holes[id].after)
        });
        ids.take_while(|&id| id != HoleId::NONE)
    }

    /// A near-best fit in O(1), or else the highest position below the bottom, whose hole is the edge.
    pub(crate) fn find_pinned(&self, request: Request) -> Option<Spot> {
        let spot = |hole, range: Extent| {
            Some(Spot {
                hole,
                start: range.fit_high(request)?,
            })
        };
        let mut classes = self.pinned_end.classes & !0 << class_of(request.len);
        while classes != 0 {
            let holes = self.pinned_bin(classes.trailing_zeros() as usize);
            let spots = (holes.take(LOOKS_PER_CLASS))
                .filter_map(|id| spot(Node::of_hole(id), self.holes[id].extent));
            if let Some(best) = spots.min_by_key(|spot| self.extent(spot.hole).len()) {
                return Some(best);
            }
            classes &= classes - 1;
        }
        let (start, end) = (self.bounds().start, self.pinned_end.extent.start);
        spot(Node::EDGE, Extent { start, end })
    }

    fn is_unpinned(&self, node: Node) -> bool {
        let flags = self.table.flags(node.slot());
        flags.has(Flags::PINNED_END) && !flags.has(Flags::PINNED | Flags::OUTSIDE)
    }

    fn pinned_block_above(&self, block: Node) -> Node {
        let next = self.neighbour(block, Side::Above);
        (self.as_pinned_hole(next)).map_or(next, |hole| hole.links[Side::Above as usize])
    }
}

/// Blocks come and go. Their owner keeps the space's end at or below the bottom.
impl Space {
    /// Makes a block at a spot from [`find_pinned`](Self::find_pinned), with a slot that was reserved.
    pub(crate) fn insert_pinned(&mut self, header: Header, spot: Spot) -> Key {
        let key = self.insert_unplaced(header, spot.start);
        self.enter_pinned_end(key.index, spot);
        key
    }

    /// Takes a block of the space to such a spot, where it is unpinned for now.
    pub(crate) fn move_to_pinned_end(&mut self, index: SlotIndex, spot: Spot) {
        let (_, from, request) = self.table.placement(index);
        self.count_unplaced(request);
        self.release(Node::of(index), from);
        self.table.set_start(index, spot.start);
        self.enter_pinned_end(index, spot);
        self.note_pinned(index, false);
    }

    /// Takes an unpinned block back to a spot of the space.
    #[cold]
    pub(super) fn move_from_pinned_end(&mut self, index: SlotIndex, spot: Spot) {
        let request = self.table.request(index);
        self.leave_pinned_end(index);
        self.table.set_start(index, spot.start);
        let range = Extent::at(spot.start, request.len);
        self.carve(spot.hole.hole(), range, Node::of(index));
        self.count_placed(request);
    }

    /// If the lowest block is unpinned, the space grows over it, so that it is back with no move. Returns
    /// whether it was. The space ends at the bottom.
    pub(crate) fn annex_unpinned(&mut self) -> bool {
        let lowest = self.pinned_end.lowest;
        let is_unpinned = self.is_unpinned(lowest);
        if is_unpinned {
            let Extent { start, end } = self.extent(lowest);
            self.set_end(end);
            let hole = self.neighbour(Node::EDGE, Side::Below);
            self.move_from_pinned_end(lowest.slot(), Spot { hole, start });
        }
        is_unpinned
    }

    /// Gives an unpinned block a header that is no longer than its own, and not empty.
    pub(crate) fn shrink_unpinned(&mut self, key: Key, mut header: Header) {
        let (node, old) = (Node::of(key.index), self.table.extent(key.index));
        header.flags = header.flags | Flags::PINNED_END;
        self.table.set(key, header, old.start);
        let start = self.table.extent(key.index).end;
        self.pinned_end.used -= old.end - start;
        let beside = [node, self.neighbour(node, Side::Above)];
        self.release_pinned(Extent { start, ..old }, beside);
    }

    /// Frees a block that holds no pin. Its slot goes to the same list as if it had never left the space.
    pub(crate) fn remove_pinned(&mut self, key: Key, list: SlotList) {
        self.leave_pinned_end(key.index);
        self.merge_list(list);
        self.release_slot(list, key);
    }

    fn enter_pinned_end(&mut self, index: SlotIndex, Spot { hole, start }: Spot) {
        self.table.set_flag(index, Flags::PINNED_END, true);
        let (node, range) = (Node::of(index), self.table.extent(index));
        let (room, [below, above]) = self.take_pinned_hole(hole).unwrap_or_else(|| {
            let end = core::mem::replace(&mut self.pinned_end.extent.start, start);
            (Extent { start, end }, [Node::EDGE, self.pinned_end.lowest])
        });
        self.put_pinned_hole(Extent { end: start, ..room }, [below, node]);
        self.put_pinned_hole(
            Extent {
                start: range.end,
                ..room
            },
            [node, above],
        );
        let end = &mut self.pinned_end;
        end.used += range.len();
        end.recent_peak = end.recent_peak.max(end.used);
        end.peak_used = end.peak_used.max(end.used);
        self.accounts.edits += 1;
    }

    pub(super) fn leave_pinned_end(&mut self, index: SlotIndex) {
        let (node, range) = (Node::of(index), self.table.extent(index));
        let (next, is_unpinned) = (self.pinned_block_above(node), self.is_unpinned(node));
        let end = &mut self.pinned_end;
        for place in [&mut end.first_unpinned, &mut end.cursor] {
            *place = if *place == node { next } else { *place };
        }
        end.unpinned -= usize::from(is_unpinned);
        end.used -= range.len();
        self.table.set_flag(index, Flags::PINNED_END, false);
        self.release_pinned(range, self.links(node));
    }

    /// Frees a range that lies between two nodes.
    fn release_pinned(&mut self, mut range: Extent, mut beside: [Node; 2]) {
        for side in [Side::Below, Side::Above].map(|side| side as usize) {
            if let Some((hole, links)) = self.take_pinned_hole(beside[side]) {
                (range, beside[side]) = (range.hull(hole), links[side]);
            }
        }
        if beside[Side::Below as usize] == Node::EDGE {
            (self.pinned_end.extent.start, range) = (range.end, Extent::EMPTY);
        }
        self.put_pinned_hole(range, beside);
        self.accounts.edits += 1;
    }

    /// Gives up a node if it is a hole, and returns its range and its neighbours.
    fn take_pinned_hole(&mut self, node: Node) -> Option<(Extent, [Node; 2])> {
        let hole = self.as_pinned_hole(node)?;
        let (end, class) = (&mut self.pinned_end, class_of(hole.extent.len()));
        match HoleId(hole.before.0 & !HoleId::UNBINNED) {
            HoleId::NONE => end.bins[class] = hole.after,
            before => self.holes[before].after = hole.after,
        }
        self.holes[hole.after].before = hole.before;
        end.classes &= !(u128::from(end.bins[class] == HoleId::NONE) << class);
        end.holes -= 1;
        self.holes.remove(node.hole());
        Some((hole.extent, hole.links))
    }

    /// Links two nodes, with a hole between them unless `range` is empty.
    fn put_pinned_hole(&mut self, range: Extent, [below, above]: [Node; 2]) {
        if range.is_empty() {
            return self.link_pinned(below, above);
        }
        let id = self.holes.add(range);
        let (end, class) = (&mut self.pinned_end, class_of(range.len()));
        let after = core::mem::replace(&mut end.bins[class], id);
        end.classes |= 1 << class;
        end.holes += 1;
        self.holes[after].before = HoleId(HoleId::UNBINNED | id.0);
        (self.holes[id].before, self.holes[id].after) = (Hole::VACANT.before, after);
        self.link_pinned(below, Node::of_hole(id));
        self.link_pinned(Node::of_hole(id), above);
    }

    fn link_pinned(&mut self, below: Node, above: Node) {
        match below {
            Node::EDGE => self.pinned_end.lowest = above,
            _ => self.set_link(below, Side::Above, above),
        }
        if above != Node::EDGE {
            self.set_link(above, Side::Below, below);
        }
    }

    /// Gives one of the holes the node `to`, which is not in use, in place of `from`.
    pub(super) fn renumber_pinned_hole(&mut self, from: HoleId, to: HoleId) {
        if let Some((range, links)) = self.take_pinned_hole(Node::of_hole(from)) {
            self.holes.summary.vacant = to;
            self.put_pinned_hole(range, links);
        }
    }
}

/// The search for unpinned blocks, which goes up the list and outlasts a call.
impl Space {
    /// Must be called when a block has got its first pin, or has lost its last.
    pub(super) fn note_pinned(&mut self, index: SlotIndex, is_pinned: bool) {
        let (flags, range, _) = self.table.placement(index);
        if !flags.has(Flags::PINNED_END) || flags.has(Flags::OUTSIDE) {
            return;
        } else if is_pinned {
            return self.pinned_end.unpinned -= 1;
        }
        let PinnedEnd {
            unpinned,
            first_unpinned,
            ..
        } = self.pinned_end;
        if unpinned == 0 {
            self.pinned_end.cursor = Node::EDGE;
        }
        if unpinned == 0 || range.start < self.extent(first_unpinned).start {
            self.pinned_end.first_unpinned = Node::of(index);
        }
        self.pinned_end.unpinned += 1;
        self.accounts.edits += 1;
    }

    pub(crate) fn begin_unpinned_search(&mut self) {
        self.pinned_end.cursor = self.pinned_end.first_unpinned;
    }

    /// The block that the search has got to, unless it has ended, and whether that is unpinned.
    pub(crate) fn unpinned_search(&self) -> Option<(Node, bool)> {
        let PinnedEnd {
            cursor, unpinned, ..
        } = self.pinned_end;
        (unpinned > 0 && cursor != Node::EDGE).then(|| (cursor, self.is_unpinned(cursor)))
    }

    /// Takes the search past `block`, unless that has left.
    pub(crate) fn pass_in_unpinned_search(&mut self, block: Node) {
        if self.pinned_end.cursor == block {
            self.pinned_end.cursor = self.pinned_block_above(block);
        }
    }
}

impl Space {
    pub(super) fn check_pinned_end(&self) -> Result<(), Broken> {
        let end = &self.pinned_end;
        let (mut at, mut below, mut is_hole_allowed) = (end.extent.start, Node::EDGE, false);
        let (mut used, mut blocks, mut holes, mut unpinned) = (Units::ZERO, 0, 0, 0);
        let mut has_passed_first = false;
        for node in self.pinned_nodes() {
            let (range, is_hole) = (self.extent(node), self.as_pinned_hole(node).is_some());
            let is_next = range.start == at && !range.is_empty() && (is_hole_allowed || !is_hole);
            let is_linked = is_next && self.neighbour(node, Side::Below) == below;
            ensure(is_linked, "the pinned ranges overlap or leave a gap")?;
            has_passed_first |= node == end.first_unpinned;
            if is_hole {
                holes += 1;
            } else {
                let align = self.table.request(node.slot()).align;
                ensure(at.align_down(align) == at, "a pinned block is not aligned")?;
                (used, blocks) = (used + range.len(), blocks + 1);
                unpinned += usize::from(has_passed_first && self.is_unpinned(node));
            }
            (at, below, is_hole_allowed) = (range.end, node, !is_hole);
        }
        let binned = (0..CLASSES)
            .filter(|class| end.classes >> class & 1 == 1)
            .map(|class| {
                let ids = self.pinned_bin(class).take(holes + 1);
                ids.filter(|&id| class_of(self.holes[id].extent.len()) == class)
                    .count()
            });
        let flagged = (self.table.iter()).filter(|(_, it)| it.header.flags.has(Flags::PINNED_END));
        let adds_up = (at, used, unpinned) == (end.extent.end, end.used, end.unpinned)
            && [binned.sum(), end.holes as usize] == [holes; 2]
            && flagged.count() == blocks
            && (end.extent.is_empty() || self.bounds().end <= end.extent.start);
        ensure(adds_up, "the totals disagree with the pinned ranges")
    }
}
