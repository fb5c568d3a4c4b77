//! Shadow memory: a sparse copy of what the bytes outside live blocks should hold.
//!
//! Free memory holds links and headers among the fill bytes, so one constant cannot describe it. A
//! copy can, and so a stray write to a link is caught before the link is followed.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::fixed::backing::Address;

const CHUNK: usize = 512;

#[derive(Clone, Default)]
pub(super) struct ExpectedBytes {
    /// Keyed by address over `CHUNK`. `None` is a byte that may hold anything.
    chunks: BTreeMap<usize, Box<[Option<u8>; CHUNK]>>,
}

impl ExpectedBytes {
    /// Expects `byte(address)` at each address of `range`.
    pub(super) fn expect(&mut self, range: Range<Address>, byte: impl Fn(Address) -> u8) {
        for index in chunks_of(&range) {
            let chunk = self.chunks.entry(index);
            let chunk = chunk.or_insert_with(|| Box::new([None; CHUNK]));
            for address in within(index, &range) {
                chunk[address % CHUNK] = Some(byte(address));
            }
        }
    }

    pub(super) fn forget(&mut self, range: Range<Address>) {
        for (&index, chunk) in self.chunks.range_mut(chunks_of(&range)) {
            for address in within(index, &range) {
                chunk[address % CHUNK] = None;
            }
        }
    }

    /// The addresses of `range` that have an expected byte, in order, with that byte.
    pub(super) fn iter(&self, range: Range<Address>) -> impl Iterator<Item = (Address, u8)> {
        let chunks = self.chunks.range(chunks_of(&range));
        chunks.flat_map(move |(&index, chunk)| {
            within(index, &range).filter_map(|address| Some((address, chunk[address % CHUNK]?)))
        })
    }
}

fn chunks_of(range: &Range<Address>) -> Range<usize> {
    range.start / CHUNK..range.end.div_ceil(CHUNK)
}

fn within(chunk: usize, range: &Range<Address>) -> Range<Address> {
    let start = chunk * CHUNK;
    range.start.max(start)..range.end.min(start.saturating_add(CHUNK))
}
