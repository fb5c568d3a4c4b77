//! A pool for each small size, grown and shrunk a page at a time, in front of [`Holes`].
//!
//! A page is an ordinary block of the stack, so an empty one merges with its neighbours and serves
//! any size. It need not be aligned: the range is cut into frames as long as a page, and a table at
//! its end says where in each frame a page starts. An address is in the page that starts before it
//! in its own frame, or in the one from the frame below, or is a block with a header.

use core::alloc::Layout;
use core::ops::Range;

use super::{CheckError, Fit, GRAIN, Grid, Holes, List, NONE, Placement, Slots, WORD, ensure};
use crate::align::{align_down, trim};
use crate::fixed::backing::{Address, Records};

pub(in crate::fixed) const LARGEST_SLOT: usize = 256;

/// Slots of 2 and 4 bytes, then every multiple of 8.
const CLASSES: usize = 2 + LARGEST_SLOT / 8;

/// How many holes of a bin are tried before the next bin, so that a search takes bounded time.
const PATIENCE: usize = 8;

/// A page starts with its two list links, then a [`Page`], then its slots.
const STATE_AT: usize = 2 * WORD;
const SLOTS_AT: usize = (6 * WORD).next_multiple_of(GRAIN);

/// A table entry: zero, or one more than the grains from the frame's start to a page's.
type Entry = u16;

pub(in crate::fixed) struct Pages {
    holes: Holes,
    /// Whether small blocks go to pages at all.
    pooled: bool,
    /// The base-two logarithm of the size of a page and of a frame.
    shift: u32,
    origin: Address,
    table: Address,
    /// The entries written so far. The rest count as zero, so creation is O(1).
    known_frames: usize,
    /// The bytes of pages that are not live slots.
    idle_bytes: usize,
    /// Each class's pages with a free slot. An empty page stays only while it is alone in its
    /// list, so that one block coming and going does not take and return a page each time.
    open: [List; CLASSES],
    /// The slot size of the page that was opened last.
    newest_stride: usize,
}

#[derive(Clone, Copy)]
struct Page {
    stride: usize,
    live: usize,
    slots: Slots,
}

impl Page {
    #[inline]
    fn read(records: Records<'_>, at: Address) -> Self {
        let [stride, live, freed, fresh] = records.read(at + STATE_AT);
        let slots = Slots { freed, fresh };
        Self {
            stride,
            live,
            slots,
        }
    }

    #[inline]
    fn write(self, records: Records<'_>, at: Address) {
        let Slots { freed, fresh } = self.slots;
        records.write(at + STATE_AT, [self.stride, self.live, freed, fresh]);
    }
}

impl Pages {
    pub(in crate::fixed) fn new(range: Range<Address>, pooled: bool) -> Self {
        let Range { start, end } = trim(range, GRAIN);
        // Each class in use holds a page, which must stay a small share of a small range.
        let shift = if end - start < 512 << 10 { 10 } else { 12 };
        let pooled = pooled && end - start >= 2 << shift;
        let frames = usize::from(pooled) * (end - start).div_ceil(1 << shift);
        let table = align_down(end - frames * size_of::<Entry>(), GRAIN);
        Self {
            holes: Holes::new(start..table, Fit::Best),
            pooled,
            shift,
            origin: start,
            table,
            known_frames: 0,
            idle_bytes: 0,
            open: [List::EMPTY; CLASSES],
            newest_stride: 0,
        }
    }

    #[inline]
    fn grid(&self, page: Address, stride: usize) -> Grid {
        Grid {
            first: page + SLOTS_AT,
            end: page + (1 << self.shift) - WORD,
            stride,
        }
    }

    #[inline]
    fn frame_of(&self, address: Address) -> usize {
        (address - self.origin) >> self.shift
    }

    #[inline]
    fn page_starting_in(&self, records: Records<'_>, frame: usize) -> Option<Address> {
        if frame >= self.known_frames {
            return None;
        }
        let entry: Entry = records.read(self.table + frame * size_of::<Entry>());
        let grains = usize::from(entry.checked_sub(1)?);
        Some(self.origin + (frame << self.shift) + grains * GRAIN)
    }

    #[inline]
    fn page_of(&self, records: Records<'_>, block: Address) -> Option<Address> {
        let frame = self.frame_of(block);
        match self.page_starting_in(records, frame) {
            Some(page) if page <= block => Some(page),
            _ => (self.page_starting_in(records, frame.wrapping_sub(1)))
                .filter(|page| (block - page) >> self.shift == 0),
        }
    }

    fn set_entry(&self, records: Records<'_>, frame: usize, entry: Entry) {
        records.write(self.table + frame * size_of::<Entry>(), entry);
    }

    #[inline]
    fn take_slot(&mut self, records: Records<'_>, stride: usize) -> Option<Address> {
        let class = class_of(stride);
        let at = match self.open[class].head {
            NONE => self.open_page(records, stride)?,
            at => at,
        };
        let (mut page, grid) = (Page::read(records, at), self.grid(at, stride));
        let slot = page.slots.take(records, grid)?;
        page.live += 1;
        page.write(records, at);
        if page.slots.is_full(grid) {
            self.open[class].remove(records, at);
        }
        self.idle_bytes -= stride;
        Some(slot)
    }

    #[inline]
    fn give_slot(&mut self, records: Records<'_>, at: Address, slot: Address) {
        let mut page = Page::read(records, at);
        let (class, grid) = (class_of(page.stride), self.grid(at, page.stride));
        if page.slots.is_full(grid) {
            self.close_spare_page(records, class);
            self.open[class].push(records, at);
        }
        page.slots.give(records, grid, slot);
        page.live -= 1;
        page.write(records, at);
        self.idle_bytes += page.stride;
        if page.live == 0 && records.read::<[Address; 2]>(at) != [NONE; 2] {
            self.close_page(records, class, at);
        }
    }

