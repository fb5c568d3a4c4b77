//! Shows the blocks of a heap as bytes, to whoever saves them.

use alloc::vec::Vec;
use core::ptr::NonNull;

use crate::error::Error;
use crate::fallible::try_vec;
use crate::heap::registration::{Name, Origin};
use crate::heap::roots::SavedStore;
use crate::heap::state::Heap;
use crate::heap::types::{TypeInfo, size_of_contents};
use crate::space::{Flags, SavedSlots, SlotIndex, Tag};

/// Why a heap has no inventory.
pub(crate) enum Unsaved {
    Unregistered { type_name: &'static str },
    Store,
    Refused(Error),
}

impl From<Error> for Unsaved {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// A heap whose blocks all have a name, and cannot change.
pub(crate) struct Inventory<'heap> {
    pub(crate) slots: SavedSlots,
    pub(crate) stores: Vec<SavedStore>,
    /// How many stores have taken a salt for their ids.
    pub(crate) salts: u32,
    /// In the order of their first blocks.
    pub(crate) types: Vec<(&'heap Name, &'heap TypeInfo)>,
    /// The place in `types`, by tag.
    type_indices: Vec<Option<u16>>,
    /// In address order.
    pub(crate) blocks: Vec<Listed<'heap>>,
}

pub(crate) struct Listed<'heap> {
    pub(crate) contents: &'heap [u8],
    pub(crate) count: u64,
    pub(crate) slot: SlotIndex,
    tag: Tag,
    pub(crate) flags: Flags,
}

impl<'heap> Inventory<'heap> {
    /// A store's view writes to its blocks while the heap is shared, so this refuses them.
    pub(crate) fn without_stores(heap: &'heap Heap) -> Result<Self, Unsaved> {
        // SAFETY: it takes no store's block.
        unsafe { Self::of(heap, false) }
    }

    pub(crate) fn with_stores(heap: &'heap mut Heap) -> Result<Self, Unsaved> {
        heap.free_dropped_stores();
        // SAFETY: the heap is borrowed exclusively.
        unsafe { Self::of(heap, true) }
    }

    /// # Safety
    /// If it `takes_stores`, the heap is borrowed exclusively for as long.
    unsafe fn of(heap: &'heap Heap, takes_stores: bool) -> Result<Self, Unsaved> {
        let (known, table) = (&heap.contents.types, heap.table());
        let name_of = |tag| {
            let name = known.name_of(&known[tag]);
            name.filter(|name| takes_stores || name.origin != Origin::Store)
        };
        // Sorting the table's entries misses the cache far less than a walk in address order.
        let mut blocks = try_vec(table.len())?;
        for (key, block) in table.iter() {
            name_of(block.header.tag).ok_or_else(|| why_unsaved(heap))?;
            let start = heap.contents.bytes.pointer(block.offset);
            let contents = NonNull::slice_from_raw_parts(start, size_of_contents(block));
            blocks.push(Listed {
                // SAFETY: every byte of a type with a name is initialised. The heap is borrowed, and
                // exclusively if the block could be written otherwise.
                contents: unsafe { contents.as_ref() },
                count: known.count_of(block) as u64,
                slot: key.index,
                tag: block.header.tag,
                flags: block.header.flags,
            });
        }
        blocks.sort_unstable_by_key(|block| {
            // Empty blocks have no address of their own, and come first.
            let has_address = !block.flags.has(Flags::EMPTY);
            (
                usize::from(has_address) * block.contents.as_ptr().addr(),
                block.slot,
            )
        });

        let (mut types, mut type_indices) = (try_vec(known.len())?, try_vec(known.len())?);
        type_indices.resize(known.len(), None);
        for &Listed { tag, .. } in &blocks {
            type_indices[usize::from(tag.0)].get_or_insert_with(|| {
                types.push((name_of(tag).expect("it had one above"), &known[tag]));
                (types.len() - 1) as u16
            });
        }
        Ok(Self {
            slots: heap.space().saved_slots()?,
            stores: SavedStore::all_of(heap)?,
            salts: heap.contents.stores.salts,
            types,
            type_indices,
            blocks,
        })
    }

    /// The place of a block's type in [`types`](Self::types).
    pub(crate) fn type_index(&self, block: &Listed<'_>) -> u16 {
        self.type_indices[usize::from(block.tag.0)].expect("the type of each block was listed")
    }
}

/// For a heap that has a block which cannot be shown as bytes.
fn why_unsaved(heap: &Heap) -> Unsaved {
    let (types, live) = (&heap.contents.types, heap.table().iter());
    let tags = live.map(|(_, block)| block.header.tag);
    match types.name_to_blame(tags, |info| types.name_of(info).is_none()) {
        Some(type_name) => Unsaved::Unregistered { type_name },
        None => Unsaved::Store,
    }
}
