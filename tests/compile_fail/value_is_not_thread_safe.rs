//! A heap can cross threads, so its values must. So must what a fixed allocator shares.

use std::cell::Cell;
use std::rc::Rc;

use reloc_heap::fixed::{Owned, PinnedRegion, Stack};
use reloc_heap::{Heap, SharedHeap};

fn is_send(_: impl Send) {}

fn not_send(heap: &mut Heap) {
    _ = heap.insert(std::ptr::null::<u8>());
}

fn not_sync(heap: &SharedHeap) {
    _ = heap.insert(Cell::new(1));
}

fn owned_is_not_send(value: Owned<Rc<u8>, PinnedRegion>) {
    is_send(value);
}

fn stack_is_not_sync(stack: &Stack) {
    is_send(stack);
}

fn main() {}
