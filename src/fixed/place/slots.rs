//! Slots of one size, with the list of free ones threaded through them.

use core::alloc::Layout;

use super::{NONE, WORD};
use crate::fixed::backing::{Address, Records};

/// Where the slots are: every `stride` bytes from `first`, up to `end`.
#[derive(Clone, Copy)]
pub(in crate::fixed) struct Grid {
    pub(in crate::fixed) first: Address,
    pub(in crate::fixed) end: Address,
    pub(in crate::fixed) stride: usize,
}

impl Grid {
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

    /// A slot that holds an address links by address. A shorter one counts slots, from one.
    #[inline]
    fn read_link(self, records: Records<'_>, slot: Address) -> Address {
        let number = match self.stride {
            WORD.. => return records.read(slot),
            stride if stride >= size_of::<u32>() => records.read::<u32>(slot) as usize,
            _ => records.read::<u16>(slot) as usize,
        };
        (number.checked_sub(1)).map_or(NONE, |index| self.first + index * self.stride)
    }

    #[inline]
    fn write_link(self, records: Records<'_>, slot: Address, next: Address) {
        let number = || match next {
            NONE => 0,
            _ => (next - self.first) / self.stride + 1,
        };
        match self.stride {
            WORD.. => records.write(slot, next),
            stride if stride >= size_of::<u32>() => records.write(slot, number() as u32),
            _ => records.write(slot, number() as u16),
        }
    }
}

/// Which slots of a [`Grid`] are free.
#[derive(Clone, Copy)]
pub(in crate::fixed) struct Slots {
    /// The slot that was freed last.
    pub(in crate::fixed) freed: Address,
    /// No slot from here up was ever used, so none needs a link: this is why creation is O(1).
    pub(in crate::fixed) fresh: Address,
}

impl Slots {
    pub(in crate::fixed) fn new(first: Address) -> Self {
        Self {
            freed: NONE,
            fresh: first,
        }
    }

    #[inline]
    pub(super) fn is_full(self, grid: Grid) -> bool {
        self.freed == NONE && grid.end - self.fresh < grid.stride
    }

    #[inline]
    pub(in crate::fixed) fn take(&mut self, records: Records<'_>, grid: Grid) -> Option<Address> {
        let Self { freed, fresh } = *self;
        if freed != NONE {
            self.freed = grid.read_link(records, freed);
            Some(freed)
        } else if self.is_full(grid) {
            None
        } else {
            self.fresh += grid.stride;
            Some(fresh)
        }
    }

    #[inline]
    pub(in crate::fixed) fn give(&mut self, records: Records<'_>, grid: Grid, slot: Address) {
        grid.write_link(records, slot, self.freed);
        self.freed = slot;
    }

    /// Checks that the free list holds just the used slots that are not among the `live` ones.
    pub(in crate::fixed) fn check(
        self,
        records: Records<'_>,
        grid: Grid,
        live: usize,
    ) -> Result<(), super::CheckError> {
        super::ensure((grid.first..=grid.end).contains(&self.fresh), grid.first)?;
        let (mut slot, mut linked_from) = (self.freed, grid.first);
        for _ in live..(self.fresh - grid.first) / grid.stride {
            let is_slot = (grid.first..self.fresh).contains(&slot)
                && (slot - grid.first).is_multiple_of(grid.stride);
            super::ensure(is_slot, linked_from)?;
            (linked_from, slot) = (slot, grid.read_link(records, slot));
        }
        super::ensure(slot == NONE, linked_from)
    }
}
