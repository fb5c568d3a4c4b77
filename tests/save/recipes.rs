//! What `docs/saving.md` advises in prose, followed as it is written.

use std::fs::{self, File};
use std::io::{Read, Write};

use reloc_heap::{Handle, Heap, RestoreError, Snapshot};

use crate::saved;

#[test]
fn root_is_found_by_its_bits_after_the_heap_or_by_its_type() {
    type Root = [Option<Handle<str>>; 1];
    let settings = || Heap::builder(4096).register::<Root>("root");
    let mut heap = settings().build().unwrap();
    let name = heap.insert_str("Ada").unwrap();
    let root = heap.insert([Some(name)]).unwrap();
    let mut file = saved(&heap);
    file.write_all(&root.to_bits().to_le_bytes()).unwrap();

    let (mut stream, mut bits) = (&file[..], [0; 8]);
    let heap = settings().restore(&mut stream).unwrap();
    stream.read_exact(&mut bits).unwrap();
    let by_bits = Handle::<Root>::from_bits(u64::from_le_bytes(bits));
    assert!(heap.iter::<Root>().map(|(root, _)| root).eq([by_bits]));
    assert_eq!(&heap[heap[by_bits][0].unwrap()], "Ada");
}

#[test]
fn old_save_stays_whole_until_the_temporary_file_is_renamed() {
    let folder = tempfile::tempdir().unwrap();
    let [path, temporary] = ["game.heap", "game.new"].map(|name| folder.path().join(name));
    let restore = |path| Heap::builder(4096).restore(File::open(path).unwrap());
    let mut heap = Heap::new(4096).unwrap();
    let level = heap.insert(1_u32).unwrap();
    fs::write(&path, saved(&heap)).unwrap();

    heap[level] = 2;
    // A crash leaves half a file.
    fs::write(&temporary, &saved(&heap)[..50]).unwrap();
    let refusal = restore(&temporary);
    assert!(matches!(refusal, Err(RestoreError::CutShort { .. })));
    assert_eq!(restore(&path).unwrap()[level], 1);

    let file = File::create(&temporary).unwrap();
    heap.save(&file).unwrap();
    file.sync_all().unwrap();
    fs::rename(&temporary, &path).unwrap();
    assert_eq!(restore(&path).unwrap()[level], 2);
}

#[test]
#[cfg(feature = "sync")]
fn shared_heap_is_saved_once_its_threads_are_done() {
    let heap = reloc_heap::SharedHeap::new(Heap::new(4096).unwrap()).unwrap();
    let score = heap.insert(0_u32).unwrap();
    std::thread::scope(|scope| {
        (0..3).for_each(|_| _ = scope.spawn(|| *heap.write(score).unwrap() += 1));
    });
    let file = saved(&heap.into_inner());
    assert_eq!(Heap::elastic().restore(&file[..]).unwrap()[score], 3);
}

#[test]
fn older_save_opens_under_the_old_name_and_its_blocks_are_converted() {
    type OldShip = [f32; 2];
    type Ship = [f32; 3];
    let old_settings = || Heap::builder(4096).register::<OldShip>("ship 1");
    let mut heap = old_settings().build().unwrap();
    let old = heap.insert::<OldShip>([1.0, 2.0]).unwrap();
    let flagship = heap.insert(old.to_bits()).unwrap();

    let settings = old_settings().register::<Ship>("ship 2");
    let mut heap = settings.restore(&saved(&heap)[..]).unwrap();
    for old in Vec::from_iter(heap.iter::<OldShip>().map(|(old, _)| old)) {
        let [x, y] = heap.remove(old).unwrap();
        let new = heap.insert::<Ship>([x, y, 0.0]).unwrap();
        if heap[flagship] == old.to_bits() {
            heap[flagship] = new.to_bits();
        }
    }

    let settings = Heap::builder(4096).register::<Ship>("ship 2");
    let heap = settings.restore(&saved(&heap)[..]).unwrap();
    let ship = Handle::<Ship>::from_bits(heap[flagship]);
    assert_eq!(heap[ship], [1.0, 2.0, 0.0]);
}

#[test]
fn handles_that_are_kept_outside_are_rolled_back_with_the_heap() {
    let (mut heap, mut snapshot) = (Heap::new(4096).unwrap(), Snapshot::new());
    let mut shots = vec![heap.insert(1_u32).unwrap()];
    heap.snapshot(&mut snapshot).unwrap();
    let kept = shots.clone();
    shots.push(heap.insert(2_u32).unwrap());

    heap.rewind(&snapshot).unwrap();
    let other = heap.insert(3_u32).unwrap();
    assert_eq!(shots[1], other);
    assert!(kept.iter().map(|&shot| heap[shot]).eq([1]));
}
