//! Tells a heap which stores it may save and rewind.

#![allow(unsafe_code)]

use alloc::format;

use bytemuck::{CheckedBitPattern, NoUninit};

use super::blocks::Block;
use super::components::{Chunk, SlotPage};
use super::map::Page;
use crate::heap::HeapBuilder;

/// Saving and rewinding stores. The [page on components](crate::storage#saving-and-rollback) has an
/// example.
impl HeapBuilder {
    /// Lets the heap save, restore and rewind the blocks of every
    /// [`ComponentMap`](crate::storage::ComponentMap) and [`Components`](crate::storage::Components)
    /// that holds `T`. The type and its name are as for [`register`](Self::register).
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
            self.register_slot_pages()
                .register_store_blocks::<Block<Page<T>>>(Some(page), Page::<T>::is_valid)
                .register_store_blocks::<Block<Chunk<T>>>(Some(chunk), Chunk::<T>::is_valid)
        }
    }

    /// Lets the heap rewind the stores that hold `T`, but not save them. Unlike
    /// [`register_component`](Self::register_component), it takes types with padding or references.
    pub fn register_copy_component<T: Copy + Send + Sync + 'static>(self) -> Self {
        // SAFETY: the blocks hold numbers and values that are `Copy`, and have no name.
        unsafe {
            self.register_slot_pages()
                .register_store_blocks::<Block<Page<T>>>(None, |_| false)
                .register_store_blocks::<Block<Chunk<T>>>(None, |_| false)
        }
    }

    fn register_slot_pages(self) -> Self {
        // SAFETY: the units are initialised, and any bytes are a unit.
        unsafe { self.register_store_blocks::<Block<SlotPage>>(Some("slots 1".into()), |_| true) }
    }
}
