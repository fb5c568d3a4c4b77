//! What the planner needs of whoever has the bytes.

use core::ops::Range;
use core::ptr::NonNull;

use crate::error::Error;
use crate::space::{Extent, Key, Offset, SlotIndex, Table, Tag, Units};

/// Carries out what the planner decides.
pub(crate) trait Mover {
    /// Whether a copy is made before the call returns, and so takes time.
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    const COPIES_AT_ONCE: bool;

    /// Gets the memory for one copy into a range, or for a block there.
    fn prepare(&mut self, range: Extent) -> Result<(), Error>;

    /// The same for a range of the pinned end, which may lie far above all others.
    fn prepare_pinned(&mut self, range: Extent) -> Result<(), Error> {
        self.prepare(range)
    }

    /// What was in `old` goes to `new`, which was prepared, and keeps its first `kept` units. The
    /// ranges may overlap, and either may be empty.
    fn transfer(&mut self, old: Extent, new: Extent, kept: Units);

    /// Copies `len` of the block in `old`, after the `done` that were copied, to the same part of `new`.
    /// That range was prepared, and does not overlap `old`.
    fn copy_piece(&mut self, old: Extent, new: Extent, done: Units, len: Units);

    /// All pieces are copied, and the block has left `old`.
    fn end_pieces(&mut self, _old: Extent) {}

    /// The table shows a move of the block that started at `from`. It unlocks the block, and may
    /// then panic.
    fn announce(&mut self, table: &Table, index: SlotIndex, from: Offset);

    /// Whether [`announce`](Self::announce) looks at a block's bytes, unlocks it or runs code of the user.
    fn has_listeners(&self) -> bool {
        false
    }

    /// Unlocks a block that has not moved.
    fn unlock_block(&self, _table: &Table, _index: SlotIndex) {}

    fn locks(&self) -> Option<&dyn BlockLocks> {
        None
    }

    /// Whether a reader cannot change a block of this type.
    fn is_plain(&self, _tag: Tag) -> bool {
        true
    }

    /// How much memory stands behind the space.
    fn footprint(&self) -> Units {
        Units::ZERO
    }

    /// Gives back about `at_most` of the memory behind a free range, and returns how much it was.
    fn give_back(&mut self, _free: Extent, _at_most: Units) -> Units {
        Units::ZERO
    }

    /// The table has given back the memory of these slots, which have no blocks.
    fn give_back_slots(&self, slots: Range<usize>) {
        self.locks().inspect(|locks| locks.give_back(slots));
    }
}

/// Lets threads reach blocks without the heap's lock. `slot` is the low half of a handle's bits.
///
/// Each `lock_for_move` or `lock_for_copy` that succeeds is followed by one `unlock`, before the block is locked
/// again and before any code of the user runs.
pub(crate) trait BlockLocks: Send + Sync {
    /// Whether a guard keeps the block still just now. The planner goes around it.
    fn is_held(&self, slot: u32) -> bool;

    /// Shuts everyone out before the block's bytes or address change, unless it is held.
    fn lock_for_move(&self, slot: u32) -> bool;

    /// Shuts out writers, unless one holds it, while plain data is copied to another range.
    fn lock_for_copy(&self, slot: u32) -> bool;

    /// Ends `lock_for_move` or `lock_for_copy`. The contents are now at `contents`.
    fn unlock(&self, slot: u32, contents: NonNull<u8>);

    /// Whether the block was written through a guard since this was last asked. A read of what is
    /// not plain data counts as a write. It restarts a copy in pieces.
    fn take_changed(&self, slot: u32) -> bool;

    /// Whether a guard that `is_held`, `lock_for_move` or `lock_for_copy` ran into has gone since this was last
    /// asked. It wakes ticks that are blocked.
    fn take_released(&self) -> bool;

    /// The key and the size of the block that is in a locked slot, given those in the table. A thread may
    /// have freed that one since, and made another.
    fn identify(&self, key: Key, size: usize) -> Option<(Key, usize)>;

    /// Gives back the memory that it keeps for slots that have no blocks.
    fn give_back(&self, slots: Range<usize>);
}
