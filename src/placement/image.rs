//! A copy of a placement, for a snapshot.

use super::state::Placement;
use super::top::Top;
use crate::defrag::Planner;
use crate::error::Error;
use crate::space::SpaceImage;

pub(crate) struct PlacementImage {
    space: SpaceImage,
    planner: Planner,
    top: Top,
    refusals: u64,
    pinned_refusals: u64,
}

impl PlacementImage {
    /// It is good only for [`take`](Self::take).
    pub(crate) fn blank(placement: &Placement) -> Result<Self, Error> {
        Ok(Self {
            space: SpaceImage::blank(&placement.space)?,
            planner: placement.planner.clone(),
            top: placement.top.clone(),
            refusals: 0,
            pinned_refusals: 0,
        })
    }

    pub(crate) fn take(&mut self, from: &Placement) -> Result<(), Error> {
        (self.planner, self.top, self.refusals) =
            (from.planner.clone(), from.top.clone(), from.refusals);
        self.pinned_refusals = from.pinned_refusals;
        self.space.take(&from.space)
    }

    /// Does all of [`put_back`](Self::put_back) that can fail, and changes nothing.
    pub(crate) fn prepare(&self, placement: &mut Placement) -> Result<(), Error> {
        self.space.prepare(&mut placement.space)
    }

    /// For the placement that it was taken from.
    pub(crate) fn put_back(&self, to: &mut Placement) {
        (to.planner, to.top, to.refusals) = (self.planner.clone(), self.top.clone(), self.refusals);
        to.pinned_refusals = self.pinned_refusals;
        self.space.put_back(&mut to.space);
    }

    pub(crate) fn space(&self) -> &SpaceImage {
        &self.space
    }
}
