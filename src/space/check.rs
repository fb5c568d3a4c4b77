//! Walks every invariant of the records.

use super::free_lists::SlotList;
use super::list::{Node, Occupant, Side, Space};
use super::slot::{Flags, SlotIndex};
use super::slot_pool::PAGE_SLOTS;
use super::units::Units;

/// An invariant that does not hold, in words.
pub(crate) type Broken = &'static str;

pub(super) fn ensure(holds: bool, invariant: Broken) -> Result<(), Broken> {
    holds.then_some(()).ok_or(invariant)
}

impl Space {
    pub(crate) fn check(&self) -> Result<(), Broken> {
        ensure(
            self.holes.are_consistent(),
            "the bins disagree with the holes",
        )?;
        self.check_free_lists()?;
        self.check_pinned_end()?;
        self.check_list()
    }

    fn check_list(&self) -> Result<(), Broken> {
        let (mut end, mut below) = (self.bounds().start, Node::EDGE);
        let [mut used, mut cached, mut in_flight] = [Units::ZERO; 3];
        let (mut blocks, mut holes, mut flights, mut padding) = (0, 0, 0, 0);
        for node in self.nodes_from(Node::EDGE, Side::Above) {
            let (extent, occupant) = (self.extent(node), self.occupant(node));
            ensure(
                self.neighbour(node, Side::Below) == below,
                "a link is one-sided",
            )?;
            let is_next = extent.start == end && extent.start < extent.end;
            ensure(is_next, "the ranges overlap or leave a gap")?;
            match occupant {
                Occupant::Block(index) => {
                    let request = self.table.request(index);
                    let is_aligned = extent.start.align_down(request.align) == extent.start;
                    ensure(is_aligned, "a block is not aligned")?;
                    (blocks, padding) = (blocks + 1, padding + request.padding());
                    used += extent.len();
                }
                Occupant::Cached => cached += extent.len(),
                Occupant::InFlight => {
                    (flights, in_flight) = (flights + 1, in_flight + extent.len())
                }
                Occupant::Hole => holes += 1,
                Occupant::Edge | Occupant::Reserved => {}
            }
            let are_both_holes = [occupant, self.occupant(below)] == [Occupant::Hole; 2];
            ensure(!are_both_holes, "two holes are side by side")?;
            (end, below) = (extent.end, node);
        }
        let is_closed =
            end == self.bounds().end && self.neighbour(Node::EDGE, Side::Below) == below;
        ensure(is_closed, "the ranges do not reach the end")?;

        let flags = || self.table.iter().map(|(_, block)| block.header.flags);
        let listed = self
            .table
            .cached()
            .map(|index| self.table.extent(index).len());
        let accounts = &self.accounts;
        let adds_up = used == self.used()
            && used + cached == accounts.in_slots
            && cached == listed.fold(Units::ZERO, Units::saturating_add)
            && (flights, in_flight) == (accounts.in_flight.len, accounts.in_flight.units)
            && self
                .flights()
                .all(|node| self.occupant(node) == Occupant::InFlight)
            && (holes, padding) == (self.holes.summary.len, accounts.padding)
            && flags().filter(|flags| flags.is_placed()).count() == blocks
            && flags().filter(|flags| flags.has(Flags::PINNED)).count() == accounts.pinned_blocks;
        ensure(adds_up, "the totals disagree with the ranges")
    }

    fn check_free_lists(&self) -> Result<(), Broken> {
        let (table, lists) = (&self.table, &self.table.lists);
        let is_taken = |index: SlotIndex| {
            table.pool.pages[index.get() / PAGE_SLOTS].taken >> (index.get() % PAGE_SLOTS) & 1 == 1
        };
        let mut listed = 0;
        for (list, &head) in SlotList::all().zip(&lists.heads) {
            for index in table.list_from(head).take(table.slots.len()) {
                let has_its_length = !table.is_cached(index)
                    || list != SlotList::REST && table.extent(index).len() == list.len();
                let is_free = !table.slot(index).is_live() && is_taken(index);
                ensure(
                    is_free && has_its_length,
                    "a slot is on the wrong free list",
                )?;
                listed += 1;
            }
        }
        let live = table.iter().filter(|(key, _)| is_taken(key.index)).count();
        let adds_up = live == table.len() && lists.live + listed == lists.taken;
        ensure(adds_up, "the slots are miscounted")
    }
}
