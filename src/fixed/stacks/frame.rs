//! The stack that lives one frame.

use super::bump::{Bump, StackTop};
use super::methods::{marker_methods, stack_methods};
use super::side::Direction;
use crate::fixed::backing::Backing;
use crate::fixed::blocks::{Blocks, HasBlocks};
use crate::fixed::family::{constructors, debug_as_stats, family_methods};

/// Scratch memory for one frame: a stack that tells, when reset, how much the frame needed.
///
/// To save and restore inside a frame, use [`marker`](Self::marker) and [`rewind`](Self::rewind),
/// or a [`scope`](Self::scope).
///
/// ```
/// let mut frame = reloc_heap::fixed::Frame::new(1 << 20)?;
/// for visible in [300_u32, 20] {
///     let draw_order = frame.insert_iter(0..visible)?;
///     draw_order.reverse();
///     assert_eq!(frame.reset(), 4 * visible as usize);
/// }
/// assert_eq!(frame.stats().peak_used_bytes, 1200);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct Frame<'buf> {
    core: Bump<'buf>,
}

constructors!(Frame);

impl<'buf> Frame<'buf> {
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

    /// Ends the frame in O(1), and returns the most bytes that it held. No destructor runs.
    #[inline]
    pub fn reset(&mut self) -> usize {
        // SAFETY: `&mut self` has ended every reference to a block.
        unsafe { self.top().clear() };
        self.core.take_recent_peak()
    }

    family_methods!();
}

impl HasBlocks for Frame<'_> {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self.top()
    }
}

debug_as_stats!(Frame);
