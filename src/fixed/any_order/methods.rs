//! The methods of every allocator that frees in any order.
//!
//! Each type supplies `fn unlocked(&self)`, which derefs to its `AnyOrder`, and
//! `fn admit(&self, Layout) -> Result<Layout, Error>`, which refuses or widens a request.

macro_rules! any_order_methods {
    () => {
        #[inline]
        #[cfg_attr(feature = "debug", track_caller)]
        fn allocate(
            &self,
            layout: core::alloc::Layout,
            type_name: &'static str,
        ) -> Result<core::ptr::NonNull<u8>, $crate::Error> {
            let layout = self.admit(layout)?;
            self.unlocked().allocate(layout, type_name)
        }

        /// Allocates zeroed bytes, which are freed when the result is dropped.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw).
        #[cfg_attr(feature = "debug", track_caller)]
        pub fn alloc(
            &self,
            layout: core::alloc::Layout,
        ) -> Result<$crate::fixed::Owned<'_, [u8], Self>, $crate::Error> {
            // SAFETY: the block is new, and fits the layout.
            Ok(unsafe { $crate::fixed::Owned::zeroed(self.alloc_raw(layout)?, layout, self) })
        }

        /// Moves `value` into a new block. Dropping the result drops the value and frees the block.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw). The error holds the value.
        #[inline]
        #[cfg_attr(feature = "debug", track_caller)]
        pub fn insert<T>(
            &self,
            value: T,
        ) -> Result<$crate::fixed::Owned<'_, T, Self>, $crate::InsertError<T>> {
            let block = self.allocate(core::alloc::Layout::new::<T>(), core::any::type_name::<T>());
            // SAFETY: the block is new, and fits a `T`.
            unsafe { $crate::fixed::Owned::filled(block, value, self) }
        }

        /// Clones `values` into a new block. Dropping the result drops them and frees the block.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw).
        #[cfg_attr(feature = "debug", track_caller)]
        pub fn insert_slice<T: Clone>(
            &self,
            values: &[T],
        ) -> Result<$crate::fixed::Owned<'_, [T], Self>, $crate::Error> {
            let layout = core::alloc::Layout::for_value(values);
            let start = self.allocate(layout, core::any::type_name::<[T]>())?;
            // SAFETY: the block is new, and fits the values.
            Ok(unsafe { $crate::fixed::Owned::cloned(start, values, self) })
        }

        /// Allocates uninitialised bytes at any alignment. They stay valid until
        /// [`free_raw`](Self::free_raw), or until the allocator is dropped.
        ///
        /// # Errors
        /// `OutOfMemory`, or `NoRange` if the bytes are free but not in one range.
        #[inline]
        #[cfg_attr(feature = "debug", track_caller)]
        pub fn alloc_raw(
            &self,
            layout: core::alloc::Layout,
        ) -> Result<core::ptr::NonNull<u8>, $crate::Error> {
            self.allocate(layout, $crate::fixed::backing::RAW_BYTES)
        }

        /// Gives a block a new layout, in place if it can, and keeps the bytes that both hold.
        ///
        /// # Safety
        /// `block` is a live raw block of this allocator. On success it is not used again.
        ///
        /// # Errors
        /// As for [`alloc_raw`](Self::alloc_raw). The block is then as it was.
        #[cfg_attr(feature = "debug", track_caller)]
        pub unsafe fn realloc_raw(
            &self,
            block: core::ptr::NonNull<u8>,
            layout: core::alloc::Layout,
        ) -> Result<core::ptr::NonNull<u8>, $crate::Error> {
            let layout = self.admit(layout)?;
            // SAFETY: the caller's promise.
            unsafe { self.unlocked().reallocate(block, layout) }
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
            unsafe { self.unlocked().deallocate(block) }
        }
    };
}

/// Lets `$name`, which has `free_raw`, be the owner of an `Owned`.
macro_rules! takes_back_raw {
    ($name:ident) => {
        impl $crate::fixed::owned::sealed::TakeBack for $name<'_> {
            #[inline]
            unsafe fn take_back(&self, block: core::ptr::NonNull<u8>, _size: usize) {
                // SAFETY: the caller's promise.
                unsafe { self.free_raw(block) }
            }
        }
    };
}

pub(in crate::fixed) use {any_order_methods, takes_back_raw};
