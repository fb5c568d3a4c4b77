//! What `docs/components.md` advises in prose, followed as it is written.

use reloc_heap::storage::join;
use reloc_heap::{Heap, Snapshot};
use slotmap::SlotMap;

use super::{Entity, elastic, map_of};

fn spawn<V>(entities: &mut SlotMap<Entity, V>, values: impl Iterator<Item = V>) -> Vec<Entity> {
    values.map(|value| entities.insert(value)).collect()
}

#[test]
fn dead_entities_are_joined_until_they_are_removed_or_swept_out() {
    let (mut heap, mut entities) = (elastic(), SlotMap::with_key());
    let keys = spawn(&mut entities, 0..100);
    let [mut health, mut armour] =
        [(); 2].map(|()| map_of(&mut heap, keys.iter().copied().zip(0..)));

    let fallen = health.iter(&heap).filter(|&(_, &points)| points < 40);
    for key in fallen.map(|(key, _)| key).collect::<Vec<_>>() {
        entities.remove(key);
        health.remove(&mut heap, key).unwrap();
    }
    assert_eq!(join(armour.view(&heap)).count(), 100);
    (armour.retain(&mut heap, |key, _| entities.contains_key(key))).unwrap();
    assert!(armour.keys(&heap).eq(entities.keys()) && health.keys(&heap).eq(entities.keys()));
}

#[test]
fn cloned_entities_go_with_a_rewound_map_and_give_the_same_keys_again() {
    let builder = Heap::builder(1 << 20).register_copy_component::<u32>();
    let (mut heap, mut entities) = (builder.build().unwrap(), SlotMap::with_key());
    let keys = spawn(&mut entities, 0..100);
    let mut health = map_of(&mut heap, keys.iter().copied().zip(0_u32..));
    let mut of_heap = Snapshot::new();
    heap.snapshot(&mut of_heap).unwrap();

    let [first, again] = [entities.clone(), entities].map(|mut entities| {
        assert!(health.keys(&heap).eq(entities.keys()));
        entities.remove(keys[7]);
        let successor = entities.insert(0);
        health.insert(&mut heap, successor, 0).unwrap();
        heap.rewind(&of_heap).unwrap();
        successor
    });
    assert_eq!((first, health.get(&heap, keys[7])), (again, Some(&7)));
}

#[test]
#[cfg(feature = "serde")]
fn entities_come_back_from_json_only_if_they_have_a_value() {
    let (mut units, mut bytes) = (SlotMap::with_key(), SlotMap::with_key());
    spawn(&mut units, [(); 3].into_iter());
    let keys = spawn(&mut bytes, 0..3_u8);
    let [units, bytes] = [serde_json::to_string(&units), serde_json::to_string(&bytes)];
    assert!(serde_json::from_str::<SlotMap<Entity, ()>>(&units.unwrap()).is_err());
    let read: SlotMap<Entity, u8> = serde_json::from_str(&bytes.unwrap()).unwrap();
    assert!(read.keys().eq(keys));
}
