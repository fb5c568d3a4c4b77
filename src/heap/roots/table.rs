//! A heap's list of its stores, and the deferred frees of those that were dropped.
//!
//! A store that is dropped has no heap at hand, so its record waits in a queue. The heap empties that
//! before it next allocates or frees any block. To do so earlier, as a tick or a snapshot does, then
//! changes no handle.

use alloc::vec::Vec;
use core::any::TypeId;
use core::sync::atomic::Ordering::Relaxed;

use spin::mutex::SpinMutex;

use super::epoch::Epoch;
use super::record::{RootRecord, RootStatus, StoreRegistration};
use crate::error::Error;
use crate::fallible::{try_grow, try_reserve};
use crate::heap::Heap;
use crate::heap::slow_path::{SlowPathFlag, SlowPathFlags};
use crate::memory::Arc;
use crate::space::SlotIndex;

#[derive(Clone)]
pub(super) struct Listing {
    pub(super) record: Arc<RootRecord>,
    /// Rises with each store that is listed.
    pub(super) serial: u64,
}

pub(in crate::heap) struct StoreTable {
    /// In the order of registration.
    pub(super) registered: Vec<StoreRegistration>,
    pub(super) listings: Vec<Listing>,
    next_serial: u64,
    /// How many stores have taken a salt for their ids.
    pub(in crate::heap) salts: u32,
    /// A bit for each slot whose block came from a file, and is in no state yet.
    pub(super) ownerless: Vec<u64>,
    pub(in crate::heap) epoch: Epoch,
    dropped: Arc<DropQueue>,
    /// Set while the heap empties a state, so that those frees do not start on the queue.
    is_emptying: bool,
}

pub(super) struct DropQueue {
    /// The heap's are kept here, since a store that is dropped can reach nothing else of it. The one for dropped
    /// stores changes only under the lock.
    slow_path: SlowPathFlags,
    queue: SpinMutex<Queued>,
}

/// A store inside a dropped store's value goes before those that were dropped later, as it would have
/// if a tick had come between.
#[derive(Default)]
struct Queued {
    /// A stack, and above it the newcomers in the order of their drops.
    records: Vec<Arc<RootRecord>>,
    stacked: usize,
    /// The roots that may yet be dropped. The list has room for them.
    roots: usize,
}

impl DropQueue {
    /// For a root that [`StoreTable::reserve_drop`] has counted.
    pub(super) fn push(&self, record: Arc<RootRecord>) {
        let mut queue = self.queue.lock();
        queue.roots -= 1;
        queue.records.push(record);
        self.slow_path.set(SlowPathFlag::DroppedStores, true);
    }

    fn pop(&self) -> Option<Arc<RootRecord>> {
        let queue = &mut *self.queue.lock();
        queue.records[queue.stacked..].reverse();
        let next = queue.records.pop();
        queue.stacked = queue.records.len();
        self.slow_path
            .set(SlowPathFlag::DroppedStores, queue.stacked > 0);
        next
    }
}

impl StoreTable {
    pub(in crate::heap) fn new(registered: Vec<StoreRegistration>) -> Result<Self, Error> {
        Ok(Self {
            registered,
            listings: Vec::new(),
            next_serial: 0,
            salts: 0,
            ownerless: Vec::new(),
            epoch: Epoch::FIRST,
            dropped: Arc::try_new(DropQueue {
                slow_path: SlowPathFlags::default(),
                queue: SpinMutex::default(),
            })?,
            is_emptying: false,
        })
    }

    /// Must come with every move, also with each piece of a copy.
    #[inline]
    pub(in crate::heap) fn end_epoch(&mut self) {
        self.epoch = self.epoch.next();
    }

    #[inline]
    pub(in crate::heap) fn slow_path(&self) -> &SlowPathFlags {
        &self.dropped.slow_path
    }

    /// Whether any store is left whose drop would free its blocks. If not, the slow-path flags show all that were dropped.
    pub(in crate::heap) fn may_have_drops(&self) -> bool {
        let count = Arc::strong_count(&self.dropped);
        core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
        count > 1
    }

    /// Makes room in the queue for one more root, since a drop cannot report a refusal.
    pub(super) fn reserve_drop(&mut self) -> Result<Arc<DropQueue>, Error> {
        let queue = &mut *self.dropped.queue.lock();
        try_reserve(&mut queue.records, queue.roots + 1)?;
        queue.roots += 1;
        Ok(Arc::clone(&self.dropped))
    }

    /// Those of the stores whose state has this type.
    pub(super) fn registrations_of(
        &self,
        id: TypeId,
    ) -> impl DoubleEndedIterator<Item = &StoreRegistration> {
        (self.registered.iter()).filter(move |it| it.store_type.id == id)
    }

    /// For a record that is unlisted.
    pub(super) fn list(&mut self, record: &Arc<RootRecord>) -> Result<(), Error> {
        try_grow(&mut self.listings)?;
        record.set_status(RootStatus::InUse);
        self.next_serial += 1;
        self.push(Listing {
            record: Arc::clone(record),
            serial: self.next_serial,
        });
        Ok(())
    }

