//! A file of version 1, which every release opens on every little-endian machine.

#![cfg_attr(target_endian = "big", allow(unused))]

use reloc_heap::{Handle, Heap, HeapBuilder};

use super::types::{Rank, Sailor, Ship, with_types};

pub const VERSION_1: &[u8] = include_bytes!("../fixtures/version-1.heap");

pub fn settings() -> HeapBuilder {
    with_types(Heap::builder(4096).pinned_capacity(1024))
}

/// The file has the seed 0, so its generations start at 1.
fn handle<T: ?Sized>(slot: u64, generation: u64) -> Handle<T> {
    Handle::from_bits(generation << 32 | slot)
}

#[test]
#[cfg(target_endian = "little")]
fn a_file_of_version_1_opens_with_its_handles() {
    let mut heap = settings().restore(VERSION_1).unwrap();
    let (name, first) = (handle(1, 3), handle(3, 1));
    assert_eq!((&heap[name], heap.len()), ("Åsa", 12));
    assert_eq!(
        heap[first],
        Ship {
            position: [1.0, 2.0, 3.0],
            target: None
        }
    );
    let follower = Ship {
        position: [-0.5; 3],
        target: Some(first),
    };
    assert_eq!(heap[handle::<[Ship]>(4, 1)], [follower; 2]);
    let captain = Sailor {
        name,
        initial: 'Å',
        age: 41,
        rank: Rank::Captain,
        is_awake: true,
    };
    assert_eq!(heap[handle::<Sailor>(5, 1)], captain);
    let aligned = &heap[handle::<[u8]>(6, 1)];
    assert_eq!(
        (aligned, aligned.as_ptr().addr() % 256),
        (&b"aligned to 256 bytes"[..], 0)
    );
    assert_eq!(heap[handle::<[usize]>(7, 1)], [0, 0xFFFF_FFFF]);
    assert_eq!(heap[handle::<isize>(8, 1)], -7);
    assert_eq!(heap[handle::<[bool]>(9, 1)], [true, false, true]);
    assert_eq!(heap[handle::<[char]>(10, 1)], ['a', '🦀']);
    assert_eq!(heap[handle::<[f64]>(11, 1)], []);
    assert_eq!(heap[handle::<u64>(12, 1)], 0x0123_4567_89AB_CDEF);
    assert_eq!(heap[handle::<[()]>(13, 1)].len(), 1000);
    assert!(heap.stats().pinned_region.used_bytes > 0);

    // Slots 2 and 14 have each had one block.
    assert_eq!(
        [(); 2].map(|()| heap.insert(0_u8).unwrap()),
        [handle(2, 3), handle(14, 3)]
    );
}

#[test]
#[cfg(target_endian = "little")]
fn this_release_writes_the_same_file_byte_for_byte() {
    assert_eq!(
        crate::saved(&settings().restore(VERSION_1).unwrap()),
        VERSION_1
    );
}
