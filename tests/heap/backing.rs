//! Where the bytes come from, and where they go.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::time::Duration;

use reloc_heap::fixed::GlobalRegion;
use reloc_heap::{Budget, Error, Heap, HeapBuilder};

#[cfg(target_os = "linux")]
use crate::Filled;
use crate::common::layout;

thread_local! {
    static CALLS: Cell<usize> = const { Cell::new(0) };
    /// How many more allocations of this thread succeed before one fails.
    static FAILING_CALL: Cell<Option<usize>> = const { Cell::new(None) };
    /// What the last call gave back. A system that is out of memory still has that.
    static JUST_FREED: Cell<Option<Layout>> = const { Cell::new(None) };
}

struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

// SAFETY: it passes every call on to the system's allocator, or fails it.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        if JUST_FREED.take() != Some(layout)
            && FAILING_CALL.replace(FAILING_CALL.get().and_then(|left| left.checked_sub(1)))
                == Some(0)
        {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        JUST_FREED.set(Some(layout));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn nothing_calls_the_global_allocator_after_build() {
    let mut heap = Heap::builder(1 << 20)
        .pinned_capacity(1 << 16)
        .build()
        .unwrap();
    let (mut random, mut live) = (fastrand::Rng::with_seed(4), Vec::with_capacity(100_000));
    let calls = CALLS.get();
    assert!(calls > 0);
    for round in 0..100_000_u32 {
        let request = layout(
            random.usize(..40_000) >> random.u8(..12),
            1 << random.u8(..8),
        );
        let index = random.usize(..live.len().max(1));
        match random.u8(..16) {
            0..6 => live.extend(heap.alloc(request)),
            6 => live.extend(heap.alloc_pinned(request)),
            7 => _ = heap.insert(round).map(|handle| heap.remove(handle)),
            8 => _ = heap.insert_iter([round; 9]).map(|handle| heap.free(handle)),
            9 => _ = heap.defrag(Budget::bytes(request.size())),
            10 => _ = heap.defrag(Budget::time(Duration::from_micros(5))),
            11 => _ = (heap.make_room(request, Budget::blocks(3)), heap.stats()),
            _ if live.is_empty() => {}
            12 => _ = heap.resize(live[index], request.size(), 0),
            _ => heap.free(live.swap_remove(index)).unwrap(),
        }
    }
    heap.compact();
    heap.trim();
    heap.clear().unwrap();
    assert_eq!(CALLS.get(), calls);
    assert!(heap.stats().refusals > 0 && heap.stats().blocks_moved > 1000);
}

/// As the global allocator, the region would wait for its own lock.
#[test]
fn global_region_that_cannot_be_mapped_is_empty_and_allocates_nothing() {
    for capacity in [isize::MAX as usize, isize::MAX as usize + 1, usize::MAX] {
        let calls = CALLS.get();
        assert_eq!(GlobalRegion::new(capacity).stats().capacity, 0);
        assert_eq!(CALLS.get(), calls);
    }
}

#[test]
fn each_failure_of_the_system_in_build_is_an_error() {
    let builders: [fn() -> HeapBuilder; 2] = [
        || Heap::builder(1 << 20).pinned_capacity(4096),
        || {
            let builder = Heap::builder(1 << 20).pinned_capacity(4096);
            #[cfg(feature = "debug")]
            let builder = builder.aids(reloc_heap::aids::Aids::NONE.guards(true).fill(true));
            builder
        },
    ];
    for builder in builders {
        let failures = (0..).take_while(|nth| {
            JUST_FREED.set(None);
            FAILING_CALL.set(Some(*nth));
            let built = builder().build();
            FAILING_CALL.set(None);
            assert!(matches!(built, Ok(_) | Err(Error::SystemMemory { .. })));
            built.is_err()
        });
        assert!(failures.count() >= 3);
    }
}

#[test]
fn settings_past_their_limits_are_errors() {
    let builders = [
        Heap::builder(Heap::MAX_CAPACITY + 16),
        Heap::builder(usize::MAX),
        Heap::builder(16).pinned_capacity(usize::MAX),
        Heap::builder(Heap::MAX_CAPACITY).pinned_capacity(4096),
        Heap::builder(16).max_blocks(usize::MAX),
        Heap::builder(16).max_types(usize::MAX),
    ];
    for builder in builders {
        assert!(matches!(builder.build(), Err(Error::LimitExceeded { .. })));
    }
}

#[test]
#[cfg(feature = "std")]
fn records_take_24_bytes_a_block() {
    const MORE: usize = 1 << 17;
    let records = |blocks| {
        let mut heap = Heap::elastic().build().unwrap();
        (0..blocks).for_each(|_| _ = heap.insert(0_u8).unwrap());
        heap.stats().metadata_bytes
    };
    // Each 64 slots also have 16 bytes that say which are free.
    let more = records(2 * MORE) - records(MORE);
    assert!((24 * MORE..=24 * MORE + MORE / 2).contains(&more), "{more}");
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64", not(asan)))]
fn largest_heap_works_at_its_far_end() {
    let mut heap = Heap::new(Heap::MAX_CAPACITY).unwrap();
    let vast = heap
        .alloc_uninit(layout(Heap::MAX_CAPACITY - 4096, 16))
        .unwrap();
    let filled = Filled::new(&mut heap, [2048, 2048]);
    assert_eq!(heap.stats().free_bytes, 0);
    heap.free(vast).unwrap();
    assert_eq!(heap.compact().bytes_moved, 4096);
    filled.verify(&heap);
}

#[test]
fn lent_buffer_of_any_size_at_any_address_is_never_overrun() {
    const FENCE: u8 = 0xA5;
    let whole = Box::into_raw(Box::new([FENCE; 256]));
    for (start, len) in (32..49).flat_map(|start| (0..100).map(move |len| (start, len))) {
        // SAFETY: the last heap is gone, and this one is dropped before the bytes are read.
        let lent = unsafe {
            whole.write([FENCE; 256]);
            std::slice::from_raw_parts_mut(whole.cast::<MaybeUninit<u8>>().add(start), len)
        };
        let mut heap = HeapBuilder::from_buffer(lent)
            .max_blocks(16)
            .build()
            .unwrap();
        let blocks: Vec<_> = std::iter::from_fn(|| heap.alloc(layout(16, 16)).ok()).collect();
        assert_eq!(blocks.len() * 16, heap.capacity());
        assert!(len - heap.capacity() < 32 && blocks.iter().all(|&block| heap[block] == [0; 16]));
        blocks.first().inspect(|&&first| heap.free(first).unwrap());
        heap.compact();
        drop(heap);
        // SAFETY: the heap is gone, and wrote only initialised bytes.
        let bytes = unsafe { whole.read() };
        assert!(
            bytes[..start]
                .iter()
                .chain(&bytes[start + len..])
                .all(|&byte| byte == FENCE)
        );
    }
    // SAFETY: it came from a box.
    drop(unsafe { Box::from_raw(whole) });
}

#[test]
#[cfg(target_os = "linux")]
fn pages_are_committed_when_touched_and_trim_gives_them_back() {
    const SIZE: usize = 32 << 20;
    fn resident_bytes(start: *const u8) -> usize {
        // SAFETY: it only reads a setting.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let mut pages = vec![0_u8; SIZE / page];
        // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
        let status = unsafe { libc::mincore(start.cast_mut().cast(), SIZE, pages.as_mut_ptr()) };
        assert_eq!(status, 0);
        pages.iter().filter(|&&state| state & 1 == 1).count() * page
    }
    for prefault in [false, true] {
        let mut heap = Heap::builder(SIZE)
            .prefault(prefault)
            .huge_pages(prefault)
            .build()
            .unwrap();
        let filled = Filled::new(&mut heap, [4096]);
        let start = heap[filled.handle(0)].as_ptr();
        let block = heap.alloc(layout(SIZE - 4096, 16)).unwrap();
        assert!(cfg!(asan) || (resident_bytes(start) == SIZE) == prefault);
        heap[block].fill(1);
        heap.free(block).unwrap();
        assert!(heap.trim() > SIZE - (128 << 10) && resident_bytes(start) <= 64 << 10);
        let again = heap.alloc(layout(SIZE - 4096, 16)).unwrap();
        assert!(heap[again].iter().all(|&byte| byte == 0));
        filled.verify(&heap);
    }
}
