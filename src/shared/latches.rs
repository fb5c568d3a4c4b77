//! What a thread needs to reach a block without the heap's lock: a latch, a type and an address.
//!
//! Invariants:
//! - A live block's descriptor holds its generation, type, address and size. They are written only while the
//!   latch admits nobody, so a [`BlockLock`] reads them whole.
//! - It is the truth about its slot. The heap's table lags behind while the slot is in a thread's cache or
//!   on its log.
//! - A block's type does not change while anyone but its maker has its handle.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::NonNull;

use super::atomics::Ordering::{Acquire, Relaxed, Release};
use super::atomics::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, SPINS, fence_after_rmw};
use super::guard_counts::GuardCounts;
use super::latch::{Claim, Denial, Exclusion, Latch, LatchState};
use super::threads;
use super::type_tags::TypeTags;
use super::wait_queue::{LockRequest, Patience, WaitQueue};
use crate::defrag::BlockLocks;
use crate::error::Error;
use crate::heap::RawBlock;
use crate::memory::{Arc, Segments, Zeroed};
use crate::space::{Key, SlotIndex, Tag};

/// A block's type tag, and its size as in its [`Header`](crate::space::Header).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TagAndSize(u64);

impl TagAndSize {
    #[inline]
    pub(super) fn new(tag: Tag, size: usize) -> Self {
        Self((size as u64) << u16::BITS | u64::from(tag.0))
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        Tag(self.0 as u16)
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        (self.0 >> u16::BITS) as usize
    }
}

/// One slot. Zeroes are a vacant one.
#[derive(Default)]
#[repr(align(32))]
pub(super) struct Descriptor {
    pub(super) latch: Latch,
    start: AtomicPtr<u8>,
    tag_and_size: AtomicU64,
    slot: AtomicU32,
    /// In a thread's cache, the next slot of its list.
    pub(super) next: AtomicU32,
}

impl Descriptor {
    #[inline]
    pub(super) fn start(&self) -> NonNull<u8> {
        NonNull::new(self.start.load(Relaxed)).expect("a block has an address")
    }

    /// Where the block is, unless it is moved meanwhile.
    #[inline]
    pub(super) fn start_hint(&self) -> *const u8 {
        self.start.load(Relaxed)
    }

    #[inline]
    pub(super) fn tag_and_size(&self) -> TagAndSize {
        TagAndSize(self.tag_and_size.load(Acquire))
    }

    #[inline]
    pub(super) fn set_tag_and_size(&self, new: TagAndSize) {
        self.tag_and_size.store(new.0, Release);
    }

    #[inline]
    pub(super) fn slot(&self) -> SlotIndex {
        SlotIndex(self.slot.load(Relaxed))
    }

    /// Whether it has this very block, or is vacant for none.
    pub(super) fn describes(&self, block: Option<RawBlock>) -> bool {
        let state = self.latch.state();
        block.map_or(!state.is_live(), |block| {
            state.has_block_of(LatchState::live(block.key, block.is_small))
                && self.start() == block.start
                && self.tag_and_size() == TagAndSize::new(block.tag, block.size)
        })
    }
}

pub(super) struct Latches {
    descriptors: Segments<Zeroed<Descriptor>>,
    pub(super) types: TypeTags,
    pub(super) guards: GuardCounts,
    queue: WaitQueue,
    /// Something that the mover ran into has gone.
    released: AtomicBool,
}

/// One claim on one block, which stays where it is until this is dropped.
pub(super) struct BlockLock<'latches> {
    latches: &'latches Latches,
    pub(super) descriptor: &'latches Descriptor,
    claim: Claim,
}

impl Drop for BlockLock<'_> {
    #[inline]
    fn drop(&mut self) {
        let left = self.descriptor.latch.leave(self.claim);
        self.latches.note_leaving(self.descriptor, left);
    }
}

/// For any thread.
impl Latches {
    /// For tags below `tag_bound`.
    pub(super) fn new(tag_bound: usize) -> Result<Self, Error> {
        Ok(Self {
            descriptors: Segments::new(),
            types: TypeTags::new(tag_bound)?,
            guards: GuardCounts::new(),
            queue: WaitQueue::default(),
            released: AtomicBool::new(false),
        })
    }

    /// It stays where it is for as long as these latches last.
    #[inline]
    pub(super) fn get(&self, slot: SlotIndex) -> Option<&Descriptor> {
        self.descriptors.get(slot.0)
    }

    /// The descriptor, if it had a block of this key and type at the state that comes with it.
    #[inline]
    pub(super) fn find(&self, key: Key, id: TypeId) -> Option<(&Descriptor, LatchState, Tag)> {
        let descriptor = self.get(key.index)?;
        // In this order, the tag is that of the state's block or of a later one. Whoever sees a
        // later one's also sees that the generation has changed.
        let (state, tag) = (descriptor.latch.state(), descriptor.tag_and_size().tag());
        (state.names(key) && self.types.is(tag, id)).then_some((descriptor, state, tag))
    }

