//! References to one block that do not hold the heap's lock.
//!
//! Invariants:
//! - A [`Hold`] owns a lock on its block, which was found to be a `T`. Whoever moves, resizes or frees a
//!   block first excludes guards or seizes its latch, and can do neither while such a lock is out.
//! - Every reference into a shared heap is made under such a lock, or in a batch, which keeps new ones
//!   out and leaves alone the blocks that have one against it.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::any::TypeId;
use core::convert::Infallible;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::SharedHeap;
use super::atomic_handle::AtomicHandle;
use super::latch::{Claim, Denial, MAX_READERS};
use super::latches::{BlockLock, Latches};
use super::locked::allocate;
use super::small::cached_list;
use super::wait_queue::{LockRequest, Patience};
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::Storable;
use crate::space::{Key, SlotIndex};

struct Hold<'heap, T: ?Sized> {
    lock: BlockLock<'heap>,
    contents: NonNull<T>,
}

impl<'heap, T: Storable + ?Sized> Hold<'heap, T> {
    #[inline]
    fn new(lock: BlockLock<'heap>) -> Self {
        let (first, size) = (
            lock.descriptor.start(),
            lock.descriptor.tag_and_size().size(),
        );
        let count = size / size_of::<T::Element>().max(1);
        Self {
            lock,
            contents: T::pointer_to_run(first, count),
        }
    }
}

// SAFETY: it is a reference to a `T` that is `Send` and `Sync`, and any thread can end a lock.
unsafe impl<T: Storable + ?Sized> Send for Hold<'_, T> {}
// SAFETY: as above.
unsafe impl<T: Storable + ?Sized> Sync for Hold<'_, T> {}

/// Shared access to one block of a [`SharedHeap`]. The block stays put until this is dropped.
#[must_use]
pub struct ReadGuard<'heap, T: ?Sized>(Hold<'heap, T>);

/// Exclusive access to one block of a [`SharedHeap`]. The block stays put until this is dropped.
#[must_use]
pub struct WriteGuard<'heap, T: ?Sized>(Hold<'heap, T>, PhantomData<&'heap mut T>);

/// Guards. They are O(1) and do not take the heap's lock, so they wait only while their own block is
/// moved or resized, or a [`Batch`](super::Batch) is open.
impl SharedHeap {
    /// Waits until the block has no writer, and holds it for reading.
    ///
    /// Threads that wait for one block take turns in the order of their arrival. A thread that is
    /// reading the block may read it again; behind a waiting writer, that can take up to 128 ms.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::LimitExceeded`] if the
    /// block has 65,535 guards.
    #[inline]
    pub fn read<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Result<ReadGuard<'_, T>, Error> {
        (self.hold(handle, Claim::Read, Patience::Endless)).map(ReadGuard)
    }

    /// Waits until the block has no guard, and holds it for writing. Readers that come later wait
    /// behind it, unless a guard that is out takes long.
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block.
    #[inline]
    pub fn write<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
    ) -> Result<WriteGuard<'_, T>, Error> {
        let hold = self.hold(handle, Claim::Write, Patience::Endless)?;
        Ok(WriteGuard(hold, PhantomData))
    }

    /// Like [`read`](Self::read), but does not wait for a writer, or behind one.
    ///
    /// # Errors
    /// Those of `read`, and [`Error::Guarded`] if the block has a writer.
    #[inline]
    pub fn try_read<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
    ) -> Result<ReadGuard<'_, T>, Error> {
        (self.hold(handle, Claim::Read, Patience::Brief)).map(ReadGuard)
    }

    /// Like [`write`](Self::write), but does not wait for other guards.
    ///
    /// # Errors
    /// Those of `write`, and [`Error::Guarded`] if the block has a guard, or a thread waits for one.
    #[inline]
    pub fn try_write<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
    ) -> Result<WriteGuard<'_, T>, Error> {
        let hold = self.hold(handle, Claim::Write, Patience::Brief)?;
        Ok(WriteGuard(hold, PhantomData))
    }

    /// Like [`read`](Self::read), for a handle that is given another block before its own is freed.
    #[inline]
    pub(crate) fn read_latest<'a>(&'a self, latest: &AtomicHandle) -> ReadGuard<'a, [u8]> {
        let (key, id) = (Key::of(latest.handle()), TypeId::of::<[u8]>());
        let wait = move || Ok::<_, Infallible>(self.wait_to_read(latest));
        let Ok(lock) = self.latches.lock_or(key, id, Claim::Read, wait);
        ReadGuard(Hold::new(lock))
    }

    #[cold]
    fn wait_to_read(&self, latest: &AtomicHandle) -> BlockLock<'_> {
        loop {
            let (key, id) = (Key::of(latest.handle()), TypeId::of::<[u8]>());
            match self.wait_for_lock(key, id, Claim::Read, Patience::Endless) {
                Ok(lock) => return lock,
                Err(Error::InvalidHandle) if Key::of(latest.handle()) != key => {}
                Err(error) => panic!("cannot read the block: {error}"),
            }
        }
    }

    #[inline(always)]
    fn hold<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
        claim: Claim,
        patience: Patience,
    ) -> Result<Hold<'_, T>, Error> {
        let (key, id) = (Key::of(handle), TypeId::of::<T>());
        let wait = move || self.wait_for_lock(key, id, claim, patience);
        let lock = self.latches.lock_or(key, id, claim, wait)?;
        Ok(Hold::new(lock))
    }

    #[cold]
    fn wait_for_lock(
        &self,
        key: Key,
        id: TypeId,
        claim: Claim,
        patience: Patience,
    ) -> Result<BlockLock<'_>, Error> {
        let request = LockRequest {
            key,
            claim,
            patience: if self.lock.is_ours() {
                Patience::None
            } else {
                patience
            },
        };
        self.latches
            .lock(request, id)
            .map_err(|denial| match denial {
                Denial::Stale => Error::InvalidHandle,
                Denial::TooManyReaders => Error::LimitExceeded {
                    what: "a count of guards",
                    requested: MAX_READERS + 1,
                    limit: MAX_READERS,
                },
                Denial::Guarded | Denial::Excluded | Denial::OutOfTurn => {
                    self.lock.assert_is_not_ours();
                    Error::Guarded
                }
            })
    }
}

