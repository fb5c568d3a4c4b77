//! No guard, iterator or allocator outlives what it borrows.

use std::mem::MaybeUninit;

use reloc_heap::fixed::{FreeList, Pool};
use reloc_heap::storage::{Asset, Components};
use reloc_heap::{Handle, Heap, SharedHeap};

fn iterator(heap: Heap) {
    let mut blocks = heap.iter::<u8>();
    drop(heap);
    blocks.next();
}

fn guard(heap: SharedHeap, handle: Handle<u8>) {
    let _guard = heap.write(handle);
    drop(heap);
}

fn batch_reference(heap: &SharedHeap, handle: Handle<str>) {
    let batch = heap.lock();
    let text = batch.get(handle).unwrap();
    drop(batch);
    _ = text.len();
}

fn asset_bytes(asset: Asset) {
    let _bytes = asset.read();
    drop(asset);
}

fn component_iterator(store: &Components<u8>, heap: &mut Heap) {
    let mut values = store.values_mut(heap);
    heap.compact();
    values.next();
}

fn owned_value(pool: Pool<u8>) {
    let _value = pool.insert(1);
    drop(pool);
}

fn allocator() {
    let _list;
    let mut buffer = [MaybeUninit::uninit(); 64];
    _list = FreeList::from_buffer(&mut buffer);
}

fn main() {}
