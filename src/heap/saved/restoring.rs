//! Builds a heap whose blocks have given slots and contents.
//!
//! A block goes through three steps, and its tag shows how far it is:
//! 1. *Placed*, it is uninitialised bytes, and may have no memory behind it yet.
//! 2. *Filled*, it is bytes.
//! 3. *Typed*, it has passed its type's check.
//!
//! The heap comes out only when every block is filled, so no input can break its invariants.

use alloc::vec::Vec;
use core::alloc::Layout;

use crate::defrag::Budget;
use crate::error::Error;
use crate::heap::builder::HeapBuilder;
use crate::heap::place::BlockLayout;
use crate::heap::registration::{Form, Name, Origin};
use crate::heap::roots::SavedStore;
use crate::heap::state::Heap;
use crate::heap::types::{BYTES, TypeInfo, UNINIT_BYTES};
use crate::space::{
    Broken, Extent, Flags, Grain, Granule, Header, Key, Request, SavedSlots, SlotIndex, Tag, Units,
};

/// Memory is committed only so far ahead of what a file has been found to hold.
const PIECE_BYTES: usize = 256 << 10;

pub(crate) struct Restoring {
    heap: Heap,
    unfilled: usize,
}

impl Restoring {
    /// `slots` have passed their check. The inner error says why the `live` ones cannot be.
    pub(crate) fn new(
        mut builder: HeapBuilder,
        slots: &SavedSlots,
        live: impl ExactSizeIterator<Item = SlotIndex>,
    ) -> Result<Result<Self, Broken>, Error> {
        match builder.max_blocks {
            Some(max_blocks) if live.len() > max_blocks => {
                return Err(Error::TooManyBlocks { max_blocks });
            }
            Some(max_blocks) => builder.max_blocks = Some(slots.max_blocks_from(max_blocks)),
            None => {
                builder.least_blocks =
                    slots.max_blocks_from(live.len().saturating_mul(2).min(Heap::MAX_BLOCKS))
            }
        }
        let mut heap = builder.build_with(slots.generations)?;
        let adopted = heap.placement.adopt_slots(slots, live)?;
        Ok(adopted.map(|()| Self { heap, unfilled: 0 }))
    }

    /// The tag of the type that has this name, if any does.
    pub(crate) fn tag_named(&mut self, name: &Name) -> Result<Option<Tag>, Error> {
        self.heap.contents.types.tag_named(name)
    }

    pub(crate) fn type_info(&self, tag: Tag) -> &TypeInfo {
        &self.heap.contents.types[tag]
    }

    /// The size of such a store's values, if its type is registered.
    pub(crate) fn value_bytes_of(&self, store: &SavedStore) -> Option<usize> {
        store.registration_in(&self.heap).map(|it| it.value_bytes)
    }

    /// The offsets that movable blocks may take, and the setting that would give more.
    pub(crate) fn room(&self) -> (Extent, &'static str) {
        self.heap.placement.room()
    }

    /// The bytes that the pinned region may take beside the movable blocks, and the setting that would give more.
    pub(crate) fn pinned_room(&self) -> (usize, &'static str) {
        match self.heap.shares_capacity {
            true => (self.heap.placement.available().bytes(), self.room().1),
            false => (
                self.heap.contents.bytes.pinned().stats().capacity,
                "pinned_capacity",
            ),
        }
    }

    /// What a movable block of `layout` takes of the [`room`](Self::room).
    pub(crate) fn request_for(&self, layout: Layout, grain: Grain) -> Result<Request, Error> {
        let header = self
            .heap
            .header_with_spare(BlockLayout::bytes(layout), grain);
        let request = header.request(Granule::BYTES);
        self.heap.alignment.check_movable(request).map(|()| request)
    }

