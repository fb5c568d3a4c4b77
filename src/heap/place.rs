//! Gets room for a block and gives it back. Nothing here looks at a block's contents.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::aids::Stopwatch;
use super::state::Heap;
use super::storable::Storable;
use super::types::{BYTES, size_of_contents, size_with_spare};
use crate::error::Error;
use crate::memory::prefetch;
use crate::placement::Event;
use crate::space::{
    Align, Block, Extent, Flags, Grain, Granule, Header, Key, LONGEST_LISTED, Offset, Request,
    SlotList, Tag, UNIT, Units,
};

/// What a new block is to hold.
#[derive(Clone, Copy)]
pub(super) struct BlockLayout {
    pub(super) layout: Layout,
    pub(super) tag: Tag,
    /// It matters only if the elements take no room.
    pub(super) count: usize,
}

impl BlockLayout {
    #[inline]
    pub(super) fn bytes(layout: Layout) -> Self {
        Self {
            layout,
            tag: BYTES,
            count: layout.size(),
        }
    }
}

/// A block that has its type but no contents. The caller fills it, or releases it, before any code
/// of the user can see the heap.
pub(super) struct Unfilled {
    pub(super) key: Key,
    pub(super) start: NonNull<u8>,
    /// The bytes past this many are zero.
    pub(super) dirty_bytes: usize,
}

impl Heap {
    #[inline]
    pub(super) fn layout_of<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<BlockLayout, Error> {
        if size_of::<T::Element>() == 0 {
            let limit = usize::try_from(Header::MAX_SIZE).unwrap_or(usize::MAX);
            Error::check_limit("a slice length", count, limit)?;
        }
        let layout = Layout::array::<T::Element>(count).map_err(|_| {
            let requested = count.saturating_mul(size_of::<T::Element>());
            self.placement.refuse_for_size(requested)
        })?;
        let tag = self.contents.types.tag_of::<T>()?;
        Ok(BlockLayout { layout, tag, count })
    }

    /// Empty blocks take no room, so they have no red zones.
    #[inline]
    pub(super) fn header_for(&self, BlockLayout { layout, tag, count }: BlockLayout) -> Header {
        let flags = Flags::aligned(Align::of(layout.align()));
        let (size, flags) = match layout.size() {
            0 => (count, flags | Flags::EMPTY),
            size => (
                size,
                flags.with(Flags::RED_ZONES, self.contents.aids.has_red_zones()),
            ),
        };
        Header {
            size: size as u64,
            tag,
            flags,
        }
    }

    /// A list that has spare room has a range, even while it is empty. Its items take some room.
    pub(super) fn header_with_spare(&self, block_layout: BlockLayout, grain: Grain) -> Header {
        let mut header = self.header_for(block_layout);
        if grain != Grain::NONE {
            let flags = header.flags.with(Flags::EMPTY, false).with_grain(grain);
            header.flags = flags.with(Flags::RED_ZONES, self.contents.aids.has_red_zones());
        }
        header
    }

    /// The range that a block of this layout would take. The alignment is within the limit.
    pub(super) fn request_for(&self, layout: Layout) -> Request {
        self.header_for(BlockLayout::bytes(layout))
            .request(Granule::BYTES)
    }

    #[inline]
    #[track_caller]
    pub(super) fn allocate_run<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<Unfilled, Error> {
        let block_layout = self.layout_of::<T>(count)?;
        self.allocate(block_layout)
    }

