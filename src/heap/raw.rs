//! Every call of a heap that is for the higher layers alone. `.ci/layers` keeps them in this file. Beside them,
//! those layers get only a store's [`Root`](super::Root), and the two types that list and build a heap for a file.
//!
//! | to | call | its fast path alone |
//! |---|---|---|
//! | make a block | `alloc_raw` | `try_alloc_raw` |
//! | change it | `resize_raw` and then `announce_resize`; `retype_raw`; `pin_raw` | |
//! | free it | `free_raw` | `try_free_raw` |
//! | find it | `locate`; for any type, `raw_block` and `raw_blocks` | |
//!
//! Those calls name a block by its [`Key`] or its handle. None writes a block's contents, drops them or makes
//! a reference to them. That is left to the caller, who so answers for the invariant *Typed*.

#![cfg_attr(
    not(all(feature = "sync", feature = "capi")),
    allow(dead_code, reason = "each feature uses some of the calls")
)]

use core::alloc::Layout;
use core::any::TypeId;
use core::panic::Location;
use core::ptr::NonNull;

use super::checks::Finding;
use super::hooks::Hook;
use super::place::{Area, BlockLayout, Refit, Unfilled};
use super::roots::Epoch;
use super::state::Heap;
use super::storable::Storable;
use super::types::built_in;
use crate::defrag::{Access, Mover, RoomRequest};
use crate::error::Error;
use crate::handle::{Handle, salt_of};
use crate::placement::{Placement, Planning};
use crate::space::{Block, Flags, Granule, Header, Key, SlotList, Tag};

pub(crate) struct Located<T: ?Sized> {
    pub(crate) contents: NonNull<T>,
    /// Whether the pointer is good for writes until the epoch ends. It is unless the defragmenter
    /// wants to hear of each write, as when it has copied a piece of the block.
    pub(crate) is_lasting: bool,
}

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

/// Blocks.
impl Heap {
    /// Allocates a run of `count` elements. `align` is a power of two, and counts if it is above theirs.
    ///
    /// # Safety
    /// The block is a valid `T` before anything makes a reference to it or drops it.
    #[inline]
    #[track_caller]
    pub(crate) unsafe fn alloc_raw<T: Storable + ?Sized>(
        &mut self,
        area: Area,
        count: usize,
        align: usize,
    ) -> Result<Unfilled, Error> {
        let run = self.layout_of::<T>(count)?;
        let layout = (run.layout.align_to(align))
            .map_err(|_| self.placement.refuse_for_size(run.layout.size()))?;
        self.allocate_in(area, BlockLayout { layout, ..run })
    }

    /// Gives `size` bytes the range of a freed block, or else, if it `may_use_hole`, part of a hole. It neither
    /// moves blocks nor grows the heap, and cannot panic.
    ///
    /// # Safety
    /// As for [`alloc_raw`](Self::alloc_raw).
    #[inline]
    pub(crate) unsafe fn try_alloc_raw<T: Storable + ?Sized>(
        &mut self,
        size: usize,
        may_use_hole: bool,
    ) -> Option<Key> {
        let tag = built_in::<T>()?;
        match self.reuse(size, tag) {
            Some((key, _)) => Some(key),
            None if may_use_hole => Some(self.allocate_ordinary(size, tag)?.key),
            None => None,
        }
    }

    /// Gives a run a new count, and keeps as many elements as fit. Other blocks may move first, with their
    /// listener. Once the block has changed, no code of the user runs.
    ///
    /// # Safety
    /// As for [`alloc_raw`](Self::alloc_raw).
    pub(crate) unsafe fn resize_raw<T: Storable + ?Sized>(
        &mut self,
        handle: Handle<T>,
        count: usize,
    ) -> Result<Refit, Error> {
        let (key, _) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.refit::<T>(key, count)
    }

    /// Calls the hooks, once a resized block is filled and before the heap is changed again. It may panic.
    pub(crate) fn announce_resize(&mut self, Refit { key, left }: Refit) {
        (self.contents).after_resize(self.placement.table(), key, left);
    }

    /// Gives a live slot the generation of `key`, and another type and size.
    ///
    /// # Safety
    /// The slot has a range of that size's length, with contents of that type and size.
    #[inline]
    pub(crate) unsafe fn retype_raw(&mut self, key: Key, tag: Tag, size: usize) {
        self.placement.retype(key, tag, size as u32);
    }

    /// Frees a slot as if its block had the generation of `key`.
    ///
    /// # Safety
    /// The slot is live and holds no pin, and no handle of a later generation exists.
    #[inline]
    pub(crate) unsafe fn free_raw(&mut self, key: Key) {
        let block = self.table().block(key.index);
        match block.header.flags {
            Flags::NONE => self.release_ordinary(key, block),
            _ => self.release(key),
        }
    }

