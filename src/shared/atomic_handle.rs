//! A handle that is replaced while threads read through it.

#![forbid(unsafe_code)]

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

use crate::handle::Handle;

pub(crate) struct AtomicHandle(AtomicU64);

impl AtomicHandle {
    pub(crate) fn new(block: Handle<[u8]>) -> Self {
        Self(AtomicU64::new(block.to_bits()))
    }

    #[inline]
    pub(crate) fn handle(&self) -> Handle<[u8]> {
        Handle::with_odd_generation(self.0.load(Acquire))
    }

    pub(crate) fn swap(&self, other: &mut Self) {
        let bits = other.0.get_mut();
        *bits = self.0.swap(*bits, Release);
    }
}
