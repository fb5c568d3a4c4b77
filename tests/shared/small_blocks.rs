//! Small blocks, which threads allocate and free in lists of their own.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use reloc_heap::storage::Components;
use reloc_heap::{Budget, Error, Handle, Heap, HeapBuilder, SharedHeap, Status};

use crate::common::{layout, panic_message, pattern};

const TICK: Budget = Budget::bytes(64 << 10);

fn share(builder: HeapBuilder) -> SharedHeap {
    SharedHeap::new(builder.build().unwrap()).unwrap()
}

fn tick_to_the_end(heap: &SharedHeap) -> usize {
    let mut statuses = (0..2000).map(|_| heap.defrag(TICK).status);
    statuses.position(|status| status == Status::Done).unwrap()
}

/// Leaves so many freed blocks of 256 B on this thread's lists.
fn fill_lists(heap: &SharedHeap, blocks: usize) {
    let blocks: Vec<_> = (0..blocks)
        .map(|_| heap.insert([1_u8; 256]).unwrap())
        .collect();
    blocks
        .into_iter()
        .for_each(|block| heap.free(block).unwrap());
}

/// Runs `work` while another thread sleeps, which has first run `before`.
fn beside_a_sleeper(before: impl FnOnce() + Send, work: impl FnOnce()) {
    let ((is_ready, wait), (wake, sleep)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(move || {
            before();
            is_ready.send(()).unwrap();
            _ = sleep.recv();
        });
        wait.recv().unwrap();
        work();
        drop(wake);
    });
}

#[test]
fn one_thread_gets_the_handles_and_the_peak_of_a_plain_heap_whatever_else_it_calls() {
    for seed in 0..6 {
        let builder = || match seed % 3 {
            0 => Heap::elastic().handle_seed(1),
            1 => Heap::builder(32 << 20).max_blocks(20_000).handle_seed(1),
            _ => Heap::builder(4 << 20).max_blocks(1500).handle_seed(1),
        };
        let (mut plain, shared) = (builder().build().unwrap(), share(builder()));
        let (mut random, mut live) = (fastrand::Rng::with_seed(seed), Vec::new());
        let mut run = |calls, allocations_in_ten| {
            for _ in 0..calls {
                let longest = [64, 64, 600, 6000][random.usize(..4)];
                let len = random.usize(..longest);
                if random.u8(..10) < allocations_in_ten {
                    let layout = layout(len, if random.u8(..50) == 0 { 64 } else { 1 });
                    let block = plain.alloc(layout);
                    assert_eq!(shared.alloc(layout), block);
                    live.extend(block);
                } else if !live.is_empty() && random.u8(..20) == 0 {
                    let block = live[random.usize(..live.len())];
                    assert_eq!(shared.resize(block, len, 0), plain.resize(block, len, 0));
                } else if !live.is_empty() {
                    let block = live.swap_remove(random.usize(..live.len()));
                    assert_eq!(shared.free(block), plain.free(block));
                }
                match random.u32(..if seed < 3 { 500 } else { 20_000 }) {
                    0 => _ = shared.defrag(Budget::bytes(random.usize(..20_000))),
                    1 => _ = shared.defrag(Budget::time(Duration::from_micros(5))),
                    2 => _ = shared.trim(),
                    3 => assert_eq!(shared.stats().used_bytes, plain.stats().used_bytes),
                    _ => {}
                }
            }
        };
        // The second turn is another thread's. Long runs of frees fill the heap's lists.
        run(3000, 5);
        thread::scope(|scope| _ = scope.spawn(|| run(14_000, 9)));
        [(14_000, 0), (3000, 6), (10_000, 5)]
            .into_iter()
            .for_each(|(calls, share)| run(calls, share));
        let figures =
            |stats: reloc_heap::Stats| (stats.blocks, stats.peak_used_bytes, stats.refusals);
        assert_eq!(figures(shared.stats()), figures(plain.stats()));
        shared.check().unwrap();
    }
}