    /// Frees an ordinary block of bytes onto its free list, and returns whether it could. It cannot panic.
    #[inline]
    pub(crate) fn try_free_raw<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> bool {
        let (key, tag) = (Key::of(handle), built_in::<T>());
        let block = tag.and_then(|_| self.table().get_within(key, tag, Flags::NONE));
        block.is_some_and(|block| self.cache(key, block))
    }

    /// Adds a pin to a live block of any type.
    pub(crate) fn pin_raw(&mut self, key: Key) -> Result<(), Error> {
        self.placement.pin(key)
    }

    /// The handle's block, if it is live and a `T`.
    ///
    /// For a `write`, or for a type that may change through a shared reference, it ends a copy of the block
    /// in pieces. The pointer is then good for writes until the heap is next borrowed exclusively.
    #[inline]
    pub(crate) fn locate<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
        write: Option<Access>,
    ) -> Option<Located<T>> {
        let (key, block) = self.resolve(handle)?;
        let is_lasting = !block.header.flags.has(Flags::WATCHED);
        // No type that is `Copy` has interior mutability.
        if !is_lasting && (write.is_some() || !self.contents.types[block.header.tag].is_copy) {
            (self.placement).touch(key, block.header, write.unwrap_or(Access::Shared));
        }
        let contents = self.pointer(block);
        Some(Located {
            contents,
            is_lasting,
        })
    }

    #[inline]
    pub(crate) fn raw_block(&self, key: Key) -> Option<RawBlock> {
        Some(self.describe(key, self.table().get(key, None)?))
    }

    /// In the order of their slots.
    pub(crate) fn raw_blocks(&self) -> impl Iterator<Item = RawBlock> {
        (self.table().iter()).map(|(key, block)| self.describe(key, block))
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

/// The records, and the planner.
impl Heap {
    /// It tells where each block lies.
    #[inline]
    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    #[inline]
    pub(crate) fn planning(&mut self) -> Planning<'_, impl Mover> {
        self.placement.planning(&mut self.contents)
    }

    /// The range that a new block of `layout` takes, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> RoomRequest {
        RoomRequest {
            request: self.request_for(layout),
            growing: growing.filter(|&key| self.table().is_placed(key)),
        }
    }

    /// Whether so many bytes are likely to find room, once the stores that were dropped have gone.
    pub(crate) fn could_allocate(&mut self, bytes: usize) -> bool {
        self.free_dropped_stores();
        Layout::array::<u8>(bytes)
            .is_ok_and(|layout| self.placement.could_allocate(self.request_for(layout)))
    }

    /// Whether nothing keeps an allocation off the fast path, nor would if a store were dropped.
    #[inline]
    pub(crate) fn keeps_fast_paths(&self) -> bool {
        !self.contents.stores.may_have_drops() && self.slow_path().is_empty()
    }

    /// Every tag that the heap will ever give is below this.
    pub(crate) fn tag_bound(&self) -> usize {
        self.contents.types.tag_bound()
    }
}

/// What the heap counts for its stores.
impl Heap {
    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.contents.stores.epoch
    }

    /// Says whether a live block from a file is in a store's state, and returns whether it was.
    pub(crate) fn set_owned(&mut self, key: Key, is_owned: bool) -> bool {
        !self.contents.stores.set_ownerless(key.index, !is_owned)
    }

    /// An even number that follows from the heap's seed, and differs with each call.
    pub(crate) fn next_salt(&mut self) -> u32 {
        let first = self.table().generations().first;
        let salts = &mut self.contents.stores.salts;
        *salts = salts.wrapping_add(1);
        salt_of(first.wrapping_add(*salts))
    }
}

/// [Hooks](super::hooks).
impl Heap {
    /// It takes the place of the earlier one of its kind.
    pub(crate) fn set_hook(&mut self, hook: Hook) {
        self.contents.set_hook(&mut self.placement, hook);
    }

    #[cfg(feature = "std")]
    pub(crate) fn journal(&self) -> Option<&dyn crate::placement::Journal> {
        self.contents.hooks.journal()
    }

    /// What the debug checks have found. With block locks they do not panic, and leave that to the caller.
    #[inline]
    pub(crate) fn take_damage(&mut self) -> Option<Finding> {
        (self.contents.hooks.checks).take_damage(&mut self.contents.bytes)
    }

    /// Has the reports of the debug checks name this line for a live block.
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static Location<'static>) {
        self.contents.hooks.checks.set_line(key, line);
    }
}
