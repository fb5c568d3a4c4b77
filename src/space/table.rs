//! The handle table: three columns, which are reserved once and never move.
//!
//! | column | bytes | touched by |
//! |---|---|---|
//! | slots | 16 | every call |
//! | links to the neighbours in address order | 8 | calls that split, merge or move |
//! | side table | 4 | only blocks that are pinned, or of 4 GiB and more |

use core::ops::Range;

use super::free_lists::{FreeLists, most_listed};
use super::slot::{Block, Flags, Generations, Header, Key, Slot, SlotBits, SlotIndex, Tag};
use super::slot_pool::{PAGE_SLOTS, SlotPool};
use super::units::{Extent, Granule, Offset, Request};
use crate::error::Error;
use crate::memory::{Array, page_bytes};

/// Slots that stand in for the first that retire.
const SPARE_SLOTS: usize = 16;

/// So many pages of slots take 96 KiB.
const PAGES_TRIMMED_TOGETHER: usize = 64;

/// The places in an entry of the side table.
const PINS: usize = 0;
const HIGH_SIZE: usize = 1;

/// One more than the highest index that a table of `max_blocks` gives.
pub(crate) fn slot_count(max_blocks: usize) -> usize {
    (1 + max_blocks + most_listed(max_blocks) + SPARE_SLOTS).next_multiple_of(PAGE_SLOTS)
}

/// How far a trim of the table has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Trimmed {
    /// The pages of slots from this one up are done,
    above: usize,
    /// and so many of them were given back.
    discarded: usize,
}

impl Trimmed {
    pub(crate) const NOTHING: Self = Self {
        above: usize::MAX,
        discarded: 0,
    };
}

pub(crate) struct Table {
    pub(super) slots: Array<SlotBits>,
    pub(super) links: Array<[u32; 2]>,
    /// An entry means something only while a flag of its slot says so.
    pub(super) side: Array<[u16; 2]>,
    pub(super) pool: SlotPool,
    pub(super) lists: FreeLists,
    pub(super) generations: Generations,
    pub(super) granule: Granule,
    /// How often an entry of the side table has come into use.
    pub(super) side_uses: usize,
}

/// Look-up.
impl Table {
    /// The key's block, if it is live, has the `tag` if one is given, and has no flag but those `tolerated`.
    /// Its offset and size allow for neither red zones nor [`Flags::HUGE`].
    #[inline]
    pub(crate) fn get_within(&self, key: Key, tag: Option<Tag>, tolerated: Flags) -> Option<Block> {
        let slot = Slot::load(self.slots.get(key.index.get())?);
        (slot.holds(key.generation, tag, tolerated)).then_some(slot.block(tag, tolerated))
    }

    /// The key's block, if it is live, and has the `tag` if one is given.
    #[inline]
    pub(crate) fn get(&self, key: Key, tag: Option<Tag>) -> Option<Block> {
        let slot = Slot::load(self.slots.get(key.index.get())?);
        let mut block = slot.block(tag, Flags::NONE);
        if !slot.holds(key.generation, tag, Flags::NONE) {
            // A call here would take registers from the caller's loop.
            core::hint::cold_path();
            slot.holds(key.generation, tag, Flags::ALL).then_some(())?;
            let Block { offset, header } = &mut block;
            header.flags = slot.block(tag, Flags::ALL).header.flags;
            if header.flags.has(Flags::HUGE) {
                header.size |= u64::from(self.side.get(key.index.get())?[HIGH_SIZE]) << u32::BITS;
            }
            *offset = *offset + header.lead();
        }
        Some(block)
    }

    /// Whether the key's block is live, and has a range in the space's list.
    pub(crate) fn is_placed(&self, key: Key) -> bool {
        (self.get(key, None)).is_some_and(|block| block.header.flags.is_placed())
    }

    /// The block of a live slot.
    #[inline]
    pub(crate) fn block(&self, index: SlotIndex) -> Block {
        let header = self.header(index);
        let offset = self.slot(index).offset + header.lead();
        Block { offset, header }
    }

    #[inline]
    pub(crate) fn header(&self, index: SlotIndex) -> Header {
        let slot = self.slot(index);
        let (tag, flags, mut size) = (slot.tag(), slot.flags(), u64::from(slot.size));
        if flags.has(Flags::HUGE) {
            size |= u64::from(self.side[index.get()][HIGH_SIZE]) << u32::BITS;
        }
        Header { size, tag, flags }
    }

