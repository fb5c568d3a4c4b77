//! `ulimit -v` limits the addresses of a process, and `ulimit -d` the pages that it may write.

use reloc_heap::{Error, Heap, SharedHeap};

use super::probe::{alone, process_bytes};
use crate::common::layout;
use crate::{Blocks, MIB, TICK, settle};

#[derive(Clone, Copy)]
pub enum Limit {
    Addresses,
    Data,
}

/// Lets the process have `more` bytes than it has now.
pub fn allow(limit: Limit, more: usize) {
    let (resource, field) = match limit {
        Limit::Addresses => (libc::RLIMIT_AS, "VmSize:"),
        Limit::Data => (libc::RLIMIT_DATA, "VmData:"),
    };
    let limit = libc::rlimit {
        rlim_cur: (process_bytes(field) + more) as _,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` is valid for the read.
    assert_eq!(unsafe { libc::setrlimit(resource, &raw const limit) }, 0);
}

#[test]
fn elastic_heaps_share_few_addresses_with_each_other_and_the_program() {
    alone(|| {
        allow(Limit::Addresses, 1024 * MIB);
        let mut first = Heap::elastic().build().unwrap();
        let large = first.alloc(layout(256 * MIB, 16)).unwrap();
        first.free(large).unwrap();
        assert!(Vec::<u8>::new().try_reserve(300 * MIB).is_ok());
        let mut second = Heap::elastic().build().unwrap();
        Blocks::of(&mut first, 32 * MIB).verify(&first);
        Blocks::of(&mut second, 32 * MIB).verify(&second);
        let refused = Blocks::default().load(&mut first, 1024 * MIB);
        assert!(
            matches!(refused, Err(Error::OutOfMemory { .. })),
            "{refused:?}"
        );
    });
}

#[test]
fn heap_that_gets_no_addresses_is_an_error() {
    alone(|| {
        allow(Limit::Addresses, 256 << 10);
        for builder in [Heap::elastic(), Heap::builder(64 * MIB)] {
            assert!(matches!(builder.build(), Err(Error::SystemMemory { .. })));
        }
    });
}

#[test]
fn refused_commit_is_an_error_and_loses_nothing() {
    alone(|| {
        for builder in [Heap::elastic(), Heap::builder(1024 * MIB)] {
            allow(Limit::Data, 48 * MIB);
            let mut heap = builder.build().unwrap();
            let mut blocks = Blocks(Vec::with_capacity(10_000));
            let refusal =
                std::iter::repeat_with(|| blocks.load(&mut heap, 100_000)).find_map(Result::err);
            let (used, first) = (heap.stats().used_bytes, blocks.0[0].0);
            let refusals = [
                refusal,
                heap.resize(first, 8 * MIB, 0).err(),
                heap.insert_iter(0..MIB as u32).err(),
            ];
            let still_used = heap.stats().used_bytes;
            allow(Limit::Data, 16 * MIB);
            let is_refused = |error| matches!(error, Some(Error::SystemMemory { .. }));
            assert!(refusals.into_iter().all(is_refused), "{refusals:?}");
            assert!(used > 24 * MIB && still_used == used);
            blocks.load(&mut heap, 8 * MIB).unwrap();
            blocks.verify(&heap);
        }
    });
}

#[test]
fn refused_page_of_records_is_an_error_and_loses_nothing() {
    alone(|| {
        let mut heap = Heap::elastic().build().unwrap();
        let mut handles = Vec::with_capacity(2 << 20);
        allow(Limit::Data, MIB);
        let refusal =
            (0_usize..).find_map(|value| heap.insert(value).map(|new| handles.push(new)).err());
        allow(Limit::Data, 64 * MIB);
        assert!(matches!(refusal.unwrap().error, Error::SystemMemory { .. }));
        heap.check().unwrap();
        assert!(
            handles
                .iter()
                .zip(0..)
                .all(|(&handle, value)| heap[handle] == value)
        );
        heap.insert(0).unwrap();
    });
}

/// The latches take more than the records, so they are what is refused in some of the rounds.
#[test]
fn refused_segment_of_latches_leaves_no_block() {
    alone(|| {
        let heap = SharedHeap::new(Heap::elastic().build().unwrap()).unwrap();
        let mut made = 0;
        for _ in 0..30 {
            allow(Limit::Data, 68 << 10);
            let refusal = (0_u64..).find_map(|n| heap.insert(n).map(|_| made += 1).err());
            allow(Limit::Data, 64 * MIB);
            assert!(matches!(refusal.unwrap().error, Error::SystemMemory { .. }));
            assert_eq!((heap.stats().blocks, heap.check()), (made, Ok(())));
            made += heap.insert(0_u64).map(|_| 1).unwrap();
        }
    });
}

#[test]
fn ticks_come_to_an_end_when_they_are_refused_room_to_move_through() {
    alone(|| {
        let mut heap = Heap::elastic().build().unwrap();
        let mut blocks = Blocks::default();
        for size in [8, 24] {
            blocks.load(&mut heap, size * MIB).unwrap();
        }
        heap.free(blocks.0.remove(0).0).unwrap();
        allow(Limit::Data, 0);
        settle(&mut heap);
        allow(Limit::Data, 64 * MIB);
        blocks.verify(&heap);
    });
}

#[test]
fn memory_that_was_given_back_is_not_charged_any_more() {
    alone(|| {
        let mut heap = Heap::elastic().build().unwrap();
        let before = process_bytes("VmData:");
        let mut blocks = Blocks::of(&mut heap, 200 * MIB);
        blocks.thin_out(&mut heap, 100);
        (0..300).for_each(|_| _ = heap.defrag(TICK));
        assert!(process_bytes("VmData:") - before < 48 * MIB);
        Blocks::of(&mut heap, 64 * MIB).verify(&heap);
        blocks.verify(&heap);
    });
}
