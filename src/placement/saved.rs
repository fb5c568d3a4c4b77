//! How a new placement takes over the slots and the blocks of a saved heap.

use core::cmp::Reverse;

use super::packing::{GapChoice, Packer, range_from};
use super::state::Placement;
use crate::error::{CAPACITY, Error};
use crate::fallible::try_vec;
use crate::space::{
    Broken, Extent, Header, Node, Offset, Request, SavedSlots, Side, SlotIndex, SlotList,
};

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

/// Sorts `blocks` into an order in which they fit `room` when each is [appended](Placement::append). If none does,
/// it returns the fewest units that it could do with. Each block has some length, and a number that breaks ties.
///
/// The saved order keeps neighbours together, and fits wherever the saved heap did. Alignment may pad it, though,
/// and then another order can fit a smaller capacity.
pub(crate) fn arrange(blocks: &mut [(Request, u32)], room: Extent) -> Result<Option<u64>, Error> {
    let (bottom, available) = (u64::from(room.start.0), u64::from(room.len().0));
    let mut least = u64::MAX;
    for improve in [|_: &mut _, _| Ok(()), fill_padding, align_first] {
        improve(blocks, room.start)?;
        let top = (blocks.iter()).fold(bottom, |top, (request, _)| range_from(top, *request).1);
        least = least.min(top - bottom);
        if least <= available {
            return Ok(None);
        }
    }
    Ok(Some(least))
}

fn fill_padding(blocks: &mut [(Request, u32)], bottom: Offset) -> Result<(), Error> {
    let (mut packer, mut placed) = (
        Packer::new(bottom, GapChoice::BestFit),
        try_vec(blocks.len())?,
    );
    for &block in &*blocks {
        placed.push((packer.place(block.0, Node::EDGE)?.0, block));
    }
    placed.sort_unstable_by_key(|&(start, _)| start);
    for (block, (_, sorted)) in blocks.iter_mut().zip(placed) {
        *block = sorted;
    }
    Ok(())
}

/// The strictest alignment goes first. Among equals, the block that forces the most padding after it
/// goes last, where it may need none.
fn align_first(blocks: &mut [(Request, u32)], bottom: Offset) -> Result<(), Error> {
    blocks.sort_unstable_by_key(|&(request, number)| {
        let (align, len) = (request.align.units(), request.len);
        (Reverse(align), request.padding(), Reverse(len), number)
    });
    fill_padding(blocks, bottom)
}
