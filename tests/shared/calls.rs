//! Guards, locks and ticks on a shared heap.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use reloc_heap::{Budget, Error, Handle, Heap, SharedHeap, Status};

use crate::common::{Census, Temper, layout, panic_message, pattern};

fn shared(capacity: usize) -> SharedHeap {
    SharedHeap::new(Heap::new(capacity).unwrap()).unwrap()
}

#[test]
fn block_has_many_readers_or_one_writer() {
    let heap = shared(4096);
    let (block, other) = (heap.insert(1).unwrap(), heap.insert(2).unwrap());
    let readers = [heap.read(block).unwrap(), heap.try_read(block).unwrap()];
    assert_eq!(heap.try_write(block).unwrap_err(), Error::Guarded);
    let mut batch = heap.lock();
    assert_eq!(
        (batch.get(block).copied(), batch.get_mut(block)),
        (Some(1), None)
    );
    drop(readers);
    *batch.get_mut(block).unwrap() = 3;
    drop(batch);

    let writer = heap.try_write(block).unwrap();
    assert_eq!(heap.try_read(block).unwrap_err(), Error::Guarded);
    assert_eq!(heap.try_write(block).unwrap_err(), Error::Guarded);
    let batch = heap.lock();
    assert_eq!(
        (batch.get(block), batch.get(other), *writer),
        (None, Some(&2), 3)
    );
    assert!(batch.contains(block));
}

#[test]
fn tick_goes_around_a_guarded_block_which_cannot_be_freed() {
    let heap = shared(1 << 20);
    let blocks = [(); 5].map(|()| heap.alloc(layout(2048, 16)).unwrap());
    heap.free(blocks[0]).unwrap();
    heap.free(blocks[2]).unwrap();
    let guard = heap.read(blocks[1]).unwrap();
    assert_eq!(heap.free(blocks[1]), Err(Error::Pinned));
    assert_eq!(heap.resize(blocks[1], 1, 0), Err(Error::Pinned));
    assert_eq!(heap.defrag(Budget::UNLIMITED).status, Status::Done);
    assert_eq!(heap.read(blocks[1]).unwrap().as_ptr(), guard.as_ptr());
    drop(guard);
    heap.free(blocks[1]).unwrap();
}

#[test]
fn stale_foreign_and_forged_handles_get_no_guard() {
    let heap = shared(4096);
    let stale = heap.insert(1_u64).unwrap();
    heap.free(stale).unwrap();
    let heir = heap.insert(1_i64).unwrap();
    let _writer = heap.write(heir).unwrap();
    let foreign = shared(64).insert(1).unwrap();
    for handle in [
        stale,
        foreign,
        Handle::from_bits(heir.to_bits()),
        Handle::from_bits(u64::MAX),
    ] {
        assert_eq!(heap.read(handle).unwrap_err(), Error::InvalidHandle);
        assert_eq!(heap.write(handle).unwrap_err(), Error::InvalidHandle);
        assert_eq!(heap.lock().get(handle), None);
    }
}

#[test]
fn forgotten_guard_is_only_a_leaked_pin() {
    let (heap, census) = (shared(4096), Census::default());
    let [leaked, released] = [(); 2].map(|()| heap.insert(census.value()).unwrap());
    std::mem::forget(heap.write(leaked));
    drop(heap.read(released));
    let mut heap = heap.into_inner();
    assert_eq!(
        (heap.free(leaked), heap.free(released)),
        (Err(Error::Pinned), Ok(()))
    );
    drop(heap);
    assert_eq!(census.alive(), 0);
}

#[test]
fn drop_that_panics_or_re_enters_leaves_the_heap_usable() {
    #[derive(Debug)]
    struct ReEnters(Arc<SharedHeap>);
    impl Drop for ReEnters {
        fn drop(&mut self) {
            self.0.compact();
        }
    }
    let (heap, census) = (Arc::new(shared(4096)), Census::default());
    let panics = heap
        .insert(census.value_with(Temper::PanicsOnDrop))
        .unwrap();
    assert_eq!(panic_message(|| heap.free(panics)), "drop panics");
    let [freed, removed] = [(); 2].map(|()| heap.insert(ReEnters(Arc::clone(&heap))).unwrap());
    assert!(panic_message(|| heap.free(freed)).contains("already holds"));
    heap.remove(removed).unwrap();
    assert_eq!((heap.stats().blocks, census.alive()), (0, 0));
    heap.check().unwrap();
}

