//! Exponential backoff for the blocks that are written during their copy in pieces.
//!
//! The planner goes around such a block until it has *settled*: until it has been left alone for over twice
//! as long as the last time that it seemed to have. That wastes only a few copies, whatever the rhythm
//! of the writes.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::space::{Key, SlotIndex};

/// Blocks whose slots are this far apart share an entry, and are settled only together.
const ENTRIES: usize = 15;
/// The place, among the touches, of the block that is being copied.
pub(super) const COPIED: usize = ENTRIES;
/// A block that is read or pinned in this many ticks is not expected to settle. Without such a
/// limit, the ticks on a heap that nobody changes would never end.
pub(super) const PATIENCE: u8 = 4;
/// A block that has been settled for this many ticks more than it waited is forgotten.
const FORGIVEN_AFTER: u32 = 16;

/// How a block was reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Through `&`, a pin or a guard. It may have changed, but the heap has not.
    Shared,
    Exclusive,
}

/// A bit for each [`Access`] to each entry. Atomic because a value with interior mutability changes
/// through `&Heap`; the planner's `&mut` orders the accesses.
#[derive(Default)]
pub(super) struct Touches(AtomicU32);

impl Clone for Touches {
    fn clone(&self) -> Self {
        Self(AtomicU32::new(self.0.load(Relaxed)))
    }
}

impl Touches {
    pub(super) fn note(&self, place: usize, access: Access) {
        let bit = 1 << (2 * place + access as usize);
        // Threads that use the same block then share the line, and do not fight over it.
        if self.0.load(Relaxed) & bit == 0 {
            self.0.fetch_or(bit, Relaxed);
        }
    }

    /// The strongest access since the last call.
    pub(super) fn take(&mut self, place: usize) -> Option<Access> {
        let bits = self.0.get_mut();
        let taken = core::mem::replace(bits, *bits & !(0b11 << (2 * place))) >> (2 * place) & 0b11;
        (taken > 0).then_some(if taken > 1 {
            Access::Exclusive
        } else {
            Access::Shared
        })
    }
}

#[derive(Clone, Copy)]
struct Delay {
    /// The last of its blocks to waste a copy.
    block: Key,
    /// The ticks since it was last touched.
    quiet: u32,
    /// The quiet ticks that have proved too few.
    too_few: u32,
    /// The ticks in which it was touched since it was last settled or written to.
    touches: u8,
}

impl Delay {
    fn settled_at(&self) -> u32 {
        self.too_few.saturating_mul(2).saturating_add(1)
    }

    fn is_settled(&self) -> bool {
        self.quiet >= self.settled_at()
    }

    fn touch(&mut self, access: Access) {
        self.quiet = 0;
        self.touches = match access {
            Access::Shared => self.touches.saturating_add(1),
            Access::Exclusive => 0,
        };
    }
}

#[derive(Clone, Default)]
pub(super) struct Backoff {
    entries: [Option<Delay>; ENTRIES],
    len: usize,
    pub(super) touched: Touches,
}

pub(super) fn place_of(index: SlotIndex) -> usize {
    index.get() % ENTRIES
}

impl Backoff {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn has_entry_for(&self, index: SlotIndex) -> bool {
        self.entries[place_of(index)].is_some()
    }

    /// For a block that is watched: if it has not settled, whether it may yet settle.
    pub(super) fn may_settle(&self, index: SlotIndex) -> Option<bool> {
        let entry = self.entries[place_of(index)].filter(|entry| !entry.is_settled())?;
        Some(entry.touches < PATIENCE)
    }

    /// Notes that the block has just wasted a copy.
    pub(super) fn add(&mut self, block: Key, access: Access) {
        let entry = &mut self.entries[place_of(block.index)];
        if entry.is_none() {
            self.len += 1;
            self.touched.take(place_of(block.index));
        }
        let entry = entry.get_or_insert(Delay {
            block,
            quiet: 0,
            too_few: 0,
            touches: 0,
        });
        (entry.block, entry.too_few) = (block, entry.too_few.max(entry.quiet));
        entry.touch(access);
    }

    pub(super) fn forget(&mut self, index: SlotIndex) {
        let entry = self.entries[place_of(index)].take_if(|entry| entry.block.index == index);
        self.len -= usize::from(entry.is_some());
    }

    /// Counts a tick. `has_changed` tells of what came through a guard. Returns a block that has
    /// been settled for so long that it can be forgotten.
    pub(super) fn count_tick(
        &mut self,
        has_changed: impl Fn(SlotIndex) -> bool,
    ) -> Option<SlotIndex> {
        let mut forgiven = None;
        for (place, entry) in self.entries.iter_mut().enumerate() {
            let Some(entry) = entry else { continue };
            let through_guard = has_changed(entry.block.index).then_some(Access::Shared);
            if let Some(access) = self.touched.take(place).or(through_guard) {
                if entry.is_settled() {
                    entry.too_few = entry.settled_at();
                }
                entry.touch(access);
                continue;
            }
            entry.quiet = entry.quiet.saturating_add(1);
            if entry.quiet == entry.settled_at() {
                entry.touches = 0;
            } else if entry.quiet / 2 > entry.settled_at().saturating_add(FORGIVEN_AFTER / 2) {
                forgiven = Some(entry.block.index);
            }
        }
        forgiven
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A block whose copy never ends in time is touched in every `period`th tick. Returns the
    /// copies that it wasted, and the first tick that did not wait for it.
    fn wasted_copies(period: usize) -> (usize, Option<usize>) {
        let (block, mut backoff) = (Key::NULL, Backoff::default());
        let (mut is_copying, mut wasted, mut gave_up) = (false, 0, None);
        for tick in 0..10_000 {
            let is_touched = tick % period == 0;
            if is_touched && !is_copying {
                backoff.touched.note(place_of(block.index), Access::Shared);
            }
            backoff.count_tick(|_| false);
            if is_touched && is_copying {
                backoff.add(block, Access::Shared);
                wasted += 1;
            }
            is_copying = backoff.may_settle(block.index).is_none();
            if backoff.may_settle(block.index) == Some(false) {
                gave_up.get_or_insert(tick);
            }
        }
        (wasted, gave_up)
    }

    #[test]
    fn block_touched_in_any_rhythm_wastes_two_copies_at_most_and_is_not_awaited_for_ever() {
        for period in [1, 2, 3, 7, 50] {
            let (wasted, gave_up) = wasted_copies(period);
            assert!(wasted <= 2 && gave_up.unwrap() <= 5 * period, "{period}");
        }
    }
}
