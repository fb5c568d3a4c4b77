//! Which slot an allocation gets: last in, first out, from a free list for the block's length.
//!
//! The slot of a short block keeps its range, as in dlmalloc's fast bins, so that the next allocation
//! of that length touches nothing else. Such a range is *cached*. It counts as free, and whoever finds
//! no room must merge it before refusing. Merging takes the range away but leaves the slot on its
//! list, so ticks cannot change which handle comes next.
//!
//! In each list the slots that keep a range come first. The one exception is the list in which a merge
//! has paused.

use super::slot::{Flags, Header, Key, Slot, SlotIndex, Tag};
use super::slot_pool::PAGE_SLOTS;
use super::table::Table;
use super::units::{Granule, Offset, Units};
use crate::error::Error;

/// The longest block that has a list for its own length.
pub(crate) const LONGEST_LISTED: Units = Units(256);
pub(super) const LISTS: usize = LONGEST_LISTED.0 as usize + 1;

/// The lists hold this many slots for each one that was ever live,
const LISTED_PER_LIVE: usize = 3;
/// and this many more,
const LEAST_LISTED: usize = 64;
/// up to this many, which bounds what `stats` has to visit.
const MOST_LISTED: usize = 8192;

pub(super) fn most_listed(blocks: usize) -> usize {
    blocks
        .saturating_mul(LISTED_PER_LIVE)
        .saturating_add(LEAST_LISTED)
        .min(MOST_LISTED)
}

/// One of the lists, by the units of its blocks' contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SlotList(usize);

impl SlotList {
    /// For all other blocks. Its slots keep no range.
    pub(crate) const REST: Self = Self(LISTS);

    /// The list for an ordinary block of `size`, if that is from one unit up to `longest`, which is at
    /// most [`LONGEST_LISTED`].
    #[inline]
    pub(crate) fn holding(size: u64, granule: Granule, longest: Units) -> Option<Self> {
        let len = || granule.whole_units(size + (granule.measure(Units(1)) - 1));
        (size.wrapping_sub(1) < granule.measure(longest)).then(|| Self(len() as usize))
    }

    #[inline]
    pub(crate) fn of(header: Header, granule: Granule) -> Self {
        let list = Self::holding(header.size, granule, LONGEST_LISTED);
        list.filter(|_| {
            !header
                .flags
                .has(Flags::EMPTY | Flags::OUTSIDE | Flags::SPARE)
        })
        .unwrap_or(Self::REST)
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (1..=LISTS).map(Self)
    }

    /// Its place among the lists.
    #[inline]
    pub(crate) const fn number(self) -> usize {
        self.0 - 1
    }

    #[inline]
    pub(crate) fn len(self) -> Units {
        Units(self.0 as u32)
    }
}

#[derive(Clone, Copy)]
pub(super) struct FreeLists {
    pub(super) heads: [SlotIndex; LISTS],
    pub(super) live: u32,
    pub(super) max_live: u32,
    /// So many of the live slots are free, and lent to the caches of threads.
    pub(super) lent: u32,
    /// The slots that are live or listed.
    pub(super) taken: u32,
    /// The most slots that may be listed.
    pub(super) capacity: u32,
    /// The lists are full while no more blocks than this are live.
    pub(super) full_at: u32,
    /// The list that gives up a slot when they are.
    pub(super) draining: u16,
    /// The list that a merge has got to, and the slot in it if the merge has begun that list.
    pub(super) merging: (u16, SlotIndex),
}

impl FreeLists {
    pub(super) fn new(max_blocks: usize) -> Self {
        Self {
            heads: [SlotIndex::NONE; _],
            live: 0,
            max_live: max_blocks as u32,
            lent: 0,
            taken: 0,
            capacity: most_listed(0) as u32,
            full_at: 0,
            draining: 0,
            merging: (0, SlotIndex::NONE),
        }
    }

    #[inline]
    fn head(&mut self, list: SlotList) -> &mut SlotIndex {
        &mut self.heads[list.number()]
    }

    /// Gives the lists all the room that they may have.
    pub(super) fn reopen(&mut self) {
        let live = self.live.saturating_sub(self.lent);
        self.capacity = self.capacity.max(most_listed(live as usize) as u32);
        self.full_at = self.taken.saturating_sub(self.capacity);
    }
}

/// The fast paths.
impl Table {
    /// Gives an ordinary block the first slot of its list, if that keeps a range.
    #[inline]
    pub(super) fn pop_cached(
        &mut self,
        list: SlotList,
        size: u32,
        tag: Tag,
    ) -> Option<(Key, Offset)> {
        let index = *self.lists.head(list);
        let bits = self.slots.get_mut(index.get())?;
        let slot = Slot::load(bits);
        if slot.size == 0 || self.lists.live == self.lists.max_live {
            return None;
        }
        let (generation, next) = Slot::load_free(bits);
        *self.lists.head(list) = next;
        self.lists.live += 1;
        bits[0] = Slot::live_head(generation, tag, Flags::NONE);
        Slot::set_size(bits, size);
        Some((Key { index, generation }, slot.offset))
    }

    /// Frees a live slot onto `list`, with its range, unless it must go elsewhere.
    #[inline]
    pub(super) fn push(&mut self, list: SlotList, key: Key) -> bool {
        let may_list = self.may_list(key);
        if may_list {
            let next = core::mem::replace(self.lists.head(list), key.index);
            Slot::set_free(
                &mut self.slots[key.index.get()],
                key.generation.wrapping_add(2),
                next,
            );
            self.lists.live -= 1;
        }
        may_list
    }

    #[inline]
    pub(super) fn may_list(&self, key: Key) -> bool {
        self.lists.live > self.lists.full_at && key.generation != self.generations.last
    }
}

