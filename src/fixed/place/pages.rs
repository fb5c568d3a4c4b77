//! A slab allocator in front of [`TaggedHoles`]: a pool for each size class, grown and shrunk a page at
//! a time.
//!
//! A page is an ordinary block of the stack, so an empty one merges with its neighbours and serves
//! any size. An allocation takes a slot that its [`ClassPool`] has at hand, and a free puts one there, so
//! a steady load touches no page. A pool that runs out takes all the free slots of one page. When it
//! has enough at hand, freed slots go back to their pages.

use core::alloc::Layout;
use core::ops::Range;

use super::classes::Class;
use super::holes::{Fit, TaggedHoles};
use super::page::{Page, Stride};
use super::page_map::PageMap;
use super::pool::ClassPool;
use super::strategy::{GRAIN, Placed, Strategy, WORD, ensure};
use crate::align::trim;
use crate::check::CheckError;
use crate::fixed::backing::{Address, NONE, Records};

/// How many holes of a bin are tried before the next bin, so that a search takes bounded time.
const PATIENCE: usize = 8;

#[derive(Clone)]
pub struct SlabPages {
    holes: TaggedHoles,
    map: PageMap,
    /// Whether small blocks go to pages at all.
    pooled: bool,
    pools: [ClassPool; Class::COUNT],
    /// The class of the page that was opened last.
    newest_class: Class,
    /// The page that a free last returned a slot to. Blocks that were made together often
    /// die together, and then the next free need not look its page up. The page is open, and its
    /// slots link by address.
    emptying: OwnerPage,
}

/// A page, with what it takes to send a slot back to it.
#[derive(Clone, Copy)]
struct OwnerPage {
    page: Page,
    /// Zero if there is no such page.
    size: usize,
    class: Class,
    stride: Stride,
}

impl OwnerPage {
    const NONE: Self = Self {
        page: Page(NONE),
        size: 0,
        class: Class(0),
        stride: Stride(0),
    };

    #[inline]
    fn holds(&self, block: Address) -> bool {
        block.wrapping_sub(self.page.0) < self.size
    }
}

impl SlabPages {
    pub(in crate::fixed) fn new(range: Range<Address>, pooled: bool) -> Self {
        let Range { start, end } = trim(range, GRAIN);
        // Each class in use holds a page, which must stay a small share of a small range.
        let shift = if end - start < 512 << 10 { 10 } else { 12 };
        let pooled = pooled && end - start >= 2 << shift;
        let frames = usize::from(pooled) * (end - start).div_ceil(1 << shift);
        let map = PageMap::new(start..end, shift, frames);
        Self {
            // The last word of the holes' range would be a header, so no block uses it.
            holes: TaggedHoles::new(start..map.table(), Fit::Best),
            map,
            pooled,
            pools: core::array::from_fn(|class| ClassPool::new(Stride(Class(class).stride()))),
            newest_class: Class(Class::COUNT),
            emptying: OwnerPage::NONE,
        }
    }

    #[inline]
    fn take_at_hand(&mut self, records: Records<'_>, class: Class) -> Option<Placed> {
        let slot = self.pools[class.0].take(records, Stride(class.stride()))?;
        Placed::at(slot, class.stride())
    }

    /// Gives the free slots of one page to a pool that has none at hand, and takes one of them.
    fn refill_and_take(&mut self, records: Records<'_>, class: Class) -> Option<Placed> {
        self.emptying = OwnerPage::NONE;
        let (slots, page) = (
            self.slots_per_page(class),
            Page(self.pools[class.0].open.head),
        );
        if page.0 == NONE {
            let page = self.open_page(records, class)?;
            page.set(records, NONE, slots);
            let pool = &mut self.pools[class.0];
            pool.stock(NONE, 0);
            pool.fresh = page.first_slot()..page.first_slot() + slots * class.stride();
        } else {
            let pool = &mut self.pools[class.0];
            pool.stock(page.first_free(records), slots - page.away(records));
            pool.open.remove(records, page.0);
            page.set(records, NONE, slots);
        }
        self.take_at_hand(records, class)
    }

    fn slots_per_page(&self, class: Class) -> usize {
        self.pools[class.0].stride.slots_in(self.map.page_size())
    }

    /// Puts an idle slot back in its page, and returns whether the page is now empty.
    #[inline]
    fn return_to_page(&mut self, records: Records<'_>, owner: OwnerPage, slot: Address) -> bool {
        let OwnerPage {
            page,
            class,
            stride,
            ..
        } = owner;
        let (first_free, away) = (page.first_free(records), page.away(records) - 1);
        stride.link(records, slot, first_free);
        page.set(records, slot, away);
        if first_free == NONE {
            core::hint::cold_path();
            self.pools[class.0].open.push(records, page.0);
        }
        away == 0
    }

