//! Pins, and the pinned region.

use reloc_heap::{Budget, Error, Heap, Status};

use crate::common::layout;
use crate::{Filled, settle};

#[test]
fn pinned_block_stays_while_neighbours_pack() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let mut filled = Filled::new(&mut heap, [2048; 40]);
    let pointer = heap.pin(filled.handle(11)).unwrap();
    filled.free_every_other(&mut heap);
    assert_eq!(settle(&mut heap, Budget::bytes(4096)), Status::Done);
    assert_eq!(heap[filled.handle(11)].as_ptr(), pointer.cast().as_ptr());
    assert_eq!(
        heap.stats().holes,
        0,
        "the hole below the pin is filled from above"
    );
    filled.verify(&heap);
}

#[test]
fn nested_pins_hold_until_the_last_unpin() {
    let mut heap = Heap::new(4096).unwrap();
    let mut filled = Filled::new(&mut heap, [100, 100]);
    let block = filled.handle(1);
    filled.free(&mut heap, [0]);
    (0..u16::MAX).for_each(|_| _ = heap.pin(block).unwrap());
    assert!(matches!(
        heap.pin(block),
        Err(Error::LimitExceeded {
            requested: 65_536,
            limit: 65_535,
            ..
        })
    ));
    (1..u16::MAX).for_each(|_| heap.unpin(block).unwrap());

    assert_eq!(heap.compact().status, Status::Blocked);
    assert_eq!(heap.free(block), Err(Error::Pinned));
    assert_eq!(heap.resize(block, 1, 0), Err(Error::Pinned));
    assert_eq!(heap.clear(), Err(Error::Pinned));
    heap.unpin(block).unwrap();
    assert_eq!(heap.unpin(block), Err(Error::NotPinned));
    assert_eq!(heap.defrag(Budget::UNLIMITED).blocks_moved, 1);
    filled.verify(&heap);
}

#[test]
fn ticks_settle_with_any_pins() {
    for pinned_set in 0..1_u32 << 8 {
        let mut heap = Heap::new(16 << 10).unwrap();
        let mut filled = Filled::new(&mut heap, (1..=16).map(|n| n * 577 % 1500));
        filled.free_every_other(&mut heap);
        for index in (0..8).filter(|index| pinned_set >> index & 1 == 1) {
            heap.pin(filled.handle(2 * index + 1)).unwrap();
        }
        let status = settle(&mut heap, Budget::bytes(512));
        assert_eq!(status == Status::Done, heap.stats().holes == 0);
        filled.verify(&heap);
    }
}

#[test]
fn allocation_moves_blocks_across_a_pin_to_make_room() {
    let mut heap = Heap::new(9 * 1024).unwrap();
    let mut filled = Filled::new(&mut heap, [1024; 9]);
    heap.pin(filled.handle(4)).unwrap();
    filled.free(&mut heap, [0, 2, 6, 8]);
    heap.alloc(layout(4096, 16)).unwrap();
    filled.verify(&heap);
}

#[test]
fn pinned_region_never_moves_and_never_stands_in_the_way() {
    let mut heap = Heap::builder(8192).pinned_capacity(8192).build().unwrap();
    let first = heap.alloc(layout(4096, 16)).unwrap();
    let fixed = heap.alloc_pinned(layout(3000, 256)).unwrap();
    let address = heap[fixed].as_ptr();
    heap.alloc(layout(4096, 16)).unwrap();
    heap.free(first).unwrap();
    assert_eq!(heap.compact().status, Status::Done);
    assert_eq!(
        (heap[fixed].as_ptr(), heap.stats().largest_free),
        (address, 4096)
    );

    let message = heap.alloc_pinned(layout(6000, 16)).unwrap_err().to_string();
    assert!(message.contains("pinned_capacity"), "{message}");
    heap.free(fixed).unwrap();
    assert_eq!(heap.stats().pinned_region.used_bytes, 0);
}