    #[cold]
    fn open_page(&mut self, records: Records<'_>, stride: usize) -> Option<Address> {
        if core::mem::replace(&mut self.newest_stride, stride) == stride {
            // A growing pool would strand a scrap beside each spare page that it had to skip.
            self.close_spare_pages(records);
        }
        let layout = Layout::from_size_align((1 << self.shift) - WORD, GRAIN).ok()?;
        let at = self.holes.place_within(records, layout, PATIENCE)?;
        let frame = self.frame_of(at);
        for unknown in self.known_frames..frame {
            self.set_entry(records, unknown, 0);
        }
        self.known_frames = self.known_frames.max(frame + 1);
        let grains = (at - self.origin - (frame << self.shift)) / GRAIN;
        self.set_entry(records, frame, grains as Entry + 1);

        let page = Page {
            stride,
            live: 0,
            slots: Slots::new(at + SLOTS_AT),
        };
        page.write(records, at);
        self.open[class_of(stride)].push(records, at);
        self.idle_bytes += self.holes.usable_size(records, at) + WORD;
        Some(at)
    }

    #[cold]
    fn close_page(&mut self, records: Records<'_>, class: usize, at: Address) {
        self.open[class].remove(records, at);
        self.set_entry(records, self.frame_of(at), 0);
        self.idle_bytes -= self.holes.usable_size(records, at) + WORD;
        self.holes.free(records, at);
    }

    fn close_spare_page(&mut self, records: Records<'_>, class: usize) {
        let at = self.open[class].head;
        if at != NONE && Page::read(records, at).live == 0 {
            self.close_page(records, class, at);
        }
    }

    fn close_spare_pages(&mut self, records: Records<'_>) {
        (0..CLASSES).for_each(|class| self.close_spare_page(records, class));
    }

    /// Tries all that the quick way skips, so that neither a spare page nor impatience refuses.
    #[cold]
    fn place_at_last(&mut self, records: Records<'_>, layout: Layout) -> Option<Address> {
        self.close_spare_pages(records);
        self.holes.place(records, layout).or_else(|| {
            let stride = stride_for(layout)?.next_multiple_of(8);
            let larger = (stride..=LARGEST_SLOT).step_by(layout.align().max(8));
            let mut with_room = larger.filter(|&stride| self.open[class_of(stride)].head != NONE);
            let stride = with_room.next()?;
            self.take_slot(records, stride)
        })
    }
}

impl Placement for Pages {
    #[inline]
    fn place(&mut self, records: Records<'_>, layout: Layout) -> Option<Address> {
        let quick = match stride_for(layout) {
            Some(stride) if self.pooled => self.take_slot(records, stride),
            _ => self.holes.place_within(records, layout, PATIENCE),
        };
        quick.or_else(|| self.place_at_last(records, layout))
    }

    #[inline]
    fn free(&mut self, records: Records<'_>, block: Address) {
        match self.page_of(records, block) {
            Some(page) => self.give_slot(records, page, block),
            None => self.holes.free(records, block),
        }
    }

    fn resize(&mut self, records: Records<'_>, block: Address, size: usize) -> bool {
        if let Some(page) = self.page_of(records, block) {
            return size <= Page::read(records, page).stride;
        }
        self.holes.resize(records, block, size)
    }

    #[inline]
    fn usable_size(&self, records: Records<'_>, block: Address) -> usize {
        match self.page_of(records, block) {
            Some(page) => Page::read(records, page).stride,
            None => self.holes.usable_size(records, block),
        }
    }

    #[inline]
    fn used_bytes(&self) -> usize {
        self.holes.used_bytes() - self.idle_bytes
    }

    fn check(&self, records: Records<'_>) -> Result<(), CheckError> {
        self.holes.check(records)?;
        let (mut idle_bytes, mut open) = (0, 0);
        for at in (0..self.known_frames).filter_map(|frame| self.page_starting_in(records, frame)) {
            ensure(self.holes.could_start_at(at), self.table)?;
            let page = Page::read(records, at);
            let size = self.holes.usable_size(records, at) + WORD;
            let sane = (2..=LARGEST_SLOT).contains(&page.stride) && page.live <= size / page.stride;
            ensure(sane && size >> self.shift == 1, at)?;
            let grid = self.grid(at, page.stride);
            page.slots.check(records, grid, page.live)?;
            idle_bytes += size - page.live * page.stride;
            open += usize::from(!page.slots.is_full(grid));
        }
        let mut listed = 0;
        for (class, list) in self.open.iter().enumerate() {
            listed += list.check(records, |at| {
                let belongs = self.holes.could_start_at(at)
                    && self.page_of(records, at) == Some(at)
                    && class_of(Page::read(records, at).stride) == class;
                ensure(belongs, at)
            })?;
        }
        ensure(listed == open && idle_bytes == self.idle_bytes, self.table)
    }
}

/// The size of the slots that serve `layout`, if any do. It is a multiple of the alignment.
#[inline]
fn stride_for(layout: Layout) -> Option<usize> {
    if layout.size() > LARGEST_SLOT || layout.align() > GRAIN {
        return None;
    }
    Some(match Grid::stride_of(layout) {
        2 => 2,
        3 | 4 => 4,
        stride => stride.next_multiple_of(8),
    })
}

#[inline]
fn class_of(stride: usize) -> usize {
    if stride < 8 {
        stride / 4
    } else {
        stride / 8 + 1
    }
}
