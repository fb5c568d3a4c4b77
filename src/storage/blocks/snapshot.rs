//! A store's list of blocks, as bytes.
//!
//! They are 64-bit little-endian words. The first names the kind of store and the format's version,
//! and the last is a checksum.

#![forbid(unsafe_code)]

use alloc::vec::Vec;
use core::fmt;

use crate::error::Error;

const WORD_BYTES: usize = size_of::<u64>();
const VERSION: u8 = b'2';
const VERSION_WITHOUT_CHECKSUM: u8 = b'1';

/// Which blocks a store had, to find it again in a heap that was restored from a file of version 1.
/// A heap's own snapshots and later files cover its stores, so new code has no need of it.
///
/// The values stay in the heap, so it is small: at most 24 bytes for each block of the store. It
/// keeps its buffer from one use to the next. The bytes are the same on every target, and later
/// releases read them. Any bytes are safe to pass to a store's `rewind`, and a checksum lets it
/// refuse damaged ones.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct StoreSnapshot(Vec<u8>);

/// Why a store could not go back to a [`StoreSnapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreSnapshotError {
    /// The bytes are damaged, or are not a snapshot of this kind of store.
    Unreadable,

    /// The heap does not hold the blocks as the snapshot describes them.
    Mismatch,

    /// A store already has one of the blocks.
    InUse,

    /// The system refused the memory for the list of blocks.
    Memory(Error),
}

impl fmt::Display for StoreSnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreadable => f.write_str(
                "the bytes are no snapshot of this kind of store: they are damaged, of the other kind or from a newer release",
            ),
            Self::Mismatch => f.write_str(
                "the heap does not hold the snapshot's blocks, or they hold another type; take the store's snapshot together with the heap's, and rewind or restore the heap first",
            ),
            Self::InUse => f.write_str(
                "a store already has the snapshot's blocks; rewind or restore the heap first, and then each store once",
            ),
            Self::Memory(error) => fmt::Display::fmt(error, f),
        }
    }
}

impl core::error::Error for StoreSnapshotError {}

impl From<Error> for StoreSnapshotError {
    fn from(error: Error) -> Self {
        Self::Memory(error)
    }
}

/// The numbers are those of a saved heap.
#[derive(Clone, Copy)]
pub(crate) enum StoreKind {
    Components = 0,
    Map = 1,
}

impl StoreKind {
    /// The first word of a snapshot, without the version that ends it.
    fn letters(self) -> [u8; WORD_BYTES - 1] {
        match self {
            Self::Components => *b"RHcomps",
            Self::Map => *b"RHcomap",
        }
    }
}

#[derive(Clone)]
pub(crate) struct WordReader<'a>(core::slice::Iter<'a, [u8; WORD_BYTES]>);

impl StoreSnapshot {
    /// An empty buffer, for a store's `snapshot` to fill.
    #[must_use]
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// The bytes, for a save file. `StoreSnapshot::from` takes them back.
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[cfg(feature = "std")]
    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// Replaces the contents. If the system refuses the memory, they stay as they were.
    pub(in crate::storage) fn write(
        &mut self,
        kind: StoreKind,
        words: impl Iterator<Item = u64> + Clone,
    ) -> Result<(), Error> {
        let requested = (words.clone().count() + 2) * WORD_BYTES;
        (self.0.try_reserve(requested.saturating_sub(self.0.len())))
            .map_err(|_| Error::SystemMemory { requested })?;
        self.0.clear();
        self.0.extend(kind.letters());
        self.0.push(VERSION);
        words.for_each(|word| self.put(word));
        self.put(checksum(&self.0));
        Ok(())
    }

    fn put(&mut self, word: u64) {
        self.0.extend_from_slice(&word.to_le_bytes());
    }

    pub(in crate::storage) fn read(
        &self,
        kind: StoreKind,
    ) -> Result<WordReader<'_>, StoreSnapshotError> {
        let ([[letters @ .., version], rest @ ..], []) = self.0.as_chunks::<WORD_BYTES>() else {
            return Err(StoreSnapshotError::Unreadable);
        };
        let before_last = &self.0[..self.0.len() - WORD_BYTES];
        let is_sum = |last| u64::from_le_bytes(last) == checksum(before_last);
        match (*letters == kind.letters(), *version, rest) {
            (true, VERSION, [words @ .., last]) if is_sum(*last) => Ok(WordReader(words.iter())),
            (true, VERSION_WITHOUT_CHECKSUM, words) => Ok(WordReader(words.iter())),
            _ => Err(StoreSnapshotError::Unreadable),
        }
    }
}

fn checksum(bytes: &[u8]) -> u64 {
    crc32fast::hash(bytes).into()
}

impl WordReader<'_> {
    pub(super) fn into_words(self) -> impl Iterator<Item = u64> {
        self.0.map(|&bytes| u64::from_le_bytes(bytes))
    }

    pub(in crate::storage) fn take<N: TryFrom<u64>>(&mut self) -> Result<N, StoreSnapshotError> {
        let word = self.0.next().map(|&bytes| u64::from_le_bytes(bytes));
        (word.and_then(|word| word.try_into().ok())).ok_or(StoreSnapshotError::Unreadable)
    }

    /// The length of a list. That many words do follow, so it is safe to reserve memory for them.
    pub(in crate::storage) fn count(&mut self) -> Result<usize, StoreSnapshotError> {
        let count = self.take()?;
        (count <= self.0.len())
            .then_some(count)
            .ok_or(StoreSnapshotError::Unreadable)
    }

    pub(in crate::storage) fn skip_list(
        &mut self,
        words_per_entry: usize,
    ) -> Result<(), StoreSnapshotError> {
        let rest = self.count()? * words_per_entry;
        let rest = self.0.as_slice().get(rest..);
        self.0 = rest.ok_or(StoreSnapshotError::Unreadable)?.iter();
        Ok(())
    }

    pub(in crate::storage) fn is_empty(&self) -> bool {
        self.0.len() == 0
    }

    pub(in crate::storage) fn end(self) -> Result<(), StoreSnapshotError> {
        self.is_empty()
            .then_some(())
            .ok_or(StoreSnapshotError::Unreadable)
    }
}

impl From<Vec<u8>> for StoreSnapshot {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for StoreSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreSnapshot")
            .field("bytes", &self.0.len())
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for StoreSnapshot {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for StoreSnapshot {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        super::sequence::Sequence::deserialize(deserializer).map(|bytes| Self(bytes.0))
    }
}
