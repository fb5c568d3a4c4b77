//! Blocks that never move. They lie above the capacity, in the same reservation, so an ordinary
//! slot names them and a look-up needs no branch. The defragmenter never sees them.

use core::alloc::Layout;

use super::Heap;
use super::place::{Footprint, Shape, Unfilled};
use crate::error::{Error, InsertError};
use crate::handle::Handle;
use crate::space::{Align, BlockId, Extent, Role};

/// The pinned region, whose size [`pinned_capacity`](crate::HeapBuilder::pinned_capacity) sets.
///
/// Its blocks have ordinary handles, count towards `max_blocks`, and are read and freed like any
/// other. They never move, so they cannot be resized. [`pin`](Heap::pin) gives the pointer for a
/// third party, and keeps the block from being freed meanwhile.
impl Heap {
    /// Allocates zeroed bytes that never move, in O(1).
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
    /// - [`Error::TooManyBlocks`] and [`Error::LimitExceeded`], as for [`alloc`](Self::alloc).
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn alloc_pinned(&mut self, layout: Layout) -> Result<Handle<[u8]>, Error> {
        let block = self.allocate_pinned(Shape::bytes(layout))?;
        Ok(self.fill_with_zeroes(block))
    }

    /// Moves `value` into a block that never moves, in O(1).
    ///
    /// # Errors
    /// Those of [`alloc_pinned`](Self::alloc_pinned), and [`Error::TooManyTypes`]. The error holds
    /// the value.
    #[cfg_attr(feature = "debug", track_caller)]
    pub fn insert_pinned<T: Send + Sync + 'static>(
        &mut self,
        value: T,
    ) -> Result<Handle<T>, InsertError<T>> {
        let block = match self.shape_of::<T>(1) {
            Ok(shape) => self.allocate_pinned(shape),
            Err(error) => Err(error),
        };
        self.fill_with_value(block, value)
    }

    #[cfg_attr(feature = "debug", track_caller)]
    fn allocate_pinned(&mut self, shape: Shape) -> Result<Unfilled, Error> {
        #[cfg(feature = "debug")]
        let stopwatch = self.aids.start_stopwatch();
        let (size, align) = (shape.layout.size(), shape.layout.align());
        Error::check_limit("an alignment", align, Self::MAX_ALIGN)?;
        self.ensure_slot()?;
        let Footprint { request, lead } = self.footprint(size, Align::of(align));
        let (extent, offset) = if size == 0 {
            (Extent::EMPTY, self.bytes.nowhere())
        } else {
            // A size that the units cannot count is refused under its own figure.
            let room = Layout::from_size_align(request.len.bytes().max(size), align);
            let start = match room {
                Ok(room) => self.pinned.allocate(room),
                Err(_) => Err(self.pinned.refuse(shape.layout)),
            };
            let start = start.map_err(|error| self.refuse(error.sized_by("pinned_capacity")))?;
            let start = self.bytes.offset_of(start.addr());
            (Extent::at(start, request.len), start + lead)
        };
        let key = self.table.insert(shape.at(offset));
        self.space
            .insert_outside(key.id(), key.tag(), request.align, extent);
        #[cfg(feature = "debug")]
        self.aid_allocation(key, stopwatch);
        Ok(Unfilled {
            key,
            start: self.bytes.pointer(offset),
            dirty_bytes: size,
        })
    }

    /// # Safety
    /// The block is in the pinned region, and nobody needs its contents.
    pub(super) unsafe fn release_pinned(&mut self, id: BlockId) {
        debug_assert_eq!(self.space[id].role, Role::Outside);
        let extent = self.space[id].extent();
        if extent.is_empty() {
            return;
        }
        let start = self.bytes.pointer(extent.start);
        // SAFETY: the region gave this start, and the record that holds it is about to go.
        unsafe { self.pinned.deallocate(start) };
    }
}