    /// The common case of [`lock`](Self::lock). If anything is in the way, `otherwise` gets the lock.
    #[inline(always)]
    pub(super) fn lock_or<'a, E>(
        &'a self,
        key: Key,
        id: TypeId,
        claim: Claim,
        otherwise: impl FnOnce() -> Result<BlockLock<'a>, E>,
    ) -> Result<BlockLock<'a>, E> {
        let descriptor = match self.find(key, id) {
            Some((descriptor, state, tag))
                if state.admits(key, claim) && self.enter(descriptor, state, tag, claim) =>
            {
                descriptor
            }
            _ => ManuallyDrop::new(otherwise()?).descriptor,
        };
        // The lock is made in one place, so that it can stay in registers.
        Ok(self.held(descriptor, claim))
    }

    /// One try. It backs out if a batch has begun, or if a rewind has given the key a block of another type.
    #[inline(always)]
    fn enter(&self, descriptor: &Descriptor, seen: LatchState, tag: Tag, claim: Claim) -> bool {
        let Some(tally) = self.guards.own() else {
            return false;
        };
        let attempt = tally.phase.begin();
        // It is counted first, since a store between a guard's two atomic steps slows the second.
        let first = isize::from(!seen.is_guarded());
        tally.add(first);
        let mut has_entered = descriptor.latch.enter_at_once(seen, claim);
        fence_after_rmw();
        if !has_entered {
            core::hint::cold_path();
            tally.add(-first);
        } else if self.queue.is_shut() || descriptor.tag_and_size().tag() != tag {
            core::hint::cold_path();
            drop(self.held(descriptor, claim));
            has_entered = false;
        }
        tally.phase.end(attempt);
        has_entered
    }

    pub(super) fn lock(&self, request: LockRequest, id: TypeId) -> Result<BlockLock<'_>, Denial> {
        threads::register();
        let (key, claim) = (request.key, request.claim);
        let (descriptor, _, tag) = self.find(key, id).ok_or(Denial::Stale)?;
        for _ in 0..SPINS {
            let state = descriptor.latch.state();
            if state.admits(key, claim) && self.guards.own().is_some() && !self.queue.is_shut() {
                if self.enter(descriptor, state, tag, claim) {
                    return Ok(self.held(descriptor, claim));
                }
            } else if !state.is_in_transit() || request.patience == Patience::None {
                break;
            }
            core::hint::spin_loop();
        }
        let count = |found: LatchState| self.guards.add((!found.is_guarded()).into());
        self.queue.enter(&descriptor.latch, request, count)?;
        let lock = self.held(descriptor, claim);
        (descriptor.tag_and_size().tag() == tag)
            .then_some(lock)
            .ok_or(Denial::Stale)
    }

    /// Whether the guards that are out on a block leave room for `claim`.
    #[inline]
    pub(super) fn allow(&self, key: Key, claim: Claim) -> bool {
        (self.get(key.index)).is_none_or(|it| it.latch.state().allows(claim))
    }

    /// The same while new guards are [shut](Self::shut) out. One that is about to back out does not count.
    #[inline]
    pub(super) fn allow_while_shut(&self, key: Key, claim: Claim) -> bool {
        self.allow(key, claim) || self.guards.between_tries(move || self.allow(key, claim))
    }

    #[inline]
    fn held<'a>(&'a self, descriptor: &'a Descriptor, claim: Claim) -> BlockLock<'a> {
        BlockLock {
            latches: self,
            descriptor,
            claim,
        }
    }

    /// Inlined, it would make a guard's drop too long to inline, and the guard would then live on the stack.
    #[inline(never)]
    fn note_leaving(&self, descriptor: &Descriptor, left: LatchState) {
        match self.guards.own() {
            Some(tally) if left.is_idle() => tally.add(-1),
            _ => self.tell_of_leaving(descriptor, left),
        }
    }

    #[cold]
    fn tell_of_leaving(&self, descriptor: &Descriptor, left: LatchState) {
        self.guards.add(-isize::from(!left.is_guarded()));
        if left.is_watched() && descriptor.latch.end_watch() {
            self.released.store(true, Release);
        }
        if !left.is_guarded() {
            self.wake_waiters(left);
        }
    }

    fn wake_waiters(&self, state: LatchState) {
        if state.is_queued() {
            self.queue.wake();
        }
    }
}

/// For the holder of the heap's lock. A block that a panic kept from being published has no guard,
/// and may have no descriptor.
impl Latches {
    /// Lets guards reach a new block.
    pub(super) fn publish(&self, block: &RawBlock) -> Result<(), Error> {
        self.assign(block, LatchState::live(block.key, block.is_small))
            .map(drop)
    }

