//! Turns an id into a position among the packed values. The slots lie in pages on the heap. A page
//! is packed as it thins, and goes back to the heap when no slot is live.

mod saving;
#[cfg(feature = "serde")]
mod vacancies;

use alloc::vec::Vec;

use super::slot_page::{self, Generation, IdSlot, NO_SLOT, PAGE_SLOTS, Position};
use crate::error::Error;
use crate::fallible::try_reserve_for;
use crate::heap::Heap;
use crate::storage::blocks::{BlockKind, Directory, DirectoryOn};
#[cfg(feature = "serde")]
pub(super) use vacancies::SavedSlotPages;

/// A page is packed only after so many removals with no insertion between, so that the page that is
/// being filled stays whole.
const PATIENCE: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub(super) struct IdIndex(pub(super) u32);

/// The kind of block that holds slots.
pub(in crate::storage) struct IdPage;

#[derive(Clone, Copy)]
pub(in crate::storage) struct PageNote {
    /// No slot of the page has had a later one, so a slot that comes back starts here.
    newest: Generation,
    first_vacant: u16,
    live: u16,
    patience: u8,
    is_open: bool,
}

pub(super) struct IdTable {
    pages: Directory<IdPage>,
    /// Every page that may take a value. It has room for all pages.
    open: Vec<u32>,
}

/// The slots together with their heap.
#[derive(Clone, Copy)]
pub(super) struct IdTableOn<'a>(DirectoryOn<'a, IdPage>);

impl IdIndex {
    #[inline]
    pub(super) fn split(self) -> (usize, usize) {
        (self.0 as usize / PAGE_SLOTS, self.0 as usize % PAGE_SLOTS)
    }
}

impl BlockKind for IdPage {
    type Unit = IdSlot;
    type Note = PageNote;

    const USUAL_UNITS: Option<usize> = Some(PAGE_SLOTS);
}

impl Default for PageNote {
    fn default() -> Self {
        Self {
            newest: Generation(0),
            first_vacant: NO_SLOT,
            live: 0,
            patience: 0,
            is_open: false,
        }
    }
}

impl IdTableOn<'_> {
    #[inline]
    pub(super) fn slot(self, index: IdIndex) -> Option<IdSlot> {
        let (number, place) = index.split();
        let page = self.0.units(number)?;
        Some(page[slot_page::find(page, place)?])
    }

    /// Like [`slot`](Self::slot), but only for a whole page that was found before in this epoch.
    #[inline]
    pub(super) fn known_slot(self, index: IdIndex) -> Option<IdSlot> {
        let (number, place) = index.split();
        Some(self.0.known_usual_units(number)?[place])
    }

    #[inline]
    pub(super) fn position(self, index: IdIndex, generation: Generation) -> Option<Position> {
        let slot = self.slot(index)?;
        (slot.generation == generation).then_some(Position(slot.link))
    }
}

impl IdTable {
    pub(super) const fn new() -> Self {
        Self {
            pages: Directory::new(),
            open: Vec::new(),
        }
    }

    /// Whether no id was ever given.
    #[inline]
    pub(super) fn is_new(&self) -> bool {
        self.pages.len() == 0
    }

    pub(super) fn reset(&mut self) {
        self.pages.reset();
        self.open.clear();
    }

