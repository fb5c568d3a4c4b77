//! The settings of an offset heap.

use super::heap::{MAX_UNITS, OffsetHeap};
use crate::defrag::{Budget, Goal, Moves};
use crate::error::Error;
use crate::memory::CAN_RESERVE;
use crate::placement::{Placement, Settings};
use crate::space::{Extent, Generations, Granule, Header, Offset, Units};

/// The settings of an [`OffsetHeap`], from [`OffsetHeap::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct OffsetHeapBuilder {
    capacity: u64,
    granule: u64,
    max_blocks: usize,
    goal: Goal,
    alloc_budget: Budget,
    frames_in_flight: u32,
    disjoint_copies: bool,
}

impl OffsetHeap {
    /// The settings of a heap of the offsets from 0 up to `capacity`.
    pub fn builder(capacity: u64) -> OffsetHeapBuilder {
        OffsetHeapBuilder {
            capacity,
            granule: 1,
            max_blocks: match CAN_RESERVE {
                true => 1 << 20,
                false => capacity.clamp(1 << 10, 1 << 20) as usize,
            },
            frames_in_flight: 0,
            disjoint_copies: false,
            goal: Goal::default(),
            alloc_budget: Budget::UNLIMITED,
        }
    }
}

impl OffsetHeapBuilder {
    /// Makes every offset and every copy a multiple of `granule`, a power of two. The default is 1.
    /// A capacity of more than 3 × 2³⁰ granules doubles it until they are fewer. It cannot change later,
    /// so choose one that also covers the capacity to which the heap may grow.
    pub fn granule(mut self, granule: u64) -> Self {
        self.granule = granule;
        self
    }

    /// As [`HeapBuilder::max_blocks`](crate::HeapBuilder::max_blocks). The default is 2²⁰, whose
    /// records take memory only as they are used. Without virtual memory they are allocated at once,
    /// so there the default is the capacity, but at least 2¹⁰ and at most 2²⁰.
    pub fn max_blocks(mut self, max_blocks: usize) -> Self {
        self.max_blocks = max_blocks;
        self
    }

    /// As [`HeapBuilder::goal`](crate::HeapBuilder::goal).
    pub fn goal(mut self, goal: Goal) -> Self {
        self.goal = goal;
        self
    }

    /// As [`HeapBuilder::alloc_budget`](crate::HeapBuilder::alloc_budget).
    pub fn alloc_budget(mut self, budget: Budget) -> Self {
        self.alloc_budget = budget;
        self
    }

    /// How many frames the GPU may be drawing at once. The default is 0, for a
    /// queue that runs in order, as wgpu's does.
    ///
    /// A range that a block leaves is then not written until `frames` more calls of
    /// [`defrag`](OffsetHeap::defrag) have begun. Make that call at the start of each frame, after
    /// you have waited for the fence of the frame that came `frames` earlier. The
    /// copies are [disjoint](Self::disjoint_copies) too, and an allocation never moves a block.
    ///
    /// ```
    /// use reloc_heap::{Budget, Error, OffsetHeap};
    ///
    /// let mut space = OffsetHeap::builder(100).frames_in_flight(2).build()?;
    /// let mesh = space.alloc(100, 1)?;
    /// space.defrag(Budget::ZERO);
    /// space.free(mesh)?;
    /// for _ in 0..2 {
    ///     assert!(matches!(space.alloc(100, 1), Err(Error::InFlight { .. })));
    ///     space.defrag(Budget::ZERO);
    /// }
    /// space.alloc(100, 1)?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn frames_in_flight(mut self, frames: u32) -> Self {
        self.frames_in_flight = frames;
        self
    }

    /// Whether a copy's source and destination must not overlap, so that one command of Vulkan or
    /// Metal carries it out with no scratch buffer. D3D12 needs enhanced barriers for that. The default is `false`.
    ///
    /// A block then moves only to a free range that holds all of it, which takes a little more room.
    pub fn disjoint_copies(mut self, disjoint: bool) -> Self {
        self.disjoint_copies = disjoint;
        self
    }

    /// Reserves the records.
    ///
    /// # Errors
    /// - [`Error::LimitExceeded`] if the capacity is 2⁴⁸ or more, or `max_blocks` more than 2³⁰.
    /// - [`Error::NotPowerOfTwo`] if the granule is none.
    /// - [`Error::SystemMemory`] if the system refuses the records.
    pub fn build(self) -> Result<OffsetHeap, Error> {
        Error::check_wide_limit("a capacity", self.capacity, Header::MAX_SIZE)?;
        Error::check_limit("max_blocks", self.max_blocks, 1 << 30)?;
        Error::check_power_of_two("a granule", self.granule)?;
        Error::check_wide_limit("a granule", self.granule, 1 << 30)?;
        let least = self
            .capacity
            .div_ceil(MAX_UNITS.0.into())
            .next_power_of_two();
        let size = self.granule.max(least);
        let granule = Granule::of(size);
        let may_slide = !self.disjoint_copies && self.frames_in_flight == 0;
        let placement = Placement::new(&Settings {
            extent: Extent::at(Offset(0), Units((self.capacity / size) as u32)),
            most_units: MAX_UNITS,
            limit: Units::MAX,
            slack: None,
            nowhere: Offset(0),
            granule,
            max_blocks: self.max_blocks,
            generations: Generations::from_seed(None),
            frames_in_flight: self.frames_in_flight,
            moves: Moves {
                may_slide,
                in_pieces: true,
            },
            goal: self.goal,
            alloc_budget: self.alloc_budget,
        })?;
        Ok(OffsetHeap::new(placement))
    }
}
