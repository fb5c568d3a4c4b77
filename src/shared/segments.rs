//! A segmented array. It grows while threads read it, since nothing in it ever moves.

#![forbid(unsafe_code)]

use core::ops::Deref;
use std::boxed::Box;
use std::sync::OnceLock;

use bytemuck::Zeroable;

use super::atomics::IS_MODEL;
use crate::error::Error;
use crate::fallible::try_boxed_slice;
use crate::memory::Zeroed;

/// The length of the first segment. Each later one is as long as all before it.
const FIRST_LEN: u32 = if IS_MODEL { 4 } else { 64 };
const SEGMENTS: usize = (u32::BITS + 1 - FIRST_LEN.ilog2()) as usize;

/// Entries that start as their default.
pub(crate) trait Segment: Deref<Target = [Self::Entry]> + Sized {
    type Entry;

    fn with_len(len: usize) -> Result<Self, Error>;
}

impl<T: Default> Segment for Box<[T]> {
    type Entry = T;

    fn with_len(len: usize) -> Result<Self, Error> {
        try_boxed_slice(len, T::default)
    }
}

impl<T: Default + Zeroable> Segment for Zeroed<T> {
    type Entry = T;

    fn with_len(len: usize) -> Result<Self, Error> {
        Self::new(len)
    }
}

pub(crate) struct Segments<S>([OnceLock<S>; SEGMENTS]);

impl<S: Segment> Segments<S> {
    pub(crate) fn new() -> Self {
        Self([const { OnceLock::new() }; SEGMENTS])
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&S::Entry> {
        let (segment, first) = locate(index);
        self.0[segment].get()?.get((index - first) as usize)
    }

    #[inline]
    pub(crate) fn get_or_grow(&self, index: u32) -> Result<&S::Entry, Error> {
        self.get(index).map_or_else(|| self.grow(index), Ok)
    }

    #[cold]
    fn grow(&self, index: u32) -> Result<&S::Entry, Error> {
        let (segment, first) = locate(index);
        let entries = S::with_len(first.max(FIRST_LEN) as usize)?;
        Ok(&self.0[segment].get_or_init(|| entries)[(index - first) as usize])
    }

    /// Sees to it that the first `len` entries exist.
    pub(super) fn reserve(&self, len: usize) -> Result<(), Error> {
        let mut firsts = (0..SEGMENTS)
            .map(first_of)
            .take_while(|&it| (it as usize) < len);
        firsts.try_for_each(|first| self.get_or_grow(first).map(drop))
    }

    /// The segments that exist, each with the index of its first entry.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &S)> {
        (self.0.iter().enumerate()).filter_map(|(at, it)| Some((first_of(at) as usize, it.get()?)))
    }
}

#[inline]
fn first_of(segment: usize) -> u32 {
    (FIRST_LEN / 2) << segment & !(FIRST_LEN - 1)
}

/// The segment of an entry, and the index of its first one.
#[inline]
fn locate(index: u32) -> (usize, u32) {
    let power = (index | (FIRST_LEN - 1)).ilog2();
    let segment = power + 1 - FIRST_LEN.ilog2();
    (segment as usize, 1 << power & !(FIRST_LEN - 1))
}
