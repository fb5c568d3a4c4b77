//! The component stores, whose lists of blocks and snapshots are on the global allocator.

use reloc_heap::storage::{ComponentMap, Components, Id, StoreSnapshot, StoreSnapshotError};
use reloc_heap::{Error, Heap, Snapshot};
use slotmap::KeyData;

use super::allocator::asked_by;
use super::driver::{assert_system_memory, at_each_refusal, without_allocating};
use crate::common::Census;
use crate::common::maps::{Entity, entities, map_of};

type Value = [u32; 32];
const VALUES: u32 = 3000;

fn new_heap() -> Heap {
    let builder = Heap::builder(4 << 20).register_component::<Value>("value");
    builder.build().unwrap()
}

/// A heap that has had a store.
fn used_heap() -> Heap {
    let mut heap = new_heap();
    (map_of(&mut heap, [(key(0), ())]).clear(&mut heap)).unwrap();
    heap
}

fn key_at(index: u32) -> Entity {
    KeyData::from_ffi(1 << 32 | u64::from(index)).into()
}

/// Most are near each other, and every fiftieth is far from all others.
fn key(n: u32) -> Entity {
    key_at(if n % 50 == 49 { n << 20 } else { n * 3 })
}

/// Both kinds of store, in which `[n; 32]` is under `key(n)` and `ids[n]`.
struct World {
    heap: Heap,
    map: ComponentMap<Entity, Value>,
    store: Components<Value>,
    ids: Vec<Id<Value>>,
}

impl World {
    fn on(heap: Heap) -> Self {
        Self {
            heap,
            map: ComponentMap::new(),
            store: Components::new(),
            ids: Vec::with_capacity(VALUES as usize),
        }
    }

    fn full() -> Self {
        let mut world = Self::on(used_heap());
        world.fill().unwrap();
        world
    }

    /// Goes on from where it was refused.
    fn fill(&mut self) -> Result<(), Error> {
        for n in self.ids.len() as u32..VALUES {
            let given_back = |refused: &reloc_heap::InsertError<Value>| {
                assert_eq!(refused.value, [n; 32]);
            };
            (self.map.insert(&mut self.heap, key(n), [n; 32])).inspect_err(given_back)?;
            let id = self.store.insert(&mut self.heap, [n; 32]);
            self.ids.push(id.inspect_err(given_back)?);
        }
        Ok(())
    }

    #[track_caller]
    fn assert_holds_only(&self, is_kept: impl Fn(u32) -> bool) {
        let kept = (0..VALUES).filter(|&n| is_kept(n)).count();
        assert_eq!((self.map.len(), self.store.len()), (kept, kept));
        for (n, &id) in (0..).zip(&self.ids) {
            let value = is_kept(n).then_some([n; 32]);
            assert_eq!(self.map.get(&self.heap, key(n)), value.as_ref());
            assert_eq!(self.store.get(&self.heap, id), value.as_ref());
        }
        self.heap.check().unwrap();
    }

    fn snapshot(&self, [of_map, of_store]: &mut [StoreSnapshot; 2]) -> Result<(), Error> {
        self.map.snapshot(&self.heap, of_map)?;
        self.store.snapshot(&self.heap, of_store)
    }
}

fn refused_insertions_lose_nothing(heap: fn() -> Heap) {
    let errors = at_each_refusal(
        || World::on(heap()),
        World::fill,
        |mut world, outcome| {
            outcome.unwrap_or_else(assert_system_memory);
            world.fill().unwrap();
            world.assert_holds_only(|_| true);
            world.map.clear(&mut world.heap).unwrap();
            world.store.clear(&mut world.heap).unwrap();
            assert!(world.heap.is_empty());
        },
    );
    assert!(errors > 10);
}

#[test]
fn refused_insertion_gives_its_value_back_and_can_be_made_again() {
    refused_insertions_lose_nothing(used_heap);
}

#[test]
fn first_insertion_into_a_heap_reports_a_refusal_too() {
    refused_insertions_lose_nothing(new_heap);
}

#[test]
fn removing_and_clearing_succeed_with_no_memory() {
    let remove = |world: &mut World| {
        for n in VALUES / 2..VALUES {
            assert!(world.map.remove(&mut world.heap, key(n)).is_some());
            world.store.remove(&mut world.heap, world.ids[n as usize])?;
        }
        (world.map).retain(&mut world.heap, |_, value| value[0] < 10)?;
        (world.store).retain(&mut world.heap, |_, value| value[0] < 10)
    };
    let errors = at_each_refusal(World::full, remove, |world, _| {
        world.assert_holds_only(|n| n < 10);
    });
    assert_eq!(errors, 0);

    let clear = |world: &mut World| {
        world.map.clear(&mut world.heap)?;
        world.store.clear(&mut world.heap)
    };
    let errors = at_each_refusal(World::full, clear, |world, _| {
        world.assert_holds_only(|_| false);
    });
    assert_eq!(errors, 0);
}

