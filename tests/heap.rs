//! The heap, through its public calls.

#![cfg(feature = "std")]

mod common;

mod heap {
    mod backing;
    mod budgets;
    mod choices;
    #[cfg(feature = "debug")]
    mod debug_checks;
    mod determinism;
    mod elastic;
    mod handles;
    mod kept_pointers;
    mod lent_alignment;
    mod lists;
    mod long_pins;
    mod panics;
    mod pins;
    mod recipes;
    mod sequences;
    mod sizes;
}

use reloc_heap::{Budget, Handle, Heap, Status};

type CallOnBlock = fn(&mut Heap, Handle<[u8]>);

/// Blocks of the given sizes, each filled with its own pattern.
struct Filled(Vec<Option<(Handle<[u8]>, usize)>>);

impl Filled {
    fn new(heap: &mut Heap, sizes: impl IntoIterator<Item = usize>) -> Self {
        let blocks = sizes.into_iter().zip(0..).map(|(size, seed)| {
            Some((
                heap.insert_slice(&common::pattern(seed, size)).unwrap(),
                size,
            ))
        });
        Self(blocks.collect())
    }

    fn handle(&self, index: usize) -> Handle<[u8]> {
        self.0[index].unwrap().0
    }

    fn free(&mut self, heap: &mut Heap, indices: impl IntoIterator<Item = usize>) {
        for index in indices {
            heap.free(self.0[index].take().unwrap().0).unwrap();
        }
    }

    fn free_every_other(&mut self, heap: &mut Heap) {
        self.free(heap, (0..self.0.len()).step_by(2));
    }

    #[track_caller]
    fn verify(&self, heap: &Heap) {
        heap.check().unwrap();
        for (block, seed) in self.0.iter().zip(0..) {
            if let Some((handle, size)) = *block {
                assert!(heap[handle] == common::pattern(seed, size), "block {seed}");
            }
        }
    }
}

/// Ticks until more calls cannot help.
#[track_caller]
fn settle(heap: &mut Heap, budget: Budget) -> Status {
    let mut statuses = (0..100_000).map(|_| heap.defrag(budget).status);
    statuses
        .find(|&status| status != Status::InProgress)
        .expect("it never settles")
}
