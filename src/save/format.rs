//! The records of versions 1 and 2, byte for byte. Their numbers are little-endian.

use std::io::{self, Write};

use crate::heap::{Form, Origin};

/// The first byte is not ASCII and the last is a line feed, so a transfer as text breaks it.
pub(super) const MAGIC: [u8; 8] = *b"\x89RLHEAP\n";
pub(super) const VERSION: u32 = 2;
/// What this machine's bytes of one number read as, in the file's byte order.
pub(super) const BYTE_ORDER_MARK: u32 = 0x0102_0304_u32.to_le();

/// The parts of a file, as errors name them.
pub(super) const HEADER: &str = "header";
pub(super) const DIRECTORY: &str = "directory";
pub(super) const CONTENTS: &str = "contents";

/// A file's number for each is its place here.
pub(super) const ORIGINS: [Origin; 3] = [Origin::BuiltIn, Origin::User, Origin::Store];
pub(super) const FORMS: [Form; 2] = [Form::Value, Form::Slice];

/// The kinds of store are numbered below this.
pub(super) const STORE_KINDS: u8 = 2;

/// In a block's `placement`, the bits below this are its region, and the others its grain.
pub(super) const GRAIN_SHIFT: u32 = 4;

/// Declares a record: its fields one after another, with no padding.
macro_rules! record {
    ($(#[$doc:meta])* $name:ident { $($field:ident: $number:ty,)+ }) => {
        $(#[$doc])*
        pub(super) struct $name {
            $(pub(super) $field: $number,)+
        }

        impl $name {
            #[allow(dead_code, reason = "only some records are counted in bytes")]
            pub(super) const BYTES: usize = 0 $(+ size_of::<$number>())+;

            #[inline]
            pub(super) fn write(&self, writer: &mut impl Write) -> io::Result<()> {
                $(writer.write_all(&self.$field.to_le_bytes())?;)+
                Ok(())
            }

            /// Takes the record off the front of `bytes`, if they are that long.
            #[inline]
            pub(super) fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self {
                    $($field: <$number>::from_le_bytes(take_array(bytes)?),)+
                })
            }
        }
    };
}

#[inline]
fn take_array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

record! {
    /// It follows the magic number and the version.
    FileHeader {
        byte_order_mark: u32,
        first_generation: u32,
        last_generation: u32,
        fresh_generation: u32,
        slots: u32,
        blocks: u32,
        tables_bytes: u64,
    }
}

record! {
    /// From version 2, it starts the directory. Its tables follow, and then the types.
    TablesHeader {
        page_runs: u32,
        listed: u32,
        list_capacity: u32,
        lists_full_at: u32,
        draining_list: u32,
        stores: u32,
        salts: u32,
    }
}

record! {
    /// The name of its values' type follows, then its own, and then its state.
    StoreRecord {
        kind: u8,
        has_name: u8,
        value_bytes: u64,
        component_bytes: u64,
        name_bytes: u64,
        state_bytes: u64,
    }
}

record! {
    PageRecord {
        pages: u8,
        used: u8,
        fresh_generation: u32,
    }
}

record! {
    ListedRecord {
        list: u16,
        slot: u32,
    }
}

record! {
    /// The name follows.
    TypeRecord {
        origin: u8,
        form: u8,
        element_bytes: u64,
        name_bytes: u64,
    }
}

record! {
    SlotRecord {
        generation: u32,
    }
}

record! {
    BlockRecord {
        slot: u32,
        type_index: u16,
        align_log2: u8,
        placement: u8,
        count: u64,
    }
}
