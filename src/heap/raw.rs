//! Blocks of any type by their keys, for a layer whose threads reach them without the heap.
//!
//! Nothing here makes a reference into a block.

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::contents::{Contents, SharedLocks};
use super::state::Heap;
use super::types::BYTES;
use crate::defrag::{Budget, Need, Report};
use crate::error::Error;
use crate::placement::{Placement, RangePlan};
use crate::space::{Block, Extent, Flags, FreeList, Granule, Header, Key, SlotIndex, Tag, Units};

/// A live block of any type.
#[derive(Clone, Copy)]
pub(crate) struct RawBlock {
    pub(crate) key: Key,
    pub(crate) type_id: TypeId,
    pub(crate) tag: Tag,
    /// Whether a shared reference cannot change it.
    pub(crate) is_plain: bool,
    pub(crate) is_pinned: bool,
    /// Whether it is ordinary, has a list for its length, and needs no drop.
    pub(crate) is_small: bool,
    pub(crate) start: NonNull<u8>,
    /// In bytes, or in elements if those take none.
    pub(crate) size: usize,
}

impl Heap {
    /// The records, which tell where each block lies.
    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    pub(crate) fn planning(&mut self) -> Planning<'_> {
        Planning(self)
    }

    /// From now on the heap moves a block only with its lock held. Freeing, resizing and `&mut` access
    /// do not take that lock.
    pub(crate) fn set_block_locks(&mut self, locks: Option<SharedLocks>) {
        #[cfg(feature = "debug")]
        {
            self.contents.aids.holds_reports = locks.is_some();
        }
        // The old locks alone know whether the pieces that were copied are still true.
        self.placement.cancel_copy();
        self.contents.locks = locks;
    }

    pub(crate) fn raw_blocks(&self) -> impl Iterator<Item = RawBlock> {
        (self.table().iter()).map(|(key, block)| self.describe(key, block))
    }

    #[inline]
    pub(crate) fn raw_block(&self, key: Key) -> Option<RawBlock> {
        Some(self.describe(key, self.table().get(key, None)?))
    }

    /// Pins the blocks that are chosen, but for those that have all the pins that they can hold.
    pub(crate) fn pin_where(&mut self, is_chosen: impl Fn(Key) -> bool) {
        let mut last = SlotIndex(0);
        while let Some(key) = self.table().next_live(last) {
            last = key.index;
            if is_chosen(key) {
                _ = self.placement.pin(key);
            }
        }
    }

    /// Like [`resize`](Self::resize) for a live block of uninitialised bytes, but writes nothing.
    pub(crate) fn resize_raw(&mut self, key: Key, len: usize) -> Result<(), Error> {
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    /// The range that a new block of `layout` takes, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> Need {
        let is_placed = |&key: &Key| {
            (self.table().get(key, None)).is_some_and(|it| it.header.flags.is_placed())
        };
        Need {
            request: self.request_for(layout),
            growing: growing.filter(is_placed),
        }
    }

    /// What the debug checks have found. In a shared heap they do not panic, and leave that to the caller.
    #[cfg(feature = "debug")]
    #[inline]
    pub(crate) fn take_damage(&mut self) -> Option<crate::aids::Corruption> {
        let contents = &mut self.contents;
        (contents.aids.any()).then(|| contents.aids.take_damage(&mut contents.bytes))?
    }

    /// Has the reports of the debug checks name this line for a live block.
    #[cfg(feature = "debug")]
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.contents.aids.set_line(key, line);
    }

    #[inline]
    fn describe(&self, key: Key, block: Block) -> RawBlock {
        let (Header { size, tag, flags }, types) = (block.header, &self.contents.types);
        RawBlock {
            key,
            type_id: types[tag].id,
            tag,
            is_plain: types[tag].plain,
            is_pinned: flags.has(Flags::PINNED),
            start: self.contents.bytes.pointer(block.offset),
            is_small: flags.with(Flags::WATCHED, false) == Flags::NONE
                && FreeList::of(block.header, Granule::BYTES) != FreeList::REST
                && types[tag].drop.is_none(),
            size: size as usize,
        }
    }
}

/// Slots that are lent to the caches of threads. Here each is a live block, for which the borrower answers.
impl Heap {
    /// Only while the short ways are open.
    #[inline]
    pub(crate) fn may_lend(&self) -> bool {
        self.quick_len != Units::ZERO
    }

