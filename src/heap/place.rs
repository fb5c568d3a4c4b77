//! Gets room for a block and gives it back. Nothing here looks at a block's contents.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::checks::Stopwatch;
use super::state::Heap;
use super::storable::Storable;
use super::types::{BYTES, UNINIT_BYTES, size_of_contents};
use crate::error::Error;
use crate::memory::prefetch;
use crate::space::{
    Align, Block, Extent, Flags, Grain, Granule, Header, Key, Offset, Request, SlotList, Tag, UNIT,
    Units,
};

/// Where a new block goes.
#[derive(Clone, Copy)]
pub(crate) enum Area {
    Movable,
    Pinned,
}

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

    #[inline]
    pub(super) fn uninit(layout: Layout) -> Self {
        Self {
            tag: UNINIT_BYTES,
            ..Self::bytes(layout)
        }
    }
}

/// A block that has its type but no contents. The caller fills it, or releases it, before any code
/// of the user can see the heap.
pub(crate) struct Unfilled {
    pub(crate) key: Key,
    pub(crate) start: NonNull<u8>,
    /// The bytes past this many are zero.
    pub(crate) dirty_bytes: usize,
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
                flags.with(Flags::RED_ZONES, self.contents.hooks.checks.has_red_zones()),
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
            header.flags = flags.with(Flags::RED_ZONES, self.contents.hooks.checks.has_red_zones());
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
    pub(super) fn allocate_in(
        &mut self,
        area: Area,
        block_layout: BlockLayout,
    ) -> Result<Unfilled, Error> {
        match area {
            Area::Movable => self.allocate(block_layout),
            Area::Pinned => self.allocate_pinned(block_layout),
        }
    }

    #[inline]
    #[track_caller]
    pub(super) fn allocate(
        &mut self,
        BlockLayout { layout, tag, count }: BlockLayout,
    ) -> Result<Unfilled, Error> {
        let size = layout.size();
        let (key, start, dirty_bytes) = if layout.align() <= UNIT
            && let Some((key, start)) = self.reuse(size, tag)
        {
            (key, self.contents.bytes.pointer(start), size)
        } else {
            // Passed and taken in parts, so that the fast path keeps them in registers.
            let block = self.allocate_uncached(layout, tag, count)?;
            (block.key, block.start, block.dirty_bytes)
        };
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    /// The fast path of an ordinary block: the slot and the range of one that was freed.
    #[inline]
    pub(super) fn reuse(&mut self, size: usize, tag: Tag) -> Option<(Key, Offset)> {
        let list = self.slow_path().fast_list(size as u64)?;
        self.placement.reuse(list, size as u32, tag)
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_uncached(
        &mut self,
        layout: Layout,
        tag: Tag,
        count: usize,
    ) -> Result<Unfilled, Error> {
        if layout.align() <= UNIT
            && let Some(block) = self.allocate_ordinary(layout.size(), tag)
        {
            return Ok(block);
        }
        self.allocate_slowly(BlockLayout { layout, tag, count })
    }

    /// Most blocks need only a hole.
    #[inline(always)]
    pub(super) fn allocate_ordinary(&mut self, size: usize, tag: Tag) -> Option<Unfilled> {
        let short_size = u32::try_from(size).ok().filter(|&size| size > 0)?;
        self.slow_path().is_empty().then_some(())?;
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
    fn allocate_slowly(&mut self, block_layout: BlockLayout) -> Result<Unfilled, Error> {
        self.free_dropped_stores();
        let stopwatch = self.contents.hooks.checks.start_stopwatch();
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
        let start = contents.bytes.pointer(offset);
        self.announce_allocation(key, block_layout.layout, stopwatch);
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
        let stopwatch = self.contents.hooks.checks.start_stopwatch();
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
        self.announce_allocation(key, block_layout.layout, stopwatch);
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
    fn announce_allocation(&mut self, key: Key, layout: Layout, stopwatch: Stopwatch) {
        if !(self.contents).after_allocation(self.placement.table(), key, layout, stopwatch) {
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
        contents.before_change(self.placement.table(), key);
        let kept = header.lead() + Units::holding(old_size.min(size));
        let left = self.placement.resize(contents, key, header, kept)?;
        contents.before_filling(self.placement.table(), key);
        Ok(Refit { key, left })
    }

    /// The fast path of a live block that has no flag. Returns whether it has freed it.
    #[inline]
    pub(super) fn cache(&mut self, key: Key, block: Block) -> bool {
        let list = self.slow_path().fast_list(block.header.size);
        list.is_some_and(|list| self.placement.cache(list, key))
    }

    /// Frees a live block that has no flag, without dropping its contents.
    #[inline]
    pub(super) fn release_ordinary(&mut self, key: Key, block: Block) {
        if !self.cache(key, block) {
            self.release_uncached(key, block.header.size as u32);
        }
    }

    #[inline(never)]
    fn release_uncached(&mut self, key: Key, size: u32) {
        match self.slow_path().is_empty() {
            true => self.placement.free_uncached(key, size, Granule::BYTES),
            false => self.release_after_dropped_stores(key),
        }
    }

    /// Frees a live block that holds no pin, without dropping its contents.
    #[inline(never)]
    pub(super) fn release(&mut self, key: Key) {
        let (table, contents) = (self.placement.table(), &mut self.contents);
        contents.before_change(table, key);
        contents.bytes.give_up(table, key);
        let header = table.header(key.index);
        self.placement.free(key, header);
        contents.after_free(key, header);
    }
}

/// A resize that the listeners have not heard of yet.
#[must_use]
pub(crate) struct Refit {
    pub(super) key: Key,
    /// Where the contents were.
    pub(super) left: Offset,
}
