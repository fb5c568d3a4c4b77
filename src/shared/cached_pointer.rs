//! A handle that remembers where its block's descriptor is, which spares a reader the search.
//!
//! Invariant: `descriptor` points to one of the descriptors of `latches`. While the handle is being replaced, that may
//! be the descriptor of another block.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use super::latches::{Descriptor, Latches};
use crate::handle::Handle;
use crate::memory::Arc;
use crate::space::Key;

pub(crate) struct CachedPointer {
    descriptor: AtomicPtr<Descriptor>,
    handle_bits: AtomicU64,
    latches: Arc<Latches>,
}

impl CachedPointer {
    pub(super) fn new(latches: Arc<Latches>, block: Handle<[u8]>) -> Self {
        let descriptor = latches
            .get(Key::of(block).index)
            .expect("a live block has a descriptor");
        Self {
            descriptor: AtomicPtr::new(core::ptr::from_ref(descriptor).cast_mut()),
            handle_bits: AtomicU64::new(block.to_bits()),
            latches,
        }
    }

    #[inline]
    pub(crate) fn handle(&self) -> Handle<[u8]> {
        Handle::with_odd_generation(self.handle_bits.load(Acquire))
    }

    /// Exchanges the blocks of two pointers of one heap.
    pub(crate) fn swap(&self, other: &mut Self) {
        assert!(Arc::ptr_eq(&self.latches, &other.latches));
        let (descriptor, bits) = (other.descriptor.get_mut(), other.handle_bits.get_mut());
        *descriptor = self.descriptor.swap(*descriptor, Release);
        *bits = self.handle_bits.swap(*bits, Release);
    }

    #[inline]
    pub(super) fn descriptor_among(&self, latches: &Arc<Latches>) -> Option<&Descriptor> {
        // SAFETY: it is a descriptor of our latches, which keep it where it is and never lend it exclusively.
        Arc::ptr_eq(&self.latches, latches).then(|| unsafe { &*self.descriptor.load(Acquire) })
    }
}