#[test]
fn tick_gives_up_while_another_thread_holds_the_lock() {
    let heap = shared(4096);
    let _batch = heap.lock();
    for time in [
        Duration::ZERO,
        Duration::from_micros(100),
        Duration::from_millis(3),
    ] {
        let tick = || heap.defrag(Budget::time(time));
        let report = thread::scope(|scope| scope.spawn(tick).join().unwrap());
        assert_eq!((report.status, report.bytes_moved), (Status::InProgress, 0));
    }
}

#[test]
fn waiting_thread_sees_the_write_and_holds_up_nothing() {
    let heap = &shared(4096);
    let block = heap.insert(0).unwrap();
    let mut writer = heap.write(block).unwrap();
    let (starting, started) = mpsc::channel();
    thread::scope(|scope| {
        let reader = scope.spawn(move || {
            starting.send(()).unwrap();
            *heap.read(block).unwrap()
        });
        started.recv().unwrap();
        (0..100).for_each(|_| heap.free(heap.insert(1_u8).unwrap()).unwrap());
        *writer = 7;
        scope.spawn(move || drop(writer));
        assert_eq!(reader.join().unwrap(), 7);
    });
}

/// The first byte is the seed of the rest. A new block, of zeroes, is also whole.
fn is_whole(bytes: &[u8]) -> bool {
    match bytes.split_first() {
        Some((&seed @ 1.., rest)) => *rest == pattern(seed.into(), rest.len()),
        _ => bytes.iter().all(|&byte| byte == 0),
    }
}

#[test]
fn more_threads_than_cores_keep_every_block_whole() {
    let heap = shared(256 << 10);
    let published = [const { Mutex::new(None::<Handle<[u8]>>) }; 48];
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..3000 {
            let place = &published[random.usize(..published.len())];
            let handle = place.lock().unwrap_or_default();
            match random.u8(..6) {
                0 => {
                    let request = layout(random.usize(1..9000), 1 << random.u8(..8));
                    let Ok(new) = heap.alloc(request) else {
                        continue;
                    };
                    let old = place.lock().replace(new);
                    while old.is_some_and(|old| heap.free(old) == Err(Error::Pinned)) {
                        thread::yield_now();
                    }
                }
                1 | 2 => {
                    let Ok(mut bytes) = heap.write(handle) else {
                        continue;
                    };
                    assert!(is_whole(&bytes));
                    let (seed, len) = (random.u8(1..), bytes.len());
                    bytes[0] = seed;
                    thread::yield_now();
                    bytes[1..].copy_from_slice(&pattern(seed.into(), len - 1));
                }
                3 => assert!(heap.lock().get(handle).is_none_or(is_whole)),
                _ => assert!(heap.read(handle).iter().all(|bytes| is_whole(bytes))),
            }
        }
    };
    let threads = 2 * thread::available_parallelism()
        .map_or(2, usize::from)
        .min(16)
        + 2;
    let finished = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !finished.load(Relaxed) {
                heap.defrag(Budget::bytes(2048));
                heap.defrag(Budget::time(Duration::from_micros(20)));
                thread::yield_now();
            }
        });
        let workers: Vec<_> = (0..threads as u64)
            .map(|seed| scope.spawn(move || work(seed)))
            .collect();
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        finished.store(true, Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    heap.check().unwrap();
    let stats = heap.stats();
    assert!(stats.blocks_moved > 0);
    assert_eq!((stats.pinned_blocks, stats.blocks), (0, published.len()));
}

