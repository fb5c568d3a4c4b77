//! The figures that every fixed allocator keeps.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::fmt;

use crate::error::Error;

/// How full a fixed allocator is, and has been. Reading it takes O(1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Stats {
    /// The bytes that the allocator runs on.
    pub capacity: usize,
    /// The bytes that live blocks take, with their rounding, padding and headers.
    pub used_bytes: usize,
    /// The highest that `used_bytes` has been.
    pub peak_used_bytes: usize,
    /// How many requests found no room.
    pub refusals: u64,
}

impl Stats {
    /// The `Debug` of an allocator.
    pub(super) fn fmt_as(&self, allocator: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(allocator).field(self).finish()
    }

    /// Why `layout` found no room in an allocator this full.
    pub(crate) fn refusal(&self, layout: Layout) -> Error {
        let (requested, free) = (layout.size(), self.capacity - self.used_bytes);
        if requested > free {
            Error::out_of_memory(requested, free)
        } else {
            Error::NoRange {
                requested,
                align: layout.align(),
                free,
                setting: crate::error::CAPACITY,
            }
        }
    }
}
