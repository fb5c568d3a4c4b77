//! What the component stores need of a heap, and users do not.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::place::Refit;
use super::state::Heap;
use super::storable::Storable;
use super::tenancy::{Home, Tenancy};
use super::types::count_in;
use crate::defrag::Access;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::{Flags, Key};

pub(crate) trait Stores {
    fn tenancy(&self) -> &Tenancy;

    fn home(&mut self) -> Result<Home, Error>;

    /// Marks a live block as a store's. Returns whether its slot had no such mark in this era.
    fn claim<T: ?Sized>(&mut self, handle: Handle<T>) -> Result<bool, Error>;

    /// Takes back a claim of this era.
    fn unclaim<T: ?Sized>(&mut self, handle: Handle<T>);

    /// The number of elements in the handle's block, if that is live and a `T`.
    fn count<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<usize>;

    /// Whether so many bytes can be had in one range, with no move and after an O(1) search.
    fn has_free_range(&self, bytes: usize) -> bool;

    /// Tells the listeners of a resize, before the heap is changed again. It may panic.
    fn finish_resize(&mut self, refit: Refit);

    /// Where the handle's block starts, if it is live and a `T`.
    ///
    /// With `may_write` it ends a copy of the block in pieces, so the pointer is good for writes until
    /// the heap is next borrowed exclusively.
    fn locate<T: Storable + ?Sized>(&self, handle: Handle<T>, may_write: bool) -> Option<Located>;
}

pub(crate) struct Located {
    pub(crate) start: NonNull<u8>,
    /// Whether the pointer is good for writes until the epoch ends. It is unless the defragmenter
    /// wants to hear of each access, as when it has copied a piece of the block.
    pub(crate) is_lasting: bool,
}

impl Stores for Heap {
    #[inline]
    fn tenancy(&self) -> &Tenancy {
        &self.contents.tenancy
    }

    fn home(&mut self) -> Result<Home, Error> {
        self.contents.tenancy.home()
    }

    fn claim<T: ?Sized>(&mut self, handle: Handle<T>) -> Result<bool, Error> {
        self.contents.tenancy.claim(Key::of(handle).index)
    }

    fn unclaim<T: ?Sized>(&mut self, handle: Handle<T>) {
        self.contents.tenancy.unclaim(Key::of(handle).index);
    }

    fn count<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<usize> {
        self.resolve(handle).map(|(_, block)| count_in::<T>(block))
    }

    fn has_free_range(&self, bytes: usize) -> bool {
        Layout::array::<u8>(bytes)
            .is_ok_and(|layout| self.placement.has_room_for(self.request_for(layout)))
    }

    fn finish_resize(&mut self, refit: Refit) {
        self.announce_resize(refit);
    }

    #[inline]
    fn locate<T: Storable + ?Sized>(&self, handle: Handle<T>, may_write: bool) -> Option<Located> {
        let (key, block) = self.resolve(handle)?;
        let is_lasting = !block.header.flags.has(Flags::WATCHED);
        if may_write {
            self.placement.touch(key, block.header, Access::Shared);
        }
        let start = self.contents.bytes.pointer(block.offset);
        Some(Located { start, is_lasting })
    }
}
