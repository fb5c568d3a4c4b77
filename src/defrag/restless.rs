//! The blocks that will not hold still for a copy in pieces.
//!
//! A block that has disturbed its copy is *restless*, and the movers go around it. It is *calm*
//! again once it has been left alone for over twice as long as the last time that it seemed calm.
//! So the wait doubles with each copy that is wasted, and whatever the rhythm of the disturbances,
//! only a few are.

use core::num::NonZero;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::space::{BlockId, Space, Units};

/// More blocks than this share entries, and are calm only together.
const ENTRIES: usize = u32::BITS as usize;
/// A block that is read or pinned in this many ticks is not expected to settle. Without such a
/// limit, the ticks on a heap that nobody changes would never end.
pub(super) const PATIENCE: u8 = 4;
/// A block that has been calm for this many ticks more than it waited is forgotten.
const FORGIVEN_AFTER: u32 = 16;

/// How a block was reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Through `&`, a pin or a guard. It may have changed, but the heap has not.
    Shared,
    Exclusive,
}

/// For each [`Access`], a bit for each of up to 32 things. Atomic because a value with interior
/// mutability changes through `&Heap`; the planner's `&mut` orders the accesses.
pub(super) struct Touches([AtomicU32; 2]);

impl Clone for Touches {
    fn clone(&self) -> Self {
        Self(
            self.0
                .each_ref()
                .map(|bits| AtomicU32::new(bits.load(Relaxed))),
        )
    }
}

impl Touches {
    pub(super) const fn new() -> Self {
        Self([const { AtomicU32::new(0) }; _])
    }

    pub(super) fn note(&self, index: usize, access: Access) {
        let bits = &self.0[access as usize];
        // Threads that use the same block then share the line, and do not fight over it.
        if bits.load(Relaxed) >> index & 1 == 0 {
            bits.fetch_or(1 << index, Relaxed);
        }
    }

    /// The strongest access since the last call.
    pub(super) fn take(&mut self, index: usize) -> Option<Access> {
        let [shared, exclusive] = self.0.each_mut().map(|bits| {
            let bits = bits.get_mut();
            core::mem::replace(bits, *bits & !(1 << index)) >> index & 1 == 1
        });
        let shared = shared.then_some(Access::Shared);
        exclusive.then_some(Access::Exclusive).or(shared)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    /// One of the blocks, or `NONE`.
    block: BlockId,
    blocks: u32,
    /// The ticks since it was last touched.
    quiet: u32,
    /// The quiet ticks that have proved too few.
    too_few: u32,
    /// The ticks in which it was touched since it was last calm or written to.
    touches: u8,
}

impl Entry {
    const UNUSED: Self = Self {
        block: BlockId::NONE,
        blocks: 0,
        quiet: 0,
        too_few: 0,
        touches: 0,
    };

    fn calm_at(&self) -> u32 {
        self.too_few.saturating_mul(2).saturating_add(1)
    }

    fn is_calm(&self) -> bool {
        self.quiet >= self.calm_at()
    }

    /// No block of it is longer.
    fn longest(&self, space: &Space) -> Units {
        match self.blocks == 1 && self.block != BlockId::NONE {
            true => space[self.block].len(),
            false => Units::MAX,
        }
    }

