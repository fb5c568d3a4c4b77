//! What a saved heap keeps of a table: all that it takes to keep live handles live and stale ones
//! stale, and to give the same handles from there on.

use alloc::vec::Vec;
use core::ops::Range;

use super::check::Broken;
use super::free_lists::{LISTS, SlotList, most_listed};
use super::list::Space;
use super::slot::{Generations, Slot, SlotIndex};
use super::slot_pool::{PAGE_SLOTS, SlotPage};
use super::table::{Table, slot_count};
use crate::error::Error;
use crate::fallible::{try_push, try_reserve};

/// Neighbouring pages of slots that are alike.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct PageRun {
    /// It is short, so that a small file cannot claim a vast table.
    pub(crate) pages: u8,
    /// The first so many slots of each have generations of their own,
    pub(crate) used: u8,
    /// and the others start at this one.
    pub(crate) fresh: u32,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct SavedSlots {
    pub(crate) generations: Generations,
    /// The generation at which a new page starts.
    pub(crate) fresh: u32,
    pub(crate) pages: Vec<PageRun>,
    /// Of each used slot but slot 0: the generation of its block, or else of its next one.
    pub(crate) slots: Vec<u32>,
    /// Each slot on a free list, with the number of the list. Each list's first slot comes last.
    pub(crate) listed: Vec<(u16, SlotIndex)>,
    /// How many slots the lists may hold, how many blocks are live when they are full, and the list
    /// that gives up a slot then.
    pub(crate) list_state: [u32; 3],
}

impl SavedSlots {
    /// The table of so many live `blocks` that has these `slots`, and none on a free list.
    pub(crate) fn dense(
        generations: Generations,
        fresh: u32,
        slots: Vec<u32>,
        blocks: u32,
    ) -> Result<Self, Error> {
        let (mut pages, count) = (Vec::new(), slots.len() + 1);
        for start in (0..count).step_by(PAGE_SLOTS) {
            push_page(&mut pages, (count - start).min(PAGE_SLOTS) as u8, fresh)?;
        }
        let capacity = most_listed(blocks as usize) as u32;
        Ok(Self {
            generations,
            fresh,
            pages,
            slots,
            listed: Vec::new(),
            list_state: [capacity, blocks.saturating_sub(capacity), 0],
        })
    }

    /// Whether [`dense`](Self::dense) gives the same.
    pub(crate) fn is_dense(&self, blocks: u32) -> bool {
        let (capacity, last) = (most_listed(blocks as usize) as u32, self.pages.len() - 1);
        let is_full = |run: &PageRun| usize::from(run.used) == PAGE_SLOTS;
        self.listed.is_empty()
            && self.list_state == [capacity, blocks.saturating_sub(capacity), 0]
            && self
                .pages
                .iter()
                .all(|run| run.fresh == self.fresh && run.used > 0)
            && self.pages[..last].iter().all(is_full)
            && (is_full(&self.pages[last]) || self.pages[last].pages == 1)
    }

    /// The least `max_blocks` whose table has all of these slots.
    pub(crate) fn max_blocks_from(&self, least: usize) -> usize {
        let slots = PAGE_SLOTS * self.each_page().count();
        match slots <= slot_count(least) {
            true => least,
            false => slots - PAGE_SLOTS.min(slots),
        }
    }

    /// The used slots of each page, and its fresh generation.
    fn each_page(&self) -> impl Iterator<Item = (Range<usize>, u32)> {
        let pages = (self.pages.iter()).flat_map(|run| core::iter::repeat_n(run, run.pages.into()));
        (pages.zip((0..).step_by(PAGE_SLOTS)))
            .map(|(run, start)| (start..start + usize::from(run.used), run.fresh))
    }

    /// Checks all but which slots are live or listed.
    pub(crate) fn check(&self) -> Result<(), Broken> {
        // It comes first, since the sums below could overflow.
        let pages: u64 = self.pages.iter().map(|run| u64::from(run.pages)).sum();
        if pages > (slot_count(1 << 31) / PAGE_SLOTS) as u64 {
            return Err("it has more pages of slots than any table");
        }
        let Generations { first, last } = self.generations;
        let age = |generation| self.generations.age(generation);
        let pages = self.pages.iter().map(|run| &run.fresh);
        let mut all = [&first, &last, &self.fresh]
            .into_iter()
            .chain(&self.slots)
            .chain(pages);
        let used: u64 = self.each_page().map(|(used, _)| used.len() as u64).sum();
        let [capacity, _, draining] = self.list_state;
        if !all.all(|&generation| generation & 1 == 1 && age(generation) <= age(last)) {
            Err("a generation is even or out of range")
        } else if self
            .each_page()
            .next()
            .is_none_or(|(used, _)| used.is_empty())
            || self
                .pages
                .iter()
                .any(|run| usize::from(run.used) > PAGE_SLOTS)
            || used != self.slots.len() as u64 + 1
        {
            Err("the pages do not have the slots")
        } else if capacity as usize > most_listed(usize::MAX)
            || self.listed.len() > capacity as usize
            || draining as usize >= LISTS
            || self
                .listed
                .iter()
                .any(|&(list, _)| usize::from(list) >= LISTS)
        {
            Err("a free list is impossible")
        } else {
            Ok(())
        }
    }
}

