//! The memory that the records take, and giving back what they do not need.

use core::ops::Range;

use super::holes::HoleId;
use super::list::Space;
use super::table::Trimmed;

impl Space {
    /// A part of [`trim`](Self::trim) that takes O(1). Returns where to go on, unless it is done.
    pub(crate) fn trim_slots(
        &mut self,
        done: Trimmed,
        tell: impl FnMut(Range<usize>),
    ) -> Option<Trimmed> {
        self.table.trim_part(done, tell)
    }

    /// Gives back the memory of the records that are not in use. It moves the nodes of the holes.
    pub(crate) fn trim(&mut self, mut tell: impl FnMut(Range<usize>)) {
        let mut done = Some(Trimmed::NOTHING);
        while let Some(part) = done {
            done = self.trim_slots(part, &mut tell);
        }
        debug_assert_eq!(self.accounts.in_flight.len, 0);
        let len = HoleId::FIRST.0 + self.holes.summary.len + self.pinned_end.holes;
        let mut low = HoleId::FIRST;
        for high in (len..self.holes.nodes.len() as u32).map(HoleId) {
            let hole = self.holes[high];
            if hole.extent.is_empty() {
                continue;
            }
            while !self.holes[low].extent.is_empty() {
                low.0 += 1;
            }
            if hole.is_free() {
                self.holes.unbin(high);
                self.holes[low] = hole;
                self.holes.bin(low);
                self.attach(low, hole.links);
            } else {
                self.renumber_pinned_hole(high, low);
            }
        }
        self.holes.summary.vacant = HoleId::NONE;
        self.holes.nodes.truncate(len as usize);
        let needed = self.holes.len_for(self.nodes_for(self.table.slots.len()));
        self.holes.nodes.trim(needed);
    }

    /// What is reserved for records.
    pub(crate) fn reserved_bytes(&self) -> usize {
        self.table.reserved_bytes()
            + self.holes.nodes.reserved_bytes()
            + size_of_val(&*self.holes.bins)
    }

    /// How much of that takes memory.
    pub(crate) fn footprint_bytes(&self) -> usize {
        self.table.footprint_bytes()
            + self.holes.nodes.footprint_bytes()
            + size_of_val(&*self.holes.bins)
    }
}