    fn touch(&mut self, access: Access) {
        self.quiet = 0;
        self.touches = match access {
            Access::Shared => self.touches.saturating_add(1),
            Access::Exclusive => 0,
        };
    }
}

#[derive(Clone)]
pub(super) struct Restless {
    entries: [Entry; ENTRIES],
    /// A bit for each entry that has a block.
    in_use: u32,
    touched: Touches,
}

fn entry_of(space: &Space, id: BlockId) -> Option<usize> {
    space[id].watch.map(|watch| usize::from(watch.get() - 1))
}

impl Restless {
    pub(super) const fn new() -> Self {
        Self {
            entries: [Entry::UNUSED; _],
            in_use: 0,
            touched: Touches::new(),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.in_use == 0
    }

    pub(super) fn contains(&self, space: &Space, id: BlockId) -> bool {
        entry_of(space, id).is_some_and(|index| !self.entries[index].is_calm())
    }

    /// Whether a restless block that is longer than `reach` may yet settle.
    pub(super) fn is_waiting(&self, space: &Space, reach: Units) -> bool {
        self.indices().any(|index| {
            let entry = &self.entries[index];
            entry.longest(space) > reach && !entry.is_calm() && entry.touches < PATIENCE
        })
    }

    pub(super) fn touch(&self, space: &Space, id: BlockId, access: Access) {
        if let Some(index) = entry_of(space, id) {
            self.touched.note(index, access);
        }
    }

    /// Notes that the block has just wasted a copy.
    pub(super) fn add(&mut self, space: &mut Space, id: BlockId, access: Access) {
        let index = entry_of(space, id).unwrap_or_else(|| self.enter(space, id));
        let entry = &mut self.entries[index];
        entry.too_few = entry.too_few.max(entry.quiet);
        entry.touch(access);
    }

    pub(super) fn forget(&mut self, space: &mut Space, id: BlockId) {
        let Some(index) = entry_of(space, id) else {
            return;
        };
        space.set_watch(id, None);
        let entry = &mut self.entries[index];
        entry.blocks -= 1;
        if entry.blocks == 0 {
            *entry = Entry::UNUSED;
            self.in_use &= !(1 << index);
            self.touched.take(index);
        } else if entry.block == id {
            entry.block = BlockId::NONE;
        }
    }

    /// Counts a tick, which moves blocks of up to `reach` whole. `has_changed` tells of what came
    /// through a block's gate.
    pub(super) fn review(
        &mut self,
        space: &mut Space,
        copying: BlockId,
        reach: Units,
        has_changed: impl Fn(BlockId) -> bool,
    ) {
        for index in self.indices() {
            let entry = &mut self.entries[index];
            let block = Some(entry.block).filter(|&id| id != BlockId::NONE && id != copying);
            let through_gate = block.is_some_and(&has_changed).then_some(Access::Shared);
            if let Some(access) = self.touched.take(index).or(through_gate) {
                if entry.is_calm() {
                    entry.too_few = entry.calm_at();
                }
                entry.touch(access);
                continue;
            }
            entry.quiet = entry.quiet.saturating_add(1);
            if entry.quiet == entry.calm_at() {
                entry.touches = 0;
                if entry.longest(space) > reach {
                    space.note_change();
                }
            } else if entry.quiet / 2 > entry.calm_at().saturating_add(FORGIVEN_AFTER / 2)
                && let Some(id) = block
            {
                self.forget(space, id);
            }
        }
    }

    fn enter(&mut self, space: &mut Space, id: BlockId) -> usize {
        let emptiest = (0..ENTRIES).min_by_key(|&index| self.entries[index].blocks);
        let index = emptiest.unwrap_or(0);
        let entry = &mut self.entries[index];
        (entry.block, entry.blocks) = (id, entry.blocks + 1);
        self.in_use |= 1 << index;
        space.set_watch(id, NonZero::new(index as u8 + 1));
        index
    }

    fn indices(&self) -> impl Iterator<Item = usize> + use<> {
        let mut bits = self.in_use;
        core::iter::from_fn(move || {
            let index = NonZero::new(bits)?.trailing_zeros();
            bits &= bits - 1;
            Some(index as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::picture::block;

    /// A block whose copy never ends in time is touched in every `period`th tick. Returns the
    /// copies that it wasted, and the first tick that did not wait for it.
    fn wasted_copies(period: usize) -> (usize, Option<usize>) {
        let (mut space, mut restless) = (Space::drawn("1"), Restless::new());
        let (mut copying, mut wasted, mut gave_up) = (block(0), 0, None);
        for tick in 0..10_000 {
            let is_touched = tick % period == 0;
            if is_touched && copying == BlockId::NONE {
                restless.touch(&space, block(0), Access::Shared);
            }
            restless.review(&mut space, copying, Units::ZERO, |_| false);
            if is_touched && copying == block(0) {
                restless.add(&mut space, block(0), Access::Shared);
                wasted += 1;
            }
            let is_restless = restless.contains(&space, block(0));
            copying = if is_restless { BlockId::NONE } else { block(0) };
            if is_restless && !restless.is_waiting(&space, Units::ZERO) {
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

    #[test]
    fn block_that_was_given_up_on_is_not_awaited_again_before_it_is_calm() {
        let (mut space, mut restless) = (Space::drawn("1"), Restless::new());
        restless.add(&mut space, block(0), Access::Shared);
        restless.entries[0].too_few = 3;
        for tick in 0.. {
            if tick < PATIENCE {
                restless.touch(&space, block(0), Access::Shared);
            }
            restless.review(&mut space, BlockId::NONE, Units::ZERO, |_| false);
            assert!(tick < PATIENCE || !restless.is_waiting(&space, Units::ZERO));
            if !restless.contains(&space, block(0)) {
                break;
            }
        }
    }

    #[test]
    fn blocks_past_the_entries_are_restless_too_and_each_is_forgotten_alone() {
        let (mut space, mut restless) = (Space::drawn(&"1 ".repeat(100)), Restless::new());
        (0..100).for_each(|index| restless.add(&mut space, block(index), Access::Shared));
        for index in 0..100 {
            assert!(restless.contains(&space, block(index)));
            restless.forget(&mut space, block(index));
            assert!(!restless.contains(&space, block(index)));
        }
        assert!(restless.is_empty());
    }
}
