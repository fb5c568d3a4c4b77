//! Handles follow from the seed and from the allocations, resizes and frees alone.

use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use reloc_heap::{Budget, Goal, Handle, Heap, HeapBuilder};

use crate::common::layout;
use crate::common::seeded;

/// More than the calls ever allocate, so that no heap runs out of slots.
const MAX_BLOCKS: usize = 1 << 15;

/// What both heaps are asked. A `place` wraps around the live blocks.
#[derive(Clone, Copy, Debug)]
enum Call {
    Alloc {
        count: usize,
        size: usize,
        align: usize,
    },
    Free {
        count: usize,
        place: usize,
        stride: usize,
    },
    Resize {
        place: usize,
        size: usize,
    },
}

/// What only one of them does.
#[derive(Clone, Copy, Debug)]
enum Upkeep {
    Nothing,
    Ticks(usize, Budget),
    Compact,
    Trim,
}

#[derive(Clone, Copy, Debug)]
struct Settings {
    goal: Goal,
    /// So many times the peak, or else elastic.
    capacity: Option<usize>,
}

type Step = (Call, [Upkeep; 2]);

fn step() -> impl Strategy<Value = Step> {
    // A few sizes recur, so that freed slots are found again by their length.
    let size = || prop_oneof![4 => (0..5_usize).prop_map(|units| 16 * units), 2 => 0..600_usize, 1 => 0..6000_usize];
    // Runs fill and empty whole pages of slots.
    let count = || prop_oneof![3 => 1..4_usize, 1 => 1..200_usize];
    let align = prop_oneof![7 => Just(16), 1 => Just(256)];
    let call = prop_oneof![
        3 => (count(), size(), align).prop_map(|(count, size, align)| Call::Alloc { count, size, align }),
        3 => (count(), 0..1000_usize, 0..3_usize).prop_map(|(count, place, stride)| Call::Free { count, place, stride }),
        1 => (0..1000_usize, size()).prop_map(|(place, size)| Call::Resize { place, size }),
    ];
    (call, [upkeep(), upkeep()])
}

fn upkeep() -> impl Strategy<Value = Upkeep> {
    let budget = prop_oneof![
        (0..8192_usize).prop_map(Budget::bytes),
        (1..20_000_u64).prop_map(|nanos| Budget::time(Duration::from_nanos(nanos))),
    ];
    // An elastic heap gives pages back only after dozens of ticks.
    let count = prop_oneof![7 => Just(1), 1 => Just(70)];
    prop_oneof![
        6 => Just(Upkeep::Nothing),
        4 => (count, budget).prop_map(|(count, budget)| Upkeep::Ticks(count, budget)),
        1 => Just(Upkeep::Compact),
        1 => Just(Upkeep::Trim),
    ]
}

fn settings() -> impl Strategy<Value = Settings> {
    let goal = proptest::sample::select(&crate::common::GOALS[..]);
    let capacity = prop_oneof![Just(None), Just(Some(1)), Just(Some(4))];
    (goal, capacity).prop_map(|(goal, capacity)| Settings { goal, capacity })
}

struct Player {
    heap: Heap,
    live: Vec<Handle<[u8]>>,
}

impl Player {
    fn new(builder: HeapBuilder, seed: u32) -> Self {
        let heap = builder.handle_seed(seed).build().unwrap();
        let live = Vec::new();
        Self { heap, live }
    }

    fn call(&mut self, call: Call) {
        let Self { heap, live } = self;
        match call {
            Call::Alloc { count, size, align } => {
                live.extend((0..count).map(|_| heap.alloc(layout(size, align)).unwrap()));
            }
            Call::Free {
                count,
                place,
                stride,
            } => {
                for freed in 0..count.min(live.len()) {
                    let block = live.remove((place + freed * stride) % live.len());
                    heap.free(block).unwrap();
                }
            }
            Call::Resize { .. } if live.is_empty() => {}
            Call::Resize { place, size } => heap.resize(live[place % live.len()], size, 0).unwrap(),
        }
    }

    fn keep_up(&mut self, upkeep: Upkeep) {
        match upkeep {
            Upkeep::Nothing => {}
            Upkeep::Ticks(count, budget) => (0..count).for_each(|_| _ = self.heap.defrag(budget)),
            Upkeep::Compact => _ = self.heap.compact(),
            Upkeep::Trim => _ = self.heap.trim(),
        }
    }
}

/// A capacity that refuses none of the calls, wherever the padding falls.
fn peak(steps: &[Step]) -> usize {
    let (mut player, mut padding) = (Player::new(Heap::elastic(), 0), 0);
    for &(call, _) in steps {
        player.call(call);
        if let Call::Alloc { count, align, .. } = call {
            padding += count * (align - 16);
        }
    }
    player.heap.stats().peak_used_bytes + padding + 256
}

/// The second heap is saved and restored before the step `restored_at`.
fn assert_same_handles(
    seed: u32,
    settings: [Settings; 2],
    steps: &[Step],
    restored_at: Option<usize>,
) {
    let peak = peak(steps);
    let builder = |Settings { goal, capacity }| match capacity {
        Some(times) => Heap::builder(times * peak)
            .max_blocks(times * MAX_BLOCKS)
            .goal(goal),
        None => Heap::elastic().goal(goal),
    };
    let mut players = settings.map(|settings| Player::new(builder(settings), seed));
    for (number, &(call, upkeeps)) in steps.iter().enumerate() {
        if restored_at == Some(number) {
            let mut file = Vec::new();
            players[1].heap.save(&mut file).unwrap();
            players[1].heap = builder(settings[1]).restore(&file[..]).unwrap();
        }
        for (player, upkeep) in players.iter_mut().zip(upkeeps) {
            player.call(call);
            player.keep_up(upkeep);
        }
        let mut pairs = players[0].live.iter().zip(&players[1].live);
        let difference = pairs.find(|(first, second)| first != second);
        assert_eq!(difference, None, "at step {number}");
    }
    for player in players {
        player.heap.check().unwrap();
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn same_calls_give_the_same_handles_whatever_the_ticks_goals_and_capacities(
        seed: u32,
        settings in [settings(), settings()],
        steps in vec(step(), 1..120),
    ) {
        assert_same_handles(seed, settings, &steps, None);
    }

    #[test]
    fn restored_heap_gives_the_same_handles_as_one_that_was_never_saved(
        seed: u32,
        settings in [settings(), settings()],
        steps in vec(step(), 1..120),
        restored_at: prop::sample::Index,
    ) {
        assert_same_handles(seed, settings, &steps, Some(restored_at.index(steps.len())));
    }
}
