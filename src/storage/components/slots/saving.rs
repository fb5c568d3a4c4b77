//! Writes the slots down, and brings them back with the same ids.

#![forbid(unsafe_code)]

use super::IdTable;
use crate::heap::Heap;
use crate::storage::blocks::{StoreSnapshotError, WordReader};
use crate::storage::components::slot_page::{self, Generation, NO_SLOT};

impl IdTable {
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
        reader: &mut WordReader<'_>,
    ) -> Result<usize, StoreSnapshotError> {
        self.pages.read(reader)?;
        self.pages.take_over(heap)?;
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
}
