//! The table that turns a key into an offset. It is reserved once and never moves.
//!
//! A slot and the space's record of the same block share an index, so neither points to the other.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::slot::{Kind, Label, PackedSlot, Slot, SlotIndex, Wanted};
use crate::error::Error;
use crate::handle::{Handle, salt_of};
use crate::memory::{Array, prefetch};
use crate::mirror::mirror;
use crate::space::{BlockId, Offset};

/// Slots beyond `max_blocks`, which stand in for the first that retire.
const SPARE_SLOTS: usize = 16;
/// Fewer slots than this are not worth giving back.
const LEAST_SHED: usize = 4096;

/// One more than the highest index that a table of `max_blocks` gives.
pub(crate) const fn slot_count(max_blocks: usize) -> usize {
    max_blocks + SPARE_SLOTS + 1
}

/// A handle without its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) index: SlotIndex,
    version: u32,
}

impl Key {
    #[inline]
    pub(crate) fn of<T: ?Sized>(handle: Handle<T>) -> Self {
        let bits = handle.to_bits();
        Self {
            index: SlotIndex(bits as u32),
            version: (bits >> u32::BITS) as u32,
        }
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        u64::from(self.version) << u32::BITS | u64::from(self.index.0)
    }

    #[inline]
    pub(crate) fn handle<T: ?Sized>(self) -> Handle<T> {
        Handle::with_odd_generation(self.bits())
    }

    /// Only for a key that names a slot.
    #[inline]
    pub(crate) fn id(self) -> BlockId {
        self.index.id()
    }
}

/// The versions that a slot goes through, in steps of two. They may wrap on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Versions {
    pub(crate) first: u32,
    /// A slot retires with this version, so that no stale handle comes back to life.
    pub(crate) last: u32,
}

impl Versions {
    /// Without a seed, each call gives another start.
    pub(crate) fn from_seed(seed: Option<u32>) -> Self {
        static UNSEEDED: AtomicU32 = AtomicU32::new(0);
        match seed.map(salt_of) {
            Some(salt) => Self {
                first: salt + 1,
                last: salt.wrapping_sub(1),
            },
            // Counting down keeps clear of the small seeds that people choose. Slotmap takes a
            // version of 2^31 or more for an old one, so these start low and end below that.
            None => Self {
                first: salt_of(!UNSEEDED.fetch_add(1, Relaxed)) >> 4 | 1,
                last: i32::MAX as u32,
            },
        }
    }

    pub(super) fn age(self, version: u32) -> u32 {
        version.wrapping_sub(self.first)
    }

    /// Whether a free slot of this version may be forgotten, for later slots to start at or above
    /// it. One in the second half of its life would shorten theirs, and a retired one would revive.
    pub(super) fn is_young(self, version: u32) -> bool {
        self.age(version | 1) < self.age(self.last) / 2
    }
}

pub(super) struct Table {
    slots: Array<PackedSlot>,
    versions: Versions,
    /// The version that a slot past the end starts with.
    fresh_version: u32,
    vacant: SlotIndex,
    /// The slots of live and of parked blocks.
    taken: usize,
    max_blocks: usize,
}

mirror!(Table {
    mirror: slots;
    clone: versions, fresh_version, vacant, taken, max_blocks;
});

impl Table {
    pub(super) fn new(max_blocks: usize, versions: Versions) -> Result<Self, Error> {
        let mut slots = Array::with_capacity(slot_count(max_blocks))?;
        slots.reserve_one()?;
        slots.push(PackedSlot::vacant(versions.first, SlotIndex::NONE));
        Ok(Self {
            slots,
            versions,
            fresh_version: versions.first,
            vacant: SlotIndex::NONE,
            taken: 0,
            max_blocks,
        })
    }

    /// The key's slot, which the caller must still see to be of a live kind.
    #[inline]
    pub(super) fn get(&self, key: Key) -> Option<Slot> {
        let slot = self.slots.get(key.index.0 as usize)?;
        (slot.version() | 1 == key.version).then(|| slot.unpack())
    }

