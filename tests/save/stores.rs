//! Stores that are saved and rolled back together with their heap, or are left behind by it.

use bytemuck_derive::{CheckedBitPattern, NoUninit};
use reloc_heap::storage::{ComponentMap, Components, Id, StoreSnapshot, StoreSnapshotError};
use reloc_heap::{Budget, Error, Heap, HeapBuilder, RestoreError, SaveError, Snapshot};

use super::any_input::{directory_end, mend_checksums};
use super::counting::asked_by;
use crate::common::Census;
use crate::common::maps::{Entity, entities, map_of};

#[derive(Clone, Copy, Debug, PartialEq, NoUninit, CheckedBitPattern)]
#[bytemuck(crate = "super::types::with_derives")]
#[repr(C)]
struct Unit {
    initial: char,
    weapon: Option<Id<u16>>,
}

struct Game {
    heap: Heap,
    units: ComponentMap<Entity, Unit>,
    weapons: Components<u16>,
}

type Contents = (Vec<(Entity, Unit)>, Vec<(Id<u16>, u16)>);

fn with_types(builder: HeapBuilder) -> HeapBuilder {
    let builder = builder.register_component::<Unit>("unit");
    builder.register_component::<u16>("weapon")
}

pub fn builder() -> HeapBuilder {
    with_types(Heap::builder(1 << 20))
}

fn elastic() -> HeapBuilder {
    with_types(Heap::elastic().limit(64 << 20))
}

impl Game {
    fn on(heap: Heap) -> Self {
        let (units, weapons) = Default::default();
        Self {
            heap,
            units,
            weapons,
        }
    }

    /// Odd seeds mostly add, and even ones mostly remove. Low keys are used most.
    fn play(&mut self, keys: &[Entity], seed: u64) -> Contents {
        let (heap, units, weapons) = (&mut self.heap, &mut self.units, &mut self.weapons);
        let mut random = fastrand::Rng::with_seed(seed);
        for step in 0..2 * keys.len() {
            let key = keys[random.usize(..keys.len()).min(random.usize(..keys.len()))];
            if let Some(unit) = units.remove(heap, key) {
                weapons.remove(heap, unit.weapon.unwrap()).unwrap();
            }
            if (random.u8(..8) == 0) == seed.is_multiple_of(2) {
                let weapon = Some(weapons.insert(heap, random.u16(..)).unwrap());
                let initial = 'Z';
                units.insert(heap, key, Unit { initial, weapon }).unwrap();
            }
            if step % 100 == 0 {
                heap.defrag(Budget::bytes(1000));
            }
        }
        self.contents()
    }

    fn contents(&self) -> Contents {
        let units = self.units.iter(&self.heap).map(|(key, &unit)| (key, unit));
        let weapons = self.weapons.iter(&self.heap).map(|(id, &kind)| (id, kind));
        (units.collect(), weapons.collect())
    }

    fn snapshot_stores(&self) -> [StoreSnapshot; 2] {
        let [mut units, mut weapons] = Default::default();
        self.units.snapshot(&self.heap, &mut units).unwrap();
        self.weapons.snapshot(&self.heap, &mut weapons).unwrap();
        [units, weapons]
    }

    fn snapshot(&mut self) -> (Snapshot, [StoreSnapshot; 2]) {
        let mut heap = Snapshot::new();
        self.heap.snapshot(&mut heap).unwrap();
        (heap, self.snapshot_stores())
    }

    fn rewind_stores(
        &mut self,
        [units, weapons]: &[StoreSnapshot; 2],
    ) -> [Result<(), StoreSnapshotError>; 2] {
        [
            self.units.rewind(&mut self.heap, units),
            self.weapons.rewind(&mut self.heap, weapons),
        ]
    }

    fn save(&mut self) -> Vec<u8> {
        let mut file = Vec::new();
        self.heap.save_with_stores(&mut file).unwrap();
        file
    }