impl Table {
    /// Whether [`take`](Self::take) can serve `list` with no further ado.
    #[inline]
    pub(crate) fn has_listed(&self, list: SlotList) -> bool {
        self.lists.live < self.lists.max_live && self.lists.heads[list.number()] != SlotIndex::NONE
    }

    /// The same, if the pool has a slot that the table has room for.
    #[inline]
    pub(super) fn has_pooled(&self) -> bool {
        let is_in_table = |page| page < self.slots.len() / PAGE_SLOTS;
        self.lists.live < self.lists.max_live && self.pool.open_page().is_some_and(is_in_table)
    }

    /// How many slots the table needs for the pool's next one, unless none is left.
    #[inline]
    pub(super) fn slots_for_next(&mut self) -> Result<Option<usize>, Error> {
        Ok(self.pool.next_page()?.map(|page| (page + 1) * PAGE_SLOTS))
    }

    /// Takes a slot from `list`, or else from the pool. It also returns whether that still keeps a range.
    #[inline(always)]
    pub(super) fn take(&mut self, list: SlotList) -> (Key, bool) {
        self.lists.live += 1;
        let index = *self.lists.head(list);
        if let Some(bits) = self.slots.get(index.get()) {
            let (generation, next) = Slot::load_free(bits);
            *self.lists.head(list) = next;
            return (Key { index, generation }, Slot::load(bits).size != 0);
        }
        (self.take_from_pool(), false)
    }

    #[inline(never)]
    fn take_from_pool(&mut self) -> Key {
        let (index, fresh) = self.pool.take();
        self.lists.taken += 1;
        self.lists.reopen();
        let generation = fresh.unwrap_or_else(|| self.slot(index).generation());
        Key { index, generation }
    }

    /// Frees a live slot that keeps no range. If the lists are full, it returns one that has left them,
    /// for the caller to take its range from and [put in the pool](Self::put_in_pool).
    ///
    /// The lists then stay full until the next allocation, so a long run of frees empties them.
    #[inline]
    pub(super) fn release(&mut self, list: SlotList, key: Key) -> Option<SlotIndex> {
        Slot::set_size(&mut self.slots[key.index.get()], 0);
        if self.push(list, key) {
            return None;
        }
        self.release_to_pool(key)
    }

    #[inline(never)]
    fn release_to_pool(&mut self, key: Key) -> Option<SlotIndex> {
        let next = match key.generation == self.generations.last {
            true => key.generation,
            false => key.generation.wrapping_add(2),
        };
        Slot::set_free(&mut self.slots[key.index.get()], next, SlotIndex::NONE);
        (self.lists.live, self.lists.taken) = (self.lists.live - 1, self.lists.taken - 1);
        self.put_in_pool(key.index);
        self.lists.full_at = self.lists.live;
        self.unlist_one()
    }

    /// Takes a slot off the lists. They take turns, each until it is empty.
    pub(super) fn unlist_one(&mut self) -> Option<SlotIndex> {
        let lists = &mut self.lists;
        (lists.taken > lists.live).then_some(())?;
        while lists.heads[usize::from(lists.draining)] == SlotIndex::NONE {
            lists.draining = (lists.draining + 1) % LISTS as u16;
        }
        let head = &mut lists.heads[usize::from(lists.draining)];
        let next = Slot::load(&self.slots[head.get()]).link();
        let index = core::mem::replace(head, next);
        lists.taken -= 1;
        Some(index)
    }

    /// For a free slot that is on no list and keeps no range. At its last generation it retires.
    #[inline]
    pub(super) fn put_in_pool(&mut self, index: SlotIndex) {
        if self.slot(index).generation() != self.generations.last {
            let slots = &*self.slots;
            let generation_of = move |index: usize| Slot::load(&slots[index]).generation();
            self.pool.put(index, self.generations, generation_of);
        }
    }

    /// The next slot for a merge to take the range from, or `None` at the end of a round of the lists.
    #[inline]
    pub(super) fn next_cached(&mut self) -> Option<SlotIndex> {
        let (mut list, mut index) = self.lists.merging;
        while !self.is_cached(index) {
            let Some(&head) = self.lists.heads[..SlotList::REST.number()].get(usize::from(list))
            else {
                self.lists.merging = (0, SlotIndex::NONE);
                return None;
            };
            (list, index) = (list + 1, head);
        }
        self.lists.merging = (list, self.slot(index).link());
        Some(index)
    }

    /// Each slot that keeps a range, once.
    pub(super) fn cached(&self) -> impl Iterator<Item = SlotIndex> {
        let paused = self.lists.merging.1;
        let from = move |first| self.list_from(first).take_while(|&it| self.is_cached(it));
        let before_pause = move |&head| from(head).take_while(move |&index| index != paused);
        (self.lists.heads.iter().flat_map(before_pause)).chain(from(paused))
    }

    pub(super) fn list_from(&self, first: SlotIndex) -> impl Iterator<Item = SlotIndex> {
        let is_slot = |index: &SlotIndex| *index != SlotIndex::NONE;
        core::iter::successors(Some(first).filter(is_slot), move |&index| {
            Some(self.slot(index).link()).filter(is_slot)
        })
    }

    #[inline]
    pub(super) fn is_cached(&self, index: SlotIndex) -> bool {
        (self.slots.get(index.get())).is_some_and(|bits| Slot::load(bits).is_cached())
    }
}

/// For the caches of threads, which stand in for the tops of the lists.
#[cfg(feature = "sync")]
impl Table {
    /// How many more slots the lists can take.
    pub(crate) fn listable(&self) -> u32 {
        self.lists.live.saturating_sub(self.lists.full_at)
    }
}
