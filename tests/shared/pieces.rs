//! A write during a copy in pieces is kept, whatever else happens to its block.

use std::io::Write;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use reloc_heap::storage::{Assets, Begin};
use reloc_heap::{Budget, Handle, Heap, SharedHeap, Status};

use crate::common::layout;

const LONG: usize = 64 << 10;
const TICK: Budget = Budget::bytes(4 << 10);

/// A heap whose ticks have copied the first piece of a block.
fn with_one_piece_copied<T: Send + Sync + 'static>(
    item: impl Fn() -> T,
) -> (SharedHeap, Handle<[T]>) {
    let mut heap = Heap::new(4 * LONG).unwrap();
    let below = heap.alloc(layout(LONG, 16)).unwrap();
    let block = heap.insert_iter((0..LONG).map(|_| item())).unwrap();
    heap.free(below).unwrap();
    let heap = SharedHeap::new(heap).unwrap();
    let report = heap.defrag(TICK);
    assert!(report.bytes_moved > 0 && report.blocks_moved == 0);
    (heap, block)
}

fn settle(mut tick: impl FnMut() -> Status) {
    assert!((0..1000).any(|_| tick() == Status::Done));
}

#[test]
fn write_during_a_copy_in_pieces_outlasts_a_truncate_that_cuts_nothing() {
    let (heap, block) = with_one_piece_copied(|| 0_u8);
    heap.write(block).unwrap()[0] = 7;
    heap.truncate(block, LONG).unwrap();
    settle(|| heap.defrag(TICK).status);
    assert_eq!(heap.read(block).unwrap()[0], 7);
}

#[test]
fn write_during_a_copy_in_pieces_outlasts_a_refused_resize() {
    let (heap, block) = with_one_piece_copied(|| 0_u8);
    heap.write(block).unwrap()[0] = 7;
    heap.resize(block, usize::MAX, 0).unwrap_err();
    settle(|| heap.defrag(TICK).status);
    assert_eq!(heap.read(block).unwrap()[0], 7);
}

#[test]
fn change_through_a_reader_during_a_copy_in_pieces_outlasts_a_truncate_that_cuts_nothing() {
    let (heap, block) = with_one_piece_copied(AtomicU8::default);
    heap.read(block).unwrap()[0].store(7, Relaxed);
    heap.truncate(block, LONG).unwrap();
    settle(|| heap.defrag(TICK).status);
    assert_eq!(heap.read(block).unwrap()[0].load(Relaxed), 7);
}

#[test]
fn asset_that_is_written_and_finished_between_two_ticks_keeps_its_bytes() {
    let assets = Assets::new(Heap::new(4 * LONG).unwrap()).unwrap();
    drop(assets.load(0, LONG, &[1; LONG][..]).unwrap());
    let Begin::Yours(mut load) = assets.begin(1) else {
        panic!("the key is new");
    };
    load.reserve(LONG).unwrap();
    assets.remove(&0);
    assert!((0..10).any(|_| assets.defrag(TICK).bytes_moved > 0));
    load.write_all(&[7; LONG]).unwrap();
    let asset = load.finish().unwrap();
    settle(|| assets.defrag(TICK).status);
    assert_eq!(asset.read().iter().filter(|&&byte| byte != 7).count(), 0);
}
