//! What a caller's error reporter finds inside the errors that wrap a reader's, a writer's or the heap's.

use std::error::Error as _;
use std::io;

use reloc_heap::storage::{Assets, LoadError, StoreSnapshotError};
use reloc_heap::{Error, Heap, RestoreError, SaveError};

fn disk_error() -> io::Error {
    io::Error::other("the disk is gone")
}

#[test]
fn failed_reader_or_writer_is_the_source_and_ends_the_message() {
    let errors: [Box<dyn std::error::Error>; 3] = [
        Box::new(LoadError::from(disk_error())),
        Box::new(SaveError::from(disk_error())),
        Box::new(RestoreError::Io(disk_error())),
    ];
    for error in errors {
        assert!(error.source().is_some_and(|cause| cause.is::<io::Error>()));
        assert!(error.to_string().ends_with(": the disk is gone"), "{error}");
    }
}

#[test]
fn load_that_does_not_fit_says_that_held_assets_stay() {
    let assets = Assets::new(Heap::new(4096).unwrap()).unwrap();
    let _held = assets.load(1, 3000, io::repeat(0)).unwrap();
    let refusal = assets.load(2, 3000, io::repeat(0)).unwrap_err().to_string();
    assert!(
        refusal.starts_with("cannot fit 3000 B") && refusal.contains("Asset that holds it"),
        "{refusal}"
    );
}

#[test]
fn refusal_of_the_heap_is_told_once() {
    let refusal = Error::Pinned;
    let errors: [(Box<dyn std::error::Error>, &str); 4] = [
        (Box::new(LoadError::from(refusal)), ""),
        (Box::new(StoreSnapshotError::from(refusal)), ""),
        (
            Box::new(SaveError::Heap(refusal)),
            "cannot list the blocks to save: ",
        ),
        (
            Box::new(RestoreError::from(refusal)),
            "cannot restore the saved heap: ",
        ),
    ];
    for (error, context) in errors {
        assert_eq!(error.to_string(), format!("{context}{refusal}"));
        assert!(error.source().is_none(), "{error}");
    }
    assert!(refusal.source().is_none());
}
