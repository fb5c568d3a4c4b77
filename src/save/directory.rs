//! Reads all of a file but its contents, and checks it against the rules of the format.
//!
//! Nothing is judged before its checksum, so that a changed byte is called damage. Every table is
//! sized by bytes that have arrived.

use std::io::Read;
use std::vec::Vec;

use super::checksum::Summed;
use super::error::{RestoreError, ensure};
use super::format::{
    BYTE_ORDER_MARK, BlockRecord, DIRECTORY, FORMS, FileHeader, GRAIN_SHIFT, HEADER, ListedRecord,
    MAGIC, ORIGINS, PageRecord, STORE_KINDS, SlotRecord, StoreRecord, TablesHeader, TypeRecord,
    VERSION,
};
use crate::fallible::{try_grow, try_push, try_reserve, try_string, try_vec};
use crate::heap::{Form, Heap, Name, Origin, SavedStore};
use crate::space::{Generations, Grain, Granule, Header, PageRun, SavedSlots, SlotIndex, UNIT};

/// What a table gets before any of its bytes have arrived.
const FIRST_READ_BYTES: usize = 4096;

pub(super) struct FileDirectory {
    pub(super) slots: SavedSlots,
    pub(super) stores: Vec<SavedStore>,
    pub(super) salts: u32,
    pub(super) types: Vec<SavedType>,
    /// In the order of their contents.
    pub(super) blocks: Vec<SavedBlock>,
    pub(super) contents_bytes: u64,
}

pub(super) struct SavedType {
    pub(super) name: Name,
    pub(super) element_bytes: u64,
}

pub(super) struct SavedBlock {
    pub(super) slot: SlotIndex,
    pub(super) type_index: u16,
    pub(super) align_log2: u8,
    pub(super) is_in_pinned_region: bool,
    pub(super) grain: Grain,
    pub(super) count: u64,
}

impl FileDirectory {
    pub(super) fn read(input: &mut Summed<impl Read>) -> Result<Self, RestoreError> {
        let (version, header) = read_header(input)?;
        let tables = read_bytes(input, header.tables_bytes)?;
        let mut read =
            |count: u32, bytes: usize| read_bytes(input, u64::from(count) * bytes as u64);
        let slots = read(header.slots, SlotRecord::BYTES)?;
        let blocks = read(header.blocks, BlockRecord::BYTES)?;
        input.verify_part(DIRECTORY)?;

        let generations = Generations {
            first: header.first_generation,
            last: header.last_generation,
        };
        let slots = parse(&mut &slots[..], header.slots, |bytes| {
            Some(SlotRecord::take(bytes)?.generation)
        })?;
        let mut directory = Self {
            slots: SavedSlots::dense(generations, header.fresh_generation, slots, header.blocks)?,
            stores: Vec::new(),
            salts: 0,
            types: Vec::new(),
            blocks: try_vec(header.blocks as usize)?,
            contents_bytes: 0,
        };
        let mut tables = &tables[..];
        if version > 1 {
            directory.parse_slots_and_stores(&mut tables)?;
        }
        (directory.slots.check()).map_err(|fault| RestoreError::Malformed { fault })?;
        directory.types = parse_types(tables)?;
        let mut blocks = &blocks[..];
        while let Some(record) = BlockRecord::take(&mut blocks) {
            directory.add_block(&record, version)?;
        }
        Ok(directory)
    }

    /// Takes what version 2 has before the types off the front of `bytes`.
    fn parse_slots_and_stores(&mut self, bytes: &mut &[u8]) -> Result<(), RestoreError> {
        let header = TablesHeader::take(bytes).ok_or(SHORT_TABLES)?;
        self.slots.pages = parse(bytes, header.page_runs, |bytes| {
            let record = PageRecord::take(bytes)?;
            Some(PageRun {
                pages: record.pages,
                used: record.used,
                fresh: record.fresh_generation,
            })
        })?;
        self.slots.listed = parse(bytes, header.listed, |bytes| {
            ListedRecord::take(bytes).map(|record| (record.list, SlotIndex(record.slot)))
        })?;
        self.slots.list_state = [
            header.list_capacity,
            header.lists_full_at,
            header.draining_list,
        ];
        self.salts = header.salts;
        for _ in 0..header.stores {
            let fault = "the list of stores cannot be read";
            let (record, component, name, state) =
                take_store(bytes).ok_or(RestoreError::Malformed { fault })?;
            let mut store = SavedStore {
                kind: record.kind,
                component: try_string(component)?,
                value_bytes: record.value_bytes,
                name: name.map(try_string).transpose()?,
                state: try_vec(state.len())?,
            };
            store.state.extend_from_slice(state);
            try_push(&mut self.stores, store)?;
        }
        Ok(())
    }

