//! Tells AddressSanitizer and the debug checks' marks which of a heap's memory is free.
//!
//! With the aid `fill`, every free byte outside `untouched` holds the fill byte, except in the range that an
//! unfinished copy has written. Without the sanitizer and the aids, this compiles to nothing.

use core::ptr::NonNull;

use crate::memory::Region;
use crate::space::Extent;

const CAN_FILL: bool = cfg!(feature = "debug");
pub(super) const CAN_MARK: bool = CAN_FILL || cfg!(asan);

/// The memory that is marked.
#[derive(Clone, Copy)]
pub(super) struct MarkedMemory<'a> {
    pub(super) region: &'a Region<'static>,
    /// The address of offset zero.
    pub(super) origin: *mut u8,
    /// Nothing was ever written here.
    #[cfg_attr(not(feature = "debug"), expect(dead_code))]
    pub(super) untouched: Extent,
}

impl MarkedMemory<'_> {
    fn bytes(self, range: Extent) -> (NonNull<u8>, usize) {
        let start = NonNull::new(self.origin.wrapping_add(range.start.bytes()));
        (start.unwrap_or(NonNull::dangling()), range.len().bytes())
    }
}

#[derive(Clone, Default)]
pub(super) struct FreeMarks {
    /// The destination of the last copy in pieces, unless it was finished. The planner may have
    /// given the copy up; that shows when the range is next claimed.
    pub(super) pieces: Extent,
    pub(super) fills: bool,
    /// A write to free memory, kept until a panic is safe.
    #[cfg(feature = "debug")]
    pub(super) stray_write: Option<crate::aids::Corruption>,
}

impl FreeMarks {
    #[inline]
    pub(super) fn fills(&self) -> bool {
        CAN_FILL && self.fills
    }

    /// Takes the marks off a range.
    ///
    /// # Safety
    /// The range is free and committed. With the fill, so is all of `untouched` below it.
    #[inline]
    pub(super) unsafe fn claim(&mut self, memory: MarkedMemory<'_>, range: Extent) {
        if range.overlaps(self.pieces) {
            self.hold_for_pieces(memory, Extent::EMPTY);
        }
        #[cfg(feature = "debug")]
        if self.fills {
            if let Err(damage) = self.check_free(memory, range) {
                self.stray_write.get_or_insert(damage);
                // SAFETY: the caller's promise. Mending the range reports each stray write once.
                unsafe { self.vacate(memory, range) };
            }
            let Extent { start, end } = memory.untouched;
            if range.start < end {
                let end = range.end.clamp(start, end);
                // SAFETY: the caller's promise.
                unsafe { self.vacate(memory, Extent { start, end }) };
            }
        }
        let (start, len) = memory.bytes(range);
        memory.region.unpoison(start, len);
    }

    /// Marks a range.
    ///
    /// # Safety
    /// Nobody needs its contents. With the fill, it is committed.
    #[inline]
    pub(super) unsafe fn vacate(&self, memory: MarkedMemory<'_>, range: Extent) {
        #[cfg(feature = "debug")]
        if self.fills {
            // SAFETY: the caller's promise.
            return unsafe { memory.marks() }.mark_freed(memory.addresses(range));
        }
        let (start, len) = memory.bytes(range);
        memory.region.poison(start, len);
    }

    pub(super) fn hold_for_pieces(&mut self, memory: MarkedMemory<'_>, destination: Extent) {
        let given_up = core::mem::replace(&mut self.pieces, destination);
        if !given_up.is_empty() {
            // SAFETY: any claim of this range comes here first, so no block lies in it. With the fill,
            // no page is given back.
            unsafe { self.vacate(memory, given_up) };
        }
    }

    pub(super) fn finish_pieces(&mut self) {
        self.pieces = Extent::EMPTY;
    }
}

#[cfg(feature = "debug")]
mod checks {
    use core::ops::Range;

    use super::{FreeMarks, MarkedMemory};
    use crate::aids::{Aids, Corruption, FREED_BYTE};
    use crate::heap::types::size_of_contents;
    use crate::memory::{GuardedBlock, Marks, Shadow};
    use crate::space::{Extent, Flags, Key, Table};

    impl FreeMarks {
        /// For a range that is free.
        pub(in crate::heap) fn check_free(
            &self,
            memory: MarkedMemory<'_>,
            free: Extent,
        ) -> Result<(), Corruption> {
            if !self.fills {
                return Ok(());
            }
            // SAFETY: with the fill, all that is free and outside these two was written.
            let marks = unsafe { memory.marks() };
            (free.outside(memory.untouched))
                .flat_map(|touched| touched.outside(self.pieces))
                .try_for_each(|part| marks.check_freed(memory.addresses(part), FREED_BYTE))
        }
    }

    impl<'a> MarkedMemory<'a> {
        /// For a live block. With the aid `fill`, it has no contents yet.
        pub(in crate::heap) fn mark_block(self, table: &Table, key: Key, aids: Aids) {
            // SAFETY: the block is committed, and its red zones hold no contents.
            unsafe { self.marks() }.mark_block(&self.guarded(table, key), aids);
        }

        /// For a live block.
        pub(in crate::heap) fn check_block(
            self,
            table: &Table,
            key: Key,
            aids: Aids,
        ) -> Result<(), Corruption> {
            // SAFETY: its red zones were written when it was made or resized.
            unsafe { self.marks() }.check_block(&self.guarded(table, key), aids)
        }

        /// # Safety
        /// That of [`Marks::new`].
        pub(super) unsafe fn marks(self) -> Marks<'a> {
            // SAFETY: the caller's promise. A move copies the red zones with the contents.
            unsafe { Marks::new(self.region, Shadow::Addressable) }
        }

        pub(super) fn addresses(self, range: Extent) -> Range<usize> {
            let start = self.origin.addr() + range.start.bytes();
            start..start + range.len().bytes()
        }

        /// An empty block takes no room, so it has no red zones.
        fn guarded(self, table: &Table, key: Key) -> GuardedBlock {
            let block = table.block(key.index);
            let start = self.origin.addr() + block.offset.bytes();
            let contents = start..start + size_of_contents(block);
            let whole = match block.header.flags.has(Flags::EMPTY) {
                true => contents.clone(),
                false => self.addresses(table.extent(key.index)),
            };
            GuardedBlock { whole, contents }
        }
    }
}
