//! Copies of an allocator's state, which reuse their memory.

#![forbid(unsafe_code)]

use alloc::boxed::Box;

use crate::error::Error;
use crate::fallible::try_boxed_array;

/// State that can be copied to a *mirror* of itself, and back.
///
/// Everything that can fail comes before the copy. Once the mirror is as large as the state has
/// been, neither direction allocates.
pub(crate) trait Mirror: Sized {
    /// A mirror whose tables are empty. It is good only for copying into.
    fn blank(&self) -> Result<Self, Error>;

    /// Gets the memory for a copy of `source`. It leaves an original as it was.
    fn reserve_for(&mut self, source: &Self) -> Result<(), Error>;

    /// Follows [`reserve_for`](Self::reserve_for).
    fn copy_from(&mut self, source: &Self);
}

/// For items whose `clone_from` does not allocate.
impl<T: Clone + Default, const N: usize> Mirror for Box<[T; N]> {
    fn blank(&self) -> Result<Self, Error> {
        try_boxed_array(T::default)
    }

    fn reserve_for(&mut self, _: &Self) -> Result<(), Error> {
        Ok(())
    }

    fn copy_from(&mut self, source: &Self) {
        self.clone_from(source);
    }
}

/// Implements [`Mirror`] for a struct. Every field must be listed, so that none is forgotten:
///
/// - `mirror:` those that are a `Mirror` themselves;
/// - `clone:` those whose `clone` does not allocate. A derived `Clone` does if a field holds a
///   `Vec` or a `Box`, so such a struct needs this macro too;
/// - `scratch:` those that mean nothing between calls.
macro_rules! mirror {
    ($name:ident {
        $(mirror: $($mirrored:tt),+;)?
        $(clone: $($(#[$condition:meta])? $cloned:ident),+;)?
        $(scratch: $($scratch:ident),+;)?
    }) => {
        #[allow(unused_variables, clippy::init_numbered_fields)]
        impl $crate::mirror::Mirror for $name {
            fn blank(&self) -> Result<Self, $crate::error::Error> {
                Ok(Self {
                    $($($mirrored: $crate::mirror::Mirror::blank(&self.$mirrored)?,)+)?
                    $($($(#[$condition])? $cloned: Clone::clone(&self.$cloned),)+)?
                    $($($scratch: Default::default(),)+)?
                })
            }

            fn reserve_for(&mut self, source: &Self) -> Result<(), $crate::error::Error> {
                $($($crate::mirror::Mirror::reserve_for(&mut self.$mirrored, &source.$mirrored)?;)+)?
                Ok(())
            }

            fn copy_from(&mut self, source: &Self) {
                $($($crate::mirror::Mirror::copy_from(&mut self.$mirrored, &source.$mirrored);)+)?
                $($($(#[$condition])? Clone::clone_from(&mut self.$cloned, &source.$cloned);)+)?
            }
        }
    };
}

pub(crate) use mirror;
