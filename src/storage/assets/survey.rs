//! Works out from a map of the heap what evicting could achieve, before anything is evicted.

#![forbid(unsafe_code)]

use core::ops::Range;
use std::vec::Vec;

use super::order::Slot;
use crate::fallible::try_collect;
use crate::space::UNIT;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// It can be evicted.
    Idle(Slot),
    /// Its bytes are as good as free: it is the block that grows, or it goes with its last reader.
    Vacating,
    /// It can be moved, to a multiple of its alignment.
    Held { align: usize },
    /// It can be neither.
    Wall,
}

/// A block. A map is a run of these in address order, with free bytes between them. Its first and its
/// last are walls, which may have no length.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) range: Range<usize>,
    pub(super) role: Role,
}

impl Piece {
    pub(super) fn edge(at: usize) -> Self {
        Self {
            range: at..at,
            role: Role::Wall,
        }
    }

    fn is_wall(&self, reach: usize) -> bool {
        match self.role {
            Role::Held { .. } => self.range.len() > reach,
            role => role == Role::Wall,
        }
    }
}

/// The free range that is wanted.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) bytes: usize,
    pub(super) align: usize,
}

impl Wanted {
    /// The bytes of `range` that lie above its first aligned address.
    fn usable(self, range: Range<usize>) -> usize {
        (range.end).saturating_sub(range.start.next_multiple_of(self.align))
    }

    /// Whether evicting, and sliding the held blocks of up to `reach` bytes down, gives the range
    /// between some two walls.
    pub(super) fn fits_a_stretch(self, map: impl IntoIterator<Item = Piece>, reach: usize) -> bool {
        let slid = |floor: usize, len, align| floor.next_multiple_of(align) + len;
        gathered(map, reach, slid).any(|range| self.usable(range) >= self.bytes)
    }

    /// The most bytes that such a stretch has beyond the range, in whatever order its blocks lie. It
    /// stops reading the map once it has found `enough`.
    pub(super) fn margin(
        self,
        map: impl IntoIterator<Item = Piece>,
        reach: usize,
        enough: usize,
    ) -> usize {
        let padded = |floor: usize, len, align: usize| floor + len + align.saturating_sub(UNIT);
        let mut most = 0;
        for range in gathered(map, reach, padded) {
            most = most.max(
                range
                    .len()
                    .saturating_sub(padded(0, self.bytes, self.align)),
            );
            if most >= enough {
                return enough;
            }
        }
        most
    }

    /// The idle assets whose eviction alone gives the range, at the least `cost`.
    pub(super) fn cheapest_window(
        self,
        map: &[Piece],
        cost: impl Fn(Slot) -> f64,
    ) -> Option<Vec<Slot>> {
        let idle = |piece: &Piece| match piece.role {
            Role::Idle(slot) => Some(slot),
            _ => None,
        };
        let cost_of =
            |piece: &Piece| idle(piece).map_or(0.0, |slot| piece.range.len() as f64 * cost(slot));
        let costs = try_collect(map.iter().map(cost_of)).ok()?;
        let (mut best, mut least_cost) = (None, f64::INFINITY);
        // The window lies between the pieces `below` and `above`.
        let (mut below, mut sum) = (0, 0.0);
        for above in 1..map.len() {
            while self.usable(map[below].range.end..map[above].range.start) >= self.bytes {
                if sum < least_cost {
                    (best, least_cost) = (Some(below + 1..above), sum);
                }
                below += 1;
                sum -= costs[below];
            }
            sum += costs[above];
            if map[above].is_wall(0) {
                (below, sum) = (above, 0.0);
            }
        }
        try_collect(map[best?].iter().filter_map(idle)).ok()
    }
}

/// For each piece, the range that sliding would gather just below it. `stack` gives the end of a block
/// of some length and alignment that slides down to a floor.
fn gathered(
    map: impl IntoIterator<Item = Piece>,
    reach: usize,
    stack: impl Fn(usize, usize, usize) -> usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut map = map.into_iter();
    let mut floor = map.next().map_or(0, |bottom| bottom.range.end);
    map.map(move |piece| {
        let below = floor..piece.range.start;
        if piece.is_wall(reach) {
            floor = piece.range.end;
        } else if let Role::Held { align } = piece.role {
            floor = stack(floor, piece.range.len(), align);
        }
        below
    })
}
