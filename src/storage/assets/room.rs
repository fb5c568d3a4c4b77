//! The cache under its lock: the heap, the eviction order, and the steps that change both.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::vec::Vec;

use parking_lot::MutexGuard;

use super::entry::{Entry, Shelf};
use super::keys::KeyHash;
use super::order::{Order, Slot};
use crate::defrag::{self, Budget};
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{Caching, Sharing};
use crate::memory::{Arc, Weak};
use crate::shared::Locked;
use crate::space::{Key, UNIT, Units};

/// Up to this size, moving everything is cheap, so a cache fills to its last byte.
const SMALL_CACHE: usize = 4 << 20;
/// A larger one that has had to evict keeps one part in this many free. With none, a load would move
/// ten times its bytes.
const SLACK_SHARE: usize = 64;

/// The block of an asset that is being written.
pub(super) type Draft = Handle<[MaybeUninit<u8>]>;

/// A new draft, or more room for one.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) layout: Layout,
    pub(super) growing: Option<Draft>,
}

impl Need {
    pub(super) fn new(layout: Layout) -> Self {
        let growing = None;
        Self { layout, growing }
    }
}

/// Only the holder of the heap's lock uses it.
pub(super) struct Ledger {
    pub(super) order: Order,
    /// The heap's own setting.
    pub(super) alloc_budget: Budget,
    /// Whether the assets that are wanted have been found not to fit.
    pub(super) has_overflowed: bool,
    pub(super) evictions: u64,
    /// The longest block that the last tick could move whole.
    pub(super) tick_reach: Units,
    /// The drafts that were given spare room, each with the bytes that its writer counts on.
    pub(super) growing: Vec<(Draft, Arc<AtomicUsize>)>,
}

impl Ledger {
    pub(super) fn new(alloc_budget: Budget) -> Self {
        Self {
            order: Order::default(),
            alloc_budget,
            has_overflowed: false,
            evictions: 0,
            tick_reach: Units::ZERO,
            growing: Vec::new(),
        }
    }
}

pub(super) struct Room<'a, 'heap> {
    pub(super) heap: &'a mut Locked<'heap>,
    pub(super) ledger: MutexGuard<'a, Ledger>,
    pub(super) shelf: &'a Shelf,
    /// Takes an asset from the keys and drops it, unless it has a holder.
    pub(super) unlink: &'a mut dyn FnMut(KeyHash, &Weak<Entry>) -> bool,
}

/// Sizes.
impl Room<'_, '_> {
    pub(super) fn is_large(&self) -> bool {
        self.heap.limit() > SMALL_CACHE
    }

    /// Whether the cache evicts to spare moves, and not only for want of bytes.
    pub(super) fn keeps_slack(&self) -> bool {
        self.ledger.has_overflowed && self.is_large()
    }

    pub(super) fn slack(&self) -> usize {
        usize::from(self.is_large()) * (self.heap.limit() / SLACK_SHARE)
    }

    /// The need in the heap's terms.
    pub(super) fn range_for(&self, need: Need) -> defrag::Need {
        self.heap.need(need.layout, need.growing.map(Key::of))
    }

    /// What meeting the need adds to the bytes in use.
    pub(super) fn growth(&self, need: Need) -> usize {
        let growth = self.range_for(need).growth(self.heap.placement().space());
        (growth.0 as usize).saturating_mul(UNIT)
    }

    /// What must go for `more` bytes to be within the limit.
    pub(super) fn shortfall(&self, more: usize) -> usize {
        (self.heap.used_bytes().saturating_add(more)).saturating_sub(self.heap.limit())
    }

    /// Whether bytes or a slot are missing, wherever the blocks lie.
    pub(super) fn lacks(&self, need: Need) -> bool {
        self.shortfall(self.growth(need)) > 0
            || need.growing.is_none() && !self.heap.placement().has_slot()
    }

    pub(super) fn has_enough_idle(&mut self, need: Need) -> bool {
        let shortfall = self.shortfall(self.growth(need));
        !self.lacks(need) || self.ledger.order.has_idle(self.shelf, shortfall)
    }

