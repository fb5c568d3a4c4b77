//! Shows the blocks of a heap as bytes, to whoever saves them.

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::try_vec;
use crate::heap::access::Frozen;
use crate::heap::registry::Registration;
use crate::heap::state::Heap;
use crate::placement::{Generations, Label, SlotIndex};
use crate::space::{Align, Role};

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
    generations: Generations,
    /// In the order of their first blocks.
    types: Vec<&'heap Registration>,
    /// The place in `types`, by kind.
    type_indices: Vec<Option<u16>>,
    /// In address order.
    entries: Vec<Entry<'heap>>,
}

struct Entry<'heap> {
    contents: &'heap [u8],
    slot: SlotIndex,
    label: Label,
    align: Align,
    is_in_pinned_region: bool,
}

pub(crate) struct Listed<'heap> {
    pub(crate) slot: SlotIndex,
    /// Its place in [`Inventory::types`].
    pub(crate) type_index: u16,
    pub(crate) count: u64,
    pub(crate) align: usize,
    pub(crate) is_in_pinned_region: bool,
    pub(crate) contents: &'heap [u8],
}

impl<'heap> Inventory<'heap> {
    /// A store's view writes to its blocks while the heap is shared, so this refuses them.
    pub(crate) fn without_stores(heap: &'heap Heap) -> Result<Self, Unsaved> {
        Self::of(Frozen::shared(heap))
    }

    pub(crate) fn with_stores(heap: &'heap mut Heap) -> Result<Self, Unsaved> {
        heap.free_orphans();
        Self::of(Frozen::exclusive(heap))
    }

    fn of(frozen: Frozen<'heap>) -> Result<Self, Unsaved> {
        let (heap, ledger) = (frozen.heap(), frozen.heap().ledger());
        // Sorting the table's entries misses the cache far less than a walk in address order.
        let mut entries = try_vec(ledger.len())?;
        for (key, slot, contents) in frozen.blocks()? {
            entries.push(Entry {
                contents: contents.ok_or_else(|| why_unsaved(heap))?,
                slot: key.index,
                label: slot.label,
                align: ledger.record(key).align,
                is_in_pinned_region: ledger.record(key).role == Role::Outside,
            });
        }
        entries.sort_unstable_by_key(|entry| {
            // Empty blocks have no address of their own, and come first.
            let address = usize::from(!entry.contents.is_empty()) * entry.contents.as_ptr().addr();
            (address, entry.slot.0)
        });

        let kinds = heap.contents.types.iter().count();
        let (mut types, mut type_indices) = (try_vec(kinds)?, try_vec(kinds)?);
        type_indices.resize(kinds, None);
        for kind in entries.iter().map(|entry| entry.label.kind()) {
            let place = usize::from(kind.0);
            if type_indices[place].is_none() {
                let registration = heap.registry.by_id(heap.contents.types[kind].id);
                type_indices[place] = Some(types.len() as u16);
                types.push(registration.expect("the block was shown as bytes"));
            }
        }
        Ok(Self {
            generations: heap.placement.generations()?,
            types,
            type_indices,
            entries,
        })
    }

    pub(crate) fn generations(&self) -> &Generations {
        &self.generations
    }

    /// Each has a name.
    pub(crate) fn types(&self) -> &[&'heap Registration] {
        &self.types
    }

    /// In address order.
    pub(crate) fn blocks(&self) -> impl ExactSizeIterator<Item = Listed<'heap>> {
        self.entries.iter().map(|entry| {
            let type_index = self.type_indices[usize::from(entry.label.kind().0)];
            let type_index = type_index.expect("the type of each block was listed");
            Listed {
                slot: entry.slot,
                type_index,
                count: entry.label.count(),
                align: entry.align.units().bytes(),
                is_in_pinned_region: entry.is_in_pinned_region,
                contents: entry.contents,
            }
        })
    }
}

/// For a heap that has a block which cannot be shown as bytes.
fn why_unsaved(heap: &Heap) -> Unsaved {
    let live = (heap.ledger().iter()).map(|(_, slot)| slot.label.kind());
    let name =
        (heap.contents.types).name_to_blame(live, |info| heap.registry.by_id(info.id).is_none());
    name.map_or(Unsaved::Store, |type_name| Unsaved::Unregistered {
        type_name,
    })
}
