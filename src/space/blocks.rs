//! Gives blocks their slots and ranges, moves them, and takes both back.

use super::fit::Spot;
use super::free_lists::SlotList;
use super::holes::HoleId;
use super::list::{Node, Side, Space};
use super::slot::{Flags, Header, Key, Slot, SlotIndex, Tag};
use super::units::{Extent, Offset, Request, Units};
use crate::error::Error;

/// The fast paths, for ordinary blocks whose length is that of `list`. No frame may be in flight.
impl Space {
    #[inline]
    pub(crate) fn reuse(&mut self, list: SlotList, size: u32, tag: Tag) -> Option<(Key, Offset)> {
        let block = self.table.pop_cached(list, size, tag)?;
        self.count_used(list.len());
        Some(block)
    }

    /// Returns whether it has freed the block.
    #[inline]
    pub(crate) fn cache(&mut self, list: SlotList, key: Key) -> bool {
        let is_cached = self.table.push(list, key);
        if is_cached {
            self.accounts.below_peak += list.len();
        }
        is_cached
    }

    /// Frees a block of `len` that [`cache`](Self::cache) did not take, or that has no list of its own.
    #[inline(always)]
    pub(crate) fn remove_uncached(&mut self, key: Key, list: SlotList, len: Units) {
        let range = Extent::at(self.table.slot(key.index).offset, len);
        self.count_unplaced(Request::unaligned(len));
        self.release(Node::of(key.index), range);
        self.release_slot(list, key);
    }
}

/// Insertion and removal.
impl Space {
    /// Sees to it that the next insertion from `list` has a slot. It leaves spots that were found
    /// before it in doubt.
    #[inline]
    pub(crate) fn reserve_slot(&mut self, list: SlotList) -> Result<(), Error> {
        match self.table.has_listed(list) || self.table.has_pooled() {
            true => Ok(()),
            false => self.reserve_from_pool(),
        }
    }

    #[inline(never)]
    fn reserve_from_pool(&mut self) -> Result<(), Error> {
        let max_blocks = self.table.lists.max_live as usize;
        while self.table.len() < max_blocks {
            if let Some(slots) = self.table.slots_for_next()? {
                if slots > self.table.slots.len() {
                    self.table.reserve_for(slots)?;
                    self.reserve_nodes(slots)?;
                    self.table.set_len(slots);
                }
                return Ok(());
            }
            // Slots have retired, and those on the lists stand in.
            match self.table.unlist_one() {
                Some(index) => self.pool(index),
                None => break,
            }
        }
        Err(Error::TooManyBlocks { max_blocks })
    }

    /// Whether one more range can be in flight, and then each block's too.
    #[inline]
    pub(crate) fn reserve_flight(&mut self) -> Result<bool, Error> {
        let queue = &self.accounts.in_flight;
        if queue.frames == 0 {
            return Ok(true);
        }
        let has_room =
            queue.len + self.table.len() < queue.max_len + self.table.lists.max_live as usize;
        self.reserve_nodes(self.table.slots.len())?;
        Ok(has_room)
    }

    /// Makes a block at `spot`, with a slot that was reserved. `request` is the header's.
    #[inline(always)]
    pub(crate) fn insert(
        &mut self,
        list: SlotList,
        header: Header,
        request: Request,
        spot: Spot,
    ) -> Key {
        let ((key, is_cached), range) =
            (self.table.take(list), Extent::at(spot.start, request.len));
        let mut hole = spot.hole.hole();
        if is_cached {
            hole = self.merge_beside(key.index, hole, range);
        }
        self.table.set(key, header, spot.start);
        self.carve(hole, range, Node::of(key.index));
        self.count_placed(request);
        key
    }

    /// Merges a cached range, and returns the hole that has `range` after that.
    #[cold]
    fn merge_beside(&mut self, index: SlotIndex, hole: HoleId, range: Extent) -> HoleId {
        let merged = self.merge(index);
        match self.holes[merged].extent.contains(range) {
            true => merged,
            false => hole,
        }
    }

    /// Makes a block that is empty or lies outside the space, with a slot that was reserved.
    pub(crate) fn insert_unplaced(&mut self, header: Header, start: Offset) -> Key {
        debug_assert!(!header.flags.is_placed());
        let (key, _) = self.table.take(SlotList::REST);
        self.table.set(key, header, start);
        key
    }

