//! The public methods of every [`Exclusive`](super::Exclusive) allocator.

macro_rules! any_order_methods {
    () => {
        /// Allocates zeroed bytes, which are freed when the result is dropped.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw).
        #[track_caller]
        pub fn alloc(
            &self,
            layout: core::alloc::Layout,
        ) -> Result<$crate::fixed::owned::Owned<'_, [u8], Self>, $crate::error::Error> {
            $crate::fixed::owned::Owned::zeroed(self, layout)
        }

        /// Moves `value` into a new block. Dropping the result drops the value and frees the block.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw). The error holds the value.
        #[inline]
        #[track_caller]
        pub fn insert<T>(
            &self,
            value: T,
        ) -> Result<$crate::fixed::owned::Owned<'_, T, Self>, $crate::error::InsertError<T>> {
            $crate::fixed::owned::Owned::insert(self, value)
        }

        /// Clones `values` into a new block. Dropping the result drops them and frees the block.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw).
        #[track_caller]
        pub fn insert_slice<T: Clone>(
            &self,
            values: &[T],
        ) -> Result<$crate::fixed::owned::Owned<'_, [T], Self>, $crate::error::Error> {
            $crate::fixed::owned::Owned::cloned(self, values)
        }

        /// Allocates uninitialised bytes at any alignment. They stay valid until
        /// [`free_raw`](Self::free_raw), or until the allocator is dropped.
        ///
        /// # Errors
        /// `OutOfMemory`, or `NoRange` if the bytes are free but not in one range.
        #[inline]
        #[track_caller]
        pub fn alloc_raw(
            &self,
            layout: core::alloc::Layout,
        ) -> Result<core::ptr::NonNull<u8>, $crate::error::Error> {
            use $crate::fixed::blocks::{Blocks as _, Fill};
            self.take(layout, $crate::fixed::backing::RAW_BYTES, Fill::Anything)
        }

        /// Gives a block a new layout, in place if it can, and keeps the bytes that both hold.
        ///
        /// # Safety
        /// `block` is a live raw block of this allocator. On success it is not used again.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw). The block is then as it was.
        #[track_caller]
        pub unsafe fn realloc_raw(
            &self,
            block: core::ptr::NonNull<u8>,
            layout: core::alloc::Layout,
        ) -> Result<core::ptr::NonNull<u8>, $crate::error::Error> {
            // SAFETY: the caller's promise.
            unsafe { self.reallocate(block, layout) }
        }

        /// Frees a block by its pointer alone, in O(1).
        ///
        /// Any aid but `scramble` turns a double or foreign free into a panic, unless the address has
        /// been handed out again.
        ///
        /// # Safety
        /// `block` is a live raw block of this allocator, and is not used again.
        #[inline]
        pub unsafe fn free_raw(&self, block: core::ptr::NonNull<u8>) {
            // SAFETY: the caller's promise.
            unsafe { self.deallocate(block) }
        }
    };
}

pub(in crate::fixed) use any_order_methods;
