//! Snapshots and rewinds.

use std::panic::{RefUnwindSafe, UnwindSafe};

use reloc_heap::{Budget, Error, Heap, HeapBuilder, Snapshot, Status};

use super::counting::asked_by;
use super::game::{Game, PINNED_CAPACITY, all_settings, assert_same};
use super::types::{Ship, with_types};
use crate::common::{Census, Temper, layout, panic_message, pattern};

fn snapshot_of(heap: &mut Heap) -> Snapshot {
    let mut snapshot = Snapshot::new();
    heap.snapshot(&mut snapshot).unwrap();
    snapshot
}

fn build(builder: HeapBuilder) -> Heap {
    builder
        .pinned_capacity(PINNED_CAPACITY)
        .handle_seed(7)
        .build()
        .unwrap()
}

/// Plays in stages, then replays from the start of each, in a shuffled order.
fn replay_in_any_order(mut heap: Heap, seed: u64) {
    const STAGES: usize = 12;
    const STEPS: usize = 211;
    let (mut game, mut starts, mut outcomes) = (Game::new(seed), Vec::new(), Vec::new());
    for _ in 0..STAGES {
        starts.push((snapshot_of(&mut heap), game.clone(), game.addresses(&heap)));
        outcomes.push(game.play(&mut heap, STEPS));
    }
    let mut order: Vec<_> = (0..STAGES).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    for stage in order {
        let (snapshot, game, addresses) = &starts[stage];
        heap.rewind(snapshot).unwrap();
        game.assert_is_in(&heap);
        assert_eq!(game.addresses(&heap), *addresses);
        let mut game = game.clone();
        for first_time in outcomes[stage..].iter().take(3) {
            assert_same(first_time, &game.play(&mut heap, STEPS));
        }
        game.assert_is_in(&heap);
    }
}

#[test]
fn after_a_rewind_the_same_calls_give_the_same_handles_reports_and_refusals() {
    for (seed, settings) in (0..).zip(all_settings()) {
        replay_in_any_order(build(settings()), seed);
    }
}

#[test]
fn a_heap_on_a_lent_buffer_at_an_odd_address_rewinds() {
    static BUFFER: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    let buffer = Box::leak(Box::new_uninit_slice(1 << 20));
    // Keeps the buffer within the leak checker's reach.
    BUFFER.get_or_init(|| buffer.as_ptr().addr());
    replay_in_any_order(build(HeapBuilder::from_buffer(&mut buffer[3..])), 1);
}

#[test]
fn a_peer_that_rolls_back_stays_in_step_with_one_that_never_takes_a_snapshot() {
    for (seed, settings) in (100..).zip(all_settings()) {
        let (mut steady, mut rolling) = (build(settings()), build(settings()));
        let (mut game, mut snapshot) = (Game::new(seed), Snapshot::new());
        for frame in 0..40 {
            rolling.snapshot(&mut snapshot).unwrap();
            // A wrong guess at the other player's input.
            game.diverging(frame).play(&mut rolling, 80);
            rolling.rewind(&snapshot).unwrap();
            let outcomes = game.clone().play(&mut rolling, 37);
            assert_same(&game.play(&mut steady, 37), &outcomes);
        }
        game.assert_is_in(&rolling);
    }
}

#[test]
fn a_copy_in_pieces_goes_on_from_where_the_snapshot_found_it() {
    let mut heap = Heap::new(4 << 20).unwrap();
    let (hole, contents) = (
        heap.alloc(layout(2 << 20, 16)).unwrap(),
        pattern(1, 1 << 20),
    );
    let block = heap.insert_slice(&contents).unwrap();
    heap.free(hole).unwrap();
    let tick = |heap: &mut Heap| heap.defrag(Budget::bytes(256 << 10));
    let ticks_to_finish = |heap: &mut Heap| (1..99).find(|_| tick(heap).status == Status::Done);
    assert!(tick(&mut heap).bytes_moved > 0);
    let snapshot = snapshot_of(&mut heap);
    let ticks = ticks_to_finish(&mut heap).unwrap();

    heap[block].fill(0);
    heap.trim();
    heap.rewind(&snapshot).unwrap();
    assert_eq!(ticks_to_finish(&mut heap), Some(ticks));
    assert!(heap[block] == contents);
}

#[test]
fn an_elastic_heap_gets_back_the_pages_that_it_had_and_no_others() {
    let mut heap = Heap::elastic().build().unwrap();
    let small = snapshot_of(&mut heap);
    let contents = pattern(1, 8 << 20);
    let level = heap.insert_slice(&contents).unwrap();
    let large = snapshot_of(&mut heap);

    heap.rewind(&small).unwrap();
    assert!(heap.stats().footprint_bytes < 1 << 20);
    heap.rewind(&large).unwrap();
    assert!(heap[level] == contents);
}

