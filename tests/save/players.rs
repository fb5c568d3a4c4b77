//! The same calls give the same bits. One player only makes the calls. The other also ticks, reads,
//! compacts, trims, takes snapshots, rewinds and replays, and goes through files.

use std::hint::black_box;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use reloc_heap::storage::{ComponentMap, Components, Id};
use reloc_heap::{Budget, Handle, Heap, HeapBuilder, Snapshot};

use crate::common::seeded;

/// An entity is a list on the heap.
type Entity = Handle<[u32]>;
type Wide = [u64; 24];

/// Each is made so many times. A `place` wraps around what is there.
#[derive(Clone, Copy, Debug)]
enum Call {
    Spawn {
        len: usize,
    },
    Despawn {
        place: usize,
    },
    Push {
        place: usize,
    },
    Truncate {
        place: usize,
        len: usize,
    },
    Insert {
        store: usize,
    },
    Remove {
        store: usize,
        place: usize,
    },
    /// Drops the stores with no name, and starts new ones.
    Replace,
    ClearAll,
}

#[derive(Clone, Copy, Debug)]
enum Extra {
    Nothing,
    Ticks(usize, Budget),
    Read,
    Compact,
    Trim,
    Snapshot,
    /// Goes back to one of the snapshots, guesses wrongly, goes back again and replays.
    RollBack(usize),
    Save,
    Join,
}

type Step = (Call, usize, [Extra; 2]);

fn step() -> impl Strategy<Value = Step> {
    let (place, store) = (|| 0..1000_usize, || 0..2_usize);
    let len = || prop_oneof![3 => 0..20_usize, 1 => 0..400_usize];
    let call = prop_oneof![
        12 => len().prop_map(|len| Call::Spawn { len }),
        8 => place().prop_map(|place| Call::Despawn { place }),
        8 => place().prop_map(|place| Call::Push { place }),
        4 => (place(), len()).prop_map(|(place, len)| Call::Truncate { place, len }),
        12 => store().prop_map(|store| Call::Insert { store }),
        10 => (store(), place()).prop_map(|(store, place)| Call::Remove { store, place }),
        6 => Just(Call::Replace),
        1 => Just(Call::ClearAll),
    ];
    let times = prop_oneof![2 => 1..4_usize, 2 => 1..80_usize, 1 => 1..700_usize];
    (call, times, [extra(), extra()])
}

fn extra() -> impl Strategy<Value = Extra> {
    let budget = prop_oneof![
        (0..8192_usize).prop_map(Budget::bytes),
        (1..20_000_u64).prop_map(|nanos| Budget::time(Duration::from_nanos(nanos))),
    ];
    let count = prop_oneof![7 => 1..4_usize, 1 => Just(70)];
    prop_oneof![
        4 => Just(Extra::Nothing),
        6 => (count, budget).prop_map(|(count, budget)| Extra::Ticks(count, budget)),
        2 => Just(Extra::Read),
        1 => Just(Extra::Compact),
        1 => Just(Extra::Trim),
        2 => Just(Extra::Snapshot),
        1 => (0..3_usize).prop_map(Extra::RollBack),
        1 => Just(Extra::Save),
        1 => Just(Extra::Join),
    ]
}

/// What a game keeps outside its heap, and copies with each snapshot.
#[derive(Clone, Debug, Default, PartialEq)]
struct Names {
    entities: Vec<Entity>,
    ids: [Vec<Id<Wide>>; 2],
}

/// The first store of each kind has a name, and the second has none.
struct Player {
    heap: Heap,
    maps: [ComponentMap<Entity, u32>; 2],
    stores: [Components<Wide>; 2],
    names: Names,
}

