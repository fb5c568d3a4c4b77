//! Finds the hole for a request.

use core::iter;

use super::Space;
use super::bins::{Bins, Class};
use super::record::BlockId;
use super::units::{Align, Extent, Offset, Request, Units};

/// A bounded search gives up on a class after this many holes,
const LOOKS_PER_CLASS: usize = 4;
/// leaves the classes that may lack room for padding after this many classes,
const DOUBTFUL_CLASSES: usize = 4;
/// and ends after this many.
const CLASSES_SEARCHED: usize = 16;

/// A position inside a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spot {
    /// The block below the hole.
    pub(crate) owner: BlockId,
    pub(crate) start: Offset,
}

impl Spot {
    #[inline]
    pub(crate) fn follows_reservation(self) -> bool {
        self.owner == BlockId::RESERVATION
    }
}

impl Space {
    /// Where `request` would lie in the hole after `owner`.
    #[inline]
    pub(crate) fn spot_after(&self, owner: BlockId, request: Request) -> Option<Spot> {
        Some(Spot {
            owner,
            start: self.hole_after(owner).fit(request)?,
        })
    }

    /// A near-best fit outside the fence, in O(1).
    #[inline(always)]
    pub(crate) fn find(&self, request: Request) -> Option<Spot> {
        if request.align != Align::UNIT {
            return self.find_aligned(request);
        }
        let class = self
            .bins
            .first_from(self.bins.least_class_for(request.len))?;
        let fits = |&owner: &BlockId| self.hole_after(owner).len() >= request.len;
        let near = self
            .bins
            .owners(&self.records, class)
            .take(LOOKS_PER_CLASS)
            .find(fits);
        let above = || {
            Some(Bins::front(
                &self.records,
                self.bins.first_from(class.next())?,
            ))
        };
        let owner = near.or_else(above)?;
        let hole = self.hole_after(owner);
        if hole.overlaps(self.fence) {
            return self.find_past_the_first(request);
        }
        let start = hole.start;
        Some(Spot { owner, start })
    }

    /// Where most blocks have the alignment of `request`, a hole ends at a multiple of it. So the
    /// first hole of the rounded length fits.
    #[inline(always)]
    fn find_aligned(&self, request: Request) -> Option<Spot> {
        let rounded = Units(request.padded_len().0 & !request.align.slack().0);
        if let Some(class) = self.bins.first_from(self.bins.least_class_for(rounded))
            && let Some(spot) = self.spot_after(Bins::front(&self.records, class), request)
            && !self.hole_after(spot.owner).overlaps(self.fence)
        {
            return Some(spot);
        }
        self.find_past_the_first(request)
    }

    #[inline(never)]
    fn find_past_the_first(&self, request: Request) -> Option<Spot> {
        self.find_where(request, |_, hole| !hole.overlaps(self.fence))
    }

    /// A near-best fit among the holes that `accept` takes, in O(1).
    #[inline]
    pub(crate) fn find_where(
        &self,
        request: Request,
        accept: impl Fn(BlockId, Extent) -> bool,
    ) -> Option<Spot> {
        let mut least = Class::of(request.len);
        for searched in 0..CLASSES_SEARCHED {
            if searched == DOUBTFUL_CLASSES {
                least = least.max(Class::of(request.padded_len()).next());
            }
            let class = self.bins.first_from(least)?;
            for owner in self.bins.owners(&self.records, class).take(LOOKS_PER_CLASS) {
                let hole = self.hole_after(owner);
                if let Some(start) = hole.fit(request)
                    && accept(owner, hole)
                {
                    return Some(Spot { owner, start });
                }
            }
            least = class.next();
        }
        None
    }

    /// The owners of a few holes of each class from that of `least` to that of `most`, ascending.
    #[inline]
    pub(crate) fn holes_between(&self, least: Units, most: Units) -> impl Iterator<Item = BlockId> {
        let first = self.bins.first_from(self.bins.least_class_for(least));
        iter::successors(first, |class| self.bins.first_from(class.next()))
            .take_while(move |&class| class <= Class::of(most))
            .take(CLASSES_SEARCHED)
            .flat_map(|class| self.bins.owners(&self.records, class).take(LOOKS_PER_CLASS))
    }

    /// A fit if any hole has one, fenced or not. Only when no hole is surely long enough does it
    /// walk those that might be.
    pub(crate) fn find_anywhere(&self, request: Request) -> Option<Spot> {
        self.find_where(request, |_, _| true).or_else(|| {
            let least = Class::of(request.len);
            self.bins
                .descending()
                .take_while(|&class| class >= least)
                .filter(|&class| self.bins.longest(&self.records, class) >= request.len)
                .flat_map(|class| self.bins.owners(&self.records, class))
                .find_map(|owner| self.spot_after(owner, request))
        })
    }

    /// Where the block `id` would start at the length `len`, using only the holes beside it.
    /// It stays where it is if it can.
    pub(crate) fn fit_in_place(&self, id: BlockId, len: Units) -> Option<Offset> {
        let block = &self[id];
        let end = self[block.next].start;
        if end - block.start >= len {
            return Some(block.start);
        }
        Extent {
            start: self[block.prev].end,
            end,
        }
        .fit(Request {
            len,
            align: block.align,
        })
    }

    /// The owners of the holes, longest class first.
    pub(crate) fn holes_by_size(&self) -> impl Iterator<Item = BlockId> {
        self.bins
            .descending()
            .flat_map(|class| self.bins.owners(&self.records, class))
    }
}