#[test]
fn slots_that_trim_gave_back_return() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let handles: Vec<_> = (0..20_000_u32).map(|n| heap.insert(n).unwrap()).collect();
    let snapshot = snapshot_of(&mut heap);
    heap.clear().unwrap();
    assert!(heap.trim() > 20_000 * 24);
    heap.rewind(&snapshot).unwrap();
    heap.check().unwrap();
    assert!((0..).zip(handles).all(|(n, handle)| heap[handle] == n));
}

#[test]
fn a_warm_snapshot_and_a_rewind_never_call_the_global_allocator() {
    for settings in [Heap::builder(2 << 20), Heap::elastic()] {
        let (mut heap, mut snapshot) = (build(settings), Snapshot::new());
        for is_warm in [false, true] {
            let (start, mut game) = (snapshot_of(&mut heap), Game::new(3));
            for _ in 0..60 {
                let taking = asked_by(|| heap.snapshot(&mut snapshot).unwrap());
                game.clone().play(&mut heap, 20);
                assert_eq!(asked_by(|| heap.rewind(&snapshot).unwrap()).calls, 0);
                assert!(!is_warm || taking.calls == 0);
                game.play(&mut heap, 20);
            }
            heap.rewind(&start).unwrap();
        }
    }
}

#[test]
fn a_snapshot_takes_memory_for_the_blocks_and_not_for_the_holes() {
    for (block_bytes, hole_bytes) in [(64, 60_000), (4096 + 16, 4096 + 16)] {
        let mut heap = Heap::builder(32 << 20)
            .pinned_capacity(32 << 20)
            .build()
            .unwrap();
        let holes: Vec<_> = (0..400)
            .map(|_| {
                heap.alloc(layout(block_bytes, 16)).unwrap();
                heap.alloc(layout(hole_bytes, 16)).unwrap()
            })
            .collect();
        holes.into_iter().for_each(|hole| heap.free(hole).unwrap());
        let asked = asked_by(|| drop(snapshot_of(&mut heap)));
        assert!(
            asked.bytes < 400 * block_bytes * 3 / 2 + (200 << 10),
            "{asked:?}"
        );
    }
}

#[test]
fn a_snapshot_leaves_out_the_spare_room_of_lists_which_comes_back_usable() {
    let (mut random, mut small_snapshots) = (fastrand::Rng::with_seed(1), 0);
    for settings in all_settings() {
        let mut heap = settings().build().unwrap();
        let hole = heap.alloc(layout(100 << 10, 16)).unwrap();
        let long = heap.insert_slice(&pattern(1, 40 << 10)).unwrap();
        let mut lists = Vec::from_iter((0..80).map(|seed| {
            let (list, mut items) = (heap.insert_slice(&[]).unwrap(), pattern(seed, 2500));
            heap.extend_from_slice(list, &items).unwrap();
            items.truncate(random.usize(..300) / 10 * 9);
            heap.truncate(list, items.len()).unwrap();
            (list, items)
        }));
        lists.push((long, pattern(1, 40 << 10)));
        heap.free(hole).unwrap();
        heap.defrag(Budget::bytes(10 << 10));
        let (snapshot, used) = (snapshot_of(&mut heap), heap.stats().used_bytes);
        // A block with red zones is copied whole.
        let has_red_zones = used != 360 << 10;
        assert!(
            has_red_zones || snapshot.footprint_bytes() < used / 3,
            "{snapshot:?}"
        );
        small_snapshots += usize::from(!has_red_zones);

        heap.clear().unwrap();
        heap.insert_slice(&[0xAB_u8; 300 << 10]).unwrap();
        heap.rewind(&snapshot).unwrap();
        heap.check().unwrap();
        heap.compact();
        for (list, mut items) in lists {
            assert!(heap[list] == items);
            heap.extend_from_slice(list, &[7; 3000]).unwrap();
            items.extend([7; 3000]);
            assert!(heap[list] == items);
        }
        heap.check().unwrap();
    }
    assert_eq!(small_snapshots, 6, "the settings that have no debug checks");
}

#[test]
fn a_pin_refuses_both_calls_and_changes_nothing() {
    let mut heap = Heap::new(1024).unwrap();
    let block = heap.insert(1_u32).unwrap();
    let mut snapshot = snapshot_of(&mut heap);
    heap[block] = 2;
    heap.pin(block).unwrap();
    assert_eq!(heap.rewind(&snapshot), Err(Error::Pinned));
    assert_eq!(heap.snapshot(&mut snapshot), Err(Error::Pinned));
    assert_eq!(heap[block], 2);
    heap.unpin(block).unwrap();
    heap.rewind(&snapshot).unwrap();
    assert_eq!(heap[block], 1);
}