#[test]
fn timed_call_under_the_threads_own_lock_panics() {
    let heap = shared(4096);
    let _batch = heap.lock();
    for budget in [Duration::ZERO, Duration::from_millis(3)].map(Budget::time) {
        assert!(panic_message(|| heap.defrag(budget)).contains("already holds"));
        assert!(panic_message(|| heap.make_room(layout(16, 16), budget)).contains("already holds"));
    }
}

#[test]
fn guard_that_would_wait_for_its_own_threads_batch_panics() {
    let heap = shared(4096);
    let block = heap.insert(1).unwrap();
    drop(heap.read(block));
    let batch = heap.lock();
    assert!(panic_message(|| heap.read(block).is_ok()).contains("already holds"));
    assert!(panic_message(|| heap.try_write(block).is_ok()).contains("already holds"));
    drop(batch);
    assert_eq!(*heap.write(block).unwrap(), 1);
}

/// A heap with a hole of 2 MiB below the block that `insert` makes.
fn above_a_hole<T: ?Sized>(
    insert: impl FnOnce(&SharedHeap) -> Handle<T>,
) -> (SharedHeap, Handle<T>) {
    let heap = shared(4 << 20);
    let hole = heap.alloc(layout(2 << 20, 16)).unwrap();
    let block = insert(&heap);
    heap.free(hole).unwrap();
    (heap, block)
}

const TICK: Budget = Budget::bytes(256 << 10);

#[test]
fn no_way_of_reading_plain_data_restarts_its_copy() {
    let vertices = vec![[0.5_f32; 4]; 1 << 16];
    for way in 0..4 {
        let (heap, block) = above_a_hole(|heap| heap.insert_pod_slice(&vertices).unwrap());
        for _ in 0..3 {
            let _across_the_tick = (way == 0).then(|| heap.read(block).unwrap());
            heap.defrag(TICK);
            match way {
                1 => drop(heap.read(block).unwrap()),
                2 => assert!(heap.lock().get(block).is_some()),
                _ => _ = (heap.try_read(block).is_ok(), heap.stats(), heap.trim()),
            }
        }
        let ticks_left = if way == 0 { 5 } else { 2 };
        assert!(
            (0..ticks_left).any(|_| heap.defrag(TICK).status == Status::Done),
            "{way}"
        );
        assert_eq!((heap.stats().holes, heap.stats().bytes_moved), (0, 1 << 20));
        assert!(*heap.read(block).unwrap() == *vertices);
    }
}

#[test]
fn block_that_changes_every_frame_loses_no_write_and_the_ticks_end() {
    let counters = |heap: &SharedHeap| heap.insert([const { AtomicU32::new(0) }; 1 << 14]).unwrap();
    let (heap, block) = above_a_hole(counters);
    let tick = Budget::bytes(16 << 10);
    for through_reader in [true, false] {
        let frame = |_| {
            match through_reader {
                true => _ = heap.read(block).unwrap()[0].fetch_add(1, Relaxed),
                false => *heap.write(block).unwrap()[0].get_mut() += 1,
            }
            heap.defrag(tick).status
        };
        assert_eq!((0..200).map(frame).last(), Some(Status::Blocked));
    }
    assert!(heap.stats().bytes_moved <= 4 << 16);
    assert!((0..200).any(|_| heap.defrag(tick).status == Status::Done));
    assert_eq!(heap.read(block).unwrap()[0].load(Relaxed), 400);
}

#[test]
fn guards_come_and_go_while_another_thread_moves_blocks() {
    let (mut heap, meeting) = (Heap::new(4096).unwrap(), Arc::new(Barrier::new(2)));
    let [still, hole, moving] = [1, 2, 3].map(|value| heap.insert(value).unwrap());
    heap.free(hole).unwrap();
    let in_the_tick = Arc::clone(&meeting);
    heap.on_move(move |_| _ = (in_the_tick.wait(), in_the_tick.wait()));
    let heap = SharedHeap::new(heap).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| heap.compact());
        meeting.wait();
        *heap.write(still).unwrap() += *heap.read(moving).unwrap();
        meeting.wait();
    });
    assert_eq!(*heap.read(still).unwrap(), 4);
}

