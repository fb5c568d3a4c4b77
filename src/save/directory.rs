//! Reads all of a file but its contents, and checks it against the rules of the format.
//!
//! Nothing is judged before its checksum, so that a changed byte is called damage. Every table is
//! sized by bytes that have arrived.

use std::io::Read;
use std::vec::Vec;

use super::checksum::Summed;
use super::error::{RestoreError, ensure};
use super::format::{
    BYTE_ORDER_MARK, BlockRecord, DIRECTORY, FORMS, HEADER, Header, ListedRecord, MAGIC, ORIGINS,
    PageRecord, SlotRecord, SlotsHeader, TypeRecord, VERSION,
};
use crate::fallible::{try_grow, try_reserve, try_string, try_vec};
use crate::heap::{Form, Heap, Name, Origin};
use crate::space::{self, Generations, PageRun, SavedSlots, SlotIndex, UNIT};

/// What a table gets before any of its bytes have arrived.
const FIRST_READ_BYTES: usize = 4096;

pub(super) struct Directory {
    pub(super) slots: SavedSlots,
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
    pub(super) count: u64,
}

impl Directory {
    pub(super) fn read(input: &mut Summed<impl Read>) -> Result<Self, RestoreError> {
        let (header, slots_header) = read_header(input)?;
        let types = read_bytes(input, header.types_bytes)?;
        let mut read =
            |count: u32, bytes: usize| read_bytes(input, u64::from(count) * bytes as u64);
        let slots = read(header.slots, SlotRecord::BYTES)?;
        let pages = read(
            slots_header.as_ref().map_or(0, |it| it.page_runs),
            PageRecord::BYTES,
        )?;
        let listed = read(
            slots_header.as_ref().map_or(0, |it| it.listed),
            ListedRecord::BYTES,
        )?;
        let blocks = read(header.blocks, BlockRecord::BYTES)?;
        input.verify_part(DIRECTORY)?;

        let generations = Generations {
            first: header.first_generation,
            last: header.last_generation,
        };
        let slots = parse(&slots, header.slots, |bytes| {
            Some(SlotRecord::take(bytes)?.generation)
        })?;
        let slots = match slots_header {
            None => SavedSlots::dense(generations, header.fresh_generation, slots, header.blocks)?,
            Some(it) => SavedSlots {
                generations,
                fresh: header.fresh_generation,
                pages: parse(&pages, it.page_runs, |bytes| {
                    let PageRecord {
                        pages,
                        used,
                        fresh_generation: fresh,
                    } = PageRecord::take(bytes)?;
                    Some(PageRun { pages, used, fresh })
                })?,
                slots,
                listed: parse(&listed, it.listed, |bytes| {
                    ListedRecord::take(bytes).map(|record| (record.list, SlotIndex(record.slot)))
                })?,
                list_state: [it.list_capacity, it.lists_full_at, it.draining_list],
            },
        };
        slots
            .check()
            .map_err(|fault| RestoreError::Malformed { fault })?;
        let mut directory = Self {
            slots,
            types: parse_types(&types)?,
            blocks: try_vec(header.blocks as usize)?,
            contents_bytes: 0,
        };
        let mut blocks = &blocks[..];
        while let Some(record) = BlockRecord::take(&mut blocks) {
            directory.add_block(&record)?;
        }
        Ok(directory)
    }

    fn add_block(&mut self, record: &BlockRecord) -> Result<(), RestoreError> {
        let type_index = usize::from(record.type_index);
        ensure(type_index < self.types.len(), "a block is of no type")?;
        let SavedType {
            name,
            element_bytes,
        } = &self.types[type_index];
        let counts = match name.form {
            Form::Value => 1..=1,
            Form::Slice => 0..=space::Header::MAX_SIZE,
        };
        ensure(
            counts.contains(&record.count),
            "a block has an impossible count",
        )?;
        let aligns = UNIT.ilog2()..=Heap::MAX_ALIGN.ilog2();
        let is_aligned = aligns.contains(&record.align_log2.into());
        ensure(is_aligned, "a block has an impossible alignment")?;
        ensure(record.is_in_pinned_region <= 1, "a block is in no region")?;
        // A store counts on being able to shorten its blocks.
        ensure(
            record.is_in_pinned_region == 0 || name.origin != Origin::Store,
            "a store's block is in the pinned region",
        )?;

        let size = record.count.saturating_mul(*element_bytes);
        self.contents_bytes = self.contents_bytes.saturating_add(size);
        self.blocks.push(SavedBlock {
            slot: SlotIndex(record.slot),
            type_index: record.type_index,
            align_log2: record.align_log2,
            is_in_pinned_region: record.is_in_pinned_region == 1,
            count: record.count,
        });
        Ok(())
    }
}

fn read_header(
    input: &mut Summed<impl Read>,
) -> Result<(Header, Option<SlotsHeader>), RestoreError> {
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

    let mut header = [0; Header::BYTES];
    input.read_exact(&mut header).map_err(&failed)?;
    let header = Header::take(&mut &header[..]).expect("the array holds a header");
    if header.byte_order_mark == BYTE_ORDER_MARK.swap_bytes() {
        return Err(RestoreError::OtherByteOrder);
    }
    let mut slots_header = [0; SlotsHeader::BYTES];
    let slots_header = &mut slots_header[..if version > 1 { SlotsHeader::BYTES } else { 0 }];
    input.read_exact(slots_header).map_err(&failed)?;
    input.verify_part(HEADER)?;
    ensure(version > 0, "its version is zero")?;
    ensure(
        header.byte_order_mark == BYTE_ORDER_MARK,
        "it has no known byte order",
    )?;
    Ok((header, SlotsHeader::take(&mut &slots_header[..])))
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

/// `bytes` hold so many records.
fn parse<T>(
    mut bytes: &[u8],
    count: u32,
    take: impl Fn(&mut &[u8]) -> Option<T>,
) -> Result<Vec<T>, RestoreError> {
    let mut records = try_vec(count as usize)?;
    records.extend(core::iter::from_fn(|| take(&mut bytes)));
    Ok(records)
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
    let text = bytes.split_off(..usize::try_from(record.name_bytes).ok()?)?;
    let origin = *ORIGINS.get(usize::from(record.origin))?;
    let form = *FORMS.get(usize::from(record.form))?;
    Some((record, origin, form, str::from_utf8(text).ok()?))
}
