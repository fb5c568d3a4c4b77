//! Shows the blocks of a heap as bytes, to whoever saves them.

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::try_vec;
use crate::heap::access::Frozen;
use crate::heap::registry::BlockRegistration;
use crate::heap::roots::SavedStore;
use crate::heap::state::Heap;
use crate::space::{Flags, Grain, SavedSlots, SlotIndex, Tag};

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
    types: Vec<&'heap BlockRegistration>,
    /// The place in `types`, by tag.
    type_indices: Vec<Option<u16>>,
    /// In address order.
    entries: Vec<InventoryEntry<'heap>>,
}

struct InventoryEntry<'heap> {
    contents: &'heap [u8],
    slot: SlotIndex,
    tag: Tag,
    flags: Flags,
    count: u64,
}

pub(crate) struct Listed<'heap> {
    pub(crate) slot: SlotIndex,
    /// Its place in [`Inventory::types`].
    pub(crate) type_index: u16,
    pub(crate) count: u64,
    pub(crate) align: usize,
    pub(crate) is_in_pinned_region: bool,
    pub(crate) grain: Grain,
    pub(crate) contents: &'heap [u8],
}

impl<'heap> Inventory<'heap> {
    /// A store's view writes to its blocks while the heap is shared, so this refuses them.
    pub(crate) fn without_stores(heap: &'heap Heap) -> Result<Self, Unsaved> {
        Self::of(Frozen::shared(heap))
    }

    pub(crate) fn with_stores(heap: &'heap mut Heap) -> Result<Self, Unsaved> {
        heap.free_dropped_stores();
        Self::of(Frozen::exclusive(heap))
    }

    fn of(frozen: Frozen<'heap>) -> Result<Self, Unsaved> {
        let (heap, table) = (frozen.heap(), frozen.heap().table());
        // Sorting the table's entries misses the cache far less than a walk in address order.
        let mut entries = try_vec(table.len())?;
        for (key, block, contents) in frozen.blocks()? {
            entries.push(InventoryEntry {
                contents: contents.ok_or_else(|| why_unsaved(heap))?,
                slot: key.index,
                tag: block.header.tag,
                flags: block.header.flags,
                count: heap.contents.types.count_of(block) as u64,
            });
        }
        entries.sort_unstable_by_key(|entry| {
            // Empty blocks have no address of their own, and come first.
            let address =
                usize::from(!entry.flags.has(Flags::EMPTY)) * entry.contents.as_ptr().addr();
            (address, entry.slot.0)
        });

        let tags = heap.contents.types.iter().count();
        let (mut types, mut type_indices) = (try_vec(tags)?, try_vec(tags)?);
        type_indices.resize(tags, None);
        for tag in entries.iter().map(|entry| entry.tag) {
            let place = usize::from(tag.0);
            if type_indices[place].is_none() {
                let registration = heap.registry.by_id(heap.contents.types[tag].id);
                type_indices[place] = Some(types.len() as u16);
                types.push(registration.expect("the block was shown as bytes"));
            }
        }
        Ok(Self {
            slots: heap.space().saved_slots()?,
            stores: heap.saved_stores()?,
            salts: heap.contents.stores.salts,
            types,
            type_indices,
            entries,
        })
    }

    /// Each has a name.
    pub(crate) fn types(&self) -> &[&'heap BlockRegistration] {
        &self.types
    }

    /// In address order.
    pub(crate) fn blocks(&self) -> impl ExactSizeIterator<Item = Listed<'heap>> {
        self.entries.iter().map(|entry| {
            let type_index = self.type_indices[usize::from(entry.tag.0)];
            let type_index = type_index.expect("the type of each block was listed");
            Listed {
                slot: entry.slot,
                type_index,
                count: entry.count,
                align: entry.flags.align().units().bytes(),
                is_in_pinned_region: entry.flags.has(Flags::OUTSIDE),
                grain: entry.flags.grain(),
                contents: entry.contents,
            }
        })
    }
}

/// For a heap that has a block which cannot be shown as bytes.
fn why_unsaved(heap: &Heap) -> Unsaved {
    let live = (heap.table().iter()).map(|(_, block)| block.header.tag);
    let name =
        (heap.contents.types).name_to_blame(live, |info| heap.registry.by_id(info.id).is_none());
    name.map_or(Unsaved::Store, |type_name| Unsaved::Unregistered {
        type_name,
    })
}
