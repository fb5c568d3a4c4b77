//! Under AddressSanitizer, a stale pointer into our memory is reported.
//!
//! Each case runs in a child process, since a report ends it.

#![cfg(asan)]

use std::alloc::Layout;
use std::process::Command;

use reloc_heap::fixed::{Frame, FreeList, PinnedRegion, Pool, Stack};
use reloc_heap::{Handle, Heap};

/// Reads through a pointer, then does what makes it stale, and then reads again.
fn read_around(pointer: *const u8, make_stale: impl FnOnce()) {
    // SAFETY: the block is live.
    unsafe { pointer.read_volatile() };
    eprintln!("the live read passed");
    make_stale();
    // SAFETY: none. The sanitizer is to stop this read.
    unsafe { pointer.read_volatile() };
}

fn in_heap(is_pinned: bool, make_stale: fn(&mut Heap, [Handle<[u8]>; 2])) {
    let mut heap = Heap::builder(4096).pinned_capacity(4096).build().unwrap();
    let alloc = if is_pinned {
        Heap::alloc_pinned
    } else {
        Heap::alloc
    };
    let blocks = [(); 2].map(|()| alloc(&mut heap, Layout::new::<[u8; 64]>()).unwrap());
    read_around(&raw const heap[blocks[1]][40], || {
        make_stale(&mut heap, blocks)
    });
}

macro_rules! dropped_from {
    ($allocator:expr) => {
        || {
            let allocator = $allocator.unwrap();
            let block = allocator.insert([0_u8; 64]).unwrap();
            read_around(&raw const block[40], || drop(block));
        }
    };
}

const CASES: [(&str, fn()); 9] = [
    ("freed", || {
        in_heap(false, |heap, [_, block]| heap.free(block).unwrap())
    }),
    ("shrunk", || {
        in_heap(false, |heap, [_, block]| heap.resize(block, 8, 0).unwrap())
    }),
    ("moved", || {
        in_heap(false, |heap, [below, _]| {
            _ = (heap.free(below), heap.compact())
        })
    }),
    ("freed from the heap's pinned region", || {
        in_heap(true, |heap, [_, block]| heap.free(block).unwrap())
    }),
    ("stack", || {
        let mut stack = Stack::new(4096).unwrap();
        read_around(stack.insert([0_u8; 64]).unwrap().as_ptr(), || stack.clear());
    }),
    ("frame", || {
        let mut frame = Frame::new(4096).unwrap();
        read_around(frame.insert([0_u8; 64]).unwrap().as_ptr(), || {
            _ = frame.reset()
        });
    }),
    ("pool", dropped_from!(Pool::new(4))),
    ("free list", dropped_from!(FreeList::new(4096))),
    ("pinned region", dropped_from!(PinnedRegion::new(1 << 20))),
];

#[test]
fn stale_pointer_is_reported() {
    let chosen = std::env::var("STALE_POINTER_CASE");
    for (name, case) in CASES {
        match &chosen {
            Ok(chosen) if chosen == name => case(),
            Ok(_) => {}
            Err(_) => {
                let mut child = Command::new(std::env::current_exe().unwrap());
                let output = child
                    .arg("--nocapture")
                    .env("STALE_POINTER_CASE", name)
                    .output()
                    .unwrap();
                let log = String::from_utf8_lossy(&output.stderr);
                let is_caught =
                    log.contains("the live read passed") && log.contains("use-after-poison");
                assert!(is_caught && !output.status.success(), "{name}: {log}");
            }
        }
    }
}
