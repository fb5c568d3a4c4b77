//! Moves slots between the heap's free lists and the threads' caches, under the heap's lock.
//!
//! A cache is the top of the heap's own lists: slots come and go in their order, and with the generation
//! that they would have had. While one thread allocates, its cache also takes no more frees than those lists
//! would. So that thread gets the handles that a plain heap gives, whenever its cache is taken back. Only
//! threads that allocate side by side take new slots ahead of need.

#![allow(unsafe_code)]

use core::alloc::Layout;

use bytemuck::Zeroable;

use super::guarded_heap::GuardedHeap;
use super::latch::LatchState;
use super::latches::Descriptor;
use super::locked::Locked;
use super::thread_cache::{Holdings, MOST_BLOCKS, ThreadCache, list_for};
use super::threads::{self, MAX_THREADS};
use crate::clock::Instant;
use crate::defrag::{Budget, Report, Status, Steps};
use crate::error::Obstacle;
use crate::heap::RawBlock;
use crate::space::{Key, SlotIndex, SlotList, UNIT, Units};

// SAFETY: both are made of atomic integers and pointers.
unsafe impl Zeroable for ThreadCache {}
// SAFETY: as above.
unsafe impl Zeroable for Descriptor {}

/// Each refill of a list is twice as long as the last, up to so many blocks,
const LONGEST_REFILL: u32 = 64;
/// and so much.
const MOST_REFILLED: Units = Units((16 << 10) / UNIT as u32);
/// Threads that allocate side by side start with so many. Where two threads' batches meet, they share a cache line
/// of latches and one of bytes.
const SHORTEST_SHARED_REFILL: u32 = 16;
/// So many times a thread takes the heap over from another, before they count as side by side.
const HANDOVERS: u8 = 4;

/// A set of threads, by their indices.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct ThreadSet(u128);

impl ThreadSet {
    const NONE: Self = Self(0);

    fn with(self, thread: usize, is_member: bool) -> Self {
        let bit = 1_u128.unbounded_shl(thread as u32);
        Self(self.0 & !bit | if is_member { bit } else { 0 })
    }

    fn has(self, thread: usize) -> bool {
        self.with(thread, true) == self
    }
}

impl Iterator for ThreadSet {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let lowest = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        *self = self.with(lowest, false);
        Some(lowest)
    }
}

/// What the holder of the lock knows of the caches.
pub(super) struct Loans {
    /// The caches that are open, or not empty.
    active: ThreadSet,
    /// Those that have memory.
    resident: ThreadSet,
    handovers: u8,
    /// What each had when it was last closed, and the sum of that.
    holdings: [Holdings; MAX_THREADS],
    total: Holdings,
    /// The phase of each at the last tick.
    phases: [u32; MAX_THREADS],
    /// The most that the blocks have taken. The heap's own figure counts the caches as used.
    peak: Units,
}

impl Loans {
    pub(super) fn new() -> Self {
        Self {
            active: ThreadSet::NONE,
            resident: ThreadSet::NONE,
            handovers: 0,
            holdings: [Holdings::default(); _],
            total: Holdings::default(),
            phases: [0; _],
            peak: Units::ZERO,
        }
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.resident.count() * size_of::<ThreadCache>()
    }
}

