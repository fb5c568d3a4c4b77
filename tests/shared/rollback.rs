//! Snapshots, files and lists of a shared heap.

use std::thread;

use reloc_heap::{
    Budget, Error, Handle, Heap, HeapBuilder, SaveError, SharedHeap, Snapshot, Status,
};

use crate::common::layout;

fn settings() -> HeapBuilder {
    Heap::elastic().handle_seed(0)
}

fn shared() -> SharedHeap {
    SharedHeap::new(settings().build().unwrap()).unwrap()
}

/// A list, and what it should hold.
type Lists = Vec<(Handle<[u32]>, Vec<u32>)>;

/// The two kinds of heap have the same calls.
macro_rules! play {
    ($heap:expr, $lists:expr, $seed:expr) => {{
        let (lists, mut random): (&mut Lists, _) = ($lists, fastrand::Rng::with_seed($seed));
        for step in 0..2000 {
            let place = random.usize(..lists.len().max(1));
            match (random.u8(..8), lists.get_mut(place)) {
                (0 | 1, _) | (_, None) => {
                    lists.push(($heap.insert_slice(&[step]).unwrap(), vec![step]))
                }
                (2, _) => $heap.free(lists.swap_remove(place).0).unwrap(),
                (3, Some((list, model))) => {
                    model.truncate(model.len() / 2);
                    $heap.truncate(*list, model.len()).unwrap();
                }
                (4, Some((list, model))) => {
                    model.extend([step; 30]);
                    $heap.extend_from_slice(*list, &[step; 30]).unwrap();
                }
                (_, Some((list, model))) => {
                    model.push(step);
                    $heap.push(*list, step).unwrap();
                }
            }
        }
    }};
}

#[track_caller]
fn assert_holds(heap: &SharedHeap, lists: &Lists) {
    assert!((lists.iter()).all(|(list, model)| *heap.read(*list).unwrap() == **model));
    assert_eq!((heap.stats().blocks, heap.check()), (lists.len(), Ok(())));
}

#[test]
fn what_threads_did_side_by_side_is_rewound_in_any_order_and_saved() {
    let (heap, mut by_thread) = (shared(), <[Lists; 3]>::default());
    let mut frames = Vec::new();
    for frame in 0..4 {
        let mut snapshot = Snapshot::new();
        heap.snapshot(&mut snapshot).unwrap();
        frames.push((snapshot, by_thread.concat()));
        thread::scope(|scope| {
            for (lists, seed) in by_thread.iter_mut().zip(3 * frame..) {
                let heap = &heap;
                scope.spawn(move || play!(heap, lists, seed));
            }
            heap.defrag(Budget::bytes(16 << 10));
        });
    }
    let mut file = Vec::new();
    heap.save(&mut file).unwrap();
    let loaded = SharedHeap::new(settings().restore(&file[..]).unwrap()).unwrap();
    assert_holds(&loaded, &by_thread.concat());

    for frame in [2, 0, 3, 1] {
        let (snapshot, lists) = &frames[frame];
        heap.rewind(snapshot).unwrap();
        assert_holds(&heap, lists);
        let is_back = |list| lists.iter().any(|(other, _)| *other == list);
        assert!((frames[3].1.iter()).all(|&(list, _)| heap.contains(list) == is_back(list)));
        heap.trim();
    }
}

#[test]
fn one_thread_replays_to_the_handles_of_a_plain_heap() {
    let (mut plain, mut expected) = (settings().build().unwrap(), Lists::new());
    let (heap, mut lists, mut snapshot) = (shared(), Lists::new(), Snapshot::new());
    for frame in 0..6 {
        play!(plain, &mut expected, frame);
        heap.snapshot(&mut snapshot).unwrap();
        play!(heap, &mut lists.clone(), 100 + frame);
        heap.rewind(&snapshot).unwrap();
        play!(heap, &mut lists, frame);
        assert!(lists == expected, "{frame}");
    }
    assert_holds(&heap, &lists);
}

#[test]
fn guard_refuses_each_call_and_nothing_changes() {
    let (heap, mut snapshot, mut file) = (shared(), Snapshot::new(), Vec::new());
    let list = heap.insert_slice(&[1_u8]).unwrap();
    heap.snapshot(&mut snapshot).unwrap();
    heap.push(list, 2).unwrap();

    let guard = heap.read(list).unwrap();
    assert_eq!(heap.snapshot(&mut snapshot), Err(Error::Guarded));
    assert_eq!(heap.rewind(&snapshot), Err(Error::Guarded));
    assert!(matches!(
        heap.save(&mut file),
        Err(SaveError::Heap(Error::Guarded))
    ));
    let refused = heap.push(list, 3).unwrap_err();
    assert_eq!((refused.error, refused.value), (Error::Pinned, 3));
    assert_eq!(heap.truncate(list, 0), Err(Error::Pinned));
    assert!(*guard == [1, 2] && file.is_empty());
    drop(guard);
    heap.rewind(&snapshot).unwrap();
    assert_eq!(*heap.read(list).unwrap(), [1]);
}

#[test]
fn write_through_a_guard_survives_the_rewind_of_a_copy_in_pieces() {
    const TICK: Budget = Budget::bytes(1024);
    let (heap, mut snapshot) = (
        SharedHeap::new(Heap::new(1 << 20).unwrap()).unwrap(),
        Snapshot::new(),
    );
    let [below, block] = [100 << 10, 16 << 10].map(|size| heap.alloc(layout(size, 16)).unwrap());
    heap.free(below).unwrap();
    (0..4).for_each(|_| _ = heap.defrag(TICK));
    heap.write(block).unwrap()[0] = 1;
    heap.snapshot(&mut snapshot).unwrap();
    for _ in 0..2 {
        while heap.defrag(TICK).status == Status::InProgress {}
        assert_eq!((heap.read(block).unwrap()[0], heap.stats().holes), (1, 0));
        heap.rewind(&snapshot).unwrap();
    }
}
