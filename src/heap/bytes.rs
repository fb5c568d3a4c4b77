//! Turns offsets into pointers, and carries out what the placement decided on the bytes.
//!
//! Offsets count from an *origin*: the region's base, rounded down to the largest alignment. So an
//! aligned offset is an aligned address, wherever a lent buffer lies.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use super::marks::{CAN_MARK, FreeMarks, MarkedMemory};
use super::storable::Storable;
use crate::align::align_down;
use crate::error::Error;
use crate::fixed::PinnedCore;
use crate::memory::{Region, page_bytes};
use crate::space::{Extent, Flags, Key, Offset, Table, UNIT, Units};

pub(super) const MAX_ALIGN: usize = 2 << 20;

pub(super) struct Bytes {
    /// Runs on the top of the region, so it is dropped first.
    pub(super) pinned: PinnedCore<'static>,
    pub(super) region: Region<'static>,
    /// Has the region's provenance, but may lie below it.
    origin: *mut u8,
    /// Nothing was ever written here, between the two ends, and the system's zeroes are still there.
    pub(super) untouched: Extent,
    /// The bytes from the base that movable blocks can take. The rest is the pinned region.
    movable_bytes: usize,
    pub(super) marks: FreeMarks,
}

// SAFETY: `origin` points into the region, which is `Send` and `Sync`, as the other fields are.
unsafe impl Send for Bytes {}
// SAFETY: as above.
unsafe impl Sync for Bytes {}

impl Bytes {
    pub(super) fn new(
        mut region: Region<'static>,
        movable_bytes: usize,
        prefault: bool,
    ) -> Result<Self, Error> {
        if prefault {
            region.prefault()?;
        }
        let pinned_bytes = region.len() - movable_bytes;
        region.commit(movable_bytes..region.len())?;
        let mut bytes = Self {
            // SAFETY: these bytes are committed, and are never given back or given to a movable
            // block. The allocator is dropped before the region.
            pinned: unsafe { PinnedCore::from_raw(region.base().add(movable_bytes), pinned_bytes) },
            origin: region
                .base()
                .as_ptr()
                .map_addr(|base| align_down(base, MAX_ALIGN)),
            region,
            untouched: Extent::EMPTY,
            movable_bytes,
            marks: FreeMarks::default(),
        };
        bytes.untouched = bytes.extent();
        Ok(bytes)
    }

    /// The whole units that movable blocks can take.
    pub(super) fn extent(&self) -> Extent {
        let start = Offset(self.base().div_ceil(UNIT) as u32);
        let end = Offset(((self.base() + self.movable_bytes) / UNIT) as u32).max(start);
        Extent { start, end }
    }

    /// The bytes from the origin to the region.
    #[inline]
    fn base(&self) -> usize {
        self.region.base().addr().get() - self.origin.addr()
    }

    #[inline]
    pub(super) fn in_region(&self, range: Extent) -> Range<usize> {
        range.start.bytes() - self.base()..range.end.bytes() - self.base()
    }

    /// Where empty blocks point: not null, and a multiple of every alignment.
    pub(super) fn nowhere(&self) -> Offset {
        Offset(u32::from(self.origin.is_null()) * (MAX_ALIGN / UNIT) as u32)
    }

    /// `offset` is inside the region, or is [`nowhere`](Self::nowhere).
    #[inline]
    pub(super) fn pointer(&self, offset: Offset) -> NonNull<u8> {
        let pointer = self.origin.wrapping_add(offset.bytes());
        debug_assert!(!pointer.is_null());
        // SAFETY: neither the region nor `nowhere` holds the null address.
        unsafe { NonNull::new_unchecked(pointer) }
    }

    #[cfg(feature = "debug")]
    pub(super) fn marked(&self) -> MarkedMemory<'_> {
        MarkedMemory {
            region: &self.region,
            origin: self.origin,
            untouched: self.untouched,
        }
    }

    #[inline]
    fn with_marks(&mut self, mark: impl FnOnce(&mut FreeMarks, MarkedMemory<'_>)) {
        if CAN_MARK {
            let (region, origin, untouched) = (&self.region, self.origin, self.untouched);
            mark(
                &mut self.marks,
                MarkedMemory {
                    region,
                    origin,
                    untouched,
                },
            );
        }
    }
}