    pub(super) fn push(&mut self, listing: Listing) {
        listing.record.place.store(self.listings.len(), Relaxed);
        self.listings.push(listing);
    }

    /// For a record that is listed. The last takes its place.
    pub(super) fn unlist(&mut self, record: &RootRecord) {
        let place = record.place.load(Relaxed);
        self.listings.swap_remove(place);
        if let Some(moved) = self.listings.get(place) {
            moved.record.place.store(place, Relaxed);
        }
        record.set_status(RootStatus::Unlisted);
    }

    /// Takes stores off the queue up to one that is listed, and unlists that. The caller empties it.
    pub(super) fn unlist_dropped(&mut self) -> Option<Arc<RootRecord>> {
        loop {
            let record = self.dropped.pop()?;
            record.has_root.store(false, Relaxed);
            if !record.is(RootStatus::Unlisted) {
                self.unlist(&record);
                return Some(record);
            }
        }
    }

    /// The record that was listed first, of those that are wanted.
    pub(super) fn find(&self, is_wanted: impl Fn(&RootRecord) -> bool) -> Option<Arc<RootRecord>> {
        let wanted = self.listings.iter().filter(|it| is_wanted(&it.record));
        Some(Arc::clone(&wanted.min_by_key(|it| it.serial)?.record))
    }

    /// Notes a store's block that a file has brought.
    #[cfg(feature = "std")]
    pub(in crate::heap) fn add_ownerless(&mut self, index: SlotIndex) -> Result<(), Error> {
        let more = (index.get() / WORD_BITS + 1).saturating_sub(self.ownerless.len());
        try_reserve(&mut self.ownerless, more)?;
        self.ownerless.resize(self.ownerless.len() + more, 0);
        self.set_ownerless(index, true);
        Ok(())
    }

    /// Returns whether it was. Only a block that a file has brought can become so again.
    pub(in crate::heap) fn set_ownerless(&mut self, index: SlotIndex, is_ownerless: bool) -> bool {
        let bit = 1 << (index.get() % WORD_BITS);
        (self.ownerless.get_mut(index.get() / WORD_BITS)).is_some_and(|word| {
            let changed = if is_ownerless {
                *word | bit
            } else {
                *word & !bit
            };
            core::mem::replace(word, changed) & bit != 0
        })
    }
}

const WORD_BITS: usize = u64::BITS as usize;

impl Heap {
    /// Frees the blocks of the stores that were dropped. A destructor may panic.
    #[inline]
    pub(in crate::heap) fn free_dropped_stores(&mut self) {
        #[cold]
        fn free_each(heap: &mut Heap) {
            while !heap.contents.stores.is_emptying
                && let Some(record) = heap.contents.stores.unlist_dropped()
            {
                heap.empty_store(&record);
            }
        }
        if self.slow_path().has(SlowPathFlag::DroppedStores) {
            free_each(self);
        }
    }

    /// Drops the values of the chosen stores. As in a `Vec`, one destructor's panic does not keep the
    /// others from running.
    pub(super) fn empty_stores(&mut self, is_chosen: fn(&RootRecord) -> bool) {
        struct Remaining<'a>(
            &'a mut Heap,
            core::ops::Range<usize>,
            fn(&RootRecord) -> bool,
        );
        impl Remaining<'_> {
            fn empty_each(&mut self) {
                // From the end, so that the record that fills a gap has been seen.
                while let Some(place) = self.1.next_back() {
                    let stores = &mut self.0.contents.stores;
                    let record = Arc::clone(&stores.listings[place].record);
                    if !self.2(&record) {
                        continue;
                    } else if !record.has_root.load(Relaxed) && record.name.is_none() {
                        stores.unlist(&record);
                    } else if record.len.load(Relaxed) > 0 || record.is(RootStatus::Damaged) {
                        record.set_status(RootStatus::Cleared);
                    }
                    self.0.empty_store(&record);
                }
            }
        }
        impl Drop for Remaining<'_> {
            fn drop(&mut self) {
                self.empty_each();
            }
        }
        let places = 0..self.contents.stores.listings.len();
        Remaining(self, places, is_chosen).empty_each();
    }

    /// Must come before every block is freed.
    pub(in crate::heap) fn empty_all_stores(&mut self) {
        self.empty_stores(|_| true);
        self.contents.stores.ownerless.clear();
    }

    fn empty_store(&mut self, record: &RootRecord) {
        struct Emptying<'a>(&'a mut Heap);
        impl Drop for Emptying<'_> {
            fn drop(&mut self) {
                self.0.contents.stores.is_emptying = false;
            }
        }
        self.contents.stores.is_emptying = true;
        // SAFETY: the record is this heap's. If it has a root, that is not in a call, since no store
        // clears or rewinds its heap.
        unsafe { record.state_mut() }.clear(Emptying(self).0);
    }
}
