//! The blocks that have new offsets, each once, so that the list is never longer than the table.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::handle::OffsetHandle;
use crate::error::Error;
use crate::fallible::{try_reserve, try_reserve_queue};

#[derive(Default)]
pub(super) struct MovedBlocks {
    /// In the order of their first moves.
    indices: VecDeque<u32>,
    /// For each of those indices, the last block that moved with it.
    handles: Vec<Option<OffsetHandle>>,
}

impl MovedBlocks {
    /// Makes room to note every index up to `highest`.
    #[inline]
    pub(super) fn reserve(&mut self, highest: usize) -> Result<(), Error> {
        let lacking = |len| (highest + 1).saturating_sub(len);
        let (handles, indices) = (lacking(self.handles.len()), lacking(self.indices.len()));
        try_reserve(&mut self.handles, handles)?;
        try_reserve_queue(&mut self.indices, indices)
    }

    #[inline]
    pub(super) fn note(&mut self, handle: OffsetHandle) {
        let index = handle.index() as usize;
        if index >= self.handles.len() {
            self.handles.resize(index + 1, None);
        }
        if self.handles[index].replace(handle).is_none() {
            self.indices.push_back(handle.index());
        }
    }

    /// The block may have been freed since.
    pub(super) fn take(&mut self) -> Option<OffsetHandle> {
        self.handles[self.indices.pop_front()? as usize].take()
    }
}
