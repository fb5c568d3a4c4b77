//! Packs blocks from the bottom up, for a restore and for a change of capacity. Each takes the best fit among the
//! gaps that alignment and pins have left, or else goes on top.

use super::sorted_set::SortedSet;
use crate::error::Error;
use crate::space::{Extent, Node, Offset, Request};

/// A block tries so many gaps that may lack room for its padding.
const DOUBTFUL_GAPS: usize = 8;

/// Positions and lengths are in units. They may pass what an offset can hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Vacancy {
    len: u64,
    start: u64,
    below: Node,
}

pub(super) struct Packer {
    gaps: SortedSet<Vacancy>,
    top: u64,
    highest: Node,
}

impl Packer {
    pub(super) fn new(bottom: Offset) -> Self {
        Self {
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
        let (len, slack) = (u64::from(request.len.0), u64::from(request.align.slack().0));
        let from = |len| {
            let (start, below) = (0, Node::EDGE);
            self.gaps.iter_from(Vacancy { len, start, below })
        };
        let mut candidates = from(len)
            .take(DOUBTFUL_GAPS)
            .chain(from(len + slack).take(1));
        let fits = |gap: &Vacancy| range_from(gap.start, request).1 <= gap.start + gap.len;
        let found = candidates.find(fits);
        drop(candidates);
        let Some(gap) = found else {
            let ((start, end), below) = (range_from(self.top, request), self.highest);
            return self.put_on_top(start, end, node).map(|()| (start, below));
        };
        let (start, end) = range_from(gap.start, request);
        self.gaps.remove(gap);
        self.add_gap(gap.start, start, gap.below)?;
        self.add_gap(end, gap.start + gap.len, node)?;
        Ok((start, gap.below))
    }

    /// Leaves a block where it is, which is above all so far.
    pub(super) fn keep(&mut self, range: Extent, node: Node) -> Result<(), Error> {
        self.put_on_top(range.start.0.into(), range.end.0.into(), node)
    }

    fn put_on_top(&mut self, start: u64, end: u64, node: Node) -> Result<(), Error> {
        self.add_gap(self.top, start, self.highest)?;
        (self.top, self.highest) = (end, node);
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
