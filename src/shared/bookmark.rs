//! A handle that remembers where its block's gate is, which spares a reader the search.
//!
//! Invariant: `cell` points to one of the cells of `gates`. While the handle is being replaced, that may
//! be the cell of another block.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use super::gates::{Cell, Gates};
use crate::handle::Handle;
use crate::memory::Arc;

pub(crate) struct Bookmark {
    cell: AtomicPtr<Cell>,
    handle_bits: AtomicU64,
    gates: Arc<Gates>,
}

impl Bookmark {
    pub(super) fn new(gates: Arc<Gates>, block: Handle<[u8]>) -> Self {
        let cell = gates
            .cell(block.to_bits() as u32)
            .expect("a live block has a cell");
        Self {
            cell: AtomicPtr::new(core::ptr::from_ref(cell).cast_mut()),
            handle_bits: AtomicU64::new(block.to_bits()),
            gates,
        }
    }

    #[inline]
    pub(crate) fn handle(&self) -> Handle<[u8]> {
        Handle::from_bits(self.handle_bits.load(Acquire))
    }

    /// Exchanges the blocks of two bookmarks of one heap.
    pub(crate) fn swap(&self, other: &mut Self) {
        assert!(Arc::ptr_eq(&self.gates, &other.gates));
        let (cell, bits) = (other.cell.get_mut(), other.handle_bits.get_mut());
        *cell = self.cell.swap(*cell, Release);
        *bits = self.handle_bits.swap(*bits, Release);
    }

    #[inline]
    pub(super) fn cell_among(&self, gates: &Arc<Gates>) -> Option<&Cell> {
        // SAFETY: it is a cell of our gates, which keep it where it is and never lend it exclusively.
        Arc::ptr_eq(&self.gates, gates).then(|| unsafe { &*self.cell.load(Acquire) })
    }
}
