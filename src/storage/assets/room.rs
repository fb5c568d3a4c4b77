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
use super::survey::{Piece, Role, Wanted};
use crate::defrag::{Budget, Status};
use crate::error::Error;
use crate::fallible::try_collect;
use crate::handle::Handle;
use crate::heap::{Caching, Means, Placed, Sharing};
use crate::memory::{Arc, Weak};
use crate::shared::Locked;

/// Up to this size, moving everything is cheap, so a cache fills to its last byte.
const SMALL_CACHE: usize = 4 << 20;
/// A larger one that has had to evict keeps one part in this many free. With none, a load would move
/// ten times its bytes.
const SLACK_SHARE: usize = 64;
/// A look at part of the heap takes in this many blocks.
const BLOCKS_NEARBY: usize = 4096;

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

    fn growing_bits(self) -> Option<u64> {
        self.growing.map(Handle::to_bits)
    }
}

/// The loads that were refused and left to the ticks.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    pub(super) least_size: usize,
    /// The ticks' last status since, what they have moved, and how many in a row have moved nothing.
    pub(super) status: Status,
    pub(super) bytes_moved: usize,
    pub(super) idle_ticks: u32,
}

/// What the loads know of the ticks.
#[derive(Default)]
pub(super) struct Ticks {
    /// The longest block that the last tick could move whole.
    pub(super) reach: usize,
    pub(super) awaited: Option<Awaited>,
    /// A load that ticks of a longer reach could serve. Nothing was evicted for it.
    pub(super) deferred: Option<Layout>,
}

/// Only the holder of the heap's lock uses it.
pub(super) struct Ledger {
    pub(super) order: Order,
    /// The heap's own setting. Each allocation gets its share of that.
    pub(super) alloc_budget: Budget,
    /// Whether the assets that are wanted have been found not to fit.
    pub(super) has_overflowed: bool,
    pub(super) evictions: u64,
    pub(super) ticks: Ticks,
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
            ticks: Ticks::default(),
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

    pub(super) fn wanted(&self, need: Need) -> Wanted {
        Wanted {
            bytes: self.heap.bytes_for(need.layout),
            align: need.layout.align(),
        }
    }

    /// What meeting the need adds to the bytes in use.
    pub(super) fn growth(&self, need: Need) -> usize {
        let had = need
            .growing_bits()
            .map_or(0, |bits| self.heap.bytes_taken(bits));
        self.wanted(need).bytes.saturating_sub(had)
    }

    /// What must go for `more` bytes to be within the limit.
    pub(super) fn shortfall(&self, more: usize) -> usize {
        (self.heap.used_bytes().saturating_add(more)).saturating_sub(self.heap.limit())
    }

    /// Whether bytes or a slot are missing, wherever the blocks lie.
    pub(super) fn lacks(&mut self, need: Need) -> bool {
        self.shortfall(self.growth(need)) > 0
            || need.growing.is_none() && !self.heap.heap_mut().has_slot()
    }

    pub(super) fn has_enough_idle(&mut self, need: Need) -> bool {
        let shortfall = self.shortfall(self.growth(need));
        !self.lacks(need) || self.ledger.order.has_idle(shortfall)
    }

    /// Whether the need can be met without a move.
    pub(super) fn has_room(&mut self, need: Need) -> bool {
        !self.lacks(need)
            && self
                .heap
                .heap_mut()
                .has_room(need.growing_bits(), need.layout)
    }
}

/// Allocation.
impl Room<'_, '_> {
    /// A refusal is counted, and the ticks work towards it.
    pub(super) fn ask(&mut self, need: Need, budget: Budget) -> Result<Draft, Error> {
        self.heap.heap_mut().set_alloc_budget(budget);
        let draft = match need.growing {
            Some(draft) => self.heap.change(draft, |heap| {
                heap.resize_uninit(draft, need.layout.size())?;
                Ok(draft)
            }),
            None => {
                let draft = self.heap.heap_mut().alloc_uninit(need.layout)?;
                self.heap.publish(draft)
            }
        }?;
        // Or the next tick would evict for this load a second time.
        (self.ledger.ticks.deferred).take_if(|deferred| deferred.size() <= need.layout.size());
        Ok(draft)
    }