/// The pinned region.
impl Bytes {
    pub(super) fn pinned(&self) -> &PinnedCore<'static> {
        &self.pinned
    }

    #[cfg(feature = "debug")]
    pub(super) fn fill_freed_memory(&mut self) -> Result<(), Error> {
        self.marks.fills = true;
        if self.movable_bytes < self.region.len() {
            self.pinned.fill_freed_blocks()?;
        }
        Ok(())
    }

    /// A range of `len` for contents of the layout `asked`.
    pub(super) fn allocate_pinned(&mut self, len: Units, asked: Layout) -> Result<Extent, Error> {
        // A size that the units cannot count is refused under its own figure.
        let bytes = (len.0 as usize).saturating_mul(UNIT).max(asked.size());
        let start = match Layout::from_size_align(bytes, asked.align()) {
            Ok(room) => self.pinned.allocate(room)?,
            Err(_) => return Err(self.pinned.refuse(asked)),
        };
        let start = Offset(((start.addr().get() - self.origin.addr()) / UNIT) as u32);
        Ok(Extent::at(start, len))
    }
}

/// The contents of movable blocks.
impl Bytes {
    /// Takes a range that the placement has just given to a block into use. Returns how much of it
    /// may hold something other than zero.
    #[inline]
    pub(super) fn claim(&mut self, range: Extent) -> Units {
        // SAFETY: the range was free until now, and the placement has prepared it.
        self.with_marks(|marks, memory| unsafe { marks.claim(memory, range) });
        let untouched = &mut self.untouched;
        if range.end > untouched.end {
            core::hint::cold_path();
            if range.start < untouched.end {
                untouched.start = untouched.end;
            }
            return range.len();
        }
        let written = untouched.start.clamp(range.start, range.end) - range.start;
        untouched.start = untouched.start.max(range.end);
        if self.region.starts_zeroed() && !self.marks.fills() {
            written
        } else {
            range.len()
        }
    }

    /// Gives up the range of a block that the placement frees next.
    #[inline]
    pub(super) fn give_up(&mut self, table: &Table, key: Key) {
        let (flags, range, _) = table.placement(key.index);
        if flags.is_placed() || flags.has(Flags::PINNED_END) {
            // SAFETY: the block is live, and its contents are given up.
            unsafe { self.vacate(range) };
        } else if !range.is_empty() {
            debug_assert!(flags.has(Flags::OUTSIDE));
            // SAFETY: as above, and only `allocate_pinned` gives other ranges.
            unsafe { self.pinned.deallocate(self.pointer(range.start)) };
        }
    }

    /// Gives up a range.
    ///
    /// # Safety
    /// The range was a block's, and nobody needs its contents.
    #[inline]
    pub(super) unsafe fn vacate(&mut self, range: Extent) {
        // SAFETY: the caller's promise.
        self.with_marks(|marks, memory| unsafe { marks.vacate(memory, range) });
    }
}

/// What the heap's mover does. Only the placement calls that, with ranges of its own space, while the heap
/// is borrowed exclusively and no block that it names is borrowed.
impl Bytes {
    /// Copies `len` from the start of `old` to the start of `new`, and gives up the rest of `old`.
    #[inline]
    pub(super) fn transfer(&mut self, old: Extent, new: Extent, len: Units) {
        match CAN_MARK {
            true => new.outside(old).for_each(|gained| _ = self.claim(gained)),
            false => _ = self.claim(new),
        }
        if old.start != new.start && len > Units::ZERO {
            // SAFETY: both ranges hold `len`, and `new` is prepared and free but for `old`. The copy is
            // untyped, so padding and pointers survive.
            unsafe {
                self.pointer(old.start)
                    .copy_to(self.pointer(new.start), len.bytes())
            };
        }
        // SAFETY: what was there has been copied, or is cut off.
        old.outside(new)
            .for_each(|lost| unsafe { self.vacate(lost) });
    }

