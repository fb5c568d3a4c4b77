//! Runs the defragmenter: carries out its moves and patches the table.

use core::alloc::Layout;

use super::Heap;
use super::observe::Event;
use super::table::Key;
use crate::defrag::{Budget, Meter, Move, Need, Pause, Report, Status, Task};
use crate::space::Align;

/// Defragmentation.
impl Heap {
    /// Moves a few blocks, within `budget`. Call it once a frame.
    ///
    /// It works first towards the requests that were refused as
    /// [`Fragmented`](crate::Error::Fragmented), then towards headroom, and then towards the heap's
    /// [`Goal`](crate::Goal). Each call goes on where the last one stopped. On a heap that nobody
    /// changes, the calls reach [`Status::Done`] or [`Status::Blocked`], and from then on cost O(1).
    /// The room that it made for a request stays until the heap next changes, even as a hole.
    ///
    /// ```
    /// use reloc_heap::{Budget, Heap, Status};
    ///
    /// let mut heap = Heap::new(1 << 20)?;
    /// let blocks: Vec<_> = (0..100).map(|_| heap.insert([0_u8; 4096]).unwrap()).collect();
    /// for &block in blocks.iter().step_by(2) {
    ///     heap.free(block)?;
    /// }
    /// while heap.defrag(Budget::bytes(16 << 10)).status == Status::InProgress {}
    /// assert_eq!(heap.stats().holes, 0);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn defrag(&mut self, budget: Budget) -> Report {
        self.observers.note(Event::Tick);
        #[cfg(feature = "debug")]
        if self.aids.any() {
            return self.defrag_with_aids(budget);
        }
        self.run(Task::Tick, budget)
    }

    /// Works towards a free range for `layout`, within `budget`, ahead of the allocation.
    ///
    /// After [`Status::Done`], allocating `layout` moves nothing. Until then the heap remembers the
    /// request, so [`defrag`](Self::defrag) works towards it too. The status is
    /// [`Blocked`](Status::Blocked) if the bytes are not free, or the alignment is past the limit.
    pub fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        if layout.align() > Self::MAX_ALIGN {
            return Report::idle(Status::Blocked);
        }
        if layout.size() == 0 {
            return Report::idle(Status::Done);
        }
        let request = self
            .footprint(layout.size(), Align::of(layout.align()))
            .request;
        self.run(Task::MakeRoom(Need::Range(request)), budget)
    }

    /// Packs the heap at once, for a loading screen. Only pinned blocks stay where they are.
    ///
    /// The status is [`Blocked`](Status::Blocked) if a hole remains below a pin. It takes time in
    /// proportion to the blocks and bytes above the lowest hole.
    pub fn compact(&mut self) -> Report {
        self.run(Task::Pack, Budget::UNLIMITED)
    }

    /// Gives the free pages back to the system, and returns their size in bytes. It moves nothing,
    /// so call [`compact`](Self::compact) first to free the most.
    ///
    /// The capacity stays, and the pages come back when they are touched. It makes a system call
    /// for each hole of a page or more. It does nothing for a lent buffer, or outside Unix.
    pub fn trim(&mut self) -> usize {
        #[cfg(feature = "debug")]
        if self.bytes.shadow.fill {
            return 0;
        }
        self.release_all_parked();
        self.defrag.cancel_copy(&mut self.space);
        let holes = self
            .space
            .holes_by_size()
            .map(|owner| self.space.hole_after(owner));
        // SAFETY: these are the space's holes, and it holds no reservation.
        holes.map(|hole| unsafe { self.bytes.release(hole) }).sum()
    }

    pub(super) fn run(&mut self, task: Task, budget: Budget) -> Report {
        let mut meter = self.defrag.begin(&mut self.space, task, budget);
        let status = loop {
            match self.run_slice(task, &mut meter) {
                Ok(status) => break status,
                Err(Pause) if meter.next_slice() => {}
                Err(Pause) => break Status::InProgress,
            }
        };
        self.defrag.end(&meter, status)
    }

    fn run_slice(&mut self, task: Task, meter: &mut Meter) -> Result<Status, Pause> {
        while self.space.has_parked() {
            meter.bookkeeping_step()?;
            self.release_one_parked();
        }
        let mut moves = self.defrag.take_move_list();
        let outcome = self.defrag.plan(&mut self.space, meter, task, &mut moves);
        self.carry_out(&moves);
        self.defrag.return_move_list(moves);
        outcome
    }

    /// `moves` were just planned on this heap's space.
    pub(super) fn carry_out(&mut self, moves: &[Move]) {
        // SAFETY: they were, and `&mut self` shows that no block is borrowed.
        unsafe { self.bytes.carry_out(moves) };
        for planned in moves {
            self.bytes_moved += planned.copied.bytes() as u64;
            if planned.arrives() {
                let slot = self.table.slot_mut(Key::of(planned.block, planned.tag));
                slot.offset = planned.to + (slot.offset - planned.from);
                self.blocks_moved += 1;
            }
        }
        self.announce_moves(moves);
        #[cfg(feature = "debug")]
        self.check_moved_blocks(moves);
    }
}
