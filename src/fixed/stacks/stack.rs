//! The plain stack.

use super::bump::{Bump, StackTop};
use super::methods::{marker_methods, stack_methods};
use super::side::Direction;
use crate::fixed::backing::Backing;
use crate::fixed::blocks::{Blocks, HasBlocks};
use crate::fixed::family::{constructors, debug_as_stats, family_methods};

/// Allocates by moving one pointer, and frees by moving it back. Blocks have no header.
///
/// ```
/// let mut stack = reloc_heap::fixed::Stack::new(64 << 10)?;
/// stack.insert_str("lives as long as the stack")?;
///
/// let before_loading = stack.marker()?;
/// let path = stack.insert_fmt(format_args!("levels/{:02}.map", 7))?;
/// assert_eq!(path, "levels/07.map");
/// stack.rewind(before_loading)?; // From here on, using `path` does not compile.
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct Stack<'buf> {
    core: Bump<'buf>,
}

constructors!(Stack);

impl<'buf> Stack<'buf> {
    fn on(backing: Backing<'buf>) -> Self {
        let core = Bump::new(backing);
        Self { core }
    }

    #[inline]
    fn top(&self) -> StackTop<'_> {
        self.core.top(Direction::Low)
    }

    stack_methods!('_);
    marker_methods!();

    /// Frees every block and marker, in O(1). No destructor runs.
    #[inline]
    pub fn clear(&mut self) {
        // SAFETY: `&mut self` has ended every reference to a block.
        unsafe { self.top().clear() }
    }

    family_methods!();
}

impl HasBlocks for Stack<'_> {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self.top()
    }
}

debug_as_stats!(Stack);
