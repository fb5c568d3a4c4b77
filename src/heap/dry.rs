//! A heap that plans moves and skips their copies, so that the command can try many sizes quickly.
//!
//! Invariant: the heap inside holds only uninitialised bytes, and is never handed out.

#![allow(missing_docs, clippy::missing_errors_doc)]

use core::mem::MaybeUninit;

use super::{Heap, HeapBuilder};
use crate::{Budget, Error, Handle};

type Block = Handle<[MaybeUninit<u8>]>;

/// For the `reloc-heap` command alone. It is no part of the library's interface.
#[derive(Debug)]
pub struct DryHeap(Heap);

impl DryHeap {
    pub fn build(builder: HeapBuilder) -> Result<Self, Error> {
        let mut heap = builder.build()?;
        // The aids read the bytes around a block, and close the short way when they are on.
        heap.bytes.skips_copies = heap.quick_bytes != 0;
        Ok(Self(heap))
    }

    pub fn alloc(&mut self, layout: core::alloc::Layout) -> Result<Block, Error> {
        self.0.alloc_uninit(layout)
    }

    pub fn resize(&mut self, block: Block, size: usize) -> Result<(), Error> {
        self.0.resize(block, size, MaybeUninit::uninit())
    }

    pub fn free(&mut self, block: Block) -> Result<(), Error> {
        self.0.free(block)
    }

    pub fn defrag(&mut self, budget: Budget) {
        self.0.defrag(budget);
    }
}