    pub(super) fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        self.pages.reserve_for(&source.pages)?;
        self.reserve_open(source.pages.len())
    }

    pub(super) fn copy_from(&mut self, source: &Self) {
        self.pages.copy_from(&source.pages);
        self.open.clone_from(&source.open);
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.pages.footprint_bytes() + self.open.capacity() * size_of::<u32>()
    }

    #[inline]
    pub(super) fn on<'a>(&'a self, heap: &'a Heap) -> IdTableOn<'a> {
        IdTableOn(self.pages.on(heap))
    }

    /// Sees to a slot for [`occupy`](Self::occupy).
    #[inline]
    #[track_caller]
    pub(super) fn vacancy(&mut self, heap: &mut Heap) -> Result<IdIndex, Error> {
        let number = match self.open.last() {
            Some(&number) if self.pages.note(number as usize).first_vacant != NO_SLOT => number,
            _ => self.open_page(heap)?,
        };
        let place = self.pages.note(number as usize).first_vacant;
        Ok(IdIndex(number * PAGE_SLOTS as u32 + u32::from(place)))
    }

    /// For the slot that [`vacancy`](Self::vacancy) gave last.
    #[inline]
    pub(super) fn occupy(&mut self, heap: &Heap, index: IdIndex, position: Position) -> Generation {
        let (number, place) = index.split();
        let (page, note) = self.pages.units_mut(heap, number).expect("it has a page");
        let slot = &mut page[place];
        let generation = slot.generation.next();
        note.first_vacant = slot.link as u16;
        (slot.generation, slot.link) = (generation, position.0);
        note.newest = note.newest.max(generation.next());
        note.live += 1;
        note.patience = PATIENCE;
        if note.first_vacant == NO_SLOT {
            note.is_open = false;
            self.open.pop();
        }
        generation
    }

    /// Returns the position that the slot had, if it was live with that generation, and whether the
    /// caller has to [`trim`](Self::trim) its page.
    #[inline]
    pub(super) fn vacate(
        &mut self,
        heap: &Heap,
        index: IdIndex,
        generation: Generation,
    ) -> Option<(Position, bool)> {
        let (number, place) = index.split();
        let (page, note) = self.pages.units_mut(heap, number)?;
        let (len, is_whole) = (page.len(), slot_page::is_whole(page));
        let slot = &mut page[slot_page::find(page, place)?];
        if slot.generation != generation {
            return None;
        }
        let position = Position(slot.link);
        slot.generation = generation.next();
        if is_whole && slot.generation != Generation::RETIRED {
            slot.link = core::mem::replace(&mut note.first_vacant, place as u16).into();
        }
        note.live -= 1;
        note.patience = note.patience.saturating_sub(1);
        let has_excess =
            note.live == 0 || slot_page::is_wasteful(len, note.live.into()) && note.patience == 0;
        self.list_as_open(number);
        Some((position, has_excess))
    }

    /// For a live slot.
    #[inline]
    pub(super) fn set_position(&mut self, heap: &Heap, index: IdIndex, position: Position) {
        let (number, place) = index.split();
        let (page, _) = self.pages.units_mut(heap, number).expect("it has a page");
        page[slot_page::find(page, place).expect("it is live")].link = position.0;
    }

    /// Gives back what the slot's page has too much of. That needs no free bytes.
    #[cold]
    pub(super) fn trim(&mut self, heap: &mut Heap, index: IdIndex) {
        let (number, _) = index.split();
        let (page, note) = self.pages.units_mut(heap, number).expect("it has a page");
        if note.live == 0 {
            note.first_vacant = NO_SLOT;
            self.pages.free(heap, number);
        } else if slot_page::is_wasteful(page.len(), note.live.into()) {
            note.first_vacant = NO_SLOT;
            let len = slot_page::pack(page);
            let shrunk = self.pages.resize_units(heap, number, len);
            let (_, refit) = shrunk.expect("only growth is refused");
            heap.announce_resize(refit);
        }
    }

    /// Every id goes stale.
    pub(super) fn clear(&mut self, heap: &mut Heap) {
        for number in (0..self.pages.len()).rev() {
            let note = self.pages.note_mut(number);
            (note.first_vacant, note.live) = (NO_SLOT, 0);
            self.list_as_open(number);
            self.pages.free(heap, number);
        }
    }

    #[inline]
    fn list_as_open(&mut self, number: usize) {
        if !core::mem::replace(&mut self.pages.note_mut(number).is_open, true) {
            self.open.push(number as u32);
        }
    }

    /// Makes the last open page one that is whole and has a vacant slot.
    #[cold]
    #[track_caller]
    fn open_page(&mut self, heap: &mut Heap) -> Result<u32, Error> {
        loop {
            let Some(&last) = self.open.last() else {
                self.add_page()?;
                continue;
            };
            let note = self.pages.note_mut(last as usize);
            if note.first_vacant != NO_SLOT {
                return Ok(last);
            }
            if note.newest == Generation::RETIRED || usize::from(note.live) == PAGE_SLOTS {
                note.is_open = false;
                self.open.pop();
            } else {
                self.make_whole(heap, last as usize)?;
            }
        }
    }

    #[track_caller]
    fn make_whole(&mut self, heap: &mut Heap, number: usize) -> Result<(), Error> {
        let mut refit = None;
        match self.pages.on(heap).units(number).map(<[_]>::len) {
            None => _ = self.pages.allocate(heap, number, PAGE_SLOTS)?,
            Some(PAGE_SLOTS) => {}
            Some(packed_len) => {
                let (page, grown) = self.pages.resize_units(heap, number, PAGE_SLOTS)?;
                slot_page::unpack(page, packed_len);
                refit = Some(grown);
            }
        }
        let (page, note) = self.pages.units_mut(heap, number).expect("it has a page");
        note.first_vacant = slot_page::link_vacant(page, note.newest);
        if let Some(refit) = refit {
            heap.announce_resize(refit);
        }
        Ok(())
    }

    fn add_page(&mut self) -> Result<(), Error> {
        let number = self.pages.len();
        self.reserve_open(number + 1)?;
        self.pages.extend_to(number + 1)?;
        self.list_as_open(number);
        Ok(())
    }

    fn reserve_open(&mut self, pages: usize) -> Result<(), Error> {
        let slots = pages.saturating_mul(PAGE_SLOTS);
        Error::check_limit("a count of components", slots, u32::MAX as usize)?;
        try_reserve_for(&mut self.open, pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slot_and_then_its_page_retire_before_a_generation_wraps() {
        let (mut heap, mut slots) = (Heap::new(1 << 16).unwrap(), IdTable::new());
        slots.add_page().unwrap();
        slots.pages.note_mut(0).newest = Generation(Generation::RETIRED.0 - 4);
        let occupy = |slots: &mut IdTable, heap: &mut Heap| {
            let index = slots.vacancy(heap).unwrap();
            (index, slots.occupy(heap, index, Position(0)))
        };
        let (keeper, kept) = occupy(&mut slots, &mut heap);
        let mut cycle = |slots: &mut IdTable| {
            let (index, generation) = occupy(slots, &mut heap);
            slots.vacate(&heap, index, generation).unwrap();
            assert_eq!(slots.on(&heap).position(index, generation), None);
            index.0
        };
        assert_eq!([(); 5].map(|()| cycle(&mut slots)), [1, 1, 2, 2, 3]);
        assert_eq!(slots.vacate(&heap, keeper, kept), Some((Position(0), true)));
        slots.trim(&mut heap, keeper);
        let fresh = occupy(&mut slots, &mut heap);
        assert_eq!(fresh, (IdIndex(PAGE_SLOTS as u32), Generation(1)));
    }
}
