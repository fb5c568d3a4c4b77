//! Pages are taken when they are needed, and go back when they are not.

use reloc_heap::{Budget, Heap};

use super::probe::held_bytes;
use crate::{Blocks, MIB, TICK, settle};

/// Further than any of these heaps reaches.
const SPAN: usize = 256 * MIB;

#[test]
fn fixed_heap_holds_only_what_it_uses_and_trim_gives_the_rest_back() {
    let mut heap = Heap::new(SPAN).unwrap();
    let mut blocks = Blocks::of(&mut heap, 40 * MIB);
    let start = blocks.start(&heap);
    assert!((40 * MIB..41 * MIB).contains(&held_bytes(start, SPAN)));
    blocks.thin_out(&mut heap, 10);
    heap.compact();
    let before = held_bytes(start, SPAN);
    assert!(heap.trim() >= before - held_bytes(start, SPAN));
    assert!(held_bytes(start, SPAN) <= heap.stats().used_bytes + (64 << 10));
    Blocks::of(&mut heap, 40 * MIB).verify(&heap);
    blocks.verify(&heap);
}

#[test]
fn trimmed_holes_are_usable_again_by_moves_and_allocations() {
    for builder in [Heap::builder(SPAN), Heap::elastic()] {
        let mut heap = builder.build().unwrap();
        let mut blocks = Blocks::of(&mut heap, 20 * MIB);
        let start = blocks.start(&heap);
        blocks.thin_out(&mut heap, 4);
        heap.trim();
        assert!(held_bytes(start, SPAN) < 8 * MIB);
        for &(block, _) in &blocks.0[..50] {
            let (len, byte) = (heap[block].len(), heap[block][0]);
            heap.resize(block, 3 * len, byte).unwrap();
            heap.defrag(Budget::bytes(10_000));
            heap.trim();
        }
        Blocks::of(&mut heap, 5 * MIB).verify(&heap);
        heap.compact();
        blocks.verify(&heap);
    }
}

#[test]
fn ticks_alone_give_back_what_was_freed_a_little_at_a_time() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut blocks = Blocks::of(&mut heap, 200 * MIB);
    let start = blocks.start(&heap);
    blocks.thin_out(&mut heap, 10);
    let mut held = held_bytes(start, SPAN);
    for _ in 0..200 {
        heap.defrag(TICK);
        let before = std::mem::replace(&mut held, held_bytes(start, SPAN));
        assert!(before.saturating_sub(held) <= 16 * MIB);
    }
    let stats = heap.stats();
    assert!(
        held <= stats.used_bytes + stats.used_bytes / 10,
        "{held} for {stats:?}"
    );
    assert!((held..held + 2 * MIB).contains(&stats.footprint_bytes));
    blocks.verify(&heap);
}

#[test]
fn pin_at_the_top_does_not_keep_the_pages_below_it() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut blocks = Blocks::of(&mut heap, 100 * MIB);
    let start = blocks.start(&heap);
    let (highest, byte) = blocks.0.pop().unwrap();
    heap.pin(highest).unwrap();
    blocks.thin_out(&mut heap, 10);
    blocks.0.push((highest, byte));
    settle(&mut heap);
    assert!(held_bytes(start, SPAN) <= heap.stats().used_bytes + 2 * MIB);
    blocks.verify(&heap);
}
