//! The three shapes that a block can have: a value, a slice and a string.

use core::ptr::NonNull;

/// What a [`Handle`](crate::Handle) can name: any `T`, any `[T]` and `str`, where `T` is
/// `Send + Sync + 'static`.
///
/// It is implemented for all of those already, and is sealed. Use it as a bound in code that is
/// generic over handles.
pub trait Storable: sealed::Elements + Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Storable for T {}
impl<T: Send + Sync + 'static> Storable for [T] {}
impl Storable for str {}

pub(super) mod sealed {
    use super::NonNull;

    /// Every block is a run of elements. A value is a run of one.
    pub trait Elements {
        #[doc(hidden)]
        type Element: 'static;

        #[doc(hidden)]
        fn pointer_to_run(first: NonNull<u8>, count: usize) -> NonNull<Self>;

        #[doc(hidden)]
        #[inline]
        fn size_of_run(count: usize) -> usize {
            count * size_of::<Self::Element>()
        }

        /// The name of the type that the user stored, for errors and reports.
        #[doc(hidden)]
        fn name_for_users() -> &'static str {
            core::any::type_name::<Self>()
        }
    }
}

impl<T: 'static> sealed::Elements for T {
    type Element = T;

    #[inline]
    fn pointer_to_run(first: NonNull<u8>, _count: usize) -> NonNull<T> {
        first.cast()
    }

    #[inline]
    fn size_of_run(_count: usize) -> usize {
        size_of::<T>()
    }
}

impl<T: 'static> sealed::Elements for [T] {
    type Element = T;

    #[inline]
    fn pointer_to_run(first: NonNull<u8>, count: usize) -> NonNull<[T]> {
        NonNull::slice_from_raw_parts(first.cast(), count)
    }
}

impl sealed::Elements for str {
    type Element = u8;

    #[inline]
    fn pointer_to_run(first: NonNull<u8>, count: usize) -> NonNull<str> {
        let bytes = NonNull::slice_from_raw_parts(first, count).as_ptr();
        NonNull::new(bytes as *mut str).expect("it is the address of `first`")
    }
}
