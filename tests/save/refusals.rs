//! Each way in which a save or a restore is refused, with its cause.

use std::io::{self, Read, Write};

use reloc_heap::{Error, Heap, RestoreError, SaveError};

use super::any_input::{HEADER_END, directory_end, mend_checksums};
use super::fixture::{VERSION_1, settings};
use super::types::{Sailor, Ship, with_types};
use crate::common::layout;
use crate::saved;

fn refusal_of(file: &[u8]) -> RestoreError {
    settings().restore(file).unwrap_err()
}

fn part_at(offset: usize) -> &'static str {
    match offset.saturating_sub(4) {
        ..HEADER_END => "header",
        before if before < directory_end(VERSION_1).unwrap() => "directory",
        _ => "contents",
    }
}

#[test]
fn a_block_of_another_type_is_refused_by_name_before_anything_is_written() {
    type Insert = fn(&mut Heap);
    let cases: [(&str, Insert); 5] = [
        ("alloc::string::String", |heap| {
            _ = heap.insert(String::new())
        }),
        ("[[f32; 3]]", |heap| {
            _ = heap.insert_pod_slice(&[[0_f32; 3]])
        }),
        ("MaybeUninit<u8>", |heap| {
            _ = heap.alloc_uninit(layout(8, 8))
        }),
        ("(u8, u32)", |heap| _ = heap.insert_pinned((1_u8, 2_u32))),
        ("[&str]", |heap| _ = heap.insert_slice::<&str>(&[])),
    ];
    for (name, insert) in cases {
        let mut heap = settings().register_copy::<(u8, u32)>().build().unwrap();
        heap.insert_str("this one could be saved").unwrap();
        insert(&mut heap);
        let mut file = Vec::new();
        let refusal = heap.save(&mut file).unwrap_err();
        assert!(matches!(refusal, SaveError::NotRegistered { .. }) && file.is_empty());
        assert!(refusal.to_string().contains(name), "{refusal}");

        // A type that the heap has only met does no harm.
        heap.clear().unwrap();
        heap.save(&mut file).unwrap();
    }
}

#[test]
fn two_types_under_one_name_are_refused() {
    let refusal = settings().register::<[u8; 2]>("ship").build().unwrap_err();
    assert!(matches!(refusal, Error::NameTaken { .. }));
    assert!(refusal.to_string().contains("[u8; 2]") && refusal.to_string().contains("Ship"));

    // The names of the primitive types are not taken.
    let settings = || Heap::builder(64).register::<[u8; 2]>("u8");
    let mut heap = settings().build().unwrap();
    let (pair, byte) = (heap.insert([1_u8, 2]).unwrap(), heap.insert(3_u8).unwrap());
    let heap = settings().restore(&saved(&heap)[..]).unwrap();
    assert_eq!((heap[pair], heap[byte]), ([1, 2], 3));
}

#[test]
fn a_file_cut_short_anywhere_says_so() {
    for len in 0..VERSION_1.len() {
        let refusal = refusal_of(&VERSION_1[..len]);
        let is_right =
            matches!(refusal, RestoreError::CutShort { part, .. } if part == part_at(len));
        assert!(is_right, "{len}: {refusal}");
    }
}

#[test]
fn any_changed_bit_is_refused_as_what_it_is() {
    for (offset, bit) in (0..VERSION_1.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut file = VERSION_1.to_vec();
        file[offset] ^= 1 << bit;
        let refusal = refusal_of(&file);
        let is_right = match refusal {
            RestoreError::NotASavedHeap => offset < 8,
            RestoreError::NewerVersion { .. } => (8..12).contains(&offset),
            RestoreError::Damaged { part, .. } => part == part_at(offset),
            _ => false,
        };
        assert!(is_right, "byte {offset}: {refusal}");
    }
}

