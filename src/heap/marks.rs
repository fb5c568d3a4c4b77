//! Marks the memory that holds no contents, so that its use is caught: poison for AddressSanitizer, a
//! fill byte for free memory, and guard bytes around blocks.
//!
//! With a fill byte, every free byte below `untouched` holds it, except in the range that an
//! unfinished copy has written. Without the sanitizer and the aids, this compiles to nothing.

use core::ptr::NonNull;

use crate::memory::Region;
use crate::space::{Extent, Offset};

const CAN_FILL: bool = cfg!(feature = "debug");
pub(super) const CAN_MARK: bool = CAN_FILL || cfg!(asan);

/// The memory that is marked.
#[derive(Clone, Copy)]
pub(super) struct Canvas<'a> {
    pub(super) region: &'a Region<'static>,
    /// The address of offset zero.
    pub(super) origin: *mut u8,
    /// From here up nothing was ever written.
    pub(super) untouched: Offset,
}

impl Canvas<'_> {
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
    /// The range is free and committed. With a fill byte, so is all from `untouched` up to it.
    #[inline]
    pub(super) unsafe fn claim(&mut self, canvas: Canvas<'_>, range: Extent) {
        if range.overlaps(self.pieces) {
            self.hold_for_pieces(canvas, Extent::EMPTY);
        }
        let (start, len) = canvas.bytes(range);
        if self.fill().is_some() {
            let stray_write = self.find_stray_write(canvas, range);
            self.stray_write = self.stray_write.or(stray_write);
            let (start, end) = (canvas.untouched.min(range.end), range.end);
            // Mending the range reports each stray write once.
            for part in stray_write
                .map(|_| range)
                .into_iter()
                .chain([Extent { start, end }])
            {
                // SAFETY: the caller's promise.
                unsafe { self.vacate(canvas, part) };
            }
        }
        canvas.region.unpoison(start, len);
    }

    /// Marks a range.
    ///
    /// # Safety
    /// Nobody needs its contents. With a fill byte, it is committed.
    #[inline]
    pub(super) unsafe fn vacate(&self, canvas: Canvas<'_>, range: Extent) {
        let (start, len) = canvas.bytes(range);
        if let Some(fill) = self.fill() {
            canvas.region.unpoison(start, len);
            // SAFETY: the caller's promise.
            unsafe { start.write_bytes(fill, len) };
        }
        canvas.region.poison(start, len);
    }

    pub(super) fn hold_for_pieces(&mut self, canvas: Canvas<'_>, destination: Extent) {
        let given_up = core::mem::replace(&mut self.pieces, destination);
        if !given_up.is_empty() {
            // SAFETY: any claim of this range comes here first, so no block lies in it. With a fill
            // byte, no page is given back.
            unsafe { self.vacate(canvas, given_up) };
        }
    }

    pub(super) fn finish_pieces(&mut self) {
        self.pieces = Extent::EMPTY;
    }

    /// The address of the first write to a free range.
    pub(super) fn find_stray_write(&self, canvas: Canvas<'_>, free: Extent) -> Option<usize> {
        // AddressSanitizer has reported any write already, and would report this read.
        let fill = self.fill().filter(|_| !cfg!(asan))?;
        let end = canvas.untouched.clamp(free.start, free.end);
        Extent { end, ..free }
            .outside(self.pieces)
            .find_map(|part| {
                let (start, len) = canvas.bytes(part);
                // SAFETY: the part is below `untouched`, so it was filled.
                unsafe { first_other_than(fill, start, len) }
            })
    }
}

#[cfg(feature = "debug")]
pub(super) mod border {
    use super::{Canvas, Extent, NonNull, Offset, first_other_than};
    use crate::aids;
    use crate::heap::types::size_of_contents;
    use crate::space::{Key, Table, Units};

    /// A live block, and where its contents lie in it. The rest of it is its guards.
    pub(in crate::heap) struct Border<'a> {
        canvas: Canvas<'a>,
        block: Extent,
        contents: Offset,
        size: usize,
    }

    impl<'a> Border<'a> {
        pub(in crate::heap) fn of(canvas: Canvas<'a>, table: &Table, key: Key) -> Self {
            let block = table.block(key.index);
            Self {
                canvas,
                block: table.extent(key.index),
                contents: block.offset,
                size: size_of_contents(block),
            }
        }

        /// For a block that has no contents yet.
        pub(in crate::heap) fn fill_contents(&self) {
            let (start, _) = self.canvas.bytes(Extent::at(self.contents, Units::ZERO));
            // SAFETY: the block is new, and has room for its contents.
            unsafe { start.write_bytes(aids::FRESH_BYTE, self.size) };
        }

        pub(in crate::heap) fn write_guards(&self) {
            for (_, start, len) in self.guards() {
                // SAFETY: the guards are inside the block and outside its contents.
                unsafe { start.write_bytes(aids::GUARD_BYTE, len) };
            }
        }

        /// The first guard byte that has changed since they were written, and what that means.
        /// Only for a heap whose guards are on.
        pub(in crate::heap) fn find_damage(&self) -> Option<(aids::Damage, usize)> {
            self.guards().find_map(|(damage, start, len)| {
                // SAFETY: the guards are inside the block, and were written.
                let address = unsafe { first_other_than(aids::GUARD_BYTE, start, len) };
                Some((damage, address?))
            })
        }

        /// Empty blocks take no room, so they have none.
        fn guards(&self) -> impl Iterator<Item = (aids::Damage, NonNull<u8>, usize)> {
            let guards = (self.size > 0).then(|| {
                let (start, len) = self.canvas.bytes(self.block);
                let front = (self.contents - self.block.start).bytes();
                let after = start.map_addr(|start| start.saturating_add(front + self.size));
                [
                    (aids::Damage::Underrun, start, front),
                    (aids::Damage::Overrun, after, len - front - self.size),
                ]
            });
            guards.into_iter().flatten()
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
