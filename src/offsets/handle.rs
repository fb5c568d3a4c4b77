//! The name of a block of an offset heap.

use core::fmt;

use slotmap::KeyData;

use crate::handle::Handle;
use crate::space::Key;

/// Names a block of an [`OffsetHeap`](crate::OffsetHeap), wherever the block moves.
///
/// Like a [`Handle`] it is 8 bytes and owns nothing, and the default names no block.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OffsetHandle(Handle<()>);

impl OffsetHandle {
    /// The block's row in a table of your own, such as one of offsets on the GPU.
    ///
    /// No two live blocks of a heap have the same index, and a freed block's is used again. So the
    /// indices stay near the most blocks that the heap has had at once: at most 8,192 above that, and at
    /// most 64 above four times that.
    #[inline]
    #[must_use]
    pub fn index(self) -> u32 {
        self.key().index.0.wrapping_sub(1)
    }

    /// As [`Handle::to_bits`].
    #[inline]
    #[must_use]
    pub fn to_bits(self) -> u64 {
        self.0.to_bits()
    }

    /// As [`Handle::from_bits`].
    #[inline]
    #[must_use]
    pub fn from_bits(bits: u64) -> Self {
        Self(Handle::from_bits(bits))
    }

    #[inline]
    pub(super) fn of(key: Key) -> Self {
        Self(key.handle())
    }

    #[inline]
    pub(super) fn key(self) -> Key {
        Key::of(self.0)
    }
}

impl fmt::Debug for OffsetHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "OffsetHandle({:?})", KeyData::from_ffi(self.to_bits()))
    }
}
