//! The name of one component.

use core::cmp::Ordering;
use core::fmt;
use core::hash::{Hash, Hasher};

use super::slot_page::Generation;
use super::slots::IdIndex;
use crate::handle::Handle;
use crate::heap::Heap;

/// Names one value of a [`Components`](super::Components), until that value is removed.
///
/// It takes 8 bytes, and so does an `Option` of it. Like a [`Handle`], it may lie in plain data that
/// is saved with the heap.
#[repr(transparent)]
pub struct Id<T>(
    /// For its bits alone: the slot, and the generation plus the store's salt.
    Handle<T>,
);

/// An even offset to the generations, which tells one store's ids from another's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Salt(u32);

impl Salt {
    /// That of a store that has given no id.
    pub(super) const NONE: Self = Self(0);

    pub(super) fn next_of(heap: &mut Heap) -> Self {
        Self(heap.next_salt())
    }

    pub(super) fn from_bits(bits: u32) -> Option<Self> {
        bits.is_multiple_of(2).then_some(Self(bits))
    }

    pub(super) fn to_bits(self) -> u32 {
        self.0
    }
}

impl<T> Id<T> {
    /// The id as a number, for a script, a C library or a save file.
    ///
    /// The low 32 bits are the slot, and the high 32 are odd. Each store of a heap gives other ids, and
    /// keeps them when it is saved and loaded. They follow from the heap's
    /// [`handle_seed`](crate::HeapBuilder::handle_seed), so the stores of two heaps with the same seed
    /// cannot tell each other's ids apart.
    ///
    /// ```
    /// use reloc_heap::storage::{Components, Id};
    ///
    /// let (mut heap, mut names) = (reloc_heap::Heap::new(1 << 20)?, Components::new());
    /// let bits = names.insert(&mut heap, "Ada")?.to_bits();
    /// assert_eq!(names.get(&heap, Id::from_bits(bits)), Some(&"Ada"));
    /// assert_eq!(names.get(&heap, Id::from_bits(0)), None);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    #[inline]
    #[must_use]
    pub fn to_bits(self) -> u64 {
        self.0.to_bits()
    }

    /// The id that [`to_bits`](Self::to_bits) made these bits from.
    ///
    /// Any bits are safe. Those whose high half is even, zero among them, name no value.
    #[inline]
    #[must_use]
    pub fn from_bits(bits: u64) -> Self {
        Self(Handle::from_bits(bits))
    }

    /// For the generation of a live slot.
    #[inline]
    pub(super) fn new(index: IdIndex, generation: Generation, salt: Salt) -> Self {
        let salted = generation.0.wrapping_add(salt.0) | 1;
        Self::from_bits(u64::from(salted) << u32::BITS | u64::from(index.0))
    }

    #[inline]
    pub(super) fn index(self) -> IdIndex {
        IdIndex(self.to_bits() as u32)
    }

    #[inline]
    pub(super) fn generation(self, salt: Salt) -> Generation {
        Generation(self.salted().wrapping_sub(salt.0))
    }

    #[inline]
    fn salted(self) -> u32 {
        (self.to_bits() >> u32::BITS) as u32
    }
}

#[allow(unsafe_code)]
mod plain {
    use bytemuck::{CheckedBitPattern, NoUninit, PodInOption, ZeroableInOption};

    use super::{Handle, Id};

    // SAFETY: an id is a transparent wrapper of a handle, which has this trait.
    unsafe impl<T> ZeroableInOption for Id<T> {}
    // SAFETY: as above.
    unsafe impl<T: 'static> PodInOption for Id<T> {}
    // SAFETY: as above.
    unsafe impl<T: 'static> NoUninit for Id<T> {}

    // SAFETY: as above.
    unsafe impl<T> CheckedBitPattern for Id<T> {
        type Bits = <Handle<T> as CheckedBitPattern>::Bits;

        #[inline]
        fn is_valid_bit_pattern(bits: &Self::Bits) -> bool {
            Handle::<T>::is_valid_bit_pattern(bits)
        }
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
        self.0 == other.0
    }
}

impl<T> Ord for Id<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<T> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Id")
            .field(&self.index())
            .field(&self.salted())
            .finish()
    }
}

/// As its [bits](Id::to_bits).
#[cfg(feature = "serde")]
impl<T> serde::Serialize for Id<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_bits().serialize(serializer)
    }
}

#[cfg(feature = "serde")]
impl<'de, T> serde::Deserialize<'de> for Id<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u64::deserialize(deserializer).map(Self::from_bits)
    }
}