    #[inline]
    pub(super) fn prepare(&mut self, mut range: Extent) -> Result<(), Error> {
        if self.marks.fills() && range.start < self.untouched.end {
            range.start = range.start.min(self.untouched.start);
        }
        self.region.commit(self.in_region(range))
    }

    /// What is untouched ends below the range from now on.
    pub(super) fn prepare_pinned(&mut self, range: Extent) -> Result<(), Error> {
        let Extent { start, end } = self.untouched;
        let start = range.start.clamp(start, end);
        self.region.commit(self.in_region(range))?;
        if self.marks.fills() {
            self.region.commit(self.in_region(Extent { start, end }))?;
            // SAFETY: no block was ever there, and it is committed.
            unsafe { self.vacate(Extent { start, end }) };
        }
        self.untouched.end = start;
        Ok(())
    }

    /// Ranges below this need not be prepared.
    #[inline]
    pub(super) fn ready_below(&self) -> Offset {
        Offset(((self.base() + self.region.committed_below()) / UNIT) as u32)
    }

    pub(super) fn copy_piece(&mut self, old: Extent, new: Extent, done: Units, len: Units) {
        if done == Units::ZERO {
            self.claim(new);
            self.with_marks(|marks, memory| marks.hold_for_pieces(memory, new));
        }
        let (from, to) = (
            self.pointer(old.start + done),
            self.pointer(new.start + done),
        );
        // SAFETY: the new range is as long as the block and does not overlap it.
        unsafe { from.copy_to_nonoverlapping(to, len.bytes()) };
    }

    pub(super) fn end_pieces(&mut self, old: Extent) {
        self.marks.finish_pieces();
        // SAFETY: the block now lives at its destination.
        unsafe { self.vacate(old) };
    }

    /// Without the pinned region.
    pub(super) fn footprint(&self) -> Units {
        let pinned_bytes = self.region.len() - self.movable_bytes;
        Units::within(self.region.footprint_bytes().saturating_sub(pinned_bytes))
    }

    /// It gives back at most `at_most`, or one page.
    pub(super) fn give_back(&mut self, free: Extent, at_most: Units) -> Units {
        if self.marks.fills() || free.is_empty() {
            return Units::ZERO;
        }
        let range = self.in_region(free);
        let at_most = (at_most.0 as usize).saturating_mul(UNIT).max(page_bytes());
        // SAFETY: the range is free, and the placement prepares it before its next use.
        Units::within(unsafe { self.region.release(range, at_most) })
    }
}

/// A block that has a new address, as told to [`Heap::on_move`](crate::Heap::on_move).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Moved {
    /// The block's handle, as from [`Handle::to_bits`](crate::Handle::to_bits).
    pub handle_bits: u64,
    /// Where the contents were. Nothing may be read there any more.
    pub from: NonNull<u8>,
    /// Where the move put them.
    pub to: NonNull<u8>,
    /// The size of the contents, in bytes.
    pub len: usize,
}

// SAFETY: the pointers are only carried. Using them is `unsafe`, on any thread.
unsafe impl Send for Moved {}
// SAFETY: as above.
unsafe impl Sync for Moved {}

/// Drops the contents of a block whose type has been erased.
#[derive(Clone, Copy)]
pub(super) struct Destructor(unsafe fn(NonNull<u8>, usize));

impl Destructor {
    pub(super) fn of<T: Storable + ?Sized>() -> Option<Self> {
        // SAFETY: only `run` calls it, whose caller promises a live `T`.
        let drop = |first, count| unsafe { T::pointer_to_run(first, count).drop_in_place() };
        core::mem::needs_drop::<T>().then_some(Self(drop))
    }

    /// # Safety
    /// So many elements at `first` are a block of the type, which is not borrowed and never used again.
    pub(super) unsafe fn run(self, first: NonNull<u8>, count: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.0(first, count) }
    }
}
