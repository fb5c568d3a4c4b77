//! Sizes and alignments at their edges.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use reloc_heap::{Budget, Error, Heap, Status};

use crate::common::{layout, pattern};
use crate::{Filled, settle};

#[test]
fn huge_size_is_refused_and_changes_nothing() {
    let mut heap = Heap::builder(4096).pinned_capacity(4096).build().unwrap();
    let filled = Filled::new(&mut heap, [100, 200]);
    let words = heap.insert_slice(&[1_u64]).unwrap();
    let map: Vec<_> = heap.walk().collect();
    let most = isize::MAX as usize;
    // These are 16 bytes or none, if a count of 16-byte units wraps at 32 bits.
    let wrapping = [(16 << 32) + 16, 16_u64 << 32].map(usize::try_from);
    for size in (wrapping.into_iter().flatten()).chain([most, most - 15, most / 2]) {
        let huge = layout(size, 1);
        assert!(
            matches!(heap.alloc(huge), Err(Error::OutOfMemory { .. })),
            "{size}"
        );
        assert!(heap.alloc_uninit(huge).is_err() && heap.alloc_pinned(huge).is_err());
        assert!(heap.resize(filled.handle(0), size, 0).is_err());
        assert!(heap.resize(words, size / 4 + 1, 0).is_err());
        assert!(heap.insert_iter(std::iter::repeat_n(0_u64, size)).is_err());
        assert_eq!(
            heap.make_room(huge, Budget::UNLIMITED).status,
            Status::Blocked
        );
    }
    let too_aligned = layout(1, Heap::MAX_ALIGN * 2);
    assert!(matches!(
        heap.alloc(too_aligned),
        Err(Error::LimitExceeded { .. })
    ));
    assert!(heap.walk().eq(map));
    filled.verify(&heap);
}

#[test]
fn growth_reads_only_the_old_bytes() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let small = heap.insert_slice(&[1_u8; 5]).unwrap();
    heap.insert_slice(&[0xEE_u8; 4000]).unwrap();
    heap.resize(small, 3, 0).unwrap();
    heap.resize(small, 3000, 7).unwrap();
    assert_eq!(heap[small][..3], [1; 3]);
    assert_eq!(heap[small][3..], [7; 2997]);
}

#[test]
fn resize_needs_only_the_growth_to_be_free() {
    let mut heap = Heap::new(10_000).unwrap();
    let mut filled = Filled::new(&mut heap, [400, 800, 7200, 800, 400, 400]);
    filled.free(&mut heap, [0, 4]);
    let large = filled.handle(2);
    assert!(matches!(
        heap.resize(large, 8001, 0),
        Err(Error::OutOfMemory { .. })
    ));
    heap.resize(large, 8000, 0).unwrap();
    assert_eq!(heap.stats().free_bytes, 0);
    heap.resize(large, 7200, 0).unwrap();
    filled.verify(&heap);
}

#[test]
fn every_alignment_survives_resizes_and_moves() {
    for align in (0..=Heap::MAX_ALIGN.ilog2()).map(|power| 1 << power) {
        let mut heap = Heap::new(8 * align + 8192).unwrap();
        let below = heap.alloc(layout(2 * align + 48, 1)).unwrap();
        let block = heap.alloc(layout(100, align)).unwrap();
        heap[block].copy_from_slice(&pattern(1, 100));
        heap.alloc(layout(align + 16, 1)).unwrap();
        let address = |heap: &Heap| {
            assert_eq!(heap[block][..100], pattern(1, 100));
            assert!(heap[block].as_ptr().addr().is_multiple_of(align));
            heap[block].as_ptr().addr()
        };
        heap.resize(block, align + 2000, 0).unwrap();
        let grown_at = address(&heap);
        heap.free(below).unwrap();
        heap.compact();
        assert!(address(&heap) < grown_at);
    }
}

#[test]
fn padding_causes_no_move() {
    let mut heap = Heap::new(1 << 20).unwrap();
    for power in [4, 12, 6, 10, 8, 14, 5, 9] {
        heap.alloc(layout(17_000, 1 << power)).unwrap();
    }
    assert!(heap.stats().holes > 0);
    assert_eq!(settle(&mut heap, Budget::bytes(1 << 20)), Status::Done);
    assert_eq!(heap.compact().status, Status::Done);
    assert_eq!(heap.stats().bytes_moved, 0);
}

