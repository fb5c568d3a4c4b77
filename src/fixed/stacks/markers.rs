//! Markers, and the chain of records that tells a live one from a stale one.
//!
//! A height alone cannot: a stack that was rewound past a marker may have grown past it again. So
//! each marker pushes a record, which goes when the stack is rewound past it.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;

use super::direction::Direction;
use crate::check::CheckError;
use crate::fixed::backing::{Address, NONE, Records};
use crate::fixed::stamp::Stamp;

/// A saved point in a stack. `rewind` frees everything that was allocated after it.
///
/// A marker can be used again and again, until the stack is rewound to an older marker or emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Marker {
    stack: Stamp,
    serial: u64,
}

/// The serial number of a marker, and the address of the record before it.
type MarkerRecord = [u64; 2];
pub(super) const RECORD: Layout = Layout::new::<[u8; size_of::<MarkerRecord>()]>();

pub(super) struct Markers {
    stack: Stamp,
    issued: Cell<u64>,
    /// The address of each side's newest record.
    newest: [Cell<Address>; 2],
}

impl Markers {
    pub(super) fn new() -> Self {
        Self {
            stack: Stamp::unique(),
            issued: Cell::new(0),
            newest: [const { Cell::new(NONE) }; 2],
        }
    }

    #[inline]
    pub(super) fn forget(&self, side: Direction) {
        self.newest[side as usize].set(NONE);
    }

    /// The newest marker, if it marks `height`.
    pub(super) fn newest_at(
        &self,
        records: Records<'_>,
        side: Direction,
        height: Address,
    ) -> Option<Marker> {
        let (stack, at) = (self.stack, self.newest[side as usize].get());
        (at != NONE && height_after(side, at) == height).then(|| {
            let (serial, _) = read(records, at);
            Marker { stack, serial }
        })
    }

    /// A new marker, whose record goes in the bytes that were just pushed at `at`.
    pub(super) fn add(&self, records: Records<'_>, side: Direction, at: Address) -> Marker {
        let (stack, serial) = (self.stack, self.issued.replace(self.issued.get() + 1));
        let previous = self.newest[side as usize].replace(at);
        records.write::<MarkerRecord>(at, [serial, previous as u64]);
        Marker { stack, serial }
    }

    /// If `marker` is live, forgets those that are newer and returns the height that it marks.
    pub(super) fn return_to(
        &self,
        records: Records<'_>,
        side: Direction,
        marker: Marker,
    ) -> Option<Address> {
        let mut at = self.newest[side as usize].get();
        while at != NONE && marker.stack == self.stack {
            let (serial, previous) = read(records, at);
            if serial == marker.serial {
                self.newest[side as usize].set(at);
                return Some(height_after(side, at));
            }
            at = previous;
        }
        None
    }

    /// Checks that the records lie in order in `taken`.
    pub(super) fn check(
        &self,
        records: Records<'_>,
        side: Direction,
        mut taken: Range<Address>,
    ) -> Result<(), CheckError> {
        let (mut at, mut address) = (self.newest[side as usize].get(), side.head(&taken));
        while at != NONE {
            if !taken.contains(&at) || taken.end - at < RECORD.size() {
                return Err(CheckError::Header { address });
            }
            taken = side.between(side.foot(&taken), side.foot(&(at..at + RECORD.size())));
            (address, at) = (at, read(records, at).1);
        }
        Ok(())
    }
}

fn read(records: Records<'_>, at: Address) -> (u64, Address) {
    let [serial, previous]: MarkerRecord = records.read(at);
    (serial, previous as Address)
}

/// The height of a side just after the record at `at` was pushed.
fn height_after(side: Direction, at: Address) -> Address {
    side.head(&(at..at + RECORD.size()))
}
