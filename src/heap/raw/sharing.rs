//! Blocks of any type by their keys, for a layer whose threads reach them without the heap.
//!
//! Nothing here makes a reference into a block.

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::Planning;
use crate::defrag::RoomRequest;
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::checks::Finding;
use crate::heap::hooks::SharedLocks;
use crate::heap::place::BlockLayout;
use crate::heap::state::Heap;
use crate::heap::types::BYTES;
use crate::placement::Placement;
use crate::space::{Block, Flags, Granule, Header, Key, SlotIndex, SlotList, Tag, Units};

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
        // The old locks alone know whether the pieces that were copied are still true.
        self.placement.cancel_copy();
        self.contents.hooks.set_locks(locks);
    }

    /// Every tag that the heap will ever give is below this.
    pub(crate) fn tag_bound(&self) -> usize {
        self.contents.types.tag_bound()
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

    /// Like [`Heap::alloc`], but leaves the zeroing to the caller. It also returns how many bytes
    /// from the start need it.
    ///
    /// # Safety
    /// No reference to the block is made until those bytes are written.
    #[track_caller]
    pub(crate) unsafe fn alloc_unzeroed(
        &mut self,
        layout: Layout,
    ) -> Result<(Handle<[u8]>, usize), Error> {
        let block = self.allocate(BlockLayout::bytes(layout))?;
        Ok((block.key.handle(), block.dirty_bytes))
    }

    /// Like [`resize`](Self::resize) for a live block of uninitialised bytes, but writes nothing.
    pub(crate) fn resize_raw(&mut self, key: Key, len: usize) -> Result<(), Error> {
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    /// The range that a new block of `layout` takes, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> RoomRequest {
        RoomRequest {
            request: self.request_for(layout),
            growing: growing.filter(|&key| self.table().is_placed(key)),
        }
    }

    /// What the debug checks have found. In a shared heap they do not panic, and leave that to the caller.
    #[inline]
    pub(crate) fn take_damage(&mut self) -> Option<Finding> {
        (self.contents.hooks.checks).take_damage(&mut self.contents.bytes)
    }

    /// Has the reports of the debug checks name this line for a live block.
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.contents.hooks.checks.set_line(key, line);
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
                && SlotList::of(block.header, Granule::BYTES) != SlotList::REST
                && types[tag].drop.is_none(),
            size: size as usize,
        }
    }
}

/// Slots that are lent to the caches of threads. Here each is a live block, for which the borrower answers.
impl Heap {
    /// Only while no allocation would have to leave the fast path, even if a store were dropped.
    #[inline]
    pub(crate) fn may_lend(&self) -> bool {
        !self.contents.stores.may_have_drops() && self.detours().is_empty()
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
    pub(crate) unsafe fn lend(&mut self, list: SlotList, may_take_new: bool) -> Option<RawBlock> {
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
