//! Marks the memory that holds no contents, so that its use is caught: poison for AddressSanitizer, a
//! fill byte for free memory, and guard bytes around blocks.
//!
//! With a fill byte, every free byte outside `untouched` holds it, except in the range that an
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
    pub(super) fill: Option<u8>,
    /// The address of a write to free memory, kept until a panic is safe.
    pub(super) stray_write: Option<usize>,
}

impl FreeMarks {
    #[inline]
    pub(super) fn fill(&self) -> Option<u8> {
        self.fill.filter(|_| CAN_FILL)
    }

    /// Takes the marks off a range.
    ///
    /// # Safety
    /// The range is free and committed. With a fill byte, so is all of `untouched` below it.
    #[inline]
    pub(super) unsafe fn claim(&mut self, memory: MarkedMemory<'_>, range: Extent) {
        if range.overlaps(self.pieces) {
            self.hold_for_pieces(memory, Extent::EMPTY);
        }
        let (start, len) = memory.bytes(range);
        if self.fill().is_some() {
            let stray_write = self.find_stray_write(memory, range);
            self.stray_write = self.stray_write.or(stray_write);
            let Extent { start, end } = memory.untouched;
            let end = if range.start < end {
                range.end.clamp(start, end)
            } else {
                start
            };
            // Mending the range reports each stray write once.
            for part in stray_write
                .map(|_| range)
                .into_iter()
                .chain([Extent { start, end }])
            {
                // SAFETY: the caller's promise.
                unsafe { self.vacate(memory, part) };
            }
        }
        memory.region.unpoison(start, len);
    }

    /// Marks a range.
    ///
    /// # Safety
    /// Nobody needs its contents. With a fill byte, it is committed.
    #[inline]
    pub(super) unsafe fn vacate(&self, memory: MarkedMemory<'_>, range: Extent) {
        let (start, len) = memory.bytes(range);
        if let Some(fill) = self.fill() {
            memory.region.unpoison(start, len);
            // SAFETY: the caller's promise.
            unsafe { start.write_bytes(fill, len) };
        }
        memory.region.poison(start, len);
    }

    pub(super) fn hold_for_pieces(&mut self, memory: MarkedMemory<'_>, destination: Extent) {
        let given_up = core::mem::replace(&mut self.pieces, destination);
        if !given_up.is_empty() {
            // SAFETY: any claim of this range comes here first, so no block lies in it. With a fill
            // byte, no page is given back.
            unsafe { self.vacate(memory, given_up) };
        }
    }

    pub(super) fn finish_pieces(&mut self) {
        self.pieces = Extent::EMPTY;
    }

    /// The address of the first write to a free range.
    pub(super) fn find_stray_write(&self, memory: MarkedMemory<'_>, free: Extent) -> Option<usize> {
        // AddressSanitizer has reported any write already, and would report this read.
        let fill = self.fill().filter(|_| !cfg!(asan))?;
        free.outside(memory.untouched)
            .flat_map(|touched| touched.outside(self.pieces))
            .find_map(|part| {
                let (start, len) = memory.bytes(part);
                // SAFETY: the part is outside `untouched`, so it was filled.
                unsafe { first_other_than(fill, start, len) }
            })
    }
}

#[cfg(feature = "debug")]
pub(super) mod red_zones {
    use super::{MarkedMemory, first_other_than};
    use crate::aids::{Aids, Damage, GuardedBlock};
    use crate::heap::types::size_of_contents;
    use crate::space::{Flags, Key, Table};

    impl MarkedMemory<'_> {
        /// Writes what `aids` put in a live block. With `fill`, the block has no contents yet.
        pub(in crate::heap) fn fill_block(self, table: &Table, key: Key, aids: Aids) {
            for (part, byte) in self.guarded(table, key).fills(aids) {
                let start = self.region.base().as_ptr().with_addr(part.start);
                // SAFETY: the part is in the block, and holds no contents.
                unsafe { start.write_bytes(byte, part.len()) };
            }
        }

        pub(in crate::heap) fn find_damage(
            self,
            table: &Table,
            key: Key,
            aids: Aids,
        ) -> Option<(Damage, usize)> {
            self.guarded(table, key).find_damage(aids, |zone, byte| {
                let start = self.region.base().with_addr(zone.start.try_into().ok()?);
                // SAFETY: the red zones are in the block, and were written.
                unsafe { first_other_than(byte, start, zone.len()) }
            })
        }

        /// An empty block takes no room, so it has no red zones.
        fn guarded(self, table: &Table, key: Key) -> GuardedBlock {
            let (block, extent) = (table.block(key.index), table.extent(key.index));
            let ((start, len), size) = (self.bytes(extent), size_of_contents(block));
            let start = start.addr().get();
            let (len, front) = match block.header.flags.has(Flags::EMPTY) {
                true => (0, 0),
                false => (len, (block.offset - extent.start).bytes()),
            };
            GuardedBlock {
                whole: start..start + len,
                contents: start + front..start + front + size,
            }
        }
    }
}

/// The address of the first byte that is not `expected`.
///
/// # Safety
/// The `len` bytes from `start` are readable and initialised.
unsafe fn first_other_than(expected: u8, start: NonNull<u8>, len: usize) -> Option<usize> {
    // SAFETY: the caller's promise.
    let bytes = unsafe { NonNull::slice_from_raw_parts(start, len).as_ref() };
    // The fold has no early exit, so it is vectorised.
    let differs = bytes
        .iter()
        .fold(0, |differs, &byte| differs | (byte ^ expected))
        != 0;
    let index = differs.then(|| bytes.iter().position(|&byte| byte != expected))??;
    Some(start.addr().get() + index)
}