    /// Like [`publish`](Self::publish), but nobody reaches the block before this writer.
    pub(super) fn publish_to_writer(&self, block: &RawBlock) -> Result<BlockLock<'_>, Error> {
        let state = LatchState::live(block.key, block.is_small).with_writer();
        let descriptor = self.assign(block, state)?;
        self.guards.add(1);
        Ok(self.held(descriptor, Claim::Write))
    }

    /// For a slot that the heap has just given out.
    #[inline]
    pub(super) fn assign(&self, block: &RawBlock, state: LatchState) -> Result<&Descriptor, Error> {
        let descriptor = self.descriptors.get_or_grow(block.key.index.0)?;
        // The heap frees a dropped store's blocks by itself, and their latches still name them.
        if descriptor.latch.state().is_live() {
            descriptor.latch.reassign(LatchState::VACANT);
        }
        self.describe(descriptor, block);
        descriptor.latch.store(state);
        Ok(descriptor)
    }

    /// Ends a [change](Latch::begin_change), or follows one that was made while guards were shut out.
    /// `block` is what the slot has now.
    pub(super) fn renew(&self, descriptor: &Descriptor, block: Option<RawBlock>) {
        let state = block.map_or(LatchState::VACANT, |block| {
            self.describe(descriptor, &block);
            LatchState::live(block.key, block.is_small)
        });
        self.wake_waiters(descriptor.latch.reassign(state));
    }

    /// Sees to it that so many slots have descriptors.
    pub(super) fn reserve(&self, slots: usize) -> Result<(), Error> {
        (self.descriptors.get_or_grow(slots.saturating_sub(1) as u32)).map(drop)
    }

    /// No new guard is admitted until [`reopen`](Self::reopen).
    pub(super) fn shut(&self) {
        self.queue.set_shut(true);
    }

    pub(super) fn reopen(&self) {
        self.queue.set_shut(false);
    }

    /// The memory that they take, beside a table that has memory for so many slots.
    pub(super) fn footprint_bytes(&self, resident_slots: usize) -> usize {
        let allocated = self.descriptors.iter().map(|(_, it)| it.allocated_bytes());
        let descriptors = (allocated.sum::<usize>()).max(resident_slots * size_of::<Descriptor>());
        size_of::<Self>() + descriptors + self.types.footprint_bytes()
    }

    #[inline]
    fn describe(&self, descriptor: &Descriptor, block: &RawBlock) {
        self.types.learn(block);
        descriptor.set_tag_and_size(TagAndSize::new(block.tag, block.size));
        descriptor.slot.store(block.key.index.0, Relaxed);
        descriptor.start.store(block.start.as_ptr(), Relaxed);
    }

    fn exclude(&self, slot: u32, exclusion: Exclusion) -> bool {
        let outcome = (self.get(SlotIndex(slot))).map_or(Ok(()), |it| it.latch.exclude(exclusion));
        !outcome.is_err_and(|state| self.is_obstacle(state))
    }

    /// A thread that has seized a slot tells nobody when it is done, so the next tick looks again.
    fn is_obstacle(&self, state: LatchState) -> bool {
        if state.is_seized() {
            self.released.store(true, Relaxed);
        }
        state.is_seized() || state.is_guarded()
    }
}

impl AsRef<dyn BlockLocks> for Arc<Latches> {
    fn as_ref(&self) -> &(dyn BlockLocks + 'static) {
        &**self
    }
}

impl BlockLocks for Latches {
    fn is_held(&self, slot: u32) -> bool {
        (self.get(SlotIndex(slot))).is_some_and(|it| self.is_obstacle(it.latch.watch_if_guarded()))
    }

    fn lock_for_move(&self, slot: u32) -> bool {
        self.exclude(slot, Exclusion::Moving)
    }

    fn lock_for_copy(&self, slot: u32) -> bool {
        self.exclude(slot, Exclusion::Copying)
    }

    fn unlock(&self, slot: u32, contents: NonNull<u8>) {
        if let Some(descriptor) = self.get(SlotIndex(slot)) {
            descriptor.start.store(contents.as_ptr(), Relaxed);
            self.wake_waiters(descriptor.latch.readmit());
        }
    }

    fn take_changed(&self, slot: u32) -> bool {
        self.get(SlotIndex(slot)).is_some_and(|descriptor| {
            // A `Mutex` or an atomic changes through a shared reference.
            let changes_when_read = !self.types.is_plain(descriptor.tag_and_size().tag());
            descriptor.latch.take_changed(changes_when_read)
        })
    }

    fn take_released(&self) -> bool {
        self.released.load(Relaxed) && self.released.swap(false, Acquire)
    }

    fn identify(&self, key: Key, size: usize) -> Option<(Key, usize)> {
        match self.get(key.index).map(|it| (it.latch.state(), it)) {
            Some((state, _)) if state.is_cached() => None,
            Some((state, descriptor)) if state.is_logged() => {
                let generation = state.generation();
                Some((Key { generation, ..key }, descriptor.tag_and_size().size()))
            }
            _ => Some((key, size)),
        }
    }

    fn give_back(&self, slots: Range<usize>) {
        for (first, segment) in self.descriptors.iter() {
            let place = |slot: usize| slot.saturating_sub(first).min(segment.len());
            segment.discard(place(slots.start)..place(slots.end));
        }
    }
}
