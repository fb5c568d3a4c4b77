//! Turns handles into references.

use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

use super::Heap;
use super::storable::Storable;
use super::table::{Key, Slot};
use super::types::is_primitive;
use crate::defrag::Access;
use crate::handle::Handle;

/// Look-up. A stale, foreign or forged handle names no block.
impl Heap {
    /// Whether the handle names a live block. O(1).
    #[inline]
    #[must_use]
    pub fn contains<T: Storable + ?Sized>(&self, handle: Handle<T>) -> bool {
        self.resolve(handle).is_some()
    }

    /// The block's contents, in O(1). `heap[handle]` does the same, and panics where this gives
    /// `None`.
    #[inline]
    #[must_use]
    pub fn get<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<&T> {
        let (key, slot) = self.resolve(handle)?;
        // SAFETY: the block is typed, and the reference borrows the heap.
        Some(unsafe { self.pointer_to_read(key, slot).as_ref() })
    }

    /// The block's contents, to change, in O(1).
    #[inline]
    #[must_use]
    pub fn get_mut<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Option<&mut T> {
        let (key, slot) = self.resolve(handle)?;
        // SAFETY: the block is typed, and the reference borrows the heap exclusively.
        Some(unsafe { self.pointer_to_write(key, slot).as_mut() })
    }

    /// Several blocks at once, or `None` if a handle names no block or is given twice. O(N²).
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let (left, right) = (heap.insert(1)?, heap.insert(2)?);
    /// let [a, b] = heap.get_disjoint_mut([left, right]).unwrap();
    /// std::mem::swap(a, b);
    /// assert_eq!(heap[left], 2);
    /// assert!(heap.get_disjoint_mut([left, left]).is_none());
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    #[must_use]
    pub fn get_disjoint_mut<T: Storable + ?Sized, const N: usize>(
        &mut self,
        handles: [Handle<T>; N],
    ) -> Option<[&mut T; N]> {
        let blocks = handles.map(|handle| self.resolve(handle));
        if (0..N).any(|index| blocks[index].is_none() || handles[..index].contains(&handles[index]))
        {
            return None;
        }
        Some(blocks.map(|block| {
            let (key, slot) = block.expect("every handle was resolved");
            // SAFETY: distinct handles name distinct blocks, which are typed and disjoint.
            unsafe { self.pointer_to_write(key, slot).as_mut() }
        }))
    }

    /// The blocks of the type `T`, in no particular order. It visits every slot that was ever used.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// heap.insert(3_u32)?;
    /// heap.insert(4_u32)?;
    /// heap.insert_str("not a number")?;
    /// assert_eq!(heap.iter::<u32>().map(|(_, n)| n).sum::<u32>(), 7);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn iter<T: Storable + ?Sized>(&self) -> impl Iterator<Item = (Handle<T>, &T)> {
        self.blocks_of::<T>().map(|(key, slot)| {
            // SAFETY: the block is typed, and the reference borrows the heap.
            (self.table.handle(key), unsafe {
                self.pointer_to_read(key, slot).as_ref()
            })
        })
    }

    /// Like [`iter`](Self::iter), to change the blocks.
    pub fn iter_mut<T: Storable + ?Sized>(&mut self) -> impl Iterator<Item = (Handle<T>, &mut T)> {
        let heap = &*self;
        heap.blocks_of::<T>().map(|(key, slot)| {
            // SAFETY: each block comes once, and the references borrow the heap exclusively.
            (heap.table.handle(key), unsafe {
                heap.pointer_to_write(key, slot).as_mut()
            })
        })
    }

    /// The key and slot of the handle's block, if it is live and a `T`.
    #[inline(always)]
    pub(super) fn resolve<T: Storable + ?Sized>(&self, handle: Handle<T>) -> Option<(Key, Slot)> {
        let key = self.table.key(handle);
        let slot = self.table.get(key)?;
        self.types.is::<T>(slot.kind()).then_some((key, slot))
    }

    pub(super) fn blocks_of<T: Storable + ?Sized>(&self) -> impl Iterator<Item = (Key, Slot)> {
        self.table
            .iter()
            .filter(|(_, slot)| self.types.is::<T>(slot.kind()))
    }

    #[inline(always)]
    pub(super) fn pointer<T: Storable + ?Sized>(&self, slot: Slot) -> NonNull<T> {
        T::pointer_to_run(self.bytes.pointer(slot.offset), slot.count())
    }

    #[inline(always)]
    fn pointer_to_read<T: Storable + ?Sized>(&self, key: Key, slot: Slot) -> NonNull<T> {
        // A `Mutex` or an atomic changes through a shared reference.
        if !is_primitive::<T>() && self.defrag.may_watch(key.id()) && !self.types[slot.kind()].plain
        {
            self.defrag.touch(key.id(), Access::Shared);
        }
        self.pointer(slot)
    }

    #[inline(always)]
    pub(super) fn pointer_to_write<T: Storable + ?Sized>(
        &self,
        key: Key,
        slot: Slot,
    ) -> NonNull<T> {
        self.defrag.touch(key.id(), Access::Exclusive);
        self.pointer(slot)
    }
}

impl<T: Storable + ?Sized> Index<Handle<T>> for Heap {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, handle: Handle<T>) -> &T {
        let Some(contents) = self.get(handle) else {
            no_such_block(handle)
        };
        contents
    }
}

impl<T: Storable + ?Sized> IndexMut<Handle<T>> for Heap {
    #[inline]
    #[track_caller]
    fn index_mut(&mut self, handle: Handle<T>) -> &mut T {
        let Some(contents) = self.get_mut(handle) else {
            no_such_block(handle)
        };
        contents
    }
}

#[cold]
#[track_caller]
fn no_such_block<T: ?Sized>(handle: Handle<T>) -> ! {
    panic!("{handle:?}: {}", crate::Error::InvalidHandle)
}
