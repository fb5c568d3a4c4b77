//! Slices that grow and shrink at their end.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use reloc_heap::{Budget, Error, Heap, HeapBuilder, Status};

use crate::common::{Census, Temper, layout, panic_message};

fn follow_vecs<T: Clone + PartialEq + Send + Sync + 'static>(
    builder: HeapBuilder,
    item: fn(u32) -> T,
) {
    let (mut heap, mut random) = (builder.build().unwrap(), fastrand::Rng::with_seed(1));
    let mut lists = Vec::from_iter((0..20).map(|len| {
        let items = Vec::from_iter((0..7 * len).map(item));
        (heap.insert_slice(&items).unwrap(), items)
    }));
    for step in 0..20_000 {
        let (list, model) = &mut lists[random.usize(..20)];
        match random.u8(..40) {
            0 => {
                let len = random.usize(..=model.len() + 2) >> random.u8(..4);
                heap.truncate(*list, len).unwrap();
                model.truncate(len);
            }
            1..4 => {
                let items = Vec::from_iter((step..step + random.u32(..70)).map(item));
                heap.extend_from_slice(*list, &items).unwrap();
                model.extend(items);
            }
            4..8 => _ = heap.defrag(Budget::bytes(random.usize(..2000))),
            _ => {
                assert!(heap.push(*list, item(step)).is_ok());
                model.push(item(step));
            }
        }
        assert!(
            heap[*list] == **model && heap[*list].as_ptr().is_aligned(),
            "{step}"
        );
    }
    heap.check().unwrap();
    for (list, model) in lists {
        assert!(heap[list] == *model);
        heap.free(list).unwrap();
    }
    assert_eq!((heap.stats().used_bytes, heap.check()), (0, Ok(())));
}

#[test]
fn lists_follow_vecs_among_ticks() {
    #[derive(Clone, PartialEq)]
    #[repr(align(64))]
    struct Aligned(u32);
    let fixed = || Heap::builder(4 << 20);
    follow_vecs(fixed(), |n| n as u8);
    follow_vecs(Heap::elastic(), |n| [n; 5]);
    follow_vecs(fixed(), Aligned);
    follow_vecs(fixed(), |_| ());
    follow_vecs(fixed(), Box::new);
    #[cfg(feature = "debug")]
    follow_vecs(
        fixed().aids(reloc_heap::aids::Aids::NONE.guards(true).fill(true)),
        |n| n as u16,
    );
}

#[test]
fn list_that_is_always_hemmed_in_copies_each_item_a_few_times_and_keeps_little_spare() {
    let mut heap = Heap::new(64 << 20).unwrap();
    let (list, copied) = (
        heap.insert_slice::<u64>(&[]).unwrap(),
        Arc::new(AtomicUsize::new(0)),
    );
    let counter = copied.clone();
    heap.on_move(move |moved| _ = counter.fetch_add(moved.len, Relaxed));
    for n in 0..100_000 {
        let used = heap.stats().used_bytes;
        heap.push(list, n).unwrap();
        if heap.stats().used_bytes != used {
            // Longer than any hole, so it lands just above the list.
            heap.alloc(layout(8 * n as usize + 4096, 16)).unwrap();
        }
    }
    assert!(
        (800_000..16 * 800_000).contains(&copied.load(Relaxed)),
        "{copied:?}"
    );

    heap.retain::<[u8]>(|_, _| false).unwrap();
    for len in [100_000, 90_000, 50_000, 4000] {
        heap.truncate(list, len).unwrap();
        assert!(heap.stats().used_bytes <= 8 * len * 3 / 2, "{len}");
    }
    heap.resize(list, 1000, 0).unwrap();
    assert_eq!(heap.stats().used_bytes, 8000);
}

#[test]
fn long_list_keeps_growing_by_a_share_of_its_length() {
    let mut heap = Heap::elastic().build().unwrap();
    let (list, mut used) = (heap.insert_slice::<u8>(&[]).unwrap(), 0);
    for len in (1..=2560).map(|pieces| pieces << 14) {
        heap.extend_from_slice(list, &[1; 1 << 14]).unwrap();
        let before = std::mem::replace(&mut used, heap.stats().used_bytes);
        assert!(
            used == before || (len + len / 32..=len + len / 5).contains(&used),
            "{len}"
        );
    }
}

#[test]
fn list_that_had_a_long_pin_grows_and_shrinks() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let list = heap.insert_slice::<u32>(&[]).unwrap();
    for len in [100, 101, 400, 30, 0, 5] {
        heap.truncate(list, len).unwrap();
        (heap[list].len()..len).for_each(|n| heap.push(list, n as u32).unwrap());
        assert!(heap[list].iter().copied().eq(0..len as u32));
        heap.pin_long(list).unwrap();
        heap.unpin(list).unwrap();
        heap.check().unwrap();
    }
}

#[test]
fn pushing_and_popping_at_any_length_settles_in_one_range() {
    let mut heap = Heap::new(1 << 20).unwrap();
    for len in 1..2000 {
        let list = heap.insert_slice(&vec![0_u128; len]).unwrap();
        let mut used = [0; 4];
        for used in used.as_chunks_mut::<2>().0 {
            heap.push(list, 1).unwrap();
            used[0] = heap.stats().used_bytes;
            heap.truncate(list, len).unwrap();
            used[1] = heap.stats().used_bytes;
        }
        assert_eq!(used, [used[0]; 4], "{len}");
        heap.free(list).unwrap();
    }
}

