//! The heap, which needs the global allocator only to be built.

use reloc_heap::{Budget, Error, Heap, HeapBuilder};

use super::driver::{assert_system_memory, at_each_refusal, without_allocating};
use crate::common::{Census, layout};

/// Every kind of heap, each with a pinned region.
pub fn kinds() -> Vec<fn() -> HeapBuilder> {
    vec![
        || Heap::builder(1 << 20).pinned_capacity(8192),
        || Heap::builder(1 << 20).pinned_capacity(8192).max_blocks(999),
        || Heap::elastic().pinned_capacity(8192),
        #[cfg(feature = "debug")]
        || {
            let aids = reloc_heap::aids::Aids::NONE.guards(true).leaks(true);
            Heap::builder(1 << 20).pinned_capacity(8192).aids(aids)
        },
    ]
}

#[test]
fn build_reports_a_refusal() {
    let lent = || HeapBuilder::from_buffer(Box::leak(Box::new_uninit_slice(0)));
    for kind in kinds().into_iter().chain([lent as fn() -> _]) {
        let errors = at_each_refusal(
            || Some(kind().register::<[f32; 3]>("vertex")),
            |builder| builder.take().unwrap().build(),
            |_, outcome| match outcome {
                Ok(heap) => heap.check().unwrap(),
                Err(error) => assert_system_memory(error),
            },
        );
        assert!(errors > 0);
    }
    let check = |(), outcome: Result<Heap, _>| outcome.map_or_else(assert_system_memory, drop);
    assert!(at_each_refusal(|| (), |()| Heap::new(4096), check) > 0);
}

/// Makes each call that returns a `Result`, and leaves some values for the heap to drop.
fn make_every_call(heap: &mut Heap, census: &Census) -> Result<(), Error> {
    let gone = heap.alloc_uninit(layout(300_000, 64))?;
    let value = heap.insert(census.value())?;
    let grown = heap.alloc(layout(300_000, 16))?;
    heap.insert_slice(&[census.value()])?;
    heap.insert_pod_slice(&[[0.5_f32; 3]; 10])?;
    heap.insert_iter(0..10_u32)?;
    heap.insert_str("teapot")?;
    heap.alloc_pinned(layout(100, 32))?;
    heap.insert_pinned(census.value())?;
    heap.free(gone)?;
    heap.defrag(Budget::bytes(4096));
    heap.alloc(layout(600_000, 16))?;
    heap.resize(grown, 400_000, 1)?;
    heap.pin(value)?;
    assert_eq!(heap.clear(), Err(Error::Pinned));
    heap.unpin(value)?;
    heap.remove(value)?;
    heap.retain::<str>(|_, _| false)?;
    heap.check().unwrap();
    heap.clear()?;
    heap.insert(census.value())?;
    heap.insert_pinned(census.value())?;
    Ok(())
}

#[test]
fn built_heap_asks_for_nothing_in_any_call_or_when_dropped() {
    for kind in kinds() {
        let (mut heap, census) = (kind().build().unwrap(), Census::default());
        without_allocating(|| make_every_call(&mut heap, &census)).unwrap();
        assert_eq!(census.alive(), 2);
        without_allocating(|| drop(heap));
        assert_eq!(census.alive(), 0);
    }
}