    /// Goes through every way into both stores, whatever they hold.
    fn exercise(&mut self, keys: &[Entity]) {
        let (units, weapons) = self.contents();
        assert_eq!(
            (units.len(), weapons.len()),
            (self.units.len(), self.weapons.len())
        );
        assert!(
            units
                .iter()
                .all(|(_, unit)| char::from_u32(unit.initial.into()).is_some())
        );
        for (id, weapon) in weapons {
            self.weapons.insert(&mut self.heap, 0).unwrap();
            assert_eq!(self.weapons.remove(&mut self.heap, id), Ok(weapon));
        }
        let unit = Unit {
            initial: 'a',
            weapon: None,
        };
        (keys.iter()).for_each(|&key| _ = self.units.insert(&mut self.heap, key, unit).unwrap());
        self.units.retain(&mut self.heap, |_, _| false).unwrap();
        self.heap.check().unwrap();
    }
}

fn played(keys: &[Entity]) -> Game {
    let mut game = Game::on(builder().build().unwrap());
    game.play(keys, 1);
    game
}

#[test]
fn rewound_stores_replay_to_the_same_ids_from_any_frame() {
    replay_from_any_frame(builder());
    replay_from_any_frame(elastic());
}

fn replay_from_any_frame(builder: HeapBuilder) {
    let (keys, seeds) = (entities(3000), [2, 4, 3, 6, 5, 7]);
    let mut game = Game::on(builder.build().unwrap());
    game.play(&keys, 1);
    let frames = seeds.map(|seed| (game.snapshot(), game.contents(), game.play(&keys, seed)));
    for frame in [3, 0, 5, 5, 2, 1, 4] {
        let ((heap, stores), before, after) = &frames[frame];
        game.heap.rewind(heap).unwrap();
        assert_eq!(game.rewind_stores(stores), [Ok(()); 2]);
        assert!(game.contents() == *before && game.play(&keys, seeds[frame]) == *after);
    }
    let Game { mut heap, .. } = { game };
    heap.compact();
    assert!(heap.is_empty());
}

#[test]
fn saved_stores_go_on_in_another_heap_with_the_same_ids() {
    let keys = entities(3000);
    let mut game = played(&keys);
    for (seed, builder) in [(2, builder()), (4, elastic()), (3, builder())] {
        let stores = game
            .snapshot_stores()
            .map(|store| store.as_bytes().to_vec().into());
        let mut loaded = Game::on(builder.restore(&game.save()[..]).unwrap());
        assert_eq!(loaded.rewind_stores(&stores), [Ok(()); 2]);
        assert!(loaded.contents() == game.contents());
        assert!(loaded.play(&keys, seed).0 == game.play(&keys, seed).0);
    }
}

#[test]
fn store_that_was_left_behind_never_reaches_the_blocks_that_now_have_its_handles() {
    let (mut heap, keys, census) = (builder().build().unwrap(), entities(100), Census::default());
    let fill = |heap: &mut Heap| {
        let mut store = Components::new();
        let id = store.insert(heap, census.value()).unwrap();
        (
            map_of(heap, keys.iter().map(|&key| (key, census.value()))),
            store,
            id,
        )
    };
    let mut snapshot = Snapshot::new();
    heap.snapshot(&mut snapshot).unwrap();
    let mut left_behind = [(); 3].map(|()| {
        let stores = fill(&mut heap);
        assert!(stores.0.contains_key(&heap, keys[0]) && stores.1.get(&heap, stores.2).is_some());
        heap.rewind(&snapshot).unwrap();
        stores
    });
    drop(fill(&mut heap));
    heap.rewind(&snapshot).unwrap();
    assert_eq!(census.alive(), 0);

    let successor = fill(&mut heap);
    let (map, store, id) = &mut left_behind[0];
    assert!(map.get_mut(&heap, keys[0]).is_none() && store.get(&heap, *id).is_none());
    assert!(map.remove(&mut heap, keys[0]).is_none() && store.remove(&mut heap, *id).is_err());
    assert_eq!(map.iter(&heap).count() + store.iter(&heap).count(), 0);
    let refused = map
        .insert(&mut heap, keys[0], census.value())
        .unwrap_err()
        .error;
    assert_eq!(refused, Error::InvalidHandle);
    assert_eq!([map.clear(&mut heap), store.clear(&mut heap)], [Ok(()); 2]);
    drop(left_behind);
    heap.compact();
    assert_eq!(
        (successor.0.values(&heap).count(), census.alive()),
        (100, 101)
    );
}

