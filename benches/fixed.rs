//! The allocators that never move, beside what one would use in their place.
//!
//! The rows "all at once" and "any order" time 1,000 allocations of 32 bytes and their release. The
//! churn rows time 1,000 replacements of a block, picked at random, among so many live ones.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::ops::RangeInclusive;
use std::ptr::NonNull;
use std::time::Duration;

use bumpalo::Bump;
use reloc_heap::fixed::{Fit, Frame, FreeList, PinnedRegion, Pool, RawPool, SmallObjects, Stack};
use support::compare::{Comparison, timed};

const COUNT: usize = 1000;
const CAPACITY: usize = 1 << 20;
const VALUE: [u64; 4] = [1, 2, 3, 4];

const SLOT: Layout = Layout::new::<[u64; 4]>();

/// An allocator's raw calls. Every request is aligned to 8, and fits.
trait Raw: 'static {
    fn alloc(&self, layout: Layout) -> NonNull<u8>;

    /// # Safety
    /// `block` is live here with this layout, and is not used again.
    unsafe fn free(&self, block: NonNull<u8>, layout: Layout);
}

macro_rules! raw {
    ($type:ty, |$it:ident, $layout:ident, $block:ident| $alloc:expr, $free:expr) => {
        #[allow(
            unused_variables,
            unused_unsafe,
            reason = "the calls differ in what they need"
        )]
        impl Raw for $type {
            #[inline]
            fn alloc(&self, $layout: Layout) -> NonNull<u8> {
                let $it = self;
                // SAFETY: no layout here is empty.
                unsafe { $alloc }.expect("the request fits")
            }

            #[inline]
            unsafe fn free(&self, $block: NonNull<u8>, $layout: Layout) {
                let $it = self;
                // SAFETY: the caller's promise.
                unsafe { $free }
            }
        }
    };
}

struct Mimalloc;

/// Talc behind a spin lock, as its own manual sets it up.
struct LockedTalc(
    spin::mutex::SpinMutex<talc::base::Talc<talc::source::Manual, talc::DefaultBinning>>,
);

impl LockedTalc {
    fn new(capacity: usize) -> Self {
        let arena = Box::leak(Box::<[u8]>::new_uninit_slice(capacity));
        let mut talc = talc::base::Talc::new(talc::source::Manual);
        // SAFETY: the arena is leaked, so it is talc's for good.
        unsafe { talc.claim(arena.as_mut_ptr().cast(), capacity) }.expect("it is large enough");
        Self(talc.into())
    }
}

/// The least that a pool can do: free slots in a list, and no figures kept.
struct LinkedList(Cell<Option<NonNull<u8>>>);

impl LinkedList {
    fn new(slots: usize) -> Self {
        let list = Self(Cell::new(None));
        for slot in vec![VALUE; slots].leak().iter_mut().rev() {
            // SAFETY: the slot is leaked, so it is the list's for good.
            unsafe { list.free(NonNull::from_mut(slot).cast(), SLOT) };
        }
        list
    }
}

raw!(
    System,
    |it, layout, block| NonNull::new(GlobalAlloc::alloc(it, layout)),
    it.dealloc(block.as_ptr(), layout)
);
raw!(
    Mimalloc,
    |it, layout, block| NonNull::new(libmimalloc_sys::mi_malloc(layout.size()).cast()),
    libmimalloc_sys::mi_free(block.as_ptr().cast())
);
raw!(
    LockedTalc,
    |it, layout, block| it.0.lock().allocate(layout),
    it.0.lock().deallocate(block.as_ptr(), layout)
);
raw!(
    LinkedList,
    |it, layout, block| it.0.get().inspect(|slot| it.0.set(slot.cast().read())),
    block.cast().write(it.0.replace(Some(block)))
);
raw!(
    RawPool<'static>,
    |it, layout, block| it.alloc_raw().ok(),
    it.free_raw(block)
);
raw!(
    SmallObjects<'static>,
    |it, layout, block| it.alloc_raw(layout).ok(),
    it.free_raw(block)
);
raw!(
    FreeList<'static>,
    |it, layout, block| it.alloc_raw(layout).ok(),
    it.free_raw(block)
);
raw!(
    PinnedRegion<'static>,
    |it, layout, block| it.alloc_raw(layout).ok(),
    it.free_raw(block)
);

/// A peer's `Box`.
struct Held<'a, A: Raw>(NonNull<u8>, &'a A);

impl<'a, A: Raw> Held<'a, A> {
    #[inline]
    fn new(allocator: &'a A) -> Self {
        let block = allocator.alloc(SLOT);
        // SAFETY: the block is new, and fits the value.
        unsafe { block.cast().write(VALUE) };
        Self(block, allocator)
    }
}

impl<A: Raw> Drop for Held<'_, A> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the block is live, and this is its only holder.
        unsafe { self.1.free(self.0, SLOT) }
    }
}