/// The holder's own cache, which is closed for as long as it has the lock.
impl<'heap> Locked<'heap> {
    #[inline]
    fn own_cache(&self) -> Option<&'heap ThreadCache> {
        let thread = threads::own_index();
        (self.shared.caches.get(thread)).filter(|_| self.central.loans.active.has(thread))
    }

    #[inline]
    fn other_caches(&self) -> ThreadSet {
        self.central.loans.active.with(threads::own_index(), false)
    }

    #[inline]
    pub(super) fn close_own_cache(&mut self) {
        if let Some(cache) = self.own_cache() {
            cache.close_own();
            self.settle(threads::own_index());
        }
    }

    #[inline]
    pub(super) fn open_own_cache(&mut self) {
        if self.central.loans.active != ThreadSet::NONE {
            self.settle_peak(Holdings::default(), Holdings::default());
        }
        if let Some(cache) = self.own_cache() {
            let table = self.placement().table();
            let most_blocks = match self.other_caches() {
                ThreadSet::NONE => table.listable().min(MOST_BLOCKS),
                _ => MOST_BLOCKS,
            };
            cache.open(most_blocks, table.generations().last);
        }
    }

    /// Prepares for the heap to give out or take back a slot of `list`.
    #[inline]
    pub(super) fn before_using(&mut self, list: Option<SlotList>) {
        threads::register();
        if self.other_caches() != ThreadSet::NONE && self.central.loans.handovers < HANDOVERS {
            self.central.loans.handovers += 1;
            for thread in self.other_caches() {
                self.reclaim(thread, || true);
            }
        }
        if let (Some(cache), Some(list)) = (self.own_cache(), list) {
            self.take_back(threads::own_index(), list, &mut || true);
            if cache.is_log_full() {
                self.read_log(cache, &mut || true);
            }
        }
    }

    /// Prepares for the heap to free a block. Frees of small blocks then go to the cache.
    pub(super) fn before_freeing(&mut self, key: Key) {
        let size = self
            .latches()
            .get(key.index)
            .map_or(0, |it| it.tag_and_size().size());
        let full = self.own_cache().filter(|cache| !cache.may_hold(key));
        self.before_using(list_for(size));
        if let Some(cache) = full {
            // Long refills would soon fill it again.
            cache.forget_refills();
            for list in cache.lists() {
                self.take_back(threads::own_index(), list, &mut || true);
            }
        }
        if list_for(size).is_some() {
            self.activate();
        }
    }

    /// Follows an allocation, which the cache would have served from `list` had that had a slot.
    pub(super) fn refill(&mut self, list: Option<SlotList>) {
        let Some((list, cache)) = list.and_then(|list| Some((list, self.activate()?))) else {
            return;
        };
        let latches = self.latches();
        let may_take_new = self.other_caches() != ThreadSet::NONE;
        let longest = LONGEST_REFILL.min(MOST_REFILLED.0 / list.len().0);
        let shortest = match may_take_new {
            true => SHORTEST_SHARED_REFILL,
            false => 1,
        };
        let doubled = 2_u32.saturating_pow(cache.count_refill(list).into());
        for _ in 1..doubled.saturating_mul(shortest).min(longest) {
            if !cache.has_room() {
                break;
            }
            let Some(block) = self.borrow_slot(list, may_take_new) else {
                break;
            };
            match latches.assign(&block, LatchState::cached(block.key)) {
                Ok(descriptor) => cache.push(list, block.key.index, descriptor),
                Err(_) => {
                    self.return_slot(block.key);
                    break;
                }
            }
        }
        cache.reverse(latches, list);
        self.recount(threads::own_index());
    }

    /// The next slot of `list`, or else a new one if it `may_take_new`. The heap counts it as a live block.
    #[inline]
    fn borrow_slot(&mut self, list: SlotList, may_take_new: bool) -> Option<RawBlock> {
        let heap = &mut self.central.heap;
        let may_use_hole = may_take_new || heap.placement().table().has_listed(list);
        // SAFETY: it touches no other block. References go by the latch, or follow a call that takes every cache back.
        let key = unsafe {
            heap.unchecked_mut()
                .try_alloc_raw::<[u8]>(list.len().bytes(), may_use_hole)
        }?;
        heap.raw_block(key)
    }

    /// Frees a slot that a cache had, so that its next block gets `next`.
    #[inline]
    fn return_slot(&mut self, next: Key) {
        // A new slot has had no block, and so skips a generation.
        let step = 2 * u32::from(next.generation != self.placement().table().generations().first);
        let generation = next.generation.wrapping_sub(step);
        // SAFETY: to the heap a cached slot is live. It has no pin or guard, and `next` was never handed out.
        unsafe {
            self.central
                .heap
                .unchecked_mut()
                .free_raw(Key { generation, ..next })
        };
    }

    fn activate(&mut self) -> Option<&'heap ThreadCache> {
        let (thread, central) = (threads::own_index(), &mut *self.central);
        let cache = (self.shared.caches.get(thread)).filter(|_| central.heap.keeps_fast_paths())?;
        let loans = &mut central.loans;
        if loans.active == ThreadSet::NONE {
            loans.peak = central.heap.placement().space().peak_used();
        }
        if !loans.active.has(thread) {
            (loans.active, loans.resident) = (
                loans.active.with(thread, true),
                loans.resident.with(thread, true),
            );
            cache.close_own();
            cache.forget_refills();
        }
        Some(cache)
    }
}

