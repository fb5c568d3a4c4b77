//! The calls that make blocks, and that resize them. No block gets a handle before it is filled.

use core::alloc::Layout;
use core::mem::MaybeUninit;

use super::filling::Filling;
use super::place::{Area, BlockLayout};
use super::state::Heap;
use super::types::{BYTES, count_in};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::space::Header;

/// Allocation. Each call is O(1), unless it has to make room.
impl Heap {
    /// Moves `value` into a new block. The heap drops it on [`free`](Self::free),
    /// [`clear`](Self::clear) or its own drop.
    ///
    /// Only the value's own bytes go into the heap. What a `Vec`, a `String` or a `Box` points to
    /// stays with the global allocator, and is neither counted nor compacted. Store such contents
    /// with [`insert_slice`](Self::insert_slice) or [`insert_str`](Self::insert_str).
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
    #[track_caller]
    pub fn insert<T: Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        self.new_value(Area::Movable, value)
    }

    /// Clones `items` into a new block.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc), and [`Error::TooManyTypes`].
    #[inline]
    #[track_caller]
    pub fn insert_slice<T>(&mut self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let mut filling = Filling::new::<[T]>(self, items.len())?;
        // If a clone panics, this drops the clones that it has made.
        filling.elements().write_clone_of_slice(items);
        // SAFETY: every element was just written.
        Ok(unsafe { filling.finish() })
    }

    /// Like [`insert_slice`](Self::insert_slice), and tells the heap that `[T]` is plain data.
    ///
    /// That matters for a block larger than the budget, which is copied over several calls. A value
    /// might change through `&T`, so each [`get`](Self::get) restarts such a copy, unless the heap
    /// knows better. It knows of bytes, `str`, primitive numbers, and the types inserted here.
    ///
    /// # Errors
    /// Those of [`insert_slice`](Self::insert_slice).
    #[track_caller]
    pub fn insert_pod_slice<T>(&mut self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: bytemuck::Pod + Send + Sync,
    {
        self.contents.types.declare_plain::<T>()?;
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
    #[track_caller]
    pub fn insert_iter<T, I>(&mut self, items: I) -> Result<Handle<[T]>, Error>
    where
        T: Send + Sync + 'static,
        I: IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    {
        let mut items = items.into_iter();
        let promised = items.len();
        let wrong_length = |yielded| Error::WrongLength { promised, yielded };
        let mut filling = Filling::new::<[T]>(self, promised)?;
        for index in 0..promised {
            let item = items.next().ok_or(wrong_length(index))?;
            filling.push(item);
        }
        if items.next().is_some() {
            return Err(wrong_length(promised + 1));
        }
        drop(items);
        // SAFETY: every element was just written.
        Ok(unsafe { filling.finish() })
    }

    /// Copies `text` into a new block.
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc).
    #[inline]
    #[track_caller]
    pub fn insert_str(&mut self, text: &str) -> Result<Handle<str>, Error> {
        let mut filling = Filling::new::<str>(self, text.len())?;
        filling.elements().write_copy_of_slice(text.as_bytes());
        // SAFETY: every element was just written.
        Ok(unsafe { filling.finish() })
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
    /// - [`Error::LimitExceeded`] if the alignment is past its [limit](Self#limits).
    #[inline]
    #[track_caller]
    pub fn alloc(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        self.new_zeroes(Area::Movable, layout)
    }

    /// Allocates bytes without zeroing them. See [`assume_init`](Self::assume_init).
    ///
    /// # Errors
    /// Those of [`alloc`](Self::alloc).
    #[inline]
    #[track_caller]
    pub fn alloc_uninit(&mut self, layout: Layout) -> Result<Handle<[MaybeUninit<u8>]>, Error> {
        let block = self.allocate(BlockLayout::uninit(layout))?;
        Ok(block.key.handle())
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
        let (key, block) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        self.placement.set_header(
            key,
            Header {
                tag: BYTES,
                ..block.header
            },
        );
        Ok(key.handle())
    }

    /// Changes the length of a slice to `len`, and gives new items the value `fill`.
    ///
    /// The block keeps its handle and its alignment. Only the growth has to be free, never room for
    /// two copies. The block itself may move, at no cost to the
    /// [`alloc_budget`](crate::HeapBuilder::alloc_budget); moving other blocks counts against it.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let indices = heap.insert_slice(&[1_u16, 2])?;
    /// heap.resize(indices, 4, 0)?;
    /// assert_eq!(heap[indices], [1, 2, 0, 0]);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// - [`Error::InvalidHandle`] if the handle names no block.
    /// - [`Error::Pinned`] if the block holds a pin, or is in the pinned region.
    /// - [`Error::OutOfMemory`] or [`Error::Fragmented`], as for [`alloc`](Self::alloc).
    pub fn resize<T>(&mut self, handle: Handle<[T]>, len: usize, fill: T) -> Result<(), Error>
    where
        T: Copy + Send + Sync + 'static,
    {
        let (key, old) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        let refit = self.refit::<[T]>(key, len)?;
        if len > count_in::<[T]>(old) && size_of::<T>() > 0 {
            let mut items = self.pointer::<[MaybeUninit<T>]>(self.table().block(key.index));
            // SAFETY: the block now has room for `len` items, and is not borrowed.
            let items = unsafe { items.as_mut() };
            items[count_in::<[T]>(old)..].fill(MaybeUninit::new(fill));
        }
        self.announce_resize(refit);
        Ok(())
    }
}

/// The pinned region. That of an elastic heap grows and shrinks. A heap of a fixed capacity needs
/// [`share_capacity`](crate::HeapBuilder::share_capacity) or
/// [`pinned_capacity`](crate::HeapBuilder::pinned_capacity).
///
/// Its blocks have ordinary handles, count towards `max_blocks`, and are read and freed like any
/// other. They never move, so they cannot be resized. [`pin`](Heap::pin) gives the pointer for a
/// third party, and keeps the block from being freed meanwhile.
impl Heap {
    /// Allocates zeroed bytes that never move, in O(1). If the region shares the capacity and has to grow,
    /// the blocks in its way move first, within the [`alloc_budget`](crate::HeapBuilder::alloc_budget).
    ///
    /// ```
    /// use std::alloc::Layout;
    ///
    /// let mut heap = reloc_heap::Heap::builder(1 << 20).pinned_capacity(64 << 10).build()?;
    /// let mix_buffer = heap.alloc_pinned(Layout::array::<f32>(1024)?)?;
    /// let for_the_driver = heap.pin(mix_buffer)?;
    /// heap.compact();
    /// assert_eq!(heap[mix_buffer].as_ptr(), for_the_driver.cast().as_ptr());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// - [`Error::OutOfMemory`] or [`Error::NoRange`] if the pinned region has no room.
    /// - [`Error::Fragmented`] if the budget or a pin keeps a block in its way.
    /// - [`Error::TooManyBlocks`] and [`Error::LimitExceeded`], as for [`alloc`](Self::alloc).
    #[track_caller]
    pub fn alloc_pinned(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        self.new_zeroes(Area::Pinned, layout)
    }

    /// Moves `value` into a block that never moves, in O(1).
    ///
    /// # Errors
    /// Those of [`alloc_pinned`](Self::alloc_pinned), and [`Error::TooManyTypes`]. The error holds
    /// the value.
    #[track_caller]
    pub fn insert_pinned<T: Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        self.new_value(Area::Pinned, value)
    }
}

impl Heap {
    #[inline]
    #[track_caller]
    fn new_value<T: Send + Sync + 'static>(
        &mut self,
        area: Area,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        let block = match self.layout_of::<T>(1) {
            Ok(block_layout) => self.allocate_in(area, block_layout),
            Err(error) => Err(error),
        };
        match block {
            Ok(block) => {
                // SAFETY: the new block has the size and alignment of `T`.
                unsafe { block.start.cast().write(value) };
                Ok(block.key.handle())
            }
            Err(error) => Err(InsertError { error, value }),
        }
    }

    #[inline]
    #[track_caller]
    fn new_zeroes(&mut self, area: Area, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let block = self.allocate_in(area, BlockLayout::bytes(layout))?;
        // SAFETY: the dirty bytes are part of the new block.
        unsafe { block.start.write_bytes(0, block.dirty_bytes) };
        Ok(block.key.handle())
    }
}
