//! Keys far above the rest, whose pages are kept apart from the others.

use std::collections::BTreeMap;

use reloc_heap::storage::{ComponentMap, StoreSnapshot, StoreSnapshotError, join};
use reloc_heap::{Budget, Heap, Snapshot};
use slotmap::KeyData;

use super::{Entity, map_of};

pub fn key_at(index: u32) -> Entity {
    KeyData::from_ffi(1 << 32 | u64::from(index)).into()
}

fn follows_a_model<const WORDS: usize>() {
    let builder = Heap::builder(64 << 20).register_copy_component::<[u32; WORDS]>();
    let (mut heap, mut random) = (builder.build().unwrap(), fastrand::Rng::with_seed(1));
    let (mut map, mut other) = (ComponentMap::new(), ComponentMap::new());
    let (mut model, mut seen) = (BTreeMap::new(), Vec::new());
    for step in 0..4000_u32 {
        let index = match random.choice(&seen) {
            Some(&index) if random.bool() => index,
            _ => random.u32(..u32::MAX) >> random.u32(..24),
        };
        seen.push(index);
        if random.u32(..4) > 0 {
            let old = map.insert(&mut heap, key_at(index), [step; WORDS]).unwrap();
            assert_eq!(old, model.insert(index, [step; WORDS]));
            if index % 2 == 0 {
                other
                    .insert(&mut heap, key_at(index), [0_u32; WORDS])
                    .unwrap();
            }
        } else {
            assert_eq!(map.remove(&mut heap, key_at(index)), model.remove(&index));
        }
        if step % 500 != 499 {
            continue;
        }
        map.retain(&mut heap, |_, value| value[0] % 7 != 0).unwrap();
        model.retain(|_, value| value[0] % 7 != 0);
        heap.defrag(Budget::bytes(1 << 20));

        let (mut of_heap, mut of_maps) = (Snapshot::new(), <[StoreSnapshot; 2]>::default());
        heap.snapshot(&mut of_heap).unwrap();
        map.snapshot(&heap, &mut of_maps[0]).unwrap();
        other.snapshot(&heap, &mut of_maps[1]).unwrap();
        map.clear(&mut heap).unwrap();
        other.clear(&mut heap).unwrap();
        assert!(heap.is_empty());
        heap.rewind(&of_heap).unwrap();
        map.rewind(&mut heap, &of_maps[0]).unwrap();
        other.rewind(&mut heap, &of_maps[1]).unwrap();

        let pairs = model.iter().map(|(&index, value)| (key_at(index), value));
        assert!(map.len() == model.len() && map.iter(&heap).eq(pairs));
        assert!((seen.iter()).all(|index| map.get(&heap, key_at(*index)) == model.get(index)));
        let both = join((map.view(&heap), other.view(&heap))).map(|(key, _)| key);
        let even = model.keys().filter(|&index| index % 2 == 0);
        assert!(both.eq(even.copied().map(key_at)));
    }
    drop((map, other));
    heap.compact();
    assert!(heap.is_empty());
}

#[test]
fn keys_of_every_magnitude_are_found_joined_and_rewound() {
    follows_a_model::<1>();
    follows_a_model::<300>();
}

#[test]
fn snapshot_whose_far_pages_are_out_of_order_or_past_every_key_is_refused() {
    let builder = Heap::builder(1 << 20).register_component::<u8>("byte");
    let (mut heap, mut of_heap, mut whole) = (
        builder.build().unwrap(),
        Snapshot::new(),
        StoreSnapshot::new(),
    );
    let mut map = map_of(
        &mut heap,
        [0, 1 << 30, 1 << 31].map(|at| (key_at(at), 1_u8)),
    );
    heap.snapshot(&mut of_heap).unwrap();
    map.snapshot(&heap, &mut whole).unwrap();
    heap.rewind(&of_heap).unwrap();

    // Version 1 has no checksum. The last page's number is the last word but one.
    let (words, _) = whole.as_bytes().split_last_chunk::<8>().unwrap();
    for number in [0, 1 << 20, 1 << 22, u64::MAX] {
        let mut bytes = words.to_vec();
        bytes[7] = b'1';
        bytes[words.len() - 16..][..8].copy_from_slice(&number.to_le_bytes());
        let refusal = map.rewind(&mut heap, &bytes.into());
        assert_eq!(refusal, Err(StoreSnapshotError::Unreadable));
    }
    map.rewind(&mut heap, &whole).unwrap();
    assert_eq!(map.values(&heap).sum::<u8>(), 3);
}
