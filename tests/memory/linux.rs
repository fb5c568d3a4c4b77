//! Faults, huge pages and locked pages, which Linux lets a test see.

use reloc_heap::Heap;

use super::probe::{alone, held_bytes, process_bytes};
use crate::{Blocks, MIB, TICK, settle};

fn faults_of_this_thread() -> libc::c_long {
    // SAFETY: all zeroes are a valid `rusage`, which is valid for the write.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage), 0);
        usage.ru_minflt
    }
}

#[test]
fn load_that_swings_every_few_frames_takes_no_new_pages() {
    let mut heap = Heap::elastic().build().unwrap();
    let steady = Blocks::of(&mut heap, 16 * MIB);
    let mut faults_in_swings = |swings| {
        let before = faults_of_this_thread();
        for _ in 0..swings {
            let mut passing = Blocks::of(&mut heap, 8 * MIB);
            heap.defrag(TICK);
            passing.thin_out(&mut heap, usize::MAX);
            (0..9).for_each(|_| _ = heap.defrag(TICK));
        }
        faults_of_this_thread() - before
    };
    let (first, _, later) = (
        faults_in_swings(1),
        faults_in_swings(4),
        faults_in_swings(30),
    );
    assert!(
        later < first / 4,
        "{first} faults at first, and {later} later"
    );
    steady.verify(&heap);
}

#[test]
fn clear_and_trim_give_back_the_records_too() {
    alone(|| {
        const BLOCKS: usize = 500_000;
        for builder in [
            Heap::builder(16 * BLOCKS).max_blocks(BLOCKS),
            Heap::elastic(),
        ] {
            let before = process_bytes("RssAnon:");
            let mut heap = builder.build().unwrap();
            let first = heap.insert(0_u128).unwrap();
            (1..BLOCKS).for_each(|value| _ = heap.insert(value).unwrap());
            assert!(process_bytes("RssAnon:") - before > 36 * BLOCKS);
            heap.clear().unwrap();
            heap.trim();
            assert!(process_bytes("RssAnon:").saturating_sub(before) < MIB);
            heap.insert(0_u128).unwrap();
            assert_eq!(heap.get(first), None);
        }
    });
}

const SPAN: usize = 64 * MIB;

/// Does now what the kernel does in the background. Since Linux 6.1.
fn collapse_into_huge_pages(start: usize) {
    const MADV_COLLAPSE: libc::c_int = 25;
    for address in (start.next_multiple_of(2 * MIB)..start + SPAN - 2 * MIB).step_by(2 * MIB) {
        // SAFETY: it changes no contents.
        unsafe { libc::madvise(address as _, 2 * MIB, MADV_COLLAPSE) };
    }
}

#[test]
fn trimmed_memory_is_not_filled_in_with_huge_pages() {
    for huge in [true, false] {
        let mut heap = Heap::builder(SPAN).huge_pages(huge).build().unwrap();
        let mut blocks = Blocks::of(&mut heap, SPAN - MIB);
        let start = blocks.start(&heap);
        blocks.thin_out(&mut heap, 40);
        heap.trim();
        blocks.load(&mut heap, 20_000).unwrap();
        let trimmed = held_bytes(start, SPAN);
        assert!(trimmed < 5 * MIB);
        collapse_into_huge_pages(start);
        assert!(held_bytes(start, SPAN) <= trimmed + 2 * MIB);
        blocks.verify(&heap);
    }
}

#[test]
fn pages_that_ticks_gave_back_are_not_filled_in_with_huge_pages() {
    let mut heap = Heap::elastic().huge_pages(true).build().unwrap();
    let mut blocks = Blocks::of(&mut heap, SPAN - MIB);
    let start = blocks.start(&heap);
    blocks.thin_out(&mut heap, 10);
    settle(&mut heap);
    collapse_into_huge_pages(start);
    assert!(held_bytes(start, SPAN) <= heap.stats().used_bytes + 2 * MIB);
    blocks.verify(&heap);
}

#[test]
fn locked_pages_stay_counted_and_are_zeroed_for_their_next_block() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut blocks = Blocks::of(&mut heap, 8 * MIB);
    let start = blocks.start(&heap);
    // SAFETY: it changes no contents. One page is within any limit on locking.
    assert_eq!(unsafe { libc::mlock((start + 4 * MIB) as _, 1) }, 0);
    blocks.thin_out(&mut heap, usize::MAX);
    settle(&mut heap);
    heap.trim();
    assert!(heap.stats().footprint_bytes >= held_bytes(start, 16 * MIB));
    Blocks::of(&mut heap, 8 * MIB).verify(&heap);
}
