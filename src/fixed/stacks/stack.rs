//! The plain stack, and the one that lives for a frame.

use core::fmt;

use super::bump::{Bump, HasTop};
use super::methods::StackSide;
use crate::fixed::backing::Backing;
use crate::fixed::wrapper::Fixed;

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
pub type Stack<'buf> = Fixed<Backing<'buf>, StackSide<Bump>>;

/// Scratch memory for one frame: a stack that tells, when reset, how much the frame needed.
///
/// To save and restore inside a frame, use [`marker`](#method.marker) and [`rewind`](#method.rewind),
/// or a [`scope`](#method.scope).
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
pub type Frame<'buf> = Fixed<Backing<'buf>, StackSide<Bump, true>>;

impl Frame<'_> {
    /// Ends the frame in O(1), and returns the most bytes that it held. No destructor runs.
    #[inline]
    pub fn reset(&mut self) -> usize {
        // SAFETY: `&mut self` has ended every reference to a block.
        unsafe { self.top().clear() };
        self.core.0.take_recent_peak()
    }
}

impl fmt::Debug for Stack<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Stack", f)
    }
}

impl fmt::Debug for Frame<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Frame", f)
    }
}
