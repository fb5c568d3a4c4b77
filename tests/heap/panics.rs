//! Code of the user that panics or lies in the middle of a call.

use reloc_heap::{Error, Heap};

use crate::Filled;
use crate::common::{Census, Liar, Temper, Tracked, panic_message};

#[track_caller]
fn assert_usable_and_balanced(mut heap: Heap, census: &Census) {
    heap.check().unwrap();
    heap.insert(census.value()).unwrap();
    heap.compact();
    heap.clear().unwrap();
    assert_eq!((heap.stats().used_bytes, census.alive()), (0, 0));
}

#[test]
fn panic_in_drop_drops_nothing_twice() {
    type Way = fn(&mut Heap, reloc_heap::Handle<[Tracked]>) -> Result<(), Error>;
    let ways: [Way; 3] = [
        |heap, handle| heap.free(handle),
        |heap, _| heap.clear(),
        |heap, _| heap.retain::<[Tracked]>(|_, _| false),
    ];
    for way in ways {
        let (mut heap, census) = (Heap::new(4096).unwrap(), Census::default());
        let tempers = [Temper::Calm, Temper::PanicsOnDrop, Temper::Calm];
        let handle = heap
            .insert_iter(tempers.map(|temper| census.value_with(temper)))
            .unwrap();
        heap.insert_iter([census.value()]).unwrap();
        assert_eq!(panic_message(|| way(&mut heap, handle)), "drop panics");
        assert!(!heap.contains(handle));
        assert_usable_and_balanced(heap, &census);
    }
}

#[test]
fn dropping_the_heap_drops_the_rest_after_a_panic() {
    let mut heap = Heap::builder(4096).pinned_capacity(4096).build().unwrap();
    let census = Census::default();
    heap.insert(census.value_with(Temper::PanicsOnDrop))
        .unwrap();
    heap.insert_pinned(census.value()).unwrap();
    let pinned = heap.insert(census.value()).unwrap();
    heap.pin(pinned).unwrap();
    assert_eq!(panic_message(|| drop(heap)), "drop panics");
    assert_eq!(census.alive(), 0);
}

#[test]
fn panic_while_a_slice_is_filled_leaves_no_block() {
    let (mut heap, census) = (Heap::new(4096).unwrap(), Census::default());
    let items = [census.value(), census.value_with(Temper::PanicsOnClone)];
    assert_eq!(panic_message(|| heap.insert_slice(&items)), "clone panics");
    assert_eq!(
        panic_message(|| heap.insert_iter(items.iter().cloned())),
        "clone panics"
    );
    assert_eq!((heap.len(), census.alive()), (0, 2));
    drop(items);
    assert_usable_and_balanced(heap, &census);
}

#[test]
fn iterator_that_lies_about_its_length_is_refused() {
    for claims in [0, 2, 4, 100] {
        let (mut heap, census) = (Heap::new(4096).unwrap(), Census::default());
        let items = (0..3).map(|_| census.value());
        let result = heap.insert_iter(Liar { items, claims });
        assert!(matches!(result, Err(Error::WrongLength { .. })), "{claims}");
        assert!(heap.is_empty());
        assert_usable_and_balanced(heap, &census);
    }
}

#[test]
fn panic_in_a_listener_leaves_every_block_whole() {
    let ways: [fn(&mut Heap, &Filled); 3] = [
        |heap, _| _ = heap.compact(),
        |heap, _| _ = heap.insert([0_u8; 6000]),
        |heap, filled| _ = heap.resize(filled.handle(1), 6000, 0),
    ];
    for way in ways {
        let mut heap = Heap::new(16_000).unwrap();
        let mut filled = Filled::new(&mut heap, [160; 100]);
        filled.free_every_other(&mut heap);
        heap.on_move(|_| panic!("listener panics"));
        assert_eq!(panic_message(|| way(&mut heap, &filled)), "listener panics");
        heap.clear_on_move();
        heap.resize(filled.handle(1), 160, 0).unwrap();
        filled.verify(&heap);
        heap.compact();
        filled.verify(&heap);
        assert_eq!((heap.len(), heap.stats().holes), (50, 0));
    }
}

#[test]
fn forgotten_iterator_harms_nothing() {
    let (mut heap, census) = (Heap::new(4096).unwrap(), Census::default());
    heap.insert(census.value()).unwrap();
    std::mem::forget(heap.iter_mut::<Tracked>());
    assert_usable_and_balanced(heap, &census);
}
