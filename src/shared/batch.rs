//! Many look-ups under one lock.
//!
//! Invariant: while a batch lives, the latches are shut, so no block gets a new guard.

#![allow(unsafe_code)]

use core::fmt;

use super::SharedHeap;
use super::latch::Claim;
use super::latches::Latches;
use super::locked::Locked;
use crate::defrag::BlockLocks;
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{Heap, Storable};
use crate::space::{Key, SlotIndex};

/// The lock of a [`SharedHeap`], held for look-ups at nearly the speed of a plain heap.
///
/// Other threads cannot allocate, tick or take a guard meanwhile. Guards that they hold go on.
#[must_use]
pub struct Batch<'heap>(Locked<'heap>);

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        self.0.latches().reopen();
    }
}

impl SharedHeap {
    /// Takes the lock for a batch of look-ups. Like [`stats`](Self::stats), it first takes back what waits
    /// in the threads' lists.
    ///
    /// ```
    /// let heap = reloc_heap::SharedHeap::new(reloc_heap::Heap::new(4096)?)?;
    /// let scores = [heap.insert(3)?, heap.insert(4)?];
    /// let batch = heap.lock();
    /// assert_eq!(scores.iter().filter_map(|&score| batch.get(score)).sum::<i32>(), 7);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    #[track_caller]
    pub fn lock(&self) -> Batch<'_> {
        let mut locked = self.locked();
        locked.reclaim_all();
        locked.latches().shut();
        Batch(locked)
    }
}

impl Batch<'_> {
    /// Whether the handle names a live block, under a guard or not. O(1).
    #[inline]
    #[must_use]
    pub fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.0.central.heap.contains(handle)
    }

    /// The block's contents, or `None` if the handle names no block or the block has a writer. O(1).
    #[inline]
    #[must_use]
    pub fn get<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<&T> {
        let is_allowed = self
            .0
            .latches()
            .allow_while_shut(Key::of(handle), Claim::Read);
        // SAFETY: the block has no writer.
        is_allowed.then(|| unsafe { self.0.central.heap.unchecked() }.get(handle))?
    }

    /// The block's contents, or `None` if the handle names no block or the block has a guard. O(1).
    #[inline]
    #[must_use]
    pub fn get_mut<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Option<&mut T> {
        let is_allowed = self
            .0
            .latches()
            .allow_while_shut(Key::of(handle), Claim::Write);
        // SAFETY: the block has no guard.
        is_allowed.then(|| unsafe { self.0.central.heap.unchecked_mut() }.get_mut(handle))?
    }
}

/// The whole heap. A batch has taken back every thread's cache, so it is what a plain heap would be.
impl Batch<'_> {
    /// The heap, for a call that may read any block, and that makes, resizes and frees none. It sets no hook.
    ///
    /// # Errors
    /// [`Error::Guarded`] if any block has a guard.
    pub(super) fn unguarded(&mut self) -> Result<&mut Heap, Error> {
        let guards = &self.0.latches().guards;
        match guards.between_tries(|| guards.sum()) {
            // SAFETY: no block has a guard, and the callers leave the block locks alone.
            0 => Ok(unsafe { self.0.central.heap.unchecked_mut() }),
            _ => Err(Error::Guarded),
        }
    }

    /// Lets `work` change any blocks, and then rebuilds the latches, also if it panics. It leaves the heap's
    /// pins and the tags of its types alone, and its table no longer than it is or than `slots`.
    ///
    /// # Errors
    /// Those of [`unguarded`](Self::unguarded) and [`Error::SystemMemory`], before `work` runs.
    pub(super) fn change_all<R>(
        &mut self,
        slots: usize,
        work: impl FnOnce(&mut Heap) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let (latches, heap) = (self.0.latches(), self.unguarded()?);
        let slots = slots.max(heap.placement().table().slot_count());
        latches.reserve(slots)?;
        work(
            Rebuild {
                heap,
                latches,
                slots,
            }
            .heap,
        )
    }
}

/// Makes the latches of the first `slots` say what the heap's table says, as it is dropped.
struct Rebuild<'a> {
    heap: &'a mut Heap,
    latches: &'a Latches,
    slots: usize,
}

impl Drop for Rebuild<'_> {
    fn drop(&mut self) {
        let mut blocks = self.heap.raw_blocks().peekable();
        for slot in (1..self.slots as u32).map(SlotIndex) {
            let descriptor = self.latches.get(slot).expect("it was reserved");
            let block = blocks.next_if(|block| block.key.index == slot);
            if !descriptor.describes(block) {
                self.latches.renew(descriptor, block);
            }
        }
        // A guard that came too late must have backed out before a slot is next given away.
        self.latches.guards.between_tries(|| ());
        let kept = self.heap.placement().table().slot_count();
        if kept < self.slots {
            self.latches.give_back(kept..usize::MAX);
        }
    }
}

impl fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Batch").field(&self.0.central.heap).finish()
    }
}
