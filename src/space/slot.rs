//! The 16 bytes that the table keeps for each block, and the key that names them.
//!
//! | slot | generation | next 32 bits | size | offset |
//! |---|---|---|---|---|
//! | live | odd | type tag and flags | of the contents | of the block |
//! | free | even | the next slot of its free list | of the range that it keeps, or zero | of that range |
//!
//! An *ordinary* block has no flag. One comparison then checks its generation, type and flags.

use core::ops::BitOr;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::capacity::Grain;
use super::units::{Align, Granule, Offset, Request, Units};
use crate::handle::{Handle, salt_of};

/// The low half of a handle's bits. Blocks count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SlotIndex(pub(crate) u32);

impl SlotIndex {
    /// Ends a list. No table reaches it, so one check finds both a slot and the end.
    pub(crate) const NONE: Self = Self(u32::MAX);

    #[cfg(feature = "sync")]
    #[inline]
    pub(crate) fn of<T: ?Sized>(handle: Handle<T>) -> Self {
        Key::of(handle).index
    }

    #[inline]
    pub(crate) fn get(self) -> usize {
        self.0 as usize
    }
}

/// A handle without its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) index: SlotIndex,
    /// It is odd.
    pub(crate) generation: u32,
}

impl Key {
    pub(crate) const NULL: Self = Self {
        index: SlotIndex::NONE,
        generation: 1,
    };

    #[inline]
    pub(crate) fn of<T: ?Sized>(handle: Handle<T>) -> Self {
        let bits = handle.to_bits();
        Self {
            index: SlotIndex(bits as u32),
            generation: (bits >> u32::BITS) as u32,
        }
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        u64::from(self.generation) << u32::BITS | u64::from(self.index.0)
    }

    #[inline]
    pub(crate) fn handle<T: ?Sized>(self) -> Handle<T> {
        Handle::with_odd_generation(self.bits())
    }
}

/// The generations that a slot's blocks have, in steps of two. They may wrap on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Generations {
    pub(crate) first: u32,
    /// A slot retires here, so that no stale handle comes back to life.
    pub(crate) last: u32,
}

impl Generations {
    /// Without a seed, each call gives another start.
    pub(crate) fn from_seed(seed: Option<u32>) -> Self {
        static UNSEEDED: AtomicU32 = AtomicU32::new(0);
        match seed.map(salt_of) {
            Some(salt) => Self {
                first: salt + 1,
                last: salt.wrapping_sub(1),
            },
            // Counting down keeps clear of the small seeds that people choose. Slotmap takes a
            // generation of 2^31 or more for an old one, so these start low and end below that.
            None => Self {
                first: salt_of(!UNSEEDED.fetch_add(1, Relaxed)) >> 4 | 1,
                last: i32::MAX as u32,
            },
        }
    }

    #[inline]
    pub(super) fn age(self, generation: u32) -> u32 {
        generation.wrapping_sub(self.first)
    }
}

/// What a block holds. The numbers belong to the space's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub(crate) u16);

/// What is unusual about a block. The low bits are its alignment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u16);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    pub(super) const ALL: Self = Self(u16::MAX);
    const ALIGN: u16 = 0x1F;
    /// It has no range. Its size may count elements that take no room.
    pub(crate) const EMPTY: Self = Self(1 << 5);
    /// It belongs to the pinned region, so its range is never part of the space.
    pub(crate) const OUTSIDE: Self = Self(1 << 6);
    /// Its range has a red zone as long as its alignment before the contents, and one unit after.
    pub(crate) const RED_ZONES: Self = Self(1 << 7);
    /// The side table counts its pins.
    pub(crate) const PINNED: Self = Self(1 << 8);
    /// The side table has the high bits of its size.
    pub(super) const HUGE: Self = Self(1 << 9);
    /// The planner wants to hear of writes to it.
    pub(crate) const WATCHED: Self = Self(1 << 10);
    /// Its range is in the list of the pinned end.
    pub(crate) const PINNED_END: Self = Self(1 << 11);
    /// It is a list with spare room. These bits are its [`Grain`].
    pub(crate) const SPARE: Self = Self(u16::MAX << Self::GRAIN_SHIFT);
    const GRAIN_SHIFT: u32 = u16::BITS - Grain::BITS;

    #[inline]
    pub(crate) const fn grain(self) -> Grain {
        Grain((self.0 >> Self::GRAIN_SHIFT) as u8)
    }

    #[inline]
    pub(crate) const fn with_grain(self, Grain(grain): Grain) -> Self {
        Self(self.0 & !Self::SPARE.0 | (grain as u16) << Self::GRAIN_SHIFT)
    }

    #[inline]
    pub(crate) const fn aligned(align: Align) -> Self {
        Self(align.0 as u16)
    }

    #[inline]
    pub(crate) const fn align(self) -> Align {
        Align((self.0 & Self::ALIGN) as u8)
    }

    #[inline]
    pub(crate) const fn aligned_like(self, other: Self) -> Self {
        Self(self.0 & !Self::ALIGN | other.0 & Self::ALIGN)
    }

    /// Whether it has any of `flags`.
    #[inline]
    pub(crate) const fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }

    #[inline]
    pub(crate) const fn with(self, flags: Self, on: bool) -> Self {
        Self(self.0 & !flags.0 | if on { flags.0 } else { 0 })
    }

    /// Whether such a block is in the space's list.
    #[inline]
    pub(crate) fn is_placed(self) -> bool {
        !self.has(Self::EMPTY | Self::OUTSIDE | Self::PINNED_END)
    }
}

