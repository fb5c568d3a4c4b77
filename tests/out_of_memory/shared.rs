//! The shared heap, whose table of latches and lists of guards are on the global allocator.

use reloc_heap::{Error, Handle, Heap, SharedHeap};

use super::allocator::once_refused;
use super::driver::{assert_system_memory, at_each_refusal, without_allocating};
use crate::common::{Census, layout};

const BLOCKS: u32 = 300;

fn numbers() -> (Heap, Vec<Handle<u32>>) {
    let mut heap = Heap::builder(1 << 20)
        .pinned_capacity(1 << 16)
        .build()
        .unwrap();
    let blocks = (0..BLOCKS).map(|n| heap.insert(n).unwrap()).collect();
    (heap, blocks)
}

fn shared_numbers() -> (SharedHeap, Vec<Handle<u32>>) {
    let (heap, blocks) = numbers();
    (SharedHeap::new(heap).unwrap(), blocks)
}

#[test]
fn refused_sharing_gives_the_heap_back() {
    let errors = at_each_refusal(
        || Some(numbers().0),
        |heap| {
            SharedHeap::new(heap.take().unwrap()).map_err(|it| (it.error, *heap = Some(it.value)))
        },
        |heap, outcome| {
            let heap = outcome
                .map(SharedHeap::into_inner)
                .unwrap_or_else(|(error, ())| {
                    assert_system_memory(error);
                    heap.unwrap()
                });
            assert!(heap.iter::<u32>().map(|(_, &n)| n).eq(0..BLOCKS));
        },
    );
    assert!(errors > 0);
}

#[test]
fn refused_insertion_leaves_no_block() {
    type Call = fn(&SharedHeap) -> Result<(), Error>;
    let calls: [Call; 6] = [
        |heap| Ok(heap.insert(7_u64).map(drop)?),
        |heap| heap.insert_slice(&[7_u16; 3]).map(drop),
        |heap| heap.insert_pod_slice(&[[0.5_f32; 3]]).map(drop),
        |heap| heap.insert_str("teapot").map(drop),
        |heap| heap.alloc(layout(100, 64)).map(drop),
        |heap| heap.alloc_pinned(layout(16, 16)).map(drop),
    ];
    for call in calls {
        let errors = at_each_refusal(
            || (shared_numbers().0, 0),
            |(heap, made)| (0..BLOCKS).try_for_each(|_| call(heap).map(|()| *made += 1)),
            |(heap, made), outcome| {
                outcome.unwrap_or_else(assert_system_memory);
                call(&heap).unwrap();
                heap.check().unwrap();
                assert_eq!(heap.into_inner().len(), BLOCKS as usize + made + 1);
            },
        );
        assert!(errors > 0);
    }
}

#[test]
fn guards_need_no_memory_and_are_all_counted() {
    let leak_guards = |(heap, blocks): &mut (SharedHeap, Vec<Handle<u32>>)| {
        for four in blocks.chunks(4) {
            std::mem::forget((heap.read(four[0])?, heap.try_read(four[1])?));
            drop((heap.write(four[2])?, heap.try_write(four[3])?));
        }
        assert_eq!(heap.stats().pinned_blocks, blocks.len() / 2);
        Ok::<_, Error>(())
    };
    let errors = at_each_refusal(shared_numbers, leak_guards, |(heap, blocks), _| {
        assert_eq!(heap.stats().pinned_blocks, blocks.len() / 2);
        assert_eq!(heap.free(blocks[0]), Err(Error::Pinned));
        assert_eq!(heap.into_inner().stats().pinned_blocks, blocks.len() / 2);
    });
    assert_eq!(errors, 0);
}

#[test]
fn thread_that_cannot_be_queued_still_gets_its_turn() {
    let (heap, blocks) = shared_numbers();
    let mut writer = heap.write(blocks[0]).unwrap();
    once_refused(
        || assert_eq!(*heap.read(blocks[0]).unwrap(), 7),
        move || *writer = 7,
    );
}

#[test]
fn changing_freeing_and_dropping_ask_for_nothing() {
    let (census, (heap, blocks)) = (Census::default(), shared_numbers());
    let slice = heap.insert_slice(&[1_u8]).unwrap();
    heap.insert(census.value()).unwrap();
    without_allocating(|| {
        heap.resize(slice, 100_000, 2).unwrap();
        heap.free(slice).unwrap();
        assert_eq!(heap.remove(blocks[5]), Ok(5));
        heap.check().unwrap();
        drop(heap);
    });
    assert_eq!(census.alive(), 0);
}