#[test]
fn no_request_is_refused_for_what_a_sleeping_thread_has_freed() {
    const BLOCKS: usize = 200;
    let requests: [fn(&SharedHeap); 4] = [
        |heap| _ = heap.alloc(layout(BLOCKS * 256, 16)).unwrap(),
        |heap| (0..BLOCKS).for_each(|_| _ = heap.insert(1_u8).unwrap()),
        |heap| {
            heap.resize(heap.insert_slice(&[1_u8]).unwrap(), BLOCKS * 256, 2)
                .unwrap()
        },
        |heap| {
            assert_eq!(
                heap.make_room(layout(BLOCKS * 256, 16), TICK).status,
                Status::Done
            )
        },
    ];
    for request in requests {
        let heap = share(Heap::builder(BLOCKS * 256).max_blocks(BLOCKS));
        // After some turns each, the threads count as side by side.
        for _ in 0..4 {
            thread::scope(|scope| _ = scope.spawn(|| fill_lists(&heap, 1)));
            fill_lists(&heap, 1);
        }
        beside_a_sleeper(|| fill_lists(&heap, BLOCKS / 2), || request(&heap));
        assert_eq!(heap.stats().refusals, 0);
    }
}

#[test]
fn stats_ticks_and_trim_take_back_the_lists_of_a_sleeping_thread() {
    let heap = share(Heap::builder(1 << 20));
    let is_all_free = || {
        let stats = heap.stats();
        assert_eq!(
            (stats.blocks, stats.used_bytes, stats.largest_free),
            (0, 0, 1 << 20)
        );
    };
    beside_a_sleeper(|| fill_lists(&heap, 1000), is_all_free);
    beside_a_sleeper(
        || fill_lists(&heap, 1000),
        || assert!(heap.trim() >= 1000 * 256),
    );

    let (heap, top) = (share(Heap::builder(1 << 20)), Mutex::new(Handle::default()));
    let leave_one_on_top = || {
        let below: Vec<_> = (0..1000)
            .map(|_| heap.insert([1_u8; 256]).unwrap())
            .collect();
        *top.lock() = heap.insert(7_u64).unwrap();
        below
            .into_iter()
            .for_each(|block| heap.free(block).unwrap());
    };
    beside_a_sleeper(leave_one_on_top, || {
        let address = || (&raw const *heap.read(*top.lock()).unwrap()).addr();
        let before = address();
        tick_to_the_end(&heap);
        assert_eq!(before - address(), 1000 * 256);
    });
}

#[test]
#[cfg_attr(asan, ignore = "under the sanitizer, threads keep no lists")]
fn tick_takes_lists_back_only_as_far_as_its_budget_goes() {
    let ticks_with = |budget| {
        let heap = share(Heap::builder(1 << 20).goal(reloc_heap::Goal::Headroom));
        fill_lists(&heap, 2000);
        (0..1000)
            .position(|_| heap.defrag(budget).status == Status::Done)
            .unwrap()
    };
    assert_eq!(ticks_with(Budget::bytes(1 << 20)), 0);
    assert!(ticks_with(Budget::blocks(1)) > 0);
}

#[test]
fn thousand_short_lived_threads_leave_nothing_behind() {
    let heap = share(Heap::elastic());
    let at_rest = || {
        tick_to_the_end(&heap);
        heap.trim();
        heap.stats()
    };
    let before = at_rest();
    for _ in 0..100 {
        thread::scope(|scope| (0..10).for_each(|_| _ = scope.spawn(|| fill_lists(&heap, 20))));
    }
    let after = at_rest();
    assert_eq!((after.blocks, after.used_bytes), (0, 0));
    // The records of the slots on the heap's own lists stay.
    assert!(after.footprint_bytes < before.footprint_bytes + (256 << 10));
}

#[test]
fn threads_beyond_those_that_have_lists_take_the_lock() {
    const THREADS: usize = 140;
    let (heap, meeting) = (share(Heap::elastic()), Barrier::new(THREADS));
    let work = |number: usize| {
        fill_lists(&heap, 10);
        let block = heap.insert(number).unwrap();
        let guard = heap.read(block).unwrap();
        meeting.wait();
        let pinned = heap.stats().pinned_blocks;
        meeting.wait();
        assert_eq!((pinned, *guard), (THREADS, number));
        drop(guard);
        assert_eq!(heap.remove(block), Ok(number));
    };
    thread::scope(|scope| (0..THREADS).for_each(|number| _ = scope.spawn(move || work(number))));
    assert_eq!((heap.stats().blocks, heap.stats().pinned_blocks), (0, 0));
}