    /// Frees a live block that holds no pin. The other arguments are those of its header.
    #[inline(always)]
    pub(crate) fn remove(&mut self, key: Key, list: SlotList, request: Request, is_placed: bool) {
        if is_placed {
            // All of a list's slots keep their ranges or none does, for as long as the space lasts.
            let keeps_range =
                list != SlotList::REST && request.len == list.len() && self.frames_in_flight() == 0;
            if keeps_range && self.cache(list, key) {
                return self.accounts.padding -= request.padding();
            }
            self.count_unplaced(request);
            let range = Extent::at(self.table.slot(key.index).offset, request.len);
            self.leave(Node::of(key.index), range);
        }
        self.release_slot(list, key);
    }

    /// Frees a live slot that keeps no range.
    #[inline(always)]
    pub(super) fn release_slot(&mut self, list: SlotList, key: Key) {
        if let Some(unlisted) = self.table.release(list, key) {
            self.pool(unlisted);
        }
    }

    /// Empties the free lists, which is part of what decides the next keys.
    pub(crate) fn empty_lists(&mut self) {
        while let Some(index) = self.table.unlist_one() {
            self.pool(index);
        }
        self.table.lists.draining = 0;
        self.table.lists.reopen();
    }

    #[inline(never)]
    fn pool(&mut self, unlisted: SlotIndex) {
        if self.table.is_cached(unlisted) {
            self.merge(unlisted);
        }
        self.table.put_in_pool(unlisted);
    }

    /// Turns one cached range into a hole. Returns `false` at the end of a round of the lists.
    #[inline]
    pub(crate) fn merge_next(&mut self) -> bool {
        if !self.has_cached() {
            self.table.lists.merging = (0, SlotIndex::NONE);
            return false;
        }
        let next = self.table.next_cached();
        next.map(|index| self.merge(index)).is_some()
    }

    /// Turns every cached range into a hole.
    pub(crate) fn merge_all(&mut self) {
        while self.merge_next() || self.has_cached() {}
    }

    /// Turns the ranges at the head of one list into holes, so that a slot with none can go before them.
    pub(super) fn merge_list(&mut self, list: SlotList) {
        let mut index = self.table.lists.heads[list.number()];
        while self.table.is_cached(index) {
            self.merge(index);
            index = self.table.slot(index).link();
        }
    }

    fn merge(&mut self, index: SlotIndex) -> HoleId {
        let range = self.table.extent(index);
        Slot::set_size(&mut self.table.slots[index.get()], 0);
        self.accounts.in_slots -= range.len();
        self.release(Node::of(index), range)
    }
}

/// Changes to live blocks.
impl Space {
    /// Puts a block at `start`, which lies in `hole`, or else in the block and the holes beside it.
    /// Returns a node of the range that it has left, or the edge if that was in the pinned end.
    #[inline]
    pub(crate) fn relocate(
        &mut self,
        index: SlotIndex,
        from: Extent,
        Spot { hole, start }: Spot,
    ) -> Node {
        if self.table.flags(index).has(Flags::PINNED_END) {
            self.move_from_pinned_end(index, Spot { hole, start });
            return Node::EDGE;
        }
        let (node, to) = (Node::of(index), Extent::at(start, from.len()));
        let left = self.leave(node, from);
        self.table.set_start(index, start);
        if self.as_hole(left).is_some_and(|it| it.extent.contains(to)) {
            self.carve(left.hole(), to, node);
            let side = if start < from.start {
                Side::Above
            } else {
                Side::Below
            };
            return self.neighbour(node, side);
        }
        self.carve(hole.hole(), to, node);
        self.join_flights(left)
    }

    /// The same, but the range that it leaves is free at once.
    pub(crate) fn relocate_at_once(&mut self, index: SlotIndex, from: Extent, to: Spot) {
        let frames = core::mem::take(&mut self.accounts.in_flight.frames);
        self.relocate(index, from, to);
        self.accounts.in_flight.frames = frames;
    }

