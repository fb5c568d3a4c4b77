//! The calls that move blocks, tell of those moves, and give memory back.

use alloc::boxed::Box;
use core::alloc::Layout;

use super::bytes::Moved;
use super::hooks::Hook;
use super::state::Heap;
use crate::defrag::{Budget, Report};
use crate::error::Obstacle;

/// Defragmentation.
impl Heap {
    /// Moves a few blocks, within `budget`. Call it once a frame. Each such call is a *tick*.
    ///
    /// It works first towards the requests that were refused as
    /// [`Fragmented`](crate::Error::Fragmented), then towards headroom, and then towards the heap's
    /// [`Goal`](crate::Goal). Each call goes on where the last one stopped. On a heap that nobody
    /// changes, the calls reach [`Status::Done`](crate::Status::Done) or [`Status::Blocked`](crate::Status::Blocked), and from then on cost O(1).
    /// The room that it made for a request stays until the heap next changes, even as a hole.
    ///
    /// An [elastic](Self::elastic) heap also gives back the memory that it has not needed for 32 to
    /// 64 ticks, and is [`Status::InProgress`](crate::Status::InProgress) until it has. Giving back four bytes takes as much of
    /// a byte budget as copying one. If it could not give all of it back, it may try again up to 128 ticks later, also
    /// after it has reported `Done`.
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
    #[inline]
    pub fn defrag(&mut self, budget: Budget) -> Report {
        self.free_dropped_stores();
        let Self {
            placement,
            contents,
            ..
        } = self;
        let stopwatch = contents.hooks.checks.start_stopwatch();
        let report = match contents.hooks.checks.scrambler() {
            Some(scramble) => scramble(placement, contents),
            None => placement.tick(contents, budget),
        };
        contents.after_tick(stopwatch);
        report
    }

    /// Works towards a free range for `layout`, within `budget`, ahead of the allocation.
    ///
    /// After [`Status::Done`](crate::Status::Done), allocating `layout` moves nothing. Until then the heap remembers the
    /// request, so [`defrag`](Self::defrag) works towards it too. The status is
    /// [`Blocked`](crate::Status::Blocked) if the bytes are not free, or the alignment is past the limit.
    pub fn make_room(&mut self, layout: Layout, budget: Budget) -> Report {
        if layout.align() > Self::MAX_ALIGN {
            return Report::blocked(Obstacle::Alignment);
        }
        self.free_dropped_stores();
        let request = self.request_for(layout);
        if self.alignment.check_movable(request).is_err() {
            return Report::blocked(Obstacle::Alignment);
        }
        self.placement
            .make_room(&mut self.contents, request, budget)
    }

    /// Packs the heap at once, for a loading screen. Only pinned blocks stay where they are.
    ///
    /// The status is [`Blocked`](crate::Status::Blocked) if a hole remains below a pin. It takes time in
    /// proportion to the blocks and bytes above the lowest hole.
    pub fn compact(&mut self) -> Report {
        self.free_dropped_stores();
        self.placement.compact(&mut self.contents)
    }

    /// Gives the free pages back to the system, and returns their size in bytes. It moves nothing,
    /// so call [`compact`](Self::compact) first to free the most.
    ///
    /// The pages come back when blocks need them, and a fixed capacity stays. The pages of records
    /// that no block uses go back too. It makes a system call for each hole of a page or
    /// more. It does nothing for a lent buffer, while the debugging aid `fill` is on, or where there is no
    /// virtual memory.
    ///
    /// An [elastic](Self::elastic) heap gives its pages back in its ticks, without this call.
    pub fn trim(&mut self) -> usize {
        self.free_dropped_stores();
        let records = self.space().footprint_bytes();
        let blocks = self.placement.trim(&mut self.contents).bytes();
        blocks + records.saturating_sub(self.space().footprint_bytes())
    }
}

/// Being told of moves.
impl Heap {
    /// Calls `listener` after every move, in order, in place of any earlier listener.
    ///
    /// That includes the moves that an allocation causes, and a resize that moves its own block.
    /// The listener runs before the call that moved returns, and its time counts against a time
    /// budget. A block may move twice in one call; only its last address holds the contents. If the
    /// listener panics, the heap stays whole, but the listener misses the rest of that call's moves.
    ///
    /// A pointer that the listener keeps up to date is good until its block is freed or the heap is
    /// [rewound](Self::rewind), and only between the heap's calls. To write through it, build the heap
    /// with [`copy_in_pieces(false)`](crate::HeapBuilder::copy_in_pieces). Otherwise it is good only
    /// for reading, since a write to a block that is half copied would be lost.
    ///
    /// ```
    /// # let mut heap = reloc_heap::Heap::new(1024)?;
    /// let (sender, moves) = std::sync::mpsc::channel();
    /// heap.on_move(move |moved| sender.send(moved).unwrap());
    ///
    /// let (first, second) = (heap.insert(1_u64)?, heap.insert(2_u64)?);
    /// heap.free(first)?;
    /// heap.compact();
    /// let moved = moves.try_recv().unwrap();
    /// assert_eq!(moved.handle_bits, second.to_bits());
    /// assert_eq!(moved.to.cast(), std::ptr::NonNull::from(&heap[second]));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn on_move(&mut self, listener: impl FnMut(Moved) + Send + Sync + 'static) {
        self.set_hook(Hook::OnMove(Some(Box::new(listener))));
    }

    /// Drops the listener that [`on_move`](Self::on_move) set.
    pub fn clear_on_move(&mut self) {
        self.set_hook(Hook::OnMove(None));
    }
}
