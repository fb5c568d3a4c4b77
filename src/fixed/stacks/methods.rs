//! The methods of a stack, a frame and one end of a double stack.
//!
//! Invariant: a side's blocks end only through `&mut` of the one value that allocates from it, or
//! when the [`Scope`] that made them does.

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::ops::Range;

use super::bump::{Bump, HasTop, StackTop};
use super::direction::Direction;
use super::markers::{self, Marker};
use super::scope::Scope;
use crate::check::CheckError;
use crate::error::{Error, InsertError};
use crate::fixed::backing::{Address, Backing};
use crate::fixed::owned::Owned;
use crate::fixed::stats::Stats;
use crate::fixed::wrapper::{Core, Fixed};

/// The core of an allocator that has one side of a [`Bump`] to itself. A frame has `reset` for `clear`.
pub struct StackSide<C, const IS_FRAME: bool = false>(pub(super) C);

#[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
impl<B, C, const IS_FRAME: bool> Fixed<B, StackSide<C, IS_FRAME>>
where
    Self: HasTop,
{
    /// Allocates zeroed bytes, in O(1) plus the zeroing.
    ///
    /// # Errors
    /// `OutOfMemory`, or `NoRange` if the bytes are free but the padding is not.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, layout: Layout) -> Result<&mut [u8], Error> {
        self.top().lend().alloc(layout)
    }

    /// Allocates uninitialised bytes, in O(1).
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn alloc_uninit(&self, layout: Layout) -> Result<&mut [MaybeUninit<u8>], Error> {
        self.top().lend().alloc_uninit(layout)
    }

    /// Moves `value` into a new block. **Its destructor never runs**: for that, use
    /// [`insert_owned`](#method.insert_owned).
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert<T>(&self, value: T) -> Result<&mut T, InsertError<T>> {
        self.top().lend().insert(value)
    }

    /// Moves `value` into a new block. Its destructor runs when the result is dropped, which
    /// also frees the block if it is still the newest.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc). The error holds the value.
    #[inline]
    #[track_caller]
    pub fn insert_owned<T>(&self, value: T) -> Result<Owned<'_, T, Self>, InsertError<T>> {
        Owned::insert(self, value)
    }

    /// Clones `values` into a new block. Their destructors never run.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn insert_slice<T: Clone>(&self, values: &[T]) -> Result<&mut [T], Error> {
        self.top().lend().insert_slice(values)
    }

    /// Collects `items` into a new block. Their destructors never run.
    ///
    /// # Errors
    /// Those of [`alloc`](#method.alloc), `LimitExceeded` if the size overflows, and
    /// `WrongLength` if the iterator's `len` was wrong.
    #[track_caller]
    pub fn insert_iter<T>(
        &self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) -> Result<&mut [T], Error> {
        self.top().lend().insert_iter(items)
    }

    /// Copies `text` into a new block.
    ///
    /// # Errors
    /// As for [`alloc`](#method.alloc).
    #[inline]
    #[track_caller]
    pub fn insert_str(&self, text: &str) -> Result<&mut str, Error> {
        self.top().lend().insert_str(text)
    }

    /// Formats `format_args!(..)` straight into a new block.
    ///
    /// # Errors
    /// Those of [`alloc`](#method.alloc), and `Format` if a formatting trait fails.
    #[track_caller]
    pub fn insert_fmt(&self, arguments: fmt::Arguments<'_>) -> Result<&mut str, Error> {
        self.top().lend().insert_fmt(arguments)
    }

    /// Runs `work` with a [`Scope`] to allocate from, and frees all of
    /// that scope's blocks when `work` returns or panics. Scopes nest.
    #[inline]
    pub fn scope<R>(&mut self, work: impl FnOnce(Scope<'_>) -> R) -> R {
        // SAFETY: `&mut self` keeps everyone else from allocating on this side.
        unsafe { Scope::run(self.top(), work) }
    }

    /// Marks the present top, for [`rewind`](#method.rewind).
    ///
    /// The marker takes 16 bytes, unless the stack is already at one. They are how a stale
    /// marker is always told from a live one. A [`scope`](#method.scope) takes none.
    ///
    /// # Errors
    /// `OutOfMemory` if those bytes are not free.
    #[doc(alias = "save")]
    pub fn marker(&self) -> Result<Marker, Error> {
        let top = self.top();
        let (markers, records) = (&top.bump.markers, top.records());
        if let Some(marker) = markers.newest_at(records, top.side, top.height()) {
            return Ok(marker);
        }
        let at = (top.push(markers::RECORD)).ok_or_else(|| top.bump.refuse(markers::RECORD))?;
        Ok(markers.add(records, top.side, at))
    }

    /// Frees every block that is newer than `marker`, which stays valid. No destructor runs.
    ///
    /// # Errors
    /// `InvalidMarker` if the stack was since rewound or emptied past it, or did not make it.
    #[doc(alias = "restore")]
    pub fn rewind(&mut self, marker: Marker) -> Result<(), Error> {
        let top = self.top();
        let height = top.bump.markers.return_to(top.records(), top.side, marker);
        // SAFETY: the side was this high when the marker was made, and `&mut self` has ended every
        // reference to one of its blocks.
        unsafe { top.pop_to(height.ok_or(Error::InvalidMarker)?) };
        Ok(())
    }
}

impl<B, C> Fixed<B, StackSide<C>>
where
    Self: HasTop,
{
    /// Frees every block and marker of this stack, in O(1). No destructor runs.
    #[inline]
    pub fn clear(&mut self) {
        // SAFETY: `&mut self` has ended every reference to a block of this side.
        unsafe { self.top().clear() }
    }
}

impl<const IS_FRAME: bool> HasTop for Fixed<Backing<'_>, StackSide<Bump, IS_FRAME>> {
    #[inline]
    fn top(&self) -> StackTop<'_> {
        self.core.0.top(&self.backing, Direction::Low)
    }
}

impl<const IS_FRAME: bool> From<Range<Address>> for StackSide<Bump, IS_FRAME> {
    fn from(range: Range<Address>) -> Self {
        Self(Bump::from(range))
    }
}

impl<C: Core, const IS_FRAME: bool> Core for StackSide<C, IS_FRAME> {
    fn stats(&self) -> Stats {
        self.0.stats()
    }

    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        self.0.check(backing)
    }
}
