//! A thread's own lists of freed small blocks, one for each length, as in tcmalloc's thread caches.
//!
//! A slot on such a list keeps its range, and the heap takes it for a live block, which ticks may move.
//! Allocating and freeing change only its descriptor, with one atomic exchange. The *log* names the slots
//! whose new blocks the heap's table has yet to hear of.
//!
//! Invariants:
//! - While a cache is open, only its thread changes it, during an operation of its [`Phase`]. While it is
//!   closed, only the holder of the heap's lock does.
//! - Only its own thread opens it, under that lock.
//! - Zeroes are a closed and empty cache. No block has slot zero, so that ends a list.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::ptr::NonNull;

use super::atomics::Ordering::{Relaxed, SeqCst};
use super::atomics::{
    AtomicBool, AtomicU8, AtomicU32, AtomicU64, IS_MODEL, fence, fence_after_rmw,
};
use super::latch::LatchState;
use super::latches::{Descriptor, Latches, TagAndSize};
use super::threads::{Operation, Phase};
use crate::memory::prefetch;
use crate::space::{Granule, Key, LONGEST_LISTED, SlotIndex, SlotList, UNIT, Units};

/// A cache holds at most so many blocks,
pub(super) const MOST_BLOCKS: u32 = 2048;
/// and so much.
const MOST_UNITS: Units = Units((1 << 20) / UNIT as u32);

const LISTS: usize = if IS_MODEL {
    1
} else {
    LONGEST_LISTED.0 as usize
};
/// With this, a cache takes 16 KiB.
const LOG_LEN: usize = if IS_MODEL { 2 } else { 3758 };

/// The list for an ordinary block of `size`, if it is small.
#[inline]
pub(super) fn list_for(size: usize) -> Option<SlotList> {
    SlotList::holding(size as u64, Granule::BYTES, Units(LISTS as u32))
}

/// What is on a cache's lists: the units above the count of blocks, so that one addition changes both.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Holdings(u64);

impl Holdings {
    /// With less, there is room for the units of any block.
    const NEARLY_FULL: Self = Self(((MOST_UNITS.0 - LONGEST_LISTED.0 + 1) as u64) << u32::BITS);

    #[inline]
    fn of_one(list: SlotList) -> Self {
        Self(u64::from(list.len().0) << u32::BITS | 1)
    }

    #[inline]
    pub(super) fn blocks(self) -> u32 {
        self.0 as u32
    }

    pub(super) fn units(self) -> Units {
        Units((self.0 >> u32::BITS) as u32)
    }

    /// With `new` in place of its part `old`.
    pub(super) fn replacing(self, old: Self, new: Self) -> Self {
        Self(self.0 - old.0 + new.0)
    }
}

#[repr(C, align(64))]
pub(super) struct ThreadCache {
    pub(super) phase: Phase,
    is_open: AtomicBool,
    holdings: AtomicU64,
    /// The least that they have been since [`take_least`](Self::take_least).
    least_holdings: AtomicU64,
    most_blocks: AtomicU32,
    /// A slot retires at this generation, which is for the heap to do.
    last_generation: AtomicU32,
    log_len: AtomicU32,
    heads: [AtomicU32; LISTS],
    /// How often each list was refilled since the cache was last empty.
    refills: [AtomicU8; LISTS],
    log: [AtomicU32; LOG_LEN],
}

impl Default for ThreadCache {
    fn default() -> Self {
        Self {
            phase: Phase::default(),
            is_open: AtomicBool::new(false),
            holdings: AtomicU64::new(0),
            least_holdings: AtomicU64::new(0),
            most_blocks: AtomicU32::new(0),
            last_generation: AtomicU32::new(0),
            log_len: AtomicU32::new(0),
            heads: core::array::from_fn(|_| AtomicU32::new(0)),
            refills: core::array::from_fn(|_| AtomicU8::new(0)),
            log: core::array::from_fn(|_| AtomicU32::new(0)),
        }
    }
}

/// For its own thread. A call that gives `None` has changed nothing.
impl ThreadCache {
    /// Makes a block of the first slot of its list. `fill` writes all of the contents, and runs no code of
    /// the user.
    #[inline(always)]
    pub(super) fn alloc(
        &self,
        latches: &Latches,
        contents: TagAndSize,
        fill: impl FnOnce(NonNull<u8>),
    ) -> Option<Key> {
        let list = list_for(contents.size())?;
        let index = SlotIndex(self.heads[list.number()].load(Relaxed));
        let descriptor = latches.get(index)?;
        let state = descriptor.latch.state();
        if !state.may_be_reused() || !state.is_logged() && self.is_log_full() {
            return None;
        }
        // The next atomic exchange waits for the contents to be stored.
        prefetch(descriptor.start_hint());
        let operation = self.seize(descriptor, state)?;
        self.unlink_first(list, descriptor);
        if self.holdings().0 < self.least_holdings.load(Relaxed) {
            self.least_holdings.store(self.holdings().0, Relaxed);
        }
        if !state.is_logged() {
            let len = self.log_len.load(Relaxed);
            self.log[len as usize].store(index.0, Relaxed);
            self.log_len.store(len + 1, Relaxed);
        }
        descriptor.set_tag_and_size(contents);
        fill(descriptor.start());
        descriptor.latch.store(state.reused());
        self.phase.end(operation);
        let generation = state.generation();
        Some(Key { index, generation })
    }

