//! Ends the life of blocks, and drops their contents exactly once.

use core::ptr::NonNull;

use super::bytes::Destructor;
use super::state::Heap;
use super::storable::Storable;
use super::types::built_in;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::{Block, Flags, Key, SlotIndex};

/// Freeing. If a destructor panics, its block is still freed and the heap stays usable.
impl Heap {
    /// Drops the contents and frees the block, in O(1).
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::Pinned`] if the block
    /// holds a pin.
    #[inline]
    pub fn free<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        let key = Key::of(handle);
        let block = self.table().get_within(key, built_in::<T>(), Flags::NONE);
        let Some(block) = block.filter(|block| self.contents.types.is::<T>(block.header.tag))
        else {
            core::hint::cold_path();
            let (key, _) = self.resolve_unpinned(handle)?;
            self.free_unusual(key);
            return Ok(());
        };
        let contents = self.pointer::<T>(block);
        // SAFETY: the block is typed and not borrowed, and is released straight after.
        let drop_contents = || unsafe { contents.drop_in_place() };
        self.finally(drop_contents, |heap| heap.release_ordinary(key, block));
        Ok(())
    }

    /// Takes the value out and frees the block, in O(1).
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let path = heap.insert(vec![1, 2, 3])?;
    /// assert_eq!(heap.remove(path)?, [1, 2, 3]);
    /// assert_eq!(heap.remove(path), Err(reloc_heap::Error::InvalidHandle));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`free`](Self::free).
    #[inline]
    pub fn remove<T: Send + Sync + 'static>(&mut self, handle: Handle<T>) -> Result<T, Error> {
        let (key, block) = self.resolve_unpinned(handle)?;
        // SAFETY: the block is typed and not borrowed, and is released without a drop.
        let value = unsafe { self.pointer::<T>(block).read() };
        match block.header.flags {
            Flags::NONE => self.release_ordinary(key, block),
            _ => self.release_after_dropped_stores(key),
        }
        Ok(value)
    }

    /// Frees the blocks of the type `T` for which `keep` returns `false`. It visits the slots of
    /// all live blocks.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let (short, long) = (heap.insert_str("ox")?, heap.insert_str("aurochs")?);
    /// heap.retain::<str>(|_, word| word.len() > 2)?;
    /// assert!(!heap.contains(short) && heap.contains(long));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Pinned`], before anything is freed, if a block of the type holds a pin.
    pub fn retain<T: Storable + ?Sized>(
        &mut self,
        mut keep: impl FnMut(Handle<T>, &mut T) -> bool,
    ) -> Result<(), Error> {
        let is_pinned = |(_, block): (Key, Block)| block.header.flags.has(Flags::PINNED);
        if self.space().pinned_blocks() > 0 && self.blocks_of::<T>().any(is_pinned) {
            return Err(Error::Pinned);
        }
        let mut last = SlotIndex(0);
        while let Some(key) = self.table().next_live(last) {
            let handle = key.handle();
            last = key.index;
            if self
                .get_mut(handle)
                .is_some_and(|contents| !keep(handle, contents))
            {
                self.free(handle)?;
            }
        }
        Ok(())
    }

    /// Frees every block. All handles go stale, and stay so when their slots are used again.
    ///
    /// # Errors
    /// [`Error::Pinned`], before anything is freed, if any block holds a pin.
    pub fn clear(&mut self) -> Result<(), Error> {
        if self.space().pinned_blocks() > 0 {
            return Err(Error::Pinned);
        }
        self.free_dropped_stores();
        self.empty_all_stores();
        self.free_all(|_| true);
        self.placement.forget_requests();
        Ok(())
    }

    #[inline]
    fn resolve_unpinned<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
    ) -> Result<(Key, Block), Error> {
        let (key, block) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        if block.header.flags.has(Flags::PINNED) {
            return Err(Error::Pinned);
        }
        Ok((key, block))
    }

    /// Frees the blocks whose types are chosen. None holds a pin.
    pub(super) fn free_all(&mut self, is_chosen: impl Fn(&super::types::TypeInfo) -> bool) {
        let mut last = SlotIndex(0);
        while let Some(key) = self.table().next_live(last) {
            last = key.index;
            if is_chosen(&self.contents.types[self.table().header(last).tag]) {
                self.free_any(key);
            }
        }
    }

    /// Like [`free_any`](Self::free_any), with the dropped stores in the same order as on the fast path.
    fn free_unusual(&mut self, key: Key) {
        let run = self.run_in(self.table().block(key.index));
        let release = |heap: &mut Self| heap.release_after_dropped_stores(key);
        // SAFETY: the block is not borrowed, and is released straight after.
        self.finally(|| unsafe { run.drop() }, release);
    }

    /// Frees a live block of any type that holds no pin.
    pub(super) fn free_any(&mut self, key: Key) {
        let run = self.run_in(self.table().block(key.index));
        // SAFETY: the block is not borrowed, and is released straight after.
        self.finally(|| unsafe { run.drop() }, |heap| heap.release(key));
    }

    /// Frees the blocks of dropped stores, and then releases this one even if a destructor panics.
    #[inline(never)]
    pub(super) fn release_after_dropped_stores(&mut self, key: Key) {
        Finally(self, |heap: &mut Self| heap.release(key))
            .0
            .free_dropped_stores();
    }

    /// Runs `drop_contents`, and then `release` even if that panics.
    #[inline]
    pub(super) fn finally(&mut self, drop_contents: impl FnOnce(), release: impl FnMut(&mut Self)) {
        let _release = Finally(self, release);
        drop_contents();
    }

    fn run_in(&self, block: Block) -> ElementRun {
        ElementRun {
            drop: self.contents.types[block.header.tag].drop,
            first: self.contents.bytes.pointer(block.offset),
            count: self.contents.types.count_of(block),
        }
    }
}

struct Finally<'heap, F: FnMut(&mut Heap)>(&'heap mut Heap, F);

impl<F: FnMut(&mut Heap)> Drop for Finally<'_, F> {
    #[inline]
    fn drop(&mut self) {
        (self.1)(self.0);
    }
}

/// The contents of a live block of any type, ready to drop.
struct ElementRun {
    drop: Option<Destructor>,
    first: NonNull<u8>,
    count: usize,
}

impl ElementRun {
    /// # Safety
    /// The block is still live and not borrowed, and its contents are never used again.
    unsafe fn drop(self) {
        if let Some(destructor) = self.drop {
            // SAFETY: the caller's promise, and the function is that of the slot's type.
            unsafe { destructor.run(self.first, self.count) };
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        /// As in a `Vec`, one destructor's panic does not keep the others from running.
        struct RemainingBlocks<I: Iterator<Item = ElementRun>>(I);
        impl<I: Iterator<Item = ElementRun>> RemainingBlocks<I> {
            fn drop_each(&mut self) {
                // SAFETY: each live block comes once, and the heap is going away.
                self.0
                    .by_ref()
                    .for_each(|contents| unsafe { contents.drop() });
            }
        }
        impl<I: Iterator<Item = ElementRun>> Drop for RemainingBlocks<I> {
            fn drop(&mut self) {
                self.drop_each();
            }
        }
        if self.contents.types.any_needs_drop() {
            RemainingBlocks(self.table().iter().map(|(_, block)| self.run_in(block))).drop_each();
        }
    }
}
