//! Where blocks go: arithmetic on addresses, with its links kept in the free bytes themselves.
//!
//! Nothing here holds a pointer, but the unsafe code above relies on it being right. Given only
//! blocks that it placed and has not freed, each part touches no byte outside its range or inside a
//! live block, reads only records that it wrote, and places no block over another.

#![forbid(unsafe_code)]

mod holes;
mod pages;
mod slots;

use core::alloc::Layout;

use super::backing::{Address, Records};
use crate::check::CheckError;
pub use holes::Fit;
pub(super) use holes::{GRAIN, Holes};
pub(super) use pages::{LARGEST_SLOT, Pages};
pub(super) use slots::{Grid, Slots};

/// The end of a list.
const NONE: Address = 0;

const WORD: usize = size_of::<usize>();

/// A way to place blocks that are freed in any order, by address alone.
pub(super) trait Placement {
    fn place(&mut self, records: Records<'_>, layout: Layout) -> Option<Address>;

    fn free(&mut self, records: Records<'_>, block: Address);

    /// Makes `block` hold `size` bytes where it is, if it can. A shrink always can.
    fn resize(&mut self, records: Records<'_>, block: Address, size: usize) -> bool;

    /// The bytes that `block` can hold.
    fn usable_size(&self, records: Records<'_>, block: Address) -> usize;

    fn used_bytes(&self) -> usize;

    /// Walks every record.
    fn check(&self, records: Records<'_>) -> Result<(), CheckError>;
}

fn ensure(holds: bool, address: Address) -> Result<(), CheckError> {
    holds.then_some(()).ok_or(CheckError::Header { address })
}

/// A doubly linked list whose nodes begin with two words: the next node and the previous one.
#[derive(Clone, Copy)]
struct List {
    head: Address,
}

impl List {
    const EMPTY: Self = Self { head: NONE };

    #[inline]
    fn push(&mut self, records: Records<'_>, node: Address) {
        records.write(node, [self.head, NONE]);
        if self.head != NONE {
            records.write(self.head + WORD, node);
        }
        self.head = node;
    }

    #[inline]
    fn remove(&mut self, records: Records<'_>, node: Address) {
        let [next, previous]: [Address; 2] = records.read(node);
        if next != NONE {
            records.write(next + WORD, previous);
        }
        match previous {
            NONE => self.head = next,
            _ => records.write(previous, next),
        }
    }

    /// Counts the nodes, and follows no link that `check_node` has not passed. A circle shows as a
    /// wrong back link.
    fn check(
        self,
        records: Records<'_>,
        check_node: impl Fn(Address) -> Result<(), CheckError>,
    ) -> Result<usize, CheckError> {
        let (mut node, mut previous, mut count) = (self.head, NONE, 0);
        while node != NONE {
            check_node(node)?;
            let [next, back]: [Address; 2] = records.read(node);
            ensure(back == previous, node)?;
            (previous, node, count) = (node, next, count + 1);
        }
        Ok(count)
    }
}