impl SharedHeap {
    /// Like [`Heap::alloc`](crate::Heap::alloc). The bytes are zeroed after the lock is released.
    ///
    /// # Errors
    /// Those of [`Heap::alloc`](crate::Heap::alloc).
    #[inline]
    #[track_caller]
    pub fn alloc(&self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        match self.alloc_small(layout) {
            Some(handle) => Ok(handle),
            None => self.alloc_locked(layout),
        }
    }

    #[inline(never)]
    #[track_caller]
    fn alloc_locked(&self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let mut locked = self.locked();
        let (block, dirty_bytes) = allocate!(locked, layout, heap => {
            // SAFETY: the block is freed, or has a writer from the start, which zeroes it.
            unsafe { heap.alloc_unzeroed(layout) }
        })?;
        let (handle, lock) =
            locked.publish_by(block, Latches::publish_to_writer, |block| _ = block.free())?;
        let _zeroes_it = Unzeroed { lock, dirty_bytes };
        locked.refill(cached_list::<u8>(layout));
        drop(locked);
        Ok(handle)
    }
}

/// The writer of a new block. It zeroes the block as it leaves, also if a debug check has panicked.
struct Unzeroed<'heap> {
    lock: BlockLock<'heap>,
    dirty_bytes: usize,
}

impl Drop for Unzeroed<'_> {
    fn drop(&mut self) {
        // SAFETY: the dirty bytes are part of the block, which is held for writing.
        unsafe {
            self.lock
                .descriptor
                .start()
                .write_bytes(0, self.dirty_bytes)
        };
    }
}

impl<T: ?Sized> ReadGuard<'_, T> {
    /// The slot of the block.
    pub(crate) fn slot(this: &Self) -> SlotIndex {
        this.0.lock.descriptor.slot()
    }
}

impl<T: ?Sized> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the block stays put, and has no writer.
        unsafe { self.0.contents.as_ref() }
    }
}

impl<T: ?Sized> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the block stays put, and this is its only guard.
        unsafe { self.0.contents.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { self.0.contents.as_mut() }
    }
}

impl<T: fmt::Debug + ?Sized> fmt::Debug for ReadGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: fmt::Debug + ?Sized> fmt::Debug for WriteGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
