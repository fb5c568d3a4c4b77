//! Writes the slots down, and brings them back with the same ids.

#![forbid(unsafe_code)]

#[cfg(feature = "serde")]
use super::SlotIndex;
use super::Slots;
#[cfg(feature = "serde")]
use crate::error::Error;
use crate::heap::Heap;
use crate::storage::blocks::{Reader, StoreSnapshotError};
use crate::storage::components::slot_page::{self, Generation, NO_SLOT};
#[cfg(feature = "serde")]
use crate::storage::components::slot_page::{PAGE_SLOTS, Slot};

impl Slots {
    /// It includes the order of the open pages, so that the same calls give the same ids again.
    pub(in crate::storage::components) fn words(&self) -> impl Iterator<Item = u64> + Clone {
        let notes = (0..self.pages.len()).map(|number| {
            let note = self.pages.note(number);
            let high = u64::from(note.patience) << u16::BITS | u64::from(note.first_vacant);
            high << u32::BITS | u64::from(note.newest.0)
        });
        let open = self.open.iter().map(|&number| number.into());
        (self.pages.words().chain(notes))
            .chain([self.open.len() as u64])
            .chain(open)
    }

    /// Like `Directory::read`. Returns the number of live slots.
    pub(in crate::storage::components) fn read(
        &mut self,
        heap: &mut Heap,
        reader: &mut Reader<'_>,
    ) -> Result<usize, StoreSnapshotError> {
        self.open.clear();
        self.pages.read(heap, reader)?;
        self.reserve_open(self.pages.len())?;
        let mut all_live = 0;
        for number in 0..self.pages.len() {
            let word: u64 = reader.take()?;
            let (newest, first_vacant) = (Generation(word as u32), (word >> u32::BITS) as u16);
            let page = self.pages.on(heap).units(number);
            let slots = slot_page::slots(page.unwrap_or_default());
            let is_sound = page.map_or(first_vacant == NO_SLOT, |page| {
                slot_page::is_sound(page, first_vacant)
            });
            if !is_sound || newest.is_live() || slots.iter().any(|slot| slot.generation > newest) {
                return Err(StoreSnapshotError::Mismatch);
            }
            let live = slots
                .iter()
                .filter(|slot| slot.generation.is_live())
                .count();
            let note = self.pages.note_mut(number);
            (note.newest, note.first_vacant, note.live) = (newest, first_vacant, live as u16);
            note.patience = (word >> (u32::BITS + u16::BITS)) as u8;
            all_live += live;
        }
        for _ in 0..reader.count()? {
            match reader.take()? {
                number if number < self.pages.len() => self.list_as_open(number),
                _ => return Err(StoreSnapshotError::Unreadable),
            }
        }
        Ok(all_live)
    }

    pub(in crate::storage::components) fn disown(&mut self, heap: &mut Heap) {
        self.open.clear();
        self.pages.disown(heap);
    }

    /// Adds a page that has these slots live, and no other.
    #[cfg(feature = "serde")]
    pub(in crate::storage::components) fn restore_page(
        &mut self,
        heap: &mut Heap,
        newest: Generation,
        live: &[(SlotIndex, Slot)],
    ) -> Result<(), Error> {
        let number = self.pages.len();
        self.add_page()?;
        self.pages.note_mut(number).newest = newest;
        if let Some(&(first, _)) = live.first() {
            self.pages.allocate(heap, number, PAGE_SLOTS)?;
            let (page, note) = self.pages.units_mut(heap, number).expect("it has a page");
            (live.iter()).for_each(|&(index, slot)| page[index.split().1] = slot);
            note.live = live.len() as u16;
            self.trim(heap, first);
        }
        Ok(())
    }

    /// For each page, the generation that all its ids are older than.
    #[cfg(feature = "serde")]
    pub(in crate::storage::components) fn newest(&self) -> impl Iterator<Item = Generation> {
        (0..self.pages.len()).map(|number| self.pages.note(number).newest)
    }
}
