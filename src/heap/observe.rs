//! Sets who is told of moves, and of allocations, resizes, frees and ticks.

use alloc::boxed::Box;

use super::bytes::Moved;
use super::state::Heap;
use super::types::size_with_spare;
use crate::placement::Event;
#[cfg(feature = "std")]
use crate::placement::Journal;
use crate::space::SlotIndex;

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
        self.contents.on_move = Some(Box::new(listener));
    }

    /// Drops the listener that [`on_move`](Self::on_move) set.
    pub fn clear_on_move(&mut self) {
        self.contents.on_move = None;
    }
}

#[cfg(feature = "std")]
impl Heap {
    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.contents.journal.get()
    }

    /// Sets the journal. A new one first hears of the blocks that are live, in address order.
    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        // Its destructor is code of the user, so it runs last.
        let _earlier = self.contents.journal.replace(journal);
        self.choose_paths();
        self.tell_journal(|id, size, align| Event::Alloc { id, size, align });
    }
}

impl Heap {
    /// Tells the journal of each movable block, by its slot, its size and its alignment.
    pub(super) fn tell_journal(&mut self, event: impl Fn(SlotIndex, usize, usize) -> Event) {
        if self.contents.journal.is_on() {
            for key in self.placement.space().movable_keys() {
                let block = self.placement.table().block(key.index);
                let align = block.header.flags.align().units().bytes();
                self.contents
                    .journal
                    .note(event(key.index, size_with_spare(block), align));
            }
        }
    }
}