    /// Gives a live slot its block, once: in the pinned region, or else above all movable ones.
    pub(crate) fn place(
        &mut self,
        slot: SlotIndex,
        layout: Layout,
        grain: Grain,
        is_in_pinned_region: bool,
    ) -> Result<(), Error> {
        let heap = &mut self.heap;
        Error::check_limit("an alignment", layout.align(), Heap::MAX_ALIGN)?;
        let block_layout = BlockLayout::uninit(layout);
        let header = heap.header_with_spare(block_layout, grain);
        let flags = header.flags.with(Flags::OUTSIDE, is_in_pinned_region);
        heap.placement
            .use_slot_next(Header { flags, ..header }, slot);
        if is_in_pinned_region {
            // The movable blocks have no memory yet, so none may move.
            let budget = heap.placement.alloc_budget();
            heap.placement.set_alloc_budget(Budget::ZERO);
            heap.allocate_pinned(block_layout)?;
            heap.placement.set_alloc_budget(budget);
        } else if flags.has(Flags::EMPTY) {
            heap.allocate(block_layout)?;
        } else {
            heap.placement.append(header)?;
        }
        self.unfilled += 1;
        Ok(())
    }

    /// Hands the bytes of a placed block to `fill`, from the start, in pieces of whole units but
    /// for the last. Each is committed and zeroed just before. After an error, the heap is good only for dropping.
    pub(crate) fn fill<E: From<Error>>(
        &mut self,
        index: SlotIndex,
        mut fill: impl FnMut(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (key, block) = (
            self.block(index, UNINIT_BYTES),
            self.heap.table().block(index),
        );
        let (table, contents) = (self.heap.placement.table(), &mut self.heap.contents);
        let (range, size) = (table.extent(key.index), block.header.size as usize);
        let mut claimed = range.start;
        // An empty list may have a range to claim.
        for done in (0..size.max(1)).step_by(PIECE_BYTES) {
            let (start, len) = (
                block.offset + Units::within(done),
                PIECE_BYTES.min(size - done),
            );
            let mut dirty_bytes = len;
            if block.header.flags.is_placed() {
                let end = match done + len == size {
                    true => range.end,
                    false => start + Units::within(len),
                };
                let piece = Extent {
                    start: claimed,
                    end,
                };
                contents.bytes.prepare(piece)?;
                let dirty = contents.bytes.claim(piece).saturating_sub(start - claimed);
                (dirty_bytes, claimed) = (dirty.bytes().min(len), end);
            }
            let start = contents.bytes.pointer(start);
            // SAFETY: these bytes of the block are committed, and are zero past the dirty ones.
            fill(unsafe {
                start.write_bytes(0, dirty_bytes);
                core::slice::from_raw_parts_mut(start.as_ptr(), len)
            })?;
        }
        contents.before_filling(table, key);
        // SAFETY: each piece was zeroed above.
        unsafe { self.heap.assume_init(key.handle()) }?;
        self.unfilled -= 1;
        Ok(())
    }

    /// Makes a filled block `count` elements of a type that has a name. Returns whether it is one.
    pub(crate) fn give_type(
        &mut self,
        index: SlotIndex,
        tag: Tag,
        count: usize,
    ) -> Result<bool, Error> {
        let (key, types) = (self.block(index, BYTES), &self.heap.contents.types);
        let (header, info) = (self.heap.table().header(index), &types[tag]);
        let (bytes, name) = (&self.heap[key.handle::<[u8]>()], types.name_of(info));
        let has_count =
            |form| form == Form::Slice && count as u64 <= Header::MAX_SIZE || count == 1;
        let is_valid = name.is_some_and(|name| has_count(name.form))
            && count.checked_mul(info.element_bytes) == Some(bytes.len())
            && header.flags.align().units().bytes() >= 1 << info.element_align_log2
            && (count == 0 || types.is_valid(tag, bytes));
        if is_valid {
            if name.is_some_and(|name| name.origin == Origin::Store) {
                self.heap.contents.stores.add_ownerless(index)?;
            }
            let size = header.size.max(count as u64);
            (self.heap.placement).set_header(
                key,
                Header {
                    size,
                    tag,
                    ..header
                },
            );
        }
        Ok(is_valid)
    }

    /// `salts` is how many the saved heap had given.
    pub(crate) fn finish(mut self, stores: Vec<SavedStore>, salts: u32) -> Result<Heap, Error> {
        assert_eq!(self.unfilled, 0, "a block has no contents");
        self.heap.contents.stores.salts = salts;
        (stores.into_iter()).try_for_each(|store| store.restore(&mut self.heap))?;
        Ok(self.heap)
    }

    fn block(&self, index: SlotIndex, tag: Tag) -> Key {
        let key = self.heap.table().key(index);
        assert!(
            self.heap.table().get(key, Some(tag)).is_some(),
            "the steps come in order"
        );
        key
    }
}
