//! A heap into which guards may point, as a type that has only the calls that are safe meanwhile.
//!
//! Invariants:
//! - The heap's block locks are the latches, so it moves no block that has a guard.
//! - No safe call here makes a reference to a block that can have a guard, or resizes or frees one. Only a
//!   [`ClaimedBlock`] does, and only to its own block.
//! - Many calls free the blocks of stores that were dropped. No guard has one, since no user can name their type.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::panic::Location;
use std::boxed::Box;

use super::latches::Latches;
use crate::check::CheckError;
use crate::defrag::{Budget, Mover, Report, RoomRequest};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::heap::{Area, Heap, Hook, RawBlock, Stats, Storable};
use crate::memory::{Arc, try_box};
use crate::placement::{Journal, Placement, Planning};
use crate::space::Key;

pub(super) struct GuardedHeap(Heap);

/// A new block, whose latch lets no guard in yet.
pub(super) struct Unpublished<T: ?Sized>(Handle<T>);

impl<T: ?Sized> Unpublished<T> {
    pub(super) fn into_handle(self) -> Handle<T> {
        self.0
    }
}

impl GuardedHeap {
    #[expect(clippy::result_large_err, reason = "the success is as large")]
    pub(super) fn new(mut heap: Heap, latches: &Arc<Latches>) -> Result<Self, InsertError<Heap>> {
        match try_box(Arc::clone(latches)) {
            Ok(locks) => heap.set_hook(Hook::Locks(Some(locks))),
            Err(error) => return Err(InsertError { error, value: heap }),
        }
        Ok(Self(heap))
    }

    /// Guards borrow the shared heap that this was in, so none can be used any more.
    pub(super) fn into_inner(mut self) -> Heap {
        self.0.set_hook(Hook::Locks(None));
        self.0
    }

    /// # Safety
    /// The caller reads no block that has a writer, or can get one meanwhile.
    #[inline]
    pub(super) unsafe fn unchecked(&self) -> &Heap {
        &self.0
    }

    /// # Safety
    /// The caller leaves alone the block locks, and each block that has a guard or can get one meanwhile.
    #[inline]
    pub(super) unsafe fn unchecked_mut(&mut self) -> &mut Heap {
        &mut self.0
    }

    /// # Safety
    /// The block has no guard, and can get none while the result lives.
    #[inline]
    pub(super) unsafe fn claim<T: ?Sized>(&mut self, handle: Handle<T>) -> ClaimedBlock<'_, T> {
        let heap = &mut self.0;
        ClaimedBlock { heap, handle }
    }
}

/// New blocks. Each call is that of [`Heap`].
impl GuardedHeap {
    #[track_caller]
    pub(super) fn insert<T: Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<Unpublished<T>, InsertError<T>> {
        self.0.insert(value).map(Unpublished)
    }

    #[track_caller]
    pub(super) fn insert_slice<T: Clone + Send + Sync + 'static>(
        &mut self,
        items: &[T],
    ) -> Result<Unpublished<[T]>, Error> {
        self.0.insert_slice(items).map(Unpublished)
    }

    #[track_caller]
    pub(super) fn insert_pod_slice<T: bytemuck::Pod + Send + Sync>(
        &mut self,
        items: &[T],
    ) -> Result<Unpublished<[T]>, Error> {
        self.0.insert_pod_slice(items).map(Unpublished)
    }

    #[track_caller]
    pub(super) fn insert_str(&mut self, text: &str) -> Result<Unpublished<str>, Error> {
        self.0.insert_str(text).map(Unpublished)
    }

    #[track_caller]
    pub(super) fn alloc_pinned(&mut self, layout: Layout) -> Result<Unpublished<[u8]>, Error> {
        self.0.alloc_pinned(layout).map(Unpublished)
    }

    pub(super) fn alloc_uninit(
        &mut self,
        layout: Layout,
    ) -> Result<Unpublished<[MaybeUninit<u8>]>, Error> {
        self.0.alloc_uninit(layout).map(Unpublished)
    }

    /// It also returns how many bytes from the start need zeroing.
    ///
    /// # Safety
    /// No reference to the block is made until those bytes are written.
    #[track_caller]
    pub(super) unsafe fn alloc_unzeroed(
        &mut self,
        layout: Layout,
    ) -> Result<(Unpublished<[u8]>, usize), Error> {
        // SAFETY: the caller's promise.
        let block = unsafe {
            self.0
                .alloc_raw::<[u8]>(Area::Movable, layout.size(), layout.align())
        }?;
        Ok((Unpublished(block.key.handle()), block.dirty_bytes))
    }

    pub(super) fn describe_new<T: ?Sized>(&self, block: &Unpublished<T>) -> RawBlock {
        (self.raw_block(Key::of(block.0))).expect("the block was just made")
    }
}

