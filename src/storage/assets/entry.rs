//! What a cache and its references share.
//!
//! The cache's table of keys has one strong reference to an entry, and each holder has another. So an
//! asset is *idle* when the count is one, and an eviction takes it only if that is still so.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::boxed::Box;
use std::vec::Vec;

use parking_lot::Mutex;

use super::catalog::{Catalog, Parts};
use super::clock::{Clock, Moment};
use crate::error::Error;
use crate::fallible::{shrink, try_collect, try_reserve};
use crate::handle::Handle;
use crate::memory::Arc;
use crate::shared::{AtomicHandle, Locked, SharedHeap};
use crate::space::{Key, SlotIndex};

/// An asset's uses are counted up to this.
const MOST_USES: u8 = 15;

/// It lasts as long as the cache or any of its assets.
pub(super) struct Common {
    pub(super) heap: SharedHeap,
    pub(super) clock: Clock,
    pub(super) catalog: Catalog,
    /// The hits of those who waited for another caller's load.
    pub(super) shared_loads: AtomicU64,
    /// An asset last used before this moment would be gone from a cache that goes by age alone.
    pub(super) horizon: AtomicU64,
    /// The bytes of such assets that were asked for, since the eviction order last looked.
    pub(super) bytes_saved: AtomicUsize,
    /// Blocks that no asset names any more. Dropping a reference never waits for the heap's lock, so
    /// whoever takes that lock next frees them, once their last reader has left.
    retired: Mutex<Retired>,
    /// The blocks of assets that were set aside as held, and have lost a holder since. One that finds
    /// no room here is left to the order's round of such assets.
    pub(super) returned: Mutex<Vec<Handle<[u8]>>>,
}

/// It has room for the block of every entry, so that dropping one needs no memory.
#[derive(Default)]
struct Retired {
    blocks: Vec<Handle<[u8]>>,
    entries: usize,
}

impl Common {
    pub(super) fn new(heap: SharedHeap) -> Self {
        Self {
            heap,
            clock: Clock::default(),
            catalog: Catalog::new(),
            shared_loads: AtomicU64::new(0),
            horizon: AtomicU64::new(0),
            bytes_saved: AtomicUsize::new(0),
            retired: Mutex::default(),
            returned: Mutex::default(),
        }
    }

    pub(super) fn free_retired(&self, heap: &mut Locked<'_>) {
        // A free may run a recording's writer, which may drop an asset.
        while let Some(block) = self.take_retired(heap) {
            if heap.free(block).is_err() {
                return self.retired.lock().blocks.push(block);
            }
            self.catalog.remove(SlotIndex::of(block));
        }
    }

    /// The blocks that go as soon as their readers do. It is empty if there is no memory for it.
    pub(super) fn retired(&self) -> Vec<Handle<[u8]>> {
        try_collect(self.retired.lock().blocks.iter().copied()).unwrap_or_default()
    }

    /// Prepares for one [`Entry::new`], under the same hold of the heap's lock.
    pub(super) fn reserve_entry(&self, slot: SlotIndex) -> Result<(), Error> {
        self.catalog.reserve(slot)?;
        let Retired { blocks, entries } = &mut *self.retired.lock();
        try_reserve(blocks, *entries + 1)
    }

    pub(super) fn shrink_to_fit(&self) {
        shrink(&mut self.returned.lock(), 0);
        let Retired { blocks, entries } = &mut *self.retired.lock();
        shrink(blocks, *entries);
    }

    fn take_retired(&self, heap: &Locked<'_>) -> Option<Handle<[u8]>> {
        let retired = &mut self.retired.lock().blocks;
        let is_unread = |block: &Handle<[u8]>| !heap.is_guarded(Key::of(*block));
        let place = retired.iter().rposition(is_unread)?;
        Some(retired.swap_remove(place))
    }
}

/// One asset. It owns its block. What a hit writes comes first, beside the counts of its `Arc`.
#[repr(C)]
pub(super) struct Entry {
    last_use: AtomicU64,
    /// Uses at the same instant may count as one.
    uses: AtomicU8,
    is_set_aside: AtomicBool,
    pub(super) common: Arc<Common>,
    /// A reload changes it, under the heap's lock.
    pub(super) contents: AtomicHandle,
    /// What the block takes of the heap.
    bytes: AtomicUsize,
    /// A copy of the catalog's, which can be read without a guard.
    version: AtomicU64,
}

impl Entry {
    pub(super) fn new(
        common: Arc<Common>,
        heap: &Locked<'_>,
        block: Handle<[u8]>,
        parts: Option<Box<Parts>>,
    ) -> Self {
        common.retired.lock().entries += 1;
        Self {
            last_use: AtomicU64::new(common.clock.now().0),
            contents: AtomicHandle::new(block),
            version: AtomicU64::new(common.catalog.add(SlotIndex::of(block), parts)),
            common,
            bytes: AtomicUsize::new(heap.bytes_taken(Key::of(block))),
            uses: AtomicU8::new(1),
            is_set_aside: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(super) fn block(&self) -> Handle<[u8]> {
        self.contents.handle()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub(super) fn last_use(&self) -> Moment {
        Moment(self.last_use.load(Relaxed))
    }

    #[inline]
    pub(super) fn uses(&self) -> u8 {
        self.uses.load(Relaxed)
    }

    pub(super) fn set_uses(&self, uses: u8) {
        self.uses.store(uses.min(MOST_USES), Relaxed);
    }

    /// Takes the contents of `newer`, which gets the old ones.
    pub(super) fn swap_contents(&self, newer: &mut Self) {
        self.contents.swap(&mut newer.contents);
        let bytes = newer.bytes.get_mut();
        *bytes = self.bytes.swap(*bytes, Relaxed);
        // Last, so that whoever sees this version reads these contents or newer ones.
        self.version.store(newer.version(), Release);
    }

    /// The next holder to let go tells the cache.
    pub(super) fn set_aside(&self) {
        self.is_set_aside.store(true, Relaxed);
    }

    /// Someone asked for the asset.
    #[inline]
    pub(super) fn note_hit(&self, common: &Common) {
        let uses = self.uses();
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
        if self.last_use.load(Relaxed) < common.horizon.load(Relaxed) {
            self.note_saved();
        }
    }

    /// Someone got the asset from a load that they waited for.
    pub(super) fn note_shared_load(&self) {
        self.note_hit(&self.common);
        self.common.shared_loads.fetch_add(1, Relaxed);
    }

    /// A holder is about to let go.
    #[inline]
    pub(super) fn note_release(&self) {
        self.last_use.store(self.common.clock.note_use().0, Relaxed);
        if self.is_set_aside.load(Relaxed) {
            self.note_return();
        }
    }

    #[cold]
    fn note_saved(&self) {
        self.last_use.store(self.common.clock.now().0, Relaxed);
        self.common.bytes_saved.fetch_add(self.bytes(), Relaxed);
    }

    #[cold]
    fn note_return(&self) {
        if self.is_set_aside.swap(false, Relaxed) {
            let mut returned = self.common.returned.lock();
            if returned.len() < returned.capacity() {
                returned.push(self.block());
            }
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut retired = self.common.retired.lock();
        retired.entries -= 1;
        retired.blocks.push(self.block());
    }
}
