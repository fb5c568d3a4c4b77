//! A copy of a space, for a snapshot. It holds only the pages of slots that are in use.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use super::free_lists::FreeLists;
use super::holes::{BinSummary, Bins, Hole, Holes};
use super::list::{Accounts, Space};
use super::pinned_end::PinnedEnd;
use super::slot::SlotBits;
use super::slot_pool::{PAGE_SLOTS, SlotPage};
use crate::error::Error;
use crate::fallible::{try_clear_for, try_push};

pub(crate) struct SpaceImage {
    /// Each with the number of times that it comes in a row.
    pages: Vec<(SlotPage, u32)>,
    slots: Vec<SlotBits>,
    links: Vec<[u32; 2]>,
    /// Empty unless the side table was ever used.
    side: Vec<[u16; 2]>,
    holes: Vec<Hole>,
    bins: Box<Bins>,
    summary: BinSummary,
    lists: FreeLists,
    accounts: Accounts,
    pinned_end: PinnedEnd,
}

impl SpaceImage {
    /// It is good only for [`take`](Self::take).
    pub(crate) fn blank(space: &Space) -> Result<Self, Error> {
        Ok(Self {
            pages: Vec::new(),
            slots: Vec::new(),
            links: Vec::new(),
            side: Vec::new(),
            holes: Vec::new(),
            bins: Holes::empty_bins()?,
            summary: space.holes.summary,
            lists: space.table.lists,
            accounts: space.accounts,
            pinned_end: space.pinned_end,
        })
    }

    pub(crate) fn take(&mut self, space: &Space) -> Result<(), Error> {
        let table = &space.table;
        self.pages.clear();
        for run in table.pool.pages.chunk_by(|page, next| page == next) {
            try_push(&mut self.pages, (run[0], run.len() as u32))?;
        }
        let len = runs_in_use(&self.pages).map(|run| run.len()).sum();
        let has_side = table.side_uses > 0;
        try_clear_for(&mut self.slots, len)?;
        try_clear_for(&mut self.links, len)?;
        try_clear_for(&mut self.side, len * usize::from(has_side))?;
        try_clear_for(&mut self.holes, space.holes.nodes.len())?;
        for run in runs_in_use(&self.pages) {
            self.slots.extend_from_slice(&table.slots[run.clone()]);
            self.links.extend_from_slice(&table.links[run.clone()]);
            if has_side {
                self.side.extend_from_slice(&table.side[run]);
            }
        }
        self.holes.extend_from_slice(&space.holes.nodes);
        self.bins.clone_from_slice(&*space.holes.bins);
        (self.summary, self.lists, self.accounts) =
            (space.holes.summary, table.lists, space.accounts);
        self.pinned_end = space.pinned_end;
        Ok(())
    }

    /// Does all of [`put_back`](Self::put_back) that can fail, and changes nothing.
    pub(crate) fn prepare(&self, space: &mut Space) -> Result<(), Error> {
        let pages = self.pages.iter().map(|&(_, repeat)| repeat as usize);
        space.table.pool.reserve_for(pages.sum())?;
        space.table.reserve_for(self.slot_count())?;
        space.reserve_nodes(self.slot_count())?;
        space.holes.nodes.reserve_for(self.holes.len())
    }

    /// For the space that it was taken from.
    pub(crate) fn put_back(&self, space: &mut Space) {
        let table = &mut space.table;
        // No slot may stay live in a page that is not written below.
        let mut in_use = runs_in_use(&self.pages).peekable();
        for start in (0..table.slots.len()).step_by(PAGE_SLOTS) {
            while in_use.next_if(|run| run.end <= start).is_some() {}
            let is_written = in_use.peek().is_some_and(|run| run.start <= start);
            if !is_written && table.pool.is_in_use(start / PAGE_SLOTS) {
                table.slots[start..start + PAGE_SLOTS].fill([0; 2]);
            }
        }
        table.pool.clear();
        for &(page, repeat) in &self.pages {
            (0..repeat).for_each(|_| table.pool.push(page));
        }
        table.set_len(self.slot_count());
        let mut done = 0;
        for run in runs_in_use(&self.pages) {
            let copy = done..done + run.len();
            done = copy.end;
            table.slots[run.clone()].copy_from_slice(&self.slots[copy.clone()]);
            table.links[run.clone()].copy_from_slice(&self.links[copy.clone()]);
            if let Some(side) = self.side.get(copy) {
                table.side[run].copy_from_slice(side);
            }
        }
        table.pool.discarded_pages = table
            .pool
            .discarded_pages
            .min((table.slots.len() - done) / PAGE_SLOTS);
        space.holes.nodes.copy_from(&self.holes);
        space.holes.bins.clone_from_slice(&*self.bins);
        (space.holes.summary, table.lists, space.accounts) =
            (self.summary, self.lists, self.accounts);
        space.pinned_end = self.pinned_end;
    }

    pub(crate) fn slot_count(&self) -> usize {
        runs_in_use(&self.pages).last().map_or(0, |run| run.end)
    }

    pub(crate) fn blocks(&self) -> usize {
        self.lists.live as usize
    }

    pub(crate) fn footprint_bytes(&self) -> usize {
        fn bytes<T>(buffer: &Vec<T>) -> usize {
            buffer.capacity() * size_of::<T>()
        }
        let columns = bytes(&self.slots) + bytes(&self.links) + bytes(&self.side);
        columns + bytes(&self.pages) + bytes(&self.holes) + size_of::<Bins>()
    }
}

/// The slots of the pages that are in use, in the longest runs.
fn runs_in_use(pages: &[(SlotPage, u32)]) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    let runs = pages.chunk_by(|(page, _), (next, _)| (page.used > 0) == (next.used > 0));
    runs.filter_map(move |run| {
        let start = end;
        end += PAGE_SLOTS
            * run
                .iter()
                .map(|&(_, repeat)| repeat as usize)
                .sum::<usize>();
        (run[0].0.used > 0).then_some(start..end)
    })
}
