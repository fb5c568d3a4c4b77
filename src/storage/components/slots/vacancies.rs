//! The pages of slots as a list of numbers for serde, with all that decides which ids come next.
//!
//! The list starts with the newest generation of each page. Earlier releases end it there. Then come
//! [`MORE`], the count of open pages and their numbers, and for each page:
//! - its patience;
//! - [`PACKED`] if it is not whole, and else the count of its vacant slots;
//! - the place and the generation of each of those, in the order of their reuse.

#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::iter::successors;

use super::{IdIndex, IdTable};
use crate::error::Error;
use crate::heap::Heap;
use crate::storage::components::slot_page::{self, Generation, IdSlot, NO_SLOT, PAGE_SLOTS};

/// No page's generation is odd.
const MORE: u32 = u32::MAX;
const PACKED: u32 = u32::MAX;

/// Such a list, which has passed its check.
#[derive(Clone, Debug)]
pub(in crate::storage::components) struct SavedSlotPages {
    numbers: Vec<u32>,
    pages: usize,
}

#[derive(Default)]
struct Vacancies<'a> {
    patience: u8,
    /// Of a whole page.
    slots: Option<&'a [[u32; 2]]>,
}

impl<'a> Vacancies<'a> {
    fn take(numbers: &mut &'a [u32]) -> Option<Self> {
        let (&[patience, count], rest) = numbers.split_first_chunk()?;
        *numbers = rest;
        let slots = match count {
            PACKED => None,
            _ => Some(numbers.split_off(..(count as usize).checked_mul(2)?)?),
        };
        Some(Self {
            patience: patience.try_into().ok()?,
            slots: slots.map(|slots| slots.as_chunks().0),
        })
    }
}

impl SavedSlotPages {
    pub(in crate::storage::components) fn new(
        numbers: Vec<u32>,
        is_live: impl Fn(IdIndex) -> bool,
    ) -> Result<Self, &'static str> {
        let pages = numbers.iter().position(|&it| Generation(it).is_live());
        let pages = pages.unwrap_or(numbers.len());
        let saved = Self { numbers, pages };
        match saved.numbers.get(pages) {
            None => Ok(saved),
            Some(&MORE) if saved.has_sound_vacancies(is_live).is_some() => Ok(saved),
            Some(&MORE) => Err("the store's list of vacant slots is impossible"),
            Some(_) => Err("a page's generation is odd"),
        }
    }

    /// The generation that all of a page's ids are older than.
    pub(in crate::storage::components) fn newest(&self, page: usize) -> Option<Generation> {
        self.numbers[..self.pages]
            .get(page)
            .copied()
            .map(Generation)
    }

    /// The open pages, and the numbers after them.
    fn open_and_rest(&self) -> Option<(&[u32], &[u32])> {
        let (&count, rest) = self.numbers.get(self.pages + 1..)?.split_first()?;
        rest.split_at_checked(count as usize)
    }

    fn has_sound_vacancies(&self, is_live: impl Fn(IdIndex) -> bool) -> Option<()> {
        let (open, mut rest) = self.open_and_rest()?;
        for (number, &newest) in self.numbers[..self.pages].iter().enumerate() {
            let first = u32::try_from(number.checked_mul(PAGE_SLOTS)?).ok()?;
            let mut is_listed = [false; PAGE_SLOTS];
            for &[place, generation] in Vacancies::take(&mut rest)?.slots.unwrap_or_default() {
                let is_twice = core::mem::replace(is_listed.get_mut(place as usize)?, true);
                let is_taken = is_twice || is_live(IdIndex(first + place));
                let is_past = generation <= newest && generation < Generation::RETIRED.0;
                (!is_taken && is_past && !Generation(generation).is_live()).then_some(())?;
            }
        }
        (rest.is_empty() && open.iter().all(|&number| (number as usize) < self.pages)).then_some(())
    }
}

impl IdTable {
    pub(in crate::storage::components) fn numbers<'a>(
        &'a self,
        heap: &'a Heap,
    ) -> impl Iterator<Item = u32> {
        let notes = (0..self.pages.len()).map(|number| self.pages.note(number));
        let vacancies = notes.clone().enumerate().flat_map(move |(number, note)| {
            let whole = (self.pages.on(heap).units(number)).filter(|it| slot_page::is_whole(it));
            let at = move |place: u32| Some((place, *whole?.get(place as usize)?));
            let vacant = successors(at(note.first_vacant.into()), move |(_, slot)| at(slot.link));
            let count = whole.map_or(PACKED, |_| vacant.clone().count() as u32);
            let slots = vacant.flat_map(|(place, slot)| [place, slot.generation.0]);
            [note.patience.into(), count].into_iter().chain(slots)
        });
        (notes.map(|note| note.newest.0))
            .chain([MORE, self.open.len() as u32])
            .chain(self.open.iter().copied())
            .chain(vacancies)
    }

    /// Gives new slots their pages. The `live` slots are in order, and all lie in those pages.
    pub(in crate::storage::components) fn restore(
        &mut self,
        heap: &mut Heap,
        saved: &SavedSlotPages,
        mut live: &[(IdIndex, IdSlot)],
    ) -> Result<(), Error> {
        let (open, mut rest) = saved.open_and_rest().unzip();
        for (number, &newest) in saved.numbers[..saved.pages].iter().enumerate() {
            let count = live.partition_point(|(index, _)| index.split().0 == number);
            let live = live.split_off(..count).expect("it is that long");
            let vacancies = rest.as_mut().and_then(Vacancies::take).unwrap_or_default();
            self.add_page()?;
            let note = self.pages.note_mut(number);
            (note.newest, note.patience) = (Generation(newest), vacancies.patience);
            if !live.is_empty() {
                self.restore_page(heap, number, live, vacancies.slots)?;
            }
        }
        if let Some(open) = open {
            for number in self.open.drain(..) {
                self.pages.note_mut(number as usize).is_open = false;
            }
            (open.iter()).for_each(|&number| self.list_as_open(number as usize));
        }
        Ok(())
    }

    fn restore_page(
        &mut self,
        heap: &mut Heap,
        number: usize,
        live: &[(IdIndex, IdSlot)],
        vacant: Option<&[[u32; 2]]>,
    ) -> Result<(), Error> {
        self.pages.allocate(heap, number, PAGE_SLOTS)?;
        let (page, note) = self.pages.units_mut(heap, number).expect("it has a page");
        (live.iter()).for_each(|&(index, slot)| page[index.split().1] = slot);
        (note.live, note.first_vacant) = (live.len() as u16, NO_SLOT);
        for &[place, generation] in vacant.unwrap_or_default().iter().rev() {
            page[place as usize] = IdSlot {
                generation: Generation(generation),
                link: core::mem::replace(&mut note.first_vacant, place as u16).into(),
            };
        }
        if vacant.is_none() && slot_page::can_pack(PAGE_SLOTS, live.len()) {
            let len = slot_page::pack(page);
            let (_, refit) = self.pages.resize_units(heap, number, len)?;
            heap.announce_resize(refit);
        }
        Ok(())
    }
}