#[test]
fn an_empty_or_foreign_snapshot_is_refused_and_changes_nothing() {
    let (mut heap, mut twin) = (build(Heap::builder(1 << 20)), build(Heap::builder(1 << 20)));
    let (mut game, census) = (Game::new(1), Census::default());
    game.play(&mut heap, 300);
    game = Game::new(1);
    game.play(&mut twin, 300);
    let mut snapshot = snapshot_of(&mut twin);
    let values = [
        heap.insert(census.value()).unwrap(),
        twin.insert(census.value()).unwrap(),
    ];
    for snapshot in [&Snapshot::new(), &snapshot] {
        assert_eq!(heap.rewind(snapshot), Err(Error::InvalidSnapshot));
    }
    assert_eq!(census.alive(), 2);
    heap.free(values[0]).unwrap();
    twin.free(values[1]).unwrap();
    assert_same(
        &game.clone().play(&mut twin, 300),
        &game.play(&mut heap, 300),
    );

    // The buffer can go on to serve another heap.
    heap.snapshot(&mut snapshot).unwrap();
    assert_eq!(twin.rewind(&snapshot), Err(Error::InvalidSnapshot));
    heap.clear().unwrap();
    heap.rewind(&snapshot).unwrap();
    game.assert_is_in(&heap);
}

#[test]
fn a_value_that_must_not_exist_twice_is_refused_by_name() {
    /// It needs no drop, and is still not `Copy`.
    #[derive(Debug)]
    struct Token(#[expect(dead_code)] u8);

    let mut heap = Heap::new(1024).unwrap();
    let kept = heap.insert_str("kept").unwrap();
    let mut snapshot = snapshot_of(&mut heap);
    let token = heap.insert(Token(1)).unwrap();
    let refusal = heap.snapshot(&mut snapshot).unwrap_err();
    assert!(matches!(refusal, Error::NotRegistered { .. }));
    assert!(refusal.to_string().contains("Token"), "{refusal}");

    heap.free(kept).unwrap();
    heap.rewind(&snapshot).unwrap();
    assert!(heap.contains(kept) && !heap.contains(token));
    heap.snapshot(&mut snapshot).unwrap();
}

#[test]
fn registered_and_primitive_types_rewind() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    struct Padded(u8, &'static str, Option<u32>);

    let builder = with_types(Heap::builder(4096)).register_copy::<Padded>();
    let mut heap = builder.max_types(2).build().unwrap();
    let padded = heap.insert_slice(&[Padded(1, "one", None)]).unwrap();
    let ship = heap
        .insert(Ship {
            position: [1.0; 3],
            target: None,
        })
        .unwrap();
    heap[ship].target = Some(ship);
    let (flags, letter) = (
        heap.insert_slice(&[true]).unwrap(),
        heap.insert('é').unwrap(),
    );
    let raw = heap.alloc_uninit(layout(40, 8)).unwrap();
    let snapshot = snapshot_of(&mut heap);
    heap.clear().unwrap();
    heap.insert_slice(&[0xFF_u8; 4096]).unwrap();

    heap.rewind(&snapshot).unwrap();
    assert_eq!(heap[padded], [Padded(1, "one", None)]);
    assert_eq!(heap[ship].target, Some(ship));
    assert_eq!(
        (heap[flags][0], heap[letter], heap[raw].len()),
        (true, 'é', 40)
    );
}

#[test]
fn values_made_since_the_snapshot_are_dropped_once_even_if_one_panics() {
    let (mut heap, census) = (build(Heap::builder(4096)), Census::default());
    let number = heap.insert(1_u32).unwrap();
    let snapshot = snapshot_of(&mut heap);
    heap[number] = 2;
    heap.insert_pinned(census.value()).unwrap();
    heap.insert(census.value_with(Temper::PanicsOnDrop))
        .unwrap();
    heap.insert_slice(&[census.value(), census.value()])
        .unwrap();

    assert_eq!(panic_message(|| heap.rewind(&snapshot)), "drop panics");
    heap.check().unwrap();
    assert_eq!(heap[number], 2);
    heap.rewind(&snapshot).unwrap();
    assert_eq!((census.alive(), heap[number], heap.len()), (0, 1, 1));
}

#[test]
fn a_snapshot_can_go_to_another_thread() {
    fn assert_is_at_ease<T: Send + Sync + UnwindSafe + RefUnwindSafe>(_: &T) {}
    let mut heap = Heap::new(1024).unwrap();
    heap.insert(1_u8).unwrap();
    let snapshot = snapshot_of(&mut heap);
    assert_is_at_ease(&snapshot);
    assert!(format!("{snapshot:?}").starts_with("Snapshot { blocks: 1,"));
}