impl BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// All that the table knows of a block, but for where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// Of the contents, in the granule's measure.
    pub(crate) size: u64,
    pub(crate) tag: Tag,
    pub(crate) flags: Flags,
}

impl Header {
    pub(crate) const MAX_SIZE: u64 = (1 << 48) - 1;

    /// The units that its contents take, with their spare room.
    #[inline]
    pub(crate) fn capacity(self, granule: Granule) -> Units {
        self.flags.grain().capacity(granule.holding(self.size))
    }

    /// The range that the block takes.
    #[inline]
    pub(crate) fn request(self, granule: Granule) -> Request {
        let mut len = self.capacity(granule);
        if self.flags.has(Flags::EMPTY) {
            len = Units::ZERO;
        } else if self.flags.has(Flags::RED_ZONES) {
            len = len.saturating_add(self.lead() + Units(1));
        }
        let align = self.flags.align();
        Request { len, align }
    }

    /// From the start of the block to that of its contents.
    #[inline]
    pub(crate) fn lead(self) -> Units {
        match cfg!(feature = "debug") && self.flags.has(Flags::RED_ZONES) {
            true => self.flags.align().units(),
            false => Units::ZERO,
        }
    }
}

/// A live block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    /// Where its contents start.
    pub(crate) offset: Offset,
    pub(crate) header: Header,
}

/// A slot as it is stored. Zeroes are a free slot that keeps no range.
pub(super) type SlotBits = [u64; 2];

/// The place of a word's low half in memory.
const LOW: usize = cfg!(target_endian = "big") as usize;

/// A view of a slot's fields.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    /// The generation, and above it the tag and the flags, or the link.
    pub(super) head: u64,
    pub(super) size: u32,
    pub(super) offset: Offset,
}

impl Slot {
    #[inline]
    pub(super) fn live_head(generation: u32, tag: Tag, flags: Flags) -> u64 {
        u64::from(generation) | u64::from(tag.0) << 32 | u64::from(flags.0) << 48
    }

    /// Makes it a free slot whose next block gets `generation`.
    #[inline]
    pub(super) fn set_free(bits: &mut SlotBits, generation: u32, next: SlotIndex) {
        let halves = bytemuck::cast_mut::<u64, [u32; 2]>(&mut bits[0]);
        (halves[LOW], halves[1 - LOW]) = (generation.wrapping_sub(1), next.0);
    }

    /// What [`set_free`](Self::set_free) was given. One load of both halves would wait for their stores.
    #[inline]
    pub(super) fn load_free(bits: &SlotBits) -> (u32, SlotIndex) {
        let halves = bytemuck::cast_ref::<u64, [u32; 2]>(&bits[0]);
        (halves[LOW] | 1, SlotIndex(halves[1 - LOW]))
    }

    #[inline]
    pub(super) fn load(bits: &SlotBits) -> Self {
        let [size, offset] = bytemuck::cast_ref::<u64, [u32; 2]>(&bits[1]);
        Self {
            head: bits[0],
            size: *size,
            offset: Offset(*offset),
        }
    }

    #[inline]
    pub(super) fn set_size(bits: &mut SlotBits, size: u32) {
        bytemuck::cast_mut::<u64, [u32; 2]>(&mut bits[1])[0] = size;
    }

    #[inline]
    pub(super) fn set_offset(bits: &mut SlotBits, offset: Offset) {
        bytemuck::cast_mut::<u64, [u32; 2]>(&mut bits[1])[1] = offset.0;
    }

    #[inline]
    pub(super) fn is_live(self) -> bool {
        self.head & 1 == 1
    }

    /// Whether it is free and keeps the range of its last block.
    #[inline]
    pub(super) fn is_cached(self) -> bool {
        !self.is_live() && self.size != 0
    }

    /// Whether it has the block of this generation, and of the `tag` if one is given, with no flag but those
    /// `tolerated`.
    #[inline]
    pub(super) fn holds(self, generation: u32, tag: Option<Tag>, tolerated: Flags) -> bool {
        let others = Self::live_head(0, Tag(0), Flags(!tolerated.0));
        match tag {
            Some(tag) => {
                self.head & !Self::live_head(0, Tag(0), tolerated)
                    == Self::live_head(generation, tag, Flags::NONE)
            }
            None => self.head as u32 == generation && self.head & others == 0,
        }
    }

    /// That of its block, or of its next one.
    #[inline]
    pub(super) fn generation(self) -> u32 {
        self.head as u32 | 1
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        Tag((self.head >> 32) as u16)
    }

    /// A cached range has none.
    #[inline]
    pub(super) fn flags(self) -> Flags {
        Flags((self.head >> 48) as u16 * u16::from(self.is_live()))
    }

    /// The block that it [`holds`](Self::holds), as if that had neither red zones nor a huge size.
    #[inline]
    pub(super) fn block(self, tag: Option<Tag>, tolerated: Flags) -> Block {
        Block {
            offset: self.offset,
            header: Header {
                size: self.size.into(),
                tag: tag.unwrap_or(self.tag()),
                flags: Flags((self.head >> 48) as u16 & tolerated.0),
            },
        }
    }

    #[inline]
    pub(super) fn link(self) -> SlotIndex {
        SlotIndex((self.head >> 32) as u32)
    }
}
