//! Gives `restore` any bytes, and uses the heap if it gives one. The fuzzer shares this file.

use std::hint::black_box;

use reloc_heap::{Budget, Heap, HeapBuilder, Snapshot};

use super::types::{Rank, Sailor, with_types};

pub const HEADER_END: usize = 44;

/// Where the directory ends, by the header's word.
pub fn directory_end(file: &[u8]) -> Option<usize> {
    let number = |at: usize| Some(u32::from_le_bytes(*file.get(at..)?.first_chunk()?).into());
    let [slots, blocks, types_bytes]: [u64; 3] = [number(28)?, number(32)?, number(36)?];
    (HEADER_END as u64 + 4 + types_bytes + 4 * slots + 16 * blocks)
        .try_into()
        .ok()
}

/// Makes the checksums right, if the file ends where its contents do.
pub fn mend_checksums(file: &mut [u8]) {
    let ends = [
        Some(HEADER_END),
        directory_end(file),
        file.len().checked_sub(4),
    ];
    let (mut sum, mut start) = (crc32fast::Hasher::new(), 0);
    for end in ends.into_iter().flatten() {
        if start <= end && end.saturating_add(4) <= file.len() {
            sum.update(&file[start..end]);
            file[end..end + 4].copy_from_slice(&sum.clone().finalize().to_le_bytes());
            start = end + 4;
        }
    }
}

fn settings() -> HeapBuilder {
    with_types(Heap::builder(256 << 10).pinned_capacity(16 << 10))
}

/// Returns whether the file was accepted.
pub fn restore_and_use(file: &[u8]) -> bool {
    let mut heap = match settings().restore(file) {
        Ok(heap) => heap,
        Err(refusal) => return black_box(refusal.to_string()).is_empty(),
    };
    heap.check().unwrap();
    assert_values_are_valid(&heap);

    let mut again = Vec::new();
    heap.save(&mut again).unwrap();
    assert_eq!(settings().restore(&again[..]).unwrap().len(), heap.len());

    let (mut snapshot, blocks) = (Snapshot::new(), heap.len());
    heap.snapshot(&mut snapshot).unwrap();
    let mut given: Vec<_> = heap.iter::<str>().map(|(handle, _)| handle).collect();
    for round in 0..4 {
        let new: Vec<_> = (0..8)
            .flat_map(|len| heap.insert_str(&"x".repeat(len * 9)))
            .collect();
        assert!(new.iter().all(|handle| !given.contains(handle)));
        given.extend(new);
        heap.retain::<str>(|_, text| text.len() % 4 != round)
            .unwrap();
        heap.defrag(Budget::bytes(256));
    }
    heap.clear().unwrap();
    heap.check().unwrap();
    heap.rewind(&snapshot).unwrap();
    heap.check().unwrap();
    assert_eq!(heap.len(), blocks);
    true
}

/// It looks at the bytes, since the compiler takes a typed value to be valid.
fn assert_values_are_valid(heap: &Heap) {
    fn bytes_of<T: bytemuck::NoUninit>(values: &[T]) -> &[u8] {
        black_box(bytemuck::cast_slice(values))
    }
    let is_char = |bytes: &[u8; 4]| char::from_u32(u32::from_ne_bytes(*bytes)).is_some();
    for (_, text) in heap.iter::<str>() {
        str::from_utf8(bytes_of(text.as_bytes())).unwrap();
    }
    for (_, flags) in heap.iter::<[bool]>() {
        assert!(bytes_of(flags).iter().all(|&byte| byte <= 1));
    }
    for (_, letters) in heap.iter::<[char]>() {
        assert!(bytes_of(letters).as_chunks().0.iter().all(is_char));
    }
    for (_, sailor) in heap.iter::<Sailor>() {
        let bytes = bytes_of(std::slice::from_ref(sailor));
        assert!(bytes[..8] != [0; 8] && is_char(bytes[8..].first_chunk().unwrap()));
        assert!([Rank::Cook as u8, Rank::Captain as u8].contains(&bytes[14]) && bytes[15] <= 1);
        black_box(heap.get(sailor.name));
    }
}
