//! The methods that every stack has. Each type supplies `fn top(&self) -> StackTop`, which does the work.
//!
//! Invariant: a side's blocks end only through `&mut` of the one value that allocates from it, or
//! when the [`Scope`](super::Scope) that made them does.

/// The ways to fill a new block, and `scope`. `$block` is the lifetime of the blocks.
macro_rules! stack_methods {
    ($block:lifetime) => {
        /// Allocates zeroed bytes, in O(1) plus the zeroing.
        ///
        /// # Errors
        /// `OutOfMemory`, or `NoRange` if the bytes are free but the padding is not.
        #[inline]
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn alloc(&self, layout: core::alloc::Layout) -> Result<&$block mut [u8], $crate::error::Error> {
            self.top().zeroed(layout)
        }

        /// Allocates uninitialised bytes, in O(1).
        ///
        /// # Errors
        /// As for [`alloc`](Self::alloc).
        #[inline]
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn alloc_uninit(
            &self,
            layout: core::alloc::Layout,
        ) -> Result<&$block mut [core::mem::MaybeUninit<u8>], $crate::error::Error> {
            self.top().uninit(layout)
        }

        /// Moves `value` into a new block. **Its destructor never runs**: for that, use
        /// [`insert_owned`](Self::insert_owned).
        ///
        /// # Errors
        /// As for [`alloc`](Self::alloc). The error holds the value.
        #[inline]
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn insert<T>(&self, value: T) -> Result<&$block mut T, $crate::error::InsertError<T>> {
            self.top().value(value)
        }

        /// Moves `value` into a new block. Its destructor runs when the result is dropped, which
        /// also frees the block if it is still the newest.
        ///
        /// # Errors
        /// As for [`alloc`](Self::alloc). The error holds the value.
        #[inline]
        #[track_caller]
        pub fn insert_owned<T>(
            &self,
            value: T,
        ) -> Result<$crate::fixed::owned::Owned<'_, T, Self>, $crate::error::InsertError<T>> {
            $crate::fixed::owned::Owned::insert(self, value)
        }

        /// Clones `values` into a new block. Their destructors never run.
        ///
        /// # Errors
        /// As for [`alloc`](Self::alloc).
        #[inline]
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn insert_slice<T: Clone>(&self, values: &[T]) -> Result<&$block mut [T], $crate::error::Error> {
            self.top().slice(values)
        }

        /// Collects `items` into a new block. Their destructors never run.
        ///
        /// # Errors
        /// Those of [`alloc`](Self::alloc), `LimitExceeded` if the size overflows, and
        /// `WrongLength` if the iterator's `len` was wrong.
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn insert_iter<T>(
            &self,
            items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        ) -> Result<&$block mut [T], $crate::error::Error> {
            self.top().collected(items.into_iter())
        }

        /// Copies `text` into a new block.
        ///
        /// # Errors
        /// As for [`alloc`](Self::alloc).
        #[inline]
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn insert_str(&self, text: &str) -> Result<&$block mut str, $crate::error::Error> {
            self.top().text(text)
        }

        /// Formats `format_args!(..)` straight into a new block.
        ///
        /// # Errors
        /// Those of [`alloc`](Self::alloc), and `Format` if a formatting trait fails.
        #[allow(clippy::mut_from_ref, reason = "each call returns a new block")]
        #[track_caller]
        pub fn insert_fmt(
            &self,
            arguments: core::fmt::Arguments<'_>,
        ) -> Result<&$block mut str, $crate::error::Error> {
            self.top().formatted(arguments)
        }

        /// Runs `work` with a [`Scope`](crate::fixed::Scope) to allocate from, and frees all of
        /// that scope's blocks when `work` returns or panics. Scopes nest.
        #[inline]
        pub fn scope<R>(&mut self, work: impl FnOnce($crate::fixed::Scope<'_>) -> R) -> R {
            // SAFETY: `&mut self` keeps everyone else from allocating on this side.
            unsafe { $crate::fixed::Scope::run(self.top(), work) }
        }
    };
}

macro_rules! marker_methods {
    () => {
        /// Marks the present top, for [`rewind`](Self::rewind).
        ///
        /// The marker takes 16 bytes, unless the stack is already at one. They are how a stale
        /// marker is always told from a live one. A [`scope`](Self::scope) takes none.
        ///
        /// # Errors
        /// `OutOfMemory` if those bytes are not free.
        #[doc(alias = "save")]
        pub fn marker(
            &self,
        ) -> Result<$crate::fixed::stacks::markers::Marker, $crate::error::Error> {
            self.top().marker()
        }

        /// Frees every block that is newer than `marker`, which stays valid. No destructor runs.
        ///
        /// # Errors
        /// `InvalidMarker` if the stack was since rewound or emptied past it, or did not make it.
        #[doc(alias = "restore")]
        pub fn rewind(
            &mut self,
            marker: $crate::fixed::stacks::markers::Marker,
        ) -> Result<(), $crate::error::Error> {
            // SAFETY: `&mut self` has ended every reference to a block of this side.
            unsafe { self.top().rewind(marker) }
        }
    };
}

pub(super) use {marker_methods, stack_methods};
