//! Markers, and the chain of records that tells a live one from a stale one.
//!
//! A height alone cannot: a stack that was rewound past a marker may have grown past it again. So
//! each marker pushes a record, which goes when the stack is rewound past it.

use core::alloc::Layout;
use core::cell::Cell;

use super::bump::{Side, Top};
use crate::check::CheckError;
use crate::error::Error;
use crate::fixed::backing::{Address, Records};
use crate::fixed::stamp::Stamp;

/// A point in a stack to rewind to, as often as needed, until the stack is rewound past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Marker {
    stack: Stamp,
    serial: u64,
}

/// The serial number of a marker, and the address of the record before it.
type Record = [u64; 2];
const RECORD: Layout = Layout::new::<[u8; size_of::<Record>()]>();
const NONE: Address = 0;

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
    pub(super) fn forget(&self, side: Side) {
        self.newest[side as usize].set(NONE);
    }
}

impl<'a> Top<'a> {
    fn records(self) -> Records<'a> {
        // SAFETY: this file writes only bytes that it pushed, and reads only the chain.
        unsafe { self.bump.backing.records() }
    }

    fn newest_record(self) -> &'a Cell<Address> {
        &self.bump.markers.newest[self.side as usize]
    }

    fn read_record(self, at: Address) -> (u64, Address) {
        let [serial, previous]: Record = self.records().read(at);
        (serial, previous as Address)
    }

    /// The height of this side just after the record at `at` was pushed.
    fn height_after(self, at: Address) -> Address {
        match self.side {
            Side::Low => at + RECORD.size(),
            Side::High => at,
        }
    }

    pub(super) fn marker(self) -> Result<Marker, Error> {
        let (markers, newest) = (&self.bump.markers, self.newest_record().get());
        let stack = markers.stack;
        if newest != NONE && self.height_after(newest) == self.height() {
            let (serial, _) = self.read_record(newest);
            return Ok(Marker { stack, serial });
        }
        let at = (self.push(RECORD)).ok_or_else(|| self.bump.refuse(RECORD))?;
        let serial = markers.issued.replace(markers.issued.get() + 1);
        self.records().write::<Record>(at, [serial, newest as u64]);
        self.newest_record().set(at);
        Ok(Marker { stack, serial })
    }

    /// # Safety
    /// Nobody uses a block of this side.
    pub(super) unsafe fn rewind(self, marker: Marker) -> Result<(), Error> {
        let mut at = self.newest_record().get();
        while at != NONE && marker.stack == self.bump.markers.stack {
            let (serial, previous) = self.read_record(at);
            if serial == marker.serial {
                self.newest_record().set(at);
                // SAFETY: the side was this high when the record was pushed.
                unsafe { self.pop_to(self.height_after(at)) };
                return Ok(());
            }
            at = previous;
        }
        Err(Error::InvalidMarker)
    }

    pub(super) fn check_markers(self) -> Result<(), CheckError> {
        let range = self.bump.backing.range();
        let mut taken = match self.side {
            Side::Low => range.start..self.height(),
            Side::High => self.height()..range.end,
        };
        let (mut at, mut linked_from) = (self.newest_record().get(), self.height());
        while at != NONE {
            if !taken.contains(&at) || taken.end - at < RECORD.size() {
                return Err(CheckError::Header {
                    address: linked_from,
                });
            }
            match self.side {
                Side::Low => taken.end = at,
                Side::High => taken.start = at + RECORD.size(),
            }
            (linked_from, at) = (at, self.read_record(at).1);
        }
        Ok(())
    }
}
