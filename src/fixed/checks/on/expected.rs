//! A run-length map of what the bytes outside live blocks should hold.
//!
//! Free memory holds links and headers among the fill bytes, so one constant cannot describe it. A
//! map can, and so a stray write to a link is caught before the link is followed.

#![forbid(unsafe_code)]

use alloc::collections::BTreeMap;
use core::ops::Bound::{Excluded, Included, Unbounded};
use core::ops::Range;

use crate::fixed::backing::Address;

#[derive(Clone, Copy)]
struct ByteRun {
    start: Address,
    /// The byte at an address is at that address modulo the length. So a run can be split anywhere.
    pattern: [u8; PATTERN_LEN],
}

/// A link fits in one run.
const PATTERN_LEN: usize = 8;

#[derive(Clone, Default)]
pub(super) struct ExpectedBytes {
    /// Keyed by their ends. None is empty or overlaps another, and a byte in none may hold anything.
    runs: BTreeMap<Address, ByteRun>,
}

impl ExpectedBytes {
    pub(super) fn expect_fill(&mut self, range: Range<Address>, byte: u8) {
        self.insert(range, [byte; PATTERN_LEN]);
    }

    pub(super) fn expect_record(&mut self, at: Address, record: &[u8]) {
        for (part, start) in record.chunks(PATTERN_LEN).zip((at..).step_by(PATTERN_LEN)) {
            let mut pattern = [0; PATTERN_LEN];
            pattern[..part.len()].copy_from_slice(part);
            pattern.rotate_right(start % PATTERN_LEN);
            self.insert(start..start + part.len(), pattern);
        }
    }

    pub(super) fn forget(&mut self, Range { start, end }: Range<Address>) {
        self.split_at(start);
        self.split_at(end);
        (self
            .runs
            .extract_if((Excluded(start), Included(end)), |_, _| true))
        .for_each(drop);
    }

    /// The parts of `range` that have an expected byte, in order, with that byte.
    pub(super) fn runs_in(
        &self,
        range: Range<Address>,
    ) -> impl Iterator<Item = (Range<Address>, u8)> {
        (self.runs.range((Excluded(range.start), Unbounded)))
            .map(move |(&end, run)| (run.start.max(range.start)..end.min(range.end), run.pattern))
            .take_while(|(part, _)| !part.is_empty())
            .flat_map(|(part, pattern)| {
                let is_fill = pattern == [pattern[0]; PATTERN_LEN];
                let len = if is_fill { part.len() } else { 1 };
                (part.step_by(len)).map(move |at| (at..at + len, pattern[at % PATTERN_LEN]))
            })
    }

    fn insert(&mut self, Range { start, end }: Range<Address>, pattern: [u8; PATTERN_LEN]) {
        if start < end {
            self.forget(start..end);
            self.runs.insert(end, ByteRun { start, pattern });
        }
    }

    fn split_at(&mut self, address: Address) {
        if let Some((_, above)) = self.runs.range_mut((Excluded(address), Unbounded)).next()
            && above.start < address
        {
            let below = *above;
            above.start = address;
            self.runs.insert(address, below);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_say_what_a_copy_of_each_byte_would() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut map, mut copy) = (ExpectedBytes::default(), [None; 40]);
        let any_range = |rng: &mut fastrand::Rng| {
            let start = rng.usize(..=40);
            start..rng.usize(start..=40)
        };
        for _ in 0..5000 {
            let (range, byte) = (any_range(&mut rng), rng.u8(..));
            match rng.u8(..3) {
                0 => {
                    copy[range.clone()].fill(None);
                    map.forget(range);
                }
                1 => {
                    copy[range.clone()].fill(Some(byte));
                    map.expect_fill(range, byte);
                }
                _ => {
                    let record = alloc::vec::Vec::from_iter(range.clone().map(|_| rng.u8(..)));
                    map.expect_record(range.start, &record);
                    range
                        .zip(record)
                        .for_each(|(at, byte)| copy[at] = Some(byte));
                }
            }
            let asked = any_range(&mut rng);
            let found =
                (map.runs_in(asked.clone())).flat_map(|(run, byte)| run.map(move |at| (at, byte)));
            assert!(found.eq(asked.filter_map(|at| Some((at, copy[at]?)))));
        }
    }
}
