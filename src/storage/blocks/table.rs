//! Entries by number: an array for the low numbers, and a sorted list for the few far above them.
//! So one far number costs one entry, and not an array that reaches it.
//!
//! Invariant: the far numbers rise, and the array reaches none of them.

#![forbid(unsafe_code)]

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::{self, try_grow, try_reserve_for};

/// A small store that fills and empties does not call the global allocator each time.
const ALWAYS_KEPT_ENTRIES: usize = 32;

pub(super) struct NumberedTable<E> {
    pub(super) near: Vec<E>,
    pub(super) far: Vec<(usize, E)>,
}

impl<E> NumberedTable<E> {
    pub(super) const fn new() -> Self {
        Self {
            near: Vec::new(),
            far: Vec::new(),
        }
    }

    /// One more than the highest number.
    #[inline]
    pub(super) fn end(&self) -> usize {
        (self.far.last()).map_or(self.near.len(), |(number, _)| number + 1)
    }

    /// The lowest number from `first` on that has an entry.
    #[inline]
    pub(super) fn first_from(&self, first: usize) -> Option<usize> {
        if first < self.near.len() {
            return Some(first);
        }
        Some(self.far.get(self.far_below(first))?.0)
    }

    /// Where `number` is in the far list.
    #[cold]
    #[inline(never)]
    pub(super) fn find_far(&self, number: usize) -> Option<usize> {
        (self.far.binary_search_by_key(&number, |far| far.0)).ok()
    }

    fn far_below(&self, number: usize) -> usize {
        self.far.partition_point(|far| far.0 < number)
    }

    pub(super) fn clear(&mut self) {
        self.near.clear();
        self.far.clear();
    }

    /// Makes room for a copy of `source`.
    pub(super) fn reserve_for(&mut self, source: &Self) -> Result<(), Error> {
        try_reserve_for(&mut self.near, source.near.len())?;
        try_reserve_for(&mut self.far, source.far.len())
    }

    pub(super) fn footprint_bytes(&self) -> usize {
        self.near.capacity() * size_of::<E>() + self.far.capacity() * size_of::<(usize, E)>()
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &E> {
        self.near.iter().chain(self.far.iter().map(|far| &far.1))
    }

    pub(super) fn entries_mut(&mut self) -> impl Iterator<Item = &mut E> {
        (self.near.iter_mut()).chain(self.far.iter_mut().map(|far| &mut far.1))
    }

    /// Gives the memory of each list back once most of it is spare.
    pub(super) fn shrink(&mut self) {
        shrink(&mut self.near);
        shrink(&mut self.far);
    }
}

impl<E: Default> NumberedTable<E> {
    /// Makes the array at least `len` long.
    pub(super) fn extend_to(&mut self, len: usize) -> Result<(), Error> {
        let len = len.max(self.near.len());
        let requested = len.saturating_mul(size_of::<E>());
        (self.near.try_reserve(len - self.near.len()))
            .map_err(|_| Error::SystemMemory { requested })?;
        self.near.resize_with(len, E::default);
        for (number, entry) in self.far.drain(..self.far_below(len)) {
            self.near[number] = entry;
        }
        Ok(())
    }

    /// Sees that `number` has an entry. The array then holds all numbers below `most_near` that do.
    pub(super) fn add(&mut self, number: usize, most_near: usize) -> Result<(), Error> {
        let last_near = self.far[..self.far_below(most_near)]
            .last()
            .map(|far| far.0);
        if let Some(last) = last_near.max((number < most_near).then_some(number)) {
            self.extend_to(last + 1)?;
        }
        if self.first_from(number) != Some(number) {
            try_grow(&mut self.far)?;
            (self.far).insert(self.far_below(number), (number, E::default()));
        }
        Ok(())
    }
}

fn shrink<T>(list: &mut Vec<T>) {
    if list.capacity() > (4 * list.len()).max(ALWAYS_KEPT_ENTRIES) {
        fallible::shrink(list, list.len());
    }
}