    /// A try that leaves no trace if there is no room.
    pub(super) fn attempt(&mut self, need: Need, budget: Budget) -> Result<Option<Draft>, Error> {
        match self.ask(need, budget) {
            Err(
                Error::Fragmented { .. } | Error::OutOfMemory { .. } | Error::TooManyBlocks { .. },
            ) => {
                self.retract(need);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Takes back a refusal of [`ask`](Self::ask).
    pub(super) fn retract(&mut self, need: Need) {
        (self.heap.heap_mut()).retract_request(need.growing_bits(), need.layout);
    }

    /// Has the moves for the need only slide, which is slow but sure.
    pub(super) fn slide_for(&mut self, need: Need) {
        (self.heap.heap_mut()).slide_for(need.growing_bits(), need.layout);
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

    /// Evicts in order until the need can be met without a move, or so many bytes are free.
    pub(super) fn evict_towards(&mut self, need: Need, free: usize) -> bool {
        self.evict_while(need.layout.size(), |room| {
            room.shortfall(free) > 0 && !room.has_room(need)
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

    /// Evicts the idle assets that lie where the need is cheapest to meet without a move.
    pub(super) fn evict_window(&mut self, need: Need) {
        let (order, wanted) = (&self.ledger.order, self.wanted(need));
        let (now, front) = (self.shelf.clock.now(), order.front());
        let oldest = front.map_or(now, |(_, last_use)| last_use);
        let search =
            |map: Vec<_>| wanted.cheapest_window(&map, |slot| order.worth(slot, oldest, now));
        let nearby = || search(try_collect(self.map_nearby(need)).ok()?);
        let window = (self.heap.len() > BLOCKS_NEARBY).then(nearby).flatten();
        for victim in window
            .or_else(|| search(try_collect(self.map(need)).ok()?))
            .unwrap_or_default()
        {
            self.evict(victim);
        }
    }
}

/// Maps.
impl Room<'_, '_> {
    /// Whether evicting, and sliding held blocks of up to `reach` bytes, would meet the need.
    pub(super) fn fits_a_stretch(&self, need: Need, reach: usize) -> bool {
        let wanted = self.wanted(need);
        wanted.fits_a_stretch(self.map_nearby(need), reach)
            || wanted.fits_a_stretch(self.map(need), reach)
    }

    /// How many bytes, up to `enough`, could be moved into such a stretch before it fell short.
    pub(super) fn margin(&self, need: Need, reach: usize, enough: usize) -> usize {
        let wanted = self.wanted(need);
        let nearby = wanted.margin(self.map_nearby(need), reach, enough);
        match nearby >= enough.min(wanted.bytes.saturating_mul(2)) {
            true => nearby,
            false => wanted.margin(self.map(need), reach, enough),
        }
    }

    /// Whether sliding alone would meet the need, with no more evicted.
    pub(super) fn fits_by_sliding(&self, need: Need, reach: usize) -> bool {
        let role = |block: &Placed| match self.role(need, block) {
            Role::Idle(_) => Role::Held { align: block.align },
            role => role,
        };
        (self.wanted(need)).fits_a_stretch(self.pieces(None, role), reach)
    }

    /// Whether the heap would meet the need once the assets of these blocks were evicted.
    pub(super) fn would_meet(&self, need: Need, victims: &[u64], means: Means) -> bool {
        (self.heap).would_meet(victims, need.growing_bits(), need.layout, means)
    }

    /// Whether the need would fit a stretch if the blocks that have a guard now had none.
    pub(super) fn is_held_up_by_guards(&self, need: Need, reach: usize) -> bool {
        let (retired, mut has_guards) = (self.shelf.retired(), false);
        let role = |block: &Placed| {
            has_guards |= self.heap.is_guarded(block.handle_bits);
            match retired.contains(&Handle::from_bits(block.handle_bits)) {
                true => Role::Vacating,
                false => self.role_unguarded(need, block),
            }
        };
        let map = try_collect(self.pieces(None, role)).unwrap_or_default();
        has_guards && self.wanted(need).fits_a_stretch(map, reach)
    }

    fn map(&self, need: Need) -> impl Iterator<Item = Piece> {
        self.pieces(None, move |block| self.role(need, block))
    }

    /// The part above the asset that is next to go, which is likely to have more such.
    fn map_nearby(&self, need: Need) -> impl Iterator<Item = Piece> {
        let first = self
            .ledger
            .order
            .front()
            .map(|(handle_bits, _)| handle_bits);
        (self.pieces(first, move |block| self.role(need, block))).take(BLOCKS_NEARBY)
    }

    fn pieces(
        &self,
        first: Option<u64>,
        mut role: impl FnMut(&Placed) -> Role,
    ) -> impl Iterator<Item = Piece> {
        let (range, blocks) = self.heap.map_from(first);
        let blocks = blocks.map(move |block| Piece {
            role: role(&block),
            range: block.range,
        });
        let [bottom, top] = [range.start, range.end].map(Piece::edge);
        [bottom].into_iter().chain(blocks).chain([top])
    }

    fn role(&self, need: Need, block: &Placed) -> Role {
        match self.heap.is_guarded(block.handle_bits) {
            true => Role::Wall,
            false => self.role_unguarded(need, block),
        }
    }

    fn role_unguarded(&self, need: Need, block: &Placed) -> Role {
        let slot = Slot::of(block.handle_bits);
        if block.pinned {
            Role::Wall
        } else if Some(block.handle_bits) == need.growing_bits() {
            Role::Vacating
        } else if self.ledger.order.is_idle(slot) {
            Role::Idle(slot)
        } else {
            Role::Held { align: block.align }
        }
    }
}
