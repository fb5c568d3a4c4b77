//! References to one block that do not hold the heap's lock.
//!
//! Invariants:
//! - A [`Hold`] owns a pass for its block, which was found to be a `T`. The heap and the layer bar a
//!   block before they move, resize or free it, and a bar is not set while a pass is out.
//! - Every reference into a shared heap is made under a pass, or in a batch, which keeps new passes
//!   out and leaves alone the blocks that have one against it.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::any::TypeId;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::SharedHeap;
use super::bookmark::Bookmark;
use super::gates::Pass;
use super::latch::{Claim, MAX_READERS, Obstacle};
use super::lobby::{Patience, Request};
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{FillLater, Storable};

struct Hold<'heap, T: ?Sized> {
    pass: Pass<'heap>,
    contents: NonNull<T>,
}

impl<'heap, T: Storable + ?Sized> Hold<'heap, T> {
    #[inline]
    fn new(pass: Pass<'heap>) -> Self {
        let (first, count) = pass.run();
        Self {
            pass,
            contents: T::pointer_to_run(first, count),
        }
    }
}

// SAFETY: it is a reference to a `T` that is `Send` and `Sync`, and any thread can end a pass.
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

    /// Like [`read`](Self::read), for a bookmark that is given another block before its own is freed.
    #[inline]
    pub(crate) fn read_marked<'a>(&'a self, bookmark: &'a Bookmark) -> ReadGuard<'a, [u8]> {
        let (cell, bits) = (
            bookmark.cell_among(&self.gates),
            bookmark.handle().to_bits(),
        );
        let pass = (self.gates).read_by_cell(cell, bits, || self.wait_to_read(bookmark));
        ReadGuard(Hold::new(pass))
    }

    #[cold]
    fn wait_to_read(&self, bookmark: &Bookmark) -> Pass<'_> {
        loop {
            let (bits, id) = (bookmark.handle().to_bits(), TypeId::of::<[u8]>());
            match self.wait_for_pass(bits, id, Claim::Read, Patience::Endless) {
                Ok(pass) => return pass,
                Err(Error::InvalidHandle) if bookmark.handle().to_bits() != bits => {}
                Err(error) => panic!("cannot read the block: {error}"),
            }
        }
    }

    #[inline]
    fn hold<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
        claim: Claim,
        patience: Patience,
    ) -> Result<Hold<'_, T>, Error> {
        let (bits, id) = (handle.to_bits(), TypeId::of::<T>());
        let pass = match self.gates.enter_at_once(bits, id, claim) {
            Some(pass) => pass,
            None => self.wait_for_pass(bits, id, claim, patience)?,
        };
        Ok(Hold::new(pass))
    }

    #[cold]
    fn wait_for_pass(
        &self,
        handle_bits: u64,
        id: TypeId,
        claim: Claim,
        patience: Patience,
    ) -> Result<Pass<'_>, Error> {
        let request = Request {
            handle_bits,
            claim,
            patience: if self.lock.is_ours() {
                Patience::None
            } else {
                patience
            },
        };
        self.gates
            .enter(request, id)
            .map_err(|obstacle| match obstacle {
                Obstacle::Stale => Error::InvalidHandle,
                Obstacle::TooManyReaders => Error::LimitExceeded {
                    what: "a count of guards",
                    requested: MAX_READERS + 1,
                    limit: MAX_READERS,
                },
                Obstacle::Guard | Obstacle::Bar | Obstacle::Lobby => {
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
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc(&self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let mut locked = self.locked();
        // SAFETY: the block is freed, or has a writer from the start, which zeroes it.
        let (handle, dirty_bytes) = unsafe { locked.heap.alloc_unzeroed(layout) }?;
        let published = self.gates.publish_to_writer(&locked.new_block(handle));
        let pass = published.inspect_err(|_| _ = locked.heap.free(handle))?;
        let _zeroes_it = Unzeroed { pass, dirty_bytes };
        drop(locked);
        Ok(handle)
    }
}

/// The writer of a new block. It zeroes the block as it leaves, also if an aid has panicked.
struct Unzeroed<'heap> {
    pass: Pass<'heap>,
    dirty_bytes: usize,
}

impl Drop for Unzeroed<'_> {
    fn drop(&mut self) {
        // SAFETY: the dirty bytes are part of the block, which is held for writing.
        unsafe { self.pass.run().0.write_bytes(0, self.dirty_bytes) };
    }
}

impl<T: ?Sized> ReadGuard<'_, T> {
    /// The slot of the block.
    pub(crate) fn slot(this: &Self) -> u32 {
        this.0.pass.slot()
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