    #[inline]
    fn owner(&self, page: Page, class: Class) -> OwnerPage {
        let (size, stride) = (self.map.page_size(), self.pools[class.0].stride);
        OwnerPage {
            page,
            size,
            class,
            stride,
        }
    }

    /// Returns every slot that a pool has at hand to its page.
    fn drain(&mut self, records: Records<'_>, class: Class) {
        let ((mut ready, fresh), stride) =
            (self.pools[class.0].empty(), self.pools[class.0].stride);
        let mut owner = OwnerPage::NONE;
        let mut return_to_page = |slot| {
            if !owner.holds(slot)
                && let Some((page, _)) = self.page_of(records, slot)
            {
                owner = self.owner(page, class);
            }
            if self.return_to_page(records, owner, slot) {
                self.close_page(records, owner.page, class);
            }
        };
        while ready != NONE {
            let next = stride.next(records, ready);
            return_to_page(core::mem::replace(&mut ready, next));
        }
        // From the highest down, so that they are used again in address order.
        fresh.step_by(stride.0).rev().for_each(return_to_page);
    }

    /// Drains the pools whose slots at hand may be all that holds a page.
    fn drain_idle_pools(&mut self, records: Records<'_>) {
        for class in Class::all() {
            let pool = &self.pools[class.0];
            let any_slot = if pool.fresh.is_empty() {
                pool.ready
            } else {
                pool.fresh.start
            };
            if any_slot != NONE
                && let Some((page, _)) = self.page_of(records, any_slot)
                && page.away(records) <= pool.slots_at_hand()
            {
                self.drain(records, class);
            }
        }
    }

    #[cold]
    fn open_page(&mut self, records: Records<'_>, class: Class) -> Option<Page> {
        if core::mem::replace(&mut self.newest_class, class) == class {
            // A growing pool would strand a scrap beside each spare page that it had to skip.
            self.drain_idle_pools(records);
        }
        let layout = Layout::from_size_align(self.map.page_size() - WORD, GRAIN).ok()?;
        let page = Page(self.holes.place_within(records, layout, PATIENCE)?.block);
        self.map.insert(records, page.0, class);
        Some(page)
    }

    fn close_page(&mut self, records: Records<'_>, page: Page, class: Class) {
        self.pools[class.0].open.remove(records, page.0);
        self.map.remove(records, page.0);
        self.emptying = OwnerPage::NONE;
        self.holes.free(records, page.0);
    }

    /// An emptied page shows that its pool is shrinking.
    #[cold]
    fn shrink_pool(&mut self, records: Records<'_>, page: Page, class: Class) {
        self.close_page(records, page, class);
        self.drain(records, class);
    }

    #[inline]
    fn page_of(&self, records: Records<'_>, block: Address) -> Option<(Page, Class)> {
        let (page, class) = self.map.page_of(records, block)?;
        Some((Page(page), class))
    }

    #[inline(never)]
    fn place_slowly(&mut self, records: Records<'_>, layout: Layout) -> Option<Placed> {
        let quick = match Class::of(layout) {
            Some(class) if self.pooled => {
                (self.take_at_hand(records, class)).or_else(|| self.refill_and_take(records, class))
            }
            _ => self.holes.place_within(records, layout, PATIENCE),
        };
        quick.or_else(|| self.place_at_last(records, layout))
    }

    /// Tries all that the quick way skips, so that neither a spare page nor impatience refuses.
    #[cold]
    fn place_at_last(&mut self, records: Records<'_>, layout: Layout) -> Option<Placed> {
        Class::all().for_each(|class| self.drain(records, class));
        self.holes.place(records, layout).or_else(|| {
            let mut larger = Class::all().skip(Class::of(layout)?.0);
            let class = larger.find(|class| {
                self.pools[class.0].open.head != NONE
                    && class.stride().is_multiple_of(layout.align())
            })?;
            self.refill_and_take(records, class)
        })
    }

    #[inline]
    fn look_up_and_free(&mut self, records: Records<'_>, block: Address) -> usize {
        let Some((page, class)) = self.page_of(records, block) else {
            return self.free_large(records, block);
        };
        let pool = &mut self.pools[class.0];
        match pool.keep(records, block) {
            true => pool.stride.0,
            false => self.free_surplus(records, page, class, block),
        }
    }