#[test]
fn list_fills_the_whole_heap_and_the_next_value_comes_back() {
    let mut heap = Heap::new(5008).unwrap();
    let list = heap.insert_slice::<u32>(&[]).unwrap();
    let refused = (0..).find_map(|n| heap.push(list, n).err()).unwrap();
    assert!(refused.value == 1252 && matches!(refused.error, Error::OutOfMemory { .. }));
    assert_eq!(heap.stats().refusals, 1, "doing without spare room is none");
    assert!(heap.extend_from_slice(list, &[0]).is_err());
    assert!(heap[list].iter().copied().eq(0..1252));
    heap.truncate(list, 1251).unwrap();
}

#[test]
fn pinned_or_stale_list_is_refused_and_stays_as_it_is() {
    let mut heap = Heap::new(4096).unwrap();
    let [pinned, stale] = [(); 2].map(|()| heap.insert_slice(&[1_u8]).unwrap());
    heap.pin(pinned).unwrap();
    heap.free(stale).unwrap();
    for (list, error) in [(pinned, Error::Pinned), (stale, Error::InvalidHandle)] {
        assert_eq!(heap.push(list, 2).unwrap_err().error, error);
        assert_eq!(heap.extend_from_slice(list, &[2]), Err(error));
        assert_eq!(heap.truncate(list, 0), Err(error));
    }
    assert_eq!(heap[pinned], [1]);

    let units = heap.insert_slice(&[()]).unwrap();
    let refusal = heap.extend_from_slice(units, &[(); usize::MAX]);
    assert!(matches!(refusal, Err(Error::LimitExceeded { .. })));
}

#[test]
fn panic_in_a_clone_or_a_drop_drops_each_item_once() {
    let (mut heap, census) = (Heap::new(4096).unwrap(), Census::default());
    let list = heap.insert_iter([census.value()]).unwrap();
    let items = [Temper::Calm, Temper::PanicsOnClone].map(|it| census.value_with(it));
    assert_eq!(
        panic_message(|| heap.extend_from_slice(list, &items)),
        "clone panics"
    );
    drop(items);
    assert_eq!((heap[list].len(), census.alive()), (1, 1));

    for temper in [Temper::PanicsOnDrop, Temper::Calm] {
        heap.push(list, census.value_with(temper)).unwrap();
    }
    assert_eq!(panic_message(|| heap.truncate(list, 1)), "drop panics");
    assert_eq!(
        (heap[list].len(), census.alive(), heap.check()),
        (1, 1, Ok(()))
    );
}

#[test]
fn push_during_a_copy_in_pieces_is_not_lost() {
    for ticks in 0..12 {
        let mut heap = Heap::new(1 << 20).unwrap();
        let below = heap.alloc(layout(100 << 10, 16)).unwrap();
        let list = heap.insert_slice(&[1_u8; 4096]).unwrap();
        heap.push(list, 1).unwrap();
        heap.free(below).unwrap();
        (0..ticks).for_each(|_| _ = heap.defrag(Budget::bytes(512)));
        heap.truncate(list, 4000).unwrap();
        heap.push(list, 2).unwrap();
        while heap.defrag(Budget::bytes(512)).status == Status::InProgress {}
        assert_eq!(heap[list][3999..], [1, 2]);
    }
}

#[test]
fn emptied_list_keeps_its_room_through_moves_pins_a_rewind_and_a_file() {
    let builders: &[fn() -> HeapBuilder] = &[
        || Heap::builder(1 << 20).share_capacity(),
        Heap::elastic,
        #[cfg(feature = "debug")]
        || {
            (Heap::builder(1 << 20).share_capacity())
                .aids(reloc_heap::aids::Aids::NONE.guards(true).fill(true))
        },
    ];
    for builder in builders {
        let mut heap = builder().build().unwrap();
        let below = heap.insert(1_u64).unwrap();
        let list = heap.insert_slice::<u32>(&[]).unwrap();
        let refill = |heap: &mut Heap| {
            (0..200).for_each(|n| heap.push(list, n).unwrap());
            assert!(heap[list].iter().copied().eq(0..200));
            heap.truncate(list, 0).unwrap();
            assert!(heap[list].is_empty());
            heap.check().unwrap();
            heap.stats().used_bytes
        };
        refill(&mut heap);
        let above = heap.insert_str("above").unwrap();
        heap.free(below).unwrap();
        heap.compact();
        let used = heap.stats().used_bytes;
        assert!(used >= 800);

        let (mut snapshot, mut file) = (reloc_heap::Snapshot::new(), Vec::new());
        heap.snapshot(&mut snapshot).unwrap();
        heap.save(&mut file).unwrap();
        heap.pin_long(list).unwrap();
        heap.unpin(list).unwrap();
        refill(&mut heap);
        heap.rewind(&snapshot).unwrap();
        for mut heap in [heap, builder().restore(&file[..]).unwrap()] {
            let start = heap[list].as_ptr();
            assert_eq!((heap.stats().used_bytes, refill(&mut heap)), (used, used));
            assert_eq!((heap[list].as_ptr(), &heap[above]), (start, "above"));
            heap.resize(list, 0, 0).unwrap();
            assert!(heap.stats().used_bytes < 100);
        }
    }
}