    #[inline]
    pub(crate) fn flags(&self, index: SlotIndex) -> Flags {
        self.slot(index).flags()
    }

    /// The range of a live block, or the one that a free slot keeps.
    #[inline]
    pub(crate) fn extent(&self, index: SlotIndex) -> Extent {
        Extent::at(self.slot(index).offset, self.request(index).len)
    }

    #[inline]
    pub(crate) fn request(&self, index: SlotIndex) -> Request {
        let slot = self.slot(index);
        if slot.flags() == Flags::NONE {
            return Request::unaligned(self.granule.holding(slot.size.into()));
        }
        self.unusual_request(index)
    }

    /// The flags, the range and the request of a live block.
    #[inline]
    pub(crate) fn placement(&self, index: SlotIndex) -> (Flags, Extent, Request) {
        let (slot, request) = (self.slot(index), self.request(index));
        (slot.flags(), Extent::at(slot.offset, request.len), request)
    }

    #[inline(never)]
    fn unusual_request(&self, index: SlotIndex) -> Request {
        self.header(index).request(self.granule)
    }

    /// The key of a live slot.
    #[inline]
    pub(crate) fn key(&self, index: SlotIndex) -> Key {
        let generation = self.slot(index).generation();
        Key { index, generation }
    }

    pub(crate) fn pins(&self, index: SlotIndex) -> u16 {
        match self.flags(index).has(Flags::PINNED) {
            true => self.side[index.get()][PINS],
            false => 0,
        }
    }

    /// The live block with the lowest slot above `index`. It skips the pages that have none.
    pub(crate) fn next_live(&self, SlotIndex(index): SlotIndex) -> Option<Key> {
        let mut index = (index as usize).checked_add(1)?;
        while index < self.slots.len() {
            if index.is_multiple_of(PAGE_SLOTS) && !self.pool.is_in_use(index / PAGE_SLOTS) {
                index += PAGE_SLOTS;
            } else if Slot::load(&self.slots[index]).is_live() {
                return Some(self.key(SlotIndex(index as u32)));
            } else {
                index += 1;
            }
        }
        None
    }

    /// The live blocks, in the order of their slots.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, Block)> {
        let pages = (0..self.slots.len() / PAGE_SLOTS).filter(|&page| self.pool.is_in_use(page));
        let slots = pages.flat_map(|page| page * PAGE_SLOTS..(page + 1) * PAGE_SLOTS);
        (slots.map(|index| SlotIndex(index as u32)))
            .filter(|&index| self.slot(index).is_live())
            .map(|index| (self.key(index), self.block(index)))
    }

    /// Every live block's index is below this.
    #[inline]
    pub(crate) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    /// The number of live blocks.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.lists.live as usize
    }

    #[cfg(feature = "sync")]
    pub(crate) fn max_blocks(&self) -> usize {
        self.lists.max_live as usize
    }

    pub(crate) fn generations(&self) -> Generations {
        self.generations
    }

    #[inline]
    pub(crate) fn granule(&self) -> Granule {
        self.granule
    }

    #[inline]
    pub(super) fn slot(&self, index: SlotIndex) -> Slot {
        Slot::load(&self.slots[index.get()])
    }
}

/// Changes to live slots.
impl Table {
    #[inline(always)]
    pub(super) fn set(&mut self, key: Key, Header { size, tag, flags }: Header, start: Offset) {
        let high_size = (size >> u32::BITS) as u16;
        if high_size != 0 {
            self.side[key.index.get()][HIGH_SIZE] = high_size;
            self.side_uses += 1;
        }
        let bits = &mut self.slots[key.index.get()];
        bits[0] = Slot::live_head(key.generation, tag, flags.with(Flags::HUGE, high_size != 0));
        Slot::set_size(bits, size as u32);
        Slot::set_offset(bits, start);
    }

    #[inline]
    pub(super) fn set_start(&mut self, index: SlotIndex, start: Offset) {
        Slot::set_offset(&mut self.slots[index.get()], start);
    }

    pub(super) fn set_flag(&mut self, index: SlotIndex, flag: Flags, on: bool) {
        let slot = self.slot(index);
        let flags = slot.flags().with(flag, on);
        self.slots[index.get()][0] = Slot::live_head(slot.generation(), slot.tag(), flags);
    }

