//! The stores of a heap as bytes, and back.

#![allow(unsafe_code)]

use alloc::string::String;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use super::record::{RootRecord, RootStatus, StoreRegistration};
use crate::error::Error;
use crate::fallible::{try_string, try_vec};
use crate::heap::Heap;
use crate::memory::Arc;

/// What a file says of one store.
pub(crate) struct SavedStore {
    /// The number of its kind of store.
    pub(crate) kind: u8,
    /// The name of its values' type.
    pub(crate) component: String,
    pub(crate) value_bytes: u64,
    pub(crate) name: Option<String>,
    pub(crate) state: Vec<u8>,
}

impl SavedStore {
    /// The stores whose values' type has a name, oldest first.
    pub(in crate::heap) fn all_of(heap: &Heap) -> Result<Vec<Self>, Error> {
        let mut listings = try_vec(heap.contents.stores.listings.len())?;
        listings.extend(&heap.contents.stores.listings);
        listings.sort_unstable_by_key(|listing| listing.serial);
        let mut stores = try_vec(listings.len())?;
        for record in listings.into_iter().map(|listing| &listing.record) {
            // A file gets the last name.
            let mut registrations = heap
                .contents
                .stores
                .registrations_of(record.store_type.id)
                .rev();
            let Some((registration, component)) =
                registrations.find_map(|it| Some((it, it.component.as_deref()?)))
            else {
                continue;
            };
            let state = match record.is(RootStatus::Damaged) {
                // No bytes are no state, so it is damaged in the next heap too.
                true => Vec::new(),
                // SAFETY: the record is this heap's.
                false => unsafe { record.state() }.to_bytes()?,
            };
            stores.push(Self {
                kind: registration.kind,
                component: try_string(component)?,
                value_bytes: registration.value_bytes as u64,
                name: record.name.as_deref().map(try_string).transpose()?,
                state,
            });
        }
        Ok(stores)
    }

    pub(in crate::heap) fn registration_in<'heap>(
        &self,
        heap: &'heap Heap,
    ) -> Option<&'heap StoreRegistration> {
        let mut all = heap.contents.stores.registered.iter();
        all.find(|it| it.kind == self.kind && it.component.as_ref() == Some(&self.component))
    }

    /// Follows the last block. A store whose type is not registered has no blocks, and is left out.
    pub(in crate::heap) fn restore(self, heap: &mut Heap) -> Result<(), Error> {
        let Some(registration) = self.registration_in(heap) else {
            return Ok(());
        };
        let record = Arc::try_new(RootRecord::new(registration.store_type, self.name, true)?)?;
        heap.contents.stores.list(&record)?;
        // SAFETY: the record is this heap's and has no root, and reading frees and copies nothing.
        let state = unsafe { record.state_mut() };
        let is_sound = state.read_bytes(heap, self.state)?;
        record.len.store(state.len(), Relaxed);
        record.set_status(match is_sound {
            true => RootStatus::Restored,
            false => RootStatus::Damaged,
        });
        Ok(())
    }
}
