//! The list of a store's chunks.
//!
//! Invariant: every handle came from the heap with the list's stamp, so no chunk is in it twice.

#![allow(unsafe_code)]

use alloc::vec::Vec;

use super::chunk::Chunk;
use crate::fallible::try_grow;
use crate::fixed::Stamp;
use crate::memory::prefetch;
use crate::{Error, Handle, Heap};

const PREFETCHED_BYTES: usize = 2048;

/// The chunks of one store, in order.
pub(super) struct Chunks<T> {
    handles: Vec<Handle<Chunk<T>>>,
    heap: Option<Stamp>,
}

impl<T> Chunks<T> {
    pub(super) const fn new() -> Self {
        Self {
            handles: Vec::new(),
            heap: None,
        }
    }
}

impl<T: Send + Sync + 'static> Chunks<T> {
    /// Whether the chunks are in `heap`, or there are none. Only clearing a heap can free them,
    /// and that frees them all.
    #[inline]
    pub(super) fn are_in(&self, heap: &Heap) -> bool {
        (self.handles.first()).is_none_or(|&first| self.belong_to(heap) && heap.contains(first))
    }

    #[inline]
    pub(super) fn belong_to(&self, heap: &Heap) -> bool {
        self.heap == Some(heap.stamp())
    }

    /// None, unless they belong to `heap`.
    #[inline]
    pub(super) fn handles(&self, heap: &Heap) -> &[Handle<Chunk<T>>] {
        if self.belong_to(heap) {
            &self.handles
        } else {
            &[]
        }
    }

    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn push(&mut self, heap: &mut Heap) -> Result<(), Error> {
        assert!(self.are_in(heap));
        try_grow(&mut self.handles)?;
        self.handles.push(heap.insert(Chunk::new())?);
        self.heap = Some(heap.stamp());
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Option<Handle<Chunk<T>>> {
        self.handles.pop()
    }

    pub(super) fn iter<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = &'a Chunk<T>> {
        self.prefetched(heap).filter_map(|handle| heap.get(handle))
    }

    pub(super) fn iter_mut<'a>(
        &'a self,
        heap: &'a mut Heap,
    ) -> impl Iterator<Item = &'a mut Chunk<T>> {
        let heap = &*heap;
        self.prefetched(heap).filter_map(|handle| {
            // SAFETY: each chunk comes once, and the references borrow the heap exclusively.
            heap.get_raw(handle)
                .map(|mut chunk| unsafe { chunk.as_mut() })
        })
    }

    /// The processor follows a pass through a chunk, but cannot guess where the next one lies.
    fn prefetched<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = Handle<Chunk<T>>> {
        let handles = self.handles(heap);
        handles.iter().enumerate().map(move |(index, &handle)| {
            if let Some(next) = handles
                .get(index + 1)
                .and_then(|&next| heap.address_of(next))
            {
                prefetch(next, PREFETCHED_BYTES);
            }
            handle
        })
    }
}
