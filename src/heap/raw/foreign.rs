//! What the C interface needs of a heap beyond its public calls: bytes that are reached only by pointers, and
//! the fast paths on their own.

use alloc::boxed::Box;
use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use crate::error::Error;
use crate::handle::Handle;
use crate::heap::bytes::Moved;
use crate::heap::place::BlockLayout;
use crate::heap::state::Heap;
use crate::heap::types::UNINIT_BYTES;
use crate::space::{Granule, Key, SlotIndex, SlotList, UNIT};

/// The type of every block of a heap that C uses.
pub(crate) type ForeignBytes = [MaybeUninit<u8>];

impl Heap {
    /// Like [`Heap::alloc_uninit`], if a freed block of that length is at hand. It cannot panic.
    #[inline]
    pub(crate) fn alloc_cached(
        &mut self,
        size: usize,
        align: usize,
    ) -> Option<Handle<ForeignBytes>> {
        /// A bit for each power of two up to a unit.
        const ORDINARY_ALIGNS: u32 = 1 << 1 | 1 << 2 | 1 << 4 | 1 << 8 | 1 << UNIT;
        (align <= UNIT && ORDINARY_ALIGNS >> align & 1 == 1).then_some(())?;
        let list = SlotList::holding(size as u64, Granule::BYTES, self.quick_len)?;
        let (key, _) = self.placement.reuse(list, size as u32, UNINIT_BYTES)?;
        Some(key.handle())
    }

    /// Like [`Heap::free`], if the block can be kept at hand. Returns whether it was. It cannot panic.
    #[inline]
    pub(crate) fn free_to_cache(&mut self, handle_bits: u64) -> bool {
        let key = Key::of(Handle::<()>::with_odd_generation(handle_bits));
        let block = self
            .table()
            .get_ordinary(key, Some(UNINIT_BYTES))
            .filter(|_| key.bits() == handle_bits);
        let list =
            block.and_then(|it| SlotList::holding(it.header.size, Granule::BYTES, self.quick_len));
        list.is_some_and(|list| self.placement.cache(list, key))
    }

    pub(crate) fn alloc_pinned_uninit(
        &mut self,
        layout: Layout,
    ) -> Result<Handle<ForeignBytes>, Error> {
        let block_layout = BlockLayout {
            tag: UNINIT_BYTES,
            ..BlockLayout::bytes(layout)
        };
        Ok(self.allocate_pinned(block_layout)?.key.handle())
    }

    /// The block counts as written.
    #[inline]
    pub(crate) fn pointer_to_bytes(
        &self,
        block: Handle<ForeignBytes>,
    ) -> Result<NonNull<ForeignBytes>, Error> {
        let (key, block) = self.resolve(block).ok_or(Error::InvalidHandle)?;
        Ok(self.pointer_to_write(key, block))
    }

    pub(crate) fn size_of_bytes(&self, block: Handle<ForeignBytes>) -> Result<usize, Error> {
        let (_, block) = self.resolve(block).ok_or(Error::InvalidHandle)?;
        Ok(self.pointer::<ForeignBytes>(block).len())
    }

    /// The bits of the live block with the next higher slot.
    pub(crate) fn next_block(&self, handle_bits: u64) -> Option<u64> {
        let index = SlotIndex(handle_bits as u32);
        (index != SlotIndex::NONE)
            .then(|| self.table().next_live(index))?
            .map(Key::bits)
    }

    /// Like [`Heap::on_move`], with a box that the system could refuse.
    pub(crate) fn set_on_move(&mut self, listener: Box<dyn FnMut(Moved) + Send + Sync>) {
        self.contents.on_move = Some(listener);
    }
}
