//! A reference into the heap cannot outlive anything that may move or free its block.

use reloc_heap::{Budget, Handle, Heap};

fn across_defrag(heap: &mut Heap, handle: Handle<[u8]>) {
    let bytes = &heap[handle];
    _ = heap.defrag(Budget::ZERO);
    _ = bytes.len();
}

fn across_compact(heap: &mut Heap, handle: Handle<[u8]>) {
    let bytes = &heap[handle];
    _ = heap.compact();
    _ = bytes.len();
}

fn across_an_allocation(heap: &mut Heap, handle: Handle<[u8]>) {
    let bytes = &heap[handle];
    _ = heap.insert(1);
    _ = bytes.len();
}

fn across_a_resize(heap: &mut Heap, handle: Handle<[u8]>) {
    let bytes = &heap[handle];
    _ = heap.resize(handle, 9, 0);
    _ = bytes.len();
}

fn across_a_free(heap: &mut Heap, handle: Handle<[u8]>) {
    let bytes = &heap[handle];
    _ = heap.free(handle);
    _ = bytes.len();
}

fn main() {}
