//! The heap under its lock, with the latches kept in step.
//!
//! Guards come and go meanwhile, so it is a [`GuardedHeap`]. Higher layers get its records, the calls that plan
//! moves, and one block at a time whose guards are kept out.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::any::TypeId;
use core::mem::MaybeUninit;
use std::boxed::Box;
use std::vec::Vec;

use super::SharedHeap;
use super::exchange::Loans;
use super::guarded_heap::{ClaimedBlock, GuardedHeap, Unpublished};
use super::latch::{Claim, Denial};
use super::latches::{Descriptor, Latches};
use super::lock::Held;
use super::small::cached_list;
use crate::check::CheckError;
use crate::defrag::{Mover, RoomRequest};
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{Heap, RawBlock, Stats, Storable};
use crate::placement::{Journal, Placement, Planning};
use crate::space::Key;

type Uninit = Handle<[MaybeUninit<u8>]>;

/// What the lock protects.
pub(super) struct Central {
    pub(super) heap: GuardedHeap,
    pub(super) loans: Loans,
    /// The blocks that had a pin when the heap was shared. None comes or goes after that.
    pub(super) pinned: Vec<Key>,
}

pub(crate) struct Locked<'heap> {
    pub(super) central: Held<'heap>,
    pub(super) shared: &'heap SharedHeap,
}

impl<'heap> Locked<'heap> {
    #[inline]
    pub(super) fn new(shared: &'heap SharedHeap, central: Held<'heap>) -> Self {
        let mut locked = Self { central, shared };
        locked.close_own_cache();
        locked
    }

    #[inline]
    pub(super) fn latches(&self) -> &'heap Latches {
        &self.shared.latches
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.open_own_cache();
    }
}

/// Evaluates `$call`, which needs room for `$layout`, so that it never fails for the bytes in the threads'
/// caches. It may do so twice. A closure would hide the caller's line from the debug checks.
macro_rules! with_room {
    ($locked:ident, $layout:expr, $call:expr) => {{
        let refusals = $locked.before_seeking_room($layout);
        loop {
            match $call {
                Err(_) if $locked.reclaim_for_retry(refusals) => {}
                outcome => break outcome,
            }
        }
    }};
}

/// The same, for a call of `$heap` that makes a block.
macro_rules! allocate {
    ($locked:ident, $layout:expr, $heap:ident => $call:expr) => {{
        $locked.before_using($crate::shared::thread_cache::list_for($layout.size()));
        $crate::shared::locked::with_room!($locked, $layout, {
            let $heap = &mut $locked.central.heap;
            $call
        })
    }};
}
pub(super) use {allocate, with_room};

/// Blocks.
impl<'heap> Locked<'heap> {
    pub(crate) fn alloc_uninit(&mut self, layout: Layout) -> Result<Uninit, Error> {
        let block = self.central.heap.alloc_uninit(layout)?;
        self.publish(block)
    }

    /// `len` gets the block's length while its guards are kept out, and gives the new one, if any.
    pub(crate) fn resize_uninit(
        &mut self,
        block: Uninit,
        len: impl FnOnce(usize) -> Option<usize>,
    ) -> Result<(), Error> {
        self.change(block, |block| match block.len().and_then(len) {
            Some(len) => block.resize_uninit(len),
            None => Ok(()),
        })
    }

    /// # Safety
    /// The first `len` bytes of the block are initialised.
    ///
    /// # Panics
    /// If it has more.
    pub(crate) unsafe fn assume_init(
        &mut self,
        block: Uninit,
        len: usize,
    ) -> Result<Handle<[u8]>, Error> {
        self.change(block, |block| {
            assert_eq!(block.len(), Some(len));
            // SAFETY: the caller's promise, which covers the whole block.
            unsafe { block.assume_init() }
        })
    }