    /// Whether the need can be met without a move.
    pub(super) fn has_room(&mut self, need: Need) -> bool {
        let range = self.range_for(need);
        !self.lacks(need) && self.heap.heap_mut().placement_mut().has_room(range)
    }
}

/// Allocation.
impl Room<'_, '_> {
    /// A refusal is counted, and the ticks work towards it.
    pub(super) fn ask(&mut self, need: Need, budget: Budget) -> Result<Draft, Error> {
        self.heap
            .heap_mut()
            .placement_mut()
            .set_alloc_budget(budget);
        let draft = match need.growing {
            Some(draft) => self.heap.change(draft, |heap| {
                heap.resize_uninit(draft, need.layout.size())?;
                Ok(draft)
            }),
            None => (self.heap.heap_mut().alloc_uninit(need.layout))
                .and_then(|draft| self.heap.publish(draft)),
        };
        let setting = self.ledger.alloc_budget;
        self.heap
            .heap_mut()
            .placement_mut()
            .set_alloc_budget(setting);
        draft
    }

    /// A try that leaves no trace if there is no room.
    pub(super) fn attempt(&mut self, need: Need, budget: Budget) -> Result<Option<Draft>, Error> {
        match self.ask(need, budget) {
            Err(
                Error::Fragmented { .. } | Error::OutOfMemory { .. } | Error::TooManyBlocks { .. },
            ) => {
                self.retract(need, true);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Takes back a refusal of [`ask`](Self::ask). Unless it `is_final`, the ticks still work towards it.
    pub(super) fn retract(&mut self, need: Need, is_final: bool) {
        let range = is_final.then(|| self.range_for(need));
        self.heap.heap_mut().placement_mut().retract_request(range);
    }

    /// Cuts a draft, unless it has a guard. `len` is asked while its writer is kept out.
    pub(super) fn shorten(&mut self, draft: Draft, len: impl FnOnce() -> usize) {
        _ = self.heap.change(draft, |heap| {
            let (len, block) = (len(), heap.block(draft.to_bits()));
            match block.is_some_and(|block| block.count > len) {
                true => heap.resize_uninit(draft, len),
                false => Ok(()),
            }
        });
    }

    /// Takes back the room that the other drafts were given to grow into.
    pub(super) fn reclaim_spare_room(&mut self, need: Need) {
        for place in 0..self.ledger.growing.len() {
            let (draft, promised) = self.ledger.growing[place].clone();
            if Some(draft) != need.growing {
                self.shorten(draft, || promised.load(Relaxed));
            }
        }
    }

    pub(super) fn forget_draft(&mut self, draft: Draft) {
        self.ledger.growing.retain(|(other, _)| *other != draft);
    }
}

/// Eviction.
impl Room<'_, '_> {
    /// Evicts in order for a load of `incoming` bytes, while `goes_on`. Returns whether any asset went.
    pub(super) fn evict_while(
        &mut self,
        incoming: usize,
        mut goes_on: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let (limit, before) = (self.heap.limit(), self.ledger.evictions);
        while goes_on(self)
            && let Some(victim) = self.ledger.order.next_victim(self.shelf, incoming, limit)
        {
            self.evict(victim);
        }
        self.ledger.evictions > before
    }

    /// Evicts in order until the need can be met without a move, or so many bytes are free besides the
    /// padding.
    pub(super) fn evict_towards(&mut self, need: Need, free: usize) -> bool {
        self.evict_while(need.layout.size(), |room| {
            let padding = room.heap.placement().space().padding() as usize * UNIT;
            room.shortfall(free.saturating_add(padding)) > 0 && !room.has_room(need)
        })
    }

    /// Returns whether the asset was idle, and so is gone.
    pub(super) fn evict(&mut self, victim: Slot) -> bool {
        let is_gone = self.ledger.order.evict(victim, &mut *self.unlink);
        if is_gone {
            self.ledger.evictions += 1;
            self.ledger.has_overflowed = true;
            self.shelf.free_retired(self.heap);
        }
        is_gone
    }
}