#[test]
fn no_second_store_takes_over_the_same_blocks() {
    let mut game = played(&entities(300));
    let ((heap, stores), before) = (game.snapshot(), game.contents());
    assert_eq!(
        game.rewind_stores(&stores),
        [Err(StoreSnapshotError::InUse); 2]
    );
    assert!(game.contents() == before);

    game.heap.rewind(&heap).unwrap();
    let mut other_type = ComponentMap::<Entity, u16>::new();
    assert_eq!(
        other_type.rewind(&mut game.heap, &stores[0]),
        Err(StoreSnapshotError::Mismatch)
    );
    assert_eq!(
        other_type.rewind(&mut game.heap, &stores[1]),
        Err(StoreSnapshotError::Unreadable)
    );
    assert_eq!(game.rewind_stores(&stores), [Ok(()); 2]);
    let mut twin = ComponentMap::<Entity, Unit>::new();
    assert_eq!(
        twin.rewind(&mut game.heap, &stores[0]),
        Err(StoreSnapshotError::InUse)
    );
    drop(twin);
    game.heap.compact();
    assert!(game.contents() == before);
}

#[test]
fn values_with_padding_are_rewound_but_not_saved_and_others_are_neither() {
    let builder = Heap::builder(1 << 20).register_copy_component::<(u8, &str)>();
    let (mut heap, key) = (builder.build().unwrap(), entities(1)[0]);
    let mut map = map_of(&mut heap, [(key, (1_u8, "one"))]);
    let (mut of_heap, mut of_map) = Default::default();
    heap.snapshot(&mut of_heap).unwrap();
    map.snapshot(&heap, &mut of_map).unwrap();
    map.clear(&mut heap).unwrap();
    heap.rewind(&of_heap).unwrap();
    map.rewind(&mut heap, &of_map).unwrap();
    assert_eq!(map.get(&heap, key), Some(&(1, "one")));
    assert!(
        heap.save_with_stores(Vec::new())
            .unwrap_err()
            .to_string()
            .contains("(u8, &str)")
    );

    let _names = map_of(&mut heap, [(key, String::new())]);
    assert!(
        heap.snapshot(&mut of_heap)
            .unwrap_err()
            .to_string()
            .contains("String")
    );
}

#[test]
fn refusal_names_the_values_of_a_store_and_the_call_that_registers_them() {
    struct Stranger;
    let names_it_alone = |refusal: &str| refusal.contains("Stranger") && !refusal.contains('<');
    let [mut with_store, mut with_map] = [(); 2].map(|()| Heap::new(1 << 20).unwrap());
    let mut store = Components::new();
    assert!(store.insert(&mut with_store, Stranger).is_ok());
    let _map = map_of(&mut with_map, [(entities(1)[0], Stranger)]);
    for mut heap in [with_store, with_map] {
        let saving = heap.save_with_stores(Vec::new()).unwrap_err().to_string();
        assert!(names_it_alone(&saving) && saving.contains("register_component"));
        let taking = heap.snapshot(&mut Snapshot::new()).unwrap_err().to_string();
        assert!(names_it_alone(&taking) && taking.contains("register_copy_component"));
    }

    let builder = Heap::builder(1 << 20).register_component::<u32>("health");
    let clash = builder.register_component::<f32>("health").build();
    let clash = clash.unwrap_err().to_string();
    assert!(
        clash.starts_with("f32 is") && clash.contains("as u32;"),
        "{clash}"
    );
}

