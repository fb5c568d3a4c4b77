//! Begins and ends the lives of blocks, and pins them.

use super::mover::Mover;
use super::parked::ShortLen;
use super::slot::{Label, Slot};
use super::state::Placement;
use super::table::Key;
use crate::defrag::Access;
use crate::error::Error;
use crate::space::{Extent, Offset, Request, Units};

/// What a block is to be.
#[derive(Clone, Copy)]
pub(crate) struct Wish {
    /// It may be of no length.
    pub(crate) request: Request,
    /// From the start of the block to the start of its contents.
    pub(crate) lead: Units,
    pub(crate) label: Label,
    /// What an error calls the size of the request.
    pub(crate) size: usize,
}

/// The short ways, which touch the slot alone.
impl Placement {
    /// Brings a parked block of this length back to life. Its contents start where it does.
    #[inline]
    pub(crate) fn unpark(&mut self, len: ShortLen, label: Label) -> Option<(Key, Offset)> {
        self.ledger.unpark(len, label)
    }

    /// Must be called whenever a block's contents may change, so that no piece of it goes stale.
    #[inline]
    pub(crate) fn touch(&self, key: Key, slot: Slot, access: Access) {
        if slot.is_special() {
            self.touch_special(key, access);
        }
    }

    #[cold]
    #[inline(never)]
    fn touch_special(&self, key: Key, access: Access) {
        self.defrag.touch(&self.ledger.space, key.id(), access);
    }

    /// Whether a [`touch`](Self::touch) may tell the defragmenter anything.
    pub(crate) fn is_watched(&self, key: Key, slot: Slot) -> bool {
        slot.is_special()
            && (self.defrag.knows(key.id()) || self.ledger.record(key).watch.is_some())
    }

    #[inline]
    pub(crate) fn is_pinned(&self, key: Key, slot: Slot) -> bool {
        slot.is_special() && self.ledger.record(key).pins > 0
    }
}

/// The direct ways, for an *ordinary* block: one that is not special, and whose contents start
/// where it does.
impl Placement {
    /// Puts a block of some length in a hole, if that is all it takes.
    /// Ranges below `ready_below` need not be prepared.
    #[inline(always)]
    pub(crate) fn allocate_ordinary(
        &mut self,
        len: Units,
        label: Label,
        ready_below: Offset,
    ) -> Option<(Key, Offset)> {
        let index = self.ledger.ready_slot()?;
        let space = &self.ledger.space;
        let spot = space.find(Request::unaligned(len))?;
        if spot.start + len > ready_below
            || spot.follows_reservation()
            || space.bounds().end > self.top.limit()
        {
            return None;
        }
        self.defrag.note_request(len);
        let key = self.ledger.insert_ordinary(index, len, spot, label);
        Some((key, spot.start))
    }

    /// Frees a live block. `len` is its length, if that is short, and then the slot is often all
    /// that it takes.
    #[inline]
    pub(crate) fn free_ordinary(&mut self, key: Key, len: Option<ShortLen>) {
        if !len.is_some_and(|len| self.ledger.park(key, len)) {
            self.ledger.remove_ordinary(key);
        }
    }
}

impl Placement {
    /// Puts a block of some length in a hole of a fixed space that needs no preparing, if that is
    /// all it takes. Its contents start where it does.
    #[inline]
    pub(crate) fn allocate_aligned(&mut self, request: Request, label: Label) -> Option<Key> {
        self.ledger.ready_slot()?;
        let spot = (self.ledger.space.find(request)).filter(|spot| !spot.follows_reservation())?;
        self.defrag.note_request(request.padded_len());
        Some(self.ledger.insert(request, spot, Units::ZERO, label))
    }

    /// Returns the new block's key, and its range.
    #[inline]
    pub(crate) fn allocate(
        &mut self,
        mover: &mut impl Mover,
        wish: Wish,
    ) -> Result<(Key, Extent), Error> {
        let Wish {
            request,
            lead,
            label,
            ..
        } = wish;
        if request.len == Units::ZERO {
            let key = self.insert_unplaced(self.nowhere, label)?;
            self.ledger.space.insert_empty(key.id(), request.align);
            return Ok((key, Extent::EMPTY));
        }
        if let Some(len) = ShortLen::serving(request)
            && let Some((key, start)) = self.unpark(len, label)
        {
            self.ledger.table.slot_mut(key.index).offset = start + lead;
            return Ok((key, Extent::at(start, request.len)));
        }
        self.reserve_slot()?;
        let spot = self.find_room(mover, wish)?;
        let key = self.ledger.insert(request, spot, lead, label);
        Ok((key, Extent::at(spot.start, request.len)))
    }

    /// Sees to it that the next insertion has a slot.
    #[inline]
    pub(crate) fn reserve_slot(&mut self) -> Result<(), Error> {
        let reserved = self.ledger.reserve_slot();
        reserved.map_err(|error| self.refuse(error))
    }

    /// Gives a key to a block that lies outside the space, at `extent`, and never moves.
    pub(crate) fn insert_outside(&mut self, wish: Wish, extent: Extent) -> Result<Key, Error> {
        let contents = match extent.is_empty() {
            true => self.nowhere,
            false => extent.start + wish.lead,
        };
        let key = self.insert_unplaced(contents, wish.label)?;
        let space = &mut self.ledger.space;
        space.insert_outside(key.id(), wish.request.align, extent);
        Ok(key)
    }

    fn insert_unplaced(&mut self, contents: Offset, label: Label) -> Result<Key, Error> {
        self.reserve_slot()?;
        let key = self.ledger.table.insert(contents, label);
        self.ledger.table.set_special(key.index, true);
        Ok(key)
    }

    /// Frees a live block that holds no pin.
    #[inline]
    pub(crate) fn free(&mut self, key: Key) {
        if self.ledger.slot(key).is_special() {
            self.defrag.forget(&mut self.ledger.space, key.id());
        }
        self.ledger.remove(key);
    }

    /// Starts afresh, in a space whose blocks were all freed.
    pub(crate) fn forget_requests(&mut self) {
        self.ledger.release_all_parked();
        self.defrag.forget_requests(&mut self.ledger.space);
    }

    pub(crate) fn relabel(&mut self, key: Key, label: Label) {
        self.ledger.table.slot_mut(key.index).set_label(label);
    }

    pub(crate) fn pin(&mut self, key: Key) -> Result<(), Error> {
        self.ledger.space.pin(key.id())?;
        self.ledger.table.set_special(key.index, true);
        self.defrag.note_pin(&mut self.ledger.space, key.id());
        Ok(())
    }

    pub(crate) fn unpin(&mut self, key: Key) -> Result<(), Error> {
        self.ledger.space.unpin(key.id())?;
        self.defrag.note_pin(&mut self.ledger.space, key.id());
        if !self.defrag.knows(key.id()) {
            self.ledger.review(key.id());
        }
        Ok(())
    }
}
