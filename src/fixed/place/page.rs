//! One page of slots, and the chains that free slots are kept in.
//!
//! ```text
//! | next page | previous page | first free slot | slots away | slot | slot | ...
//! ```

use super::strategy::{GRAIN, WORD};
use crate::fixed::backing::{Address, NONE, Records};

const FREE_AT: usize = 2 * WORD;
const AWAY_AT: usize = 3 * WORD;
const SLOTS_AT: usize = (4 * WORD).next_multiple_of(GRAIN);

/// How the slots of one class link to each other.
#[derive(Clone, Copy)]
pub(super) struct Stride(pub(super) usize);

impl Stride {
    /// A slot too short for an address links by distance, and so only within its page.
    #[inline]
    pub(super) fn links_across_pages(self) -> bool {
        self.0 >= WORD
    }

    #[inline]
    pub(super) fn next(self, records: Records<'_>, slot: Address) -> Address {
        if self.links_across_pages() {
            return records.read(slot);
        }
        core::hint::cold_path();
        match records.read::<i16>(slot) {
            0 => NONE,
            distance => slot.wrapping_add_signed(distance.into()),
        }
    }

    #[inline]
    pub(super) fn link(self, records: Records<'_>, slot: Address, next: Address) {
        if self.links_across_pages() {
            return records.write(slot, next);
        }
        core::hint::cold_path();
        let distance = match next {
            NONE => 0,
            _ => next.wrapping_sub(slot) as i16,
        };
        records.write(slot, distance);
    }

    /// How many slots a page of `page_size` bytes has, beside its own header as a block.
    pub(super) fn slots_in(self, page_size: usize) -> usize {
        (page_size - WORD - SLOTS_AT) / self.0
    }
}

/// A page, by its address. A slot is *away* while it is live or its pool has it at hand.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Page(pub(super) Address);

impl Page {
    pub(super) fn first_slot(self) -> Address {
        self.0 + SLOTS_AT
    }

    #[inline]
    pub(super) fn first_free(self, records: Records<'_>) -> Address {
        records.read(self.0 + FREE_AT)
    }

    #[inline]
    pub(super) fn away(self, records: Records<'_>) -> usize {
        records.read(self.0 + AWAY_AT)
    }

    #[inline]
    pub(super) fn set(self, records: Records<'_>, first_free: Address, away: usize) {
        records.write(self.0 + FREE_AT, first_free);
        records.write(self.0 + AWAY_AT, away);
    }
}