    pub(crate) fn free<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        self.change(handle, |block| block.free())
    }

    /// Whether a live block has a guard just now.
    pub(crate) fn is_guarded(&self, key: Key) -> bool {
        !self.latches().allow(key, Claim::Write)
    }

    /// Lets guards reach a block that was just made, or else frees it.
    pub(super) fn publish<T: Storable + ?Sized>(
        &mut self,
        block: Unpublished<T>,
    ) -> Result<Handle<T>, Error> {
        let published = self.publish_by(block, Latches::publish, |block| _ = block.free());
        published.map(|(handle, ())| handle)
    }

    /// The same, for a block that the thread's cache may have been asked for.
    pub(super) fn publish_and_refill<T: Storable + ?Sized>(
        &mut self,
        block: Unpublished<T>,
        layout: Layout,
    ) -> Result<Handle<T>, Error> {
        let handle = self.publish(block)?;
        self.refill(cached_list::<T>(layout));
        Ok(handle)
    }

    /// `publish` is one of the calls of [`Latches`] that do so. If it fails, the block goes to `undo`.
    pub(super) fn publish_by<T: ?Sized, R>(
        &mut self,
        block: Unpublished<T>,
        publish: impl FnOnce(&'heap Latches, &RawBlock) -> Result<R, Error>,
        undo: impl FnOnce(ClaimedBlock<'_, T>),
    ) -> Result<(Handle<T>, R), Error> {
        match publish(self.latches(), &self.central.heap.describe_new(&block)) {
            Ok(outcome) => Ok((block.into_handle(), outcome)),
            Err(error) => {
                // SAFETY: the block is new, and publishing fails before it stores the latch.
                undo(unsafe { self.central.heap.claim(block.into_handle()) });
                Err(error)
            }
        }
    }

    /// Keeps guards away from a block while `work` resizes or frees it.
    pub(super) fn change<T: Storable + ?Sized, R>(
        &mut self,
        handle: Handle<T>,
        work: impl FnOnce(ClaimedBlock<'_, T>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        /// Ends the change, also if a destructor or a listener panics.
        struct Change<'a>(&'a mut GuardedHeap, &'a Latches, &'a Descriptor, Key);
        impl Drop for Change<'_> {
            fn drop(&mut self) {
                let Self(heap, latches, descriptor, key) = self;
                latches.renew(descriptor, heap.raw_block(*key));
            }
        }
        let (key, latches) = (Key::of(handle), self.latches());
        let (descriptor, ..) =
            (latches.find(key, TypeId::of::<T>())).ok_or(Error::InvalidHandle)?;
        let state = (descriptor.latch.begin_change(key)).map_err(|denial| match denial {
            Denial::Stale => Error::InvalidHandle,
            _ => Error::Pinned,
        })?;
        self.update_table(key.index, descriptor, state);
        let change = Change(&mut self.central.heap, latches, descriptor, key);
        // SAFETY: `begin_change` found no guard, and lets none in until the change ends.
        work(unsafe { change.0.claim(handle) })
    }
}

/// The records. Sizes are in bytes.
impl Locked<'_> {
    pub(crate) fn placement(&self) -> &Placement {
        self.central.heap.placement()
    }

    pub(crate) fn planning(&mut self) -> Planning<'_, impl Mover> {
        self.central.heap.planning()
    }

    /// See [`Heap::range_for`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> RoomRequest {
        self.central.heap.range_for(layout, growing)
    }

    /// Whether a new block would find a range with no move, as far as an O(1) search shows.
    pub(super) fn has_range_for(&self, layout: Layout) -> bool {
        layout.size() == 0
            || layout.align() <= Heap::MAX_ALIGN
                && (self.placement()).has_room_for(self.range_for(layout, None).request)
    }

    /// The most that the blocks may take, which an elastic heap's capacity is not.
    pub(crate) fn limit(&self) -> usize {
        self.placement().limit().bytes()
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.placement().space().used().bytes()
    }

    /// What the limit leaves.
    pub(crate) fn free_bytes(&self) -> usize {
        self.placement().available().bytes()
    }

    /// What a block takes.
    pub(crate) fn bytes_taken(&self, key: Key) -> usize {
        let table = self.placement().table();
        (table.get(key, None)).map_or(0, |_| table.extent(key.index).len().bytes())
    }

    pub(crate) fn stats(&mut self) -> Stats {
        self.reclaim_all();
        let (mut stats, own_bytes) = (self.central.heap.stats(), self.own_bytes());
        let pinned_too = (self.central.pinned.iter()).filter(|&&key| self.is_guarded(key));
        stats.pinned_blocks += self
            .latches()
            .guards
            .sum()
            .saturating_sub(pinned_too.count());
        stats.footprint_bytes += own_bytes;
        stats.metadata_bytes += own_bytes * usize::from(self.placement().is_elastic());
        stats
    }

    pub(crate) fn trim(&mut self) -> usize {
        let before = self.own_bytes();
        self.trim_caches();
        self.central.heap.trim() + before.saturating_sub(self.own_bytes())
    }

    /// The memory that sharing adds to the heap's.
    fn own_bytes(&self) -> usize {
        let slots = self.placement().table().resident_slots();
        self.latches().footprint_bytes(slots) + self.central.loans.footprint_bytes()
    }

    pub(crate) fn check(&mut self) -> Result<(), CheckError> {
        self.reclaim_all();
        self.central.heap.check()
    }

    #[cfg(feature = "debug")]
    pub(crate) fn leak_report(&mut self) -> crate::aids::LeakReport {
        self.reclaim_all();
        self.central.heap.leak_report()
    }

    /// See [`Heap::credit_to`].
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.central.heap.credit_to(key, line);
    }

    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.central.heap.journal()
    }

    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        self.reclaim_all();
        self.central.heap.set_journal(journal);
    }
}
