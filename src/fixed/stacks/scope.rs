//! A part of a stack that ends with a closure.

use core::fmt;

use super::bump::{HasTop, StackTop};
use crate::error::InsertError;
use crate::fixed::owned::Owned;
use crate::fixed::wrapper::Fixed;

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
pub type Scope<'a> = Fixed<(), StackTop<'a>>;

impl<'a> StackTop<'a> {
    /// A scope to fill one block through. It must not reach a user, who could call `scope` on it.
    #[inline]
    pub(super) fn lend(self) -> Scope<'a> {
        Scope::join((), self)
    }
}

impl Scope<'_> {
    /// As [`Stack::insert_owned`](super::Stack#method.insert_owned).
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert_owned<T>(&self, value: T) -> Result<Owned<'_, T, Self>, InsertError<T>> {
        Owned::insert(self, value)
    }

    /// Runs `work` with a scope inside this one, and frees all of that scope's blocks when `work`
    /// returns or panics.
    #[inline]
    pub fn scope<R>(&mut self, work: impl FnOnce(Scope<'_>) -> R) -> R {
        // SAFETY: `&mut self` keeps everyone else from allocating on this side.
        unsafe { Self::run(self.core, work) }
    }

    /// # Safety
    /// Nothing but the scope allocates or frees on this side until `work` ends.
    #[inline]
    pub(super) unsafe fn run<R>(top: StackTop<'_>, work: impl FnOnce(Scope<'_>) -> R) -> R {
        // The guard is apart from the scope, which the closure could forget.
        // SAFETY: only the scope allocated since, and no reference of its lifetime can leave.
        let _exit = scopeguard::guard(top.height(), |height| unsafe { top.pop_to(height) });
        work(Scope::join((), top))
    }
}

impl HasTop for Scope<'_> {
    #[inline]
    fn top(&self) -> StackTop<'_> {
        self.core
    }
}

impl fmt::Debug for Scope<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Scope", f)
    }
}
