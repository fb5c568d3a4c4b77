//! Begins and ends the lives of blocks, resizes them and pins them.

use super::state::Placement;
use crate::defrag::{Access, Mover, RoomRequest};
use crate::error::Error;
use crate::space::{
    Extent, Flags, Granule, Header, Key, LONGEST_LISTED, Node, Offset, Request, Side, SlotList,
    Spot, Tag, Units,
};

/// The fast paths. They leave all that is unusual to the calls below.
impl Placement {
    /// Gives an ordinary block the slot and the range of one that was freed.
    #[inline]
    pub(crate) fn reuse(&mut self, list: SlotList, size: u32, tag: Tag) -> Option<(Key, Offset)> {
        self.space.reuse(list, size, tag)
    }

    /// Frees an ordinary block onto its list, and returns whether it could. No frame may be in flight.
    #[inline]
    pub(crate) fn cache(&mut self, list: SlotList, key: Key) -> bool {
        self.space.cache(list, key)
    }

    /// Frees an ordinary block of `size` that [`cache`](Self::cache) did not take. The granule is the space's, as
    /// a constant if it is one. No frame may be in flight.
    #[inline(always)]
    pub(crate) fn free_uncached(&mut self, key: Key, size: u32, granule: Granule) {
        let list = SlotList::holding(size.into(), granule, LONGEST_LISTED);
        (self.space).remove_uncached(
            key,
            list.unwrap_or(SlotList::REST),
            granule.holding(size.into()),
        );
    }

    /// Puts a block of some length in a hole that ends below `ready_below`, and so needs no preparing.
    /// `list` and `request` are the header's. No frame may be in flight.
    #[inline(always)]
    pub(crate) fn allocate_in_hole(
        &mut self,
        list: SlotList,
        header: Header,
        request: Request,
        ready_below: Offset,
    ) -> Option<(Key, Offset)> {
        self.space.reserve_slot(list).ok()?;
        let spot = self.space.find(request)?;
        if spot.start + request.len > ready_below || self.space.bounds().end > self.top.limit() {
            return None;
        }
        self.note_request(request);
        Some((self.space.insert(list, header, request, spot), spot.start))
    }

    /// Must be called whenever a block's contents may change, so that no piece of it goes stale.
    #[inline]
    pub(crate) fn touch(&self, key: Key, header: Header, access: Access) {
        if header.flags.has(Flags::WATCHED) {
            self.planner.touch(key.index, access);
        }
    }

    #[inline]
    fn note_request(&mut self, request: Request) {
        self.planner.note_request(request.padded_len());
        self.top.earn(request.len);
    }
}

impl Placement {
    /// Returns the new block's key, and its range.
    #[inline]
    pub(crate) fn allocate(
        &mut self,
        mover: &mut impl Mover,
        header: Header,
    ) -> Result<(Key, Extent), Error> {
        if !header.flags.is_placed() {
            return Ok((self.insert_unplaced(header, None)?, Extent::EMPTY));
        }
        let granule = self.table().granule();
        let (list, request) = (SlotList::of(header, granule), header.request(granule));
        let size = usize::try_from(header.size).unwrap_or(usize::MAX);
        if header.flags == Flags::NONE
            && list != SlotList::REST
            && let Ok(size) = u32::try_from(header.size)
            && let Some((key, start)) = self.reuse(list, size, header.tag)
        {
            return Ok((key, Extent::at(start, request.len)));
        }
        self.reserve_slot(list)?;
        self.reserve_flight(size)?;
        let spot = self.find_room(mover, RoomRequest::range(request), size)?;
        self.note_request(request);
        Ok((
            self.space.insert(list, header, request, spot),
            Extent::at(spot.start, request.len),
        ))
    }

    /// Sees to it that the next insertion from `list` has a slot.
    #[inline]
    pub(crate) fn reserve_slot(&mut self, list: SlotList) -> Result<(), Error> {
        self.space
            .reserve_slot(list)
            .map_err(|error| self.refuse(error))
    }

    /// Gives a key to a block that is empty, or that lies outside the space from `start`.
    pub(crate) fn insert_unplaced(
        &mut self,
        header: Header,
        start: Option<Offset>,
    ) -> Result<Key, Error> {
        self.reserve_slot(SlotList::REST)?;
        Ok(self
            .space
            .insert_unplaced(header, start.unwrap_or(self.nowhere)))
    }

    /// Frees a live block that holds no pin. `header` is its own.
    pub(crate) fn free(&mut self, key: Key, header: Header) {
        if header.flags.has(Flags::WATCHED) {
            self.planner.unwatch(&mut self.space, key.index);
        }
        let granule = self.table().granule();
        if header.flags.has(Flags::PINNED_END) {
            self.space.remove_pinned(key, SlotList::of(header, granule));
            self.top.follow_pinned_end(&mut self.space);
            return;
        }
        (self.space).remove(
            key,
            SlotList::of(header, granule),
            header.request(granule),
            header.flags.is_placed(),
        );
    }

