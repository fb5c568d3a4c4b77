//! A double-ended stack allocator: two stacks in one block.

#![forbid(unsafe_code)]

use core::fmt;

use super::bump::{Bump, HasTop, StackTop};
use super::direction::Direction;
use super::methods::StackSide;
use crate::fixed::backing::Backing;
use crate::fixed::wrapper::Fixed;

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
pub type DoubleStack<'buf> = Fixed<Backing<'buf>, Bump>;

/// One end of a [`DoubleStack`]. It is rewound alone, while the other end's blocks are in use. Its
/// stats are those of both ends together.
pub type StackEnd<'a> = Fixed<(), StackSide<StackTop<'a>>>;

impl DoubleStack<'_> {
    /// The low end and the high end. Their blocks and markers last from one split to the next.
    pub fn split(&mut self) -> (StackEnd<'_>, StackEnd<'_>) {
        let end = |side| StackEnd::join((), StackSide(self.core.top(&self.backing, side)));
        (end(Direction::Low), end(Direction::High))
    }
}

impl HasTop for StackEnd<'_> {
    #[inline]
    fn top(&self) -> StackTop<'_> {
        self.core.0
    }
}

impl fmt::Debug for DoubleStack<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("DoubleStack", f)
    }
}

impl fmt::Debug for StackEnd<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("StackEnd", f)
    }
}
