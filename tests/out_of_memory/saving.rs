//! Saving to a file and restoring from one.

use reloc_heap::storage::Components;
use reloc_heap::{Heap, HeapBuilder, RestoreError, SaveError};

use super::driver::{assert_system_memory, at_each_refusal};
use crate::common::{layout, pattern};

fn settings(capacity: usize, pinned_capacity: usize) -> HeapBuilder {
    let builder = Heap::builder(capacity).pinned_capacity(pinned_capacity);
    (builder.register::<[f32; 3]>("vertex")).register_component::<u64>("health")
}

/// Its aligned blocks come first, so that the others fit into their padding only in another order.
fn mixed_heap() -> Heap {
    let mut heap = settings(1 << 20, 16 << 10).build().unwrap();
    let spacers = (0..600).map(|_| [heap.alloc(layout(16, 256)), heap.alloc(layout(240, 16))]);
    let spacers = Vec::from_iter(spacers.map(|[_, spacer]| spacer.unwrap()));
    (0..600).for_each(|seed| _ = heap.insert_slice(&pattern(seed, 200)).unwrap());
    heap.insert_slice(&[[0.5_f32; 3]; 2000]).unwrap();
    heap.insert_str("teapot").unwrap();
    (0..100).for_each(|_| _ = heap.alloc_pinned(layout(64, 16)).unwrap());
    spacers.into_iter().for_each(|it| heap.free(it).unwrap());
    heap
}

fn saved(heap: &mut Heap) -> Vec<u8> {
    let mut file = Vec::new();
    heap.save_with_stores(&mut file).unwrap();
    file
}

#[test]
fn refused_save_writes_nothing() {
    for has_store in [false, true] {
        let setup = || {
            let (mut heap, mut store) = (mixed_heap(), Components::new());
            if has_store {
                store.insert(&mut heap, 7_u64).unwrap();
            }
            (heap, store, Vec::with_capacity(1 << 20))
        };
        let errors = at_each_refusal(
            setup,
            |(heap, _, file)| match has_store {
                true => heap.save_with_stores(file),
                false => heap.save(file),
            },
            |(mut heap, _store, file), outcome| match outcome {
                Ok(()) => assert!(file == saved(&mut heap)),
                Err(SaveError::Heap(error)) if file.is_empty() => assert_system_memory(error),
                Err(error) => panic!("{error}"),
            },
        );
        assert!(errors > 0);
    }
}

/// Restores `file` at each refusal. `check` gets what is not a refusal by the system.
fn restore_at_each_refusal(
    file: &[u8],
    settings: impl Fn() -> HeapBuilder,
    check: impl Fn(Result<Heap, RestoreError>),
) {
    let errors = at_each_refusal(
        || Some(settings()),
        |builder| match builder.take().unwrap().restore(file) {
            Err(RestoreError::Heap(error)) => Err(error),
            other => Ok(other),
        },
        |_, outcome| outcome.map_or_else(assert_system_memory, &check),
    );
    assert!(errors > 0);
}

#[test]
fn restore_reports_a_refusal_also_while_it_packs_tighter_or_raises_the_pinned_region() {
    let mut heap = mixed_heap();
    let file = saved(&mut heap);
    for (capacity, pinned_capacity) in [(1 << 20, 16 << 10), (180 << 10, 6500)] {
        let check = |restored: Result<Heap, _>| {
            let restored = restored.unwrap();
            assert_eq!(restored.len(), heap.len());
            assert!((heap.iter::<[u8]>()).all(|(block, bytes)| restored[block] == *bytes));
        };
        restore_at_each_refusal(&file, || settings(capacity, pinned_capacity), check);
    }
}

#[test]
fn restore_reports_a_refusal_on_its_way_to_another_error() {
    let file = saved(&mut mixed_heap());
    restore_at_each_refusal(
        &file,
        || Heap::builder(1 << 20),
        |it| assert!(matches!(it, Err(RestoreError::UnknownType { .. }))),
    );
    restore_at_each_refusal(
        &file,
        || Heap::builder(1 << 20).register::<[f32; 4]>("vertex"),
        |it| assert!(matches!(it, Err(RestoreError::ChangedType { .. }))),
    );
    restore_at_each_refusal(
        &file,
        || settings(4096, 16 << 10),
        |it| assert!(matches!(it, Err(RestoreError::DoesNotFit { .. }))),
    );
}
