//! Blocks whose addresses a component store keeps between moves.

use core::alloc::Layout;
use core::ptr::NonNull;

use crate::defrag::Access;
use crate::handle::{Handle, salt_of};
use crate::heap::place::Refit;
use crate::heap::roots::Epoch;
use crate::heap::state::Heap;
use crate::heap::storable::Storable;
use crate::space::{Flags, Key};

pub(crate) struct Located<T: ?Sized> {
    pub(crate) contents: NonNull<T>,
    /// Whether the pointer is good for writes until the epoch ends. It is unless the defragmenter
    /// wants to hear of each write, as when it has copied a piece of the block.
    pub(crate) is_lasting: bool,
}

impl Heap {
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

    /// Tells the listeners of a resize, before the heap is changed again. It may panic.
    pub(crate) fn finish_resize(&mut self, refit: Refit) {
        self.announce_resize(refit);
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
