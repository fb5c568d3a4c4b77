//! The tables of `docs/migrating.md`, call by call.

#![cfg(feature = "sync")]

mod common;

use reloc_heap::fixed::{Frame, Stack};
use reloc_heap::storage::{ComponentMap, Components, Id, join, optional, without};
use reloc_heap::{Error, Handle, Heap};
use slotmap::SlotMap;

use crate::common::{Census, layout};

#[test]
fn heap_stands_in_for_a_slot_map() -> Result<(), Error> {
    let mut heap = Heap::builder(4096).max_blocks(4).build()?;
    let [a, b, c] = [heap.insert(1)?, heap.insert(2)?, heap.insert(3)?];
    let slice = heap.insert_slice(&[4, 5])?;
    *heap.get_mut(a).unwrap() += 10;
    let [first, second] = heap.get_disjoint_mut([a, b]).unwrap();
    std::mem::swap(first, second);
    assert_eq!(
        (heap.get(a), heap[Handle::<i32>::from_bits(b.to_bits())]),
        (Some(&2), 11)
    );

    assert_eq!(heap.remove(c)?, 3);
    heap.free(slice)?;
    heap.iter_mut::<i32>().for_each(|(_, value)| *value *= 2);
    heap.retain::<i32>(|_, value| *value > 4)?;
    assert!(heap.iter::<i32>().eq([(b, &22)]));
    heap.clear()?;
    assert!(!heap.contains(b));
    Ok(())
}

#[test]
fn components_stand_in_for_a_slot_map() -> Result<(), Error> {
    let (heap, mut store) = (&mut Heap::new(1 << 20)?, Components::new());
    let [a, b, c] = [1, 2, 3].map(|value| store.insert(heap, value).unwrap());
    *store.get_mut(heap, b).unwrap() += 10;
    assert_eq!(store.get(heap, Id::from_bits(b.to_bits())), Some(&12));

    assert_eq!(store.remove(heap, c)?, 3);
    store.iter_mut(heap).for_each(|(_, value)| *value *= 2);
    store.retain(heap, |id, _| id != a)?;
    assert!(store.iter(heap).eq([(b, &24)]));
    store.clear(heap)?;
    assert!(!store.contains(heap, b));
    Ok(())
}

#[test]
fn maps_and_joins_stand_in_for_a_hecs_world() -> Result<(), Error> {
    slotmap::new_key_type! { struct Entity; }
    let (mut heap, mut entities) = (Heap::new(1 << 20)?, SlotMap::<Entity, ()>::with_key());
    let (mut positions, mut velocities) = (ComponentMap::new(), ComponentMap::new());
    let [rock, ship] = [(); 2].map(|()| entities.insert(()));
    positions.insert(&mut heap, rock, 0)?;
    positions.insert(&mut heap, ship, 10)?;
    velocities.insert(&mut heap, ship, 5)?;

    let (mut p, v) = (positions.view_mut(&heap), velocities.view(&heap));
    join((&mut p, &v)).for_each(|(_, (position, velocity))| *position += velocity);
    let all = [(rock, (&0, None)), (ship, (&15, Some(&5)))];
    assert!(join((&p, optional(&v))).eq(all));

    let despawned = Vec::from_iter(join((&p, without(&v))).map(|(entity, _)| entity));
    for entity in despawned {
        entities.remove(entity);
        positions.remove(&mut heap, entity);
        velocities.remove(&mut heap, entity);
    }
    assert_eq!(velocities.remove(&mut heap, ship), Some(5));
    assert!(positions.keys(&heap).eq(entities.keys()));
    assert_eq!(positions.get(&heap, ship), Some(&15));
    Ok(())
}

#[test]
fn frame_and_stack_stand_in_for_a_bump() -> Result<(), Error> {
    macro_rules! follow_the_table {
        ($allocator:ident, $reset:ident) => {
            let (mut bump, census) = ($allocator::new(4096)?, Census::default());
            assert_eq!(*bump.insert(7)?, 7);
            assert_eq!(bump.insert_slice(&[0, 1])?, bump.insert_iter(0..2)?);
            assert_eq!(
                bump.insert_str("7")?,
                bump.insert_fmt(format_args!("{}", 7))?
            );
            assert_eq!(bump.alloc_uninit(layout(8, 8))?.len(), 8);
            drop(bump.insert_owned(census.value())?);
            assert_eq!(census.alive(), 0);
            assert!(bump.alloc(layout(4096, 1)).is_err());
            bump.$reset();
            assert_eq!(bump.alloc(layout(4096, 1))?, [0; 4096]);
        };
    }
    follow_the_table!(Frame, reset);
    follow_the_table!(Stack, clear);
    Ok(())
}