/// Replaces blocks at random among `live`, whose sizes are so many words.
fn churn<A: Raw>(
    allocator: A,
    live: usize,
    words: RangeInclusive<usize>,
) -> impl FnMut(u64) -> Duration {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut any_layout = || Layout::array::<u64>(rng.usize(words.clone())).unwrap();
    let layouts: Vec<_> = (0..64 * COUNT).map(|_| any_layout()).collect();
    let first = layouts.iter().cycle().take(live);
    let mut blocks: Vec<_> = first
        .map(|&layout| (allocator.alloc(layout), layout))
        .collect();
    let mut round = 0;
    timed(move || {
        round = (round + 1) % 64;
        for &layout in &layouts[round * COUNT..][..COUNT] {
            let (block, old) = &mut blocks[rng.usize(..live)];
            // SAFETY: the block is live, and its successor holds a word.
            unsafe {
                allocator.free(*block, *old);
                (*block, *old) = (allocator.alloc(layout), layout);
                block.cast::<u64>().write(1);
            }
        }
    })
}

/// Keeps `COUNT` results of `$insert`, and then drops them in order.
macro_rules! held_and_dropped {
    ($comparison:ident, $name:literal, $allocator:ident = $new:expr, $insert:expr) => {
        $comparison.case("any order", $name, || {
            let $allocator = &*Box::leak(Box::new($new));
            let mut held = Vec::with_capacity(COUNT);
            timed(move || {
                held.extend((0..COUNT).map(|_| $insert));
                black_box(&mut held).clear();
            })
        });
    };
}

/// Makes `COUNT` results of `$insert`, and releases them all with `$reset`.
macro_rules! bumped_and_reset {
    ($comparison:ident, $name:literal, $allocator:ident = $new:expr, $insert:expr, $reset:expr) => {
        $comparison.case("all at once", $name, || {
            let mut $allocator = $new;
            timed(move || {
                for _ in 0..COUNT {
                    black_box($insert);
                }
                $reset
            })
        });
    };
}

fn main() {
    let mut comparison = Comparison::from_args();
    bumped_and_reset!(
        comparison,
        "frame",
        it = Frame::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap(),
        it.reset()
    );
    bumped_and_reset!(
        comparison,
        "stack",
        it = Stack::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap(),
        it.clear()
    );
    bumped_and_reset!(
        comparison,
        "bumpalo",
        it = Bump::with_capacity(CAPACITY),
        it.alloc(VALUE),
        it.reset()
    );
    held_and_dropped!(comparison, "system", _system = (), Box::new(VALUE));
    held_and_dropped!(
        comparison,
        "linked list",
        it = LinkedList::new(COUNT),
        Held::new(it)
    );
    held_and_dropped!(
        comparison,
        "pool",
        it = Pool::new(COUNT).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(comparison, "mimalloc", it = Mimalloc, Held::new(it));
    held_and_dropped!(
        comparison,
        "small objects",
        it = SmallObjects::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(
        comparison,
        "free list",
        it = FreeList::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );
    held_and_dropped!(
        comparison,
        "locked talc",
        it = LockedTalc::new(CAPACITY),
        Held::new(it)
    );
    held_and_dropped!(
        comparison,
        "pinned region",
        it = PinnedRegion::new(CAPACITY).unwrap(),
        it.insert(VALUE).unwrap()
    );

    let row = "pool churn, 1000 of 32 B";
    comparison.case(row, "system", || churn(System, COUNT, 4..=4));
    comparison.case(row, "linked list", || {
        churn(LinkedList::new(COUNT), COUNT, 4..=4)
    });
    comparison.case(row, "pool", || {
        churn(RawPool::new(SLOT, COUNT).unwrap(), COUNT, 4..=4)
    });

    for live in [1000, 100_000] {
        let (row, capacity) = (
            &format!("small churn, {live} of 8-256 B"),
            CAPACITY + 512 * live,
        );
        comparison.case(row, "mimalloc", || churn(Mimalloc, live, 1..=32));
        comparison.case(row, "small objects", || {
            churn(SmallObjects::new(capacity).unwrap(), live, 1..=32)
        });
        comparison.case(row, "locked talc", || {
            churn(LockedTalc::new(capacity), live, 1..=32)
        });
        comparison.case(row, "pinned region", || {
            churn(PinnedRegion::new(capacity).unwrap(), live, 1..=32)
        });
    }

    let (row, capacity) = ("mixed churn, 1000 of 8 B-4 KiB", 8 * CAPACITY);
    comparison.case(row, "locked talc", || {
        churn(LockedTalc::new(capacity), COUNT, 1..=512)
    });
    comparison.case(row, "pinned region", || {
        churn(PinnedRegion::new(capacity).unwrap(), COUNT, 1..=512)
    });
    for (way, fit) in [("first fit", Fit::First), ("best fit", Fit::Best)] {
        comparison.case(row, way, || {
            let list = FreeList::new(capacity).unwrap().with_fit(fit);
            churn(list, COUNT, 1..=512)
        });
    }
    comparison.print();
}
