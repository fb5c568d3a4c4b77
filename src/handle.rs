//! The name of a block.

use core::cmp::Ordering;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::marker::PhantomData;
use core::num::NonZero;

use bytemuck::{CheckedBitPattern, NoUninit, PodInOption, ZeroableInOption};
use slotmap::{Key, KeyData};

/// Names a block of a [`Heap`](crate::Heap), wherever the block moves.
///
/// A handle is 8 bytes, and so is an `Option` of one. It owns nothing: once its block is freed,
/// every copy is stale for good, and the heap answers it with `None` or
/// [`InvalidHandle`](crate::Error::InvalidHandle). The default handle is null, and names no block.
///
/// It is a [`slotmap::Key`], so it can key a `SecondaryMap`. It can be a field of plain data, which
/// a heap can save: `Option<Handle<T>>` is [`Pod`](bytemuck::Pod), and a handle itself is
/// [`NoUninit`] and [`CheckedBitPattern`].
///
/// ```
/// use reloc_heap::{Handle, Heap};
///
/// let mut heap = Heap::new(1024)?;
/// let score = heap.insert(7_u32)?;
/// let bits = score.to_bits();
/// assert_eq!(heap.get(Handle::<u32>::from_bits(bits)), Some(&7));
/// assert_eq!(heap.get(Handle::<f32>::from_bits(bits)), None);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
#[repr(transparent)]
pub struct Handle<T: ?Sized> {
    bits: Bits,
    names: PhantomData<fn() -> T>,
}

/// Handles lie in saved data, so their layout is fixed. Any bits but zero are valid.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Bits(NonZero<u64>);

/// The lowest bit of a generation. It counts as set, whatever plain data held there.
const ODD: NonZero<u64> = NonZero::new(1 << u32::BITS).unwrap();

/// The even offset that a container adds to its generations. Stored handle bits depend on it.
pub(crate) const fn salt_of(seed: u32) -> u32 {
    // The golden ratio of 2^31 puts the salts of nearby seeds as far apart as can be.
    seed.wrapping_mul(0x4F1B_BCDD) << 1
}

impl<T: ?Sized> Handle<T> {
    /// The handle as a number, for a script or a C library.
    ///
    /// The low 32 bits are the slot, and the high 32 are its generation, which is odd. The layout
    /// is the same in every release. See [`HeapBuilder::handle_seed`](crate::HeapBuilder::handle_seed)
    /// for getting the same bits on every run.
    ///
    /// The bits name a block only in the heap that gave them. Inserting the same contents into a
    /// new heap gives other bits, and the old ones may then name another block.
    #[inline]
    #[must_use]
    pub fn to_bits(self) -> u64 {
        (self.bits.0 | ODD).get()
    }

    /// The handle that [`to_bits`](Self::to_bits) made these bits from.
    ///
    /// Any bits are safe: the heap checks the slot, the generation and the type on each access.
    /// Bits with an even generation, zero among them, give the null handle.
    #[inline]
    #[must_use]
    pub fn from_bits(bits: u64) -> Self {
        match bits & ODD.get() {
            0 => Self::default(),
            _ => Self::with_odd_generation(bits),
        }
    }

    #[inline]
    pub(crate) fn with_odd_generation(bits: u64) -> Self {
        Self {
            bits: Bits(ODD | bits),
            names: PhantomData,
        }
    }

    /// The slot, and then the generation.
    fn parts(self) -> (u32, u32) {
        let bits = self.to_bits();
        (bits as u32, (bits >> u32::BITS) as u32)
    }
}

impl<T: ?Sized> From<KeyData> for Handle<T> {
    #[inline]
    fn from(data: KeyData) -> Self {
        Self::with_odd_generation(data.as_ffi())
    }
}

#[allow(unsafe_code)]
// SAFETY: `data` returns the `KeyData` that the handle was made from, by the round trip that slotmap
// promises, and every trait that `Key` requires looks at the same bits.
unsafe impl<T: ?Sized> Key for Handle<T> {
    #[inline]
    fn data(&self) -> KeyData {
        KeyData::from_ffi(self.to_bits())
    }
}

#[allow(unsafe_code)]
mod plain {
    use super::{CheckedBitPattern, Handle, NoUninit, PodInOption, ZeroableInOption};

    // SAFETY: this does not compile if a byte of `None` is missing or uninitialised.
    const _: () = assert!(unsafe { core::mem::transmute::<Option<Handle<()>>, u64>(None) } == 0);

    // SAFETY: `None` is zero, as asserted above.
    unsafe impl<T: ?Sized> ZeroableInOption for Handle<T> {}
    // SAFETY: so is this, and any other eight bytes are a handle.
    unsafe impl<T: ?Sized + 'static> PodInOption for Handle<T> {}
    // SAFETY: a handle is one integer.
    unsafe impl<T: ?Sized + 'static> NoUninit for Handle<T> {}

    // SAFETY: the bits have the size and alignment of a handle, and all but zero are one.
    unsafe impl<T: ?Sized> CheckedBitPattern for Handle<T> {
        type Bits = [u32; 2];

        #[inline]
        fn is_valid_bit_pattern(bits: &[u32; 2]) -> bool {
            *bits != [0; 2]
        }
    }
}

// Derives would ask the same traits of `T`.

impl<T: ?Sized> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Handle<T> {}

impl<T: ?Sized> Default for Handle<T> {
    fn default() -> Self {
        Self::with_odd_generation(u32::MAX.into())
    }
}

impl<T: ?Sized> PartialEq for Handle<T> {
    fn eq(&self, other: &Self) -> bool {
        self.to_bits() == other.to_bits()
    }
}

impl<T: ?Sized> Eq for Handle<T> {}

impl<T: ?Sized> PartialOrd for Handle<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T: ?Sized> Ord for Handle<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.parts().cmp(&other.parts())
    }
}

impl<T: ?Sized> Hash for Handle<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.to_bits().hash(state);
    }
}

impl<T: ?Sized> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = core::any::type_name::<T>();
        match self.parts() {
            (u32::MAX, _) => write!(f, "Handle<{name}>(null)"),
            (slot, generation) => write!(f, "Handle<{name}>({slot}v{generation})"),
        }
    }
}

/// As its [bits](Handle::to_bits).
#[cfg(feature = "serde")]
impl<T: ?Sized> serde::Serialize for Handle<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_bits().serialize(serializer)
    }
}

#[cfg(feature = "serde")]
impl<'de, T: ?Sized> serde::Deserialize<'de> for Handle<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u64::deserialize(deserializer).map(Self::from_bits)
    }
}
