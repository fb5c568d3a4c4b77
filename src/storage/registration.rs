//! Tells a heap which stores it may save and rewind.

#![allow(unsafe_code)]

use alloc::format;

use bytemuck::{CheckedBitPattern, NoUninit};

use super::blocks::{StoreBlock, TypedState};
use super::components::{Chunk, ComponentsState, IdPage};
use super::map::{MapPage, MapState};
use crate::heap::{HeapBuilder, StoreRegistration, StoreType};

/// Saving and rewinding stores. A type that is both in a store and in blocks of its own needs
/// the registration of each.
impl HeapBuilder {
    /// Lets the heap save, restore and rewind every
    /// [`ComponentMap`](crate::storage::ComponentMap) and [`Components`](crate::storage::Components)
    /// that holds `T`. The type and its name are as for [`register`](Self::register).
    ///
    /// A map's pages are laid out by the alignment of `T`, so a file opens only where that is the same.
    /// Linux on 32-bit x86 aligns `u64` and `f64` to 4. To share files with it, give a component that has
    /// such a field `#[repr(C, align(8))]`.
    ///
    /// It makes the blocks' names on the global allocator, and aborts if the system refuses that.
    pub fn register_component<T>(self, name: &str) -> Self
    where
        T: NoUninit + CheckedBitPattern + Send + Sync,
    {
        // A block's length does not show how its values are laid out, so its name does.
        let (size, align) = (size_of::<T>(), align_of::<T>());
        let page = format!("page 1 of {name} ({size} bytes, aligned to {align})");
        let chunk = format!("chunk 1 of {name} ({size} bytes)");
        // SAFETY: the blocks start as zeroes, and get only numbers and values with no padding, which
        // are `Copy`. The checks cover the header and each value.
        unsafe {
            self.register_stores::<T>(Some(name))
                .register_store_blocks::<StoreBlock<MapPage<T>>>(Some(page), MapPage::<T>::is_valid)
                .register_store_blocks::<StoreBlock<Chunk<T>>>(Some(chunk), Chunk::<T>::is_valid)
        }
    }

    /// Lets the heap rewind the stores that hold `T`, but not save them. Unlike
    /// [`register_component`](Self::register_component), it takes types with padding or references.
    pub fn register_copy_component<T: Copy + Send + Sync + 'static>(self) -> Self {
        // SAFETY: the blocks hold numbers and values that are `Copy`, and have no name.
        unsafe {
            self.register_stores::<T>(None)
                .register_store_blocks::<StoreBlock<MapPage<T>>>(None, |_| false)
                .register_store_blocks::<StoreBlock<Chunk<T>>>(None, |_| false)
        }
    }

    /// All but the blocks that hold the values.
    fn register_stores<T: Send + Sync + 'static>(self, name: Option<&str>) -> Self {
        let builder = (self.register_store(registration_of::<T, MapState<T>>(name)))
            .register_store(registration_of::<T, ComponentsState<T>>(name));
        // SAFETY: the units are initialised, and any bytes are a unit.
        unsafe {
            builder.register_store_blocks::<StoreBlock<IdPage>>(Some("slots 1".into()), |_| true)
        }
    }
}

fn registration_of<T, S: TypedState>(component: Option<&str>) -> StoreRegistration {
    StoreRegistration {
        store_type: StoreType::of::<S>(),
        kind: S::KIND as u8,
        component: component.map(Into::into),
        value_bytes: size_of::<T>(),
    }
}
