//! The cache under its lock: the heap, the eviction order, and the steps that change both.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::vec::Vec;

use parking_lot::MutexGuard;

use super::entry::{Common, Entry};
use super::keys::KeyHash;
use super::order::Order;
use crate::defrag::{self, Budget};
use crate::error::Error;
use crate::handle::Handle;
use crate::memory::{Arc, Weak};
use crate::shared::Locked;
use crate::space::{Key, SlotIndex, UNIT, Units};

/// Up to this size, moving everything is cheap, so a cache fills to its last byte.
const SMALL_CACHE: usize = 4 << 20;
/// A larger one that has had to evict keeps one part in this many free. With none, a load would move
/// ten times its bytes.
const SLACK_SHARE: usize = 64;

/// The block of an asset that is being written.
pub(super) type StagingBlock = Handle<[MaybeUninit<u8>]>;

/// A new staging block, or more room for one.
#[derive(Clone, Copy)]
pub(super) struct LoadRequest {
    pub(super) layout: Layout,
    pub(super) growing: Option<StagingBlock>,
}

impl LoadRequest {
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
    pub(super) longest_tick_move: Units,
    /// The staging blocks that were given spare room, each with the bytes that its writer counts on.
    pub(super) growing: Vec<(StagingBlock, Arc<AtomicUsize>)>,
}

impl Ledger {
    pub(super) fn new(alloc_budget: Budget) -> Self {
        Self {
            order: Order::default(),
            alloc_budget,
            has_overflowed: false,
            evictions: 0,
            longest_tick_move: Units::ZERO,
            growing: Vec::new(),
        }
    }
}

pub(super) struct LockedCache<'a, 'heap> {
    pub(super) heap: &'a mut Locked<'heap>,
    pub(super) ledger: MutexGuard<'a, Ledger>,
    pub(super) common: &'a Common,
    /// Takes an asset from the keys and drops it, unless it has a holder.
    pub(super) unlink: &'a mut dyn FnMut(KeyHash, &Weak<Entry>) -> bool,
}

/// Sizes.
impl LockedCache<'_, '_> {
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

    /// The request in the heap's terms.
    pub(super) fn range_for(&self, request: LoadRequest) -> defrag::RoomRequest {
        self.heap
            .range_for(request.layout, request.growing.map(Key::of))
    }

    /// What meeting the request adds to the bytes in use.
    pub(super) fn growth(&self, request: LoadRequest) -> usize {
        let growth = self
            .range_for(request)
            .growth(self.heap.placement().space());
        (growth.0 as usize).saturating_mul(UNIT)
    }

    /// What must go for `more` bytes to be within the limit.
    pub(super) fn shortfall(&self, more: usize) -> usize {
        (self.heap.used_bytes().saturating_add(more)).saturating_sub(self.heap.limit())
    }

    /// Whether bytes or a slot are missing, wherever the blocks lie.
    pub(super) fn lacks(&self, request: LoadRequest) -> bool {
        self.shortfall(self.growth(request)) > 0
            || request.growing.is_none() && !self.heap.placement().has_slot()
    }

    pub(super) fn has_enough_idle(&mut self, request: LoadRequest) -> bool {
        let shortfall = self.shortfall(self.growth(request));
        !self.lacks(request) || self.ledger.order.has_idle(self.common, shortfall)
    }

    /// Whether the request can be met without a move.
    pub(super) fn has_room(&mut self, request: LoadRequest) -> bool {
        let range = self.range_for(request);
        !self.lacks(request) && self.heap.planning().has_room(range)
    }
}

/// Allocation.
impl LockedCache<'_, '_> {
    /// A refusal is counted, and the ticks work towards it.
    pub(super) fn ask(
        &mut self,
        request: LoadRequest,
        budget: Budget,
    ) -> Result<StagingBlock, Error> {
        self.heap.planning().set_alloc_budget(budget);
        let staged = match request.growing {
            Some(staged) => (self
                .heap
                .resize_uninit(staged, |_| Some(request.layout.size())))
            .map(|()| staged),
            None => self.heap.alloc_uninit(request.layout),
        };
        let setting = self.ledger.alloc_budget;
        self.heap.planning().set_alloc_budget(setting);
        staged
    }

    /// A try that leaves no trace if there is no room.
    pub(super) fn attempt(
        &mut self,
        request: LoadRequest,
        budget: Budget,
    ) -> Result<Option<StagingBlock>, Error> {
        match self.ask(request, budget) {
            Err(
                Error::Fragmented { .. } | Error::OutOfMemory { .. } | Error::TooManyBlocks { .. },
            ) => {
                self.retract(request, true);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Takes back a refusal of [`ask`](Self::ask). Unless it `is_final`, the ticks still work towards it.
    pub(super) fn retract(&mut self, request: LoadRequest, is_final: bool) {
        let range = is_final.then(|| self.range_for(request));
        self.heap.planning().retract_request(range);
    }

    /// Cuts a staging block, unless it has a guard. `len` is asked while its writer is kept out.
    pub(super) fn shorten(&mut self, staged: StagingBlock, len: impl FnOnce() -> usize) {
        _ = (self.heap).resize_uninit(staged, |old| Some(len()).filter(|&len| len < old));
    }

    /// Takes back the room that the other staging blocks were given to grow into.
    pub(super) fn reclaim_spare_room(&mut self, request: LoadRequest) {
        for place in 0..self.ledger.growing.len() {
            let (staged, promised) = self.ledger.growing[place].clone();
            if Some(staged) != request.growing {
                self.shorten(staged, || promised.load(Relaxed));
            }
        }
    }

    pub(super) fn forget_staged(&mut self, staged: StagingBlock) {
        self.ledger.growing.retain(|(other, _)| *other != staged);
    }
}

/// Eviction.
impl LockedCache<'_, '_> {
    /// Evicts in order for a load of `incoming` bytes, while `goes_on`. Returns whether any asset went.
    pub(super) fn evict_while(
        &mut self,
        incoming: usize,
        mut goes_on: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let (limit, before) = (self.heap.limit(), self.ledger.evictions);
        while goes_on(self)
            && let Some(victim) = self.ledger.order.next_victim(self.common, incoming, limit)
        {
            self.evict(victim);
        }
        self.ledger.evictions > before
    }

    /// Evicts in order until the request can be met without a move, or so many bytes are free besides the
    /// padding.
    pub(super) fn evict_towards(&mut self, request: LoadRequest, free: usize) -> bool {
        self.evict_while(request.layout.size(), |cache| {
            let padding = cache.heap.placement().space().padding() as usize * UNIT;
            cache.shortfall(free.saturating_add(padding)) > 0 && !cache.has_room(request)
        })
    }

    /// Returns whether the asset was idle, and so is gone.
    pub(super) fn evict(&mut self, victim: SlotIndex) -> bool {
        let is_gone = self.ledger.order.evict(victim, &mut *self.unlink);
        if is_gone {
            self.ledger.evictions += 1;
            self.ledger.has_overflowed = true;
            self.common.free_retired(self.heap);
        }
        is_gone
    }
}
