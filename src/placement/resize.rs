//! Gives a live block another length, under the same key.

use super::blocks::Wish;
use super::mover::Mover;
use super::state::Placement;
use super::table::Key;
use crate::defrag::Need;
use crate::error::Error;
use crate::space::{Extent, Offset, Role, Space, Spot, Units};

/// Where a block goes at its new length.
#[derive(Clone, Copy)]
pub(super) enum Destination {
    /// Into the holes beside it.
    InPlace(Offset),
    Elsewhere(Spot),
}

impl Placement {
    /// Makes the block what `wish` says, whose alignment is the block's own and whose size is the
    /// growth. It keeps its first `kept` units. Returns where the contents were just before.
    pub(crate) fn resize(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
        wish: Wish,
        kept: Units,
    ) -> Result<Offset, Error> {
        let request = wish.request;
        let record = self.ledger.record(key);
        if record.pins > 0 || record.role == Role::Outside {
            return Err(Error::Pinned);
        }
        let was_empty = record.role == Role::Empty;
        let destination = match request.len {
            Units::ZERO => None,
            _ if was_empty => Some(Destination::Elsewhere(self.find_room(mover, wish)?)),
            _ => Some(self.find_destination(mover, key, wish)?),
        };
        Ok(self.resize_to(mover, key, wish, kept, destination))
    }

    /// The part of [`resize`](Self::resize) that cannot fail. An empty block has no destination.
    pub(super) fn resize_to(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
        wish: Wish,
        kept: Units,
        destination: Option<Destination>,
    ) -> Offset {
        let (id, request, space) = (key.id(), wish.request, &mut self.ledger.space);
        let was_empty = space[id].role == Role::Empty;
        let old = space[id].extent();
        match destination {
            Some(Destination::Elsewhere(spot)) if was_empty => space.insert(id, request, spot),
            Some(Destination::Elsewhere(spot)) => space.resize_at(id, spot, request.len),
            Some(Destination::InPlace(start)) => space.resize_in_place(id, start, request.len),
            None => {}
        }
        self.defrag.forget(space, id);
        if destination.is_none() {
            space.remove(id);
            space.insert_empty(id, request.align);
        }
        let new = space[id].extent();
        mover.refit(old, new, kept.min(old.len()).min(new.len()));

        self.ledger.review(id);
        let slot = self.ledger.table.slot_mut(key.index);
        slot.set_label(wish.label);
        let contents = destination.map_or(self.nowhere, |_| new.start + wish.lead);
        core::mem::replace(&mut slot.offset, contents)
    }

    /// A prepared destination for a block that has a range and keeps one.
    pub(super) fn find_destination(
        &mut self,
        mover: &mut impl Mover,
        key: Key,
        wish: Wish,
    ) -> Result<Destination, Error> {
        let (block, request) = (key.id(), wish.request);
        let growth = request.len.saturating_sub(self.ledger.record(key).len());
        self.keep_to_limit(growth, wish.size)?;
        self.defrag.note_request(growth);
        let beside = |space: &Space| {
            space
                .fit_in_place(block, request.len)
                .map(Destination::InPlace)
        };
        let space = &self.ledger.space;
        let destination =
            match beside(space).or_else(|| space.find(request).map(Destination::Elsewhere)) {
                Some(destination) => destination,
                None => {
                    self.ledger.table.set_special(key.index, true);
                    let need = Need::Growth {
                        block,
                        len: request.len,
                    };
                    self.make_room_for(mover, need, wish.size, |space| {
                        beside(space)
                            .or_else(|| space.find_anywhere(request).map(Destination::Elsewhere))
                    })?
                }
            };
        let (Destination::InPlace(start) | Destination::Elsewhere(Spot { start, .. })) =
            destination;
        self.prepare(mover, Extent::at(start, request.len))?;
        Ok(destination)
    }
}
