//! How many values a new chunk holds, and how a position names a chunk and a place in it.

#![forbid(unsafe_code)]

use core::marker::PhantomData;

use super::slot_page::Position;
use crate::error::Error;
use crate::heap::Heap;
use crate::storage::blocks::LONGEST_BLOCK_BYTES;

const LARGEST_VALUE: usize = 4 << 10;

const SHORTEST_CHUNK_BYTES: usize = 4 << 10;
/// Shares a chunk's header and its record among enough large values, as far as they fit.
const FEWEST_VALUES: usize = 16;
/// A new chunk is empty, so its length is what each value of the store pays for it.
const SPARE_BYTES_PER_VALUE: usize = 2;

pub(super) struct Sizing<T>(PhantomData<T>);

impl<T> Sizing<T> {
    /// A value and the index of its slot.
    pub(super) const ENTRY_BYTES: usize = size_of::<T>() + size_of::<u32>();

    pub(super) const MOST_VALUES: usize = {
        assert!(
            size_of::<T>() <= LARGEST_VALUE,
            "a component takes at most 4 KiB; store larger values with Heap::insert"
        );
        LONGEST_BLOCK_BYTES / Self::ENTRY_BYTES
    };
    const PLACE_BITS: u32 = Self::MOST_VALUES.next_power_of_two().ilog2();
    pub(super) const MOST_CHUNKS: usize = 1 << (u32::BITS - Self::PLACE_BITS);

    /// For the chunk that follows `chunks` full ones, which hold `values`.
    pub(super) fn next_capacity(
        heap: &mut Heap,
        chunks: usize,
        values: usize,
    ) -> Result<usize, Error> {
        Error::check_limit("a count of chunks", chunks + 1, Self::MOST_CHUNKS)?;
        let mut bytes = (values.saturating_mul(SPARE_BYTES_PER_VALUE)).min(LONGEST_BLOCK_BYTES);
        // A shorter chunk is better than a refusal. The slots need room as well.
        while bytes > SHORTEST_CHUNK_BYTES && !heap.could_allocate(2 * bytes) {
            bytes /= 2;
        }
        let values = bytes.max(SHORTEST_CHUNK_BYTES) / Self::ENTRY_BYTES;
        Ok(values.max(FEWEST_VALUES).min(Self::MOST_VALUES))
    }

    #[inline]
    pub(super) fn position(chunk: usize, place: usize) -> Position {
        Position((chunk << Self::PLACE_BITS | place) as u32)
    }

    /// Returns the chunk's number, and the place in it.
    #[inline]
    pub(super) fn split(position: Position) -> (usize, usize) {
        let bits = position.0 as usize;
        (bits >> Self::PLACE_BITS, bits % (1 << Self::PLACE_BITS))
    }
}
