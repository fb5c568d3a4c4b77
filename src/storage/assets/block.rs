//! The bytes of one version of an asset, and how they are read in.

use std::io::{self, Read};
use std::sync::Arc;

use crate::error::ByteSize;
use crate::{Error, Handle, SharedHeap};

/// Why an asset was not loaded. It left nothing behind.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// It does not fit beside the assets that are held.
    #[error(transparent)]
    Heap(#[from] Error),

    /// The reader failed.
    #[error("cannot read the asset: {0}")]
    Io(#[from] io::Error),

    /// The reader ended early.
    #[error("the asset ended after {read} of {expected} bytes ({}); pass its true length",
        ByteSize::of(*expected))]
    #[non_exhaustive]
    Short {
        /// The length that was asked for, in bytes.
        expected: usize,
        /// The bytes that the reader had.
        read: usize,
    },
}

impl<T> From<crate::InsertError<T>> for LoadError {
    fn from(refused: crate::InsertError<T>) -> Self {
        Self::Heap(refused.error)
    }
}

/// Frees its block when dropped. Whoever holds a guard on the block also holds this.
pub(super) struct Block {
    pub(super) heap: Arc<SharedHeap>,
    pub(super) handle: Handle<[u8]>,
    /// What the block takes of the heap.
    pub(super) bytes: usize,
}

impl Block {
    pub(super) fn fill(&self, mut reader: impl Read) -> Result<(), LoadError> {
        let mut contents = self.heap.write(self.handle)?;
        let (expected, mut read) = (contents.len(), 0);
        while read < expected {
            match reader.read(&mut contents[read..]) {
                Ok(0) => return Err(LoadError::Short { expected, read }),
                Ok(more) => read += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let freed = self.heap.free(self.handle);
        debug_assert_eq!(freed, Ok(()));
    }
}
