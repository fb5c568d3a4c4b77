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
use super::atomics::{AtomicBool, AtomicU8, AtomicU32, IS_MODEL, fence, fence_after_rmw};
use super::latch::LatchState;
use super::latches::{Descriptor, Latches, TagAndSize};
use super::threads::Phase;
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
const LOG_LEN: usize = if IS_MODEL { 2 } else { 3760 };

/// The list for an ordinary block of `size`, if it is small.
#[inline]
pub(super) fn list_for(size: usize) -> Option<SlotList> {
    SlotList::holding(size as u64, Granule::BYTES, Units(LISTS as u32))
}

/// What is on a cache's lists.
#[derive(Clone, Copy, Default)]
pub(super) struct Holdings {
    pub(super) blocks: u32,
    pub(super) units: Units,
}

#[repr(C, align(64))]
pub(super) struct ThreadCache {
    pub(super) phase: Phase,
    is_open: AtomicBool,
    blocks: AtomicU32,
    most_blocks: AtomicU32,
    units: AtomicU32,
    /// The least that `units` has been since [`take_least_units`](Self::take_least_units).
    least_units: AtomicU32,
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
            blocks: AtomicU32::new(0),
            most_blocks: AtomicU32::new(0),
            units: AtomicU32::new(0),
            least_units: AtomicU32::new(0),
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
        let (state, log_len) = (descriptor.latch.state(), self.log_len.load(Relaxed));
        if !state.may_be_reused() || log_len as usize >= LOG_LEN {
            return None;
        }
        // The next atomic exchange waits for the contents to be stored.
        prefetch(descriptor.start_hint());
        self.with_seized(descriptor, state, || {
            self.heads[list.number()].store(descriptor.next.load(Relaxed), Relaxed);
            let Holdings { blocks, units } = self.holdings();
            let units = units - list.len();
            self.set_holdings(Holdings {
                blocks: blocks - 1,
                units,
            });
            (self.least_units).store(self.least_units.load(Relaxed).min(units.0), Relaxed);
            self.log[log_len as usize].store(index.0, Relaxed);
            (self.log_len).store(log_len + u32::from(!state.is_logged()), Relaxed);
            descriptor.set_tag_and_size(contents);
            fill(descriptor.start());
            let generation = state.generation();
            (state.reused(), Key { index, generation })
        })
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
        if !state.may_be_freed(key) || !self.may_hold(key) {
            return None;
        }
        self.with_seized(descriptor, state, || {
            // Only now is the size sure, since a resize leaves the latch as it was.
            let list = list_for(descriptor.tag_and_size().size()).expect("the block is small");
            let taken = take(descriptor);
            self.push(list, key.index, descriptor);
            (state.freed(), taken)
        })
    }

    /// Runs `change` while both the slot and this cache are the thread's alone. It gives the latch's next state.
    #[inline(always)]
    fn with_seized<R>(
        &self,
        descriptor: &Descriptor,
        seen: LatchState,
        change: impl FnOnce() -> (LatchState, R),
    ) -> Option<R> {
        self.is_open().then_some(())?;
        self.phase.during(|| {
            descriptor.latch.seize(seen).then_some(())?;
            fence_after_rmw();
            if !self.is_open() {
                core::hint::cold_path();
                descriptor.latch.store(seen);
                return None;
            }
            let (state, outcome) = change();
            descriptor.latch.store(state);
            Some(outcome)
        })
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
        Holdings {
            blocks: self.blocks.load(Relaxed),
            units: Units(self.units.load(Relaxed)),
        }
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        let Holdings { blocks, units } = self.holdings();
        blocks < self.most_blocks.load(Relaxed) && units <= MOST_UNITS - LONGEST_LISTED
    }

    /// Whether the block could be freed into it, if it were small.
    #[inline]
    pub(super) fn may_hold(&self, key: Key) -> bool {
        self.has_room() && key.generation != self.last_generation.load(Relaxed)
    }

    pub(super) fn is_log_full(&self) -> bool {
        self.log_len.load(Relaxed) as usize == LOG_LEN
    }

    /// Whether the heap's table has all that it knows.
    pub(super) fn is_empty(&self) -> bool {
        self.holdings().blocks == 0 && self.log_len.load(Relaxed) == 0
    }

    #[inline]
    fn set_holdings(&self, Holdings { blocks, units }: Holdings) {
        self.blocks.store(blocks, Relaxed);
        self.units.store(units.0, Relaxed);
    }

    #[inline]
    pub(super) fn push(&self, list: SlotList, slot: SlotIndex, descriptor: &Descriptor) {
        let (head, Holdings { blocks, units }) = (&self.heads[list.number()], self.holdings());
        descriptor.next.store(head.load(Relaxed), Relaxed);
        head.store(slot.0, Relaxed);
        self.set_holdings(Holdings {
            blocks: blocks + 1,
            units: units + list.len(),
        });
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
        self.phase.during(|| self.is_open.store(false, Relaxed));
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
        let (descriptor, Holdings { blocks, units }) =
            (latches.get(self.first(list)?)?, self.holdings());
        self.heads[list.number()].store(descriptor.next.load(Relaxed), Relaxed);
        self.set_holdings(Holdings {
            blocks: blocks - 1,
            units: units - list.len(),
        });
        Some(descriptor)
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
        all.take_while(|_| self.holdings().blocks > 0)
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

    pub(super) fn take_least_units(&self) -> Units {
        let least = self.least_units.load(Relaxed);
        self.least_units.store(self.units.load(Relaxed), Relaxed);
        Units(least)
    }
}
