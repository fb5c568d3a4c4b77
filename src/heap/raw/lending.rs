//! Slots that are lent to the caches of threads. Here each is a live block, for which the borrower answers.

use core::alloc::Layout;

use super::RawBlock;
use crate::heap::state::Heap;
use crate::heap::types::BYTES;
use crate::space::{Flags, Key, SlotList, Tag, Units};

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
