//! Lengthens the free ranges by [gathering](super::gather), where a block leaves no ghost.
//!
//! That needs no search, and fills only the holes that are worth less than what it joins. So it is
//! cheaper than a window and leaves more behind, but it gets stuck where blocks would have to slide.

use super::gather::{Gathering, Heading, Outcome};
use super::meter::Paused;
use super::ranges::{Hop, NoGhosts};
use super::work::Work;
use crate::space::{BlockId, Mark, Request, Units};

#[derive(Clone)]
pub(super) struct Joining {
    gathering: Gathering,
    /// The space's revision at the last pause.
    revision: u64,
    /// The block that it last sent on its way.
    hopper: BlockId,
}

impl Joining {
    pub(super) const fn new() -> Self {
        Self {
            gathering: Gathering::new().unfenced(),
            revision: 0,
            hopper: BlockId::NONE,
        }
    }

    /// Hops until a hole is as long as `wanted`, or no hop helps. It keeps a hole of `spared`.
    pub(super) fn advance(
        &mut self,
        work: &mut Work<'_>,
        wanted: Units,
        spared: Units,
        heading: Heading,
    ) -> Paused<()> {
        if work.copier.copying() != Some(self.hopper) {
            work.copier.give_way(work.space, work.meter);
        }
        work.finish_copy()?;
        // Another job may have used the marks.
        let has_marks = work.space.mark(Mark::WindowLow) == work.space.mark(Mark::WindowHigh);
        if self.revision != work.space.revision() || !has_marks {
            self.gathering.restart();
        }
        let outcome = self.hop(work, Request::unaligned(wanted), spared, heading);
        self.revision = work.space.revision();
        outcome
    }

    /// Gives up its own copy in pieces.
    pub(super) fn stop(&mut self, work: &mut Work<'_>) {
        if work.copier.copying() == Some(core::mem::replace(&mut self.hopper, BlockId::NONE)) {
            work.copier.cancel(work.space);
        }
    }

    fn hop(
        &mut self,
        work: &mut Work<'_>,
        wanted: Request,
        spared: Units,
        heading: Heading,
    ) -> Paused<()> {
        while let Outcome::Hop(Hop { block, spot }) = self
            .gathering
            .next(work, &NoGhosts, wanted, spared, heading)?
        {
            let before = work.space[block];
            self.hopper = block;
            work.relocate(block, spot)?;
            if work.space[block].start == before.start {
                // It balked, and the next one may do so too.
                break;
            }
            let owner = match work.space.hole_after(block).overlaps(before.extent()) {
                true => block,
                false => before.prev,
            };
            self.gathering.note_hop(work.space, block, owner);
        }
        self.gathering.restart();
        self.hopper = BlockId::NONE;
        Ok(())
    }
}
