//! The table that turns a handle into an offset. It is reserved once and never moves.
//!
//! A slot and the space's record of the same block share an index, so neither points to the other.

#![forbid(unsafe_code)]

use core::hint::black_box;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use slotmap::{DefaultKey, Key as _, KeyData, SlotMap};

use super::types::TypeIndex;
use crate::error::Error;
use crate::fallible::try_vec;
use crate::handle::{Handle, salt_of};
use crate::space::{BlockId, Offset, Tag};

/// With slotmap's version, 16 bytes.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(super) struct Slot {
    /// Where the contents start.
    pub(super) offset: Offset,
    /// The count of elements, above 16 bits of type index.
    contents: u64,
}

const SLOT_BYTES: usize = size_of::<Slot>() + size_of::<u32>();

impl Slot {
    /// Only a slice of zero-size elements can reach this.
    pub(super) const MAX_COUNT: u64 = u64::MAX >> u16::BITS;

    #[inline(always)]
    pub(super) fn new(offset: Offset, kind: TypeIndex, count: usize) -> Self {
        Self {
            offset,
            contents: (count as u64) << u16::BITS | u64::from(kind.0),
        }
    }

    #[inline(always)]
    pub(super) fn set_contents(&mut self, kind: TypeIndex, count: usize) {
        self.contents = Self::new(Offset(0), kind, count).contents;
    }

    #[inline(always)]
    pub(super) fn kind(self) -> TypeIndex {
        TypeIndex(self.contents as u16)
    }

    #[inline(always)]
    pub(super) fn count(self) -> usize {
        (self.contents >> u16::BITS) as usize
    }
}

/// A handle as the table sees it: with no type, and without the heap's offset to the version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(DefaultKey);

impl Key {
    /// Slotmap's first index is 1.
    const INDEX_TO_ID: u32 = BlockId::FIRST.0 - 1;

    #[inline(always)]
    pub(super) fn of(id: BlockId, tag: Tag) -> Self {
        Self::from_bits(u64::from(tag.0) << 32 | u64::from(id.0 - Self::INDEX_TO_ID))
    }

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        Self(KeyData::from_ffi(bits).into())
    }

    #[inline(always)]
    fn bits(self) -> u64 {
        self.0.data().as_ffi()
    }

    /// Only for a key that names a slot.
    #[inline(always)]
    pub(super) fn id(self) -> BlockId {
        BlockId(self.bits() as u32 + Self::INDEX_TO_ID)
    }

    #[inline(always)]
    pub(super) fn tag(self) -> Tag {
        Tag((self.bits() >> 32) as u32)
    }
}

/// On the upper half alone, so that the load of a slot does not wait for the sum.
#[inline(always)]
fn add_to_version(bits: u64, addend: u32) -> u64 {
    u64::from(((bits >> 32) as u32).wrapping_add(addend)) << 32 | u64::from(bits as u32)
}

pub(super) struct Table {
    slots: SlotMap<DefaultKey, Slot>,
    /// Added to the version of a key to make a handle. It is even.
    salt: u32,
    max_blocks: usize,
    /// `max_blocks`, less the slots that have retired.
    usable: usize,
    /// A slot retires with this version, since the next would wrap and revive old handles.
    pub(super) last_tag: Tag,
}

impl Table {
    pub(super) fn new(max_blocks: usize, seed: Option<u32>) -> Result<Self, Error> {
        static HEAPS_BUILT: AtomicU32 = AtomicU32::new(0);
        // Counting down keeps clear of the small seeds that people choose.
        let seed = seed.unwrap_or_else(|| !HEAPS_BUILT.fetch_add(1, Relaxed));
        let salt = salt_of(seed);

        // `SlotMap::new` takes one slot and aborts if it cannot, so see first that one is there.
        drop(black_box(try_vec::<[u32; SLOT_BYTES / 4]>(1)?));
        let mut slots = SlotMap::new();
        let requested = max_blocks.saturating_mul(SLOT_BYTES);
        slots
            .try_reserve(max_blocks)
            .map_err(|_| Error::SystemMemory { requested })?;
        Ok(Self {
            slots,
            salt,
            max_blocks,
            usable: max_blocks,
            last_tag: Tag(u32::MAX),
        })
    }

    #[inline(always)]
    pub(super) fn key<T: ?Sized>(&self, handle: Handle<T>) -> Key {
        Key::from_bits(add_to_version(handle.to_bits(), self.salt.wrapping_neg()))
    }

    #[inline(always)]
    pub(super) fn handle<T: ?Sized>(&self, key: Key) -> Handle<T> {
        KeyData::from_ffi(self.handle_bits(key)).into()
    }

    #[inline(always)]
    pub(super) fn handle_bits(&self, key: Key) -> u64 {
        add_to_version(key.bits(), self.salt)
    }

    #[inline(always)]
    pub(super) fn get(&self, key: Key) -> Option<Slot> {
        self.slots.get(key.0).copied()
    }

    /// Panics unless `key` names a slot.
    #[inline(always)]
    pub(super) fn slot(&self, key: Key) -> Slot {
        self.slots[key.0]
    }

    /// Panics unless `key` names a slot.
    #[inline(always)]
    pub(super) fn slot_mut(&mut self, key: Key) -> &mut Slot {
        &mut self.slots[key.0]
    }

    /// The table must not be full: slotmap would grow, and move.
    #[inline(always)]
    pub(super) fn insert(&mut self, slot: Slot) -> Key {
        debug_assert!(!self.is_full());
        Key(self.slots.insert(slot))
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, key: Key) {
        if self.can_renew(key) {
            self.slots.remove(key.0);
        } else {
            self.slots.detach(key.0);
            self.usable -= 1;
        }
    }

    #[inline(always)]
    pub(super) fn can_renew(&self, key: Key) -> bool {
        key.tag() != self.last_tag
    }

    /// Gives the slot its next version. Slotmap reuses the slot that it freed last.
    #[inline(always)]
    pub(super) fn renew(&mut self, key: Key, slot: Slot) -> Key {
        self.slots.remove(key.0);
        let renewed = Key(self.slots.insert(slot));
        debug_assert_eq!(renewed.id(), key.id());
        renewed
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Key, Slot)> {
        self.slots.iter().map(|(key, &slot)| (Key(key), slot))
    }

    /// Counts the slots of parked blocks too.
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.slots.len() == self.usable
    }

    pub(super) fn max_blocks(&self) -> usize {
        self.max_blocks
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        (self.slots.capacity() + 1) * SLOT_BYTES
    }
}