#[test]
fn memory_stays_level_while_one_thread_frees_what_another_makes() {
    let (heap, (send, receive)) = (&share(Heap::elastic()), mpsc::sync_channel(16));
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut random = fastrand::Rng::with_seed(1);
            let mut make = |()| {
                heap.insert_slice(&[7_u8; 1024][..random.usize(16..=1024)])
                    .unwrap()
            };
            (0..2000).for_each(|_| send.send([(); 64].map(&mut make)).unwrap());
        });
        for block in receive.into_iter().flatten() {
            assert_eq!(heap.read(block).unwrap().last(), Some(&7));
            heap.free(block).unwrap();
        }
    });
    // Of the 64 MiB that went through, 0.6 were in the queue, and each thread may hold 1.
    let stats = heap.stats();
    assert!(
        stats.blocks == 0 && stats.footprint_bytes < 5 << 20,
        "{stats:?}"
    );
}

#[test]
fn of_two_threads_that_race_to_free_a_block_one_gets_an_error() {
    let (heap, start) = (share(Heap::elastic()), Barrier::new(2));
    for _ in 0..20 {
        let blocks: Vec<_> = (0..1000_u32).map(|n| heap.insert(n).unwrap()).collect();
        let race = || {
            start.wait();
            let take = |(&block, n)| match heap.remove(block) {
                Err(error) => assert_eq!(error, Error::InvalidHandle),
                // The slot is used again at once, which must not help the loser.
                Ok(value) => assert_eq!((value, heap.insert(u32::MAX).is_ok()), (n, true)),
            };
            blocks.iter().zip(0..).for_each(take);
        };
        thread::scope(|scope| _ = (scope.spawn(race), race()));
        assert!(
            blocks
                .iter()
                .all(|&block| !heap.contains(block) && heap.lock().get(block).is_none())
        );
    }
    assert_eq!(heap.stats().blocks, 20 * 1000);
}

#[test]
#[cfg_attr(asan, ignore = "under the sanitizer, threads keep no lists")]
fn thread_allocates_and_frees_while_a_tick_is_moving_another_block() {
    let ticks: [fn(&SharedHeap); 2] = [|heap| _ = heap.defrag(TICK), |heap| _ = heap.compact()];
    for tick in ticks {
        let (mut heap, meeting) = (Heap::new(1 << 20).unwrap(), Arc::new(Barrier::new(2)));
        let [hole, _moving] = [(); 2].map(|()| heap.alloc(layout(8000, 16)).unwrap());
        // A store that is gone leaves no cost behind.
        Components::new().insert(&mut heap, 1_u32).unwrap();
        let mut in_the_tick = Some(Arc::clone(&meeting));
        heap.on_move(move |_| _ = in_the_tick.take().map(|it| (it.wait(), it.wait())));
        let heap = SharedHeap::new(heap).unwrap();
        fill_lists(&heap, 100);
        heap.free(hole).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| tick(&heap));
            meeting.wait();
            (0..100).for_each(|_| fill_lists(&heap, 50));
            meeting.wait();
        });
        assert_eq!(heap.stats().blocks, 1);
    }
}

#[test]
fn listener_hears_of_the_block_that_a_thread_has_made_and_not_of_those_that_it_has_freed() {
    let (mut heap, (tell, moves)) = (Heap::new(1 << 20).unwrap(), mpsc::channel());
    let hole = heap.alloc(layout(8000, 16)).unwrap();
    heap.on_move(move |moved| tell.send((moved.handle_bits, moved.len)).unwrap());
    let heap = SharedHeap::new(heap).unwrap();
    fill_lists(&heap, 10);
    let text = heap.insert_slice(&[b'a'; 250]).unwrap();
    heap.free(hole).unwrap();
    thread::scope(|scope| _ = scope.spawn(|| heap.defrag(TICK)));
    assert!(moves.try_iter().eq([(text.to_bits(), 250)]));
}

#[test]
fn block_from_a_list_has_its_own_type_length_and_contents() {
    #[derive(Debug, PartialEq)]
    struct Counted(u8);
    impl Clone for Counted {
        fn clone(&self) -> Self {
            Self(self.0.checked_add(1).expect("clone panics"))
        }
    }
    let heap = share(Heap::builder(4096));
    for _ in 0..3 {
        let value = heap.insert([u32::MAX; 4]).unwrap();
        assert_eq!(
            heap.free(Handle::<[u8]>::from_bits(value.to_bits())),
            Err(Error::InvalidHandle)
        );
        assert_eq!(heap.remove(value), Ok([u32::MAX; 4]));
        let zeroes = heap.alloc(layout(13, 4)).unwrap();
        assert_eq!(*heap.read(zeroes).unwrap(), [0; 13]);
        heap.free(zeroes).unwrap();
        let text = heap.insert_str("teapot").unwrap();
        assert_eq!(&*heap.read(text).unwrap(), "teapot");
        heap.free(text).unwrap();
        assert!(panic_message(|| heap.insert_slice(&[Counted(u8::MAX)])).contains("clone panics"));
        let clones = heap.insert_slice(&[Counted(1), Counted(5)]).unwrap();
        assert_eq!(*heap.read(clones).unwrap(), [Counted(2), Counted(6)]);
        heap.free(clones).unwrap();
    }
    let last = heap.insert_str("kettle").unwrap();
    let heap = heap.into_inner();
    assert_eq!((heap.len(), &heap[last]), (1, "kettle"));
}

