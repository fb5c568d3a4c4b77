//! A segmented array. It grows while threads read it, since nothing in it ever moves.
//!
//! Invariant: each entry below `len` is in a segment of `owners`, at its index from that segment's origin.

use alloc::boxed::Box;
use core::ops::Deref;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use std::sync::OnceLock;

use bytemuck::Zeroable;

use super::zeroed::Zeroed;
use crate::error::Error;
use crate::fallible::try_boxed_slice;

/// The length of the first segment. Each later one is as long as all before it.
const FIRST_LEN: u32 = if cfg!(all(test, loom)) { 4 } else { 64 };
const SEGMENTS: usize = (u32::BITS + 1 - FIRST_LEN.ilog2()) as usize;

/// Entries that start as their default.
///
/// # Safety
/// It has as many as it was made with, which stay where they are until it is dropped.
pub(crate) unsafe trait Segment: Deref<Target = [Self::Entry]> + Sized {
    type Entry;

    fn with_len(len: usize) -> Result<Self, Error>;
}

// SAFETY: that is what a box does.
unsafe impl<T: Default> Segment for Box<[T]> {
    type Entry = T;

    fn with_len(len: usize) -> Result<Self, Error> {
        try_boxed_slice(len, T::default)
    }
}

// SAFETY: it is like a box.
unsafe impl<T: Default + Zeroable> Segment for Zeroed<T> {
    type Entry = T;

    fn with_len(len: usize) -> Result<Self, Error> {
        Self::new(len)
    }
}

pub(crate) struct Segments<S: Segment> {
    len: AtomicUsize,
    /// For each segment, where entry zero would be if it reached back that far.
    origins: [AtomicPtr<S::Entry>; SEGMENTS],
    owners: [OnceLock<S>; SEGMENTS],
}

impl<S: Segment> Segments<S> {
    pub(crate) fn new() -> Self {
        Self {
            len: AtomicUsize::new(0),
            origins: [const { AtomicPtr::new(core::ptr::null_mut()) }; _],
            owners: [const { OnceLock::new() }; _],
        }
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&S::Entry> {
        ((index as usize) < self.len.load(Acquire)).then(|| {
            let origin = self.origins[segment_of(index)].load(Relaxed);
            // SAFETY: the invariant, and no entry is ever lent exclusively.
            unsafe { &*origin.wrapping_add(index as usize) }
        })
    }

    /// Sees to it that the entries up to this one exist.
    #[inline]
    pub(crate) fn get_or_grow(&self, index: u32) -> Result<&S::Entry, Error> {
        self.get(index).map_or_else(|| self.grow(index), Ok)
    }

    #[cold]
    fn grow(&self, index: u32) -> Result<&S::Entry, Error> {
        for segment in 0..=segment_of(index) {
            let (owner, first) = (&self.owners[segment], first_of(segment));
            let len = first.max(FIRST_LEN);
            if owner.get().is_none() {
                _ = owner.set(S::with_len(len as usize)?);
            }
            let start = owner.wait().as_ptr().cast_mut();
            self.origins[segment].store(start.wrapping_sub(first as usize), Relaxed);
            (self.len).fetch_max(first as usize + len as usize, Release);
        }
        Ok(self.get(index).expect("its segment was made"))
    }

    /// The segments that exist, each with the index of its first entry.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &S)> {
        (self.owners.iter().enumerate())
            .map_while(|(at, it)| Some((first_of(at) as usize, it.get()?)))
    }
}

fn first_of(segment: usize) -> u32 {
    (FIRST_LEN / 2) << segment & !(FIRST_LEN - 1)
}

#[inline]
fn segment_of(index: u32) -> usize {
    ((index | (FIRST_LEN - 1)).ilog2() + 1 - FIRST_LEN.ilog2()) as usize
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_index_has_an_entry_of_its_own_that_stays_as_the_array_grows() {
        let segments = Segments::<Box<[AtomicUsize]>>::new();
        assert!(segments.get(0).is_none());
        for index in 0..1000 {
            let entry = segments.get_or_grow(index).unwrap();
            assert_eq!(entry.swap(index as usize + 1, Relaxed), 0);
        }
        let entries = (0..).map_while(|index| Some(segments.get(index)?.load(Relaxed)));
        assert!(entries.eq((1..=1000).chain([0; 24])));
    }
}