#[test]
fn restore_names_the_component_that_is_missing_or_has_changed() {
    const NAME: &str = "points of health (full)";
    let builder = || Heap::builder(1 << 20);
    let mut heap = builder().register_component::<u32>(NAME).build().unwrap();
    let (mut store, mut file) = (Components::new(), Vec::new());
    store.insert(&mut heap, 1_u32).unwrap();
    heap.save_with_stores(&mut file).unwrap();

    let missing = builder().restore(&file[..]).unwrap_err();
    assert!(matches!(missing, RestoreError::UnknownType { name, .. } if name == NAME));
    let changed = builder().register_component::<u64>(NAME).restore(&file[..]);
    let Err(RestoreError::ChangedType {
        saved_size, size, ..
    }) = changed
    else {
        panic!("{changed:?}");
    };
    assert_eq!((saved_size, size), (4, 8));
}

#[test]
fn shared_heap_is_not_saved_while_a_view_could_write() {
    let (mut game, mut file) = (played(&entities(10)), Vec::new());
    let _view = game.units.view_mut(&game.heap);
    let refusal = game.heap.save(&mut file).unwrap_err();
    assert!(matches!(refusal, SaveError::HasStores) && file.is_empty());
    assert!(refusal.to_string().contains("save_with_stores"));
}

#[test]
fn warm_rollback_of_stores_does_not_call_the_global_allocator() {
    let keys = entities(3000);
    let mut game = played(&keys);
    let (mut heap, mut stores) = game.snapshot();
    for seed in [2, 3, 4] {
        let taking = asked_by(|| {
            game.heap.snapshot(&mut heap).unwrap();
            game.units.snapshot(&game.heap, &mut stores[0]).unwrap();
            game.weapons.snapshot(&game.heap, &mut stores[1]).unwrap();
        });
        game.play(&keys, seed);
        let rewinding = asked_by(|| {
            game.heap.rewind(&heap).unwrap();
            assert_eq!(game.rewind_stores(&stores), [Ok(()); 2]);
        });
        assert_eq!((taking.calls, rewinding.calls), (0, 0));
    }
}

