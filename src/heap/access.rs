//! Turns handles into references.

use core::ops::{Index, IndexMut};
use core::ptr::NonNull;

use super::state::Heap;
use super::storable::Storable;
use super::types::is_primitive;
use crate::defrag::Access;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::{Block, Flags, Key};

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
        let (key, block) = self.resolve(handle)?;
        // SAFETY: the block is typed, and the reference borrows the heap.
        Some(unsafe { self.pointer_to_read(key, block).as_ref() })
    }

    /// The block's contents, to change, in O(1).
    #[inline]
    #[must_use]
    pub fn get_mut<T: Storable + ?Sized>(&mut self, handle: Handle<T>) -> Option<&mut T> {
        let (key, block) = self.resolve(handle)?;
        // SAFETY: the block is typed, and the reference borrows the heap exclusively.
        Some(unsafe { self.pointer_to_write(key, block).as_mut() })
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
            let (key, block) = block.expect("every handle was resolved");
            // SAFETY: distinct handles name distinct blocks, which are typed and disjoint.
            unsafe { self.pointer_to_write(key, block).as_mut() }
        }))
    }

    /// The blocks of the type `T`, in no particular order. It visits the slots of all live blocks.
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
        self.blocks_of::<T>().map(|(key, block)| {
            // SAFETY: the block is typed, and the reference borrows the heap.
            (key.handle(), unsafe {
                self.pointer_to_read(key, block).as_ref()
            })
        })
    }

    /// Like [`iter`](Self::iter), to change the blocks.
    pub fn iter_mut<T: Storable + ?Sized>(&mut self) -> impl Iterator<Item = (Handle<T>, &mut T)> {
        let heap = &*self;
        heap.blocks_of::<T>().map(|(key, block)| {
            // SAFETY: each block comes once, and the references borrow the heap exclusively.
            (key.handle(), unsafe {
                heap.pointer_to_write(key, block).as_mut()
            })
        })
    }

    #[inline]
    fn pointer_to_read<T: Storable + ?Sized>(&self, key: Key, block: Block) -> NonNull<T> {
        // A `Mutex` or an atomic changes through a shared reference.
        if !is_primitive::<T>()
            && block.header.flags.has(Flags::WATCHED)
            && !self.contents.types[block.header.tag].plain
        {
            self.placement.touch(key, block.header, Access::Shared);
        }
        self.pointer(block)
    }

    #[inline]
    pub(super) fn pointer_to_write<T: Storable + ?Sized>(
        &self,
        key: Key,
        block: Block,
    ) -> NonNull<T> {
        self.placement.touch(key, block.header, Access::Exclusive);
        self.pointer(block)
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
    panic!("{handle:?}: {}", Error::InvalidHandle)
}
