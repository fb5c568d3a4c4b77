//! A part of a stack that ends with a closure.

use super::bump::StackTop;
use super::methods::stack_methods;
use crate::fixed::blocks::{Blocks, HasBlocks};
use crate::fixed::bytes::Address;
use crate::fixed::family::{Core, debug_as_stats};
use crate::fixed::stats::Stats;

/// The part of a stack that a `scope` closure allocates from.
///
/// Its blocks stay usable while a scope inside it comes and goes.
///
/// ```
/// let mut stack = reloc_heap::fixed::Stack::new(4096)?;
/// stack.scope(|mut outer| {
///     let total = outer.insert(0)?;
///     for round in 1..=3 {
///         *total += outer.scope(|inner| inner.insert([round; 256]).map(|big| big[0]))?;
///     }
///     assert_eq!(*total, 6);
///     Ok::<(), reloc_heap::Error>(())
/// })?;
/// assert_eq!(stack.stats().used_bytes, 0);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub struct Scope<'a> {
    top: StackTop<'a>,
}

/// Ends a scope. It is apart from the [`Scope`], which the closure could forget.
struct Exit<'a> {
    top: StackTop<'a>,
    height: Address,
}

impl Drop for Exit<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: only the scope allocated since, and no reference of its lifetime can leave.
        unsafe { self.top.pop_to(self.height) }
    }
}

impl<'a> Scope<'a> {
    /// # Safety
    /// Nothing but the scope allocates or frees on this side until `work` ends.
    #[inline]
    pub(super) unsafe fn run<R>(top: StackTop<'_>, work: impl FnOnce(Scope<'_>) -> R) -> R {
        let height = top.height();
        let _exit = Exit { top, height };
        work(Scope { top })
    }

    #[inline]
    fn top(&self) -> StackTop<'a> {
        self.top
    }

    stack_methods!('a);

    /// How full the whole allocator is, and has been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.top.bump.stats()
    }
}

impl HasBlocks for Scope<'_> {
    #[inline]
    fn blocks(&self) -> impl Blocks {
        self.top
    }
}

debug_as_stats!(Scope);
