//! The calls of the layers that use a heap through `&mut`: the stores, traces and the C interface.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::defrag::Access;
use crate::error::Error;
use crate::handle::{Handle, salt_of};
use crate::heap::place::Refit;
use crate::heap::roots::Epoch;
use crate::heap::state::Heap;
use crate::heap::storable::Storable;
use crate::space::{Flags, Key};
#[cfg(feature = "capi")]
use {
    crate::heap::{hooks::MoveListener, place::BlockLayout, types::UNINIT_BYTES},
    crate::space::SlotIndex,
    core::mem::MaybeUninit,
};
#[cfg(feature = "std")]
use {crate::placement::Journal, alloc::boxed::Box};

pub(crate) struct Located<T: ?Sized> {
    pub(crate) contents: NonNull<T>,
    /// Whether the pointer is good for writes until the epoch ends. It is unless the defragmenter
    /// wants to hear of each write, as when it has copied a piece of the block.
    pub(crate) is_lasting: bool,
}

/// Blocks whose contents a store writes itself, and whose addresses it keeps between moves.
impl Heap {
    /// Allocates a run of `count` elements, and leaves the filling to the caller.
    ///
    /// # Safety
    /// The caller makes the block a valid `T` before the heap is used again or dropped.
    #[track_caller]
    pub(crate) unsafe fn alloc_unfilled<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<(Handle<T>, NonNull<T>), Error> {
        let block = self.allocate_run::<T>(count)?;
        Ok((block.key.handle(), T::pointer_to_run(block.start, count)))
    }

    /// Gives a run a new count, and keeps as many elements as fit. It drops none. Other blocks may
    /// move first, with their listener; once the block has changed, no code of the user runs.
    ///
    /// # Safety
    /// The caller makes the block a valid `T` before the heap is used again or dropped.
    pub(crate) unsafe fn resize_unfilled<T: Storable + ?Sized>(
        &mut self,
        handle: Handle<T>,
        count: usize,
    ) -> Result<Refit, Error> {
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.refit::<T>(key, count)
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.contents.stores.epoch()
    }

    /// The handle's block, if it is live and a `T`.
    ///
    /// With `may_write`, or for a type that may change through a shared reference, it ends a copy of
    /// the block in pieces. The pointer is then good for writes until the heap is next borrowed
    /// exclusively.
    #[inline]
    pub(crate) fn locate<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
        may_write: bool,
    ) -> Option<Located<T>> {
        let (key, block) = self.resolve(handle)?;
        let is_lasting = !block.header.flags.has(Flags::WATCHED);
        // No type that is `Copy` has interior mutability.
        if !is_lasting && (may_write || !self.contents.types[block.header.tag].is_copy) {
            self.placement.touch(key, block.header, Access::Shared);
        }
        let contents = self.pointer(block);
        Some(Located {
            contents,
            is_lasting,
        })
    }

    /// Says whether a live block from a file is in a store's state, and returns whether it was.
    pub(crate) fn set_owned<T: ?Sized>(&mut self, handle: Handle<T>, is_owned: bool) -> bool {
        !(self.contents.stores).set_ownerless(Key::of(handle).index, !is_owned)
    }

    /// Takes the last refusal off the count, for a caller who asks again for less.
    pub(crate) fn retract_refusal(&mut self) {
        self.placement.retract_request(None);
    }

    /// Whether an allocation of so many bytes is likely to succeed. It may drop the values of
    /// dropped stores.
    pub(crate) fn could_allocate(&mut self, bytes: usize) -> bool {
        self.free_dropped_stores();
        Layout::array::<u8>(bytes)
            .is_ok_and(|layout| self.placement.could_allocate(self.request_for(layout)))
    }

    /// An even number that follows from the heap's seed, and differs with each call.
    pub(crate) fn take_salt(&mut self) -> u32 {
        let first = self.table().generations().first;
        let salts = &mut self.contents.stores.salts;
        *salts = salts.wrapping_add(1);
        salt_of(first.wrapping_add(*salts))
    }
}

#[cfg(feature = "std")]
impl Heap {
    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.contents.journal()
    }

    /// Sets the journal. A new one first hears of the blocks that are live, in address order.
    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        (self.contents).replace_journal(self.placement.space(), journal);
    }
}

/// Uninitialised bytes, for a caller who has only pointers.
#[cfg(feature = "capi")]
impl Heap {
    /// The fast path of [`alloc_uninit`](Self::alloc_uninit), at an alignment of one unit. It cannot panic.
    #[inline]
    pub(crate) fn try_reuse(&mut self, size: usize) -> Option<Handle<[MaybeUninit<u8>]>> {
        (self.reuse(size, UNINIT_BYTES)).map(|(key, _)| key.handle())
    }

    /// The fast path of [`free`](Self::free). It cannot panic.
    #[inline]
    pub(crate) fn try_cache(&mut self, handle: Handle<[MaybeUninit<u8>]>) -> bool {
        let key = Key::of(handle);
        let block = (self.table()).get_within(key, Some(UNINIT_BYTES), Flags::NONE);
        block.is_some_and(|block| self.cache(key, block))
    }

    pub(crate) fn alloc_pinned_uninit(
        &mut self,
        layout: Layout,
    ) -> Result<Handle<[MaybeUninit<u8>]>, Error> {
        let block = self.allocate_pinned(BlockLayout::uninit(layout))?;
        Ok(block.key.handle())
    }

    /// With `will_write`, the block counts as written.
    #[inline]
    pub(crate) fn pointer_to<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
        will_write: bool,
    ) -> Result<NonNull<T>, Error> {
        let (key, block) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        Ok(match will_write {
            true => self.pointer_to_write(key, block),
            false => self.pointer(block),
        })
    }

    /// The live block with the next higher slot.
    pub(crate) fn next_live(&self, slot: SlotIndex) -> Option<Key> {
        (slot != SlotIndex::NONE).then(|| self.table().next_live(slot))?
    }

    /// Like [`on_move`](Self::on_move), with a box that the system could refuse.
    pub(crate) fn set_on_move(&mut self, listener: MoveListener) {
        self.contents.hooks.set_on_move(Some(listener));
    }
}
