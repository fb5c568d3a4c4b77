//! Counted and weak references to an asset.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::ops::Deref;

use bytemuck::{AnyBitPattern, PodCastError};

use super::catalog::Catalog;
use super::entry::Entry;
use crate::memory::{Arc, Weak};
use crate::shared::ReadGuard;

/// Keeps an asset in its cache, through moves and reloads.
///
/// A clone costs what an `Arc`'s does, and any thread may drop one. Two are equal if they name the
/// same asset.
#[derive(Clone)]
pub struct Asset(pub(super) Arc<Entry>);

/// Names an asset without keeping it from eviction.
#[derive(Clone)]
pub struct WeakAsset(Weak<Entry>);

/// An asset's contents, which stay where they are until this is dropped. A reload meanwhile does not
/// change them.
#[must_use]
pub struct AssetBytes<'asset> {
    bytes: ReadGuard<'asset, [u8]>,
    catalog: &'asset Catalog,
}

impl Asset {
    /// The contents, in O(1). They are aligned to 16, or to what their loader chose.
    ///
    /// It takes no lock that a load or a tick holds, and waits only while this very asset slides over
    /// its own bytes. Keep the contents no longer than you must, since moves have to go around them.
    ///
    /// # Panics
    /// If 65,535 reads of the asset are under way.
    #[inline]
    pub fn read(&self) -> AssetBytes<'_> {
        let common = &*self.0.common;
        AssetBytes {
            bytes: common.heap.read_latest(&self.0.contents),
            catalog: &common.catalog,
        }
    }

    /// The number of the load or reload that gave the asset its contents. It is never zero, and later
    /// contents have a greater one, whatever their key. Asking costs one atomic load.
    ///
    /// ```
    /// # let assets = reloc_heap::storage::Assets::new(reloc_heap::Heap::new(1000)?)?;
    /// let grass = assets.load("grass", 100, std::io::repeat(1))?;
    /// let uploaded = grass.read().version();
    /// assets.reload("grass", 200, std::io::repeat(2))?;
    /// assert!(grass.version() > uploaded);
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    #[inline]
    #[must_use]
    pub fn version(&self) -> u64 {
        self.0.version()
    }

    /// A reference that lets the asset be evicted.
    #[must_use]
    pub fn downgrade(&self) -> WeakAsset {
        WeakAsset(Arc::downgrade(&self.0))
    }
}

impl Drop for Asset {
    #[inline]
    fn drop(&mut self) {
        self.0.note_release();
    }
}

impl WeakAsset {
    /// The asset, unless it is gone.
    #[must_use]
    pub fn upgrade(&self) -> Option<Asset> {
        let entry = self.0.upgrade()?;
        entry.note_hit(&entry.common);
        Some(Asset(entry))
    }

    /// Whether the asset was evicted, or has left its cache in another way and lost its last holder.
    /// It stays gone, even if its key is loaded again. Asking does not count as a use.
    #[must_use]
    pub fn is_gone(&self) -> bool {
        self.0.strong_count() == 0
    }
}

impl AssetBytes<'_> {
    /// The contents as a slice of plain data, in O(1).
    ///
    /// ```
    /// use reloc_heap::{Heap, storage::Assets};
    ///
    /// let assets = Assets::new(Heap::new(4096)?)?;
    /// let indices = assets.get_or_load("quad", |out| {
    ///     out.zeroed::<u16>(6)?.copy_from_slice(&[0, 1, 2, 2, 3, 0]);
    ///     Ok(())
    /// })?;
    /// assert_eq!(indices.read().cast::<u16>().unwrap()[4], 3);
    /// assert!(indices.read().cast::<u64>().is_err());
    /// # Ok::<(), reloc_heap::storage::LoadError>(())
    /// ```
    ///
    /// # Errors
    /// If the length is no multiple of the size of `T`, or the contents are not aligned for it. For an
    /// alignment above 16, the loader has to [ask](super::AssetWriter::set_align).
    #[inline]
    pub fn cast<T: AnyBitPattern>(&self) -> Result<&[T], PodCastError> {
        bytemuck::try_cast_slice(self)
    }

    /// The values that the loader added with its call number `index` of
    /// [`zeroed_part`](super::AssetWriter::zeroed_part), in O(1). It is `None` if there is no such part,
    /// or its elements are not of type `T`.
    #[must_use]
    pub fn part<T: AnyBitPattern>(&self, index: usize) -> Option<&[T]> {
        let description = self.catalog.get(ReadGuard::slot(&self.bytes));
        let part = description.parts.as_ref()?.slices.get(index)?;
        let bytes = &self[part.bytes.clone()];
        (part.element == TypeId::of::<T>()).then(|| bytemuck::cast_slice(bytes))
    }

    /// The value that the loader gave to [`set_metadata`](super::AssetWriter::set_metadata), if that is
    /// a `T`.
    #[must_use]
    pub fn metadata<T: Copy + 'static>(&self) -> Option<T> {
        let description = self.catalog.get(ReadGuard::slot(&self.bytes));
        let metadata = description.parts.as_ref()?.metadata.as_ref()?;
        metadata.downcast_ref().copied()
    }

    /// The [version](Asset::version) of these very contents, even if the asset was reloaded since.
    #[must_use]
    pub fn version(&self) -> u64 {
        self.catalog.get(ReadGuard::slot(&self.bytes)).version
    }
}

impl Deref for AssetBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for AssetBytes<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Eq for Asset {}

impl PartialEq for Asset {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Hash for Asset {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl fmt::Debug for Asset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Asset").field(&Arc::as_ptr(&self.0)).finish()
    }
}

impl fmt::Debug for WeakAsset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WeakAsset").field(&self.0.as_ptr()).finish()
    }
}

impl fmt::Debug for AssetBytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AssetBytes")
            .field("len", &self.len())
            .finish()
    }
}