    /// Gives a block another header. It goes to `spot`, as for [`relocate`](Self::relocate), or to
    /// `nowhere` if it is empty. With frames in flight, it keeps its start or leaves all of its range.
    pub(crate) fn resize(&mut self, key: Key, header: Header, Spot { hole, start }: Spot) {
        let (node, old) = (Node::of(key.index), self.table.extent(key.index));
        let request = header.request(self.table.granule);
        let (new, mut hole) = (Extent::at(start, request.len), hole.hole());
        let stays = !new.is_empty() && new.start == old.start;
        if self.table.flags(key.index).has(Flags::PINNED_END) {
            self.leave_pinned_end(key.index);
        } else if !old.is_empty() {
            self.count_unplaced(self.table.request(key.index));
            let left = match stays {
                true => Node::of_hole(self.release(node, old)),
                false => self.leave(node, old),
            };
            if self.as_hole(left).is_some_and(|it| it.extent.contains(new)) {
                hole = left.hole();
            }
        }
        self.table.set(key, header, start);
        if !new.is_empty() {
            self.carve(hole, new, node);
            self.count_placed(request);
        }
        if stays && new.end < old.end && self.frames_in_flight() > 0 {
            let tail = Extent {
                start: new.end,
                end: old.end,
            };
            let id = self.add_flight(tail);
            self.carve(
                self.neighbour(node, Side::Above).hole(),
                tail,
                Node::of_hole(id),
            );
        }
    }

    /// For a header that takes the same range.
    pub(crate) fn set_header(&mut self, key: Key, header: Header) {
        let granule = self.table.granule;
        assert_eq!(header.request(granule), self.table.request(key.index));
        self.table
            .set(key, header, self.table.slot(key.index).offset);
    }

    /// Gives a live slot another generation and type, and a size of the same length.
    #[inline]
    pub(crate) fn retype(&mut self, key: Key, tag: Tag, size: u32) {
        let (flags, granule) = (self.table.flags(key.index), self.table.granule);
        debug_assert_eq!(
            granule.holding(size.into()),
            self.table.extent(key.index).len()
        );
        let bits = &mut self.table.slots[key.index.get()];
        bits[0] = Slot::live_head(key.generation, tag, flags);
        Slot::set_size(bits, size);
    }

    #[cfg(feature = "sync")]
    pub(crate) fn set_lent(&mut self, slots: u32) {
        self.table.lists.lent = slots;
    }

    /// Corrects a peak that counted lent slots as used.
    #[cfg(feature = "sync")]
    pub(crate) fn limit_peak(&mut self, peak: Units) {
        let (used, accounts) = (self.used(), &mut self.accounts);
        accounts.earlier_peak = accounts.earlier_peak.min(peak);
        accounts.recent_peak = accounts.recent_peak.min(peak).max(used);
        accounts.below_peak = accounts.recent_peak - used;
    }

    /// For a size that takes the same range, in a block that is not huge.
    #[inline]
    pub(crate) fn set_size(&mut self, index: SlotIndex, size: u32) {
        let old = cfg!(debug_assertions).then(|| self.table.request(index));
        Slot::set_size(&mut self.table.slots[index.get()], size);
        debug_assert_eq!(old, Some(self.table.request(index)));
    }

    pub(crate) fn set_watched(&mut self, index: SlotIndex, is_watched: bool) {
        self.table.set_flag(index, Flags::WATCHED, is_watched);
    }

    pub(crate) fn pin(&mut self, index: SlotIndex) -> Result<(), Error> {
        let pins = self.table.pins(index);
        Error::check_limit("a count of pins", usize::from(pins) + 1, u16::MAX.into())?;
        self.table.set_pins(index, pins + 1);
        if pins == 0 {
            self.accounts.pinned_blocks += 1;
            self.note_pinned(index, true);
        }
        Ok(())
    }

    pub(crate) fn unpin(&mut self, index: SlotIndex) -> Result<(), Error> {
        let pins = self.table.pins(index).checked_sub(1);
        self.table.set_pins(index, pins.ok_or(Error::NotPinned)?);
        if pins == Some(0) {
            self.accounts.pinned_blocks -= 1;
            self.note_pinned(index, false);
        }
        Ok(())
    }
}

/// The destination of a copy in pieces. It counts as free, but nothing else is put there.
impl Space {
    #[inline]
    pub(crate) fn reserved(&self) -> Option<Extent> {
        Some(self.holes[HoleId::RESERVED].extent).filter(|extent| !extent.is_empty())
    }

    pub(crate) fn reserve(&mut self, spot: Spot, len: Units) {
        let range = Extent::at(spot.start, len);
        self.holes[HoleId::RESERVED].extent = range;
        self.carve(spot.hole.hole(), range, Node::RESERVED);
    }

    /// Makes it a hole again, and returns the spot that it was.
    pub(crate) fn unreserve(&mut self) -> Spot {
        let range = core::mem::take(&mut self.holes[HoleId::RESERVED].extent);
        let hole = Node::of_hole(self.release(Node::RESERVED, range));
        let start = range.start;
        Spot { hole, start }
    }
}