#[test]
fn file_with_values_of_another_size_or_alignment_is_refused() {
    let file = played(&entities(10)).save();
    let wider = Heap::builder(1 << 20).register_component::<Unit>("unit");
    let less_aligned = Heap::builder(1 << 20).register_component::<[u8; 12]>("unit");
    for (builder, cause) in [
        (
            wider.register_component::<u32>("weapon"),
            "\"weapon\" was saved with a size of 2 B",
        ),
        (
            less_aligned.register_component::<u16>("weapon"),
            "aligned to 4",
        ),
    ] {
        let refusal = builder.restore(&file[..]).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

/// The changes hit the blocks' counts and regions, and all of their contents.
#[test]
fn changed_file_with_right_checksums_is_refused_or_gives_stores_that_work() {
    let keys = entities(1100);
    let mut game = Game::on(builder().build().unwrap());
    let sparse: Vec<_> = keys.iter().copied().step_by(23).collect();
    game.play(&[&sparse, &keys[1024..1070]].concat(), 1);
    let (file, stores) = (game.save(), game.snapshot_stores());
    let blocks_start = directory_end(&file).unwrap() - 16 * game.heap.len();
    let mut outcomes = [0; 3];
    for at in blocks_start..file.len() {
        let (mut changed, bit) = (file.clone(), if at % 2 == 1 { 0 } else { at / 2 % 8 });
        changed[at] ^= 1 << bit;
        mend_checksums(&mut changed);
        let settings = with_types(Heap::builder(64 << 10).pinned_capacity(32 << 10));
        let Ok(mut loaded) = settings.restore(&changed[..]).map(Game::on) else {
            outcomes[0] += 1;
            continue;
        };
        let is_accepted = loaded.rewind_stores(&stores) == [Ok(()); 2];
        outcomes[1 + usize::from(is_accepted)] += 1;
        loaded.exercise(&sparse[..8]);
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}

/// The file holds a heap, and then the snapshots of three stores, each after its length in one byte.
/// Both maps have a direct page and a packed one, and the slots of the weapons are packed.
#[test]
#[cfg(target_endian = "little")]
fn stores_of_version_1_open_with_their_keys_and_ids() {
    open_fixture_with(<[u8]>::to_vec);
}

#[test]
#[cfg(target_endian = "little")]
fn snapshots_of_version_2_open_with_their_keys_and_ids() {
    open_fixture_with(|version_1| {
        with_checksum(&[&version_1[..7], b"2", &version_1[8..]].concat())
    });
}

fn with_checksum(words: &[u8]) -> Vec<u8> {
    [words, &u64::from(crc32fast::hash(words)).to_le_bytes()].concat()
}

#[cfg(target_endian = "little")]
fn open_fixture_with(convert_snapshot: fn(&[u8]) -> Vec<u8>) {
    let mut file = &include_bytes!("../fixtures/version-1-stores.heap")[..];
    let mut game = Game::on(builder().restore(&mut file).unwrap());
    let [units, weapons, levels] = [(); 3].map(|()| {
        let len = usize::from(*file.split_off_first().unwrap());
        StoreSnapshot::from(convert_snapshot(file.split_off(..len).unwrap()))
    });
    assert_eq!(game.rewind_stores(&[units, weapons]), [Ok(()); 2]);
    let mut map = ComponentMap::<Entity, u16>::new();
    map.rewind(&mut game.heap, &levels).unwrap();

    let keys = entities(2000);
    let numbers = || (0..10).chain((1100..2000).step_by(45));
    let expected = || numbers().map(|n| (keys[usize::from(n)], n));
    assert!(
        map.iter(&game.heap)
            .map(|(key, &n)| (key, n))
            .eq(expected())
    );
    let weapons = game.weapons.view(&game.heap);
    let armed =
        (game.units.iter(&game.heap)).map(|(key, unit)| (key, weapons[unit.weapon.unwrap()]));
    assert!(armed.eq(expected()));
    game.exercise(&keys);
}

#[test]
fn damaged_snapshot_of_a_store_is_refused_as_such_and_nothing_is_lost() {
    let keys = entities(1200);
    let mut game = played(&keys);
    game.play(&keys, 2);
    let ((heap, stores), before) = (game.snapshot(), game.contents());
    for (which, store) in stores.iter().enumerate() {
        let whole = store.as_bytes();
        // Every value of every byte, since one of them is the version that has no checksum.
        let changed = (0..whole.len()).flat_map(|at| {
            (1..=u8::MAX)
                .map(move |mask| [&whole[..at], &[whole[at] ^ mask], &whole[at + 1..]].concat())
        });
        let cut = (0..whole.len()).map(|len| whole[..len].to_vec());
        game.heap.rewind(&heap).unwrap();
        for bytes in changed.chain(cut).chain([[whole, &[0; 8]].concat()]) {
            let mut damaged: [StoreSnapshot; 2] = Default::default();
            damaged[which] = bytes.into();
            let refusal = game.rewind_stores(&damaged)[which];
            assert_eq!(refusal, Err(StoreSnapshotError::Unreadable));
        }
        assert_eq!(game.rewind_stores(&stores), [Ok(()); 2]);
        assert!(game.contents() == before);
    }
}

#[test]
fn changed_snapshot_with_the_right_checksum_is_refused_or_gives_a_store_that_works() {
    let keys = entities(1200);
    let mut game = played(&keys);
    game.play(&keys, 2);
    let ((heap, stores), before) = (game.snapshot(), game.contents());
    for (which, store) in stores.iter().enumerate() {
        let (words, _) = store.as_bytes().split_last_chunk::<8>().unwrap();
        assert_eq!(with_checksum(words), store.as_bytes());
        for bit in (0..8 * words.len()).step_by(3) {
            let (mut bytes, mut damaged) = (words.to_vec(), stores.clone());
            bytes[bit / 8] ^= 1 << (bit % 8);
            damaged[which] = with_checksum(&bytes).into();
            game.heap.rewind(&heap).unwrap();
            if game.rewind_stores(&damaged)[which].is_ok() {
                game.exercise(&keys[..50]);
            } else {
                assert_eq!(game.rewind_stores(&stores)[which], Ok(()));
                assert!(game.contents() == before);
            }
        }
    }
}