#[test]
fn refused_snapshot_holds_what_it_held() {
    let (world, mut old, mut new) = (World::full(), Default::default(), Default::default());
    World::on(new_heap()).snapshot(&mut old).unwrap();
    world.snapshot(&mut new).unwrap();
    let errors = at_each_refusal(
        || old.clone(),
        |snapshots| world.snapshot(snapshots),
        |snapshots, outcome| match outcome {
            Ok(()) => assert_eq!(snapshots, new),
            Err(error) => {
                assert_system_memory(error);
                assert!([&old[0], &new[0]].contains(&&snapshots[0]) && snapshots[1] == old[1]);
            }
        },
    );
    assert_eq!(errors, 4);
}

#[test]
fn refused_rewind_can_be_made_again() {
    let setup = || {
        let (mut world, mut of_heap, mut of_stores) =
            (World::full(), Snapshot::new(), Default::default());
        world.heap.snapshot(&mut of_heap).unwrap();
        world.snapshot(&mut of_stores).unwrap();
        world.heap.rewind(&of_heap).unwrap();
        (world.map, world.store) = Default::default();
        (world, of_stores)
    };
    let rewind = |(world, [of_map, of_store]): &mut (World, [StoreSnapshot; 2])| {
        if world.map.is_empty() {
            world.map.rewind(&mut world.heap, of_map)?;
        }
        world.store.rewind(&mut world.heap, of_store)
    };
    let errors = at_each_refusal(setup, rewind, |mut state, outcome| {
        if let Err(error) = outcome {
            let StoreSnapshotError::Memory(error) = error else {
                panic!("{error:?}");
            };
            assert_system_memory(error);
            rewind(&mut state).unwrap();
        }
        state.0.assert_holds_only(|_| true);
    });
    assert!(errors > 4);
}

#[test]
fn refused_snapshot_or_rewind_of_the_heap_leaves_its_stores_as_they_are() {
    let take = |(world, snapshot): &mut (World, Snapshot)| world.heap.snapshot(snapshot);
    let fresh = || (World::full(), Snapshot::new());
    let errors = at_each_refusal(fresh, take, |(mut world, snapshot), outcome| {
        assert_eq!(world.heap.rewind(&snapshot).is_ok(), outcome.is_ok());
        world.assert_holds_only(|_| true);
    });
    assert!(errors > 10);

    let emptied = || {
        let mut state = fresh();
        take(&mut state).unwrap();
        state.0.map.clear(&mut state.0.heap).unwrap();
        state.0.store.clear(&mut state.0.heap).unwrap();
        state
    };
    let rewind = |(world, snapshot): &mut (World, Snapshot)| world.heap.rewind(snapshot);
    let errors = at_each_refusal(emptied, rewind, |(world, _), outcome| {
        world.assert_holds_only(|_| outcome.is_ok());
    });
    assert!(errors > 0);
}

#[test]
#[cfg(feature = "std")]
fn saving_restoring_and_opening_report_a_refusal() {
    use reloc_heap::storage::OpenError;
    use reloc_heap::{RestoreError, SaveError};

    let mut heap = new_heap();
    let mut map = ComponentMap::open(&mut heap, "map").unwrap();
    map.insert(&mut heap, key(49), [7_u32; 32]).unwrap();
    let mut file = Vec::new();
    heap.save_with_stores(&mut file).unwrap();
    let settings = || Heap::builder(4 << 20).register_component::<Value>("value");
    let errors = at_each_refusal(
        || Some(settings()),
        |settings| {
            let mut heap = match settings.take().unwrap().restore(&file[..]) {
                Err(RestoreError::Heap(error)) => return Err(error),
                restored => restored.unwrap(),
            };
            if let Err(SaveError::Heap(error)) = heap.save_with_stores(std::io::sink()) {
                return Err(error);
            }
            let [old, new] = ["map", "new"].map(|name| {
                match ComponentMap::<Entity, Value>::open(&mut heap, name) {
                    Err(OpenError::Memory(error)) => Err(error),
                    opened => Ok(opened.unwrap()),
                }
            });
            assert_eq!(old?.get(&heap, key(49)), Some(&[7; 32]));
            new.map(drop)
        },
        |_, outcome| outcome.unwrap_or_else(assert_system_memory),
    );
    assert!(errors > 20);
}

#[test]
fn dropping_a_store_asks_for_nothing_and_its_values_still_go() {
    let (mut heap, census) = (new_heap(), Census::default());
    let values = entities(5000).into_iter().map(|key| (key, census.value()));
    let (map, mut store) = (map_of(&mut heap, values), Components::new());
    (0..5000).for_each(|_| _ = store.insert(&mut heap, census.value()).unwrap());
    without_allocating(|| drop((map, store)));
    heap.compact();
    assert_eq!((census.alive(), heap.len()), (0, 0));
}

