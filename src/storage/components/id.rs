//! The name of one component.

#![forbid(unsafe_code)]

use core::cmp::Ordering;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::marker::PhantomData;
use core::num::NonZeroU32;

use super::slots::{Generation, SlotIndex};
use crate::fixed::Stamp;
use crate::handle::salt_of;

/// Names one value of a [`Components`](super::Components), until that value is removed.
///
/// It takes 8 bytes, and so does an `Option` of it.
pub struct Id<T> {
    pub(super) index: SlotIndex,
    /// The generation plus the store's salt, so it is odd.
    salted: NonZeroU32,
    names: PhantomData<fn() -> T>,
}

/// An even offset to the generations, which tells one store's ids from another's.
#[derive(Clone, Copy)]
pub(super) struct Salt(u32);

impl Salt {
    pub(super) fn unique() -> Self {
        Self(salt_of(Stamp::unique().low_bits()))
    }
}

impl<T> Id<T> {
    #[inline]
    pub(super) fn new(index: SlotIndex, generation: Generation, salt: Salt) -> Self {
        Self {
            index,
            salted: NonZeroU32::MIN | generation.0.wrapping_add(salt.0),
            names: PhantomData,
        }
    }

    #[inline]
    pub(super) fn generation(self, salt: Salt) -> Generation {
        Generation(self.salted.get().wrapping_sub(salt.0))
    }

    fn parts(self) -> (SlotIndex, NonZeroU32) {
        (self.index, self.salted)
    }
}

// Derives would ask the same of `T`.
impl<T> Copy for Id<T> {}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Eq for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl<T> Ord for Id<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.parts().cmp(&other.parts())
    }
}

impl<T> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.parts().hash(state);
    }
}

impl<T> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Id")
            .field(&self.index)
            .field(&self.salted)
            .finish()
    }
}
