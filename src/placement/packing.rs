//! Packs blocks from the bottom up, for a restore and for a change of capacity. Each goes into the best-fitting gap that
//! an earlier one has left, or else on top. So none goes higher than it would if all kept their order.

use super::sorted_set::SortedSet;
use crate::error::Error;
use crate::space::{Extent, Node, Offset, Request};

/// A best fit gives up after so many gaps that lack room for its padding.
const GAPS_TRIED: usize = 8;

/// Which gap a block takes. Each packs some layouts that the other cannot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GapChoice {
    /// The shortest that holds it, padding included.
    BestFit,
    /// The longest of those below the blocks that stay.
    WorstFit,
}

/// Positions and lengths are in units. They may pass what an offset can hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Vacancy {
    len: u64,
    start: u64,
    below: Node,
}

pub(super) struct Packer {
    choice: GapChoice,
    gaps: SortedSet<Vacancy>,
    top: u64,
    highest: Node,
}

impl Packer {
    pub(super) fn new(bottom: Offset, choice: GapChoice) -> Self {
        Self {
            choice,
            gaps: SortedSet::new(),
            top: bottom.0.into(),
            highest: Node::EDGE,
        }
    }

    /// Where the highest block ends.
    pub(super) fn top(&self) -> u64 {
        self.top
    }

    /// Returns where a block of some length starts, and the node that is below it by then.
    pub(super) fn place(&mut self, request: Request, node: Node) -> Result<(u64, Node), Error> {
        let (len, start, below) = (request.len.0.into(), 0, Node::EDGE);
        let fits = |gap: &Vacancy| range_from(gap.start, request).1 <= gap.start + gap.len;
        let found = match self.choice {
            GapChoice::BestFit => {
                let long_enough = self.gaps.iter_from(Vacancy { len, start, below });
                long_enough.take(GAPS_TRIED).find(fits)
            }
            GapChoice::WorstFit => self.gaps.last().filter(fits),
        };
        let (low, below) = found.map_or((self.top, self.highest), |gap| (gap.start, gap.below));
        let (start, end) = range_from(low, request);
        match found {
            Some(gap) => {
                self.gaps.remove(gap);
                self.add_gap(end, gap.start + gap.len, node)?;
            }
            None => (self.top, self.highest) = (end, node),
        }
        if self.choice == GapChoice::BestFit {
            self.add_gap(low, start, below)?;
        }
        Ok((start, below))
    }

    /// Leaves a block where it is, which is above all so far.
    pub(super) fn keep(&mut self, range: Extent, node: Node) -> Result<(), Error> {
        self.add_gap(self.top, range.start.0.into(), self.highest)?;
        (self.top, self.highest) = (range.end.0.into(), node);
        Ok(())
    }

    fn add_gap(&mut self, start: u64, end: u64, below: Node) -> Result<(), Error> {
        match end - start {
            0 => Ok(()),
            len => self.gaps.insert(Vacancy { len, start, below }),
        }
    }
}

/// The start and end of a block that lies as low as it can from `lowest` up.
pub(super) fn range_from(lowest: u64, request: Request) -> (u64, u64) {
    let start = lowest.next_multiple_of(request.align.units().0.into());
    (start, start + u64::from(request.len.0))
}
