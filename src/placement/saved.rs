//! How a new placement takes over the slots and the blocks of a saved heap.

use super::state::Placement;
use crate::error::{CAPACITY, Error};
use crate::space::{Broken, Extent, Header, Node, SavedSlots, Side, SlotIndex, SlotList};

impl Placement {
    /// As [`Space::adopt_slots`](crate::space::Space::adopt_slots).
    pub(crate) fn adopt_slots(
        &mut self,
        saved: &SavedSlots,
        live: impl Iterator<Item = SlotIndex>,
    ) -> Result<Result<(), Broken>, Error> {
        self.space.adopt_slots(saved, live)
    }

    /// Makes the next block, which has this header, take a slot that was adopted as live.
    pub(crate) fn use_slot_next(&mut self, header: Header, index: SlotIndex) {
        self.space
            .use_slot_next(SlotList::of(header, self.table().granule()), index);
    }

    /// The offsets that blocks may take, and the setting that would give more.
    pub(crate) fn room(&self) -> (Extent, &'static str) {
        let setting = if self.top.is_limited() {
            "the limit"
        } else {
            CAPACITY
        };
        (Extent::at(self.space.bounds().start, self.limit()), setting)
    }

    /// Puts a block of some length just above the highest, unless that would pass the limit. The
    /// caller prepares its range.
    pub(crate) fn append(&mut self, header: Header) -> Result<(), Error> {
        let granule = self.table().granule();
        let (list, request) = (SlotList::of(header, granule), header.request(granule));
        self.reserve_slot(list)?;
        let at_top = |it: &Self| {
            it.space
                .spot_in(it.space.neighbour(Node::EDGE, Side::Below), request)
        };
        if self.top.can_rise(&self.space) && at_top(self).is_none() {
            self.top.rise_to_slack(&mut self.space, request.len);
            self.top.rise_to_fit(&mut self.space, request);
        }
        let spot = at_top(self).ok_or_else(|| self.refuse_for_size(header.size as usize))?;
        self.space.insert(list, header, request, spot);
        Ok(())
    }
}