#[test]
fn another_kind_of_file_a_newer_version_and_the_other_byte_order_are_told_apart() {
    assert!(matches!(refusal_of(b"PK"), RestoreError::NotASavedHeap));
    let newer = [&VERSION_1[..8], &[3, 0, 0, 0]].concat();
    assert!(matches!(
        refusal_of(&newer),
        RestoreError::NewerVersion {
            version: 3,
            newest: 2,
            ..
        }
    ));

    let mut swapped = VERSION_1.to_vec();
    swapped[12..16].reverse();
    mend_checksums(&mut swapped);
    assert!(matches!(refusal_of(&swapped), RestoreError::OtherByteOrder));
}

#[test]
fn an_unknown_or_changed_type_is_named() {
    let without_ships = || {
        Heap::builder(4096)
            .pinned_capacity(1024)
            .register::<Sailor>("sailor")
    };
    let unknown = without_ships()
        .register::<Ship>("boat")
        .restore(VERSION_1)
        .unwrap_err();
    assert!(matches!(&unknown, RestoreError::UnknownType { name, .. } if name == "ship"));
    let changed = without_ships()
        .register::<[u32; 6]>("ship")
        .restore(VERSION_1)
        .unwrap_err();
    assert!(
        changed
            .to_string()
            .starts_with("the type \"ship\" was saved with a size of 20 B, but has 24 B")
    );
}

#[test]
fn a_file_that_does_not_fit_names_the_setting() {
    for (builder, words) in [
        (
            Heap::builder(64).pinned_capacity(1024),
            "take 208 B and the capacity is 64 B",
        ),
        (
            Heap::elastic().limit(64).pinned_capacity(1024),
            "raise the limit",
        ),
        (Heap::builder(4096), "pinned_capacity is 0 B"),
        (Heap::builder(4096).max_blocks(11), "raise max_blocks"),
        (
            Heap::builder(4096).pinned_capacity(1024).max_types(1),
            "raise max_types",
        ),
        (Heap::builder(usize::MAX), "past the limit"),
    ] {
        let refusal = with_types(builder).restore(VERSION_1).unwrap_err();
        assert!(refusal.to_string().contains(words), "{refusal}");
    }
}

#[test]
fn the_capacity_that_a_refusal_names_is_enough() {
    let mut heap = Heap::new(1 << 20).unwrap();
    for size in [100, 3000, 5000, 16] {
        heap.alloc(layout(size, 4096)).unwrap();
    }
    let file = saved(&heap);
    let Err(RestoreError::DoesNotFit { needed, .. }) = Heap::builder(4096).restore(&file[..])
    else {
        panic!("it fits");
    };
    Heap::builder(needed as usize).restore(&file[..]).unwrap();
    Heap::builder(needed as usize - 1)
        .restore(&file[..])
        .unwrap_err();
}

/// Fails once so many bytes have passed, and must not be used after that.
struct Failing(Option<usize>);

impl Write for Failing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 = self.0.expect("it has failed").checked_sub(bytes.len());
        self.0
            .map(|_| bytes.len())
            .ok_or(io::ErrorKind::StorageFull.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::TimedOut.into())
    }
}

#[test]
fn the_error_of_a_writer_or_a_reader_comes_through() {
    let heap = settings().restore(VERSION_1).unwrap();
    for len in 0..VERSION_1.len() {
        let buffered = io::BufWriter::new(Failing(Some(len)));
        let mut buffered = std::mem::ManuallyDrop::new(buffered);
        for refusal in [heap.save(Failing(Some(len))), heap.save(&mut *buffered)] {
            assert!(
                matches!(refusal, Err(SaveError::Io(error)) if error.kind() == io::ErrorKind::StorageFull)
            );
        }
        drop(std::mem::ManuallyDrop::into_inner(buffered).into_parts());
        let refusal = settings()
            .restore(VERSION_1[..len].chain(Failing(None)))
            .unwrap_err();
        assert!(
            matches!(refusal, RestoreError::Io(error) if error.kind() == io::ErrorKind::TimedOut)
        );
    }
}
