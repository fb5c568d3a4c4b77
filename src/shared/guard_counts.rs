//! How many blocks have a guard: a counter with one part for each thread, so that no guard pays for an
//! atomic addition and nobody has to look at the blocks.

#![forbid(unsafe_code)]

use super::atomics::AtomicIsize;
use super::atomics::Ordering::{Acquire, Relaxed, Release};
use super::threads::{self, MAX_THREADS, Phase};

/// One thread's part. Only that thread writes it.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Tally {
    /// Its operations are tries for a guard.
    pub(super) phase: Phase,
    /// The first guards of a block that it has taken, less the last ones that it has dropped.
    blocks: AtomicIsize,
}

impl Tally {
    #[inline]
    pub(super) fn add(&self, blocks: isize) {
        (self.blocks).store(self.blocks.load(Relaxed).wrapping_add(blocks), Release);
    }
}

pub(super) struct GuardCounts {
    tallies: [Tally; MAX_THREADS],
    /// For the threads that have no index.
    others: AtomicIsize,
}

impl GuardCounts {
    pub(super) fn new() -> Self {
        Self {
            tallies: core::array::from_fn(|_| Tally::default()),
            others: AtomicIsize::new(0),
        }
    }

    #[inline]
    pub(super) fn own(&self) -> Option<&Tally> {
        self.tallies.get(threads::own_index())
    }

    #[inline]
    pub(super) fn add(&self, blocks: isize) {
        match self.own() {
            Some(tally) => tally.add(blocks),
            None => self.add_without_index(blocks),
        }
    }

    #[cold]
    fn add_without_index(&self, blocks: isize) {
        threads::register();
        self.others.fetch_add(blocks, Release);
    }

    /// It may be off by the guards that come and go meanwhile.
    pub(super) fn sum(&self) -> usize {
        let parts = self.in_use().map(|tally| tally.blocks.load(Acquire));
        let sum = parts.fold(self.others.load(Acquire), isize::wrapping_add);
        sum.try_into().unwrap_or(0)
    }

    /// What `look` sees while no thread is in the middle of a try, as the reader of a sequence lock gets it.
    /// New guards are shut out, so those tries end.
    #[cold]
    pub(super) fn between_tries<R>(&self, look: impl Fn() -> R) -> R {
        let phases = || (self.in_use().map(|tally| tally.phase.wait())).fold(0, u32::wrapping_add);
        loop {
            let (before, seen) = (phases(), look());
            if phases() == before {
                return seen;
            }
        }
    }

    fn in_use(&self) -> impl Iterator<Item = &Tally> {
        self.tallies[..threads::index_bound()].iter()
    }
}
