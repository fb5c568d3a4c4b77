//! Changes the length of a slice, and keeps its handle.

use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::Heap;
use super::observe::Event;
use super::place::Footprint;
use super::table::Key;
use crate::defrag::Need;
use crate::error::Error;
use crate::handle::Handle;
use crate::space::{BlockId, Offset, Request, Role, Spot, Units};

/// Where a block goes at its new length.
enum Destination {
    /// Into the holes beside it.
    InPlace(Offset),
    Elsewhere(Spot),
}

impl Heap {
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
        let (key, old) = self.resolve_unpinned(handle)?;
        if self.space[key.id()].role == Role::Outside {
            return Err(Error::Pinned);
        }
        let size = self.shape_of::<[T]>(len)?.layout.size();
        let old_size = old.count() * size_of::<T>();
        let (left, offset) = self.refit(key, old_size, size)?;

        let slot = self.table.slot_mut(key);
        slot.offset = offset;
        slot.set_contents(old.kind(), len);
        let first = self.bytes.pointer(offset).cast::<MaybeUninit<T>>();
        // SAFETY: the block now has room for `len` items, and is not borrowed.
        let items = unsafe { NonNull::slice_from_raw_parts(first, len).as_mut() };
        if size > old_size {
            items[old.count()..].fill(MaybeUninit::new(fill));
        }

        self.observers.note(Event::Resize { id: key.id(), size });
        #[cfg(feature = "debug")]
        self.write_guards(key);
        if left != offset {
            self.announce_move(key, left, offset);
        }
        #[cfg(feature = "debug")]
        self.report_damage();
        Ok(())
    }

    /// Gives the block room for `size` bytes, and copies as much of its contents as fits. Returns
    /// where the contents were just before that, and where they are now.
    fn refit(&mut self, key: Key, old_size: usize, size: usize) -> Result<(Offset, Offset), Error> {
        let id = key.id();
        let Footprint { request, lead } = self.footprint(size, self.space[id].align);
        let nowhere = self.bytes.nowhere();
        if self.space[id].role == Role::Empty {
            if size == 0 {
                return Ok((nowhere, nowhere));
            }
            let spot = self.find_room(request, size)?;
            self.space.insert(id, key.tag(), request, spot);
            self.bytes.claim(self.space[id].extent());
            return Ok((nowhere, spot.start + lead));
        }

        let destination = (size > 0)
            .then(|| self.find_destination(key, request, size - size.min(old_size)))
            .transpose()?;
        #[cfg(feature = "debug")]
        self.note_damaged_guards(key);
        let old = self.space[id].extent();
        match destination {
            Some(Destination::InPlace(start)) => self.space.resize_in_place(id, start, request.len),
            Some(Destination::Elsewhere(spot)) => self.space.resize_at(id, spot, request.len),
            None => {
                self.defrag.forget(&mut self.space, id);
                self.space.remove(id);
                self.space.insert_empty(id, key.tag(), request.align);
                // SAFETY: the slice is cut to nothing.
                unsafe { self.bytes.vacate(old) };
                return Ok((self.table.slot(key).offset, nowhere));
            }
        }
        self.defrag.forget(&mut self.space, id);
        let new = self.space[id].extent();
        // SAFETY: the block is not borrowed, and the space gave it `new`.
        unsafe {
            self.bytes
                .transfer(old, new, lead + Units::holding(old_size.min(size)))
        };
        Ok((old.start + lead, new.start + lead))
    }

    /// `growth` is in bytes, for the error.
    fn find_destination(
        &mut self,
        key: Key,
        request: Request,
        growth: usize,
    ) -> Result<Destination, Error> {
        let id = key.id();
        self.defrag
            .note_request(request.len.saturating_sub(self.space[id].len()));
        if let Some(destination) = self
            .beside(id, request)
            .or_else(|| self.space.find(request).map(Destination::Elsewhere))
        {
            return Ok(destination);
        }
        let need = Need::Growth {
            block: id,
            tag: key.tag(),
            len: request.len,
        };
        self.make_room_for(need, growth, |heap| {
            heap.beside(id, request).or_else(|| {
                heap.space
                    .find_anywhere(request)
                    .map(Destination::Elsewhere)
            })
        })
    }

    fn beside(&self, id: BlockId, request: Request) -> Option<Destination> {
        self.space
            .fit_in_place(id, request.len)
            .map(Destination::InPlace)
    }
}