    /// Whether such a block would find a range with no move, as far as an O(1) search shows.
    pub(crate) fn has_range_for(&self, layout: Layout) -> bool {
        layout.size() == 0
            || layout.align() <= Self::MAX_ALIGN
                && self.placement.has_room_for(self.request_for(layout))
    }

    /// The next slot of `list`, or else a new one if it `may_take_new`. It neither moves blocks nor grows
    /// the heap for the range.
    ///
    /// # Safety
    /// No reference is made to the block before the heap [adopts](Self::adopt) it.
    #[inline]
    pub(crate) unsafe fn lend(&mut self, list: FreeList, may_take_new: bool) -> Option<RawBlock> {
        let size = list.len().bytes();
        let key = match self.placement.reuse(list, size as u32, BYTES) {
            Some((key, _)) => key,
            None if may_take_new || self.table().has_listed(list) => {
                self.allocate_ordinary(size, BYTES)?.key
            }
            None => return None,
        };
        self.raw_block(key)
    }

    /// Frees a lent slot, so that its next block gets `next`.
    #[inline]
    pub(crate) fn take_back(&mut self, next: Key) {
        // A new slot has had no block, and so skips a generation.
        let step = 2 * u32::from(next.generation != self.table().generations().first);
        let key = Key {
            generation: next.generation.wrapping_sub(step),
            ..next
        };
        let block = self.table().block(key.index);
        match block.header.flags {
            Flags::NONE => self.release_ordinary(key, block),
            _ => self.release(key),
        }
    }

    /// Takes note of the block that a borrower has made in a slot.
    ///
    /// # Safety
    /// The slot has a range of that size's length, with contents of that type and size.
    #[inline]
    pub(crate) unsafe fn adopt(&mut self, key: Key, tag: Tag, size: usize) {
        self.placement.rename(key, tag, size as u32);
    }

    #[inline]
    pub(crate) fn set_lent(&mut self, slots: u32) {
        self.placement.set_lent(slots);
    }

    pub(crate) fn limit_peak(&mut self, peak: Units) {
        self.placement.limit_peak(peak);
    }
}

/// The calls that plan and make moves. None reads, resizes or frees a block that a guard can have, and
/// each move takes its block's lock, so they are safe while guards are out.
///
/// Each does what the call of that name on [`Heap`] or [`Placement`] does.
pub(crate) struct Planning<'heap>(&'heap mut Heap);

impl Planning<'_> {
    pub(crate) fn defrag(self, budget: Budget) -> Report {
        self.0.defrag(budget)
    }

    pub(crate) fn make_room(self, layout: Layout, budget: Budget) -> Report {
        self.0.make_room(layout, budget)
    }

    pub(crate) fn compact(self) -> Report {
        self.0.compact()
    }

    pub(crate) fn trim(self) -> usize {
        self.0.trim()
    }

    pub(crate) fn try_moves(self, need: Need, budget: Budget, spared: Extent) {
        (self.0.placement).try_moves(&mut self.0.contents, need, budget, spared);
    }

    pub(crate) fn follow(self, need: Need, plan: RangePlan, evacuee: Option<Key>) {
        (self.0.placement).follow(&mut self.0.contents, need, plan, evacuee);
    }

    pub(crate) fn reach(self, budget: Budget) -> Units {
        self.0.placement.reach::<Contents>(budget)
    }

    pub(crate) fn has_room(self, need: Need) -> bool {
        self.0.placement.has_room(need)
    }

    pub(crate) fn open_all_room(self) {
        self.0.placement.open_all_room();
    }

    pub(crate) fn cancel_copy(self) {
        self.0.placement.cancel_copy();
    }

    pub(crate) fn waive_headroom(self) {
        self.0.placement.waive_headroom();
    }

    pub(crate) fn set_alloc_budget(self, budget: Budget) {
        self.0.placement.set_alloc_budget(budget);
    }

    pub(crate) fn set_limit(self, limit: Units) {
        self.0.placement.set_limit(limit);
    }

    pub(crate) fn retract_request(self, need: Option<Need>) {
        self.0.placement.retract_request(need);
    }

    pub(crate) fn refuse_for_budget(self, size: usize, free: usize) -> Error {
        self.0.placement.refuse_for_budget(size, free)
    }
}