#[test]
fn zero_size_values_are_distinct_aligned_and_dropped_once() {
    static DROPS: AtomicUsize = AtomicUsize::new(0);
    #[derive(Debug)]
    #[repr(align(4096))]
    struct Nothing;
    impl Drop for Nothing {
        fn drop(&mut self) {
            DROPS.fetch_add(1, Relaxed);
        }
    }
    let mut heap = Heap::new(0).unwrap();
    let [first, second] = [Nothing, Nothing].map(|value| heap.insert(value).unwrap());
    let many = heap.insert_iter((0..10).map(|_| Nothing)).unwrap();
    assert_ne!(first, second);
    assert!(heap.pin(second).unwrap().addr().get().is_multiple_of(4096));
    heap.free(first).unwrap();
    assert_eq!((DROPS.load(Relaxed), heap[many].len()), (1, 10));
    drop(heap);
    assert_eq!(DROPS.load(Relaxed), 12);
}

#[test]
fn whole_capacity_allocates_with_no_move_once_all_is_freed() {
    let mut heap = Heap::builder(1 << 20)
        .alloc_budget(Budget::ZERO)
        .build()
        .unwrap();
    let mut random = fastrand::Rng::with_seed(2);
    let mut live = Vec::new();
    for _ in 0..20_000 {
        let request = layout(random.usize(..8000) >> random.u8(..9), 1 << random.u8(..9));
        match heap.alloc(request) {
            Ok(handle) if random.u8(..3) > 0 => live.push(handle),
            Ok(handle) => heap.free(handle).unwrap(),
            Err(_) => heap
                .free(live.swap_remove(random.usize(..live.len())))
                .unwrap(),
        }
    }
    live.into_iter()
        .for_each(|handle| heap.free(handle).unwrap());
    heap.alloc(layout(1 << 20, 16)).unwrap();
    assert_eq!(heap.stats().bytes_moved, 0);
}

#[test]
fn largest_free_allocates_among_holes_of_nearly_its_size() {
    for base in [16, 1008, 4096, 100_000] {
        let sizes = [2, 0, 5, 1, 4, 3]
            .map(|step| [base + 16 * step, 16])
            .concat();
        let builder = Heap::builder(sizes.iter().sum()).alloc_budget(Budget::ZERO);
        let mut heap = builder.build().unwrap();
        Filled::new(&mut heap, sizes).free_every_other(&mut heap);
        for step in (0..6).rev() {
            assert_eq!(heap.stats().largest_free, base + 16 * step);
            heap.alloc(layout(base + 16 * step, 16)).unwrap();
        }
    }
}

#[test]
fn refusal_says_what_was_asked_what_is_there_and_what_to_change() {
    let mut heap = Heap::builder(400 << 10)
        .alloc_budget(Budget::ZERO)
        .build()
        .unwrap();
    Filled::new(&mut heap, [100 << 10; 4]).free_every_other(&mut heap);
    assert_eq!(heap.stats().fragmentation_percent(), 50.0);
    let message = heap.alloc(layout(150 << 10, 1)).unwrap_err().to_string();
    for part in [
        "150.0 KiB",
        "200.0 KiB",
        "100.0 KiB",
        "defrag",
        "alloc_budget",
    ] {
        assert!(message.contains(part), "{message}");
    }
    assert_eq!(
        (heap.stats().refusals, heap.stats().peak_used_bytes),
        (1, 400 << 10)
    );
}

#[test]
#[cfg(target_pointer_width = "64")]
fn slice_of_more_than_four_billion_empty_elements_keeps_its_length() {
    let mut heap = Heap::new(64).unwrap();
    let handle = heap.insert_slice(&[(); (5 << 32) + 7]).unwrap();
    assert_eq!(heap[handle].len(), (5 << 32) + 7);
    assert!(!heap.contains(reloc_heap::Handle::<[u8]>::from_bits(handle.to_bits())));
    heap.free(handle).unwrap();
    assert!(heap.is_empty() && !heap.contains(handle));
}