    /// Frees a small block of the type `id` that nobody is using. `take` may read its contents first.
    #[inline(always)]
    pub(super) fn free<R>(
        &self,
        latches: &Latches,
        key: Key,
        id: TypeId,
        take: impl FnOnce(&Descriptor) -> R,
    ) -> Option<R> {
        let (descriptor, state, _) = latches.find(key, id)?;
        if !state.may_be_freed() || !self.may_hold(key) {
            return None;
        }
        let operation = self.seize(descriptor, state)?;
        // Only now is the size sure, since a resize leaves the latch as it was.
        let list = list_for(descriptor.tag_and_size().size()).expect("the block is small");
        let taken = take(descriptor);
        self.push(list, key.index, descriptor);
        descriptor.latch.store(state.freed());
        self.phase.end(operation);
        Some(taken)
    }

    /// Makes both the slot and this cache the thread's alone, until it has stored the latch's next state and
    /// ended the operation.
    #[inline(always)]
    fn seize(&self, descriptor: &Descriptor, seen: LatchState) -> Option<Operation> {
        self.is_open().then_some(())?;
        let operation = self.phase.begin();
        if descriptor.latch.seize(seen) {
            fence_after_rmw();
            if self.is_open() {
                return Some(operation);
            }
            descriptor.latch.store(seen);
        }
        core::hint::cold_path();
        self.phase.end(operation);
        None
    }
}

/// For anyone, as a hint, and for whoever may change the cache.
impl ThreadCache {
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    #[inline]
    pub(super) fn first(&self, list: SlotList) -> Option<SlotIndex> {
        Some(SlotIndex(self.heads[list.number()].load(Relaxed))).filter(|slot| slot.0 != 0)
    }

    #[inline]
    pub(super) fn holdings(&self) -> Holdings {
        Holdings(self.holdings.load(Relaxed))
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        let holdings = self.holdings();
        holdings.blocks() < self.most_blocks.load(Relaxed) && holdings < Holdings::NEARLY_FULL
    }

    /// Whether the block could be freed into it, if it were small.
    #[inline]
    pub(super) fn may_hold(&self, key: Key) -> bool {
        self.has_room() && key.generation != self.last_generation.load(Relaxed)
    }

    #[inline]
    pub(super) fn is_log_full(&self) -> bool {
        self.log_len.load(Relaxed) as usize == LOG_LEN
    }

    /// Whether the heap's table has all that it knows.
    pub(super) fn is_empty(&self) -> bool {
        self.holdings().blocks() == 0 && self.log_len.load(Relaxed) == 0
    }

    #[inline]
    pub(super) fn push(&self, list: SlotList, slot: SlotIndex, descriptor: &Descriptor) {
        let head = &self.heads[list.number()];
        descriptor.next.store(head.load(Relaxed), Relaxed);
        head.store(slot.0, Relaxed);
        (self.holdings).store(self.holdings().0 + Holdings::of_one(list).0, Relaxed);
    }

    #[inline]
    fn unlink_first(&self, list: SlotList, first: &Descriptor) {
        self.heads[list.number()].store(first.next.load(Relaxed), Relaxed);
        (self.holdings).store(self.holdings().0 - Holdings::of_one(list).0, Relaxed);
    }
}

/// For the holder of the heap's lock.
impl ThreadCache {
    /// For its own thread.
    pub(super) fn open(&self, most_blocks: u32, last_generation: u32) {
        self.most_blocks.store(most_blocks, Relaxed);
        self.last_generation.store(last_generation, Relaxed);
        self.is_open.store(true, Relaxed);
    }

    /// For its own thread, which is in no operation. It counts as a use.
    pub(super) fn close_own(&self) {
        let operation = self.phase.begin();
        self.is_open.store(false, Relaxed);
        self.phase.end(operation);
    }

    /// Waits for the end of an operation that is under way.
    pub(super) fn close(&self) {
        if self.is_open() {
            self.is_open.store(false, Relaxed);
            fence(SeqCst);
            self.phase.wait();
        }
    }

    pub(super) fn pop<'a>(&self, latches: &'a Latches, list: SlotList) -> Option<&'a Descriptor> {
        (latches.get(self.first(list)?)).inspect(|first| self.unlink_first(list, first))
    }

    pub(super) fn reverse(&self, latches: &Latches, list: SlotList) {
        let (mut rest, mut reversed) = (self.heads[list.number()].load(Relaxed), 0);
        while let Some(descriptor) = latches.get(SlotIndex(rest)).filter(|_| rest != 0) {
            let next = descriptor.next.load(Relaxed);
            descriptor.next.store(reversed, Relaxed);
            (rest, reversed) = (next, rest);
        }
        self.heads[list.number()].store(reversed, Relaxed);
    }

    /// The lists that have a slot.
    pub(super) fn lists(&self) -> impl Iterator<Item = SlotList> {
        let all = (1..=LISTS).map_while(|len| list_for(len * UNIT));
        all.take_while(|_| self.holdings().blocks() > 0)
            .filter(|&list| self.first(list).is_some())
    }

    pub(super) fn pop_log(&self) -> Option<SlotIndex> {
        let len = self.log_len.load(Relaxed).checked_sub(1)?;
        self.log_len.store(len, Relaxed);
        Some(SlotIndex(self.log[len as usize].load(Relaxed)))
    }

    /// Counts a refill, and returns how many came before it.
    pub(super) fn count_refill(&self, list: SlotList) -> u8 {
        let refills = self.refills[list.number()].load(Relaxed);
        self.refills[list.number()].store(refills.saturating_add(1), Relaxed);
        refills
    }

    pub(super) fn forget_refills(&self) {
        (self.refills.iter()).for_each(|refills| refills.store(0, Relaxed));
    }

    pub(super) fn take_least(&self) -> Holdings {
        let least = self.least_holdings.load(Relaxed);
        self.least_holdings.store(self.holdings().0, Relaxed);
        Holdings(least)
    }
}
