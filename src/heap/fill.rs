//! Gives new blocks their contents. Each call here allocates for itself, so that what it writes is what
//! it asked room for, and no block gets a handle before it is filled.

use core::alloc::Layout;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::NonNull;

use super::place::{BlockLayout, Unfilled};
use super::state::Heap;
use super::storable::Storable;
use super::types::{BYTES, count_in};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::space::{Header, Key};

/// Where a new block goes.
#[derive(Clone, Copy)]
pub(super) enum Area {
    Movable,
    Pinned,
}

impl Heap {
    #[inline]
    #[track_caller]
    fn allocate_in(&mut self, area: Area, block_layout: BlockLayout) -> Result<Unfilled, Error> {
        match area {
            Area::Movable => self.allocate(block_layout),
            Area::Pinned => self.allocate_pinned(block_layout),
        }
    }

    #[inline]
    #[track_caller]
    pub(super) fn new_value<T: Send + Sync + 'static>(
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
    pub(super) fn new_zeroes(&mut self, area: Area, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let block = self.allocate_in(area, BlockLayout::bytes(layout))?;
        // SAFETY: the dirty bytes are part of the new block.
        unsafe { block.start.write_bytes(0, block.dirty_bytes) };
        Ok(block.key.handle())
    }

    #[inline]
    #[track_caller]
    pub(super) fn new_text(&mut self, text: &str) -> Result<Handle<str>, Error> {
        let mut filling = Filling::new::<str>(self, text.len())?;
        filling.room().write_copy_of_slice(text.as_bytes());
        Ok(filling.finish())
    }

    #[inline]
    #[track_caller]
    pub(super) fn new_clones<T>(&mut self, items: &[T]) -> Result<Handle<[T]>, Error>
    where
        T: Clone + Send + Sync + 'static,
    {
        let mut filling = Filling::new::<[T]>(self, items.len())?;
        // If a clone panics, this drops the clones that it has made.
        filling.room().write_clone_of_slice(items);
        Ok(filling.finish())
    }

    #[track_caller]
    pub(super) fn new_items<T: Send + Sync + 'static>(
        &mut self,
        mut items: impl ExactSizeIterator<Item = T>,
    ) -> Result<Handle<[T]>, Error> {
        let promised = items.len();
        let wrong_length = |yielded| Error::WrongLength { promised, yielded };
        let mut filling = Filling::new::<[T]>(self, promised)?;
        for index in 0..promised {
            let item = items.next().ok_or(wrong_length(index))?;
            filling.room()[index].write(item);
            filling.written += 1;
        }
        if items.next().is_some() {
            return Err(wrong_length(promised + 1));
        }
        drop(items);
        Ok(filling.finish())
    }

    pub(super) fn resize_with_copies<T>(
        &mut self,
        handle: Handle<[T]>,
        len: usize,
        fill: T,
    ) -> Result<(), Error>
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

    /// Turns the uninitialised bytes of a restored block into plain ones, a piece at a time, so that
    /// memory is committed only just ahead of them. Each piece is zeroed and then handed to `fill`.
    /// The block was appended to the placement, and its range is not claimed yet.
    #[cfg(feature = "std")]
    pub(super) fn fill_in_pieces<E: From<Error>>(
        &mut self,
        handle: Handle<[MaybeUninit<u8>]>,
        mut fill: impl FnMut(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        use crate::space::{Extent, Units};
        const PIECE_BYTES: usize = 256 << 10;

        let (key, block) = self.resolve(handle).ok_or(Error::InvalidHandle)?;
        let (table, contents) = (self.placement.table(), &mut self.contents);
        let (range, size) = (table.extent(key.index), block.header.size as usize);
        let mut claimed = range.start;
        // An empty list may have a range to claim.
        for done in (0..size.max(1)).step_by(PIECE_BYTES) {
            let (start, len) = (
                block.offset + Units::within(done),
                PIECE_BYTES.min(size - done),
            );
            let mut dirty_bytes = len;
            if block.header.flags.is_placed() {
                let end = match done + len == size {
                    true => range.end,
                    false => start + Units::within(len),
                };
                let piece = Extent {
                    start: claimed,
                    end,
                };
                contents.bytes.prepare(piece)?;
                let dirty = contents.bytes.claim(piece).saturating_sub(start - claimed);
                (dirty_bytes, claimed) = (dirty.bytes().min(len), end);
            }
            let start = contents.bytes.pointer(start);
            // SAFETY: these bytes of the block are committed, and are zero past the dirty ones.
            fill(unsafe {
                start.write_bytes(0, dirty_bytes);
                core::slice::from_raw_parts_mut(start.as_ptr(), len)
            })?;
        }
        contents.before_filling(table, key);
        self.placement.set_header(
            key,
            Header {
                tag: BYTES,
                ..block.header
            },
        );
        Ok(())
    }
}

/// A run being filled by code that may panic. Unless it is finished, it leaves nothing behind.
struct Filling<'heap, T> {
    heap: &'heap mut Heap,
    key: Key,
    room: NonNull<[MaybeUninit<T>]>,
    /// The items to drop if the run is not finished.
    written: usize,
}

impl<'heap, T> Filling<'heap, T> {
    #[inline]
    #[track_caller]
    fn new<B>(heap: &'heap mut Heap, count: usize) -> Result<Self, Error>
    where
        B: Storable<Element = T> + ?Sized,
    {
        let block = heap.allocate_run::<B>(count)?;
        Ok(Self {
            heap,
            key: block.key,
            room: NonNull::slice_from_raw_parts(block.start.cast(), count),
            written: 0,
        })
    }

    #[inline]
    fn room(&mut self) -> &mut [MaybeUninit<T>] {
        // SAFETY: the new block has room for that many `T`, and nothing else points to it.
        unsafe { self.room.as_mut() }
    }

    /// All of the room is written.
    #[inline]
    fn finish<B: ?Sized>(self) -> Handle<B> {
        ManuallyDrop::new(self).key.handle()
    }
}

impl<T> Drop for Filling<'_, T> {
    fn drop(&mut self) {
        let written = NonNull::slice_from_raw_parts(self.room.cast::<T>(), self.written);
        // SAFETY: that many items were written, and no handle names the block.
        let drop_written = || unsafe { written.drop_in_place() };
        let key = self.key;
        self.heap.finally(drop_written, |heap| heap.release(key));
    }
}
