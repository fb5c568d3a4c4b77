//! The two places that the planner comes back to: its cursor, and the lowest change. Neither is ever a
//! hole, whose nodes come and go.

use super::list::{Node, Side, Space};
use super::slot::SlotIndex;
use super::units::Offset;

impl Space {
    #[inline(always)]
    pub(super) fn note_removal(&mut self, node: Node, start: Offset, below: Node) {
        let accounts = &mut self.accounts;
        accounts.edits += 1;
        if accounts.cursor == node {
            accounts.cursor = below;
        }
        self.note_change(start, below);
    }

    /// The range from `start`, which is just above the node `below`, deserves a new look.
    #[inline(always)]
    pub(crate) fn note_change(&mut self, start: Offset, below: Node) {
        if start <= self.accounts.lowest_change.0 {
            self.accounts.lowest_change = (start, below);
        }
    }

    /// The gap below a live block deserves a new look, if there is one.
    pub(crate) fn note_gap_below(&mut self, index: SlotIndex) {
        if let Some(&hole) = self.as_hole(self.neighbour(Node::of(index), Side::Below)) {
            self.note_change(hole.extent.start, hole.links[Side::Below as usize]);
        }
    }

    /// Forgets the lowest change, unless it is below `start`.
    #[inline]
    pub(crate) fn drop_change_from(&mut self, start: Offset) {
        if self.accounts.lowest_change.0 >= start {
            self.accounts.lowest_change = (Offset::MAX, Node::EDGE);
        }
    }

    /// Takes the cursor back to the lowest change. Returns whether there was one.
    pub(crate) fn rewind_cursor(&mut self) -> bool {
        let (start, below) = self.accounts.lowest_change;
        self.drop_change_from(start);
        if start != Offset::MAX
            && self
                .cursor()
                .is_none_or(|cursor| start < self.end_of(cursor))
        {
            self.accounts.cursor = below;
        }
        start != Offset::MAX
    }

    #[inline]
    pub(crate) fn cursor(&self) -> Option<Node> {
        Some(self.accounts.cursor).filter(|&node| node != Node::NONE)
    }

    /// If the node leaves the list, the cursor goes to the one below.
    #[inline]
    pub(crate) fn set_cursor(&mut self, node: Option<Node>) {
        self.accounts.cursor = node.unwrap_or(Node::NONE);
    }
}