    /// The key's slot, if its kind is wanted.
    #[inline]
    pub(super) fn get_as(&self, key: Key, wanted: Wanted<impl Fn(Kind) -> bool>) -> Option<Slot> {
        (self.slots.get(key.index.0 as usize)?).unpack_as(key.version, &wanted)
    }

    /// Like [`get_as`](Self::get_as), but it overlooks blocks that are special or very long.
    #[inline]
    pub(super) fn get_common(
        &self,
        key: Key,
        wanted: &Wanted<impl Fn(Kind) -> bool>,
    ) -> Option<Slot> {
        (self.slots.get(key.index.0 as usize)?).unpack_common(key.version, wanted)
    }

    #[inline]
    pub(super) fn slot(&self, index: SlotIndex) -> Slot {
        self.packed(index).unpack()
    }

    #[inline]
    fn packed(&self, index: SlotIndex) -> &PackedSlot {
        &self.slots[index.0 as usize]
    }

    #[inline]
    pub(super) fn slot_mut(&mut self, index: SlotIndex) -> &mut PackedSlot {
        &mut self.slots[index.0 as usize]
    }

    #[inline]
    pub(super) fn key(&self, index: SlotIndex) -> Key {
        let version = self.packed(index).version() | 1;
        Key { index, version }
    }

    #[inline]
    pub(super) fn set_special(&mut self, index: SlotIndex, special: bool) {
        self.slot_mut(index).set_special(special);
    }

    #[inline]
    pub(super) fn can_renew(&self, key: Key) -> bool {
        key.version != self.versions.last
    }

    /// Makes the key stale, and puts its slot at the head of `list`.
    #[inline]
    pub(super) fn push(&mut self, list: &mut SlotIndex, key: Key) {
        let slot = self.slot_mut(key.index);
        let next = core::mem::replace(list, key.index);
        slot.renew(key.version.wrapping_add(2), next);
    }

    /// Makes the slot at the head of `list` live. Its offset is as it was.
    #[inline]
    pub(super) fn pop(&mut self, list: &mut SlotIndex, label: Label) -> Option<(Key, Offset)> {
        let index = *list;
        let slot = self.slots.get_mut(index.0 as usize)?;
        *list = slot.link();
        slot.set_label(label);
        let version = slot.version();
        Some((Key { index, version }, slot.offset))
    }

    /// Makes the slot at the head of `list` vacant.
    #[inline]
    pub(super) fn vacate_first(&mut self, list: &mut SlotIndex) -> Option<SlotIndex> {
        let index = *list;
        let slot = self.slots.get_mut(index.0 as usize)?;
        *list = slot.link();
        slot.link_to(core::mem::replace(&mut self.vacant, index));
        self.taken -= 1;
        Some(index)
    }

    pub(super) fn list(&self, head: SlotIndex) -> impl Iterator<Item = SlotIndex> {
        let is_slot = |index: &SlotIndex| *index != SlotIndex::NONE;
        core::iter::successors(Some(head).filter(is_slot), move |&index| {
            Some(self.packed(index).link()).filter(is_slot)
        })
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.taken == self.max_blocks
            || !self.has_vacant() && self.slots.len() == self.slots.capacity()
    }

    #[inline]
    pub(super) fn has_vacant(&self) -> bool {
        self.vacant != SlotIndex::NONE
    }

    /// The slot that the next insertion takes, if one is ready.
    #[inline]
    pub(super) fn next_vacant(&self) -> Option<SlotIndex> {
        (self.has_vacant() && self.taken < self.max_blocks).then_some(self.vacant)
    }

    /// Starts to load the first vacant slot, and returns it.
    #[inline]
    pub(super) fn prefetch_vacant(&self) -> Option<SlotIndex> {
        let slot = self.slots.get(self.vacant.0 as usize)?;
        prefetch(core::ptr::from_ref(slot).cast());
        Some(self.vacant)
    }

