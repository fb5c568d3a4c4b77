//! The calls that move an offset heap's blocks, and those that tell of the moves.

use alloc::vec::Vec;
use core::ops::Range;

use super::copies::{Copies, OffsetCopy};
use super::handle::OffsetHandle;
use super::heap::{MAX_UNITS, OffsetHeap, header_for, range_in};
use crate::defrag::{Budget, Report};
use crate::error::{Error, GRANULES, Obstacle};
use crate::fallible::try_vec;
use crate::placement::{Event, Placement};
use crate::space::{Extent, Header, Offset, Units};

/// Moving blocks.
impl OffsetHeap {
    /// Ends a frame, and plans moves as [`Heap::defrag`](crate::Heap::defrag) does.
    ///
    /// The budget's bytes are in the unit of the offsets, and limit what the new copies add up to.
    /// A time limits only the planning, since the heap cannot know what a copy will take.
    ///
    /// With frames in flight, call it once in every frame, if need be with [`Budget::ZERO`]. The
    /// status is then `InProgress` for as long as the goal waits for a frame to end.
    pub fn defrag(&mut self, budget: Budget) -> Report {
        self.journal.note(Event::Tick);
        self.within(budget, |placement, copies, budget| {
            placement.tick(copies, budget)
        })
    }

    /// As [`Heap::make_room`](crate::Heap::make_room). It does not end a frame, so with frames in
    /// flight the room is there only after some calls of [`defrag`](Self::defrag).
    pub fn make_room(&mut self, size: u64, align: u64, budget: Budget) -> Report {
        let Ok(align) = self.align_of(align) else {
            return Report::blocked(Obstacle::Alignment);
        };
        let request = header_for(size, align).request(self.copies.granule);
        self.within(budget, |placement, copies, budget| {
            placement.make_room(copies, request, budget)
        })
    }

    /// As [`Heap::compact`](crate::Heap::compact). With frames in flight it moves what can move in
    /// this frame, and is `InProgress` if the rest has to wait.
    pub fn compact(&mut self) -> Report {
        match self.obstacle() {
            Some(obstacle) => Report::blocked(obstacle),
            None => self.placement.compact(&mut self.copies),
        }
    }

    /// The copies since the last call. Carry them out in order, before the next write to the memory
    /// and before the next read at a new offset.
    ///
    /// Those that the iterator does not reach stay for the next call. While 16,384 or more wait,
    /// the heap moves nothing: ticks are `Blocked`, and a call that may need a move is refused with
    /// [`Error::UntakenCopies`].
    pub fn take_copies(&mut self) -> impl ExactSizeIterator<Item = OffsetCopy> {
        self.copies.take()
    }

    /// The live blocks whose ranges have got a new start since the last call, each once and with
    /// the range that it has now. Use it to patch what holds offsets, such as draw commands.
    ///
    /// Those that the iterator does not reach stay for the next call. You need never call it.
    ///
    /// ```
    /// # let mut space = reloc_heap::OffsetHeap::builder(100).build()?;
    /// let (first, second) = (space.alloc(10, 1)?, space.alloc(20, 1)?);
    /// space.free(first)?;
    /// space.compact();
    /// assert!(space.take_moved().eq([(second, 0..20)]));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn take_moved(&mut self) -> impl Iterator<Item = (OffsetHandle, Range<u64>)> {
        let table = self.placement.table();
        core::iter::from_fn(|| self.copies.moved.take())
            .filter_map(move |handle| Some((handle, range_in(table, handle)?)))
    }

    /// Moves the heap to memory of another capacity, and returns the copies **from the old memory
    /// to the new**. They are not listed by [`take_copies`](Self::take_copies).
    ///
    /// If the new capacity holds the highest block, as it does in any growth, every offset stays,
    /// and memory that grows in place needs no copy. Otherwise the blocks are packed around the
    /// pins, and [`take_moved`](Self::take_moved) lists those with new offsets.
    ///
    /// With frames in flight, keep the old memory until they have ended.
    ///
    /// ```
    /// use reloc_heap::{OffsetCopy, OffsetHeap};
    ///
    /// let mut space = OffsetHeap::builder(100).build()?;
    /// let (first, second) = (space.alloc(60, 1)?, space.alloc(30, 1)?);
    /// space.free(first)?;
    /// let copies = space.set_capacity(40)?;
    /// assert!(copies.eq([OffsetCopy { from: 60, to: 0, len: 30 }]));
    /// assert_eq!(space.range(second), Some(0..30));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// - [`Error::UntakenCopies`] if any copy is waiting, since it belongs to the old memory.
    /// - [`Error::OutOfMemory`] if the blocks do not fit, and [`Error::Pinned`] if a pin lies above.
    /// - [`Error::LimitExceeded`] for more than 3 × 2³⁰ granules.
    /// - [`Error::SystemMemory`] if the system refuses the list of copies. Nothing has changed then.
    pub fn set_capacity(
        &mut self,
        capacity: u64,
    ) -> Result<impl ExactSizeIterator<Item = OffsetCopy> + use<>, Error> {
        let granule = self.copies.granule;
        Error::check_wide_limit("a capacity", capacity, Header::MAX_SIZE)?;
        let granules = capacity / granule.measure(Units(1));
        Error::check_wide_limit(GRANULES, granules, MAX_UNITS.0.into())?;
        if self.copies.len() > 0 {
            return Err(self.untaken_copies());
        }
        let end = Offset(granules as u32);
        let plan = self.placement.plan_transfer(end)?;
        let stays = plan.iter().all(|block| block.to == block.from.start);
        let mut copies: Vec<OffsetCopy> = try_vec(if stays { 1 } else { plan.len() })?;
        self.begin_moves()?;
        self.placement.transfer(&plan, end);

        if stays {
            let whole = plan.iter().map(|block| block.from).reduce(Extent::hull);
            copies.extend(whole.map(|whole| self.copies.copy(whole, whole.start)));
            return Ok(copies.into_iter());
        }
        for block in plan {
            let copy = self.copies.copy(block.from, block.to);
            if copy.from != copy.to {
                self.copies.moved.note(OffsetHandle::of(block.key));
            }
            match copies.last().and_then(|last| last.joined_with(copy)) {
                Some(both) => *copies.last_mut().expect("it was joined") = both,
                None => copies.push(copy),
            }
        }
        Ok(copies.into_iter())
    }

    /// Sees to it that every block can be listed as moved.
    #[inline]
    pub(super) fn begin_moves(&mut self) -> Result<(), Error> {
        self.copies
            .moved
            .reserve(self.placement.table().slot_count())
    }

    /// What rules out every move of the call that begins, if anything does.
    fn obstacle(&mut self) -> Option<Obstacle> {
        match self.copies.is_full() {
            true => Some(Obstacle::UntakenCopies),
            false => self.begin_moves().err().map(|_| Obstacle::SystemMemory),
        }
    }

    /// Runs `call` with the budget, or with none if no block can move.
    fn within(
        &mut self,
        budget: Budget,
        call: impl FnOnce(&mut Placement, &mut Copies, Budget) -> Report,
    ) -> Report {
        let obstacle = self.obstacle();
        let mut report = call(
            &mut self.placement,
            &mut self.copies,
            obstacle.map_or(budget, |_| Budget::ZERO),
        );
        report.obstacle = report.obstacle.map(|own| obstacle.unwrap_or(own));
        report
    }
}
