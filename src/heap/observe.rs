//! Tells those who ask of moves, and of allocations, resizes, frees and ticks.

use alloc::boxed::Box;
use core::ptr::NonNull;

use super::Heap;
use super::table::Key;
use crate::defrag::Move;
use crate::space::{BlockId, Offset};

/// A block that has a new address, as told to [`Heap::on_move`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Moved {
    /// The block's handle, as from [`Handle::to_bits`](crate::Handle::to_bits).
    pub handle_bits: u64,
    /// Where the contents were. Nothing may be read there any more.
    pub from: NonNull<u8>,
    /// Where the move put them.
    pub to: NonNull<u8>,
    /// The size of the contents, in bytes.
    pub len: usize,
}

// SAFETY: the pointers are only carried. Using them is `unsafe`, on any thread.
unsafe impl Send for Moved {}
// SAFETY: as above.
unsafe impl Sync for Moved {}

/// A call that succeeded on the movable blocks. Sizes are the bytes that the user asked for.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "std"), expect(dead_code))]
pub(crate) enum Event {
    Alloc {
        id: BlockId,
        size: usize,
        align: usize,
    },
    Resize {
        id: BlockId,
        size: usize,
    },
    Free {
        id: BlockId,
    },
    Tick,
}

/// Hears of every [`Event`].
#[cfg(feature = "std")]
pub(crate) trait Journal: core::any::Any + Send + Sync {
    fn note(&mut self, event: Event);

    /// `note` panicked. The heap caught that, since a block may have been waiting for its contents.
    fn note_panic(&mut self);
}

#[derive(Default)]
pub(super) struct Observers {
    on_move: Option<Box<dyn FnMut(Moved) + Send + Sync>>,
    #[cfg(feature = "std")]
    journal: Option<Box<dyn Journal>>,
}

#[cfg(feature = "std")]
impl Observers {
    pub(super) fn has_journal(&self) -> bool {
        self.journal.is_some()
    }

    #[inline(always)]
    pub(super) fn note(&mut self, event: Event) {
        #[cold]
        fn note_caught(journal: &mut dyn Journal, event: Event) {
            if panics(|| journal.note(event)) {
                // This drops the user's writer, which may panic too.
                panics(|| journal.note_panic());
            }
        }
        if let Some(journal) = &mut self.journal {
            note_caught(journal.as_mut(), event);
        }
    }
}

/// Runs `work`, and lets no panic out.
#[cfg(feature = "std")]
fn panics(work: impl FnOnce()) -> bool {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    let Err(payload) = catch_unwind(AssertUnwindSafe(work)) else {
        return false;
    };
    // Dropping the payload could panic again, and so could dropping that one's.
    core::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    true
}

#[cfg(not(feature = "std"))]
impl Observers {
    pub(super) fn has_journal(&self) -> bool {
        false
    }

    pub(super) fn note(&mut self, _event: Event) {}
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
        self.observers.on_move = Some(Box::new(listener));
    }

    /// Drops the listener that [`on_move`](Self::on_move) set.
    pub fn clear_on_move(&mut self) {
        self.observers.on_move = None;
    }

    pub(super) fn announce_moves(&mut self, moves: &[Move]) {
        if self.observers.on_move.is_some() {
            for planned in moves.iter().filter(|planned| planned.arrives()) {
                let key = Key::of(planned.block, planned.tag);
                let lead = self.table.slot(key).offset - self.space[planned.block].start;
                self.announce_move(key, planned.from + lead, planned.to + lead);
            }
        }
    }

    pub(super) fn announce_move(&mut self, key: Key, from: Offset, to: Offset) {
        let len = self.size_of(key);
        if let Some(listener) = &mut self.observers.on_move {
            let (from, to) = (self.bytes.pointer(from), self.bytes.pointer(to));
            listener(Moved {
                handle_bits: self.table.handle_bits(key),
                from,
                to,
                len,
            });
        }
    }

    #[cfg(feature = "std")]
    pub(crate) fn journal(&self) -> Option<&dyn Journal> {
        self.observers.journal.as_deref()
    }

    /// Sets the journal. A new one first hears of the blocks that are live, in address order.
    #[cfg(feature = "std")]
    pub(crate) fn replace_journal(&mut self, journal: Option<Box<dyn Journal>>) {
        // Its destructor is code of the user, so it runs last.
        let _earlier = core::mem::replace(&mut self.observers.journal, journal);
        self.choose_paths();
        if self.observers.has_journal() {
            let placed = self.space.walk().filter_map(|(id, _)| id);
            let empty = self
                .space
                .ids()
                .filter(|&id| self.space[id].role == crate::space::Role::Empty);
            for id in placed.chain(empty) {
                let record = &self.space[id];
                let size = self.size_of(Key::of(id, record.tag));
                self.observers.note(Event::Alloc {
                    id,
                    size,
                    align: record.align.units().bytes(),
                });
            }
        }
    }
}