#[test]
fn block_with_a_pin_and_guards_counts_once() {
    let mut heap = Heap::new(4096).unwrap();
    let [pinned, other] = [1, 2].map(|value| heap.insert(value).unwrap());
    heap.pin(pinned).unwrap();
    let heap = SharedHeap::new(heap).unwrap();
    let guards = [pinned, pinned, other, other].map(|block| heap.read(block).unwrap());
    assert_eq!(heap.stats().pinned_blocks, 2);
    thread::scope(|scope| _ = scope.spawn(|| drop(guards)));
    assert_eq!(
        (heap.stats().pinned_blocks, heap.free(pinned)),
        (1, Err(Error::Pinned))
    );
}

#[test]
fn footprint_counts_the_latches_which_shrink_with_the_heap() {
    const BLOCKS: usize = 200_000;
    let shrinks: [fn(&SharedHeap); 2] = [|heap| _ = heap.trim(), |heap| _ = tick_to_the_end(heap)];
    for shrink in shrinks {
        let heap = share(Heap::elastic());
        for round in 0..2 {
            let blocks: Vec<_> = (0..BLOCKS)
                .map(|n| heap.insert(n + round).unwrap())
                .collect();
            assert!(heap.stats().footprint_bytes >= BLOCKS * (16 + 24 + 32));
            for (n, &block) in blocks.iter().enumerate() {
                assert_eq!(heap.remove(block), Ok(n + round));
            }
            shrink(&heap);
            assert!(heap.stats().footprint_bytes < 2 << 20);
            assert!(blocks.iter().all(|&block| heap.read(block).is_err()));
        }
    }
}

/// A block, and what it should hold.
enum Modelled {
    Bytes(Handle<[u8]>, Vec<u8>),
    Words(Handle<[u64]>, Vec<u64>),
    Value(Handle<(u64, u8)>, (u64, u8)),
    /// It has a destructor, and so takes the lock.
    Owner(Handle<Vec<u8>>, Vec<u8>),
}

macro_rules! with {
    ($block:expr, $handle:ident, $contents:ident => $call:expr) => {
        match $block {
            Modelled::Bytes($handle, $contents) => $call,
            Modelled::Words($handle, $contents) => $call,
            Modelled::Value($handle, $contents) => $call,
            Modelled::Owner($handle, $contents) => $call,
        }
    };
}

impl Modelled {
    fn new(heap: &SharedHeap, random: &mut fastrand::Rng) -> Self {
        let (longest, seed) = ([40, 40, 300, 5000][random.usize(..4)], random.u64(..));
        let len = random.usize(..longest);
        let (bytes, words) = (pattern(seed, len), vec![seed; len / 8]);
        match random.u8(..8) {
            0 => Self::Owner(heap.insert(bytes.clone()).unwrap(), bytes),
            1 => Self::Value(heap.insert((seed, 1)).unwrap(), (seed, 1)),
            2 | 3 => Self::Words(heap.insert_pod_slice(&words).unwrap(), words),
            4 => Self::Bytes(
                heap.alloc(layout(len, 1 << random.u8(..7))).unwrap(),
                vec![0; len],
            ),
            _ => Self::Bytes(heap.insert_slice(&bytes).unwrap(), bytes),
        }
    }

    fn check(&self, heap: &SharedHeap) {
        with!(self, handle, contents => assert!(*heap.read(*handle).unwrap() == *contents));
    }

    fn change(&mut self, heap: &SharedHeap, random: &mut fastrand::Rng) {
        match self {
            Self::Bytes(handle, bytes) if random.bool() => {
                bytes.resize(random.usize(..400), 9);
                heap.resize(*handle, bytes.len(), 9).unwrap();
            }
            Self::Bytes(handle, bytes) => {
                *bytes = pattern(random.u64(..), bytes.len());
                heap.write(*handle).unwrap().copy_from_slice(bytes);
            }
            _ => {
                with!(self, handle, contents => assert!(*heap.lock().get(*handle).unwrap() == *contents))
            }
        }
    }