    pub(super) fn set_pins(&mut self, index: SlotIndex, pins: u16) {
        self.side_uses += usize::from(pins == 1);
        self.side[index.get()][PINS] = pins;
        self.set_flag(index, Flags::PINNED, pins > 0);
    }
}

/// Memory.
impl Table {
    pub(super) fn new(
        max_blocks: usize,
        generations: Generations,
        granule: Granule,
    ) -> Result<Self, Error> {
        let slots = slot_count(max_blocks);
        let mut table = Self {
            slots: Array::with_capacity(slots)?,
            links: Array::with_capacity(slots)?,
            side: Array::with_capacity(slots)?,
            pool: SlotPool::new(slots / PAGE_SLOTS, generations.first)?,
            lists: FreeLists::new(max_blocks),
            generations,
            granule,
            side_uses: 0,
        };
        table.reserve_for(PAGE_SLOTS)?;
        table.set_len(PAGE_SLOTS);
        Ok(table)
    }

    pub(super) fn reserve_for(&mut self, slots: usize) -> Result<(), Error> {
        self.slots.reserve_for(slots)?;
        self.links.reserve_for(slots)?;
        self.side.reserve_for(slots)
    }

    /// No slot past the end is live, so growing writes nothing.
    pub(super) fn set_len(&mut self, slots: usize) {
        self.slots.set_len(slots);
        self.links.set_len(slots);
        self.side.set_len(slots);
    }

    /// Gives back the memory of the next few pages that are not in use, from the top down. Returns where
    /// to go on, unless it has reached the bottom. `tell` hears of each run of slots that went.
    pub(super) fn trim_part(
        &mut self,
        Trimmed {
            above,
            mut discarded,
        }: Trimmed,
        mut tell: impl FnMut(Range<usize>),
    ) -> Option<Trimmed> {
        // So many pages of slots have a whole number of the system's pages in both columns.
        let group = (page_bytes() / (PAGE_SLOTS * size_of::<[u32; 2]>())).max(1);
        let (pages, part) = (
            self.slots.len() / PAGE_SLOTS,
            group.max(PAGES_TRIMMED_TOGETHER),
        );
        let top = above.min(pages);
        let bottom = (top - 1) / part * part;
        let mut end = top;
        for start in (bottom..=top)
            .rev()
            .filter(|&page| page == bottom || self.pool.is_in_use(page - 1))
        {
            let run = start.next_multiple_of(group)..end / group * group;
            let slots = run.start * PAGE_SLOTS..run.end * PAGE_SLOTS;
            if end == pages {
                self.slots.set_len(start * PAGE_SLOTS);
                self.slots.trim(0);
                self.links.set_len(start * PAGE_SLOTS);
                self.links.trim(0);
                self.side.set_len(start * PAGE_SLOTS);
                self.side.trim(0);
                if start < end {
                    tell(slots.start..end.next_multiple_of(part) * PAGE_SLOTS);
                }
            } else if !run.is_empty()
                && self.slots.discard(slots.clone())
                && self.links.discard(slots.clone())
            {
                tell(slots);
                discarded += run.len();
            }
            end = start.saturating_sub(1);
        }
        let earlier = if bottom > 0 {
            self.pool.discarded_pages
        } else {
            0
        };
        self.pool.discarded_pages = discarded.max(earlier).min(self.slots.len() / PAGE_SLOTS);
        (bottom > 0).then_some(Trimmed {
            above: bottom,
            discarded,
        })
    }

    /// The slots that have memory.
    #[cfg(feature = "sync")]
    pub(crate) fn resident_slots(&self) -> usize {
        (self.slots.len()).saturating_sub(self.pool.discarded_pages * PAGE_SLOTS)
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        let columns = self.slots.reserved_bytes() + self.links.reserved_bytes();
        columns + self.side.reserved_bytes() + self.pool.reserved_bytes()
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        let page = PAGE_SLOTS * (size_of::<SlotBits>() + size_of::<[u32; 2]>());
        let columns = self.slots.footprint_bytes() + self.links.footprint_bytes();
        let side = self.side_uses.saturating_mul(page_bytes());
        columns.saturating_sub(self.pool.discarded_pages * page)
            + side.min(self.side.footprint_bytes())
            + self.pool.footprint_bytes()
    }
}
