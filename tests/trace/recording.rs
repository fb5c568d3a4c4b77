//! Recording a heap's calls as a trace.

use std::alloc::Layout;
use std::io::{self, Write};

use reloc_heap::trace::{Op, Reader, Recording};
use reloc_heap::{Budget, Handle, Heap};

use crate::read;

#[test]
fn replay_of_a_recording_has_the_same_sizes_and_peak() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut heap = Heap::new(64 << 10).unwrap();
    let mut live: Vec<Handle<[u8]>> = ["", "before"]
        .map(|text| heap.insert_slice(text.as_bytes()).unwrap())
        .into();
    let recording = Recording::start(&mut heap, Vec::new());
    for _ in 0..5000 {
        let (size, align) = (random.usize(..3000) >> random.u8(..12), 1 << random.u8(..8));
        let index = random.usize(..live.len().max(1));
        match random.u8(..8) {
            0..4 => live.extend(heap.alloc(Layout::from_size_align(size, align).unwrap())),
            4..6 if !live.is_empty() => heap.free(live.swap_remove(index)).unwrap(),
            6 if !live.is_empty() => _ = heap.resize(live[index], size, 0),
            _ => _ = heap.defrag(Budget::bytes(2000)),
        }
    }
    let trace = recording.finish(&mut heap).unwrap();
    assert!(heap.stats().refusals > 0);

    let mut again = Heap::new(1 << 20).unwrap();
    let mut blocks = vec![Handle::default(); 5000];
    for op in Reader::new(&trace[..]) {
        match op.unwrap() {
            Op::Alloc { block, layout, .. } => blocks[block] = again.alloc(layout).unwrap(),
            Op::Resize { block, size, .. } => again.resize(blocks[block], size, 0).unwrap(),
            Op::Free { block, .. } => again.free(blocks[block]).unwrap(),
            _ => {}
        }
    }
    let sizes = |heap: &Heap| {
        let mut sizes: Vec<_> = heap.iter::<[u8]>().map(|(_, bytes)| bytes.len()).collect();
        sizes.sort_unstable();
        (sizes, heap.stats().peak_used_bytes)
    };
    assert_eq!(sizes(&again), sizes(&heap));
}

#[test]
fn every_way_to_add_or_end_a_block_is_recorded() {
    let mut heap = Heap::builder(4096).pinned_capacity(4096).build().unwrap();
    let recording = Recording::start(&mut heap, Vec::new());
    let number = heap.insert(7_u32).unwrap();
    heap.insert_iter(0..3_u16).unwrap();
    heap.insert_pinned(0_u8).unwrap();
    heap.alloc(Layout::from_size_align(9, 64).unwrap()).unwrap();
    heap.remove(number).unwrap();
    heap.retain::<[u16]>(|_, _| false).unwrap();
    heap.clear().unwrap();
    let trace = recording.finish(&mut heap).unwrap();
    let expected = ["a 0 4 16", "a 1 6 16", "a 2 9 64", "f 0", "f 1", "f 2"];
    assert_eq!(read(&trace[..]).unwrap(), expected);
}

#[test]
fn finishing_an_old_recording_leaves_the_new_one_running() {
    let mut heap = Heap::new(4096).unwrap();
    let old = Recording::start(&mut heap, Vec::new());
    let new = Recording::start(&mut heap, Vec::new());
    assert_eq!(read(&old.finish(&mut heap).unwrap()[..]), Ok(vec![]));
    heap.defrag(Budget::ZERO);
    assert_eq!(read(&new.finish(&mut heap).unwrap()[..]).unwrap(), ["Tick"]);
}

#[test]
fn writer_that_fails_or_panics_is_reported_and_spares_the_heap() {
    #[derive(Debug)]
    struct Faulty(fn() -> io::Error, fn());
    impl Drop for Faulty {
        fn drop(&mut self) {
            self.1();
        }
    }
    impl Write for Faulty {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            Err(self.0())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let disk_full = || io::Error::other("disk full");
    for (writer, cause) in [
        (Faulty(disk_full, || ()), "disk full"),
        (Faulty(disk_full, || panic!()), "disk full"),
        (Faulty(|| panic!(), || ()), "panicked"),
        (Faulty(|| panic!(), || panic!()), "panicked"),
    ] {
        let mut heap = Heap::new(1 << 20).unwrap();
        let recording = Recording::start(&mut heap, writer);
        let handles: Vec<_> = (0..3000).map(|n| heap.insert(n).unwrap()).collect();
        let error = recording.finish(&mut heap).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(handles.iter().map(|&handle| heap[handle]).eq(0..3000));
        heap.check().unwrap();
    }
}

#[test]
fn every_alignment_that_a_heap_takes_is_read_back() {
    let mut heap = Heap::new(4 * Heap::MAX_ALIGN).unwrap();
    let (recording, mut expected) = (Recording::start(&mut heap, Vec::new()), Vec::new());
    for (size, align) in (4..30).flat_map(|log2| [(0, 1 << log2), (8, 1 << log2)]) {
        if let Ok(block) = heap.alloc(Layout::from_size_align(size, align).unwrap()) {
            heap.free(block).unwrap();
            expected.extend([format!("a 0 {size} {align}"), "f 0".into()]);
        }
    }
    assert!(expected.contains(&format!("a 0 8 {}", Heap::MAX_ALIGN)));
    assert_eq!(
        read(&recording.finish(&mut heap).unwrap()[..]),
        Ok(expected)
    );
}

#[test]
#[cfg(target_pointer_width = "64")]
fn every_size_and_alignment_that_an_offset_heap_takes_is_read_back() {
    use reloc_heap::OffsetHeap;

    for (capacity, granule) in [
        (8 << 20, 1),
        (100 << 30, 256),
        ((1 << 48) - 1, 1),
        (1 << 47, 1 << 30),
    ] {
        let mut space = OffsetHeap::builder(capacity)
            .granule(granule)
            .build()
            .unwrap();
        let size = space.stats().capacity;
        let (recording, mut expected) =
            (Recording::start_offsets(&mut space, Vec::new()), Vec::new());
        for align in (0..64).map(|log2| 1 << log2) {
            if let Ok(block) = space.alloc(size, align) {
                space.resize(block, size - 1).unwrap();
                space.free(block).unwrap();
                expected.extend([
                    format!("a 0 {size} {align}"),
                    format!("r 0 {}", size - 1),
                    "f 0".into(),
                ]);
            }
        }
        assert!(expected.contains(&format!("a 0 {size} {}", 4 << 20)));
        assert_eq!(
            read(&recording.finish_offsets(&mut space).unwrap()[..]),
            Ok(expected)
        );
    }
}