    /// Gives a live block another header, with the same alignment. It keeps its first `kept` units.
    /// Returns where its contents were just before.
    pub(crate) fn resize(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
        header: Header,
        kept: Units,
    ) -> Result<Offset, Error> {
        if self.table().flags(key.index).has(Flags::PINNED_END) {
            self.annex_unpinned();
        }
        let (old, request) = (
            self.table().header(key.index),
            header.request(self.table().granule()),
        );
        if old.flags.has(Flags::PINNED | Flags::OUTSIDE) {
            return Err(Error::Pinned);
        }
        let len = old.request(self.table().granule()).len;
        let stays = old.flags.has(Flags::PINNED_END) && (Units(1)..=len).contains(&request.len);
        let spot = match stays {
            true => Spot {
                hole: Node::EDGE,
                start: self.table().extent(key.index).start,
            },
            false => self.find_room_to_resize(mover, key, old, header)?,
        };
        if self.table().flags(key.index).has(Flags::WATCHED) {
            self.planner.unwatch(&mut self.space, key.index);
        }
        // Making room may have moved the block.
        let (from, contents) = (
            self.table().extent(key.index),
            self.table().block(key.index).offset,
        );
        let to = Extent::at(spot.start, request.len);
        match stays {
            true => self.space.shrink_unpinned(key, header),
            false => self.space.resize(key, header, spot),
        }
        self.top.follow_pinned_end(&mut self.space);
        self.note_request(Request {
            len: to.len().saturating_sub(from.len()),
            ..request
        });
        mover.transfer(from, to, kept.min(from.len()).min(to.len()));
        Ok(contents)
    }

    /// A block that may slide takes the holes on both of its sides, and needs only its growth to be free.
    /// Any other grows upward, or needs a free range of its whole length.
    fn find_room_to_resize(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
        old: Header,
        new: Header,
    ) -> Result<Spot, Error> {
        let request = new.request(self.table().granule());
        let [whole, growth] = [new.size, new.size.saturating_sub(old.size)]
            .map(|size| size.try_into().unwrap_or(usize::MAX));
        self.reserve_flight(whole)?;
        self.planner.cancel_copy_of(&mut self.space, key.index);
        if !new.flags.is_placed() {
            return Ok(Spot {
                hole: Node::EDGE,
                start: self.nowhere,
            });
        } else if !old.flags.is_placed() {
            return self.find_room(mover, RoomRequest::range(request), whole);
        } else if self.moves().may_slide {
            return self.find_room(
                mover,
                RoomRequest {
                    request,
                    growing: Some(key),
                },
                growth,
            );
        }
        let start = self.table().extent(key.index).start;
        let fits =
            |placement: &Self| placement.space.room_around(key.index).end - start >= request.len;
        if fits(self) || self.merge_until(fits) {
            return Ok(Spot {
                hole: Node::EDGE,
                start,
            });
        }
        self.find_room(mover, RoomRequest::range(request), whole)
            .map_err(|error| {
                let own = self.table().extent(key.index);
                let above = self.space.gap_beside(key.index, own, Side::Above);
                let will_fit = above.is_some_and(|gap| gap.extent.end - own.start >= request.len);
                match will_fit && self.space.in_flight() > Units::ZERO {
                    true => self.in_flight(whole),
                    false => error,
                }
            })
    }

    /// Starts afresh, in a space whose blocks were all freed.
    pub(crate) fn forget_requests(&mut self) {
        self.space.empty_lists();
        self.planner.forget_requests();
    }

    /// For a header that takes the same range.
    pub(crate) fn set_header(&mut self, key: Key, header: Header) {
        self.space.set_header(key, header);
    }

    /// For an ordinary block whose slot a thread's cache has used again.
    #[inline]
    pub(crate) fn retype(&mut self, key: Key, tag: Tag, size: u32) {
        self.space.retype(key, tag, size);
    }

    /// For a size that takes the same range, in a block that is neither huge nor watched.
    #[inline]
    pub(crate) fn set_size(&mut self, key: Key, size: u32) {
        self.space.set_size(key.index, size);
    }

    pub(crate) fn pin(&mut self, key: Key) -> Result<(), Error> {
        self.space.pin(key.index)?;
        if self.table().flags(key.index).has(Flags::WATCHED) {
            self.planner.note_pin(&mut self.space, key.index);
        }
        Ok(())
    }

    pub(crate) fn unpin(&mut self, key: Key) -> Result<(), Error> {
        self.space.unpin(key.index)?;
        let header = self.table().header(key.index);
        self.touch(key, header, Access::Shared);
        if header.flags.is_placed() && !header.flags.has(Flags::PINNED) {
            self.planner.note_unpin(&mut self.space, key.index);
        }
        Ok(())
    }
}