    #[inline(never)]
    fn free_large(&mut self, records: Records<'_>, block: Address) -> usize {
        self.holes.free(records, block)
    }

    /// Frees a slot that its pool would not keep.
    #[inline(never)]
    fn free_surplus(
        &mut self,
        records: Records<'_>,
        page: Page,
        class: Class,
        slot: Address,
    ) -> usize {
        let owner = self.owner(page, class);
        if self.return_to_page(records, owner, slot) {
            self.shrink_pool(records, page, class);
        } else if owner.stride.links_across_pages() {
            self.emptying = owner;
        }
        owner.stride.0
    }

    /// Checks that the chain from `slot` is `count` slots of `class`, all in `owner` if one is given.
    fn check_chain(
        &self,
        records: Records<'_>,
        (mut slot, count): (Address, usize),
        class: Class,
        owner: Option<Page>,
    ) -> Result<(), CheckError> {
        let pool = &self.pools[class.0];
        let mut linked_from = owner.map_or(self.map.table(), |page| page.0);
        for _ in 0..count {
            let found = self
                .holes
                .contains(slot)
                .then(|| self.page_of(records, slot));
            let is_slot = found.flatten().is_some_and(|(page, its_class)| {
                let offset = slot.wrapping_sub(page.first_slot());
                (its_class == class && owner.is_none_or(|owner| owner == page))
                    && offset.is_multiple_of(class.stride())
                    && offset / class.stride() < self.slots_per_page(class)
            });
            ensure(is_slot, linked_from)?;
            (linked_from, slot) = (slot, pool.stride.next(records, slot));
        }
        ensure(slot == NONE, linked_from)
    }
}

impl Strategy for SlabPages {
    #[inline]
    fn place(&mut self, records: Records<'_>, layout: Layout) -> Option<Placed> {
        let slot =
            Class::of_word_or_more(layout).and_then(|class| self.take_at_hand(records, class));
        slot.or_else(|| self.place_slowly(records, layout))
    }

    #[inline]
    fn free(&mut self, records: Records<'_>, block: Address) -> usize {
        if !self.emptying.holds(block) {
            return self.look_up_and_free(records, block);
        }
        let OwnerPage { page, stride, .. } = self.emptying;
        let (first_free, away) = (page.first_free(records), page.away(records) - 1);
        records.write(block, first_free);
        page.set(records, block, away);
        if away == 0 {
            self.shrink_pool(records, page, self.emptying.class);
        }
        stride.0
    }

    fn resize(&mut self, records: Records<'_>, block: Address, size: usize) -> Option<isize> {
        match self.page_of(records, block) {
            Some((_, class)) => (size <= class.stride()).then_some(0),
            None => self.holes.resize(records, block, size),
        }
    }

    #[inline]
    fn usable_size(&self, records: Records<'_>, block: Address) -> usize {
        match self.page_of(records, block) {
            Some((_, class)) => class.stride(),
            None => self.holes.usable_size(records, block),
        }
    }

    #[inline]
    fn never_used(&self) -> Range<Address> {
        self.holes.never_used()
    }

    fn check(&self, records: Records<'_>) -> Result<usize, CheckError> {
        let blocks_and_pages = self.holes.check(records)?;
        let (mut idle_bytes, mut open, mut listed) = (0, 0, 0);
        for (at, class) in self.map.pages(records) {
            ensure(
                self.holes.could_start_at(at) && class.0 < Class::COUNT,
                self.map.table(),
            )?;
            let (page, slots) = (Page(at), self.slots_per_page(class));
            let (size, away) = (
                self.holes.usable_size(records, at) + WORD,
                page.away(records),
            );
            ensure(
                size / self.map.page_size() == 1 && (1..=slots).contains(&away),
                at,
            )?;
            self.check_chain(
                records,
                (page.first_free(records), slots - away),
                class,
                Some(page),
            )?;
            idle_bytes += size - away * class.stride();
            open += usize::from(away < slots);
        }
        for (class, pool) in Class::all().zip(&self.pools) {
            self.check_chain(
                records,
                (pool.ready, pool.ready_count as usize),
                class,
                None,
            )?;
            idle_bytes += pool.slots_at_hand() * class.stride();
            listed += pool.open.check(records, |at| {
                let belongs = self.holes.could_start_at(at)
                    && self.page_of(records, at) == Some((Page(at), class));
                ensure(belongs, at)
            })?;
        }
        ensure(
            listed == open && idle_bytes <= blocks_and_pages,
            self.map.table(),
        )?;
        Ok(blocks_and_pages - idle_bytes)
    }
}
