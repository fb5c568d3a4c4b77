//! Snapshots and files of a shared heap. Each call is a [`Batch`](super::Batch) with no guard out.

#![forbid(unsafe_code)]

use std::io::Write;

use super::SharedHeap;
use crate::error::Error;
use crate::heap::Snapshot;
use crate::save::SaveError;

/// Rollback and saving. Each call keeps other threads out for as long as it takes, and is refused while
/// any block has a guard. So make it between a frame's parallel systems.
impl SharedHeap {
    /// See [`Heap::snapshot`](crate::Heap::snapshot). A heap keeps its snapshots when it is shared, and when
    /// it is given back.
    ///
    /// ```
    /// use reloc_heap::{Heap, SharedHeap, Snapshot};
    ///
    /// let (heap, mut snapshot) = (SharedHeap::new(Heap::new(4096)?)?, Snapshot::new());
    /// let path = heap.insert_slice(&[1_u16])?;
    /// heap.snapshot(&mut snapshot)?;
    /// std::thread::scope(|scope| scope.spawn(|| heap.push(path, 2)).join().unwrap())?;
    /// heap.rewind(&snapshot)?;
    /// assert_eq!(*heap.read(path)?, [1]);
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of that call, and [`Error::Guarded`], after which the snapshot keeps what it held.
    pub fn snapshot(&self, snapshot: &mut Snapshot) -> Result<(), Error> {
        self.lock().unguarded()?.snapshot(snapshot)
    }

    /// See [`Heap::rewind`](crate::Heap::rewind). It also takes a step for each slot. Where several threads
    /// allocate side by side, their timing decides which handles they get.
    ///
    /// # Errors
    /// Those of that call, and [`Error::Guarded`].
    pub fn rewind(&self, snapshot: &Snapshot) -> Result<(), Error> {
        (self.lock()).change_all(snapshot.slot_count(), |heap| heap.rewind(snapshot))
    }

    /// See [`Heap::save_with_stores`](crate::Heap::save_with_stores). The writer runs under the lock, so give
    /// it a buffer in memory where other threads cannot wait for a disk. To go on from the file, share the heap
    /// that [`restore`](crate::HeapBuilder::restore) gives.
    ///
    /// # Errors
    /// Those of that call, and [`SaveError::Heap`] with [`Error::Guarded`].
    pub fn save(&self, writer: impl Write) -> Result<(), SaveError> {
        (self.lock().unguarded().map_err(SaveError::Heap)?).save_with_stores(writer)
    }
}