#[test]
fn thread_that_waits_for_a_block_goes_before_one_that_comes_back_for_it() {
    for waiter_writes in [false, true] {
        let heap = &shared(4096);
        let block = heap.insert(0).unwrap();
        // The waiter may not have been running yet, and is then rightly overtaken.
        let is_in_turn = |_: &_| {
            let mut writer = heap.write(block).unwrap();
            *writer = 0;
            thread::scope(|scope| {
                let waiter = scope.spawn(|| match waiter_writes {
                    true => *heap.write(block).unwrap(),
                    false => *heap.read(block).unwrap(),
                });
                thread::sleep(Duration::from_millis(20));
                drop(writer);
                (0..1000).for_each(|_| *heap.write(block).unwrap() += 1);
                waiter.join().unwrap() == 0
            })
        };
        assert!((0..10).filter(is_in_turn).count() >= 7);
    }
}

#[test]
fn writing_thread_gets_its_turn_among_readers_that_always_overlap() {
    let heap = &shared(4096);
    let block = heap.insert(false).unwrap();
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let is_written = |_| {
                    let reader = heap.read(block).unwrap();
                    thread::sleep(Duration::from_millis(3));
                    *reader
                };
                assert!((0..2000).any(is_written));
            });
        }
        thread::sleep(Duration::from_millis(10));
        *heap.write(block).unwrap() = true;
    });
}

#[test]
fn thread_can_read_again_a_block_that_a_writer_waits_for() {
    let heap = &shared(4096);
    let block = heap.insert(1).unwrap();
    thread::scope(|scope| {
        let first = heap.read(block).unwrap();
        scope.spawn(|| *heap.write(block).unwrap() = 2);
        thread::sleep(Duration::from_millis(10));
        assert_eq!((*first, *heap.read(block).unwrap()), (1, 1));
    });
    assert_eq!(*heap.read(block).unwrap(), 2);
}

#[test]
fn elastic_heap_is_shared_with_its_blocks_and_shrinks_in_ticks() {
    let mut heap = Heap::elastic().build().unwrap();
    let early = heap.insert_str("early").unwrap();
    let heap = SharedHeap::new(heap).unwrap();
    let blocks: Vec<_> = (0..5000)
        .map(|seed| heap.insert_pod_slice(&pattern(seed, 4000)).unwrap())
        .collect();
    blocks[..4990]
        .iter()
        .for_each(|&block| heap.free(block).unwrap());
    assert!((0..1000).any(|_| heap.defrag(TICK).status == Status::Done));
    assert!(heap.stats().footprint_bytes < 2 << 20);
    assert_eq!(&*heap.read(early).unwrap(), "early");
    assert_eq!(*heap.read(blocks[4999]).unwrap(), pattern(4999, 4000));
}

#[test]
fn write_during_a_copy_in_pieces_survives_the_end_of_sharing() {
    let heap = Heap::builder(1 << 20).goal(reloc_heap::Goal::Packed);
    let heap = SharedHeap::new(heap.build().unwrap()).unwrap();
    let hole = heap.insert_slice(&[0_u8; 128 << 10]).unwrap();
    let large = heap.insert_slice(&[0_u8; 100 << 10]).unwrap();
    heap.free(hole).unwrap();
    let budget = Budget::bytes(4096);
    assert!(heap.defrag(budget).bytes_moved > 0);
    heap.write(large).unwrap()[0] = 7;

    let mut heap = heap.into_inner();
    while heap.defrag(budget).status == Status::InProgress {}
    assert_eq!((heap.stats().holes, heap[large][0]), (0, 7));
}

#[test]
fn heap_comes_back_after_a_batch_was_forgotten() {
    let heap = SharedHeap::new(Heap::new(4096).unwrap()).unwrap();
    let block = heap.insert(7_u32).unwrap();
    std::mem::forget(heap.lock());
    assert_eq!(heap.into_inner()[block], 7);
}