type Contents<'a> = (
    Vec<(Entity, &'a [u32])>,
    [Vec<(Entity, &'a u32)>; 2],
    [Vec<(Id<Wide>, &'a Wide)>; 2],
);

impl Player {
    fn on(mut heap: Heap, names: Names) -> Self {
        let maps = [
            ComponentMap::open(&mut heap, "map").unwrap(),
            ComponentMap::new(),
        ];
        let stores = [
            Components::open(&mut heap, "store").unwrap(),
            Components::new(),
        ];
        Self {
            heap,
            maps,
            stores,
            names,
        }
    }

    /// Finds the stores with no name, where a file or a rewind has brought back any.
    fn find_unnamed(&mut self, has: [bool; 2]) {
        let heap = &mut self.heap;
        self.maps[1] = ComponentMap::new();
        self.stores[1] = Components::new();
        if has[0] {
            self.maps[1] = ComponentMap::open(heap, "number").unwrap();
        }
        if has[1] {
            self.stores[1] = Components::open(heap, "wide").unwrap();
        }
    }

    fn call(&mut self, call: Call, round: usize) {
        let Self {
            heap,
            maps,
            stores,
            names: Names { entities, ids },
        } = self;
        let entity_at = |place: usize| entities.get(place % entities.len().max(1)).copied();
        match call {
            Call::Spawn { len } => {
                let entity = heap.insert_slice(&vec![round as u32; len]).unwrap();
                maps[round % 2].insert(heap, entity, len as u32).unwrap();
                entities.push(entity);
            }
            Call::Despawn { place } if !entities.is_empty() => {
                let entity = entities.swap_remove(place * round % entities.len());
                maps.iter_mut().for_each(|map| _ = map.remove(heap, entity));
                heap.free(entity).unwrap();
            }
            Call::Push { place } => {
                entity_at(place + round % 3).inspect(|&it| heap.push(it, round as u32).unwrap());
            }
            Call::Truncate { place, len } => {
                entity_at(place + round).inspect(|&it| heap.truncate(it, len).unwrap());
            }
            Call::Insert { store } => {
                ids[store].push(stores[store].insert(heap, [round as u64; _]).unwrap());
            }
            Call::Remove { store, place } if !ids[store].is_empty() => {
                let id = ids[store].swap_remove(place * round % ids[store].len());
                stores[store].remove(heap, id).unwrap();
            }
            Call::Replace if round == 0 => (maps[1], stores[1], ids[1]) = Default::default(),
            Call::ClearAll if round == 0 => {
                heap.clear().unwrap();
                maps.iter_mut().for_each(|map| map.clear(heap).unwrap());
                stores.iter_mut().for_each(|it| it.clear(heap).unwrap());
                self.names = Names::default();
            }
            _ => {}
        }
    }

    fn play(&mut self, &(call, times, _): &Step) {
        (0..times).for_each(|round| self.call(call, round));
    }

    fn contents(&self) -> Contents<'_> {
        let maps = (self.maps.each_ref()).map(|map| map.iter(&self.heap).collect());
        let stores = (self.stores.each_ref()).map(|it| it.iter(&self.heap).collect());
        (self.heap.iter().collect(), maps, stores)
    }

    fn save(&mut self) -> Vec<u8> {
        let mut file = Vec::new();
        self.heap.save_with_stores(&mut file).unwrap();
        file
    }
}

/// Whether each store with no name has had a value, after these steps.
fn has_unnamed(steps: &[Step]) -> [bool; 2] {
    let since = steps
        .iter()
        .rev()
        .take_while(|it| !matches!(it.0, Call::Replace));
    [
        (since.clone()).any(|it| matches!(it, (Call::Spawn { .. }, 2.., _))),
        (since.clone()).any(|it| matches!(it.0, Call::Insert { store: 1 })),
    ]
}

fn assert_same_bits(seed: u32, is_elastic: bool, steps: &[Step]) {
    let with_types = |builder: HeapBuilder| {
        (builder
            .handle_seed(seed)
            .register_component::<u32>("number"))
        .register_component::<Wide>("wide")
    };
    let fixed = || with_types(Heap::builder(64 << 20));
    let settings = || {
        if is_elastic {
            with_types(Heap::elastic())
        } else {
            fixed()
        }
    };
    let [mut plain, mut busy] =
        [fixed(), settings()].map(|it| Player::on(it.build().unwrap(), Names::default()));
    // Each with the number of steps before it.
    let mut snapshots = Vec::<(Snapshot, Names, usize)>::new();
    for (step, done) in steps.iter().zip(1..) {
        plain.play(step);
        busy.play(step);
        for extra in step.2 {
            match extra {
                Extra::Nothing => {}
                Extra::Ticks(count, budget) => {
                    (0..count).for_each(|_| _ = busy.heap.defrag(budget))
                }
                Extra::Read => _ = black_box(busy.contents()),
                Extra::Compact => _ = busy.heap.compact(),
                Extra::Trim => _ = busy.heap.trim(),
                Extra::Snapshot => {
                    let oldest = (snapshots.len() == 3).then(|| snapshots.remove(0).0);
                    let mut snapshot = oldest.unwrap_or_default();
                    busy.heap.snapshot(&mut snapshot).unwrap();
                    snapshots.push((snapshot, busy.names.clone(), done));
                }
                Extra::RollBack(which) if which < snapshots.len() => {
                    // The later ones are of the past that is being replaced.
                    snapshots.truncate(which + 1);
                    let (snapshot, names, then) = &snapshots[which];
                    let guess = &steps[..steps.len().min(2)];
                    let mut since = &steps[*then..done];
                    for next in [guess, since] {
                        let was_replaced = since.iter().any(|it| matches!(it.0, Call::Replace));
                        busy.heap.rewind(snapshot).unwrap();
                        busy.names = names.clone();
                        if was_replaced {
                            busy.find_unnamed(has_unnamed(&steps[..*then]));
                        }
                        next.iter().for_each(|step| busy.play(step));
                        since = next;
                    }
                }
                Extra::RollBack(_) => {}
                Extra::Save => _ = busy.save(),
                Extra::Join => {
                    busy = Player::on(settings().restore(&busy.save()[..]).unwrap(), busy.names);
                    busy.find_unnamed(has_unnamed(&steps[..done]));
                    snapshots.clear();
                }
            }
        }
        assert!(plain.names == busy.names, "after {done} steps");
    }
    assert!(plain.contents() == busy.contents());
    busy.heap.check().unwrap();
    plain.heap.compact();
    busy.heap.compact();
    let figures = |it: &Player| {
        (
            it.heap.len(),
            it.heap.stats().used_bytes,
            it.stores[1].len(),
        )
    };
    assert_eq!(figures(&plain), figures(&busy));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn players_get_the_same_handles_ids_values_and_order(
        seed: u32,
        is_elastic: bool,
        steps in vec(step(), 1..50),
    ) {
        assert_same_bits(seed, is_elastic, &steps);
    }
}
