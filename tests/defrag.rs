//! The ticks get their work done, say why when they cannot, and spend little on the way.

#![cfg(feature = "std")]

mod common;

mod defrag {
    mod backlog;
    mod copies;
    mod effort;
    mod headroom;
    mod layouts;
    mod packing;
    mod reports;
    mod rest;
    mod scenes;
}

use reloc_heap::{Budget, Handle, Heap, HeapBuilder, Report, Status};

const KIB: usize = 1 << 10;

/// A full heap from a picture such as `"_1 2 4!"`: a hole, a block and a pinned block, whose sizes
/// count in `unit`. Returns the blocks too.
fn drawn(
    picture: &str,
    unit: usize,
    settings: impl FnOnce(HeapBuilder) -> HeapBuilder,
) -> (Heap, Vec<Handle<[u8]>>) {
    let size = |word: &str| unit * word.trim_matches(['_', '!']).parse::<usize>().unwrap();
    let words = || picture.split_whitespace();
    let builder = Heap::builder(words().map(size).sum()).max_blocks(words().count() + 1000);
    let mut heap = settings(builder).build().unwrap();
    let all = words().map(|word| heap.alloc(common::layout(size(word), 16)).unwrap());
    let (all, mut blocks): (Vec<_>, _) = (all.collect(), Vec::new());
    for (word, block) in words().zip(all) {
        if word.starts_with('_') {
            heap.free(block).unwrap();
            continue;
        } else if word.ends_with('!') {
            heap.pin(block).unwrap();
        }
        blocks.push(block);
    }
    (heap, blocks)
}

fn ticks_alone(builder: HeapBuilder) -> HeapBuilder {
    builder.alloc_budget(Budget::ZERO)
}

/// Ticks until more calls cannot help.
#[track_caller]
fn settle(heap: &mut Heap, budget: Budget) -> Report {
    let mut reports = (0..10_000).map(|_| heap.defrag(budget));
    reports
        .find(|report| report.status != Status::InProgress)
        .expect("it never settles")
}
