//! The free slots that are on no list, given out lowest first, from a bitmap.
//!
//! Slots come in *pages*. When all of a page's slots are back in the pool, one generation above all of
//! theirs sums the page up. Its memory can then go back, and snapshots and files need not hold it.

use super::slot::{Generations, SlotIndex};
use crate::error::Error;
use crate::memory::{Array, PageSet, words_for};

pub(super) const PAGE_SLOTS: usize = u64::BITS as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SlotPage {
    /// A bit for each slot that is not in the pool.
    pub(super) taken: u64,
    /// The first so many slots have generations of their own,
    pub(super) used: u8,
    /// and the others start at this one.
    pub(super) fresh: u32,
}

impl SlotPage {
    /// For a page whose slots are all in the pool. `next_generation` tells that of each, by its place.
    #[cold]
    #[inline(never)]
    fn sum_up(&mut self, generations: Generations, next_generation: impl Fn(usize) -> u32) {
        let ages = (0..usize::from(self.used)).map(|place| generations.age(next_generation(place)));
        let oldest = ages.fold(generations.age(self.fresh), u32::max);
        // A slot in the second half of its life would shorten that of the others.
        if oldest < generations.age(generations.last) / 2 {
            (self.used, self.fresh) = (0, generations.first.wrapping_add(oldest));
        }
    }
}

pub(super) struct SlotPool {
    pub(super) pages: Array<SlotPage>,
    full_pages: PageSet<Array<u64>>,
    /// Every page below this one is full.
    lowest: usize,
    /// The generation at which a new page starts.
    pub(super) fresh: u32,
    /// How many pages that are summed up have had their memory given back.
    pub(super) discarded_pages: usize,
}

impl SlotPool {
    /// Slot 0 is taken for good.
    pub(super) fn new(pages: usize, fresh: u32) -> Result<Self, Error> {
        let mut pool = Self {
            pages: Array::with_capacity(pages)?,
            full_pages: PageSet::new(Array::with_capacity(words_for(pages))?),
            lowest: 0,
            fresh,
            discarded_pages: 0,
        };
        pool.reserve_for(1)?;
        pool.push(SlotPage {
            taken: 1,
            used: 1,
            fresh,
        });
        Ok(pool)
    }

    /// Whether the table has to keep the page's slots.
    #[inline]
    pub(super) fn is_in_use(&self, page: usize) -> bool {
        self.pages[page].used > 0
    }

    /// The page of the slot that comes next, unless every slot is taken.
    #[inline]
    pub(super) fn next_page(&mut self) -> Result<Option<usize>, Error> {
        (self.open_page()).map_or_else(|| self.find_page(), |page| Ok(Some(page)))
    }

    /// The same, if that takes no search.
    #[inline]
    pub(super) fn open_page(&self) -> Option<usize> {
        (self.pages.get(self.lowest)?.taken != u64::MAX).then_some(self.lowest)
    }

    #[inline(never)]
    fn find_page(&mut self) -> Result<Option<usize>, Error> {
        let len = self.pages.len();
        self.lowest = match self.full_pages.first(self.lowest..len, false) {
            Some(page) => page,
            None if len == self.pages.capacity() => return Ok(None),
            None => {
                self.reserve_for(len + 1)?;
                self.push(SlotPage {
                    taken: 0,
                    used: 0,
                    fresh: self.fresh,
                });
                len
            }
        };
        Ok(Some(self.lowest))
    }

    /// Follows [`next_page`](Self::next_page). It gives a generation for a slot that has none.
    #[inline]
    pub(super) fn take(&mut self) -> (SlotIndex, Option<u32>) {
        let (number, page) = (self.lowest, &mut self.pages[self.lowest]);
        let place = page.taken.trailing_ones() as u8;
        page.taken |= 1 << place;
        let fresh = (place == page.used).then_some(page.fresh);
        if page.used == 0 {
            self.discarded_pages = self.discarded_pages.saturating_sub(1);
        }
        page.used = page.used.max(place + 1);
        if page.taken == u64::MAX {
            self.set_full(number, true);
        }
        (
            SlotIndex((number * PAGE_SLOTS) as u32 + u32::from(place)),
            fresh,
        )
    }

    /// `next_generation` tells that of any slot in the pool, this one included.
    #[inline]
    pub(super) fn put(
        &mut self,
        index: SlotIndex,
        generations: Generations,
        next_generation: impl Fn(usize) -> u32,
    ) {
        let (number, place) = (index.get() / PAGE_SLOTS, index.get() % PAGE_SLOTS);
        let page = &mut self.pages[number];
        let was_full = page.taken == u64::MAX;
        page.taken &= !(1 << place);
        self.lowest = self.lowest.min(number);
        if was_full {
            self.set_full(number, false);
        } else if page.taken == 0 {
            page.sum_up(generations, move |place| {
                next_generation(number * PAGE_SLOTS + place)
            });
        }
    }

    #[cold]
    #[inline(never)]
    fn set_full(&mut self, page: usize, is_full: bool) {
        self.full_pages.set(page..page + 1, is_full);
    }

    /// Takes a slot that a saved heap says is not free.
    #[cfg(feature = "std")]
    pub(super) fn take_saved(&mut self, index: SlotIndex) -> Result<(), super::Broken> {
        let (number, place) = (index.get() / PAGE_SLOTS, index.get() % PAGE_SLOTS);
        let page = self.pages.get_mut(number);
        let page = page.filter(|page| index.0 > 0 && place < page.used.into());
        let page = page.ok_or("a block is in no slot")?;
        if page.taken >> place & 1 == 1 {
            return Err("two blocks are in one slot");
        }
        page.taken |= 1 << place;
        let is_full = page.taken == u64::MAX;
        self.set_full(number, is_full);
        Ok(())
    }

    pub(super) fn reserve_for(&mut self, pages: usize) -> Result<(), Error> {
        self.pages.reserve_for(pages)?;
        self.full_pages.words_mut().reserve_for(words_for(pages))
    }

    /// There is room for it.
    pub(super) fn push(&mut self, page: SlotPage) {
        let (number, words) = (self.pages.len(), self.full_pages.words_mut());
        words.set_len(words.len().max(words_for(number + 1)));
        self.pages.push(page);
        if page.taken == u64::MAX {
            self.set_full(number, true);
        }
    }

    /// At least one page must be [pushed](Self::push) next.
    pub(super) fn clear(&mut self) {
        self.full_pages.set(0..self.pages.len(), false);
        self.pages.truncate(0);
        self.lowest = 0;
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.pages.reserved_bytes() + words_for(self.pages.capacity()) * size_of::<u64>()
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.pages.footprint_bytes() + words_for(self.pages.len()) * size_of::<u64>()
    }
}
