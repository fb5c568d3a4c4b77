//! The 32 bytes that a space keeps for each block.

use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::units::{Align, Extent, Offset, Request, Units};
use crate::error::Error;
use crate::fallible::try_vec;

/// Names a record, and with it the hole that follows the record's block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlockId(pub(crate) u32);

impl BlockId {
    /// Closes the address order into a ring. It *ends* where the space starts and *starts* where
    /// the space ends, so the bottom hole and the top hole need no special case.
    pub(crate) const EDGE: Self = Self(0);
    /// Holds the destination of a copy in pieces.
    pub(super) const RESERVATION: Self = Self(1);
    /// Ends a list. Its record means nothing, and may be written.
    pub(crate) const NONE: Self = Self(2);
    /// The lowest id that a caller may give a block.
    pub(crate) const FIRST: Self = Self(3);

    /// Counts the ids of blocks from 1.
    #[cfg(feature = "std")]
    pub(crate) fn number(self) -> u32 {
        self.0 - Self::FIRST.0 + 1
    }
}

/// A word that the caller keeps with a block. A block that reuses an id has another tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A live block in the address order.
    Placed,
    /// In the address order, but counted as free: a parked block or the reservation.
    Idle,
    /// A live block of no length.
    Empty,
    /// A live block that lies outside the bounds, and never moves.
    Outside,
    /// No block.
    Vacant,
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(32))]
pub(crate) struct Record {
    pub(crate) start: Offset,
    pub(crate) end: Offset,
    pub(crate) prev: BlockId,
    pub(crate) next: BlockId,
    /// The neighbours, in its bin, of the hole after this block.
    pub(super) bin_prev: BlockId,
    pub(super) bin_next: BlockId,
    pub(crate) tag: Tag,
    pub(crate) pins: u16,
    pub(crate) align: Align,
    pub(crate) role: Role,
}

impl Record {
    pub(super) const VACANT: Self = Self {
        start: Offset(0),
        end: Offset(0),
        prev: BlockId::EDGE,
        next: BlockId::EDGE,
        bin_prev: BlockId::NONE,
        bin_next: BlockId::NONE,
        tag: Tag(0),
        pins: 0,
        align: Align::UNIT,
        role: Role::Vacant,
    };

    #[inline]
    pub(super) fn new(role: Role, tag: Tag, align: Align) -> Self {
        Self {
            tag,
            align,
            role,
            ..Self::VACANT
        }
    }

    #[inline]
    pub(crate) fn extent(&self) -> Extent {
        Extent {
            start: self.start,
            end: self.end,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> Units {
        self.end - self.start
    }

    #[inline]
    pub(crate) fn request(&self) -> Request {
        Request {
            len: self.len(),
            align: self.align,
        }
    }

    #[inline]
    pub(crate) fn is_live(&self) -> bool {
        matches!(self.role, Role::Placed | Role::Empty | Role::Outside)
    }

    #[inline]
    pub(crate) fn is_movable(&self) -> bool {
        self.role == Role::Placed && self.pins == 0
    }
}

/// Every record, reserved once and touched only as ids come into use.
pub(super) struct Records(Vec<Record>);

impl Records {
    pub(super) fn new(bounds: Extent, max_blocks: usize) -> Result<Self, Error> {
        let mut records = try_vec(max_blocks + BlockId::FIRST.0 as usize)?;
        records.push(Record {
            start: bounds.end,
            end: bounds.start,
            ..Record::VACANT
        });
        records.resize(BlockId::FIRST.0 as usize, Record::VACANT);
        Ok(Self(records))
    }

    /// Ids come into use in order: `id` has been used before, or is the next one.
    #[inline]
    pub(super) fn put(&mut self, id: BlockId, record: Record) {
        match self.0.get_mut(id.0 as usize) {
            Some(used_before) => *used_before = record,
            None => {
                debug_assert!(id.0 as usize == self.0.len() && self.0.len() < self.0.capacity());
                self.0.push(record);
            }
        }
    }

    #[inline]
    pub(super) fn hole_after(&self, id: BlockId) -> Extent {
        let owner = &self[id];
        Extent {
            start: owner.end,
            end: self[owner.next].start,
        }
    }

    /// Every id that a block has had.
    pub(super) fn ids(&self) -> impl Iterator<Item = BlockId> + use<> {
        (BlockId::FIRST.0..self.0.len() as u32).map(BlockId)
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Record>()
    }
}

impl Index<BlockId> for Records {
    type Output = Record;

    #[inline]
    fn index(&self, id: BlockId) -> &Record {
        &self.0[id.0 as usize]
    }
}

impl IndexMut<BlockId> for Records {
    #[inline]
    fn index_mut(&mut self, id: BlockId) -> &mut Record {
        &mut self.0[id.0 as usize]
    }
}