#[test]
fn far_key_costs_no_more_than_a_near_one() {
    fn bytes_for<const SIZE: usize>(index: u32) -> usize {
        let (mut heap, mut map) = (used_heap(), ComponentMap::new());
        let mut snapshot = StoreSnapshot::new();
        let ((), asked) = asked_by(|| {
            map.insert(&mut heap, key_at(index), [7_u8; SIZE]).unwrap();
            map.snapshot(&heap, &mut snapshot).unwrap();
        });
        assert!(map.iter(&heap).eq([(key_at(index), &[7; SIZE])]));
        asked.bytes
    }
    for index in (0..32).map(|power| 1 << power).chain([u32::MAX - 1]) {
        let bytes = [bytes_for::<0>, bytes_for::<128>, bytes_for::<20_000>].map(|of| of(index));
        assert!(bytes.iter().all(|&bytes| bytes < 96 << 10), "{index}");
    }
}

#[test]
fn far_keys_that_are_refused_leave_nothing_behind() {
    let (mut heap, mut map) = (Heap::new(4096).unwrap(), ComponentMap::new());
    let mut refuse = |n: u32| {
        assert!(
            map.insert(&mut heap, key_at(n << 20), [0_u8; 5000])
                .is_err()
        )
    };
    refuse(1);
    without_allocating(|| (2..1000).for_each(refuse));
}

#[cfg(feature = "serde")]
mod through_serde {
    use reloc_heap::storage::{SavedComponents, SavedMap};

    use super::*;

    type Saved = (SavedMap<Entity, Value>, SavedComponents<Value>);

    fn written(world: &World) -> Vec<u8> {
        let views = (world.map.view(&world.heap), world.store.view(&world.heap));
        let mut file = vec![0; 1 << 20];
        let len = without_allocating(|| postcard::to_slice(&views, &mut file).unwrap().len());
        file.truncate(len);
        file
    }

    #[test]
    fn reading_reports_a_refusal() {
        let (world, mut snapshots) = (World::full(), Default::default());
        world.snapshot(&mut snapshots).unwrap();
        let file = [written(&world), postcard::to_allocvec(&snapshots).unwrap()].concat();
        let errors = at_each_refusal(
            || (),
            |()| postcard::from_bytes::<(Saved, [StoreSnapshot; 2])>(&file),
            |(), outcome| match outcome {
                Ok((saved, read)) => {
                    assert_eq!(read, snapshots);
                    without_allocating(|| drop((saved, read)));
                }
                Err(error) => assert_eq!(error, postcard::Error::SerdeDeCustom),
            },
        );
        assert!(errors > 10);
    }

    #[test]
    fn refused_restore_leaves_nothing_in_the_heap() {
        let world = World::full();
        let saved: Saved = postcard::from_bytes(&written(&world)).unwrap();
        let errors = at_each_refusal(
            || (World::on(used_heap()), Some(saved.clone())),
            |(loaded, saved)| {
                let (map, store) = saved.take().unwrap();
                loaded.map = map.restore(&mut loaded.heap)?;
                loaded.store = store.restore(&mut loaded.heap)?;
                Ok::<_, Error>(())
            },
            |(mut loaded, _), outcome| match outcome {
                Ok(()) => {
                    loaded.ids.clone_from(&world.ids);
                    loaded.assert_holds_only(|_| true);
                }
                Err(error) => {
                    assert_system_memory(error);
                    loaded.map.clear(&mut loaded.heap).unwrap();
                    assert!(loaded.heap.is_empty());
                }
            },
        );
        assert!(errors > 10);
    }

    #[test]
    fn far_key_or_id_in_a_file_takes_little_memory() {
        let mut heap = used_heap();
        let ((), asked) = asked_by(|| {
            let text = format!("[[8589934590, {:?}]]", [7; 32]);
            let saved = serde_json::from_str::<SavedMap<Entity, Value>>(&text).unwrap();
            let map = saved.restore(&mut heap).unwrap();
            assert_eq!(map.get(&heap, key_at(u32::MAX - 1)), Some(&[7; 32]));

            let far_id = serde_json::from_str::<SavedComponents<u8>>("[0, [2], [[8589934590, 7]]]");
            assert!(far_id.unwrap_err().to_string().contains("never gave"));

            // A list that claims four thousand million items, and has none.
            let claim = [0xFF, 0xFF, 0xFF, 0xFF, 0x0F];
            assert!(postcard::from_bytes::<SavedMap<Entity, Value>>(&claim).is_err());
            assert!(postcard::from_bytes::<StoreSnapshot>(&claim).is_err());
        });
        assert!(asked.bytes < 16 << 10, "{asked:?}");
    }
}
