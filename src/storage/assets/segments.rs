//! A segmented array. It grows while threads read it, since nothing in it ever moves.

#![forbid(unsafe_code)]

use std::boxed::Box;
use std::sync::OnceLock;

use crate::error::Error;
use crate::fallible::try_boxed_slice;

/// The length of the first segment. Each later one is as long as all before it.
const FIRST_LEN: u32 = 64;
const SEGMENTS: usize = (u32::BITS + 1 - FIRST_LEN.ilog2()) as usize;

/// Its entries start as their default.
pub(super) struct Segments<T>([OnceLock<Box<[T]>>; SEGMENTS]);

impl<T: Default> Segments<T> {
    pub(super) fn new() -> Self {
        Self([const { OnceLock::new() }; SEGMENTS])
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> Option<&T> {
        let (segment, first) = locate(index);
        self.0[segment].get()?.get((index - first) as usize)
    }

    /// Sees to it that the entry exists.
    pub(super) fn reserve(&self, index: u32) -> Result<(), Error> {
        let (segment, first) = locate(index);
        if self.0[segment].get().is_none() {
            _ = self.0[segment].set(try_boxed_slice(first.max(FIRST_LEN) as usize, T::default)?);
        }
        Ok(())
    }
}

/// The segment of an entry, and the index of its first one.
#[inline]
fn locate(index: u32) -> (usize, u32) {
    let power = (index | (FIRST_LEN - 1)).ilog2();
    let segment = power + 1 - FIRST_LEN.ilog2();
    (segment as usize, 1 << power & !(FIRST_LEN - 1))
}
