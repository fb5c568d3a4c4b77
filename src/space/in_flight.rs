//! Deferred frees: the ranges that blocks have left, and that a frame may still read.

use super::holes::HoleId;
use super::list::{Node, Occupant, Space};
use super::units::Extent;

/// The bits of a frame's number that a range in flight keeps.
const FRAME_MASK: u32 = HoleId::UNBINNED - 1;

impl Space {
    /// Takes a block's node out of the list, and returns the node that has its range now.
    #[inline(always)]
    pub(super) fn leave(&mut self, node: Node, range: Extent) -> Node {
        if self.frames_in_flight() == 0 {
            return Node::of_hole(self.release(node, range));
        }
        let heir = Node::of_hole(self.add_flight(range));
        self.replace(node, heir, range.start);
        heir
    }

    #[inline(never)]
    pub(super) fn add_flight(&mut self, range: Extent) -> HoleId {
        let id = self.holes.add(range);
        let queue = &mut self.accounts.in_flight;
        let node = &mut self.holes[id];
        (node.before.0, node.after) = (HoleId::UNBINNED | queue.frame, HoleId::NONE);
        match queue.len {
            0 => queue.ends[0] = id,
            _ => self.holes[queue.ends[1]].after = id,
        }
        (queue.ends[1], queue.len) = (id, queue.len + 1);
        queue.units += range.len();
        id
    }

    /// Joins the newest range in flight to the one before it, if the two were left side by side in
    /// one frame. A run of moves then needs one node.
    #[inline]
    pub(super) fn join_flights(&mut self, newest: Node) -> Node {
        if self.frames_in_flight() == 0 {
            return newest;
        }
        let hole = self.holes[newest.hole()];
        let is_partner = |&node: &Node| {
            self.occupant(node) == Occupant::InFlight && {
                let other = &self.holes[node.hole()];
                other.after == newest.hole() && other.before == hole.before
            }
        };
        let Some(partner) = hole.links.into_iter().find(is_partner) else {
            return newest;
        };
        let [below, above] = hole.links;
        self.link(below, above);
        self.holes.remove(newest.hole());
        let other = &mut self.holes[partner.hole()];
        (other.extent, other.after) = (other.extent.hull(hole.extent), HoleId::NONE);
        let queue = &mut self.accounts.in_flight;
        (queue.ends[1], queue.len) = (partner.hole(), queue.len - 1);
        // A mark on the partner would now be at the wrong offset.
        let start = other.extent.start;
        self.replace(partner, partner, start);
        partner
    }

    #[inline]
    pub(crate) fn begin_frame(&mut self) {
        let queue = &mut self.accounts.in_flight;
        queue.frame = (queue.frame + 1) & FRAME_MASK;
    }

    /// Whether a range is in flight though its frames have ended.
    #[inline]
    pub(crate) fn has_landed(&self) -> bool {
        let queue = &self.accounts.in_flight;
        queue.len > 0 && {
            let left_in = self.holes[queue.ends[0]].before.0;
            queue.frame.wrapping_sub(left_in) & FRAME_MASK >= queue.frames
        }
    }

    /// Turns the oldest range in flight into a hole. There is one.
    pub(crate) fn release_oldest_flight(&mut self) {
        let queue = &mut self.accounts.in_flight;
        let (id, hole) = (queue.ends[0], self.holes[queue.ends[0]]);
        (queue.ends[0], queue.len) = (hole.after, queue.len - 1);
        queue.units -= hole.extent.len();
        self.release(Node::of_hole(id), hole.extent);
        self.holes.remove(id);
    }

    pub(crate) fn release_flights(&mut self) {
        while self.accounts.in_flight.len > 0 {
            self.release_oldest_flight();
        }
    }

    /// The ranges in flight, oldest first.
    pub(crate) fn flights(&self) -> impl Iterator<Item = Node> {
        let queue = &self.accounts.in_flight;
        let ids = core::iter::successors(Some(queue.ends[0]), |&id| Some(self.holes[id].after));
        ids.take(queue.len).map(Node::of_hole)
    }
}
