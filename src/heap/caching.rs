//! What a cache needs of a heap, and users do not.

use core::alloc::Layout;
use core::mem::MaybeUninit;

use super::contents::Contents;
use super::state::Heap;
use crate::defrag::{Budget, Need};
use crate::error::Error;
use crate::handle::Handle;
use crate::placement::{Placement, RangePlan};
use crate::space::{Extent, Key, Units};

/// For a cache, which decides what to evict.
pub(crate) trait Caching {
    /// It answers what the cache asks about ranges.
    fn placement(&self) -> &Placement;

    /// For the calls that take no mover, and so leave every block alone.
    fn placement_mut(&mut self) -> &mut Placement;

    /// The longest block that a call with this budget moves whole.
    fn reach(&self, budget: Budget) -> Units;

    /// The most bytes that the blocks may take, which an elastic heap's capacity is not.
    fn limit(&self) -> usize {
        self.placement().limit().bytes()
    }

    fn used_bytes(&self) -> usize {
        self.placement().space().used().bytes()
    }

    /// What the limit leaves.
    fn free_bytes(&self) -> usize {
        self.placement().available().bytes()
    }

    /// What a block takes.
    fn bytes_taken(&self, handle_bits: u64) -> usize;

    /// The range that a new block of `layout` needs, or the one that is `growing` to it. The alignment is
    /// at most [`Heap::MAX_ALIGN`].
    fn need(&self, layout: Layout, growing: Option<Key>) -> Need;

    /// Like [`Heap::resize`], but writes nothing to the new bytes.
    fn resize_uninit(&mut self, block: Handle<[MaybeUninit<u8>]>, len: usize) -> Result<(), Error>;

    /// Has the aids' reports name this line for a live block.
    #[cfg(feature = "debug")]
    fn credit_to(&mut self, handle_bits: u64, line: &'static core::panic::Location<'static>);

    /// As [`Placement::try_moves`].
    fn try_moves(&mut self, need: Need, budget: Budget, spared: Extent);

    /// As [`Placement::follow`].
    fn follow(&mut self, need: Need, plan: RangePlan, evacuee: Option<Key>);
}

impl Caching for Heap {
    fn placement(&self) -> &Placement {
        &self.placement
    }

    fn placement_mut(&mut self) -> &mut Placement {
        &mut self.placement
    }

    fn reach(&self, budget: Budget) -> Units {
        self.placement.reach::<Contents>(budget)
    }

    fn bytes_taken(&self, handle_bits: u64) -> usize {
        (self.resolve_bits(handle_bits))
            .map_or(0, |(key, _)| self.table().extent(key.index).len().bytes())
    }

    fn need(&self, layout: Layout, growing: Option<Key>) -> Need {
        let is_placed = |&key: &Key| {
            self.table()
                .get(key, None)
                .is_some_and(|it| it.header.flags.is_placed())
        };
        Need {
            request: self.request_for(layout),
            growing: growing.filter(is_placed),
        }
    }

    fn resize_uninit(&mut self, block: Handle<[MaybeUninit<u8>]>, len: usize) -> Result<(), Error> {
        let (key, _) = self.resolve(block).ok_or(Error::InvalidHandle)?;
        let refit = self.refit::<[MaybeUninit<u8>]>(key, len)?;
        self.announce_resize(refit);
        Ok(())
    }

    #[cfg(feature = "debug")]
    fn credit_to(&mut self, handle_bits: u64, line: &'static core::panic::Location<'static>) {
        if let Some((key, _)) = self.resolve_bits(handle_bits) {
            self.contents.aids.set_line(key, line);
        }
    }

    fn try_moves(&mut self, need: Need, budget: Budget, spared: Extent) {
        self.placement
            .try_moves(&mut self.contents, need, budget, spared);
    }

    fn follow(&mut self, need: Need, plan: RangePlan, evacuee: Option<Key>) {
        self.placement
            .follow(&mut self.contents, need, plan, evacuee);
    }
}