    fn add_block(&mut self, record: &BlockRecord, version: u32) -> Result<(), RestoreError> {
        let type_index = usize::from(record.type_index);
        ensure(type_index < self.types.len(), "a block is of no type")?;
        let SavedType {
            name,
            element_bytes,
        } = &self.types[type_index];
        let counts = match name.form {
            Form::Value => 1..=1,
            Form::Slice => 0..=Header::MAX_SIZE,
        };
        ensure(
            counts.contains(&record.count),
            "a block has an impossible count",
        )?;
        let aligns = UNIT.ilog2()..=Heap::MAX_ALIGN.ilog2();
        let is_aligned = aligns.contains(&record.align_log2.into());
        ensure(is_aligned, "a block has an impossible alignment")?;
        let grain = Grain(record.placement >> GRAIN_SHIFT);
        let region = record.placement & ((1 << GRAIN_SHIFT) - 1);
        ensure(region <= 1, "a block is in no region")?;
        // A store counts on being able to shorten its blocks.
        ensure(
            region == 0 || name.origin != Origin::Store,
            "a store's block is in the pinned region",
        )?;

        let size = record.count.saturating_mul(*element_bytes);
        let is_list =
            name.form == Form::Slice && name.origin != Origin::Store && *element_bytes > 0;
        ensure(
            grain == Grain::NONE || version > 1 && is_list && region == 0,
            "a block that is no list has spare room",
        )?;
        // No list has more, and a short file must not claim much memory.
        let len = Granule::BYTES.holding(size);
        let is_modest = grain.capacity(len).0 <= len.0.saturating_mul(4).max(256);
        ensure(is_modest, "a list has too much spare room")?;
        self.contents_bytes = self.contents_bytes.saturating_add(size);
        self.blocks.push(SavedBlock {
            slot: SlotIndex(record.slot),
            type_index: record.type_index,
            align_log2: record.align_log2,
            is_in_pinned_region: region == 1,
            grain,
            count: record.count,
        });
        Ok(())
    }
}

/// Returns the version too.
fn read_header(input: &mut Summed<impl Read>) -> Result<(u32, FileHeader), RestoreError> {
    let failed = RestoreError::reading(HEADER);
    // Byte by byte, so that a short file of another kind is not called cut short.
    for expected in MAGIC {
        let mut found = [0];
        input.read_exact(&mut found).map_err(&failed)?;
        if found != [expected] {
            return Err(RestoreError::NotASavedHeap);
        }
    }
    // What follows the version may differ in a later one.
    let mut version = [0; _];
    input.read_exact(&mut version).map_err(&failed)?;
    let (version, newest) = (u32::from_le_bytes(version), VERSION);
    if version > newest {
        return Err(RestoreError::NewerVersion { version, newest });
    }

    let mut header = [0; FileHeader::BYTES];
    input.read_exact(&mut header).map_err(&failed)?;
    let header = FileHeader::take(&mut &header[..]).expect("the array holds a header");
    if header.byte_order_mark == BYTE_ORDER_MARK.swap_bytes() {
        return Err(RestoreError::OtherByteOrder);
    }
    input.verify_part(HEADER)?;
    ensure(version > 0, "its version is zero")?;
    ensure(
        header.byte_order_mark == BYTE_ORDER_MARK,
        "it has no known byte order",
    )?;
    Ok((version, header))
}

/// The buffer grows as the bytes arrive.
fn read_bytes(input: &mut impl Read, len: u64) -> Result<Vec<u8>, RestoreError> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < len {
        let arrived = bytes.len();
        let more = (len - arrived as u64).min(arrived.max(FIRST_READ_BYTES) as u64) as usize;
        try_reserve(&mut bytes, more)?;
        bytes.resize(arrived + more, 0);
        (input.read_exact(&mut bytes[arrived..])).map_err(RestoreError::reading(DIRECTORY))?;
    }
    Ok(bytes)
}

const SHORT_TABLES: RestoreError = RestoreError::Malformed {
    fault: "its tables are shorter than their counts",
};

/// Takes so many records off the front of `bytes`.
fn parse<T>(
    bytes: &mut &[u8],
    count: u32,
    take: impl Fn(&mut &[u8]) -> Option<T>,
) -> Result<Vec<T>, RestoreError> {
    let mut records = try_vec(bytes.len().min(count as usize))?;
    records.extend((0..count).map_while(|_| take(bytes)));
    (records.len() == count as usize)
        .then_some(records)
        .ok_or(SHORT_TABLES)
}

fn take_bytes<'file>(bytes: &mut &'file [u8], len: u64) -> Option<&'file [u8]> {
    bytes.split_off(..usize::try_from(len).ok()?)
}

/// Returns the record, the name of the values' type, the store's own name and its state.
fn take_store<'file>(
    bytes: &mut &'file [u8],
) -> Option<(StoreRecord, &'file str, Option<&'file str>, &'file [u8])> {
    let record = StoreRecord::take(bytes).filter(|record| record.kind < STORE_KINDS)?;
    let component = str::from_utf8(take_bytes(bytes, record.component_bytes)?).ok()?;
    let name = match (record.has_name, take_bytes(bytes, record.name_bytes)?) {
        (0, []) => None,
        (1, name) => Some(str::from_utf8(name).ok()?),
        _ => return None,
    };
    let state = take_bytes(bytes, record.state_bytes)?;
    Some((record, component, name, state))
}

fn parse_types(mut bytes: &[u8]) -> Result<Vec<SavedType>, RestoreError> {
    let mut types = Vec::new();
    while !bytes.is_empty() {
        let fault = "the list of types cannot be read";
        let (record, origin, form, text) =
            take_type(&mut bytes).ok_or(RestoreError::Malformed { fault })?;
        let text = try_string(text)?.into();
        try_grow(&mut types)?;
        types.push(SavedType {
            name: Name { origin, form, text },
            element_bytes: record.element_bytes,
        });
        ensure(types.len() <= 1 << u16::BITS, "it lists too many types")?;
    }
    Ok(types)
}

fn take_type<'file>(bytes: &mut &'file [u8]) -> Option<(TypeRecord, Origin, Form, &'file str)> {
    let record = TypeRecord::take(bytes)?;
    let text = take_bytes(bytes, record.name_bytes)?;
    let origin = *ORIGINS.get(usize::from(record.origin))?;
    let form = *FORMS.get(usize::from(record.form))?;
    Some((record, origin, form, str::from_utf8(text).ok()?))
}
