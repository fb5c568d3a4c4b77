//! Two stacks in one block.

use super::bump::{Bump, StackTop};
use super::methods::{marker_methods, stack_methods};
use super::side::Direction;
use crate::fixed::backing::Backing;
use crate::fixed::blocks::{Blocks, HasBlocks};
use crate::fixed::family::{Core, constructors, debug_as_stats, family_methods};
use crate::fixed::stats::Stats;

/// Two stacks that grow towards each other, so that either can use what the other does not.
///
/// ```
/// let mut memory = reloc_heap::fixed::DoubleStack::new(64 << 10)?;
/// let (level, mut scratch) = memory.split();
///
/// let compressed = scratch.insert_slice(&[3_u8, 1, 4])?;
/// let tiles = level.insert_iter(compressed.iter().map(|&tile| u32::from(tile) * 100))?;
/// scratch.clear();
/// assert_eq!(tiles, [300, 100, 400]);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct DoubleStack<'buf> {
    core: Bump<'buf>,
}

constructors!(DoubleStack);

impl<'buf> DoubleStack<'buf> {
    fn on(backing: Backing<'buf>) -> Self {
        let core = Bump::new(backing);
        Self { core }
    }

    /// The low end and the high end. Their blocks and markers last from one split to the next.
    pub fn split(&mut self) -> (StackEnd<'_>, StackEnd<'_>) {
        let end = |side| StackEnd {
            top: self.core.top(side),
        };
        (end(Direction::Low), end(Direction::High))
    }

    family_methods!();
}

/// One end of a [`DoubleStack`]. It is rewound alone, while the other end's blocks are in use.
pub struct StackEnd<'a> {
    top: StackTop<'a>,
}

impl StackEnd<'_> {
    #[inline]
    fn top(&self) -> StackTop<'_> {
        self.top
    }

    stack_methods!('_);
    marker_methods!();

    /// Frees every block and marker of this end, in O(1). No destructor runs.
    #[inline]
    pub fn clear(&mut self) {
        // SAFETY: `&mut self` has ended every reference to a block of this side.
        unsafe { self.top().clear() }
    }

    /// How full both ends together are, and have been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.top.bump.stats()
    }
}

impl HasBlocks for StackEnd<'_> {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self.top
    }
}

debug_as_stats!(DoubleStack);
debug_as_stats!(StackEnd);
