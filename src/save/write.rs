//! Writes a heap.

use std::io::{self, Write};

use super::buffered::Buffered;
use super::checksum::Summed;
use super::error::SaveError;
use super::format::{
    BYTE_ORDER_MARK, BlockRecord, FORMS, FileHeader, GRAIN_SHIFT, ListedRecord, MAGIC, ORIGINS,
    PageRecord, SlotRecord, StoreRecord, TablesHeader, TypeRecord, VERSION,
};
use super::words::{Narrow, saved_element_bytes};
use crate::heap::{Heap, Inventory};
use crate::space::Flags;

/// Saving.
impl Heap {
    /// Writes every block to `writer`, for [`HeapBuilder::restore`](crate::HeapBuilder::restore) to
    /// bring back under the same handles.
    ///
    /// The blocks may hold bytes, strings, primitive types, and the types that were
    /// [registered](crate::HeapBuilder::register) under a name. Holes, pins and the heap's settings
    /// are not saved. The writer needs no buffer of its own, and is flushed at the end.
    ///
    /// It writes in one pass, so a crash can leave half a file, which `restore` refuses. To keep the old
    /// save until the new one is whole, write to a temporary file, sync it and rename it.
    ///
    /// ```
    /// use reloc_heap::Heap;
    ///
    /// let mut heap = Heap::new(1 << 20)?;
    /// let (name, gone) = (heap.insert_str("Ada")?, heap.insert(1_u32)?);
    /// heap.free(gone)?;
    /// let mut file = Vec::new();
    /// heap.save(&mut file)?;
    ///
    /// let heap = Heap::builder(4096).restore(&file[..])?;
    /// assert_eq!((&heap[name], heap.get(gone)), ("Ada", None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`SaveError::Io`] if the writer fails. The others come before anything is written:
    /// [`SaveError::NotRegistered`] for a block of any other type, [`SaveError::HasStores`] for
    /// the blocks of a component store, and [`SaveError::Heap`] if the system refuses memory.
    pub fn save(&self, mut writer: impl Write) -> Result<(), SaveError> {
        Ok(write(&Inventory::without_stores(self)?, &mut writer)?)
    }

    /// Like [`save`](Self::save), for a heap together with all of its component stores, which their
    /// [`open`](crate::storage::ComponentMap::open) finds again. It borrows the heap exclusively,
    /// since a store's values can be changed while the heap is shared.
    ///
    /// # Errors
    /// Those of [`save`](Self::save), but for [`SaveError::HasStores`].
    pub fn save_with_stores(&mut self, mut writer: impl Write) -> Result<(), SaveError> {
        Ok(write(&Inventory::with_stores(self)?, &mut writer)?)
    }
}

type Output<'w> = Buffered<Summed<&'w mut dyn Write>>;

fn write(inventory: &Inventory<'_>, writer: &mut dyn Write) -> io::Result<()> {
    let mut output = Buffered::new(Summed::new(writer));
    for write_part in [write_header, write_directory, write_contents] {
        write_part(inventory, &mut output)?;
        output.flush()?;
        output.stream.end_part()?;
    }
    output.flush()
}

fn write_header(inventory: &Inventory<'_>, output: &mut Output<'_>) -> io::Result<()> {
    /// Counts what is written to it.
    struct Length(u64);
    impl Write for Length {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len() as u64;
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let (slots, mut tables) = (&inventory.slots, Length(0));
    write_tables(inventory, &mut tables)?;
    output.write_all(&MAGIC)?;
    output.write_all(&version_for(inventory).to_le_bytes())?;
    let header = FileHeader {
        byte_order_mark: BYTE_ORDER_MARK,
        first_generation: slots.generations.first,
        last_generation: slots.generations.last,
        fresh_generation: slots.fresh,
        slots: slots.slots.len() as u32,
        blocks: inventory.blocks.len() as u32,
        tables_bytes: tables.0,
    };
    header.write(output)
}

/// The oldest version that holds all of the heap, so that the most releases can read it.
fn version_for(inventory: &Inventory<'_>) -> u32 {
    let needs_no_more = inventory.slots.is_dense(inventory.blocks.len() as u32)
        && (inventory.stores.len(), inventory.salts) == (0, 0)
        && !inventory
            .blocks
            .iter()
            .any(|block| block.flags.has(Flags::SPARE));
    if needs_no_more { 1 } else { VERSION }
}

/// What version 2 has before the types.
fn write_slots_and_stores(inventory: &Inventory<'_>, output: &mut impl Write) -> io::Result<()> {
    let slots = &inventory.slots;
    let [list_capacity, lists_full_at, draining_list] = slots.list_state;
    let header = TablesHeader {
        page_runs: slots.pages.len() as u32,
        listed: slots.listed.len() as u32,
        list_capacity,
        lists_full_at,
        draining_list,
        stores: inventory.stores.len() as u32,
        salts: inventory.salts,
    };
    header.write(output)?;
    for run in &slots.pages {
        let record = PageRecord {
            pages: run.pages,
            used: run.used,
            fresh_generation: run.fresh,
        };
        record.write(output)?;
    }
    for &(list, slot) in &slots.listed {
        ListedRecord { list, slot: slot.0 }.write(output)?;
    }
    for store in &inventory.stores {
        let name = store.name.as_deref().unwrap_or_default();
        let record = StoreRecord {
            kind: store.kind,
            has_name: store.name.is_some().into(),
            value_bytes: store.value_bytes,
            component_bytes: store.component.len() as u64,
            name_bytes: name.len() as u64,
            state_bytes: store.state.len() as u64,
        };
        record.write(output)?;
        for bytes in [store.component.as_bytes(), name.as_bytes(), &store.state] {
            output.write_all(bytes)?;
        }
    }
    Ok(())
}

fn write_tables(inventory: &Inventory<'_>, output: &mut impl Write) -> io::Result<()> {
    if version_for(inventory) > 1 {
        write_slots_and_stores(inventory, output)?;
    }
    for (name, info) in &inventory.types {
        let record = TypeRecord {
            origin: number_of(name.origin, &ORIGINS),
            form: number_of(name.form, &FORMS),
            element_bytes: saved_element_bytes(info),
            name_bytes: name.text.len() as u64,
        };
        record.write(output)?;
        output.write_all(name.text.as_bytes())?;
    }
    Ok(())
}

fn write_directory(inventory: &Inventory<'_>, output: &mut Output<'_>) -> io::Result<()> {
    write_tables(inventory, output)?;
    for &generation in &inventory.slots.slots {
        SlotRecord { generation }.write(output)?;
    }
    inventory.blocks.iter().try_for_each(|block| {
        let record = BlockRecord {
            slot: block.slot.0,
            type_index: inventory.type_index(block),
            align_log2: block.flags.align().units().bytes().ilog2() as u8,
            placement: u8::from(block.flags.has(Flags::OUTSIDE))
                | block.flags.grain().0 << GRAIN_SHIFT,
            count: block.count,
        };
        record.write(output)
    })
}

fn write_contents(inventory: &Inventory<'_>, output: &mut Output<'_>) -> io::Result<()> {
    inventory.blocks.iter().try_for_each(|block| {
        match Narrow::of(inventory.types[usize::from(inventory.type_index(block))].1) {
            None => output.write_all(block.contents),
            Some(narrow) => (block.contents.as_chunks().0.iter())
                .try_for_each(|&word| output.write_all(&narrow.widen(word))),
        }
    })
}

fn number_of<T: PartialEq>(choice: T, choices: &[T]) -> u8 {
    let place = choices.iter().position(|each| *each == choice);
    place.expect("the format numbers every choice") as u8
}
