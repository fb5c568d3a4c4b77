//! The gaps that the bubble had to leave, and why.

use super::diagnosis::Cause;
use crate::space::{BlockId, Space, Units};

/// It covers the last round, and the mending since.
#[derive(Clone)]
pub(super) struct Leftovers {
    /// The last block that kept a gap below it.
    wall: Option<BlockId>,
    /// A move was passed up to spare a free range.
    pub(super) held_back: bool,
    /// The shortest block met that the budget could not move whole.
    pub(super) too_long: Units,
    /// The longest block that would have to slide for the gaps below long blocks to close.
    longest: Units,
    is_behind_long_block: bool,
    /// The last wall stayed because its padding would have shortened a spared range.
    is_for_padding: bool,
}

impl Leftovers {
    pub(super) const NONE: Self = Self {
        wall: None,
        held_back: false,
        too_long: Units::MAX,
        longest: Units::ZERO,
        is_behind_long_block: false,
        is_for_padding: false,
    };

    pub(super) fn had_gap(&self) -> bool {
        self.wall.is_some()
    }

    /// Whether a gap is sure to be there still.
    pub(super) fn has_gap(&self, space: &Space) -> bool {
        self.wall
            .is_some_and(|id| space.is_placed(id) && space.has_gap_after(space[id].prev))
    }

    /// Notes a gap that stays because of the block `wall` above it.
    pub(super) fn note_gap(&mut self, wall: BlockId, cause: Cause) {
        (self.wall, self.is_for_padding) = (Some(wall), cause == Cause::Alignment);
        self.held_back |= self.is_for_padding;
        self.is_behind_long_block = matches!(cause, Cause::Length(_));
        if let Cause::Length(len) = cause {
            self.longest = self.longest.max(len);
        }
    }

    /// Notes a block that has no gap below it.
    #[inline]
    pub(super) fn note_packed(&mut self, space: &Space, id: BlockId) {
        if self.is_behind_long_block {
            self.is_behind_long_block = space[id].is_movable();
            if self.is_behind_long_block {
                self.longest = self.longest.max(space[id].len());
            }
        }
    }

    /// A larger budget comes first, since it is the easier cure.
    pub(super) fn cause(&self) -> Cause {
        match self.wall {
            Some(_) if self.longest == Units::ZERO && self.is_for_padding => Cause::Alignment,
            Some(id) if self.longest == Units::ZERO => Cause::Pin(id),
            _ => Cause::Length(self.longest),
        }
    }
}
