//! A run-length map of what the bytes outside live blocks should hold.
//!
//! Free memory holds links and headers among the fill bytes, so one constant cannot describe it. A
//! map can, and so a stray write to a link is caught before the link is followed.

#![forbid(unsafe_code)]

use alloc::collections::BTreeMap;
use core::ops::Range;

use crate::fixed::backing::Address;

#[derive(Clone, Copy)]
struct ByteRun {
    start: Address,
    byte: u8,
}

#[derive(Clone, Default)]
pub(super) struct ExpectedBytes {
    /// Keyed by their ends. None is empty or overlaps another, and a byte in none may hold anything.
    runs: BTreeMap<Address, ByteRun>,
}

impl ExpectedBytes {
    pub(super) fn expect(&mut self, Range { start, end }: Range<Address>, byte: u8) {
        if start < end {
            self.forget(start..end);
            self.runs.insert(end, ByteRun { start, byte });
        }
    }

    pub(super) fn forget(&mut self, range: Range<Address>) {
        self.split_at(range.start);
        self.split_at(range.end);
        (self
            .runs
            .extract_if(range.start + 1..range.end + 1, |_, _| true))
        .for_each(drop);
    }

    /// The parts of `range` that have an expected byte, in order, with that byte.
    pub(super) fn runs_in(
        &self,
        range: Range<Address>,
    ) -> impl Iterator<Item = (Range<Address>, u8)> {
        let runs = self.runs.range(range.start + 1..);
        runs.map(move |(&end, run)| (run.start.max(range.start)..end.min(range.end), run.byte))
            .take_while(|(part, _)| !part.is_empty())
    }

    fn split_at(&mut self, address: Address) {
        if let Some((_, above)) = self.runs.range_mut(address + 1..).next()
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
            let (range, byte) = (any_range(&mut rng), rng.bool().then(|| rng.u8(..)));
            copy[range.clone()].fill(byte);
            match byte {
                Some(byte) => map.expect(range, byte),
                None => map.forget(range),
            }
            let asked = any_range(&mut rng);
            let found =
                (map.runs_in(asked.clone())).flat_map(|(run, byte)| run.map(move |at| (at, byte)));
            assert!(found.eq(asked.filter_map(|at| Some((at, copy[at]?)))));
        }
    }
}
