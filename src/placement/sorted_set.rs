//! An ordered set as a list of sorted chunks. `BTreeSet` aborts if a node is refused.

use alloc::vec::Vec;

use crate::error::Error;
use crate::fallible::{try_grow, try_vec};

/// A chunk is split in two when it has this many items.
const CHUNK_LEN: usize = 512;

/// No chunk is empty.
pub(super) struct SortedSet<T>(Vec<Vec<T>>);

impl<T: Copy + Ord> SortedSet<T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    /// The items that are at least `least`, in order.
    pub(super) fn iter_from(&self, least: T) -> impl Iterator<Item = T> {
        let (chunk, place) = self.locate(least);
        self.0[chunk..].iter().flatten().skip(place).copied()
    }

    pub(super) fn last(&self) -> Option<T> {
        self.0.last()?.last().copied()
    }

    /// `item` is not in the set.
    pub(super) fn insert(&mut self, item: T) -> Result<(), Error> {
        try_grow(&mut self.0)?;
        if self.0.is_empty() {
            self.0.push(try_vec(CHUNK_LEN)?);
        }
        let (chunk, place) = self.locate(item);
        self.0[chunk].insert(place, item);
        if self.0[chunk].len() == CHUNK_LEN {
            let mut upper = try_vec(CHUNK_LEN)?;
            upper.extend(self.0[chunk].drain(CHUNK_LEN / 2..));
            self.0.insert(chunk + 1, upper);
        }
        Ok(())
    }

    /// `item` is in the set.
    pub(super) fn remove(&mut self, item: T) {
        let (chunk, place) = self.locate(item);
        self.0[chunk].remove(place);
        if self.0[chunk].is_empty() {
            self.0.remove(chunk);
        }
    }

    /// The chunk in which `item` belongs, and its place there.
    fn locate(&self, item: T) -> (usize, usize) {
        let Some((_, lower)) = self.0.split_last() else {
            return (0, 0);
        };
        let chunk = lower.partition_point(|chunk| chunk.last() < Some(&item));
        (chunk, self.0[chunk].partition_point(|&other| other < item))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_a_b_tree_as_it_fills_and_empties() {
        let (mut set, mut model) = (SortedSet::new(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let item = random.u32(..5000);
            assert!((set.iter_from(item).take(3)).eq(model.range(item..).take(3).copied()));
            if model.insert(item) {
                set.insert(item).unwrap();
            } else {
                model.remove(&item);
                set.remove(item);
            }
        }
        model.into_iter().for_each(|item| set.remove(item));
        assert_eq!(set.iter_from(0).next(), None);
    }
}
