//! Ends the life of blocks, and drops their contents exactly once.

use core::mem::needs_drop;
use core::ptr::NonNull;

use super::Heap;
use super::storable::Storable;
use super::table::{Key, Slot};
use super::types::DropFn;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::BlockId;

/// Freeing. If a destructor panics, its block is still freed and the heap stays usable.
impl Heap {
    /// Drops the contents and frees the block, in O(1).
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no block, and [`Error::Pinned`] if the block
    /// holds a pin.
    #[inline]
    pub fn free<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Result<(), Error> {
        let (key, slot) = self.resolve_unpinned(handle)?;
        if needs_drop::<T>() {
            let contents = self.pointer::<T>(slot);
            // SAFETY: the block is typed and not borrowed, and is released straight after.
            self.release_after(key, || unsafe { contents.drop_in_place() });
        } else {
            self.release(key);
        }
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
        let (key, slot) = self.resolve_unpinned(handle)?;
        // SAFETY: the block is typed and not borrowed, and is released without a drop.
        let value = unsafe { self.pointer::<T>(slot).read() };
        self.release(key);
        Ok(value)
    }

    /// Frees the blocks of the type `T` for which `keep` returns `false`. It visits every slot that
    /// was ever used.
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
        if self.space.pinned_blocks() > 0
            && self
                .blocks_of::<T>()
                .any(|(key, _)| self.space[key.id()].pins > 0)
        {
            return Err(Error::Pinned);
        }
        for id in self.space.ids() {
            let Some(handle) = self.live_key(id).map(|key| self.table.handle(key)) else {
                continue;
            };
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
        if self.space.pinned_blocks() > 0 {
            return Err(Error::Pinned);
        }
        for id in self.space.ids() {
            if let Some(key) = self.live_key(id) {
                let contents = self.contents(key);
                // SAFETY: the block is not borrowed, and is released straight after.
                self.release_after(key, || unsafe { contents.drop() });
            }
        }
        self.release_all_parked();
        self.defrag.forget_requests(&mut self.space);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn resolve_unpinned<T: Storable + ?Sized>(
        &self,
        handle: Handle<T>,
    ) -> Result<(Key, Slot), Error> {
        let (key, slot) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        if self.space[key.id()].pins > 0 {
            return Err(Error::Pinned);
        }
        Ok((key, slot))
    }

    pub(super) fn live_key(&self, id: BlockId) -> Option<Key> {
        let record = &self.space[id];
        record.is_live().then(|| Key::of(id, record.tag))
    }

    /// Runs `drop_contents`, and releases the block even if that panics.
    #[inline(always)]
    pub(super) fn release_after(&mut self, key: Key, drop_contents: impl FnOnce()) {
        struct Release<'heap>(&'heap mut Heap, Key);
        impl Drop for Release<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                self.0.release(self.1);
            }
        }
        let _release = Release(self, key);
        drop_contents();
    }

    /// The contents of a live block of any type, ready to drop.
    fn contents(&self, key: Key) -> Contents {
        let slot = self.table.slot(key);
        Contents {
            drop: self.types[slot.kind()].drop,
            first: self.bytes.pointer(slot.offset),
            count: slot.count(),
        }
    }
}

struct Contents {
    drop: Option<DropFn>,
    first: NonNull<u8>,
    count: usize,
}

impl Contents {
    /// # Safety
    /// The block is still live and not borrowed, and its contents are never used again.
    unsafe fn drop(self) {
        if let Some(drop) = self.drop {
            // SAFETY: the caller's promise, and the function is that of the slot's type.
            unsafe { drop(self.first, self.count) };
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        /// As in a `Vec`, one destructor's panic does not keep the others from running.
        struct Rest<I: Iterator<Item = Contents>>(I);
        impl<I: Iterator<Item = Contents>> Rest<I> {
            fn drop_each(&mut self) {
                // SAFETY: each live block comes once, and the heap is going away.
                self.0
                    .by_ref()
                    .for_each(|contents| unsafe { contents.drop() });
            }
        }
        impl<I: Iterator<Item = Contents>> Drop for Rest<I> {
            fn drop(&mut self) {
                self.drop_each();
            }
        }
        if self.types.any_needs_drop() {
            let keys = self.space.ids().filter_map(|id| self.live_key(id));
            Rest(keys.map(|key| self.contents(key))).drop_each();
        }
    }
}
