//! The debugging aids. These tests damage memory on purpose, which AddressSanitizer would stop.

use std::mem::MaybeUninit;

use reloc_heap::aids::{Aids, Damage, FREED_BYTE, FRESH_BYTE};
use reloc_heap::{Budget, CheckError, Handle, Heap};

use crate::Filled;
use crate::common::{layout, panic_message};

fn heap_with(aids: Aids) -> Heap {
    Heap::builder(8192)
        .pinned_capacity(8192)
        .aids(aids)
        .build()
        .unwrap()
}

/// A pointer that is kept past its pin, as a faulty program would.
fn cached_pointer(heap: &mut Heap, block: Handle<[u8]>) -> *mut u8 {
    let pointer = heap.pin(block).unwrap();
    heap.unpin(block).unwrap();
    pointer.cast().as_ptr()
}

fn damage_of(heap: &Heap) -> reloc_heap::aids::Corruption {
    match heap.check() {
        Err(CheckError::Corruption(corruption)) => corruption,
        other => panic!("{other:?}"),
    }
}

#[test]
fn feature_alone_changes_no_capacity() {
    let mut heap = heap_with(Aids::NONE);
    heap.alloc(layout(8192, 16)).unwrap();
    assert_eq!(heap.alloc_timing().calls, 0);
}

#[test]
#[cfg_attr(asan, ignore)]
fn damaged_guard_is_reported_by_check_free_and_move_with_its_line() {
    let meetings: [crate::CallOnBlock; 3] = [
        |heap, block| _ = heap.free(block),
        |heap, block| _ = heap.resize(block, 500, 0),
        |heap, _| _ = heap.compact(),
    ];
    for (offset, damage) in [(-1, Damage::Underrun), (21, Damage::Overrun)] {
        for meet in meetings {
            let mut heap = heap_with(Aids::NONE.guards(true));
            let below = heap.alloc(layout(2000, 1)).unwrap();
            let (block, line) = (heap.alloc(layout(21, 1)).unwrap(), line!());
            heap.free(below).unwrap();
            // SAFETY: the byte is a guard, inside the heap's region.
            unsafe { cached_pointer(&mut heap, block).offset(offset).write(0) };
            let found = damage_of(&heap);
            assert_eq!(
                (found.damage, found.handle_bits),
                (damage, Some(block.to_bits()))
            );
            let message = panic_message(|| meet(&mut heap, block));
            assert!(
                message.contains(&format!("{}:{line}", file!())),
                "{message}"
            );
        }
    }
}

#[test]
#[cfg_attr(asan, ignore)]
fn fresh_freed_and_vacated_bytes_are_filled() {
    let mut heap = heap_with(Aids::NONE.fill(true));
    let fresh = heap.alloc_uninit(layout(2000, 1)).unwrap();
    let is_fresh = |byte: &MaybeUninit<u8>| {
        // SAFETY: the aid wrote every byte.
        unsafe { byte.assume_init() == FRESH_BYTE }
    };
    assert!(heap[fresh].iter().all(is_fresh));
    let [freed, moved] = [(); 2].map(|()| heap.alloc(layout(64, 1)).unwrap());
    let pointers = [freed, moved].map(|block| cached_pointer(&mut heap, block));
    heap.free(fresh).unwrap();
    heap.free(freed).unwrap();
    heap.compact();
    // SAFETY: both ranges are inside the heap's region.
    let left = pointers.map(|pointer| unsafe { pointer.cast::<[u8; 64]>().read() });
    assert_eq!(left, [[FREED_BYTE; 64]; 2]);
}

#[test]
#[cfg_attr(asan, ignore)]
fn write_after_free_is_caught_when_the_range_is_next_used() {
    type Alloc = fn(&mut Heap, std::alloc::Layout) -> Result<Handle<[u8]>, reloc_heap::Error>;
    for alloc in [Heap::alloc as Alloc, Heap::alloc_pinned] {
        for size in [100, 3000] {
            let mut heap = heap_with(Aids::NONE.fill(true));
            let block = alloc(&mut heap, layout(size, 1)).unwrap();
            let stale = cached_pointer(&mut heap, block);
            heap.free(block).unwrap();
            // SAFETY: the byte is inside the heap's region.
            unsafe { stale.add(50).write(1) };
            assert_eq!(damage_of(&heap).damage, Damage::WriteAfterFree);
            let message = panic_message(|| alloc(&mut heap, layout(size, 1)));
            assert!(message.contains("memory that was freed"), "{message}");
        }
    }
}

#[test]
fn leak_report_groups_blocks_by_type_and_line_and_shows_pins() {
    let mut heap = heap_with(Aids::NONE.leaks(true));
    let (words, line) = ([1_u64, 2, 3].map(|n| heap.insert(n).unwrap()), line!());
    heap.insert_str("a longer text than the three words")
        .unwrap();
    heap.pin(words[1]).unwrap();
    let report = heap.leak_report();
    let leak = report
        .leaks
        .iter()
        .find(|leak| leak.type_name == "u64")
        .unwrap();
    assert_eq!(
        (report.leaks.len(), leak.blocks, leak.bytes, leak.pins),
        (2, 3, 24, 1)
    );
    assert_eq!(
        leak.allocated_at.map(|at| (at.file(), at.line())),
        Some((file!(), line))
    );
    heap.unpin(words[1]).unwrap();
    heap.clear().unwrap();
    assert!(heap.leak_report().is_empty());
}

#[test]
fn scramble_moves_every_unpinned_block_on_every_tick() {
    let mut heap = heap_with(Aids::NONE.scramble(true).fill(true));
    let filled = Filled::new(&mut heap, (1..=12).map(|n| n * 50));
    heap.pin(filled.handle(5)).unwrap();
    let addresses =
        |heap: &Heap| -> [_; 12] { std::array::from_fn(|n| heap[filled.handle(n)].as_ptr()) };
    for _ in 0..20 {
        let before = addresses(&heap);
        heap.defrag(Budget::ZERO);
        let after = addresses(&heap);
        assert!((0..12).all(|n| (before[n] == after[n]) == (n == 5)));
        filled.verify(&heap);
    }
}

#[test]
fn timing_counts_allocations_and_ticks() {
    let mut heap = heap_with(Aids::NONE.timing(true));
    Filled::new(&mut heap, [100; 5]);
    heap.defrag(Budget::UNLIMITED);
    let (allocations, ticks) = (heap.alloc_timing(), heap.defrag_timing());
    assert_eq!((allocations.calls, ticks.calls), (5, 1));
    assert!(allocations.mean() <= allocations.worst && allocations.worst <= allocations.total);
}

#[test]
fn scramble_moves_every_block_of_a_nearly_full_heap() {
    for spare in [16, 32, 48, 400] {
        let sizes = [160, 800, 48, 1600, 320];
        let builder = Heap::builder(sizes.iter().sum::<usize>() + spare);
        let mut heap = builder.aids(Aids::NONE.scramble(true)).build().unwrap();
        let filled = Filled::new(&mut heap, sizes);
        let addresses = |heap: &Heap| [0, 1, 2, 3, 4].map(|n| heap[filled.handle(n)].as_ptr());
        for _ in 0..10 {
            let before = addresses(&heap);
            heap.defrag(Budget::ZERO);
            assert!(
                before
                    .iter()
                    .zip(addresses(&heap))
                    .all(|(&old, new)| old != new)
            );
            filled.verify(&heap);
        }
    }
}