fn push_page(pages: &mut Vec<PageRun>, used: u8, fresh: u32) -> Result<(), Error> {
    match pages.last_mut() {
        Some(run) if (run.used, run.fresh) == (used, fresh) && run.pages < u8::MAX => {
            run.pages += 1
        }
        _ => try_push(
            pages,
            PageRun {
                pages: 1,
                used,
                fresh,
            },
        )?,
    }
    Ok(())
}

impl Table {
    /// Puts a slot that has no block first on the free list with this number, and counts nothing.
    fn link_first(&mut self, list: usize, index: SlotIndex) {
        let next = core::mem::replace(&mut self.lists.heads[list], index);
        let generation = self.slot(index).generation();
        Slot::set_free(&mut self.slots[index.get()], generation, next);
    }
}

impl Space {
    pub(crate) fn saved_slots(&self) -> Result<SavedSlots, Error> {
        let (table, lists) = (&self.table, &self.table.lists);
        let mut saved = SavedSlots {
            generations: table.generations,
            fresh: table.pool.fresh,
            pages: Vec::new(),
            slots: Vec::new(),
            listed: Vec::new(),
            list_state: [lists.capacity, lists.full_at, lists.draining.into()],
        };
        let is_new = |page: &SlotPage| page.used == 0 && page.fresh == saved.fresh;
        let pages = table.pool.pages.iter().rposition(|page| !is_new(page));
        for (number, page) in table.pool.pages[..=pages.unwrap_or(0)].iter().enumerate() {
            push_page(&mut saved.pages, page.used, page.fresh)?;
            let start = number * PAGE_SLOTS;
            let used = start.max(1)..start + usize::from(page.used);
            try_reserve(&mut saved.slots, used.len())?;
            (saved.slots).extend(used.map(|index| Slot::load(&table.slots[index]).generation()));
        }
        try_reserve(&mut saved.listed, (lists.taken - lists.live) as usize)?;
        for (list, &head) in (0..).zip(&lists.heads) {
            saved
                .listed
                .extend(table.list_from(head).map(|index| (list, index)));
        }
        saved.listed.reverse();
        Ok(saved)
    }

    /// Gives a new space its slots, which have passed their check. Those that are `live` each wait for
    /// [`use_slot_next`](Self::use_slot_next).
    pub(crate) fn adopt_slots(
        &mut self,
        saved: &SavedSlots,
        live: impl Iterator<Item = SlotIndex>,
    ) -> Result<Result<(), Broken>, Error> {
        let slots = saved
            .each_page()
            .filter(|(used, _)| !used.is_empty())
            .last();
        let slots = slots.map_or(0, |(used, _)| used.start) + PAGE_SLOTS;
        self.table.pool.reserve_for(saved.each_page().count())?;
        self.table.reserve_for(slots)?;
        self.reserve_nodes(slots)?;
        let table = &mut self.table;
        table.set_len(slots);
        table.pool.clear();
        table.pool.fresh = saved.fresh;
        let mut generations = saved.slots.iter();
        for (used, fresh) in saved.each_page() {
            let (taken, len) = (u64::from(used.start == 0), used.len() as u8);
            table.pool.push(SlotPage {
                taken,
                used: len,
                fresh,
            });
            table.pool.discarded_pages += usize::from(len == 0 && used.start < slots);
            for (index, &generation) in (used.start.max(1)..used.end).zip(&mut generations) {
                Slot::set_free(&mut table.slots[index], generation, SlotIndex::NONE);
            }
        }
        for index in live {
            if let Err(fault) = table.pool.take_saved(index) {
                return Ok(Err(fault));
            }
            table.lists.live += 1;
        }
        for &(list, index) in &saved.listed {
            if table.pool.take_saved(index).is_err() {
                return Ok(Err("a slot on a free list is not free"));
            }
            table.link_first(list.into(), index);
        }
        for (used, _) in saved.each_page() {
            for index in used.map(|index| SlotIndex(index as u32)) {
                if table.slot(index).generation() == saved.generations.last {
                    // It has retired, unless it is live or listed.
                    _ = table.pool.take_saved(index);
                }
            }
        }
        let ([capacity, full_at, draining], lists) = (saved.list_state, &mut table.lists);
        lists.taken = lists.live + saved.listed.len() as u32;
        (lists.capacity, lists.draining) = (capacity, draining as u16);
        lists.full_at = full_at.max(lists.taken.saturating_sub(capacity));
        Ok(Ok(()))
    }

    /// Makes the next insertion take a slot that was adopted as live, and has had no block yet.
    pub(crate) fn use_slot_next(&mut self, list: SlotList, index: SlotIndex) {
        let table = &mut self.table;
        assert!(!table.slot(index).is_live());
        table.link_first(list.number(), index);
        table.lists.live -= 1;
    }
}