    #[inline]
    #[track_caller]
    pub(super) fn allocate(
        &mut self,
        BlockLayout { layout, tag, count }: BlockLayout,
    ) -> Result<Unfilled, Error> {
        let size = layout.size();
        let (key, start, dirty_bytes) = if layout.align() <= UNIT
            && let Some(list) = SlotList::holding(size as u64, Granule::BYTES, self.quick_len)
            && let Some((key, start)) = self.placement.reuse(list, size as u32, tag)
        {
            (key, self.contents.bytes.pointer(start), size)
        } else {
            // Passed and taken in parts, so that the short way keeps them in registers.
            let block = self.allocate_anew(layout, tag, count)?;
            (block.key, block.start, block.dirty_bytes)
        };
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_anew(&mut self, layout: Layout, tag: Tag, count: usize) -> Result<Unfilled, Error> {
        if layout.align() <= UNIT
            && let Some(list) = self.list_beside_stores(layout.size() as u64)
            && let Some((key, start)) = self.placement.reuse(list, layout.size() as u32, tag)
        {
            return Ok(Unfilled {
                key,
                start: self.contents.bytes.pointer(start),
                dirty_bytes: layout.size(),
            });
        }
        self.allocate_uncached(layout, tag, count)
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_uncached(
        &mut self,
        layout: Layout,
        tag: Tag,
        count: usize,
    ) -> Result<Unfilled, Error> {
        self.free_dropped_stores();
        if layout.align() <= UNIT
            && let Some(block) = self.allocate_ordinary(layout.size(), tag)
        {
            return Ok(block);
        }
        self.allocate_with_care(BlockLayout { layout, tag, count })
    }

    /// The list for a block of `size`, if the short way is closed only because a store may be dropped, and
    /// none is waiting.
    #[inline]
    fn list_beside_stores(&self, size: u64) -> Option<SlotList> {
        let is_open = self.contents.stores.has_dropped() == Some(false) && !self.is_hooked;
        SlotList::holding(size, Granule::BYTES, LONGEST_LISTED).filter(|_| is_open)
    }

    /// Most blocks need only a hole.
    #[inline]
    pub(super) fn allocate_ordinary(&mut self, size: usize, tag: Tag) -> Option<Unfilled> {
        let short_size = u32::try_from(size).ok().filter(|&size| size > 0)?;
        if self.is_hooked {
            return None;
        }
        let (bytes, len) = (
            &mut self.contents.bytes,
            Units((short_size - 1) / UNIT as u32 + 1),
        );
        let header = Header {
            size: short_size.into(),
            tag,
            flags: Flags::NONE,
        };
        let list = SlotList::of(header, Granule::BYTES);
        let (key, start) = (self.placement).allocate_in_hole(
            list,
            header,
            Request::unaligned(len),
            bytes.ready_below(),
        )?;
        // The caller writes there next, and every later store would queue behind that miss.
        prefetch(bytes.pointer(start).as_ptr());
        let dirty = bytes.claim(Extent::at(start, len));
        Some(Unfilled {
            key,
            start: bytes.pointer(start),
            dirty_bytes: dirty.bytes().min(size),
        })
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_with_care(&mut self, block_layout: BlockLayout) -> Result<Unfilled, Error> {
        let stopwatch = self.contents.aids.start_stopwatch();
        let (size, align) = (block_layout.layout.size(), block_layout.layout.align());
        Error::check_limit("an alignment", align, Self::MAX_ALIGN)?;
        let header = self.header_for(block_layout);
        self.alignment
            .check_movable(header.request(Granule::BYTES))?;
        let (key, range) = self.placement.allocate(&mut self.contents, header)?;
        let Self { contents, .. } = self;
        let (offset, dirty) = match range.is_empty() {
            true => (contents.bytes.nowhere(), Units::ZERO),
            false => (range.start + header.lead(), contents.bytes.claim(range)),
        };
        contents.journal.note(Event::Alloc {
            id: key.index,
            size,
            align,
        });
        let start = contents.bytes.pointer(offset);
        self.aid_allocation(key, stopwatch);
        let dirty_bytes = dirty.saturating_sub(header.lead()).bytes().min(size);
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    /// The pinned region lies above the movable blocks, in the same reservation. So an ordinary slot
    /// names its blocks, and a look-up needs no branch.
    #[track_caller]
    pub(super) fn allocate_pinned(&mut self, block_layout: BlockLayout) -> Result<Unfilled, Error> {
        let stopwatch = self.contents.aids.start_stopwatch();
        Error::check_limit("an alignment", block_layout.layout.align(), Self::MAX_ALIGN)?;
        let mut header = self.header_for(block_layout);
        header.flags = header.flags | Flags::OUTSIDE;
        let request = header.request(Granule::BYTES);
        self.free_dropped_stores();
        let key = if self.shares_capacity && request.len > Units::ZERO {
            self.alignment.check_movable(request)?;
            let (key, range) = self.placement.allocate_pinned(&mut self.contents, header)?;
            self.contents.bytes.claim(range);
            key
        } else {
            self.allocate_in_pinned_capacity(header, block_layout.layout)?
        };
        self.aid_allocation(key, stopwatch);
        let start = self
            .contents
            .bytes
            .pointer(self.table().block(key.index).offset);
        Ok(Unfilled {
            key,
            start,
            dirty_bytes: block_layout.layout.size(),
        })
    }

    fn allocate_in_pinned_capacity(
        &mut self,
        header: Header,
        layout: Layout,
    ) -> Result<Key, Error> {
        let request @ Request { len, .. } = header.request(Granule::BYTES);
        self.alignment.check_pinned(request)?;
        self.placement.reserve_slot(SlotList::REST)?;
        let range = (len > Units::ZERO).then(|| self.contents.bytes.allocate_pinned(len, layout));
        let range = (range.transpose())
            .map_err(|error| self.placement.refuse(error.sized_by("pinned_capacity")))?;
        self.placement
            .insert_unplaced(header, range.map(|range| range.start))
    }

    #[inline]
    #[track_caller]
    fn aid_allocation(&mut self, key: Key, stopwatch: Stopwatch) {
        let (table, contents) = (self.placement.table(), &mut self.contents);
        if contents.aids.any()
            && !contents
                .aids
                .prepare(&contents.bytes, table, key, stopwatch)
        {
            // The block has no contents, so it must not outlive the panic that this raises.
            self.release(key);
        }
    }

    /// Gives a live block of the type `T` a new count, and keeps as many as fit. The caller
    /// fills the others, and then calls [`announce_resize`](Self::announce_resize).
    pub(super) fn refit<T: Storable + ?Sized>(
        &mut self,
        key: Key,
        count: usize,
    ) -> Result<Refit, Error> {
        self.refit_with_spare::<T>(key, count, Grain::NONE)
    }

    /// Like [`refit`](Self::refit), with the spare room of a grain.
    pub(super) fn refit_with_spare<T: Storable + ?Sized>(
        &mut self,
        key: Key,
        count: usize,
        grain: Grain,
    ) -> Result<Refit, Error> {
        let old = self.table().block(key.index);
        if old.header.flags.has(Flags::PINNED | Flags::OUTSIDE) {
            return Err(Error::Pinned);
        }
        let block_layout = self.layout_of::<T>(count)?;
        let (old_size, size) = (size_of_contents(old), block_layout.layout.size());
        if size > old_size {
            self.free_dropped_stores();
        }
        let mut header = self.header_with_spare(block_layout, grain);
        header.flags = header.flags.aligned_like(old.header.flags);
        self.alignment
            .check_movable(header.request(Granule::BYTES))?;
        let contents = &mut self.contents;
        (contents.aids).note_damage(
            &contents.bytes,
            &contents.types,
            self.placement.table(),
            key,
        );
        let kept = header.lead() + Units::holding(old_size.min(size));
        let left = self.placement.resize(contents, key, header, kept)?;
        contents
            .aids
            .write_guards(&contents.bytes, self.placement.table(), key);
        Ok(Refit { key, left })
    }

    /// Calls the listeners, once the block is filled.
    pub(super) fn announce_resize(&mut self, Refit { key, left }: Refit) {
        let (block, contents) = (self.placement.table().block(key.index), &mut self.contents);
        contents.journal.note(Event::Resize {
            id: key.index,
            size: size_with_spare(block),
        });
        if left != block.offset {
            contents.announce_move(key, size_of_contents(block), left, block.offset);
        }
        contents.aids.report_damage(&mut contents.bytes);
    }

    /// Frees a live block that has no flag, without dropping its contents.
    #[inline]
    pub(super) fn release_ordinary(&mut self, key: Key, block: Block) {
        let list = SlotList::holding(block.header.size, Granule::BYTES, self.quick_len);
        if !list.is_some_and(|list| self.placement.cache(list, key)) {
            self.release_anew(key, block.header.size as u32);
        }
    }

    #[inline(never)]
    fn release_anew(&mut self, key: Key, size: u32) {
        let list = self.list_beside_stores(size.into());
        if !list.is_some_and(|list| self.placement.cache(list, key)) {
            self.release_uncached(key, size);
        }
    }

    #[inline(never)]
    fn release_uncached(&mut self, key: Key, size: u32) {
        self.after_dropped_stores(|heap| match heap.is_hooked {
            true => heap.release(key),
            false => heap.placement.free_ordinary(key, size, Granule::BYTES),
        });
    }

    /// Frees a live block that holds no pin, without dropping its contents.
    #[inline(never)]
    pub(super) fn release(&mut self, key: Key) {
        let (table, contents) = (self.placement.table(), &mut self.contents);
        contents
            .aids
            .note_damage(&contents.bytes, &contents.types, table, key);
        contents.bytes.give_up(table, key);
        let header = table.header(key.index);
        self.placement.free(key, header);
        if !header.flags.has(Flags::OUTSIDE) {
            contents.journal.note(Event::Free { id: key.index });
        }
        contents.aids.report_damage(&mut contents.bytes);
    }
}

/// A resize that the listeners have not heard of yet.
#[must_use]
pub(crate) struct Refit {
    key: Key,
    /// Where the contents were.
    left: Offset,
}