/// Taking caches back.
impl Locked<'_> {
    /// Takes back every thread's cache, and returns whether any had a block. Until the lock is released, the
    /// heap then is what it would be had there been no caches.
    pub(super) fn reclaim_all(&mut self) -> bool {
        let (active, blocks) = (self.central.loans.active, self.placement().table().len());
        for thread in active {
            self.reclaim(thread, || true);
        }
        self.central.loans.handovers = 0;
        self.placement().table().len() < blocks
    }

    /// Prepares for a call that needs room for `layout`, so that it moves no blocks for want of the bytes in
    /// the caches. Returns the count of refusals so far.
    #[inline]
    pub(super) fn before_seeking_room(&mut self, layout: Layout) -> u64 {
        if self.central.loans.active != ThreadSet::NONE && !self.has_range_for(layout) {
            self.reclaim_all();
        }
        self.placement().refusals()
    }

    /// Whether a call that has failed is worth another try, since it wanted room or a slot and the caches had some.
    #[cold]
    pub(super) fn reclaim_for_retry(&mut self, earlier_refusals: u64) -> bool {
        // Another thread may have had a slot seized, which the mover took for a guard.
        let had_others = self.other_caches() != ThreadSet::NONE;
        let may_retry =
            self.placement().refusals() > earlier_refusals && (self.reclaim_all() || had_others);
        if may_retry {
            self.planning().retract_request(None);
        }
        may_retry
    }

    pub(crate) fn defrag(&mut self, budget: Budget) -> Report {
        self.tick(budget, GuardedHeap::defrag)
    }

    pub(crate) fn compact(&mut self) -> Report {
        self.tick(Budget::UNLIMITED, |heap, _| heap.compact())
    }

    /// A tick, which `moves` blocks after it has taken back the caches that are not in use. The others stay,
    /// so that their threads go on meanwhile, unless the tick has no budget to keep to.
    fn tick(
        &mut self,
        budget: Budget,
        moves: impl Fn(&mut GuardedHeap, Budget) -> Report,
    ) -> Report {
        let rest = self.reclaim_within(budget, self.placement().is_room_wanted());
        let report = moves(&mut self.central.heap, rest);
        let (caches, mut active) = (&self.shared.caches, self.central.loans.active);
        if active.all(|thread| caches[thread].is_empty()) {
            report
        } else if budget == Budget::UNLIMITED {
            self.reclaim_all();
            let rest = moves(&mut self.central.heap, budget);
            Report {
                bytes_moved: report.bytes_moved.saturating_add(rest.bytes_moved),
                blocks_moved: report.blocks_moved + rest.blocks_moved,
                ..rest
            }
        } else if matches!(report.obstacle, None | Some(Obstacle::Pin { .. })) {
            report.with_status(Status::InProgress)
        } else {
            report
        }
    }

    /// Unless the room is there already, it takes back every cache first.
    pub(crate) fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        if self.has_range_for(layout) {
            return self.central.heap.make_room(layout, budget);
        }
        if budget == Budget::UNLIMITED {
            self.reclaim_all();
        }
        let rest = self.reclaim_within(budget, true);
        match self.central.loans.active {
            ThreadSet::NONE => self.central.heap.make_room(layout, rest),
            _ => Report::idle(Status::InProgress),
        }
    }

    /// Takes back the caches that are idle, or else all, as far as the budget goes. Returns what is left of it.
    fn reclaim_within(&mut self, budget: Budget, wants_all: bool) -> Budget {
        if self.central.loans.resident == ThreadSet::NONE {
            return budget;
        }
        let (start, mut steps) = (
            budget.time.map(|_| Instant::now()),
            Steps::for_half_of(budget),
        );
        for thread in self.central.loans.active {
            let cache = &self.shared.caches[thread];
            // A thread that has lost its core in the middle of an operation would hold the tick up.
            let Some(phase) = cache.phase.at_rest() else {
                continue;
            };
            let is_idle =
                core::mem::replace(&mut self.central.loans.phases[thread], phase) == phase;
            if is_idle || wants_all || !cache.is_open() || threads::has_ended(thread) {
                self.reclaim(thread, || steps.take());
            }
        }
        if self.central.loans.active == ThreadSet::NONE {
            self.central.loans.handovers = 0;
        }
        let Loans {
            active,
            mut resident,
            ..
        } = self.central.loans;
        if let Some(thread) = resident.find(|&it| !active.has(it) && threads::has_ended(it)) {
            self.give_back_cache(thread);
        }
        start.map_or(budget, |start| budget.less_time(start.elapsed()))
    }

    /// Takes back every cache, and gives their own memory back.
    pub(super) fn trim_caches(&mut self) {
        self.reclaim_all();
        for thread in self.central.loans.resident {
            self.give_back_cache(thread);
        }
    }

    /// It is closed and empty.
    fn give_back_cache(&mut self, thread: usize) {
        self.shared.caches.discard(thread..thread + 1);
        self.central.loans.resident = self.central.loans.resident.with(thread, false);
    }

    /// Closes a cache, and empties it one step at a time for as long as it `may_go_on`.
    fn reclaim(&mut self, thread: usize, mut may_go_on: impl FnMut() -> bool) {
        let cache = &self.shared.caches[thread];
        cache.close();
        self.settle(thread);
        for list in cache.lists() {
            if !self.take_back(thread, list, &mut may_go_on) {
                return;
            }
        }
        self.read_log(cache, &mut may_go_on);
        let central = &mut *self.central;
        central.loans.active = central.loans.active.with(thread, !cache.is_empty());
        if central.loans.active == ThreadSet::NONE {
            central.heap.planning().limit_peak(central.loans.peak);
        }
    }

    /// Puts the slots of a closed cache's list on the heap's, the oldest first. Returns whether all went.
    #[inline]
    fn take_back(
        &mut self,
        thread: usize,
        list: SlotList,
        may_go_on: &mut impl FnMut() -> bool,
    ) -> bool {
        let (cache, latches) = (&self.shared.caches[thread], self.latches());
        if cache.first(list).is_none() {
            return true;
        }
        cache.reverse(latches, list);
        while may_go_on()
            && let Some(descriptor) = cache.pop(latches, list)
        {
            let generation = descriptor.latch.reassign(LatchState::VACANT).generation();
            self.return_slot(Key {
                index: descriptor.slot(),
                generation,
            });
        }
        cache.reverse(latches, list);
        self.recount(thread);
        cache.first(list).is_none()
    }

    fn read_log(&mut self, cache: &ThreadCache, may_go_on: &mut impl FnMut() -> bool) {
        while may_go_on()
            && let Some(slot) = cache.pop_log()
        {
            if let Some(descriptor) = self.latches().get(slot)
                && let Some(state) = descriptor.latch.unlog()
            {
                self.update_table(slot, descriptor, state);
            }
        }
    }

    /// Tells the heap of the block that a slot had as it left the logs in this `state`.
    pub(super) fn update_table(
        &mut self,
        index: SlotIndex,
        descriptor: &Descriptor,
        state: LatchState,
    ) {
        if state.is_logged() && state.is_live() {
            let (generation, contents) = (state.generation(), descriptor.tag_and_size());
            // SAFETY: a cache gave the slot these contents, in the range of a small block. If they are those of
            // a later block, that is on a log again, and the table is not trusted with it until that is read.
            unsafe {
                self.central.heap.unchecked_mut().retype_raw(
                    Key { index, generation },
                    contents.tag(),
                    contents.size(),
                )
            };
        }
    }
}

/// Accounts.
impl Locked<'_> {
    /// Takes note of what a thread has done since its cache, now closed, was opened.
    #[inline]
    fn settle(&mut self, thread: usize) {
        let least = self.shared.caches[thread].take_least();
        self.settle_peak(self.central.loans.holdings[thread], least);
        self.recount(thread);
    }

    /// Takes note of a moment at which a cache that is counted with `counted` had only `least`.
    #[inline]
    fn settle_peak(&mut self, counted: Holdings, least: Holdings) {
        let used = self.placement().space().used();
        let loans = &mut self.central.loans;
        loans.peak = loans
            .peak
            .max(used.saturating_sub(loans.total.replacing(counted, least).units()));
    }

    #[inline]
    fn recount(&mut self, thread: usize) {
        let (cache, central) = (&self.shared.caches[thread], &mut *self.central);
        let (new, total) = (cache.holdings(), &mut central.loans.total);
        let old = core::mem::replace(&mut central.loans.holdings[thread], new);
        *total = total.replacing(old, new);
        cache.take_least();
        central.heap.planning().set_lent(total.blocks());
    }
}
