//! Why a heap was not saved, or not restored.

use core::fmt;
use std::io;
use std::string::String;

use crate::error::{ByteSize, Error};
use crate::heap::Unsaved;

/// Why [`Heap::save`](crate::Heap::save) failed. Only after `Io` has anything been written.
#[derive(Debug)]
#[non_exhaustive]
pub enum SaveError {
    /// A block is of a type that has no name in a file.
    #[non_exhaustive]
    NotRegistered {
        /// The type of the block.
        type_name: &'static str,
    },

    /// The heap holds the blocks of a component store, which a view may be changing.
    HasStores,

    /// The system refused the memory for the list of blocks, or a block of a shared heap has a guard.
    Heap(Error),

    /// The writer failed.
    Io(io::Error),
}

impl fmt::Display for SaveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotRegistered { type_name } => write!(
                f,
                "cannot save a block of {type_name}; register its type under a name with the builder (by register for a block of its own, by register_component for a store, or by both), or keep it in another heap"
            ),
            Self::HasStores => f.write_str(
                "cannot save the blocks of a store while the heap is shared; call save_with_stores",
            ),
            Self::Heap(error) => write!(f, "cannot list the blocks to save: {error}"),
            Self::Io(error) => write!(f, "cannot write the saved heap: {error}"),
        }
    }
}

impl core::error::Error for SaveError {
    fn source(&self) -> Option<&(dyn core::error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            _ => None,
        }
    }
}

impl From<io::Error> for SaveError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Unsaved> for SaveError {
    fn from(cause: Unsaved) -> Self {
        match cause {
            Unsaved::Unregistered { type_name } => Self::NotRegistered { type_name },
            Unsaved::Store => Self::HasStores,
            Unsaved::Refused(error) => Self::Heap(error),
        }
    }
}

/// Why [`HeapBuilder::restore`](crate::HeapBuilder::restore) refused a file.
#[derive(Debug)]
#[non_exhaustive]
pub enum RestoreError {
    /// It does not start with the magic number.
    NotASavedHeap,

    /// It is of a version of the format that this release does not know.
    #[non_exhaustive]
    NewerVersion {
        /// The version of the file.
        version: u32,
        /// The newest version that this release reads.
        newest: u32,
    },

    /// It was written on a machine of the other byte order.
    OtherByteOrder,

    /// It ends too early.
    #[non_exhaustive]
    CutShort {
        /// The part of the file, in words.
        part: &'static str,
    },

    /// A checksum does not match, so a byte has changed.
    #[non_exhaustive]
    Damaged {
        /// The part of the file, in words.
        part: &'static str,
    },

    /// Its checksums are right, but it breaks a rule of the format.
    #[non_exhaustive]
    Malformed {
        /// What is wrong, in words.
        fault: &'static str,
    },

    /// It holds a type that the builder was not told of.
    #[non_exhaustive]
    UnknownType {
        /// The name in the file.
        name: String,
    },

    /// The type that is registered under a name has another size than when it was saved.
    #[non_exhaustive]
    ChangedType {
        /// The name in the file.
        name: String,
        /// The bytes of one value in the file.
        saved_size: u64,
        /// The bytes of one value of the registered type.
        size: u64,
    },

    /// A block's bytes are no value of its type: a `str` that is not UTF-8, say, or a `usize` that
    /// is too large for this machine.
    #[non_exhaustive]
    InvalidValue {
        /// The name of the type in the file.
        name: String,
    },

    /// Its blocks take more room than the builder gives.
    #[non_exhaustive]
    DoesNotFit {
        /// The bytes that the blocks take. The pinned region needs more, for its own records.
        needed: u64,
        /// The bytes that the builder gives.
        available: u64,
        /// The setting that would give more room, in words.
        setting: &'static str,
    },

    /// The heap could not be built, or its settings allow fewer blocks or types than the file has.
    Heap(Error),

    /// The reader failed.
    Io(io::Error),
}

impl fmt::Display for RestoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotASavedHeap => f.write_str(
                "not a saved heap: the magic number at its start is wrong",
            ),
            Self::NewerVersion { version, newest } => write!(
                f,
                "the saved heap is of version {version}, but this release reads up to version {newest}; open it with a newer one"
            ),
            Self::OtherByteOrder => f.write_str(
                "the saved heap has the other byte order; open it on a machine like the one that wrote it",
            ),
            Self::CutShort { part } => write!(
                f,
                "the saved heap is cut short: it ends in its {part}"
            ),
            Self::Damaged { part } => write!(
                f,
                "the saved heap is damaged: the checksum of its {part} does not match"
            ),
            Self::Malformed { fault } => write!(f, "the saved heap is malformed: {fault}"),
            Self::UnknownType { name } => write!(
                f,
                "the saved heap holds the unknown type {name:?}; register a type under that name (by register for a block of its own, by register_component for a store, or by both)"
            ),
            Self::ChangedType { name, saved_size, size } => write!(
                f,
                "the type {name:?} was saved with a size of {saved_size} B, but has {size} B now; register the old type under this name, and the new one under another"
            ),
            Self::InvalidValue { name } => write!(
                f,
                "the saved heap holds a block that is no valid {name:?} on this machine"
            ),
            Self::DoesNotFit { needed, available, setting } => write!(
                f,
                "the saved heap does not fit: its blocks take {} and {setting} is {}; raise {setting}",
                ByteSize(*needed),
                ByteSize(*available)
            ),
            Self::Heap(error) => write!(f, "cannot restore the saved heap: {error}"),
            Self::Io(error) => write!(f, "cannot read the saved heap: {error}"),
        }
    }
}

impl core::error::Error for RestoreError {
    fn source(&self) -> Option<&(dyn core::error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            _ => None,
        }
    }
}

impl From<Error> for RestoreError {
    fn from(error: Error) -> Self {
        Self::Heap(error)
    }
}

impl RestoreError {
    /// For a reader that failed in this part of the file.
    pub(super) fn reading(part: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutShort { part },
            _ => Self::Io(error),
        }
    }
}

/// Refuses a file that breaks a rule.
pub(super) fn ensure(rule_holds: bool, fault: &'static str) -> Result<(), RestoreError> {
    match rule_holds {
        true => Ok(()),
        false => Err(RestoreError::Malformed { fault }),
    }
}
