//! Makes new blocks and fills them.

use core::alloc::Layout;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;

use super::Heap;
use super::place::{Shape, Unfilled};
use super::storable::Storable;
use super::table::{Key, Slot};
use super::types::TypeIndex;
use crate::error::{Error, InsertError};
use crate::handle::Handle;

/// Allocation. Each call is O(1), unless it has to make room.
impl Heap {
    /// Moves `value` into a new block. The heap drops it on [`free`](Self::free),
    /// [`clear`](Self::clear) or its own drop.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(16)?;
    /// let position = heap.insert([1.0_f32, 2.0, 3.0])?;
    /// heap[position][0] += 1.0;
    ///
    /// let refused = heap.insert(String::from("no room")).unwrap_err();
    /// assert_eq!(refused.value, "no room");
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc), and [`Error::TooManyTypes`]. The error holds the value.
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert<T: Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        let block = self.allocate_run::<T>(1);
        self.fill_with_value(block, value)
    }

    /// Clones `items` into a new block.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc), and [`Error::TooManyTypes`].
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_slice<T>(&mut self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let block = self.allocate_run::<[T]>(items.len())?;
        let filling = Filling::<T>::new(self, block);
        // SAFETY: the new block has room for that many `T`, and nothing else points to it.
        let room =
            unsafe { NonNull::slice_from_raw_parts(filling.first.cast(), items.len()).as_mut() };
        // If a clone panics, this drops the clones that it has made.
        <[MaybeUninit<T>]>::write_clone_of_slice(room, items);
        Ok(filling.finish())
    }

    /// Like [`insert_slice`](Self::insert_slice), and tells the heap that `[T]` is plain data.
    ///
    /// That matters for a block larger than the budget, which is copied over several calls. A value
    /// might change through `&T`, so each [`get`](Self::get) restarts such a copy, unless the heap
    /// knows better. It knows of bytes, `str`, primitive numbers, and the types inserted here.
    ///
    /// # Errors
    /// Those of [`insert_slice`](Self::insert_slice).
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_pod_slice<T>(&mut self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: bytemuck::Pod + Send + Sync,
    {
        self.types.declare_plain::<T>()?;
        self.insert_slice(items)
    }

    /// Collects an iterator of known length straight into a new block.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let squares = heap.insert_iter((1..5_u32).map(|n| n * n))?;
    /// assert_eq!(heap[squares], [1, 4, 9, 16]);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// - Those of [`insert_slice`](Self::insert_slice), before any item is taken.
    /// - [`Error::WrongLength`] if the iterator's `len` was wrong. The items taken are dropped.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_iter<T, I>(&mut self, items: I) -> Result<Handle<[T]>, Error>
    where
        T: Send + Sync + 'static,
        I: IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    {
        let mut items = items.into_iter();
        let promised = items.len();
        let block = self.allocate_run::<[T]>(promised)?;
        let mut filling = Filling::<T>::new(self, block);
        while filling.written < promised {
            let item = items.next().ok_or(Error::WrongLength {
                promised,
                yielded: filling.written,
            })?;
            // SAFETY: the block has room for `promised` items.
            unsafe { filling.first.add(filling.written).write(item) };
            filling.written += 1;
        }
        if items.next().is_some() {
            return Err(Error::WrongLength {
                promised,
                yielded: promised + 1,
            });
        }
        drop(items);
        Ok(filling.finish())
    }

    /// Copies `text` into a new block.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc).
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_str(&mut self, text: &str) -> Result<Handle<str>, Error> {
        let block = self.allocate_run::<str>(text.len())?;
        // SAFETY: the new block has room for the text, which cannot borrow from `&mut self`.
        unsafe {
            block
                .start
                .as_ptr()
                .copy_from_nonoverlapping(text.as_ptr(), text.len())
        };
        Ok(self.table.handle(block.key))
    }

    /// Allocates zeroed bytes. They keep their alignment through every move and resize.
    ///
    /// ```
    /// use std::alloc::Layout;
    ///
    /// # let mut heap = reloc_heap::Heap::new(1 << 20)?;
    /// let texture = heap.alloc(Layout::from_size_align(64 << 10, 256)?)?;
    /// heap[texture][..4].copy_from_slice(b"DDS ");
    /// assert_eq!(heap[texture].as_ptr().addr() % 256, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// - [`Error::OutOfMemory`] if the bytes are not free.
    /// - [`Error::Fragmented`] if they are, but the budget, pins or alignment keep them apart.
    /// - [`Error::TooManyBlocks`] if the table is full.
    /// - [`Error::LimitExceeded`] if the alignment is past [`MAX_ALIGN`](Self::MAX_ALIGN).
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let block = self.allocate(Shape::bytes(layout))?;
        Ok(self.fill_with_zeroes(block))
    }

    /// Allocates bytes without zeroing them. See [`assume_init`](Self::assume_init).
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc).
    #[inline]
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc_uninit(&mut self, layout: Layout) -> Result<Handle<[MaybeUninit<u8>]>, Error> {
        let block = self.allocate(Shape {
            layout,
            kind: TypeIndex::UNINIT_BYTES,
            count: layout.size(),
        })?;
        Ok(self.table.handle(block.key))
    }

    /// Turns a block from [`alloc_uninit`](Self::alloc_uninit) into plain bytes. The new handle has
    /// the same bits, and the old one no longer works.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let block = heap.alloc_uninit(std::alloc::Layout::new::<[u8; 4]>())?;
    /// heap[block].write_copy_of_slice(b"RIFF");
    /// // SAFETY: all four bytes were written above.
    /// let block = unsafe { heap.assume_init(block) }?;
    /// assert_eq!(&heap[block], b"RIFF");
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidHandle`] if the handle names no such block.
    ///
    /// # Safety
    /// Every byte of the block is initialised. The padding of a value written there is not.
    pub unsafe fn assume_init(
        &mut self,
        handle: Handle<[MaybeUninit<u8>]>,
    ) -> Result<Handle<[u8]>, Error> {
        let (key, slot) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.table
            .slot_mut(key)
            .set_contents(TypeIndex::BYTES, slot.count());
        Ok(self.table.handle(key))
    }

    #[inline(always)]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn allocate_run<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<Unfilled, Error> {
        let shape = self.shape_of::<T>(count)?;
        self.allocate(shape)
    }

    #[inline(always)]
    pub(super) fn shape_of<T: Storable + ?Sized>(&mut self, count: usize) -> Result<Shape, Error> {
        if size_of::<T::Element>() == 0 {
            let limit = usize::try_from(Slot::MAX_COUNT).unwrap_or(usize::MAX);
            Error::check_limit("a slice length", count, limit)?;
        }
        let layout = Layout::array::<T::Element>(count).map_err(|_| {
            let requested = count.saturating_mul(size_of::<T::Element>());
            self.refuse(Error::out_of_memory(requested, self.space.free().bytes()))
        })?;
        Ok(Shape {
            layout,
            kind: self.types.index_of::<T>()?,
            count,
        })
    }

    /// `block` was allocated for one `T`.
    #[inline(always)]
    pub(super) fn fill_with_value<T>(
        &self,
        block: Result<Unfilled, Error>,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        match block {
            Ok(block) => {
                // SAFETY: the new block has the size and alignment of `T`.
                unsafe { block.start.cast().write(value) };
                Ok(self.table.handle(block.key))
            }
            Err(error) => Err(InsertError { error, value }),
        }
    }

    #[inline(always)]
    pub(super) fn fill_with_zeroes(&self, block: Unfilled) -> Handle<[u8]> {
        // SAFETY: the dirty bytes are part of the new block.
        unsafe { block.start.write_bytes(0, block.dirty_bytes) };
        self.table.handle(block.key)
    }
}

/// A slice being filled by code that may panic. Unless it is finished, it leaves nothing behind.
struct Filling<'heap, T> {
    heap: &'heap mut Heap,
    key: Key,
    first: NonNull<T>,
    /// The items to drop if the slice is not finished.
    written: usize,
}

impl<'heap, T> Filling<'heap, T> {
    #[inline(always)]
    fn new(heap: &'heap mut Heap, block: Unfilled) -> Self {
        Self {
            heap,
            key: block.key,
            first: block.start.cast(),
            written: 0,
        }
    }

    #[inline(always)]
    fn finish(self) -> Handle<[T]> {
        let finished = ManuallyDrop::new(self);
        finished.heap.table.handle(finished.key)
    }
}

impl<T> Drop for Filling<'_, T> {
    fn drop(&mut self) {
        let written = NonNull::slice_from_raw_parts(self.first, self.written);
        // SAFETY: that many items were written, and no handle names the block.
        self.heap
            .release_after(self.key, || unsafe { written.drop_in_place() });
    }
}
