//! The heap under its lock, with the latches kept in step.
//!
//! Guards come and go meanwhile, so other modules never get the [`Heap`] itself. They get its records,
//! the calls that plan moves, and one block at a time whose guards are kept out.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::mem::MaybeUninit;
use std::boxed::Box;

use super::gates::Gates;
use super::latch::Claim;
use super::lock::Held;
use crate::check::CheckError;
use crate::defrag::Need;
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::{Heap, Planning, RawBlock, Stats, Storable};
use crate::placement::{Journal, Placement};
use crate::space::Key;

type Uninit = Handle<[MaybeUninit<u8>]>;

pub(crate) struct Locked<'heap> {
    pub(super) heap: Held<'heap>,
    pub(super) gates: &'heap Gates,
}

/// Blocks.
impl Locked<'_> {
    pub(crate) fn alloc_uninit(&mut self, layout: Layout) -> Result<Uninit, Error> {
        let block = self.heap.alloc_uninit(layout)?;
        self.publish(block)
    }

    /// `len` gets the block's length while its guards are kept out, and gives the new one, if any.
    pub(crate) fn resize_uninit(
        &mut self,
        block: Uninit,
        len: impl FnOnce(usize) -> Option<usize>,
    ) -> Result<(), Error> {
        self.change(block, |heap| {
            let key = Key::of(block);
            let len = heap.raw_block(key).and_then(|block| len(block.count));
            len.map_or(Ok(()), |len| heap.resize_raw(key, len))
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
        self.change(block, |heap| {
            let count = heap.raw_block(Key::of(block)).map(|block| block.count);
            assert_eq!(count, Some(len));
            // SAFETY: the caller's promise, which covers the whole block.
            unsafe { heap.assume_init(block) }
        })
    }

    pub(crate) fn free<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        self.change(handle, |heap| heap.free(handle))
    }

    /// Whether a live block has a guard just now.
    pub(crate) fn is_guarded(&self, key: Key) -> bool {
        !self.gates.allow(key.bits(), Claim::Write)
    }

    /// Lets guards reach a block that was just made, or else frees it.
    pub(super) fn publish<T: Storable + ?Sized>(
        &mut self,
        handle: Handle<T>,
    ) -> Result<Handle<T>, Error> {
        let published = self.gates.publish(&self.new_block(handle));
        published.inspect_err(|_| _ = self.heap.free(handle))?;
        Ok(handle)
    }

    pub(super) fn new_block<T: ?Sized>(&self, handle: Handle<T>) -> RawBlock {
        (self.heap.raw_block(Key::of(handle))).expect("the block was just made")
    }

    /// Keeps guards away from a block while `work` resizes or frees it.
    pub(super) fn change<T: Storable + ?Sized, R>(
        &mut self,
        handle: Handle<T>,
        work: impl FnOnce(&mut Heap) -> Result<R, Error>,
    ) -> Result<R, Error> {
        /// Ends the change, also if a destructor or a listener panics.
        struct Change<'a>(&'a mut Heap, &'a Gates, Key);
        impl Drop for Change<'_> {
            fn drop(&mut self) {
                let Self(heap, gates, key) = self;
                gates.end_change(key.bits(), heap.raw_block(*key));
            }
        }
        if !self.heap.contains(handle) {
            return Err(Error::InvalidHandle);
        }
        if !self.gates.begin_change(handle.to_bits()) {
            return Err(Error::Pinned);
        }
        work(Change(&mut self.heap, self.gates, Key::of(handle)).0)
    }
}

/// The records. Sizes are in bytes.
impl Locked<'_> {
    pub(crate) fn placement(&self) -> &Placement {
        self.heap.placement()
    }

    pub(crate) fn planning(&mut self) -> Planning<'_> {
        self.heap.planning()
    }

    /// See [`Heap::range_for`].
    pub(crate) fn range_for(&self, layout: Layout, growing: Option<Key>) -> Need {
        self.heap.range_for(layout, growing)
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

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.heap.stats();
        self.gates.for_each_guarded(|key| {
            let has_pin = self.heap.raw_block(key).is_some_and(|it| it.is_pinned);
            stats.pinned_blocks += usize::from(!has_pin);
        });
        stats
    }

    pub(crate) fn check(&self) -> Result<(), CheckError> {
        self.heap.check()
    }

    #[cfg(feature = "debug")]
    pub(crate) fn leak_report(&self) -> crate::aids::LeakReport {
        self.heap.leak_report()
    }

    /// See [`Heap::credit_to`].
    #[cfg(feature = "debug")]
    pub(crate) fn credit_to(&mut self, key: Key, line: &'static core::panic::Location<'static>) {
        self.heap.credit_to(key, line);
    }

    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.heap.journal()
    }

    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        self.heap.replace_journal(journal);
    }
}
