//! A pool allocator: slots of one size, with the free list threaded through them and built lazily.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;

use super::strategy::{WORD, ensure};
use crate::check::CheckError;
use crate::fixed::backing::{Address, NONE, Records};

/// A slot every `stride` bytes from `first`, up to `end`.
///
/// [`take`](Self::take) and [`give`](Self::give) are told the stride again, so that a caller who
/// knows it at compile time gets code for that stride alone.
pub(in crate::fixed) struct Slots {
    first: Address,
    end: Address,
    stride: usize,
    /// The slot that was freed last.
    freed: Cell<Address>,
    /// No slot from here up is in use or listed, so none needs a link: this is why creation is O(1).
    fresh: Cell<Address>,
    /// `first`, plus the bytes of the listed slots. It meets `fresh` when no slot is live.
    listed_end: Cell<Address>,
    /// The highest that `fresh` was before the slots were last all free.
    earlier_fresh: Cell<Address>,
}

impl Slots {
    /// The distance between slots of `layout`: room for the value, and for the shortest link.
    #[inline]
    pub(in crate::fixed) fn stride_of(layout: Layout) -> usize {
        let shortest = layout.align().max(size_of::<u16>());
        layout.pad_to_align().size().max(shortest)
    }

    /// How many slots the links that fit in `stride` bytes can tell apart.
    pub(in crate::fixed) fn most_slots(stride: usize) -> usize {
        match stride {
            WORD.. => usize::MAX,
            _ if stride >= size_of::<u32>() => u32::MAX as usize,
            _ => u16::MAX as usize,
        }
    }

    pub(in crate::fixed) fn new(range: Range<Address>, stride: usize, align: usize) -> Self {
        let first = range
            .start
            .checked_next_multiple_of(align)
            .map_or(range.end, |at| at.min(range.end));
        let count = ((range.end - first) / stride).min(Self::most_slots(stride));
        Self {
            first,
            end: first + count * stride,
            stride,
            freed: Cell::new(NONE),
            fresh: Cell::new(first),
            listed_end: Cell::new(first),
            earlier_fresh: Cell::new(first),
        }
    }

    /// Becomes `other`, which has the same first slot, and keeps the peak. No slot is live.
    pub(in crate::fixed) fn regrid(&mut self, other: Self) {
        other.earlier_fresh.set(self.never_used().start);
        *self = other;
    }

    #[inline]
    pub(in crate::fixed) fn stride(&self) -> usize {
        self.stride
    }

    pub(in crate::fixed) fn capacity(&self) -> usize {
        self.end - self.first
    }

    pub(in crate::fixed) fn used_bytes(&self) -> usize {
        self.fresh.get() - self.listed_end.get()
    }

    /// A fresh slot is taken only when all below it are live.
    pub(in crate::fixed) fn peak_used_bytes(&self) -> usize {
        self.never_used().start - self.first
    }

    #[inline]
    pub(in crate::fixed) fn never_used(&self) -> Range<Address> {
        self.fresh.get().max(self.earlier_fresh.get())..self.end
    }

    #[inline]
    pub(in crate::fixed) fn take(&self, records: Records<'_>, stride: usize) -> Option<Address> {
        debug_assert_eq!(stride, self.stride);
        let freed = self.freed.get();
        if freed != NONE {
            let listed_end = self.listed_end.get();
            if listed_end != self.fresh.get() {
                self.freed.set(self.read_link(records, stride, freed));
                self.listed_end.set(listed_end - stride);
                return Some(freed);
            }
            core::hint::cold_path();
            self.start_afresh();
        }
        let fresh = self.fresh.get();
        (fresh != self.end).then(|| self.fresh.replace(fresh + stride))
    }

    #[inline]
    pub(in crate::fixed) fn give(&self, records: Records<'_>, stride: usize, slot: Address) {
        debug_assert_eq!(stride, self.stride);
        self.listed_end.update(|end| end + stride);
        let next = self.freed.replace(slot);
        match stride {
            WORD.. => records.write(slot, next),
            _ => self.write_short_link(records, stride, slot, next),
        }
    }

    /// With no slot live, the list can go. Fresh slots come in address order, and need no link read.
    #[inline]
    fn start_afresh(&self) {
        self.earlier_fresh.set(self.never_used().start);
        self.freed.set(NONE);
        self.fresh.set(self.first);
        self.listed_end.set(self.first);
    }

    /// A slot that holds an address links by address. A shorter one counts slots, from one.
    #[inline]
    fn read_link(&self, records: Records<'_>, stride: usize, slot: Address) -> Address {
        let number = match stride {
            WORD.. => return records.read(slot),
            _ if stride >= size_of::<u32>() => records.read::<u32>(slot) as usize,
            _ => records.read::<u16>(slot) as usize,
        };
        (number.checked_sub(1)).map_or(NONE, |index| self.first + index * stride)
    }

    #[inline]
    fn write_short_link(&self, records: Records<'_>, stride: usize, slot: Address, next: Address) {
        let number = match next {
            NONE => 0,
            _ => (next - self.first) / stride + 1,
        };
        match stride >= size_of::<u32>() {
            true => records.write(slot, number as u32),
            false => records.write(slot, number as u16),
        }
    }

    /// Checks that the list holds just as many slots as were counted into it.
    pub(in crate::fixed) fn check(&self, records: Records<'_>) -> Result<(), CheckError> {
        let (mut slot, mut linked_from) = (self.freed.get(), self.first);
        for _ in 0..(self.listed_end.get() - self.first) / self.stride {
            let is_slot = (self.first..self.fresh.get()).contains(&slot)
                && (slot - self.first).is_multiple_of(self.stride);
            ensure(is_slot, linked_from)?;
            (linked_from, slot) = (slot, self.read_link(records, self.stride, slot));
        }
        ensure(slot == NONE, linked_from)
    }
}