    /// Adds a vacant slot at the end.
    #[inline]
    pub(super) fn extend(&mut self) -> Result<(), Error> {
        self.slots.reserve_one()?;
        let index = SlotIndex(self.slots.len() as u32);
        self.slots.push(PackedSlot::vacant(
            self.fresh_version,
            core::mem::replace(&mut self.vacant, index),
        ));
        Ok(())
    }

    /// A slot is vacant, and the table is not full.
    #[inline(always)]
    pub(super) fn insert(&mut self, offset: Offset, label: Label) -> Key {
        debug_assert!(self.has_vacant() && !self.is_full());
        let index = self.vacant;
        let slot = &mut self.slots[index.0 as usize];
        self.vacant = slot.link();
        slot.set_label(label);
        slot.offset = offset;
        self.taken += 1;
        let version = slot.version();
        Key { index, version }
    }

    #[inline]
    pub(super) fn remove(&mut self, key: Key) {
        self.taken -= 1;
        if self.can_renew(key) {
            let mut vacant = self.vacant;
            self.push(&mut vacant, key);
            self.vacant = vacant;
        } else {
            self.slot_mut(key.index).link_to(SlotIndex::NONE);
        }
    }

    /// Cuts the vacant slots off the end, if they are many, and returns the first that is gone.
    /// No block is parked.
    ///
    /// Slots added later start above all of their versions.
    pub(super) fn shed(&mut self) -> Option<SlotIndex> {
        let versions = self.versions;
        let stays =
            |slot: &PackedSlot| slot.unpack().is_live() || !versions.is_young(slot.version());
        let len = self.slots.iter().rposition(stays).unwrap_or(0) + 1;
        if self.slots.len() - len < LEAST_SHED {
            return None;
        }
        let shed = self.slots[len..].iter().map(|slot| slot.version());
        let newest = shed.chain([self.fresh_version]);
        self.fresh_version = newest.max_by_key(|&version| versions.age(version))?;

        let mut next = core::mem::replace(&mut self.vacant, SlotIndex::NONE);
        while next != SlotIndex::NONE {
            let index = next;
            next = self.packed(index).link();
            if (index.0 as usize) < len {
                let next = core::mem::replace(&mut self.vacant, index);
                self.slot_mut(index).link_to(next);
            }
        }
        self.slots.truncate(len);
        self.slots.trim(usize::MAX);
        Some(SlotIndex(len as u32))
    }

    /// The versions of the slots, and the one that a slot past the end starts with.
    #[cfg(feature = "std")]
    pub(super) fn versions(&self) -> (Versions, u32) {
        (self.versions, self.fresh_version)
    }

    #[cfg(feature = "std")]
    pub(super) fn set_fresh_version(&mut self, version: u32) {
        self.fresh_version = version;
    }

    /// Adds a slot at the end that is on no list, like one that has retired.
    #[cfg(feature = "std")]
    pub(super) fn extend_unlisted(&mut self, version: u32) -> Result<(), Error> {
        self.slots.reserve_one()?;
        self.slots
            .push(PackedSlot::vacant(version, SlotIndex::NONE));
        Ok(())
    }

    /// Makes a slot that is on no list the one that the next insertion takes.
    #[cfg(feature = "std")]
    pub(super) fn take_next(&mut self, index: SlotIndex) {
        let next = core::mem::replace(&mut self.vacant, index);
        self.slot_mut(index).link_to(next);
    }

    /// The slots of the live blocks.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Key, Slot)> {
        let slots = (0..).zip(&*self.slots).map(|(index, slot)| {
            let (index, version) = (SlotIndex(index), slot.version() | 1);
            (Key { index, version }, slot.unpack())
        });
        slots.filter(|(_, slot)| slot.is_live())
    }

    /// Every index that a block has had. The iterator does not borrow the table.
    pub(super) fn indices(&self) -> impl Iterator<Item = SlotIndex> + use<> {
        (1..self.slots.len() as u32).map(SlotIndex)
    }

    pub(super) fn taken(&self) -> usize {
        self.taken
    }

    pub(super) fn max_blocks(&self) -> usize {
        self.max_blocks
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.slots.reserved_bytes()
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.slots.footprint_bytes()
    }
}
