//! A table that grows while threads read it, since nothing in it ever moves.

#![forbid(unsafe_code)]

use std::boxed::Box;
use std::sync::OnceLock;

use super::atomics::IS_MODEL;
use crate::error::Error;
use crate::fallible::try_boxed_slice;

/// The length of the first segment. Each later one is twice as long as the one before.
const FIRST_LEN: u64 = if IS_MODEL { 2 } else { 64 };
const SEGMENTS: usize = (u32::BITS + 1 - FIRST_LEN.ilog2()) as usize;

pub(crate) struct Segments<T>([OnceLock<Box<[T]>>; SEGMENTS]);

impl<T: Default> Segments<T> {
    pub(crate) fn new() -> Self {
        Self([const { OnceLock::new() }; SEGMENTS])
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        let (segment, place) = locate(index);
        self.0[segment].get()?.get(place)
    }

    /// Every index that has an entry.
    pub(super) fn indices(&self) -> impl Iterator<Item = u32> {
        self.0.iter().enumerate().flat_map(|(segment, entries)| {
            let first = (FIRST_LEN << segment) - FIRST_LEN;
            let len = entries.get().map_or(0, |entries| entries.len());
            (first..first + len as u64).map_while(|index| index.try_into().ok())
        })
    }

    pub(crate) fn get_or_grow(&self, index: u32) -> Result<&T, Error> {
        let (segment, place) = locate(index);
        if let Some(entries) = self.0[segment].get() {
            return Ok(&entries[place]);
        }
        let len = usize::try_from(FIRST_LEN << segment).unwrap_or(usize::MAX);
        let entries = try_boxed_slice(len, T::default)?;
        Ok(&self.0[segment].get_or_init(|| entries)[place])
    }
}

#[inline]
fn locate(index: u32) -> (usize, usize) {
    let shifted = u64::from(index) + FIRST_LEN;
    let power = shifted.ilog2();
    let segment = power - FIRST_LEN.ilog2();
    (segment as usize, (shifted - (1 << power)) as usize)
}
