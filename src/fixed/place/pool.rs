//! The cache of one size class, like a magazine: idle slots at hand, so that using one touches no page.

use core::ops::Range;

use super::list::InBandList;
use super::page::Stride;
use crate::fixed::backing::{Address, NONE, Records};

/// How many slots a pool in use keeps ready, unless it took more than this from one page.
const READY_LIMIT: u32 = 32;

#[derive(Clone)]
pub(super) struct ClassPool {
    /// A chain of slots, from any pages.
    pub(super) ready: Address,
    pub(super) ready_count: u32,
    /// Zero while the pool shrinks, so that no ready slot keeps an empty page from going.
    ready_limit: u32,
    /// The slots of the newest page that were never used. They need no links.
    pub(super) fresh: Range<Address>,
    pub(super) stride: Stride,
    /// The pages that have a free slot of their own.
    pub(super) open: InBandList,
}

impl ClassPool {
    pub(super) fn new(stride: Stride) -> Self {
        Self {
            ready: NONE,
            ready_count: 0,
            ready_limit: 0,
            fresh: NONE..NONE,
            stride,
            open: InBandList::EMPTY,
        }
    }

    /// It is told the stride again, which the compiler often knows from the layout.
    #[inline]
    pub(super) fn take(&mut self, records: Records<'_>, stride: Stride) -> Option<Address> {
        let (ready, fresh) = (self.ready, self.fresh.start);
        if ready != NONE {
            self.ready = stride.next(records, ready);
            self.ready_count -= 1;
            return Some(ready);
        }
        (fresh != self.fresh.end).then(|| {
            self.fresh.start = fresh + stride.0;
            fresh
        })
    }

    /// Keeps a freed slot ready, unless enough are.
    #[inline]
    pub(super) fn keep(&mut self, records: Records<'_>, slot: Address) -> bool {
        let has_room = self.ready_count < self.ready_limit;
        if has_room {
            records.write(slot, self.ready);
            (self.ready, self.ready_count) = (slot, self.ready_count + 1);
        }
        has_room
    }

    /// Gives an empty pool the chain of `count` slots from `first`, and lets it keep freed ones.
    pub(super) fn stock(&mut self, first: Address, count: usize) {
        (self.ready, self.ready_count) = (first, count as u32);
        if self.stride.links_across_pages() {
            self.ready_limit = self.ready_count.max(READY_LIMIT);
        }
    }

    /// Takes the ready chain and the fresh slots. The pool keeps nothing until it is stocked again.
    pub(super) fn empty(&mut self) -> (Address, Range<Address>) {
        let emptied = Self {
            open: self.open,
            ..Self::new(self.stride)
        };
        let Self { ready, fresh, .. } = core::mem::replace(self, emptied);
        (ready, fresh)
    }

    pub(super) fn slots_at_hand(&self) -> usize {
        match self.fresh.len() {
            0 => self.ready_count as usize,
            fresh_bytes => self.ready_count as usize + fresh_bytes / self.stride.0,
        }
    }
}