/// Moves, records and hooks. Each call is that of [`Heap`].
impl GuardedHeap {
    pub(super) fn defrag(&mut self, budget: Budget) -> Report {
        self.0.defrag(budget)
    }

    pub(super) fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        self.0.make_room(layout, budget)
    }

    pub(super) fn compact(&mut self) -> Report {
        self.0.compact()
    }

    pub(super) fn trim(&mut self) -> usize {
        self.0.trim()
    }

    #[inline]
    pub(super) fn planning(&mut self) -> Planning<'_, impl Mover> {
        self.0.planning()
    }

    #[inline]
    pub(super) fn placement(&self) -> &Placement {
        self.0.placement()
    }

    pub(super) fn range_for(&self, layout: Layout, growing: Option<Key>) -> RoomRequest {
        self.0.range_for(layout, growing)
    }

    #[inline]
    pub(super) fn raw_block(&self, key: Key) -> Option<RawBlock> {
        self.0.raw_block(key)
    }

    #[inline]
    pub(super) fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.0.contains(handle)
    }

    #[inline]
    pub(super) fn keeps_fast_paths(&self) -> bool {
        self.0.keeps_fast_paths()
    }

    pub(super) fn stats(&self) -> Stats {
        self.0.stats()
    }

    pub(super) fn check(&self) -> Result<(), CheckError> {
        self.0.check()
    }

    #[cfg(feature = "debug")]
    pub(super) fn leak_report(&self) -> crate::aids::LeakReport {
        self.0.leak_report()
    }

    #[inline]
    pub(super) fn take_damage(&mut self) -> Option<impl fmt::Display + use<>> {
        self.0.take_damage()
    }

    pub(super) fn credit_to(&mut self, key: Key, line: &'static Location<'static>) {
        self.0.credit_to(key, line);
    }

    pub(super) fn journal(&self) -> Option<&dyn Journal> {
        self.0.journal()
    }

    pub(super) fn set_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        self.0.set_hook(Hook::Journal(journal));
    }
}

impl fmt::Debug for GuardedHeap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One block whose guards are kept out. Each call is that of [`Heap`], for this block.
pub(super) struct ClaimedBlock<'heap, T: ?Sized> {
    heap: &'heap mut Heap,
    handle: Handle<T>,
}

impl<T: Storable + ?Sized> ClaimedBlock<'_, T> {
    pub(super) fn free(self) -> Result<(), Error> {
        self.heap.free(self.handle)
    }
}

impl<T: Send + Sync + 'static> ClaimedBlock<'_, T> {
    pub(super) fn remove(self) -> Result<T, Error> {
        self.heap.remove(self.handle)
    }
}

impl<T: Send + Sync + 'static> ClaimedBlock<'_, [T]> {
    pub(super) fn resize(self, len: usize, fill: T) -> Result<(), Error>
    where
        T: Copy,
    {
        self.heap.resize(self.handle, len, fill)
    }

    pub(super) fn push(self, value: T) -> Result<(), InsertError<T>> {
        self.heap.push(self.handle, value)
    }

    pub(super) fn extend_from_slice(self, items: &[T]) -> Result<(), Error>
    where
        T: Clone,
    {
        self.heap.extend_from_slice(self.handle, items)
    }

    pub(super) fn truncate(self, len: usize) -> Result<(), Error> {
        self.heap.truncate(self.handle, len)
    }
}

impl ClaimedBlock<'_, [MaybeUninit<u8>]> {
    pub(super) fn len(&self) -> Option<usize> {
        Some(self.heap.raw_block(Key::of(self.handle))?.size)
    }

    /// Like [`resize`](Self::resize), but it writes nothing.
    pub(super) fn resize_uninit(self, len: usize) -> Result<(), Error> {
        // SAFETY: uninitialised bytes need no filling.
        let refit = unsafe { self.heap.resize_raw(self.handle, len) }?;
        self.heap.announce_resize(refit);
        Ok(())
    }

    /// # Safety
    /// That of [`Heap::assume_init`].
    pub(super) unsafe fn assume_init(self) -> Result<Handle<[u8]>, Error> {
        // SAFETY: the caller's promise.
        unsafe { self.heap.assume_init(self.handle) }
    }
}
