//! Turns an id into a position among the packed values. The slots lie in pages on the heap, and
//! a page with no live slot goes back to it.

#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::fallible::try_grow;
use crate::{Error, Handle, Heap};

const PAGE_SLOTS: usize = 512;

/// Ends a page's list of vacant slots.
const NO_SLOT: u32 = u32::MAX;

/// A vacant slot of this generation retires, since its next would wrap and revive old ids.
const RETIRED: Generation = Generation(u32::MAX - 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SlotIndex(u32);

/// Odd while the slot is live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Generation(pub(super) u32);

/// Where a value is: its chunk, and its place in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Position(pub(super) u32);

#[derive(Clone, Copy)]
struct Slot {
    generation: Generation,
    /// The position if the slot is live, and else the next vacant slot of the page.
    link: u32,
}

struct Page([Slot; PAGE_SLOTS]);

struct PageEntry {
    /// Names no block while no slot is live.
    block: Handle<Page>,
    /// No slot of the page has had a later one, so a page that comes back starts here.
    newest: Generation,
    first_vacant: u32,
    live: u32,
    is_open: bool,
}

pub(super) struct Slots {
    pages: Vec<PageEntry>,
    /// Every page that may have a vacant slot. It has room for all pages.
    open: Vec<usize>,
}

impl SlotIndex {
    #[inline]
    fn split(self) -> (usize, usize) {
        (self.0 as usize / PAGE_SLOTS, self.0 as usize % PAGE_SLOTS)
    }
}

impl Slots {
    pub(super) const fn new() -> Self {
        Self {
            pages: Vec::new(),
            open: Vec::new(),
        }
    }

    #[inline]
    fn slot(&self, heap: &Heap, index: SlotIndex) -> Option<Slot> {
        let (page, place) = index.split();
        Some(heap.get(self.pages.get(page)?.block)?.0[place])
    }

    #[inline]
    pub(super) fn position(
        &self,
        heap: &Heap,
        index: SlotIndex,
        generation: Generation,
    ) -> Option<Position> {
        let slot = self.slot(heap, index)?;
        (slot.generation == generation).then_some(Position(slot.link))
    }

    #[inline]
    pub(super) fn generation(&self, heap: &Heap, index: SlotIndex) -> Option<Generation> {
        Some(self.slot(heap, index)?.generation)
    }

    /// For a live slot.
    #[inline]
    pub(super) fn set_position(&self, heap: &mut Heap, index: SlotIndex, position: Position) {
        let (page, place) = index.split();
        heap[self.pages[page].block].0[place].link = position.0;
    }

    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn occupy(
        &mut self,
        heap: &mut Heap,
        position: Position,
    ) -> Result<(SlotIndex, Generation), Error> {
        let page = match self.open.last() {
            Some(&page) if self.pages[page].first_vacant != NO_SLOT => page,
            _ => self.open_page(heap)?,
        };
        let entry = &mut self.pages[page];
        let index = SlotIndex((page * PAGE_SLOTS) as u32 + entry.first_vacant);
        let slot = &mut heap[entry.block].0[entry.first_vacant as usize];
        entry.first_vacant = core::mem::replace(&mut slot.link, position.0);
        slot.generation.0 += 1;
        entry.newest = entry.newest.max(Generation(slot.generation.0 + 1));
        entry.live += 1;
        if entry.first_vacant == NO_SLOT {
            entry.is_open = false;
            self.open.pop();
        }
        Ok((index, slot.generation))
    }

    /// For a live slot.
    #[inline]
    pub(super) fn vacate(&mut self, heap: &mut Heap, index: SlotIndex) {
        let (page, place) = index.split();
        let entry = &mut self.pages[page];
        let slot = &mut heap[entry.block].0[place];
        slot.generation.0 += 1;
        entry.live -= 1;
        let is_reusable = slot.generation != RETIRED;
        if is_reusable {
            slot.link = core::mem::replace(&mut entry.first_vacant, place as u32);
        }
        if entry.live == 0 {
            self.release_page(heap, page);
        } else if is_reusable {
            self.list_as_open(page);
        }
    }

    /// Every id goes stale. The pages need not be in the heap any more.
    pub(super) fn clear(&mut self, heap: &mut Heap) {
        (0..self.pages.len())
            .rev()
            .for_each(|page| self.release_page(heap, page));
    }

    fn release_page(&mut self, heap: &mut Heap, page: usize) {
        let entry = &mut self.pages[page];
        (entry.first_vacant, entry.live) = (NO_SLOT, 0);
        _ = heap.free(core::mem::take(&mut entry.block));
        self.list_as_open(page);
    }

    #[inline]
    fn list_as_open(&mut self, page: usize) {
        if !core::mem::replace(&mut self.pages[page].is_open, true) {
            self.open.push(page);
        }
    }

    /// Makes the last open page one that is in the heap and has a vacant slot.
    #[cold]
    #[cfg_attr(feature = "debug", track_caller)]
    fn open_page(&mut self, heap: &mut Heap) -> Result<usize, Error> {
        loop {
            let Some(&page) = self.open.last() else {
                self.add_page()?;
                continue;
            };
            let entry = &mut self.pages[page];
            if entry.first_vacant == NO_SLOT && entry.newest == RETIRED {
                entry.is_open = false;
                self.open.pop();
                continue;
            }
            if entry.first_vacant == NO_SLOT {
                entry.block = heap.insert(Page(core::array::from_fn(|place| Slot {
                    generation: entry.newest,
                    link: if place + 1 < PAGE_SLOTS {
                        place as u32 + 1
                    } else {
                        NO_SLOT
                    },
                })))?;
                entry.first_vacant = 0;
            }
            return Ok(page);
        }
    }

    fn add_page(&mut self) -> Result<(), Error> {
        let slots = (self.pages.len() + 1).saturating_mul(PAGE_SLOTS);
        Error::check_limit("a count of components", slots, u32::MAX as usize)?;
        try_grow(&mut self.pages)?;
        let requested = self.pages.capacity() * size_of::<usize>();
        (self.open.try_reserve_exact(self.pages.capacity()))
            .map_err(|_| Error::SystemMemory { requested })?;
        self.pages.push(PageEntry {
            block: Handle::default(),
            newest: Generation(0),
            first_vacant: NO_SLOT,
            live: 0,
            is_open: false,
        });
        self.list_as_open(self.pages.len() - 1);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slot_and_then_its_page_retire_before_a_generation_wraps() {
        let (mut heap, mut slots) = (Heap::new(1 << 16).unwrap(), Slots::new());
        slots.add_page().unwrap();
        slots.pages[0].newest = Generation(RETIRED.0 - 4);
        let (keeper, _) = slots.occupy(&mut heap, Position(0)).unwrap();
        let mut cycle = |slots: &mut Slots| {
            let (index, generation) = slots.occupy(&mut heap, Position(1)).unwrap();
            slots.vacate(&mut heap, index);
            assert_eq!(slots.position(&heap, index, generation), None);
            index.0
        };
        assert_eq!([(); 5].map(|()| cycle(&mut slots)), [1, 1, 2, 2, 3]);
        slots.vacate(&mut heap, keeper);
        let fresh = slots.occupy(&mut heap, Position(0)).unwrap();
        assert_eq!(fresh, (SlotIndex(PAGE_SLOTS as u32), Generation(1)));
    }
}
