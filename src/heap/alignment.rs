//! Refuses a block whose alignment would fit at some addresses of the heap's memory and not at others.

use crate::error::{ALIGNMENT_IN_REGION, Error};
use crate::space::{Request, UNIT};

/// What is known of a heap's memory, apart from its address.
pub(super) struct AlignmentLimit {
    /// The alignment that the memory has on every run.
    pub(super) of_base: usize,
    pub(super) movable_bytes: usize,
    pub(super) pinned_bytes: usize,
}

impl AlignmentLimit {
    #[inline]
    pub(super) fn check_movable(&self, request: Request) -> Result<(), Error> {
        self.check(request, self.movable_bytes, 0)
    }

    pub(super) fn check_pinned(&self, request: Request) -> Result<(), Error> {
        // This is more than the region's headers and its map of pages take.
        let records = 128 + self.pinned_bytes / 128;
        self.check(request, self.pinned_bytes, records)
    }

    /// An empty block needs no address, and one that is too long is refused for its size.
    #[inline]
    fn check(&self, request: Request, room: usize, records: usize) -> Result<(), Error> {
        let (align, always) = (request.align.units().bytes(), self.of_base.max(UNIT));
        let size = (request.len.0 as usize).saturating_mul(UNIT);
        if align <= always || size == 0 || size > room {
            return Ok(());
        }
        // The worst address takes one byte less than the alignment as padding.
        let spare = (room - size).saturating_sub(records);
        let limit = always.max(1 << (spare + 1).ilog2());
        Error::check_limit(ALIGNMENT_IN_REGION, align, limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::{Align, Units};

    /// Such memory comes from the global allocator, where there is no virtual memory.
    #[test]
    fn memory_that_is_aligned_to_its_size_takes_that_alignment_and_no_more() {
        let limit = AlignmentLimit {
            of_base: 4096,
            movable_bytes: 4096,
            pinned_bytes: 0,
        };
        let accepts = |(size, align)| {
            let (len, align) = (Units::holding(size), Align::of(align));
            limit.check_movable(Request { len, align }).is_ok()
        };
        let requests = [(4096, 4096), (100, 8192), (0, 8192)];
        assert_eq!(requests.map(accepts), [true, false, true]);
    }
}
