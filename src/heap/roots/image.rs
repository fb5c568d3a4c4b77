//! A copy of the states of a heap's stores, for a snapshot.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::panic::UnwindSafe;
use core::sync::atomic::Ordering::Relaxed;

use super::record::{RootStatus, StoreState};
use super::table::Listing;
use crate::error::Error;
use crate::fallible::{try_clear_for, try_push, try_reserve_for};
use crate::fixed::Stamp;
use crate::heap::Heap;
use crate::memory::Arc;

/// It has the stores whose values are registered. The others have no block while a snapshot is taken.
#[derive(Default)]
pub(in crate::heap) struct StoresImage {
    /// Set only while the rest is a whole copy of that heap's stores.
    heap: Option<Stamp>,
    stores: Vec<StoreImage>,
    salts: u32,
    ownerless: Vec<u64>,
}

struct StoreImage {
    listing: Listing,
    state: Box<dyn StoreState>,
    len: usize,
    status: RootStatus,
}

// A copy that was cut short is of no heap.
impl UnwindSafe for StoresImage {}

impl StoresImage {
    pub(in crate::heap) fn take(&mut self, heap: &mut Heap) -> Result<(), Error> {
        self.heap = None;
        let (table, mut count) = (&heap.contents.stores, 0);
        for listing in table.listings.iter().filter(|it| it.record.is_copy) {
            let (record, id) = (&listing.record, listing.record.store_type.id);
            if (self.stores.get(count)).is_none_or(|it| it.listing.record.store_type.id != id) {
                self.stores.truncate(count);
                let blank = StoreImage {
                    listing: listing.clone(),
                    state: (record.store_type.new_state)()?,
                    len: 0,
                    status: RootStatus::Restored,
                };
                try_push(&mut self.stores, blank)?;
            }
            // SAFETY: the record is this heap's.
            let (image, state) = (&mut self.stores[count], unsafe { record.state() });
            image.state.reserve_for(state)?;
            image.state.copy_from(state);
            (image.listing, image.len) = (listing.clone(), record.len.load(Relaxed));
            image.status = match record.status() {
                RootStatus::InUse => RootStatus::Restored,
                status => status,
            };
            count += 1;
        }
        self.stores.truncate(count);
        try_clear_for(&mut self.ownerless, table.ownerless.len())?;
        self.ownerless.extend_from_slice(&table.ownerless);
        (self.salts, self.heap) = (table.salts, Some(heap.identity));
        Ok(())
    }

    /// Does all of [`put_back`](Self::put_back) that can fail, and changes no store.
    pub(in crate::heap) fn prepare(&self, heap: &mut Heap) -> Result<(), Error> {
        assert!(self.heap == Some(heap.identity));
        let table = &mut heap.contents.stores;
        let kept = table
            .listings
            .iter()
            .filter(|it| !it.record.is_copy)
            .count();
        try_reserve_for(&mut table.listings, kept + self.stores.len())?;
        try_reserve_for(&mut table.ownerless, self.ownerless.len())?;
        self.stores.iter().try_for_each(|image| {
            // SAFETY: the record is this heap's.
            unsafe { image.listing.record.state_mut() }.reserve_for(&*image.state)
        })
    }

    /// Drops the values of the stores that no image has. It comes before the heap's blocks go back.
    pub(in crate::heap) fn empty_others(heap: &mut Heap) {
        heap.empty_stores(|record| !record.is_copy);
    }

    /// It comes with the blocks of the same moment, and runs no code of the user.
    pub(in crate::heap) fn put_back(&self, heap: &mut Heap) {
        assert!(self.heap == Some(heap.identity));
        let table = &mut heap.contents.stores;
        // The rewind's own destructors may have dropped a store that is about to come back.
        while let Some(record) = table.unlist_dropped() {
            // SAFETY: the record is this heap's.
            unsafe { record.state_mut() }.reset();
            record.len.store(0, Relaxed);
        }
        for place in (0..table.listings.len()).rev() {
            let record = Arc::clone(&table.listings[place].record);
            if record.is_copy {
                // SAFETY: the record is this heap's.
                unsafe { record.state_mut() }.reset();
                record.len.store(0, Relaxed);
                table.unlist(&record);
            }
        }
        for image in &self.stores {
            let record = &image.listing.record;
            // SAFETY: as above.
            unsafe { record.state_mut() }.copy_from(&*image.state);
            record.len.store(image.len, Relaxed);
            record.set_status(image.status);
            table.push(image.listing.clone());
        }
        table.ownerless.clone_from(&self.ownerless);
        table.salts = self.salts;
    }

    pub(in crate::heap) fn footprint_bytes(&self) -> usize {
        let states = self.stores.iter().map(|it| it.state.footprint_bytes());
        states.sum::<usize>()
            + self.stores.capacity() * size_of::<StoreImage>()
            + self.ownerless.capacity() * size_of::<u64>()
    }
}