    fn free(self, heap: &SharedHeap) {
        self.check(heap);
        with!(self, handle, _contents => {
            assert_eq!((heap.free(handle), heap.contains(handle)), (Ok(()), false));
            assert_eq!(heap.read(handle).err(), Some(Error::InvalidHandle));
        });
    }
}

#[test]
fn threads_that_pass_blocks_around_under_ticks_agree_with_a_model() {
    const MOST_LIVE: usize = 300;
    for (seed, builder) in (0..).zip([Heap::elastic(), Heap::builder(1 << 20)]) {
        let (heap, passed_on) = (share(builder), Mutex::new(Vec::new()));
        let work = |thread: u64| {
            let (mut random, mut own) = (fastrand::Rng::with_seed(8 * seed + thread), Vec::new());
            for _ in 0..20_000 {
                let place = random.usize(..MOST_LIVE);
                match (random.u16(..200), place < own.len()) {
                    (0..10, false) => own.extend(passed_on.lock().pop()),
                    (_, false) => own.push(Modelled::new(&heap, &mut random)),
                    (0..8, _) => passed_on.lock().push(own.swap_remove(place)),
                    (8, _) => own[place].change(&heap, &mut random),
                    (9, _) => thread::yield_now(),
                    _ => own.swap_remove(place).free(&heap),
                }
            }
            passed_on.lock().extend(own);
        };
        thread::scope(|scope| {
            let workers = [0, 1, 2, 3].map(|thread| scope.spawn(move || work(thread)));
            let mut random = fastrand::Rng::with_seed(seed);
            while !workers.iter().all(|worker| worker.is_finished()) {
                match random.u8(..40) {
                    0 => _ = heap.trim(),
                    1 => _ = heap.compact(),
                    2 => heap.check().unwrap(),
                    3..10 => _ = heap.defrag(Budget::time(Duration::from_micros(20))),
                    _ => _ = heap.defrag(Budget::bytes(16 << random.u8(..12))),
                }
                thread::sleep(Duration::from_micros(20));
            }
        });
        let (live, stats) = (passed_on.into_inner(), heap.stats());
        assert_eq!((stats.blocks, stats.pinned_blocks), (live.len(), 0));
        assert!(stats.blocks_moved > 0);
        let heap = heap.into_inner();
        heap.check().unwrap();
        for block in live {
            with!(block, handle, contents => assert!(heap[handle] == contents));
        }
    }
}

/// A heap whose blocks were all freed onto this thread's lists.
fn emptied(heap: Heap) -> SharedHeap {
    let heap = SharedHeap::new(heap).unwrap();
    let blocks: Vec<_> = std::iter::from_fn(|| heap.insert([1_u8; 256]).ok()).collect();
    for block in blocks {
        heap.free(block).unwrap();
    }
    heap
}

#[test]
fn pinned_block_that_takes_the_bytes_of_a_threads_lists_counts_no_refusal() {
    let heap = emptied(Heap::builder(4096).share_capacity().build().unwrap());
    heap.alloc_pinned(layout(4096, 16)).unwrap();
    assert_eq!(heap.stats().pinned_region.refusals, 0);
}

#[test]
fn list_is_not_refused_for_a_block_that_another_thread_is_just_making() {
    const SMALL: usize = 4096;
    for _ in 0..300 {
        let heap = SharedHeap::new(Heap::new(4 * SMALL).unwrap()).unwrap();
        let list = heap.insert_slice(&[1_u8; 2 * SMALL]).unwrap();
        let (has_grown, (is_ready, wait)) = (AtomicBool::new(false), mpsc::channel());
        let grown = thread::scope(|scope| {
            // Its one block lies between the list and the free bytes. Nobody takes a guard.
            scope.spawn(|| {
                // The list's spare room may leave none for it.
                let replace = || _ = heap.insert([2_u8; SMALL]).map(|it| heap.free(it).unwrap());
                replace();
                is_ready.send(()).unwrap();
                while !has_grown.load(Relaxed) {
                    replace();
                }
            });
            wait.recv().unwrap();
            let grown = heap.extend_from_slice(list, &[1; SMALL]);
            has_grown.store(true, Relaxed);
            grown
        });
        assert_eq!(grown, Ok(()));
    }
}
