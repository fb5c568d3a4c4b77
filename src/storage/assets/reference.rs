//! Counted and weak references to an asset.

use core::fmt;
use core::hash::{Hash, Hasher};
use core::ops::Deref;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::block::Block;
use super::ledger::{AssetId, Ledger};
use crate::{ReadGuard, SharedHeap};

/// What a cache and its references share. It lasts as long as any of them.
pub(super) struct Shelf {
    pub(super) heap: Arc<SharedHeap>,
    pub(super) ledger: Mutex<Ledger>,
}

/// One of the ledger's holders.
struct Holder {
    shelf: Arc<Shelf>,
    id: AssetId,
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.shelf.ledger.lock().let_go(self.id);
    }
}

/// Keeps an asset in its cache, through moves and reloads.
///
/// A clone costs what an `Arc`'s does, and any thread may drop one. Two are equal if they name the
/// same asset.
#[derive(Clone)]
pub struct Asset(Arc<Holder>);

/// Names an asset without keeping it from eviction.
#[derive(Clone)]
pub struct WeakAsset {
    shelf: Weak<Shelf>,
    id: AssetId,
}

/// An asset's contents, pinned until this is dropped. A reload meanwhile does not change them.
#[must_use]
pub struct AssetBytes<'asset> {
    /// Dropped first, so that the block can be freed.
    guard: ReadGuard<'asset, [u8]>,
    _block: Arc<Block>,
}

impl Asset {
    /// The ledger already counts it as a holder.
    pub(super) fn counted(shelf: Arc<Shelf>, id: AssetId) -> Self {
        Self(Arc::new(Holder { shelf, id }))
    }

    pub(super) fn hold(shelf: Arc<Shelf>, id: AssetId) -> Option<Self> {
        let is_cached = shelf.ledger.lock().hold(id);
        is_cached.then(|| Self::counted(shelf, id))
    }

    pub(super) fn replace(&self, block: Block) {
        let old = self.0.shelf.ledger.lock().replace(self.0.id, block);
        drop(old);
    }

    /// The contents, aligned to 16, in O(1). Keep them no longer than you must, since the
    /// defragmenter has to go around them.
    ///
    /// # Panics
    /// If 65,535 reads of the asset are under way.
    pub fn read(&self) -> AssetBytes<'_> {
        let Holder { shelf, id } = &*self.0;
        let block = Arc::clone(shelf.ledger.lock().block(*id));
        let guard = shelf.heap.read(block.handle);
        AssetBytes {
            guard: guard.unwrap_or_else(|error| panic!("cannot read the asset: {error}")),
            _block: block,
        }
    }

    /// A reference that lets the asset be evicted.
    #[must_use]
    pub fn downgrade(&self) -> WeakAsset {
        WeakAsset {
            shelf: Arc::downgrade(&self.0.shelf),
            id: self.0.id,
        }
    }

    fn identity(&self) -> (*const Shelf, AssetId) {
        (Arc::as_ptr(&self.0.shelf), self.0.id)
    }
}

impl WeakAsset {
    /// The asset, unless it is gone.
    #[must_use]
    pub fn upgrade(&self) -> Option<Asset> {
        Asset::hold(self.shelf.upgrade()?, self.id)
    }

    /// Whether the asset was evicted. It stays gone, even if its key is loaded again. Asking does
    /// not count as a use.
    #[must_use]
    pub fn is_gone(&self) -> bool {
        let shelf = self.shelf.upgrade();
        shelf.is_none_or(|shelf| !shelf.ledger.lock().contains(self.id))
    }
}

impl Deref for AssetBytes<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.guard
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
        self.identity() == other.identity()
    }
}

impl Hash for Asset {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Debug for Asset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Asset").field(&self.0.id).finish()
    }
}

impl fmt::Debug for WeakAsset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WeakAsset").field(&self.id).finish()
    }
}

impl fmt::Debug for AssetBytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AssetBytes")
            .field("len", &self.len())
            .finish()
    }
}
